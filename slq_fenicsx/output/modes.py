"""The output folder of `slq modes`."""

from pathlib import Path
from typing import Any

import numpy as np

from slq_fenicsx.api.modes import Modes
from slq_fenicsx.case.schema import Case
from slq_fenicsx.fem.assembly import Assembly
from slq_fenicsx.output.paraview import Frame, write_frames
from slq_fenicsx.output.record import JsonObject, common_summary, finite_or_none, write_case
from slq_fenicsx.output.setup import write_setup
from slq_fenicsx.output.tables import write_columns
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.parallel import call_on_root

#: The files that the command may write, which must not clash with the user's.
FILE_NAMES = (
    "summary.json",
    "case.toml",
    "modes.csv",
    "setup.npz",
    "modes.pvd",
    "modes/step000001_rank0.vtu",
)


def write_modes(folder: Path, case: Case, assembly: Assembly, modes: Modes) -> JsonObject:
    """Write every file of a modal analysis but summary.json, and return the content of that one."""
    comm = assembly.space.comm
    summary = common_summary("modes", assembly)
    columns: list[tuple[str, Any]] = [
        ("mode", 1 + np.arange(len(modes.frequencies))),
        ("frequency", modes.frequencies),
        ("damping_ratio", modes.damping_ratios),
        *_coupling_columns("actuator", summary["actuators"], modes.actuators),
        *_coupling_columns("sensor", summary["sensors"], modes.sensors),
        *_coupling_columns("noise", modes.noise_names, modes.noise),
    ]
    call_on_root(comm, lambda: write_columns(folder / "modes.csv", columns))
    call_on_root(comm, lambda: write_case(folder, case))
    write_setup(folder / "setup.npz", assembly.problem)
    if case.output.fields:
        # ParaView steps through the modes as if their numbers were times.
        frames = (
            Frame(step=number, time=float(number), arrays={"shape": shape})
            for number, shape in enumerate(modes.shapes.values, start=1)
        )
        write_frames(folder / "modes.pvd", modes.shapes.space, frames)
    return summary | {
        "converged": modes.shortfall is None,
        "error_estimate": modes.error_estimate,
        "frequencies": modes.frequencies.tolist(),
        # A rigid-body mode has no damping ratio.
        "damping_ratios": [finite_or_none(ratio) for ratio in modes.damping_ratios.tolist()],
        "remarks": modes.remarks,
    }


def _coupling_columns(kind: str, names: list[str], couplings: Array) -> list[tuple[str, Array]]:
    """Return a named column for each device, from couplings of shape (modes, devices)."""
    return [(f"{kind}:{name}", column) for name, column in zip(names, couplings.T, strict=True)]
