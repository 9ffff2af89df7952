"""Observed orders in time, space and iterations."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from slq_fenicsx.api.solve.result import Solution
from slq_fenicsx.api.solve.run import Prepared, prepare
from slq_fenicsx.case.building import build_mesh, build_problem
from slq_fenicsx.case.schema import Case
from slq_fenicsx.meshing.tags import Tag
from slq_fenicsx.runtime import checks, limits
from slq_fenicsx.runtime.errors import InputError, SolverError
from slq_fenicsx.runtime.machine import fair_threads
from slq_fenicsx.runtime.memory import machine_memory, require_memory
from slq_fenicsx.runtime.parallel import Comm, global_peak, lasting_comm
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.studies.strong_error import NORMS, strong_errors

_DEFAULT_LEVELS = {1: 4, 2: 3, 3: 2}
_FIRST_ITERATIONS = 4
_PROVED_ORDER = {"time": 0.5, "space": 1.0}


@dataclass(frozen=True)
class _Level:
    """Doublings of the case's steps and mesh, and an iterate in place of the optimum."""

    time: int = 0
    space: int = 0
    iterations: int | None = None


def convergence_study(
    comm: Comm,
    case: Case,
    axis: str,
    count: int | None,
    paths: int,
    report_progress: Callable[[Progress], None],
) -> dict[str, Any]:
    """The content of convergence.json. The reference is the optimum, on a finer level still."""
    checks.integer("--paths", paths, 2, limits.PATHS)
    if case.control.controller is not None:
        raise InputError(
            "control.controller: a study is of the optimum; judge a controller with slq solve"
        )
    meshes = {0: build_mesh(comm, case)}
    dimension = meshes[0][0].topology.dim
    default = 4 if axis == "iterations" else _DEFAULT_LEVELS[dimension]
    count = checks.integer("--levels", default if count is None else count, 2, 12)
    # One doubling beyond the last level overstates the last order, but costs far less than two.
    beyond = count + (1 if dimension == 1 else 0)
    reference, *levels = {
        "time": [_Level(time=k) for k in (beyond, *range(count))],
        "space": [_Level(space=k) for k in (beyond, *range(count))],
        "iterations": [
            _Level(),
            *(_Level(iterations=_FIRST_ITERATIONS << k) for k in range(count)),
        ],
    }[axis]

    # The reference goes first, since it is the one that may not fit.
    prepared = [
        _prepare(comm, case, level, meshes, paths, report_progress)
        for level in (reference, *levels)
    ]
    needed = sum(one.memory for one in prepared)
    require_memory(needed, machine_memory(comm), "--levels", "use fewer, or a coarser case")
    solutions = [one.solve() for one in prepared]
    _require_accurate(solutions)
    with fair_threads(lasting_comm(comm)):
        finest, *engines = ((s._discrete.space, s._engine) for s in solutions)
        errors = strong_errors(
            engines,
            finest,
            paths,
            case.sampling.seed,
            lambda k: report_progress(Progress("paths", k, paths)),
        )
    _require_accurate(solutions)

    rows = [
        _describe(solution)
        | {
            "errors": {name: estimate.value for name, estimate in found.items()},
            "standard_errors": {name: e.standard_error for name, e in found.items()},
        }
        for solution, found in zip(solutions[1:], errors, strict=True)
    ]
    kappa = solutions[-1].kappa
    proved = _PROVED_ORDER.get(axis) or _proved_rate(
        prepared[0].discrete.problem.alpha, kappa or np.inf
    )
    for previous, row in zip([None, *rows], rows, strict=False):
        row["orders"] = previous and _orders(axis, [previous, row])
    return {
        "format": 1,
        "axis": axis,
        "paths": paths,
        "seed": case.sampling.seed,
        "levels": rows,
        "reference": _describe(solutions[0]),
        "orders": _orders(axis, rows),
        "proved_order": proved,
    }


def _prepare(
    comm: Comm,
    case: Case,
    level: _Level,
    meshes: dict[int, tuple[Mesh, list[Tag]]],
    paths: int,
    report_progress: Callable[[Progress], None],
) -> Prepared:
    case = case.model_copy(deep=True)
    assert case.time is not None
    case.time.steps <<= level.time
    case.mesh.refine += level.space
    if level.space not in meshes:
        meshes[level.space] = build_mesh(comm, case)
    settings = Settings(
        lasting_comm(comm), paths=paths, callback=report_progress, **case.solver.model_dump()
    )
    if level.iterations is not None:
        settings = replace(settings, method="gradient", iterations=level.iterations)
    elif settings.method == "gradient":
        settings = replace(settings, method="auto", iterations=None, kappa=None)
    else:
        settings = replace(settings, kappa=None)
    return prepare(build_problem(case, *meshes[level.space]), settings)


def _require_accurate(solutions: list[Solution]) -> None:
    for solution in solutions:
        if solution.shortfall:
            steps = solution.problem.steps
            raise SolverError(f"{solution.dofs} unknowns, {steps} steps: {solution.shortfall}")


def _describe(solution: Solution) -> dict[str, Any]:
    mesh = solution.problem.mesh
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    return {
        "steps": len(solution.times) - 1,
        "tau": float(solution.times[1]),
        "dofs": solution.dofs,
        "h": global_peak(mesh.comm, mesh.h(mesh.topology.dim, cells)),
        "iterations": solution.iterations,
        "method": solution.method,
        "kappa": solution.kappa,
        "expected_cost": solution.expected_cost,
    }


def _proved_rate(alpha: float, kappa: float) -> float | None:
    """r in (1 − α/κ)^(ℓ/2) = exp(−rℓ)."""
    return float(-np.log1p(-alpha / kappa) / 2) if alpha < kappa else None


def _orders(axis: str, rows: list[dict[str, Any]]) -> dict[str, float | None]:
    """Least-squares fits of p in τᵖ or hᵖ, or of r in exp(−rℓ). An error of 0 has no order."""
    if axis == "iterations":
        abscissae = -np.array([row["iterations"] for row in rows], dtype=np.float64)
    else:
        abscissae = np.log([row["tau" if axis == "time" else "h"] for row in rows])
    errors = {name: np.array([row["errors"][name] for row in rows]) for name in NORMS}
    return {
        name: float(np.polyfit(abscissae, np.log(values), 1)[0]) if values.all() else None
        for name, values in errors.items()
    }
