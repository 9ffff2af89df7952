"""The script that renders fields on 2D and 3D meshes.

    python render.py motion FILE.pvd FOLDER < options.json
    python render.py gallery FILE.pvd IMAGE < options.json

The options are the remaining arguments of `draw_motion` or `draw_gallery`. VTK renders each panel
to an image, and Matplotlib adds the axes, the colour bars and the legend. Sizes are in inches.

This runs in a process of its own, because VTK crashes where it finds no OpenGL. It imports nothing
from the package, which would start MPI again.
"""

import ctypes.util
import json
import math
import os
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyvista
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from PIL import Image

# The fields of a path that can be shown, in the order of their columns.
_COLUMN_TITLES = {
    "uncontrolled_displacement": "without control",
    "displacement": "with control",
    "target": "target",
    "control": "control",
}
# Rendering takes most of the time, so an animation has at most this many frames.
_MAX_FRAMES = 41
# At this pace, the longest animation lasts about five seconds.
_FRAME_MILLISECONDS = 120
# The still picture has a row for each of this many parts of the horizon.
_STILL_ROWS = 3
# The longer side of a rendered panel. It is a little more than the figure shows.
_PANEL_PIXELS = 480
# The same resolution as in style.py, which this script cannot import.
_DOTS_PER_INCH = 110
# A narrower panel would cut off its title.
_MIN_PANEL_WIDTH = 2.2
# Coordinates below this fraction of the mesh's size are round-off, and would be labelled -6e-19.
_COORDINATE_ROUND_OFF = 1e-12
# Points closer than this fraction of the mesh's size are copies of one point on several ranks.
_MERGE_TOLERANCE = 1e-9
# A volume is sliced this fraction of its size from the centre, towards the far corner. There the
# slices hide little, and the odd value keeps them off any plane of symmetry.
_SLICE_OFFSET = 0.3141
# Each kind of marker is moved this fraction of the mesh's size nearer to the camera than the kind
# before, which may be in the same place.
_MARKER_OFFSET = 2e-3


class MarkerSet(NamedTuple):
    """All parts of one kind that are marked on a field, such as the sensors.

    Attributes:
        marker: Matplotlib's symbol for the points.
        colour: The colour of points and outlines.
        size: The size of a symbol, in points.
        points: The positions of the symbols, each with three coordinates.
        outlines: The corners of each footprint or edge to draw.
    """

    marker: str
    colour: str
    size: float
    points: list[list[float]]
    outlines: list[list[list[float]]]


class ColourScale(NamedTuple):
    """The name of a Matplotlib colour map, the values at its two ends, and a colour bar's label."""

    colour_map: str
    low: float
    high: float
    label: str = ""

    def mappable(self) -> ScalarMappable:
        """Return the scale in the form that a colour bar takes."""
        return ScalarMappable(Normalize(self.low, self.high), self.colour_map)


def draw_motion(
    pvd_file: Path, folder: Path, markers: dict[str, MarkerSet], with_control: bool
) -> None:
    """Write fields.png with a path's fields at a few times, and the animation fields.gif."""
    times, surfaces = _read_surfaces(pvd_file)
    scales = _motion_scales(surfaces, with_control)
    renderer = _PanelRenderer(surfaces[0], markers)
    # For each time, an image of each field.
    frames = []
    for surface in surfaces:
        frames.append([renderer.render(surface[name], scale) for name, scale in scales.items()])

    first_field = next(iter(scales))
    shown = _frames_of_largest_motion(surfaces, first_field)
    still = _MotionFigure(len(shown), scales, renderer, markers)
    still.to_image([frames[k] for k in shown], times[shown]).save(folder / "fields.png")

    animation = _MotionFigure(1, scales, renderer, markers)
    first, *others = [
        animation.to_image([frame], [time]) for frame, time in zip(frames, times, strict=True)
    ]
    first.save(
        folder / "fields.gif",
        save_all=True,
        append_images=others,
        duration=_FRAME_MILLISECONDS,
        loop=0,
    )


def _read_surfaces(pvd_file: Path) -> tuple[Any, list[Any]]:
    """Return the times and the visible surfaces of frames that are spread evenly over the run."""
    reader = pyvista.get_reader(pvd_file)
    all_times = np.array(reader.time_values)
    nearest_frames = np.linspace(0, len(all_times) - 1, _MAX_FRAMES).round().astype(int)
    times = all_times[np.unique(nearest_frames)]
    surfaces = []
    for time in times:
        reader.set_active_time_value(float(time))
        surfaces.append(_visible_surface(reader.read()[0]))
    return times, surfaces


def _motion_scales(surfaces: list[Any], with_control: bool) -> dict[str, ColourScale]:
    """Choose the fields to show, and return a colour scale for each that holds at all times.

    A target or a control that is zero is left out. All displacements share one scale.
    """
    peaks = {}
    for name in _COLUMN_TITLES:
        if name in surfaces[0].point_data:
            peaks[name] = max(np.abs(surface[name]).max() for surface in surfaces)
    control_peak = peaks.pop("control")
    if peaks.get("target") == 0:
        del peaks["target"]

    limit = max(peaks.values()) or 1.0
    scales = dict.fromkeys(peaks, ColourScale("RdBu_r", -limit, limit, "displacement X"))
    if with_control and control_peak:
        scales["control"] = ColourScale("PuOr_r", -control_peak, control_peak, "control U")
    return scales


def _column_title(field: str, scales: dict[str, ColourScale]) -> str:
    """Return a field's title. The displacement is "with control" only beside the one without."""
    if field == "displacement" and "uncontrolled_displacement" not in scales:
        return "displacement"
    return _COLUMN_TITLES[field]


def _frames_of_largest_motion(surfaces: list[Any], field: str) -> list[int]:
    """Pick the frame with the largest field in each part of the horizon, after the first frame.

    Fixed times would not do, since a standing wave is flat twice in each period.
    """
    norms = np.array([np.linalg.norm(surface[field]) for surface in surfaces])
    later_frames = np.arange(1, len(surfaces))
    parts = np.array_split(later_frames, min(_STILL_ROWS, len(later_frames)))
    return [int(part[norms[part].argmax()]) for part in parts]


def draw_gallery(
    pvd_file: Path,
    image_file: Path,
    markers: dict[str, MarkerSet],
    panels: list[dict[str, Any]],
    scale_label: str | None,
) -> None:
    """Draw fields side by side. Each panel names a "frame", an "array" and a "title".

    With a `scale_label`, the fields are magnitudes on one common scale. Without, each is a signed
    shape on a scale of its own.
    """
    reader = pyvista.get_reader(pvd_file)
    fields = []
    for panel in panels:
        reader.set_active_time_point(panel["frame"])
        surface = _visible_surface(reader.read()[0])
        fields.append(surface[panel["array"]])
    peaks = [float(np.abs(values).max()) or 1.0 for values in fields]
    if scale_label:
        scales = [ColourScale("viridis", 0.0, max(peaks))] * len(panels)
    else:
        scales = [ColourScale("RdBu_r", -peak, peak) for peak in peaks]

    renderer = _PanelRenderer(surface, markers)
    figure, grid = _gallery_figure(len(panels), renderer, has_colour_bar=bool(scale_label))
    for axes, panel, values, scale in zip(grid.flat, panels, fields, scales, strict=False):
        image = _set_up_panel(axes, renderer, markers, panel["title"])
        image.set_data(renderer.render(values, scale))
    for unused in grid.flat[len(panels) :]:
        unused.remove()
    if scale_label:
        figure.colorbar(scales[0].mappable(), ax=grid, label=scale_label)
    _add_legend(figure, renderer, markers)
    figure.savefig(image_file)


def _gallery_figure(
    count: int, renderer: "_PanelRenderer", has_colour_bar: bool
) -> tuple[Figure, Any]:
    """Create a figure for `count` panels, in three columns if that fills all rows, or else four."""
    columns = min(count, 3 if count % 3 == 0 else 4)
    rows = math.ceil(count / columns)
    panel_width, panel_height = renderer.panel_size(longer_side=3.4)
    # The additions leave room for titles, tick labels, the legend and the colour bar.
    width = columns * max(panel_width, _MIN_PANEL_WIDTH) + 0.9
    if has_colour_bar:
        width += 1.0
    height = rows * (panel_height + 0.35) + 0.9
    figure = Figure((width, height), dpi=_DOTS_PER_INCH, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, sharex=True, sharey=True)


def _visible_surface(grid: Any) -> Any:
    """Return a surface or a line as it is, and of a volume three orthogonal slices."""
    extent = np.ptp(grid.points, axis=0)
    is_round_off = np.abs(grid.points) < _COORDINATE_ROUND_OFF * extent.max()
    grid.points[is_round_off] = 0
    if grid.get_cell(0).dimension < 3:
        return grid
    x, y, z = np.array(grid.center) - _SLICE_OFFSET * extent
    slices = grid.slice_orthogonal(x=x, y=y, z=z).combine()
    return slices if slices.n_cells else grid


class _PanelRenderer:
    """An off-screen VTK window that renders one field after another on the same surface.

    A mesh in the xy plane is seen from above, and any other in an isometric view.

    Attributes:
        is_flat: Whether the mesh lies in the xy plane.
        extent: For a flat mesh, the (left, right, bottom, top) that an image covers.
        width: The width of an image in pixels.
        height: The height of an image in pixels.
    """

    def __init__(self, surface: Any, markers: dict[str, MarkerSet]) -> None:
        self._surface = surface.copy()
        self._plotter = pyvista.Plotter(off_screen=True)
        self._surface["shown"] = np.zeros(surface.n_points)
        self._actor = self._plotter.add_mesh(
            self._surface, scalars="shown", lighting=False, line_width=5, show_scalar_bar=False
        )
        # Points are merged first, or the seams between ranks would be outlined too.
        merged = surface.clean(tolerance=_MERGE_TOLERANCE * surface.length)
        outline = merged.extract_feature_edges()
        if outline.n_points:
            self._plotter.add_mesh(outline, color="grey")

        self.is_flat = bool(np.ptp(surface.points[:, 2]) == 0)
        self.extent: tuple[float, float, float, float] | None = None
        self.width = _PANEL_PIXELS
        self.height = _PANEL_PIXELS * 7 // 8
        if self.is_flat:
            self._view_from_above()
        else:
            self._add_markers(markers)
            self._view_isometrically()
        self._plotter.window_size = (self.width, self.height)

    def render(self, values: Any, scale: ColourScale) -> Any:
        """Return the RGB image of a field with these values at the surface's points."""
        self._surface["shown"][:] = values
        self._actor.mapper.lookup_table.cmap = scale.colour_map
        self._actor.mapper.scalar_range = (scale.low, scale.high)
        self._plotter.render()
        return self._plotter.screenshot(return_img=True)

    def panel_size(self, longer_side: float) -> tuple[float, float]:
        """Return the width and the height of an image whose longer side has this many inches."""
        return longer_side * self.width / _PANEL_PIXELS, longer_side * self.height / _PANEL_PIXELS

    def _view_from_above(self) -> None:
        """Fit a parallel projection to a flat mesh, so that Matplotlib's axes can label it."""
        mesh_sides = np.ptp(self._surface.points[:, :2], axis=0)
        # The view is no thinner than 1:5, and has a margin.
        sides = np.maximum(mesh_sides, 0.2 * mesh_sides.max()) + 0.06 * mesh_sides.max()
        pixels = np.round(_PANEL_PIXELS * sides / sides.max()).astype(int)
        self.width, self.height = pixels.tolist()

        half_width, half_height = pixels * sides.max() / (2 * _PANEL_PIXELS)
        x, y, _ = self._surface.center
        self.extent = (x - half_width, x + half_width, y - half_height, y + half_height)
        self._plotter.view_xy()
        self._plotter.enable_parallel_projection()
        self._plotter.camera.parallel_scale = half_height

    def _add_markers(self, markers: dict[str, MarkerSet]) -> None:
        """Put the markers into the 3D scene, where an edge is marked at its first corner."""
        for order, marker_set in enumerate(markers.values()):
            points = marker_set.points or [outline[0] for outline in marker_set.outlines]
            # The isometric camera looks from the direction (1, 1, 1).
            offset = _MARKER_OFFSET * order * self._surface.length
            self._plotter.add_points(
                np.reshape(points, (-1, 3)) + offset,
                color=marker_set.colour,
                point_size=1.2 * marker_set.size,
                lighting=False,
            )

    def _view_isometrically(self) -> None:
        self._plotter.show_bounds(
            location="outer",
            xtitle="x",
            ytitle="y",
            ztitle="z",
            n_xlabels=3,
            n_ylabels=3,
            n_zlabels=3,
            fmt="%.3g",
            font_size=15,
            use_3d_text=False,
        )
        self._plotter.view_isometric()
        # Leave room for the labels.
        self._plotter.camera.zoom(0.88)


class _MotionFigure:
    """A reusable figure with a row for each time, a column for each field, and colour bars."""

    def __init__(
        self,
        rows: int,
        scales: dict[str, ColourScale],
        renderer: _PanelRenderer,
        markers: dict[str, MarkerSet],
    ) -> None:
        columns = len(scales)
        panel_width, panel_height = renderer.panel_size(longer_side=3.6)
        # The additions leave room for titles, tick labels, colour bars and the legend.
        width = max(columns * max(panel_width, _MIN_PANEL_WIDTH) + 0.9, 4.9)
        height = rows * panel_height + 1.5
        if markers:
            height += 0.3

        self._figure = Figure((width, height), dpi=_DOTS_PER_INCH, layout="constrained")
        self._canvas = FigureCanvasAgg(self._figure)
        self._is_flat = renderer.is_flat
        self._grid = self._figure.subplots(rows, columns, squeeze=False, sharex=True, sharey=True)
        for row_index, row in enumerate(self._grid):
            for axes, name in zip(row, scales, strict=True):
                title = _column_title(name, scales) if row_index == 0 else ""
                _set_up_panel(axes, renderer, markers, title)
        self._add_colour_bars(list(scales.values()))
        _add_legend(self._figure, renderer, markers)

    def _add_colour_bars(self, column_scales: list[ColourScale]) -> None:
        """Add one bar for each distinct scale, below the columns that use it."""
        for scale in dict.fromkeys(column_scales):
            columns = [k for k, other in enumerate(column_scales) if other is scale]
            bar = self._figure.colorbar(
                scale.mappable(),
                ax=self._grid[:, columns],
                label=scale.label,
                location="bottom",
                shrink=0.8,
                aspect=16 * len(columns),
                pad=0.02,
            )
            bar.ax.locator_params(nbins=4)

    def to_image(self, frames: list[list[Any]], times: Any) -> Image.Image:
        """Fill each row with the rendered fields of one time, and return the whole picture."""
        for row, frame, time in zip(self._grid, frames, times, strict=True):
            label = f"t = {time:.4g}"
            if self._is_flat:
                label += "\ny"
            row[0].set_ylabel(label)
            for axes, rendered_field in zip(row, frame, strict=True):
                axes.images[0].set_data(rendered_field)
        self._canvas.draw()
        # The first layout stays, so that the frames of an animation do not jitter.
        self._figure.set_layout_engine("none")
        return Image.fromarray(np.asarray(self._canvas.buffer_rgba())).convert("RGB")


def _set_up_panel(
    axes: Any, renderer: _PanelRenderer, markers: dict[str, MarkerSet], title: str
) -> Any:
    """Give a panel its title, axes and markers, and return its image, which is still blank."""
    blank = np.ones((renderer.height, renderer.width, 3))
    image = axes.imshow(blank, extent=renderer.extent)
    axes.set_title(title)
    if not renderer.is_flat:
        # VTK draws the axes and the markers of a 3D view.
        axes.set(xticks=[], yticks=[], frame_on=False)
        return image
    for marker_set in markers.values():
        _plot_markers(axes, marker_set)
    axes.set_xlabel("x")
    axes.label_outer()
    return image


def _plot_markers(axes: Any, marker_set: MarkerSet) -> None:
    """Draw the outlines and the symbols of one kind of part over a flat mesh."""
    closed_outlines = [np.array([*corners, corners[0]])[:, :2] for corners in marker_set.outlines]
    # A device's footprint is thinner than a constrained edge, which has no symbol.
    line_width = 1.2 if marker_set.points else 2.5
    lines = LineCollection(closed_outlines, colors=marker_set.colour, linewidths=line_width)
    axes.add_collection(lines, autolim=False)

    x, y, _ = np.reshape(marker_set.points, (-1, 3)).T
    axes.plot(
        x,
        y,
        marker_set.marker,
        color=marker_set.colour,
        markeredgecolor="white",
        markersize=0.75 * marker_set.size,
    )


def _add_legend(figure: Figure, renderer: _PanelRenderer, markers: dict[str, MarkerSet]) -> None:
    handles = []
    for marker_set in markers.values():
        # VTK draws every point as a square.
        symbol = marker_set.marker if renderer.is_flat else "s"
        handles.append(Line2D([], [], marker=symbol, color=marker_set.colour, linestyle=""))
    if handles:
        figure.legend(handles, list(markers), loc="outside upper center", ncols=4, frameon=False)


def _choose_opengl_window() -> None:
    """Prefer OSMesa, then EGL. By itself VTK tries X11 first, and crashes where that is missing."""
    windows = {"OSMesa": "vtkOSOpenGLRenderWindow", "EGL": "vtkEGLRenderWindow"}
    for library, window in windows.items():
        if ctypes.util.find_library(library):
            os.environ.setdefault("VTK_DEFAULT_OPENGL_WINDOW", window)


def main() -> None:
    """Draw what the command line asks for, with the options on standard input."""
    _choose_opengl_window()
    _, task, pvd_file, target = sys.argv
    options = json.load(sys.stdin)
    markers = {kind: MarkerSet(**fields) for kind, fields in options.pop("markers").items()}
    if task == "motion":
        draw_motion(Path(pvd_file), Path(target), markers, **options)
    else:
        draw_gallery(Path(pvd_file), Path(target), markers, **options)


if __name__ == "__main__":
    main()
