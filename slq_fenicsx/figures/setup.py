"""The figure of the set-up: the mesh's outline, with its boundaries, regions and devices."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import PathPatch
from matplotlib.path import Path as MatplotlibPath
from matplotlib.text import Text
from matplotlib.transforms import Affine2D, Transform
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection
from mpl_toolkits.mplot3d.proj3d import proj_transform

from slq_fenicsx.figures.labels import Label, padded, place_labels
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
# A part whose box fills more than this fraction of the set-up's is a background for the others.
# Names may lie on it, and its own is at its centre. The value is empirical.
_BACKGROUND_AREA = 0.25
# This hides the leader lines that pass behind a name.
_NAME_BACKING = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 0.5}
_POINTS_PER_INCH = 72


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
        # The outline of a 1D mesh is only its ends, so the line between them is added.
        left = lower_corner[0]
        line = np.array([[[left, 0, 0], [left + x_extent, 0, 0]]])
        parts = [SetupPart("mesh", "", line), *parts]
    legend_handles = {}
    for part in parts:
        legend_handles[part.kind] = _draw_part(axes, part, plot_dimension)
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
    _write_names(axes, parts)
    save(figure, folder / "setup.png")


def _set_view(axes: Any, dimension: int, lower_corner: Array, extent: Array) -> None:
    """Label the axes, and fit them to a bounding box, to scale and with a margin."""
    # A flat or slender body still needs some depth in every direction.
    extent = np.maximum(extent, 0.05 * extent.max())
    for name, start, length in zip("xyz"[:dimension], lower_corner, extent, strict=False):
        margin = 0.02 * length if dimension == 3 else 0.09 * extent.max()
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


def _write_names(axes: Any, parts: list[SetupPart]) -> None:
    """Write each part's name beside it. This fixes the layout, so it must be the last step."""
    if not any(part.name for part in parts):
        return
    figure = axes.figure
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    from_points = Affine2D().scale(1 / _POINTS_PER_INCH) + figure.dpi_scale_trans
    to_points = from_points.inverted()

    piece_boxes = [_piece_boxes(axes, part, to_points) for part in parts]
    setup_area = _area(_enclosing_box(np.vstack(piece_boxes)))
    features = [np.zeros((0, 4))]
    lines = [np.zeros((0, 4))]
    texts: list[Text] = []
    labels = []
    for part, boxes in zip(parts, piece_boxes, strict=True):
        box = _enclosing_box(boxes)
        has_area = not (part.is_points or part.is_segments)
        if has_area and _area(box) > _BACKGROUND_AREA * setup_area:
            box = np.tile(_centre(box), 2)
        elif part.is_points or (part.name and has_area):
            features.append(boxes if part.is_points else box[None])
        elif part.is_segments:
            lines.append(boxes)
        if part.name and len(texts) < _MAX_NAMES:
            text = figure.text(
                0,
                0,
                part.name,
                color=PART_STYLES[part.kind].colour,
                parse_math=False,
                horizontalalignment="center",
                verticalalignment="center",
                transform=from_points,
                bbox=_NAME_BACKING,
            )
            texts.append(text)
            size = text.get_window_extent().transformed(to_points).size
            labels.append(Label(size, box, prefers_above=part.kind not in _KINDS_NAMED_BELOW))

    frame = axes.get_window_extent().transformed(to_points).extents
    positions = place_labels(labels, np.vstack(features), np.vstack(lines), frame)
    for text, label, position in zip(texts, labels, positions, strict=True):
        text.set_position(tuple(_centre(position.box)))
        if position.needs_leader:
            start = _centre(label.feature).clip(position.box[:2], position.box[2:])
            end = start.clip(label.feature[:2], label.feature[2:])
            x, y = np.transpose([start, end])
            leader = Line2D(x, y, color=text.get_color(), linewidth=0.7, transform=from_points)
            figure.add_artist(leader)


def _piece_boxes(axes: Any, part: SetupPart, to_points: Transform) -> Array:
    """Return the box that each piece of a part takes on the page, in points, shape (pieces, 4)."""
    x, y, z = part.corners.reshape(-1, 3).T
    if axes.name == "3d":
        x, y, _ = proj_transform(x, y, z, axes.get_proj())
    on_page = (axes.transData + to_points).transform(np.column_stack([x, y]))
    corners = on_page.reshape(part.piece_count, -1, 2)
    boxes = np.hstack([corners.min(axis=1), corners.max(axis=1)])
    pen_width = 0.0
    if part.is_points:
        pen_width = marker_size(part.kind)
    elif part.is_segments:
        pen_width = _LINE_WIDTHS.get(part.kind, _DEFAULT_LINE_WIDTH)
    return padded(boxes, pen_width / 2, pen_width / 2)


def _enclosing_box(boxes: Array) -> Array:
    return np.concatenate([boxes[:, :2].min(axis=0), boxes[:, 2:].max(axis=0)])


def _centre(box: Array) -> Array:
    return (box[:2] + box[2:]) / 2


def _area(box: Array) -> float:
    return float(np.prod(box[2:] - box[:2]))
