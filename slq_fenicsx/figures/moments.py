"""The figure of moments.csv: the expected energy and the mean squares over time."""

from pathlib import Path

import numpy as np

from slq_fenicsx.figures.saved import SavedRun, read_table, reading
from slq_fenicsx.figures.style import save, wrapped_panels
from slq_fenicsx.solvers.norms import MOMENTS

# The columns before the values in moments.csv: step and time.
_KEY_COLUMNS = 2
# The title of each panel, in the order in which they are drawn.
_TITLES = {
    "energy": "expected energy",
    "displacement": "mean square of the displacement, E‖X‖²",
    "velocity": "mean square of the velocity, E‖V‖²",
    "control": "mean square of the control, E‖U‖²",
}


def draw_moments(run: SavedRun, table_file: Path, folder: Path) -> None:
    """Write moments.png, with a panel for each moment. A control that is zero has none."""
    with reading(table_file):
        table = read_table(table_file, len(run.times))[:, _KEY_COLUMNS:]
        columns = dict(zip(MOMENTS, table.reshape(len(run.times), -1).T, strict=True))
    names = list(_TITLES)
    if not np.any(columns["control"][:-1]):
        names.remove("control")

    title = "Moments, exact"
    if run.summary["moments"] != "exact":
        # The samples are the run's paths, or else the random vectors of a stochastic trace.
        title = "Moments, Monte Carlo estimates"
    panels_per_row = 2 if "control" in names else 3
    figure, panels = wrapped_panels(len(names), panels_per_row, title, (4.4, 2.9))
    for axes, name in zip(panels, names, strict=True):
        if name == "control":
            # The control is constant on each step.
            axes.stairs(columns[name][:-1], run.times, baseline=None, linewidth=1.5)
        else:
            axes.plot(run.times, columns[name])
        axes.set(xlabel="t", title=_TITLES[name])
        axes.update_datalim([(run.times[0], 0.0)])
        axes.set_ylim(bottom=0)
        axes.grid(alpha=0.3)
    save(figure, folder / "moments.png")
