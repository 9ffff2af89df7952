"""Figures for a mesh along the x axis: space-time surfaces and profiles."""

from pathlib import Path
from typing import Any

import numpy as np

from slq_fenicsx.figures.style import LABELS, panels, save, surface
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.engine import QUANTITIES


def draw_line(times: Array, grids: list[Any], folder: Path) -> None:
    # Sorted, and without the copies of vertices that ranks share.
    x, order = np.unique(grids[0].points[:, 0], return_index=True)
    fields = {name: np.array([grid[name][order] for grid in grids]) for name in LABELS}

    figure, grid = panels(2, 2, "Path 0", size=(5.2, 4.0), subplot_kw={"projection": "3d"})
    for axes, name in zip(
        grid.flat, ("displacement", "target", "velocity", "control"), strict=True
    ):
        surface(axes, x, times, fields[name], LABELS[name])
    save(figure, folder / "surfaces.png")

    shown = np.unique(np.ceil((len(times) - 1) * np.arange(1, 5) / 4).astype(int))
    figure, grid = panels(
        3, len(shown), "Profiles of path 0", size=(3.2, 2.5), sharex=True, sharey="row"
    )
    for (row, column), axes in np.ndenumerate(grid):
        name, step = QUANTITIES[row], shown[column]
        axes.plot(x, fields[name][step], label=LABELS[name])
        if name == "displacement":
            axes.plot(x, fields["target"][step], "k--", linewidth=1, label=LABELS["target"])
            axes.set_title(f"t = {times[step]:.4g}")
        axes.set(xlabel="x", ylabel=LABELS[name])
        axes.label_outer()
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    save(figure, folder / "profiles.png")
