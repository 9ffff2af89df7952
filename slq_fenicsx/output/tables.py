"""The CSV files of a run."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from slq_fenicsx.api.records import Samples, Statistics
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.engine import QUANTITIES, STATISTICS

_NUMBER = "%.15g"


def _row_template(times: Array, probes: int, per_quantity: int, prefix: str = "") -> str:
    """All rows of one path as one format string: far faster than a row at a time."""
    full = ",".join([_NUMBER] * 3 * per_quantity)
    # "%.0s" takes a value and prints nothing: there is no control at the last step.
    last = ",".join([_NUMBER] * 2 * per_quantity + ["%.0s"] * per_quantity)
    return "".join(
        f"{prefix}{step},{_NUMBER % time},{probe},{last if step == len(times) - 1 else full}\n"
        for step, time in enumerate(times)
        for probe in range(probes)
    )


def _padded(values: Array, steps: int) -> Array:
    """With a row of zeros for a control's missing last step, which is the last axis but one."""
    padding = [(0, 0)] * (values.ndim - 2) + [(0, steps - values.shape[-2]), (0, 0)]
    return np.pad(values, padding)


class SampleTables:
    """The tables with rows for each path, written as the batches come."""

    def __init__(
        self, folder: Path, times: Array, probes: int, actuators: int, sensors: int, goals: int = 0
    ) -> None:
        self._folder = folder
        self._steps = len(times)
        self._paths = 0
        self._templates = {"probes": _row_template(times, probes, 1, "@,")}
        (folder / "costs.csv").write_text("path,cost\n")
        (folder / "probes.csv").write_text(f"path,step,time,probe,{','.join(QUANTITIES)}\n")
        for kind, column, count in (
            ("actuator", "control", actuators),
            ("sensor", "reading", sensors),
            ("goal", "value", goals),
        ):
            if count:
                (folder / f"{kind}s.csv").write_text(f"path,step,time,{kind},{column}\n")
                self._templates[f"{kind}s"] = "".join(
                    f"@,{step},{_NUMBER % time},{k},{_NUMBER}\n"
                    for step, time in enumerate(times[:-1])
                    for k in range(count)
                )

    def append(self, batch: Samples) -> None:
        numbers = range(self._paths, self._paths + len(batch.costs))
        probed = np.stack([_padded(getattr(batch, q), self._steps) for q in QUANTITIES], axis=-1)
        values = {
            "probes": probed,
            "actuators": batch.actuators,
            "sensors": batch.readings,
            "goals": batch.goals,
        }
        for name, template in self._templates.items():
            with (self._folder / f"{name}.csv").open("a") as file:
                for number, rows in zip(numbers, values[name], strict=True) if template else ():
                    file.write(template.replace("@", str(number)) % tuple(rows.ravel().tolist()))
        with (self._folder / "costs.csv").open("a") as file:
            rows = zip(numbers, batch.costs.tolist(), strict=True)
            file.writelines(map(f"%d,{_NUMBER}\n".__mod__, rows))
        self._paths = numbers.stop


def write_columns(file: Path, columns: Sequence[tuple[str, Any]]) -> None:
    """Each heading must begin with a word of ours, or a spreadsheet might take it for a formula."""
    with file.open("w", encoding="utf-8", newline="") as stream:
        table = csv.writer(stream, lineterminator="\n")
        table.writerow(heading for heading, _ in columns)
        for row in zip(*(values for _, values in columns), strict=True):
            table.writerow("" if np.isnan(value) else _NUMBER % value for value in row)


def write_running_costs(file: Path, times: Array, columns: dict[str, Array]) -> None:
    write_columns(file, [("step", np.arange(len(times))), ("time", times), *columns.items()])


def write_probe_statistics(file: Path, times: Array, statistics: Statistics[Array]) -> None:
    values = np.stack(
        [_padded(getattr(statistics, name), len(times)) for name in STATISTICS], axis=-1
    )
    rows = _row_template(times, values.shape[1], 2) % tuple(values.ravel().tolist())
    file.write_text(f"step,time,probe,{','.join(STATISTICS)}\n{rows}")
