"""The picture of the set-up: boundaries, regions, actuators and sensors."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import PathPatch
from matplotlib.path import Path as MplPath
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from slq_fenicsx.figures.saved import Part
from slq_fenicsx.figures.style import panels, save
from slq_fenicsx.runtime.arrays import Array

#: For each kind of part: its colour, and its marker where it is a point.
STYLES = {
    "mesh": ("0.6", "|"),
    "tracked region": ("#f0c000", "s"),
    "control region": ("#d55e00", "s"),
    "fixed": ("black", "s"),
    "clamped": ("#3b4cc0", "s"),
    "guided": ("#17becf", "s"),
    "held region": ("black", "s"),
    "support": ("black", "P"),
    "attachment": ("#555555", "s"),
    "absorber": ("#6a3d9a", "h"),
    "goal": ("#e69f00", "*"),
    "disturbance": ("#9e7b5a", "X"),
    "absorbing": ("#56b4e9", "D"),
    "controlled boundary": ("#d55e00", "^"),
    "actuator": ("#c2185b", "^"),
    "sensor": ("#00875a", "o"),
}
#: A sensor is drawn after an actuator and within it, so that both show in one place.
SIZES = {
    "support": 12,
    "attachment": 13,
    "absorber": 22,
    "goal": 20,
    "disturbance": 18,
    "actuator": 15,
    "sensor": 7,
}
_MOST_NAMES = 24


def draw_setup(parts: list[Part], dimension: int, folder: Path) -> None:
    parts = [part for part in parts if len(part.corners)]
    points = np.concatenate([part.corners.reshape(-1, 3) for part in parts])
    low = points.min(axis=0)
    sizes = np.ptp(points, axis=0)
    in_space = dimension == 3
    height = 5.0 if in_space else np.clip(5.5 * sizes[1] / (sizes[0] or 1), 1.3, 5.5) + 1.0
    options = {"projection": "3d", "computed_zorder": False} if in_space else {}
    figure, [[axes]] = panels(1, 1, "The set-up", size=(7.0, height), subplot_kw=options)
    if dimension == 1:
        axes.plot([low[0], low[0] + sizes[0]], [0, 0], color=STYLES["mesh"][0])
    keys = {part.kind: _draw(axes, part, 3 if in_space else 2) for part in parts}
    named = [part for part in parts if part.name][:_MOST_NAMES]
    _name(axes, named, 3 if in_space else 2, near=0.02 * sizes.max())

    sizes = np.maximum(sizes, 0.05 * sizes.max())
    for name, start, size in zip("xyz"[:dimension], low, sizes, strict=False):
        margin = 0.02 * size if in_space else 0.07 * sizes.max()
        axes.set(**{f"{name}label": name, f"{name}lim": (start - margin, start + size + margin)})
    if in_space:
        axes.set_box_aspect(sizes, zoom=0.92)
        axes.locator_params(nbins=4)
        axes.grid(False)
        axes.view_init(28, 45)
    elif dimension == 2:
        axes.set_aspect("equal")
    else:
        axes.set(yticks=[], ylim=(-1, 1.5))
    keys.pop("mesh", None)
    if keys:
        figure.legend(keys.values(), keys, loc="outside lower center", ncols=4, frameon=False)
    save(figure, folder / "setup.png")


def _draw(axes: Any, part: Part, dimension: int) -> Line2D:
    """Returns its key for the legend."""
    (colour, marker) = STYLES[part.kind]
    corners = part.corners[:, :, :dimension]
    if corners.shape[1] == 1:
        style = {"markersize": SIZES.get(part.kind, 10), "markeredgecolor": "white", "zorder": 5}
        axes.plot(*corners[:, 0].T, marker, color=colour, **style)
        return Line2D([], [], color=colour, marker=marker, markersize=8, linestyle="")
    if corners.shape[1] == 2:
        # Parts can share an edge, so each later kind is narrower.
        width = {"mesh": 1.0, "tracked region": 10.0, "actuator": 3.0, "sensor": 2.0}.get(
            part.kind, 5.0
        )
        lines: Any = Line3DCollection if dimension == 3 else LineCollection
        axes.add_collection(lines(corners, colors=colour, linewidths=width, capstyle="round"))
        return Line2D([], [], color=colour, linewidth=4)
    alpha = 0.1 if part.kind == "mesh" else 0.35
    # A footprint is one rectangle, or the faces of a box, where a region has many cells.
    if part.name and corners.shape[:2] in ((1, 4), (6, 4)):
        for ring in corners[:, [0, 1, 2, 3, 0]]:
            axes.plot(*ring.T, color=colour, linewidth=1.2)
    if dimension == 3:
        axes.add_collection(
            Poly3DCollection(
                corners, facecolors=colour, alpha=alpha, linewidths=0, antialiaseds=False
            )
        )
    else:
        # As one path that turns one way, the cells show no seams.
        clockwise = np.linalg.det(corners[:, 1:3] - corners[:, :1]) < 0
        corners = np.where(clockwise[:, None, None], corners[:, ::-1], corners)
        outline = MplPath.make_compound_path_from_polys(corners)
        axes.add_artist(PathPatch(outline, facecolor=colour, alpha=alpha, linewidth=0))
    return Line2D([], [], color=colour, alpha=alpha + 0.1, linewidth=9)


def _name(axes: Any, parts: list[Part], dimension: int, near: float) -> None:
    """Sensors and disturbances below, and others above. Names at one place stand in a column."""
    taken: list[tuple[bool, Array]] = []
    for part in parts:
        place = part.centre[:dimension]
        heights = part.corners[:, :, dimension - 1]
        above = part.kind not in ("sensor", "disturbance", "attachment")
        if part.kind != "disturbance":
            place[-1] = heights.max() if above else heights.min()
        taken.append((above, place))
        gap = "\n" * sum(side == above and np.abs(at - place).max() <= near for side, at in taken)
        text = part.name + gap if above else gap + part.name
        style = {
            "ha": "center",
            "va": "bottom" if above else "top",
            "linespacing": 1.0,
            "zorder": 6,
        }
        axes.text(*place, text, color=STYLES[part.kind][0], parse_math=False, **style)
