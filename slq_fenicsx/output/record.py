"""The files that every output folder holds: summary.json, and the case as it ran."""

import json
import math
import platform
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np

from slq_fenicsx.case.building import case_to_toml
from slq_fenicsx.case.schema import Case
from slq_fenicsx.fem.assembly import Assembly
from slq_fenicsx.linalg.sparse import petsc_version
from slq_fenicsx.signals.channels import Channels
from slq_fenicsx.version import __version__

#: The version of the layout of an output folder, which summary.json states.
FOLDER_FORMAT_VERSION = 1

#: The content of a JSON file, such as summary.json.
type JsonObject = dict[str, Any]

# A PSD table with more rows gets its own file, so that case.toml stays within its size limit.
_MAX_INLINE_PSD_ROWS = 100


def common_summary(command: str, assembly: Assembly) -> JsonObject:
    """Return the entries with which the summary of every command starts."""
    problem = assembly.problem
    return {
        "format": FOLDER_FORMAT_VERSION,
        "command": command,
        "dimension": problem.mesh.topology.dim,
        "geometric_dimension": problem.mesh.geometry.dim,
        "degree": assembly.space.degree,
        "dofs": assembly.space.size,
        "ranks": assembly.space.comm.size,
        "actuators": [actuator.name for actuator in problem.actuators],
        "sensors": [sensor.name for sensor in problem.sensors],
        "goals": [goal.name for goal in problem.goals],
        "spectra": describe_psd_fits(problem.channels),
        "versions": library_versions(),
    }


def describe_psd_fits(channels: Channels) -> list[JsonObject]:
    """Describe each shaping filter that was fitted to a PSD table.

    The RMS values are those before any scaling by the disturbance's `rms` or `shape`.
    """
    return [
        {
            "name": noise.name,
            "order": noise.psd_fit.filter.order,
            "error_db": noise.psd_fit.error_db,
            "rms": noise.psd_fit.filter.rms(),
            "table_rms": noise.psd_fit.table_rms,
        }
        for noise in channels.noise
        if noise.psd_fit
    ]


def library_versions() -> dict[str, str]:
    """Return the versions of this package, of its main libraries and of Python."""
    return {
        "slq_fenicsx": __version__,
        "dolfinx": dolfinx.__version__,
        "petsc": petsc_version(),
        "numpy": np.__version__,
        "python": platform.python_version(),
    }


def finite_or_none(value: float | None) -> float | None:
    """Return a finite number as a float, and else None, since JSON has no infinity or NaN."""
    if value is None or not math.isfinite(value):
        return None
    return float(value)


def write_json(file: Path, content: JsonObject) -> None:
    """Write strict JSON, in which an infinity or a NaN is an error."""
    file.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n")


def write_case(folder: Path, case: Case) -> None:
    """Write case.toml, and spectrum_k.txt for each long PSD table. The case is not changed."""
    disturbances = []
    for index, disturbance in enumerate(case.disturbances):
        rows = disturbance.spectrum
        if isinstance(rows, list) and len(rows) > _MAX_INLINE_PSD_ROWS:
            file_name = f"spectrum_{index}.txt"
            # 17 digits give back the same double.
            np.savetxt(folder / file_name, rows, "%.17g")
            disturbance = disturbance.model_copy(update={"spectrum": file_name})
        disturbances.append(disturbance)
    text = case_to_toml(case.model_copy(update={"disturbances": disturbances}))
    (folder / "case.toml").write_text(text, encoding="utf-8")
