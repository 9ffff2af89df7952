"""Figures for a mesh along the x axis: space-time surfaces and profiles."""

from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from slq_fenicsx.figures.style import LABELS, UNCONTROLLED, panels, save, surface
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.engine import QUANTITIES

_ORDER = ("uncontrolled_displacement", "displacement", "target", "velocity", "control")


def draw_line(times: Array, grids: list[Any], folder: Path) -> None:
    # Sorted, and without the copies of vertices that ranks share.
    x, order = np.unique(grids[0].points[:, 0], return_index=True)
    present = [name for name in _ORDER if name in grids[0].point_data]
    fields = {name: np.array([grid[name][order] for grid in grids]) for name in present}
    if not fields["target"].any():
        del fields["target"]

    rows = 2 if len(fields) > 3 else 1
    figure, grid = panels(
        rows, -(-len(fields) // rows), "Path 0", size=(4.6, 4.0), subplot_kw={"projection": "3d"}
    )
    motions = [values for name, values in fields.items() if name not in ("velocity", "control")]
    for axes, name in zip_longest(grid.flat, fields):
        if name is None:
            axes.remove()
        else:
            alike = [] if name in ("velocity", "control") else motions
            surface(axes, x, times, fields[name], LABELS[name], *alike)
    save(figure, folder / "surfaces.png")

    shown = np.unique(np.ceil((len(times) - 1) * np.arange(1, 5) / 4).astype(int))
    figure, grid = panels(
        3, len(shown), "Profiles of path 0", size=(3.2, 2.5), sharex=True, sharey="row"
    )
    for (row, column), axes in np.ndenumerate(grid):
        name = QUANTITIES[row]
        step = shown[column]
        axes.plot(x, fields[name][step], label=LABELS[name])
        if name == "displacement":
            if "target" in fields:
                axes.plot(x, fields["target"][step], "k--", linewidth=1, label=LABELS["target"])
            if "uncontrolled_displacement" in fields:
                axes.plot(x, fields["uncontrolled_displacement"][step], **UNCONTROLLED)
            axes.set_title(f"t = {times[step]:.4g}")
        axes.set(xlabel="x", ylabel=LABELS[name])
        axes.label_outer()
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    save(figure, folder / "profiles.png")
