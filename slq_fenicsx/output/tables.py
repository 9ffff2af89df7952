"""The CSV files of a run.

The long tables have the same rows for every path, but for the values. So all rows of a path are
made into one %-format string, a *template*, which is far faster than formatting row by row.
"""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from slq_fenicsx.api.records import Moments, Samples, Statistics
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.engine import QUANTITIES, STATISTICS

_NUMBER_FORMAT = "%.15g"
# Takes a value and prints nothing, which leaves an empty cell.
_EMPTY_FORMAT = "%.0s"
# Stands for the number of the path in a template.
_PATH_PLACEHOLDER = "@"


class SampleTables:
    """The tables that have rows for each Monte Carlo path, written batch by batch.

    They are costs.csv and probes.csv, and with such devices actuators.csv, sensors.csv and
    goals.csv. The constructor takes the number of probes and of each kind of device, and writes
    the headings.
    """

    def __init__(
        self, folder: Path, times: Array, *, probes: int, actuators: int, sensors: int, goals: int
    ) -> None:
        self._folder = folder
        self._times = times
        self._paths_written = 0
        self._templates: dict[str, str] = {}

        (folder / "costs.csv").write_text("path,cost\n")
        (folder / "probes.csv").write_text(f"path,step,time,probe,{','.join(QUANTITIES)}\n")
        if probes:
            self._templates["probes.csv"] = _probe_template(
                times, probes, columns_per_quantity=1, row_prefix=f"{_PATH_PLACEHOLDER},"
            )
        if actuators:
            self._start_device_table("actuators.csv", "actuator,control", actuators)
        if sensors:
            self._start_device_table("sensors.csv", "sensor,reading", sensors)
        if goals:
            self._start_device_table("goals.csv", "goal,value", goals)

    def _start_device_table(self, file_name: str, last_headings: str, device_count: int) -> None:
        (self._folder / file_name).write_text(f"path,step,time,{last_headings}\n")
        # The signals of devices are defined on the steps 0 … N−1.
        self._templates[file_name] = "".join(
            f"{_PATH_PLACEHOLDER},{step},{_NUMBER_FORMAT % time},{device},{_NUMBER_FORMAT}\n"
            for step, time in enumerate(self._times[:-1])
            for device in range(device_count)
        )

    def append(self, batch: Samples) -> None:
        """Add the rows of the next batch of paths to every table."""
        path_numbers = range(self._paths_written, self._paths_written + len(batch.costs))
        values_by_file = {
            "probes.csv": _stack_probe_values(batch, QUANTITIES, len(self._times)),
            "actuators.csv": batch.actuators,
            "sensors.csv": batch.readings,
            "goals.csv": batch.goals,
        }
        for file_name, template in self._templates.items():
            with (self._folder / file_name).open("a") as file:
                for number, values in zip(path_numbers, values_by_file[file_name], strict=True):
                    path_template = template.replace(_PATH_PLACEHOLDER, str(number))
                    file.write(_fill(path_template, values))

        cost_row = f"%d,{_NUMBER_FORMAT}\n"
        numbered_costs = zip(path_numbers, batch.costs.tolist(), strict=True)
        with (self._folder / "costs.csv").open("a") as file:
            file.writelines(cost_row % number_and_cost for number_and_cost in numbered_costs)
        self._paths_written = path_numbers.stop


def write_columns(file: Path, columns: Sequence[tuple[str, Any]]) -> None:
    """Write pairs of a heading and its numbers as the columns of a table. NaN is an empty cell.

    No heading may start with the user's text, which a spreadsheet could take for a formula.
    """
    with file.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(heading for heading, _ in columns)
        column_values = [values for _, values in columns]
        for row in zip(*column_values, strict=True):
            writer.writerow("" if np.isnan(value) else _NUMBER_FORMAT % value for value in row)


def write_running_costs(file: Path, times: Array, costs: dict[str, Array]) -> None:
    """Write the stage costs of a path, each of shape (N + 1,), under their headings."""
    steps = np.arange(len(times))
    write_columns(file, [("step", steps), ("time", times), *costs.items()])


def write_moments(file: Path, moments: Moments) -> None:
    """Write the mean squares and the expected energy, in a row for each step."""
    columns = [
        ("step", np.arange(len(moments.times))),
        ("time", moments.times),
        ("displacement", moments.displacement),
        ("velocity", moments.velocity),
        ("energy", moments.energy),
        ("control", np.append(moments.control, np.nan)),
    ]
    write_columns(file, columns)


def write_probe_statistics(file: Path, times: Array, statistics: Statistics[Array]) -> None:
    """Write the mean and standard deviation of each quantity, in a row for each step and probe."""
    values = _stack_probe_values(statistics, STATISTICS, len(times))
    template = _probe_template(times, probe_count=values.shape[1], columns_per_quantity=2)
    file.write_text(f"step,time,probe,{','.join(STATISTICS)}\n{_fill(template, values)}")


def _probe_template(
    times: Array, probe_count: int, columns_per_quantity: int, row_prefix: str = ""
) -> str:
    """Return the rows "step,time,probe", then formats for displacement, velocity and control."""
    numbers = ",".join([_NUMBER_FORMAT] * columns_per_quantity)
    empty_cells = ",".join([_EMPTY_FORMAT] * columns_per_quantity)
    last_step = len(times) - 1
    rows = []
    for step, time in enumerate(times):
        # There is no control at the final time.
        control = empty_cells if step == last_step else numbers
        start = f"{row_prefix}{step},{_NUMBER_FORMAT % time}"
        rows += [f"{start},{probe},{numbers},{numbers},{control}\n" for probe in range(probe_count)]
    return "".join(rows)


def _fill(template: str, values: Array) -> str:
    return template % tuple(values.ravel().tolist())


def _stack_probe_values(
    record: Samples | Statistics[Array], names: Sequence[str], time_count: int
) -> Array:
    """Stack the named arrays of a record into the shape (…, time_count, probes, len(names))."""
    padded = [_pad_in_time(getattr(record, name), time_count) for name in names]
    return np.stack(padded, axis=-1)


def _pad_in_time(values: Array, time_count: int) -> Array:
    """Pad values of shape (…, steps, probes) with zeros, as a control lacks the last step."""
    padding = [(0, 0)] * values.ndim
    padding[-2] = (0, time_count - values.shape[-2])
    return np.pad(values, padding)
