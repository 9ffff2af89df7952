"""The figure of `slq place`: for each device, the bound as it alone moves."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.ticker import NullFormatter, ScalarFormatter
from matplotlib.tri import Triangulation

from slq_fenicsx.figures.saved import Part, reading
from slq_fenicsx.figures.style import panels, save
from slq_fenicsx.runtime.arrays import Array

_LABEL = "cost, over that at the new places"
_PLACES = {"old": ("X", "0.85", 10), "new": ("*", "#e4002b", 17)}


def placement_drawings(
    folder: Path, summary: dict[str, Any], parts: list[Part]
) -> Iterator[Callable[[Path], None]]:
    with reading(folder / "maps.npz") as file, np.load(file) as content:
        numbers = range(len(summary["moves"]))
        maps = [
            (content[f"points_{k}"], content[f"costs_{k}"] / summary["optimal_cost"])
            for k in numbers
        ]
    yield partial(_draw, summary, maps, parts[0].corners)


def _draw(
    summary: dict[str, Any], maps: list[tuple[Array, Array]], outline: Array, folder: Path
) -> None:
    dimension = summary["geometric_dimension"]
    columns = min(len(maps), 2)
    sides = np.ptp(outline.reshape(-1, 3), axis=0)
    flat = np.clip(4.2 * sides[1] / (sides[0] or 1), 1.4, 4.5) + 0.8
    height = {1: 2.6, 2: flat, 3: 4.2}[dimension]
    options = {"projection": "3d", "computed_zorder": False} if dimension == 3 else {}
    title = "The least cost as each device alone moves"
    figure, grid = panels(
        -(-len(maps) // columns), columns, title, size=(5.6, height), subplot_kw=options
    )
    for axes, move, (points, costs) in zip(grid.flat, summary["moves"], maps, strict=False):
        allowed = np.isfinite(costs)
        if dimension == 1:
            order = np.argsort(points[:, 0])
            axes.plot(points[order, 0], costs[order])
            axes.set(ylabel=_LABEL, yscale="log" if costs[allowed].max(initial=0) > 5 else "linear")
        elif allowed.any():
            bar = figure.colorbar(
                _map(axes, points[allowed], costs[allowed]), ax=axes, label=_LABEL, shrink=0.85
            )
            bar.ax.yaxis.set_major_formatter(ScalarFormatter())
            bar.ax.yaxis.set_minor_formatter(NullFormatter())
            ticks = np.geomspace(*bar.mappable.get_clim(), 7)[1:-1]
            bar.set_ticks([float(f"{tick:.3g}") for tick in ticks])
        if dimension == 2:
            axes.add_collection(LineCollection(list(outline[:, :, :2]), colors="0.3", linewidths=1))
            axes.set(aspect="equal", ylabel="y")
            axes.use_sticky_edges = False
            axes.margins(0.04)
        for name, (marker, colour, size) in _PLACES.items():
            at = move[name]
            if dimension == 1:
                at = [*at, np.interp(at[0], points[order, 0], costs[order]) if len(points) else 1]
            axes.plot(
                *at,
                marker,
                color=colour,
                markersize=size,
                markeredgecolor="k",
                label=f"{name} place",
                zorder=5,
            )
        axes.set_xlabel("x")
        axes.set_title(move["name"], parse_math=False)
    for axes in grid.flat[len(maps) :]:
        axes.remove()
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    save(figure, folder / "places.png")


def _map(axes: Any, points: Array, costs: Array) -> Any:
    style = {
        "norm": LogNorm(costs.min(), max(costs.max(), 1.01 * costs.min())),
        "cmap": "viridis_r",
    }
    sides = np.ptp(points, axis=0)
    if points.shape[1] == 3 or len(points) < 10 or sides.min() < 1e-6 * sides.max():
        return axes.scatter(*points.T, c=costs, s=30, **style)
    triangles = Triangulation(*points.T)
    corners = points[triangles.triangles]
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    # Long triangles bridge a hole, or a place that is not allowed.
    triangles.set_mask(longest > 1.35 * np.median(longest))
    return axes.tripcolor(triangles, costs, shading="gouraud", **style)
