"""Fields on 2D and 3D meshes, through pyvista: `python render.py SOLUTION.pvd FOLDER`.

This runs in a process of its own, because VTK crashes where it finds no OpenGL. It imports nothing
from the package, which would start MPI again.
"""

import ctypes.util
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pyvista
from PIL import Image

_FIELDS = {"displacement": "displacement X", "target": "target R", "control": "control U"}
_MOST_FRAMES = 41
_PANEL = (440, 460)


def main(solution: Path, folder: Path) -> None:
    reader = pyvista.get_reader(solution)
    times = np.array(reader.time_values)
    times = times[np.unique(np.linspace(0, len(times) - 1, _MOST_FRAMES).round().astype(int))]
    surfaces = []
    for time in times:
        reader.set_active_time_value(float(time))
        surfaces.append(_visible(reader.read()[0]))
    peaks = {name: max(np.abs(surface[name]).max() for surface in surfaces) for name in _FIELDS}
    peaks["displacement"] = peaks["target"] = max(peaks["displacement"], peaks["target"])

    shown = surfaces[0].copy()
    plotter = _plotter(shown, peaks)
    images = []
    for time, surface in zip(times, surfaces, strict=True):
        for name in _FIELDS:
            shown[name][:] = surface[name]
        plotter.subplot(0, 0)
        plotter.add_text(f"t = {time:.4g}", position="upper_left", font_size=11, name="time")
        plotter.render()
        images.append(Image.fromarray(plotter.screenshot(return_img=True)))
    plotter.close()

    moments = np.unique(np.ceil((len(images) - 1) * np.array([0.1, 0.45, 0.8])).astype(int))
    Image.fromarray(np.vstack([images[k] for k in moments])).save(folder / "fields.png")
    images[0].save(
        folder / "fields.gif", save_all=True, append_images=images[1:], duration=120, loop=0
    )


def _visible(grid: Any) -> Any:
    """A surface as it is, and three slices through a volume."""
    extent = np.ptp(grid.points, axis=0)
    # Or the axes would be labelled -6e-19 for 0.
    grid.points[np.abs(grid.points) < 1e-12 * extent.max()] = 0
    if grid.get_cell(0).dimension < 3:
        return grid
    # Towards the far corner, where the slices hide little and meet no plane of symmetry.
    x, y, z = np.array(grid.center) - 0.3141 * extent
    slices = grid.slice_orthogonal(x=x, y=y, z=z).combine()
    return slices if slices.n_cells else grid


def _plotter(surface: Any, peaks: dict[str, float]) -> Any:
    flat = np.ptp(surface.points[:, 2]) == 0
    # Merged first, or the seams between ranks would be outlined too.
    outline = surface.clean(tolerance=1e-9 * surface.length).extract_feature_edges()
    plotter = pyvista.Plotter(shape=(1, 3), off_screen=True, border=False)
    plotter.window_size = [3 * _PANEL[0], _PANEL[1]]
    for column, (name, label) in enumerate(_FIELDS.items()):
        plotter.subplot(0, column)
        limit = peaks[name] or 1.0
        bar = {
            "title": f"{label}\n",
            "n_labels": 3,
            "fmt": "%.3g",
            "position_x": 0.15,
            "width": 0.7,
        }
        bar |= {"position_y": 0.02, "height": 0.17, "title_font_size": 16, "label_font_size": 14}
        plotter.add_mesh(
            surface,
            scalars=name,
            cmap="coolwarm",
            clim=(-limit, limit),
            lighting=False,
            line_width=5,
            scalar_bar_args=bar,
        )
        if not flat and outline.n_points:
            plotter.add_mesh(outline, color="grey")
        plotter.show_bounds(
            location="outer",
            **{f"{axis}title": axis for axis in "xyz"},
            **{f"n_{axis}labels": 3 for axis in "xyz"},
            show_zaxis=not flat,
            fmt="%.3g",
            font_size=12,
            use_3d_text=False,
        )
        if flat:
            plotter.view_xy()
        else:
            plotter.view_isometric()
        plotter.camera.zoom(0.82 if flat else 0.76)
        plotter.camera.SetWindowCenter(-0.05, -0.27)
    return plotter


def _choose_window() -> None:
    """Left to itself VTK tries X11 first, and crashes where that library is missing."""
    for library, window in (("OSMesa", "vtkOSOpenGLRenderWindow"), ("EGL", "vtkEGLRenderWindow")):
        if ctypes.util.find_library(library):
            os.environ.setdefault("VTK_DEFAULT_OPENGL_WINDOW", window)


if __name__ == "__main__":
    _choose_window()
    main(Path(sys.argv[1]), Path(sys.argv[2]))
