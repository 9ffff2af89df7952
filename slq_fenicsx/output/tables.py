"""The CSV files of a run."""

from pathlib import Path

import numpy as np

from slq_fenicsx.results.records import Samples, Statistics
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
    """probes.csv and costs.csv, written as the batches come."""

    def __init__(self, folder: Path, times: Array, probes: int) -> None:
        self._probes, self._costs = folder / "probes.csv", folder / "costs.csv"
        self._probes.write_text(f"path,step,time,probe,{','.join(QUANTITIES)}\n")
        self._costs.write_text("path,cost\n")
        self._template, self._steps = _row_template(times, probes, 1, "@,"), len(times)
        self._paths = 0

    def append(self, batch: Samples) -> None:
        numbers = range(self._paths, self._paths + len(batch.costs))
        values = np.stack([_padded(getattr(batch, q), self._steps) for q in QUANTITIES], axis=-1)
        with self._probes.open("a") as file:
            for number, rows in zip(numbers, values, strict=True):
                file.write(self._template.replace("@", str(number)) % tuple(rows.ravel().tolist()))
        with self._costs.open("a") as file:
            file.writelines(
                f"%d,{_NUMBER}\n" % row for row in zip(numbers, batch.costs, strict=True)
            )
        self._paths = numbers.stop


def write_probe_statistics(file: Path, times: Array, statistics: Statistics[Array]) -> None:
    values = np.stack(
        [_padded(getattr(statistics, name), len(times)) for name in STATISTICS], axis=-1
    )
    rows = _row_template(times, values.shape[1], 2) % tuple(values.ravel().tolist())
    file.write_text(f"step,time,probe,{','.join(STATISTICS)}\n{rows}")
