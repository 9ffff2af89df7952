"""Figures of what the control does and achieves: the devices' signals, and the running cost."""

from pathlib import Path
from typing import Any

import numpy as np

from slq_fenicsx.figures.saved import SavedRun
from slq_fenicsx.figures.style import (
    CONTROLLED,
    UNCONTROLLED,
    MeanAndStd,
    legend_below,
    panel_grid,
    plot_path_with_statistics,
    save,
)
from slq_fenicsx.runtime.arrays import Array

# Each device takes a row, so only the first few of each kind are shown.
_MAX_DEVICES = 6
_SIGNAL_LABELS = {"actuators": "control u", "sensors": "reading y", "goals": "goal z"}


def draw_signals(run: SavedRun, folder: Path) -> None:
    """Write signals.png if the run has devices, and running_cost.png if it has running costs."""
    if run.signals:
        _draw_device_signals(run, folder / "signals.png")
    if run.running_costs is not None:
        own_style = CONTROLLED if run.is_controlled else UNCONTROLLED
        _draw_running_costs(run.times, run.running_costs, own_style, folder / "running_cost.png")


def _draw_device_signals(run: SavedRun, file: Path) -> None:
    """Draw the signals over time, with a column for each kind of device and a row for each one."""
    most_devices = max(values.shape[-1] for values in run.signals.values())
    # A kind with more devices may have been read for fewer paths.
    paths = min(len(values) for values in run.signals.values())
    title = f"{', '.join(run.signals).capitalize()}: {paths:,} path(s)"
    if most_devices > _MAX_DEVICES:
        title += f"; the first {_MAX_DEVICES} of each kind"
    figure, grid = panel_grid(min(most_devices, _MAX_DEVICES), len(run.signals), title, (5.4, 2.3))

    for column, (kind, values) in zip(grid.T, run.signals.items(), strict=True):
        devices = values.shape[-1]
        for unused in column[devices:]:
            unused.remove()
        for device, axes in enumerate(column[:devices]):
            signal = values[:paths, :, device]
            statistics = MeanAndStd.from_paths(signal) if paths > 1 else None
            plot_path_with_statistics(axes, run.times[:-1], signal[0], statistics)
            axes.set(xlabel="t", ylabel=_SIGNAL_LABELS[kind])
            axes.set_title(run.summary[kind][device], parse_math=False)
    legend_below(figure, grid[0, 0], columns=3)
    save(figure, file)


def _draw_running_costs(
    times: Array, running_costs: Array, own_style: dict[str, Any], file: Path
) -> None:
    """Draw the cost of path 0 per unit of time, and beside it the cost accumulated so far."""
    figure, grid = panel_grid(1, 2, "The cost of path 0", (4.8, 3.2))
    density_axes, cumulative_axes = grid[0]
    tau = times[1]
    # The last time appears twice, so that the terminal cost shows as a jump.
    cumulative_times = [*times, times[-1]]
    for costs, style in zip(running_costs.T, (own_style, UNCONTROLLED), strict=False):
        density_axes.plot(times[:-1], costs[:-1] / tau, **style)
        cumulative_axes.plot(cumulative_times, np.cumsum([0, *costs]), **style)

    density_axes.set_ylabel("cost per unit of time")
    cumulative_axes.set_ylabel("cost so far")
    for axes in grid.flat:
        axes.set_xlabel("t")
        axes.set_ylim(bottom=0)
        axes.grid(alpha=0.3)
    legend_below(figure, density_axes, columns=2)
    save(figure, file)
