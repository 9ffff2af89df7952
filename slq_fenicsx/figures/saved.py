"""Reading the files of an output folder back, with clear errors for damaged ones."""

import json
import tomllib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree
from zipfile import BadZipFile

import numpy as np

from slq_fenicsx.figures.style import MeanAndStd
from slq_fenicsx.output.record import FOLDER_FORMAT_VERSION
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.solvers.engine import QUANTITIES

# No table is read beyond this many rows, which bounds the time and memory of a figure.
_MAX_ROWS = 2_000_000
# The columns before the values in probes.csv and the devices' tables: path, step, time and index.
_PATH_TABLE_KEYS = 4
# The columns before the values in statistics.csv: step, time and probe.
_STATISTICS_KEYS = 3
# The columns before the values in running_costs.csv: step and time.
_RUNNING_COST_KEYS = 2
# What the readers raise for a file that is missing, cut short or of another structure.
_READ_ERRORS = (
    OSError,
    ValueError,
    KeyError,
    IndexError,
    TypeError,
    ElementTree.ParseError,
    BadZipFile,
    EOFError,
)


@contextmanager
def reading(file: Path) -> Iterator[Path]:
    """Turn errors in reading or interpreting a file into an `InputError` that names it."""
    try:
        yield file
    except InputError:
        raise
    except _READ_ERRORS as error:
        raise InputError(f"{file}: is missing or damaged ({error})") from None


def read_json(file: Path) -> dict[str, Any]:
    """Read summary.json or convergence.json, and refuse a format that is too new."""
    with reading(file):
        content = dict(json.loads(file.read_text(encoding="utf-8-sig")))
        if content["format"] > FOLDER_FORMAT_VERSION:
            raise InputError(f"{file}: has format {content['format']}, which needs a newer slq")
    return content


def read_case(folder: Path) -> dict[str, Any]:
    """Read the copy of the case file in an output folder, as plain TOML."""
    with reading(folder / "case.toml") as file:
        return tomllib.loads(file.read_text(encoding="utf-8-sig"))


def read_table(file: Path, max_rows: int = _MAX_ROWS) -> Array:
    """Read the first rows of a CSV file below its header, with NaN for empty cells."""
    # NumPy warns of a table without rows, which the callers report as damaged.
    with warnings.catch_warnings(action="ignore"), file.open() as lines:
        filled = (line.replace(",,", ",nan,").replace(",\n", ",nan\n") for line in lines)
        return np.loadtxt(filled, delimiter=",", skiprows=1, max_rows=max_rows, ndmin=2)


class SetupPart(NamedTuple):
    """One item of setup.npz: the mesh's outline, a region, a boundary, a support or a device.

    Attributes:
        kind: What it is, such as "fixed" or "sensor".
        name: The name of a device, and otherwise empty.
        corners: The points, segments or polygons that it consists of, shape (pieces, corners of
            a piece, 3).
    """

    kind: str
    name: str
    corners: Array

    @property
    def centre(self) -> Array:
        """The mean of all corners, shape (3,)."""
        return self.corners.mean(axis=(0, 1))

    @property
    def piece_count(self) -> int:
        """The number of points, segments or polygons, which may be zero."""
        return len(self.corners)

    @property
    def is_points(self) -> bool:
        """Whether the pieces are points."""
        return self._corners_per_piece == 1

    @property
    def is_segments(self) -> bool:
        """Whether the pieces are straight segments."""
        return self._corners_per_piece == 2

    @property
    def is_rectangle(self) -> bool:
        """Whether it is a single quadrilateral, as a footprint is. A region has many cells."""
        return self.piece_count == 1 and self._corners_per_piece == 4

    @property
    def is_box(self) -> bool:
        """Whether it is six quadrilaterals, as the faces of a footprint in a volume are."""
        return self.piece_count == 6 and self._corners_per_piece == 4

    @property
    def _corners_per_piece(self) -> int:
        return int(self.corners.shape[1])


def read_setup(file: Path) -> list[SetupPart]:
    """Read the parts of the set-up from setup.npz. The first is the outline of the mesh."""
    parts = []
    with reading(file), np.load(file, allow_pickle=False) as content:
        for k, (kind, name) in enumerate(zip(content["kinds"], content["names"], strict=True)):
            parts.append(SetupPart(str(kind), str(name), content[f"corners_{k}"]))
    return parts


@dataclass(frozen=True)
class SavedRun:
    """The tables in an output folder of `slq solve`. Of very many paths, only the first are read.

    Attributes:
        summary: The content of summary.json.
        probes: The coordinates of each probe.
        times: The times t₀ … t_N.
        costs: The cost of each path.
        probe_values: For "displacement", "velocity" and "control", the values at the probes, shape
            (paths, N + 1, probes). The control at step N is NaN.
        probe_statistics: For the same quantities, the mean and the standard deviation, each of
            shape (N + 1, probes). None if the run did not write them.
        signals: For those of "actuators", "sensors" and "goals" that the run has, their values,
            shape (paths, N, devices).
        running_costs: What each step adds to the cost of path 0, and in the last row the terminal
            cost, shape (N + 1, 1 or 2). The first column is the run's own, and any second is
            without control. None if the run did not write them.
    """

    summary: dict[str, Any]
    probes: list[list[float]]
    times: Array
    costs: Array
    probe_values: dict[str, Array]
    probe_statistics: dict[str, MeanAndStd] | None
    signals: dict[str, Array]
    running_costs: Array | None

    @property
    def is_controlled(self) -> bool:
        """Whether the run has a control, as all do whose summary does not say."""
        return bool(self.summary.get("controlled", True))

    @classmethod
    def read(cls, folder: Path) -> "SavedRun":
        """Read a folder, and raise an `InputError` for a file that is missing or damaged."""
        summary = read_json(folder / "summary.json")
        with reading(folder / "summary.json"):
            steps = summary["steps"]
            time_count = steps + 1
            paths = summary["paths"]
        with reading(folder / "case.toml"):
            case = read_case(folder)
            probes = case["output"]["probes"]
            times = np.linspace(0, case["time"]["final"], time_count)
        with reading(folder / "costs.csv") as file:
            # The first column is the number of the path.
            costs = read_table(file)[:, 1]

        probe_values = _read_probe_values(folder / "probes.csv", paths, time_count, len(probes))
        probe_statistics = None
        if probes and summary.get("statistics"):
            probe_statistics = _read_statistics(folder / "statistics.csv", time_count, len(probes))
        signals = {
            kind: _read_signals(folder / f"{kind}.csv", paths, steps, len(summary[kind]))
            for kind in ("actuators", "sensors", "goals")
            if summary.get(kind)
        }
        return cls(
            summary=summary,
            probes=probes,
            times=times,
            costs=costs,
            probe_values=probe_values,
            probe_statistics=probe_statistics,
            signals=signals,
            running_costs=_read_running_costs(folder / "running_costs.csv", time_count),
        )


def _paths_to_read(paths: int, rows_per_path: int) -> int:
    """Return how many whole paths fit within the limit on rows, but at least one."""
    return max(1, min(paths, _MAX_ROWS // rows_per_path))


def _read_probe_values(file: Path, paths: int, times: int, probes: int) -> dict[str, Array]:
    if not probes:
        return {quantity: np.zeros((paths, times, 0)) for quantity in QUANTITIES}
    paths = _paths_to_read(paths, times * probes)
    with reading(file):
        table = read_table(file, paths * times * probes)
        values = table[:, _PATH_TABLE_KEYS:].reshape(paths, times, probes, len(QUANTITIES))
    return {quantity: values[..., k] for k, quantity in enumerate(QUANTITIES)}


def _read_statistics(file: Path, times: int, probes: int) -> dict[str, MeanAndStd]:
    with reading(file):
        table = read_table(file, times * probes)
        # Each quantity has two columns: its mean and its standard deviation.
        values = table[:, _STATISTICS_KEYS:].reshape(times, probes, len(QUANTITIES), 2)
    return {
        quantity: MeanAndStd(mean=values[:, :, k, 0], std=values[:, :, k, 1])
        for k, quantity in enumerate(QUANTITIES)
    }


def _read_signals(file: Path, paths: int, steps: int, devices: int) -> Array:
    with reading(file):
        paths = _paths_to_read(paths, steps * devices)
        table = read_table(file, paths * steps * devices)
        return table[:, _PATH_TABLE_KEYS].reshape(paths, steps, -1)


def _read_running_costs(file: Path, times: int) -> Array | None:
    if not file.is_file():
        return None
    with reading(file):
        return read_table(file, times)[:, _RUNNING_COST_KEYS:].reshape(times, -1)
