"""Figures of what the control does and achieves: the devices' signals, and the running cost."""

from pathlib import Path
from typing import Any

import numpy as np

from slq_fenicsx.figures.saved import SavedRun
from slq_fenicsx.figures.style import UNCONTROLLED, panels, save, with_spread
from slq_fenicsx.runtime.arrays import Array

_MOST_DEVICES = 6
_LABELS = {"actuators": "control u", "sensors": "reading y", "goals": "goal z"}


def draw_signals(run: SavedRun, folder: Path) -> None:
    if run.signals:
        _devices(run, folder / "signals.png")
    if run.running_costs is not None:
        _running_costs(run.times, run.running_costs, folder / "running_cost.png")


def _devices(run: SavedRun, file: Path) -> None:
    most = max(values.shape[2] for values in run.signals.values())
    paths = min(map(len, run.signals.values()))
    remark = f"; the first {_MOST_DEVICES} of each kind" if most > _MOST_DEVICES else ""
    title = f"{', '.join(run.signals).capitalize()}: {paths:,} path(s){remark}"
    figure, grid = panels(min(most, _MOST_DEVICES), len(run.signals), title, size=(5.4, 2.3))
    for column, (kind, values) in zip(grid.T, run.signals.items(), strict=True):
        for k, axes in enumerate(column):
            if k >= values.shape[2]:
                axes.remove()
                continue
            signal = values[:paths, :, k]
            moments = (signal.mean(axis=0), signal.std(axis=0, ddof=1)) if paths > 1 else None
            with_spread(axes, run.times[:-1], signal[0], moments)
            axes.set(xlabel="t", ylabel=_LABELS[kind])
            axes.set_title(run.summary[kind][k], parse_math=False)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    save(figure, file)


def _running_costs(times: Array, costs: Array, file: Path) -> None:
    figure, [[rate, total]] = panels(1, 2, "The cost of path 0", size=(4.8, 3.2))
    styles: list[dict[str, Any]] = [{"color": "C0", "label": "with control"}, UNCONTROLLED]
    for column, style in zip(costs.T, styles, strict=False):
        rate.plot(times[:-1], column[:-1] / times[1], **style)
        # The final cost is the jump at the end.
        total.plot([*times, times[-1]], np.cumsum([0, *column]), **style)
    for axes, label in ((rate, "cost per unit of time"), (total, "cost so far")):
        axes.set(xlabel="t", ylabel=label)
        axes.set_ylim(bottom=0)
        axes.grid(alpha=0.3)
    figure.legend(*rate.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    save(figure, file)
