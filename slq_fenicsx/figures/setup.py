"""The figure of the set-up: the mesh's outline, with its boundaries, regions and devices."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import PathPatch
from matplotlib.path import Path as MatplotlibPath
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from slq_fenicsx.figures.saved import SetupPart
from slq_fenicsx.figures.style import save, single_panel
from slq_fenicsx.runtime.arrays import Array


class PartStyle(NamedTuple):
    """The colour of one kind of part, and its Matplotlib marker where it is a point."""

    colour: str
    marker: str


#: The style of each kind of part, in every figure that marks it.
PART_STYLES = {
    "mesh": PartStyle("0.6", "|"),
    "tracked region": PartStyle("#f0c000", "s"),
    "control region": PartStyle("#d55e00", "s"),
    "fixed": PartStyle("black", "s"),
    "clamped": PartStyle("#3b4cc0", "s"),
    "guided": PartStyle("#17becf", "s"),
    "held region": PartStyle("black", "s"),
    "support": PartStyle("black", "P"),
    "attachment": PartStyle("#555555", "s"),
    "absorber": PartStyle("#6a3d9a", "h"),
    "goal": PartStyle("#e69f00", "*"),
    "disturbance": PartStyle("#9e7b5a", "X"),
    "absorbing": PartStyle("#56b4e9", "D"),
    "controlled boundary": PartStyle("#d55e00", "^"),
    "actuator": PartStyle("#c2185b", "^"),
    "sensor": PartStyle("#00875a", "o"),
}
# In points. A sensor is drawn after an actuator and fits inside it, so that both show in one place.
_MARKER_SIZES = {
    "support": 12,
    "attachment": 13,
    "absorber": 22,
    "goal": 20,
    "disturbance": 18,
    "actuator": 15,
    "sensor": 7,
}
_DEFAULT_MARKER_SIZE = 10
# In points. Parts can share an edge, so kinds that are drawn later are narrower.
_LINE_WIDTHS = {"mesh": 1.0, "tracked region": 10.0, "actuator": 3.0, "sensor": 2.0}
_DEFAULT_LINE_WIDTH = 5.0
# These kinds are named below their place and the others above, so that collocated pairs are clear.
_KINDS_NAMED_BELOW = ("sensor", "disturbance", "attachment")
# More names than this would cover the picture.
_MAX_NAMES = 24
# Names closer than this fraction of the set-up's size are stacked in a column.
_NAME_STACKING_DISTANCE = 0.02


def marker_size(kind: str) -> float:
    """Return the size, in points, of the marker of one kind of part."""
    return _MARKER_SIZES.get(kind, _DEFAULT_MARKER_SIZE)


def draw_setup(parts: list[SetupPart], dimension: int, folder: Path) -> None:
    """Write setup.png, for a mesh of this geometric dimension."""
    parts = [part for part in parts if part.piece_count]
    points = np.concatenate([part.corners.reshape(-1, 3) for part in parts])
    lower_corner = points.min(axis=0)
    extent = np.ptp(points, axis=0)
    # A 1D mesh is drawn in the plane, along y = 0.
    plot_dimension = max(dimension, 2)

    x_extent, y_extent, _ = extent
    if dimension == 3:
        height = 5.0
        axes_options = {"projection": "3d", "computed_zorder": False}
    else:
        # The figure follows the aspect ratio of the mesh, within limits.
        height = np.clip(5.5 * y_extent / (x_extent or 1), 1.3, 5.5) + 1.0
        axes_options = {}
    figure, axes = single_panel("The set-up", (7.0, height), subplot_kw=axes_options)

    if dimension == 1:
        left = lower_corner[0]
        axes.plot([left, left + x_extent], [0, 0], color=PART_STYLES["mesh"].colour)
    legend_handles = {}
    for part in parts:
        legend_handles[part.kind] = _draw_part(axes, part, plot_dimension)
    named_parts = [part for part in parts if part.name]
    stacking_distance = _NAME_STACKING_DISTANCE * extent.max()
    _write_names(axes, named_parts[:_MAX_NAMES], plot_dimension, stacking_distance)
    _set_view(axes, dimension, lower_corner, extent)

    legend_handles.pop("mesh", None)
    if legend_handles:
        figure.legend(
            legend_handles.values(),
            legend_handles.keys(),
            loc="outside lower center",
            ncols=4,
            frameon=False,
        )
    save(figure, folder / "setup.png")


def _set_view(axes: Any, dimension: int, lower_corner: Array, extent: Array) -> None:
    """Label the axes, and fit them to a bounding box, to scale and with a margin."""
    # A flat or slender body still needs some depth in every direction.
    extent = np.maximum(extent, 0.05 * extent.max())
    for name, start, length in zip("xyz"[:dimension], lower_corner, extent, strict=False):
        margin = 0.02 * length if dimension == 3 else 0.07 * extent.max()
        limits = (start - margin, start + length + margin)
        axes.set(**{f"{name}label": name, f"{name}lim": limits})
    if dimension == 3:
        axes.set_box_aspect(extent, zoom=0.92)
        axes.locator_params(nbins=4)
        axes.grid(False)
        axes.view_init(elev=28, azim=45)
    elif dimension == 2:
        axes.set_aspect("equal")
    else:
        axes.set(yticks=[], ylim=(-1, 1.5))


def _draw_part(axes: Any, part: SetupPart, dimension: int) -> Line2D:
    """Draw a part on 2D or 3D axes, and return its handle for the legend."""
    if part.is_points:
        return _draw_points(axes, part, dimension)
    if part.is_segments:
        return _draw_segments(axes, part, dimension)
    return _draw_polygons(axes, part, dimension)


def _draw_points(axes: Any, part: SetupPart, dimension: int) -> Line2D:
    style = PART_STYLES[part.kind]
    points = part.corners[:, 0, :dimension]
    axes.plot(
        *points.T,
        style.marker,
        color=style.colour,
        markersize=marker_size(part.kind),
        markeredgecolor="white",
        zorder=5,
    )
    return Line2D([], [], color=style.colour, marker=style.marker, markersize=8, linestyle="")


def _draw_segments(axes: Any, part: SetupPart, dimension: int) -> Line2D:
    colour = PART_STYLES[part.kind].colour
    segments = part.corners[:, :, :dimension]
    width = _LINE_WIDTHS.get(part.kind, _DEFAULT_LINE_WIDTH)
    collection: Any = Line3DCollection if dimension == 3 else LineCollection
    axes.add_collection(collection(segments, colors=colour, linewidths=width, capstyle="round"))
    return Line2D([], [], color=colour, linewidth=4)


def _draw_polygons(axes: Any, part: SetupPart, dimension: int) -> Line2D:
    colour = PART_STYLES[part.kind].colour
    polygons = part.corners[:, :, :dimension]
    opacity = 0.1 if part.kind == "mesh" else 0.35
    is_footprint = part.name and (part.is_rectangle or part.is_box)
    if is_footprint:
        for corners in polygons:
            closed_outline = np.vstack([corners, corners[0]])
            axes.plot(*closed_outline.T, color=colour, linewidth=1.2)

    if dimension == 3:
        faces = Poly3DCollection(
            polygons, facecolors=colour, alpha=opacity, linewidths=0, antialiaseds=False
        )
        axes.add_collection(faces)
    else:
        # As one path of polygons with the same orientation, the cells show no seams.
        path = MatplotlibPath.make_compound_path_from_polys(_counterclockwise(polygons))
        axes.add_artist(PathPatch(path, facecolor=colour, alpha=opacity, linewidth=0))
    return Line2D([], [], color=colour, alpha=opacity + 0.1, linewidth=9)


def _counterclockwise(polygons: Array) -> Array:
    """Reverse the convex polygons that run clockwise, in an array (polygons, corners, 2)."""
    from_first_corner = polygons[:, 1:3] - polygons[:, :1]
    is_clockwise = np.linalg.det(from_first_corner) < 0
    return np.where(is_clockwise[:, None, None], polygons[:, ::-1], polygons)


def _write_names(
    axes: Any, parts: list[SetupPart], dimension: int, stacking_distance: float
) -> None:
    """Write each part's name above or below it. Names at one place are stacked in a column."""
    anchors_above: list[Array] = []
    anchors_below: list[Array] = []
    for part in parts:
        is_above = part.kind not in _KINDS_NAMED_BELOW
        anchor = part.centre[:dimension]
        # A disturbance may cover the whole mesh, so its name stays at its centre.
        if part.kind != "disturbance":
            heights = part.corners[:, :, dimension - 1]
            anchor[-1] = heights.max() if is_above else heights.min()

        # One blank line clears the marker, and one more each earlier name at this place.
        anchors = anchors_above if is_above else anchors_below
        neighbours = [at for at in anchors if np.abs(at - anchor).max() <= stacking_distance]
        anchors.append(anchor)
        gap = "\n" * (1 + len(neighbours))
        axes.text(
            *anchor,
            part.name + gap if is_above else gap + part.name,
            color=PART_STYLES[part.kind].colour,
            parse_math=False,
            horizontalalignment="center",
            verticalalignment="bottom" if is_above else "top",
            linespacing=1.0,
            zorder=6,
        )
