"""Figures from the tables of `slq solve`: the cost history, probe histories and histograms."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from slq_fenicsx.figures.saved import SavedRun
from slq_fenicsx.figures.style import (
    LABELS,
    MeanAndStd,
    format_point,
    legend_below,
    panel_grid,
    plot_path_with_statistics,
    save,
    single_panel,
)
from slq_fenicsx.runtime.arrays import Array

# Each probe takes a column, so only the first few are shown.
_MAX_PROBES = 6
# With this many iterates, their markers would merge into a thick line.
_CROWDED_ITERATES = 60
# A cost history that falls by more than this factor gets a logarithmic scale.
_LOG_SCALE_RATIO = 30
# A histogram spans at least this fraction of its values' size. Without noise they differ by
# round-off only, which is too narrow a range for bins.
_MIN_RELATIVE_SPAN = 1e-6
# The number of bins is the square root of that of the paths, but at least this.
_MIN_BINS = 5
# More bins than this would be too thin to read.
_MAX_BINS = 50


def draw_series(run: SavedRun, folder: Path) -> None:
    """Write histograms.png, and cost.png and probes.png if the run has iterates and probes."""
    if run.summary["cost_history"]:
        _draw_cost_history(run, folder / "cost.png")
    if run.probes:
        _draw_probe_histories(run, folder / "probes.png")
    _draw_histograms(run, folder / "histograms.png")


def _draw_cost_history(run: SavedRun, file: Path) -> None:
    costs = np.array(run.summary["cost_history"])
    figure, axes = single_panel(f"Cost per iteration of {run.summary['method']}", (6, 3.6))
    axes.plot(costs, marker="o" if len(costs) < _CROWDED_ITERATES else None, markersize=4)
    axes.set(xlabel="iteration", ylabel=f"expected cost ({run.summary['cost_history_kind']})")
    if costs.min() > 0 and costs.max() > _LOG_SCALE_RATIO * costs.min():
        axes.set_yscale("log")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3)
    save(figure, file)


def _draw_probe_histories(run: SavedRun, file: Path) -> None:
    """Draw path 0 and the statistics over time, with a row per quantity and a column per probe."""
    quantities = ["displacement", "velocity"]
    if _probes_see_control(run):
        quantities.append("control")
    if run.probe_statistics is None:
        source = f"{len(run.probe_values['displacement']):,} path(s)"
    else:
        source = f"{run.summary.get('statistics')} statistics"
    probe_names = _probe_names(run)
    title = f"At the probes: {source}{_omitted_probes_remark(run)}"
    figure, grid = panel_grid(len(quantities), len(probe_names), title, sharex=True, sharey="row")

    for row, quantity in zip(grid, quantities, strict=True):
        for probe, axes in enumerate(row):
            first_path = run.probe_values[quantity][0, :, probe]
            statistics = _statistics_at_probe(run, quantity, probe)
            plot_path_with_statistics(axes, run.times, first_path, statistics)
            axes.set(xlabel="t", ylabel=LABELS[quantity])
            axes.label_outer()
    for axes, name in zip(grid[0], probe_names, strict=True):
        axes.set_title(name)
    legend_below(figure, grid[0, 0], columns=3)
    save(figure, file)


def _statistics_at_probe(run: SavedRun, quantity: str, probe: int) -> MeanAndStd | None:
    """Return the statistics that the run wrote, or else those of its paths, if it has several."""
    if run.probe_statistics is not None:
        mean, std = run.probe_statistics[quantity]
        return MeanAndStd(mean[:, probe], std[:, probe])
    paths = run.probe_values[quantity][:, :, probe]
    return MeanAndStd.from_paths(paths) if len(paths) > 1 else None


def _draw_histograms(run: SavedRun, file: Path) -> None:
    """Draw the distribution of the cost, and below it those of X and U at each probe."""
    probe_names = _probe_names(run)
    shows_control = _probes_see_control(run)
    rows = 1
    if probe_names:
        rows = 3 if shows_control else 2
    title = f"Distribution over the paths{_omitted_probes_remark(run)}"
    figure, grid = panel_grid(rows, max(len(probe_names), 1), title)

    # One panel for the cost replaces the whole first row.
    first_row = grid[0, 0].get_gridspec()[0, :]
    for axes in grid[0]:
        axes.remove()
    cost_axes = figure.add_subplot(first_row)
    _plot_histogram(cost_axes, run.costs, f"cost of a path ({len(run.costs):,} paths)")
    if run.summary["expected_cost"] is not None:
        kind = "estimated" if run.summary.get("expected_cost_error") else "exact"
        cost_axes.axvline(run.summary["expected_cost"], color="C3", label=f"{kind} expected cost")
        cost_axes.legend()

    for probe, name in enumerate(probe_names):
        final_displacements = run.probe_values["displacement"][:, -1, probe]
        label = f"X at {name}, t = {run.times[-1]:.4g}"
        _plot_histogram(grid[1, probe], final_displacements, label)
        if shows_control:
            # The last control is zero without a terminal cost, so show it when it varies most.
            controls = _controls_at_probes(run)[:, :, probe]
            step = int(controls.std(axis=0).argmax())
            label = f"U at {name}, t = {run.times[step]:.4g}"
            _plot_histogram(grid[2, probe], controls[:, step], label)
    save(figure, file)


def _plot_histogram(axes: Any, values: Array, label: str) -> None:
    span = max(np.ptp(values), _MIN_RELATIVE_SPAN * np.abs(values).max()) or 1.0
    middle = (values.min() + values.max()) / 2
    # A little more than half, so that round-off cannot put the extremes outside the bins.
    half_range = 0.51 * span
    bins = int(np.clip(np.sqrt(len(values)), _MIN_BINS, _MAX_BINS))
    # With an odd number, equal values fall in the middle of a bin and not on an edge.
    if bins % 2 == 0:
        bins += 1
    axes.hist(values, bins, (middle - half_range, middle + half_range), edgecolor="white")
    axes.set(xlabel=label, ylabel="paths")
    axes.locator_params(axis="x", nbins=5)


def _probe_names(run: SavedRun) -> list[str]:
    """Name the probes that are shown by their coordinates."""
    return [format_point(point) for point in run.probes[:_MAX_PROBES]]


def _omitted_probes_remark(run: SavedRun) -> str:
    """Return the end of a title that says that some probes are not shown, or an empty string."""
    if len(run.probes) <= _MAX_PROBES:
        return ""
    return f"; the first {_MAX_PROBES} of {len(run.probes)} probes"


def _controls_at_probes(run: SavedRun) -> Array:
    """Return U₀ … U_{N−1} at the probes that are shown, shape (paths, N, probes)."""
    return run.probe_values["control"][:, :-1, :_MAX_PROBES]


def _probes_see_control(run: SavedRun) -> bool:
    """Tell whether the control is nonzero at any probe shown. It is zero outside its region."""
    return bool(_controls_at_probes(run).any())
