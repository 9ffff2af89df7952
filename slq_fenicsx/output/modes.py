"""The output folder of `slq modes`."""

from pathlib import Path
from typing import Any

import numpy as np

from slq_fenicsx.api.modes import Modes
from slq_fenicsx.case.schema import Case
from slq_fenicsx.fem.assembly import Assembly
from slq_fenicsx.output.paraview import Frame, write_frames
from slq_fenicsx.output.record import description, write_case
from slq_fenicsx.output.setup import write_setup
from slq_fenicsx.output.tables import write_columns
from slq_fenicsx.runtime.parallel import on_root

FILES = (
    "summary.json",
    "case.toml",
    "modes.csv",
    "setup.npz",
    "modes.pvd",
    "modes/step000001_rank0.vtu",
)


def write_modes(folder: Path, case: Case, assembly: Assembly, modes: Modes) -> dict[str, Any]:
    """All but the summary, whose content is returned."""
    facts = description("modes", assembly)
    comm = assembly.space.comm
    columns: list[tuple[str, Any]] = [
        ("mode", 1 + np.arange(len(modes.frequencies))),
        ("frequency", modes.frequencies),
        ("damping_ratio", modes.damping_ratios),
    ]
    for kind, names, couplings in (
        ("actuator", facts["actuators"], modes.actuators),
        ("sensor", facts["sensors"], modes.sensors),
        ("noise", modes.noise_names, modes.noise),
    ):
        columns += [(f"{kind}:{name}", c) for name, c in zip(names, couplings.T, strict=True)]
    on_root(comm, lambda: write_columns(folder / "modes.csv", columns))
    on_root(comm, lambda: write_case(folder, case))
    write_setup(folder / "setup.npz", assembly.problem)
    if case.output.fields:
        frames = (Frame(k, float(k), {"shape": s}) for k, s in enumerate(modes.shapes.values, 1))
        write_frames(folder / "modes.pvd", modes.shapes.space, frames)
    return facts | {
        "converged": modes.shortfall is None,
        "error_estimate": modes.error_estimate,
        "frequencies": modes.frequencies.tolist(),
        "damping_ratios": [None if np.isnan(z) else z for z in modes.damping_ratios.tolist()],
        "remarks": modes.remarks,
    }
