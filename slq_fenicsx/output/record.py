"""What every output folder holds: summary.json, and the case as it ran."""

import json
import platform
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np

from slq_fenicsx.case.building import as_toml
from slq_fenicsx.case.schema import Case
from slq_fenicsx.fem.assembly import Assembly
from slq_fenicsx.linalg.sparse import petsc_version
from slq_fenicsx.signals.channels import Channels
from slq_fenicsx.version import __version__

FORMAT = 1
_MOST_ROWS = 100


def description(command: str, assembly: Assembly) -> dict[str, Any]:
    """The start of a summary."""
    problem = assembly.problem
    return {
        "format": FORMAT,
        "command": command,
        "dimension": problem.mesh.topology.dim,
        "geometric_dimension": problem.mesh.geometry.dim,
        "degree": assembly.space.degree,
        "dofs": assembly.space.size,
        "ranks": assembly.space.comm.size,
        "actuators": [device.name for device in problem.actuators],
        "sensors": [device.name for device in problem.sensors],
        "goals": [device.name for device in problem.goals],
        "spectra": spectra_facts(problem.channels),
        "versions": versions(),
    }


def spectra_facts(channels: Channels) -> list[dict[str, Any]]:
    """Of the filters that stand for tables, before any scaling by `rms` or `shape`."""
    return [
        {
            "name": noise.name,
            "order": fit.filter.order,
            "error_db": fit.error,
            "rms": fit.filter.rms(),
            "table_rms": fit.table_rms,
        }
        for noise in channels.noise
        if (fit := noise.fit)
    ]


def versions() -> dict[str, str]:
    return {
        "slq_fenicsx": __version__,
        "dolfinx": dolfinx.__version__,
        "petsc": petsc_version(),
        "numpy": np.__version__,
        "python": platform.python_version(),
    }


def write_json(file: Path, content: dict[str, Any]) -> None:
    file.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n")


def write_case(folder: Path, case: Case) -> None:
    """A measured spectrum gets a file of its own, or the case could pass the limit on its size."""
    case = case.model_copy(deep=True)
    for k, table in enumerate(case.disturbances):
        if isinstance(rows := table.spectrum, list) and len(rows) > _MOST_ROWS:
            table.spectrum = f"spectrum_{k}.txt"
            np.savetxt(folder / table.spectrum, rows, "%.17g")
    (folder / "case.toml").write_text(as_toml(case), encoding="utf-8")
