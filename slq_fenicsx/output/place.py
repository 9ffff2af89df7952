"""The output folder of `slq place`."""

from pathlib import Path
from typing import Any

import numpy as np

from slq_fenicsx.api.place.run import Placement
from slq_fenicsx.case.schema import Case
from slq_fenicsx.fem.assembly import Assembly
from slq_fenicsx.output.record import description, write_case
from slq_fenicsx.output.setup import write_setup
from slq_fenicsx.runtime.parallel import on_root

FILES = ("summary.json", "case.toml", "maps.npz", "setup.npz")


def write_placement(
    folder: Path, case: Case, assembly: Assembly, placement: Placement
) -> dict[str, Any]:
    """All but the summary, whose content is returned."""
    comm = assembly.space.comm
    case = case.model_copy(deep=True)
    problem = placement.problem
    tables: list[Any] = [*case.actuators, *case.sensors, *case.attachments]
    devices: list[Any] = [*problem.actuators, *problem.sensors, *problem.attachments]
    for table, device in zip(tables, devices, strict=True):
        if table.within is not None:
            table.point = np.asarray(device.point).tolist()
    # A controller for the old places is not the one to judge at the new.
    case.control.controller = None
    maps = {
        f"{name}_{k}": getattr(one, name)
        for k, one in enumerate(placement.maps)
        for name in ("points", "costs")
    }
    on_root(comm, lambda: write_case(folder, case))
    on_root(comm, lambda: np.savez(folder / "maps.npz", **maps))
    write_setup(folder / "setup.npz", assembly.problem)
    return description("place", assembly) | {
        "seed": case.sampling.seed,
        "converged": placement.shortfall is None,
        "error_estimate": min(placement.error_estimate, 1.0),
        **{
            name: cost if np.isfinite(cost := getattr(placement, name)) else None
            for name in ("given_cost", "optimal_cost", "uncontrolled_cost")
        },
        "moves": [
            {"kind": one.kind, "name": one.name, "old": one.old.tolist(), "new": one.new.tolist()}
            for one in placement.maps
        ],
    }
