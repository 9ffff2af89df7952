"""Figures of finished runs, drawn from their output folders without a display.

`folder.draw_folder` is the entry point of `slq plot`. Matplotlib draws everything but fields on 2D
and 3D meshes, which VTK renders in a separate process.
"""
