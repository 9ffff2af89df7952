"""The output folder of `slq place`."""

from pathlib import Path
from typing import Any

import numpy as np

from slq_fenicsx.api.place.run import Placement
from slq_fenicsx.case.schema import Case
from slq_fenicsx.fem.assembly import Assembly
from slq_fenicsx.model.problem import Problem
from slq_fenicsx.output.record import JsonObject, common_summary, finite_or_none, write_case
from slq_fenicsx.output.setup import write_setup
from slq_fenicsx.runtime.parallel import call_on_root

#: The files that the command writes, which must not clash with the user's.
FILE_NAMES = ("summary.json", "case.toml", "maps.npz", "setup.npz")


def write_placement(
    folder: Path, case: Case, assembly: Assembly, placement: Placement
) -> JsonObject:
    """Write every file of a placement but summary.json, and return the content of that one."""
    comm = assembly.space.comm
    placed_case = _case_with_new_points(case, placement.problem)
    call_on_root(comm, lambda: write_case(folder, placed_case))
    call_on_root(comm, lambda: _write_cost_maps(folder / "maps.npz", placement))
    write_setup(folder / "setup.npz", assembly.problem)

    moves = [
        {
            "kind": cost_map.kind,
            "name": cost_map.name,
            "old": cost_map.old.tolist(),
            "new": cost_map.new.tolist(),
        }
        for cost_map in placement.maps
    ]
    return common_summary("place", assembly) | {
        "seed": case.sampling.seed,
        "converged": placement.shortfall is None,
        # The relative error may be infinite, which JSON cannot hold.
        "error_estimate": min(placement.error_estimate, 1.0),
        "given_cost": finite_or_none(placement.given_cost),
        "optimal_cost": finite_or_none(placement.optimal_cost),
        "uncontrolled_cost": finite_or_none(placement.uncontrolled_cost),
        "moves": moves,
    }


def _case_with_new_points(case: Case, placed_problem: Problem) -> Case:
    """Return a copy of the case in which each movable device is at its optimised point."""
    case = case.model_copy(deep=True)
    tables: list[Any] = [*case.actuators, *case.sensors, *case.attachments]
    devices: list[Any] = [
        *placed_problem.actuators,
        *placed_problem.sensors,
        *placed_problem.attachments,
    ]
    for table, device in zip(tables, devices, strict=True):
        if table.within is not None:
            table.point = np.asarray(device.point).tolist()
    # A controller that was designed for the old points does not suit the new ones.
    case.control.controller = None
    return case


def _write_cost_maps(file: Path, placement: Placement) -> None:
    """Write candidate points for movable device k as `points_k`, and their costs as `costs_k`."""
    arrays: dict[str, Any] = {}
    for index, cost_map in enumerate(placement.maps):
        arrays[f"points_{index}"] = cost_map.points
        arrays[f"costs_{index}"] = cost_map.costs
    np.savez(file, **arrays)
