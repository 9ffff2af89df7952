"""The figure of `slq place`: for each device, a map of the LQG lower bound as it alone moves."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter
from matplotlib.tri import Triangulation

from slq_fenicsx.figures.saved import SetupPart, reading
from slq_fenicsx.figures.style import Drawing, legend_below, save, wrapped_panels
from slq_fenicsx.runtime.arrays import Array

_COST_LABEL = "cost relative to the new placement"
# The markers of a device's position before and after the search.
_POSITION_STYLES: dict[str, dict[str, Any]] = {
    "old": {"marker": "X", "color": "0.85", "markersize": 10},
    "new": {"marker": "*", "color": "#e4002b", "markersize": 17},
}
# On a line, a relative cost above this switches to a logarithmic scale.
_LOG_SCALE_COST = 5
# A colour scale spans at least this ratio, so that a constant map has one too.
_MIN_COLOUR_RATIO = 1.01
# Fewer candidate points than this are drawn as dots, and not interpolated.
_MIN_POINTS_TO_TRIANGULATE = 10
# Points whose bounding box is thinner than this, relative to its length, lie on a line.
_COLLINEAR_ASPECT = 1e-6
# A triangle this much longer than the median bridges a hole or a forbidden area. Empirical.
_LONG_TRIANGLE_RATIO = 1.35


class _SavedCostMap(NamedTuple):
    """The cost at each candidate position of one device, while the others stay where they are.

    Attributes:
        points: The candidate positions, shape (candidates, dimension).
        costs: Their costs over that of the new placement. Not finite where it is not allowed.
    """

    points: Array
    costs: Array


def placement_drawings(
    folder: Path, summary: dict[str, Any], parts: list[SetupPart]
) -> Iterator[Drawing]:
    """Read the output folder of `slq place`, and yield the drawing of places.png."""
    cost_maps = []
    with reading(folder / "maps.npz") as file, np.load(file) as content:
        for k in range(len(summary["moves"])):
            points = content[f"points_{k}"]
            relative_costs = content[f"costs_{k}"] / summary["optimal_cost"]
            cost_maps.append(_SavedCostMap(points, relative_costs))
    # The first part of a set-up is the outline of the mesh.
    yield partial(_draw_cost_maps, summary, cost_maps, parts[0].corners)


def _draw_cost_maps(
    summary: dict[str, Any], cost_maps: list[_SavedCostMap], outline: Array, folder: Path
) -> None:
    """Write places.png, with a panel for each device that was moved."""
    dimension = summary["geometric_dimension"]
    axes_options = {"projection": "3d", "computed_zorder": False} if dimension == 3 else {}
    figure, all_axes = wrapped_panels(
        count=len(cost_maps),
        max_columns=2,
        title="The least cost as each device alone moves",
        panel_size=(5.6, _panel_height(dimension, outline)),
        subplot_kw=axes_options,
    )
    for axes, move, cost_map in zip(all_axes, summary["moves"], cost_maps, strict=True):
        if dimension == 1:
            _plot_cost_curve(axes, cost_map, move)
        else:
            _plot_cost_colours(figure, axes, cost_map)
            if dimension == 2:
                _plot_outline(axes, outline)
            for which in _POSITION_STYLES:
                _mark_position(axes, which, move[which])
        axes.set_xlabel("x")
        axes.set_title(move["name"], parse_math=False)
    legend_below(figure, all_axes[0], columns=2)
    save(figure, folder / "places.png")


def _panel_height(dimension: int, outline: Array) -> float:
    """Return the height of a panel in inches. In 2D it follows the mesh's aspect ratio."""
    if dimension == 1:
        return 2.6
    if dimension == 3:
        return 4.2
    width, height, _ = np.ptp(outline.reshape(-1, 3), axis=0)
    return float(np.clip(4.2 * height / (width or 1), 1.4, 4.5)) + 0.8


def _plot_cost_curve(axes: Any, cost_map: _SavedCostMap, move: dict[str, Any]) -> None:
    """Plot the cost along a 1D mesh, with the old and the new position on the curve."""
    order = np.argsort(cost_map.points[:, 0])
    x = cost_map.points[order, 0]
    costs = cost_map.costs[order]
    axes.plot(x, costs)
    largest_cost = costs[np.isfinite(costs)].max(initial=0)
    axes.set(ylabel=_COST_LABEL, yscale="log" if largest_cost > _LOG_SCALE_COST else "linear")
    for which in _POSITION_STYLES:
        (position,) = move[which]
        cost = np.interp(position, x, costs) if len(x) else 1.0
        _mark_position(axes, which, [position, cost])


def _plot_cost_colours(figure: Figure, axes: Any, cost_map: _SavedCostMap) -> None:
    """Show the cost at the allowed positions of a 2D or 3D mesh by colour, with a colour bar."""
    allowed = np.isfinite(cost_map.costs)
    if not allowed.any():
        return
    colours = _colour_points(axes, cost_map.points[allowed], cost_map.costs[allowed])
    bar = figure.colorbar(colours, ax=axes, label=_COST_LABEL, shrink=0.85)
    # A logarithmic scale over less than a decade would have no ticks of its own.
    bar.ax.yaxis.set_major_formatter(ScalarFormatter())
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
    lowest, highest = bar.mappable.get_clim()
    inner_ticks = np.geomspace(lowest, highest, 7)[1:-1]
    bar.set_ticks([float(f"{tick:.3g}") for tick in inner_ticks])


def _colour_points(axes: Any, points: Array, costs: Array) -> Any:
    """Interpolate the costs over a plane if the points fill one, or else draw them as dots."""
    scale = LogNorm(costs.min(), max(costs.max(), _MIN_COLOUR_RATIO * costs.min()))
    count, dimension = points.shape
    extent = np.ptp(points, axis=0)
    collinear = extent.min() < _COLLINEAR_ASPECT * extent.max()
    if dimension == 3 or count < _MIN_POINTS_TO_TRIANGULATE or collinear:
        return axes.scatter(*points.T, c=costs, s=30, norm=scale, cmap="viridis_r")

    x, y = points.T
    triangulation = Triangulation(x, y)
    corners = points[triangulation.triangles]
    edges = corners - np.roll(corners, 1, axis=1)
    longest_edges = np.linalg.norm(edges, axis=2).max(axis=1)
    triangulation.set_mask(longest_edges > _LONG_TRIANGLE_RATIO * np.median(longest_edges))
    return axes.tripcolor(triangulation, costs, shading="gouraud", norm=scale, cmap="viridis_r")


def _plot_outline(axes: Any, outline: Array) -> None:
    """Draw the boundary of a 2D mesh, to scale and with a margin."""
    segments = list(outline[:, :, :2])
    axes.add_collection(LineCollection(segments, colors="0.3", linewidths=1))
    axes.set(aspect="equal", ylabel="y")
    axes.use_sticky_edges = False
    axes.margins(0.04)


def _mark_position(axes: Any, which: str, coordinates: list[float]) -> None:
    """Mark the "old" or the "new" position of a device."""
    axes.plot(
        *coordinates,
        linestyle="",
        markeredgecolor="k",
        label=f"{which} place",
        zorder=5,
        **_POSITION_STYLES[which],
    )
