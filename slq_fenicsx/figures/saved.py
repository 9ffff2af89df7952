"""Reading an output folder back."""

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

from slq_fenicsx.output.record import FORMAT
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError

_MOST_ROWS = 2_000_000


@contextmanager
def reading(file: Path) -> Iterator[Path]:
    try:
        yield file
    except InputError:
        raise
    except (
        OSError,
        ValueError,
        KeyError,
        IndexError,
        TypeError,
        ElementTree.ParseError,
        BadZipFile,
        EOFError,
    ) as error:
        raise InputError(f"{file}: is missing or damaged ({error})") from None


def read_json(file: Path) -> dict[str, Any]:
    with reading(file):
        content = dict(json.loads(file.read_text(encoding="utf-8-sig")))
        if content["format"] > FORMAT:
            raise InputError(f"{file}: has format {content['format']}, which needs a newer slq")
    return content


def read_case(folder: Path) -> dict[str, Any]:
    with reading(folder / "case.toml") as file:
        return tomllib.loads(file.read_text(encoding="utf-8-sig"))


def read_table(file: Path, rows: int = _MOST_ROWS) -> Array:
    """The first rows of a CSV file, with NaN for empty cells."""
    with warnings.catch_warnings(action="ignore"), file.open() as lines:
        filled = (line.replace(",,", ",nan,").replace(",\n", ",nan\n") for line in lines)
        return np.loadtxt(filled, delimiter=",", skiprows=1, max_rows=rows, ndmin=2)


class Part(NamedTuple):
    """Of the set-up, with corners shaped (pieces, corners of a piece, 3)."""

    kind: str
    name: str
    corners: Array

    @property
    def centre(self) -> Array:
        return self.corners.mean(axis=(0, 1))


def read_setup(file: Path) -> list[Part]:
    with reading(file), np.load(file, allow_pickle=False) as content:
        labels = enumerate(zip(content["kinds"], content["names"], strict=True))
        return [Part(str(kind), str(name), content[f"corners_{k}"]) for k, (kind, name) in labels]


@dataclass(frozen=True)
class SavedRun:
    summary: dict[str, Any]
    points: list[list[float]]
    times: Array
    costs: Array
    #: Shaped (paths, steps, probes, 3), for the first paths if there are very many.
    values: Array
    #: Shaped (steps, probes, 3, 2): mean and standard deviation, if the run wrote them.
    statistics: Array | None
    #: For actuators, sensors and goals, if there are any: shaped (paths, N, devices).
    signals: dict[str, Array]
    #: Of path 0, if the run wrote them: a column with control, and perhaps one without.
    running_costs: Array | None

    @classmethod
    def read(cls, folder: Path) -> "SavedRun":
        summary = read_json(folder / "summary.json")
        with reading(folder / "summary.json"):
            steps = summary["steps"] + 1
            paths = summary["paths"]
        with reading(folder / "case.toml"):
            case = read_case(folder)
            points = case["output"]["probes"]
            times = np.linspace(0, case["time"]["final"], steps)
        with reading(folder / "costs.csv") as file:
            costs = read_table(file, _MOST_ROWS)[:, 1]
        shape = (max(1, min(paths, _MOST_ROWS // (steps * len(points) or 1))), steps, len(points))
        values = np.zeros((*shape, 3))
        statistics = None
        if points:
            with reading(folder / "probes.csv") as file:
                values = read_table(file, int(np.prod(shape)))[:, 4:].reshape(values.shape)
        if points and summary.get("statistics"):
            with reading(folder / "statistics.csv") as file:
                statistics = read_table(file, steps * len(points))[:, 3:].reshape(*shape[1:], 3, 2)
        signals = {}
        running_costs = None
        for kind in filter(summary.get, ("actuators", "sensors", "goals")):
            rows = (steps - 1) * len(summary[kind])
            with reading(folder / f"{kind}.csv") as file:
                read = rows * max(1, min(paths, _MOST_ROWS // rows))
                signals[kind] = read_table(file, read)[:, 4].reshape(read // rows, steps - 1, -1)
        if (file := folder / "running_costs.csv").is_file():
            with reading(file):
                running_costs = read_table(file, steps)[:, 2:].reshape(steps, -1)
        return cls(summary, points, times, costs, values, statistics, signals, running_costs)
