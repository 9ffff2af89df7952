"""Figures from a run's tables: costs, probe histories and histograms."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from slq_fenicsx.figures.saved import SavedRun
from slq_fenicsx.figures.style import LABELS, panels, save, with_spread
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.engine import QUANTITIES

_MOST_PROBES = 6


def draw_series(run: SavedRun, folder: Path) -> None:
    if run.summary["cost_history"]:
        _cost_history(run, folder / "cost.png")
    if run.points:
        _probe_histories(run, folder / "probes.png")
    _histograms(run, folder / "histograms.png")


def _cost_history(run: SavedRun, file: Path) -> None:
    costs = np.array(run.summary["cost_history"])
    figure, [[axes]] = panels(1, 1, f"Cost per iteration of {run.summary['method']}", size=(6, 3.6))
    axes.plot(costs, marker="o" if len(costs) < 60 else None, markersize=4)
    axes.set(xlabel="iteration", ylabel=f"expected cost ({run.summary['cost_history_kind']})")
    if costs.min() > 0 and costs.max() > 30 * costs.min():
        axes.set_yscale("log")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3)
    save(figure, file)


def _shown_points(run: SavedRun) -> tuple[list[str], str]:
    """Names for the probes that fit in a figure, and a remark if some do not."""
    names = [f"({', '.join(f'{x:g}' for x in point)})" for point in run.points[:_MOST_PROBES]]
    hidden = len(run.points) > len(names)
    return names, f"; the first {len(names)} of {len(run.points)} probes" if hidden else ""


def _control_shows(run: SavedRun) -> bool:
    """It does not at probes that lie outside its region."""
    return bool(run.values[:, :-1, :_MOST_PROBES, 2].any())


def _probe_histories(run: SavedRun, file: Path) -> None:
    moments = run.statistics
    source = f"{run.summary.get('statistics')} statistics"
    if moments is None:
        source = f"{len(run.values):,} path(s)"
        if len(run.values) > 1:
            moments = np.stack([run.values.mean(axis=0), run.values.std(axis=0, ddof=1)], axis=-1)
    names, remark = _shown_points(run)
    figure, grid = panels(
        2 + _control_shows(run),
        len(names),
        f"At the probes: {source}{remark}",
        sharex=True,
        sharey="row",
    )
    for (row, probe), axes in np.ndenumerate(grid):
        pair = None if moments is None else tuple(moments[:, probe, row].T)
        with_spread(axes, run.times, run.values[0, :, probe, row], pair)
        axes.set(xlabel="t", ylabel=LABELS[QUANTITIES[row]], title="" if row else names[probe])
        axes.label_outer()
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    save(figure, file)


def _histograms(run: SavedRun, file: Path) -> None:
    names, remark = _shown_points(run)
    title = f"Distribution over the paths{remark}"
    figure, grid = panels(2 + _control_shows(run) if names else 1, max(len(names), 1), title)
    top = grid[0, 0].get_gridspec()[0, :]
    for axes in grid[0]:
        axes.remove()
    axes = figure.add_subplot(top)
    _histogram(axes, run.costs, f"cost of a path ({len(run.costs):,} paths)")
    if (expected := run.summary["expected_cost"]) is not None:
        axes.axvline(expected, color="C3", label="exact expected cost")
        axes.legend()
    for probe, name in enumerate(names):
        # The last control is 0 when β is, so the control is shown where it varies most.
        widest = int(run.values[:, :-1, probe, 2].std(axis=0).argmax())
        for axes, symbol, quantity, step in zip(
            grid[1:, probe], "XU", (0, 2), (-1, widest), strict=False
        ):
            label = f"{symbol} at {name}, t = {run.times[step]:.4g}"
            _histogram(axes, run.values[:, step, probe, quantity], label)
    save(figure, file)


def _histogram(axes: Any, values: Array, label: str) -> None:
    # Without noise the values differ by rounding only, which is too narrow a range for bins.
    width = max(np.ptp(values), 1e-6 * np.abs(values).max()) or 1.0
    middle = (values.min() + values.max()) / 2
    bins = int(np.clip(np.sqrt(len(values)), 5, 50)) | 1
    axes.hist(values, bins, (middle - 0.51 * width, middle + 0.51 * width), edgecolor="white")
    axes.set(xlabel=label, ylabel="paths")
    axes.locator_params(axis="x", nbins=5)
