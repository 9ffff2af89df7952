"""Fields on 2D and 3D meshes: `python render.py WHAT FILE.pvd TARGET`, with options as input.

This runs in a process of its own, because VTK crashes where it finds no OpenGL. It imports nothing
from the package, which would start MPI again. VTK paints each panel, and Matplotlib frames them.
"""

import ctypes.util
import json
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pyvista
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from PIL import Image

_TITLES = {
    "uncontrolled_displacement": "without control",
    "displacement": "with control",
    "target": "target",
    "control": "control",
}
_BARS = {"displacement": ("displacement X", "RdBu_r"), "control": ("control U", "PuOr_r")}
_MOST_FRAMES = 41
_PIXELS = 480

#: For each kind of point: its marker, colour and size, the points, and any footprints or edges.
type Marks = dict[str, tuple[str, str, float, list[list[float]], list[Any]]]


def motion(solution: Path, folder: Path, marks: Marks, with_control: bool) -> None:
    reader = pyvista.get_reader(solution)
    times = np.array(reader.time_values)
    times = times[np.unique(np.linspace(0, len(times) - 1, _MOST_FRAMES).round().astype(int))]
    surfaces = []
    for time in times:
        reader.set_active_time_value(float(time))
        surfaces.append(_visible(reader.read()[0]))
    present = [name for name in _TITLES if name in surfaces[0].point_data]
    peaks = {name: max(np.abs(surface[name]).max() for surface in surfaces) for name in present}
    peaks["control"] *= with_control
    names = [name for name in present if peaks[name] or "displacement" in name]
    limits = {_bar(n): max(peaks[m] for m in names if _bar(m) == _bar(n)) or 1.0 for n in names}

    painter = _Painter(surfaces[0], marks)
    frames = [
        [painter.paint(s[n], _BARS[_bar(n)][1], -limits[_bar(n)], limits[_bar(n)]) for n in names]
        for s in surfaces
    ]
    # The strongest motion in each third of the time, since a wave at any fixed time may be flat.
    strength = np.array([np.linalg.norm(surface[names[0]]) for surface in surfaces])
    thirds = np.array_split(np.arange(1, len(frames)), min(3, len(frames) - 1))
    moments = np.array([third[strength[third].argmax()] for third in thirds])
    sheet = _Sheet(len(moments), names, limits, painter, marks)
    sheet.show([frames[k] for k in moments], times[moments]).save(folder / "fields.png")
    sheet = _Sheet(1, names, limits, painter, marks)
    first, *rest = (sheet.show([frame], [t]) for frame, t in zip(frames, times, strict=True))
    first.save(folder / "fields.gif", save_all=True, append_images=rest, duration=120, loop=0)


def gallery(
    fields: Path, file: Path, marks: Marks, shown: list[tuple[int, str, str]], label: str | None
) -> None:
    reader = pyvista.get_reader(fields)
    arrays = []
    for frame, name, _ in shown:
        reader.set_active_time_point(frame)
        arrays.append((surface := _visible(reader.read()[0]))[name])
    peaks = [float(np.abs(values).max()) or 1.0 for values in arrays]
    painter = _Painter(surface, marks)
    colours = "viridis" if label else "RdBu_r"
    width, height = (3.4 * pixels / _PIXELS for pixels in painter.pixels)
    columns = min(len(shown), 3 if len(shown) % 3 == 0 else 4)
    rows = -(-len(shown) // columns)
    size = columns * max(width, 2.2) + 0.9 + bool(label), rows * (height + 0.35) + 0.9
    figure = Figure(size, dpi=110, layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, sharex=True, sharey=True)
    for axes, values, peak, (*_, title) in zip(grid.flat, arrays, peaks, shown, strict=False):
        limits = (0.0, max(peaks)) if label else (-peak, peak)
        _frame(axes, painter, marks, title).set_data(painter.paint(values, colours, *limits))
    for axes in grid.flat[len(shown) :]:
        axes.remove()
    if label:
        figure.colorbar(ScalarMappable(Normalize(0, max(peaks)), colours), ax=grid, label=label)
    _legend(figure, painter, marks)
    figure.savefig(file)


def _bar(name: str) -> str:
    return "control" if name == "control" else "displacement"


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


class _Painter:
    """
    Attributes:
        extent: For a flat mesh, the x and y that a painting covers.
    """

    def __init__(self, surface: Any, marks: Marks) -> None:
        self._surface = surface.copy()
        self._plotter = pyvista.Plotter(off_screen=True)
        self._surface["shown"] = np.zeros(surface.n_points)
        style = {"lighting": False, "line_width": 5, "show_scalar_bar": False}
        self._actor = self._plotter.add_mesh(self._surface, scalars="shown", **style)
        # Merged first, or the seams between ranks would be outlined too.
        outline = surface.clean(tolerance=1e-9 * surface.length).extract_feature_edges()
        if outline.n_points:
            self._plotter.add_mesh(outline, color="grey")
        self.extent: tuple[float, ...] | None = None
        self.pixels = _PIXELS, _PIXELS * 7 // 8
        if np.ptp(surface.points[:, 2]) == 0:
            self._look_down()
        else:
            self._look_from_a_corner(marks)
        self._plotter.window_size = self.pixels

    def _look_down(self) -> None:
        centre = self._surface.center
        sizes = np.ptp(self._surface.points[:, :2], axis=0)
        sizes = np.maximum(sizes, 0.2 * sizes.max()) + 0.06 * sizes.max()
        width, height = np.round(_PIXELS * sizes / sizes.max()).astype(int).tolist()
        self.pixels = (width, height)
        half = np.array([width, height]) * sizes.max() / (2 * _PIXELS)
        self.extent = tuple(centre[k] + sign * half[k] for k in range(2) for sign in (-1, 1))
        self._plotter.view_xy()
        self._plotter.enable_parallel_projection()
        self._plotter.camera.parallel_scale = half[1]

    def _look_from_a_corner(self, marks: Marks) -> None:
        for order, (_, colour, size, points, lines) in enumerate(marks.values()):
            # A little nearer to the camera than the kind before, which may be in the same place.
            nearer = (
                np.reshape(points or [line[0] for line in lines], (-1, 3))
                + 2e-3 * order * self._surface.length
            )
            self._plotter.add_points(nearer, color=colour, point_size=1.2 * size, lighting=False)
        self._plotter.show_bounds(
            location="outer",
            **{f"{axis}title": axis for axis in "xyz"},
            **{f"n_{axis}labels": 3 for axis in "xyz"},
            fmt="%.3g",
            font_size=15,
            use_3d_text=False,
        )
        self._plotter.view_isometric()
        self._plotter.camera.zoom(0.88)

    def paint(self, values: Any, colours: str, low: float, high: float) -> Any:
        self._surface["shown"][:] = values
        self._actor.mapper.lookup_table.cmap = colours
        self._actor.mapper.scalar_range = low, high
        self._plotter.render()
        return self._plotter.screenshot(return_img=True)


class _Sheet:
    """A row of panels for each time, and one colour bar for each kind of field."""

    def __init__(
        self, rows: int, names: list[str], limits: dict[str, float], painter: _Painter, marks: Marks
    ) -> None:
        width, height = (3.6 * pixels / _PIXELS for pixels in painter.pixels)
        size = max(len(names) * max(width, 2.2) + 0.9, 4.5), rows * height + 1.5 + 0.3 * bool(marks)
        self._figure = figure = Figure(size, dpi=110, layout="constrained")
        self._canvas = FigureCanvasAgg(figure)
        self._flat = painter.extent is not None
        self._grid = figure.subplots(rows, len(names), squeeze=False, sharex=True, sharey=True)
        for (row, column), axes in np.ndenumerate(self._grid):
            _frame(axes, painter, marks, "" if row else _TITLES[names[column]])
        for bar, limit in limits.items():
            below = self._grid[:, [_bar(name) == bar for name in names]]
            colours = ScalarMappable(Normalize(-limit, limit), _BARS[bar][1])
            shape = {
                "location": "bottom",
                "shrink": 0.8,
                "aspect": 16 * below.shape[1],
                "pad": 0.02,
            }
            figure.colorbar(colours, ax=below, label=_BARS[bar][0], **shape).ax.locator_params(
                nbins=4
            )
        _legend(figure, painter, marks)

    def show(self, frames: list[list[Any]], times: Any) -> Image.Image:
        for row, frame, time in zip(self._grid, frames, times, strict=True):
            row[0].set_ylabel(f"t = {time:.4g}" + "\ny" * self._flat)
            for axes, painting in zip(row, frame, strict=True):
                axes.images[0].set_data(painting)
        self._canvas.draw()
        # The first layout stays, so that the frames of an animation do not jitter.
        self._figure.set_layout_engine("none")
        return Image.fromarray(np.asarray(self._canvas.buffer_rgba())).convert("RGB")


def _frame(axes: Any, painter: _Painter, marks: Marks, title: str) -> Any:
    """Returns the image, which is still blank."""
    image = axes.imshow(np.ones((*painter.pixels[::-1], 3)), extent=painter.extent)
    axes.set_title(title)
    if painter.extent is None:
        axes.set(xticks=[], yticks=[], frame_on=False)
        return image
    for marker, colour, size, points, outlines in marks.values():
        rings = [np.array([*outline, outline[0]])[:, :2] for outline in outlines]
        lines = LineCollection(rings, colors=colour, linewidths=1.2 if points else 2.5)
        axes.add_collection(lines, autolim=False)
        style = {"color": colour, "markeredgecolor": "white", "markersize": 0.75 * size}
        axes.plot(*np.reshape(points, (-1, 3)).T[:2], marker, **style)
    axes.set_xlabel("x")
    axes.label_outer()
    return image


def _legend(figure: Figure, painter: _Painter, marks: Marks) -> None:
    keys = [
        Line2D([], [], marker=marker if painter.extent else "s", color=colour, linestyle="")
        for marker, colour, *_ in marks.values()
    ]
    if keys:
        figure.legend(keys, list(marks), loc="outside upper center", ncols=4, frameon=False)


def _choose_window() -> None:
    """Left to itself VTK tries X11 first, and crashes where that library is missing."""
    for library, window in (("OSMesa", "vtkOSOpenGLRenderWindow"), ("EGL", "vtkEGLRenderWindow")):
        if ctypes.util.find_library(library):
            os.environ.setdefault("VTK_DEFAULT_OPENGL_WINDOW", window)


if __name__ == "__main__":
    _choose_window()
    draw: Any = {"motion": motion, "gallery": gallery}[sys.argv[1]]
    draw(Path(sys.argv[2]), Path(sys.argv[3]), **json.load(sys.stdin))
