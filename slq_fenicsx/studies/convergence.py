"""Convergence studies: the observed orders in the time step, the mesh size and the iterations."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from dolfinx.mesh import Mesh

from slq_fenicsx.api.solve.result import Solution
from slq_fenicsx.api.solve.run import PreparedSolve, prepare
from slq_fenicsx.case.building import build_mesh, build_problem
from slq_fenicsx.case.schema import Case
from slq_fenicsx.meshing.tags import Tag
from slq_fenicsx.model.problem import check_problem
from slq_fenicsx.runtime import checks, limits
from slq_fenicsx.runtime.errors import InputError, SolverError
from slq_fenicsx.runtime.machine import limit_blas_to_own_cores
from slq_fenicsx.runtime.memory import require_memory, total_available_memory
from slq_fenicsx.runtime.parallel import Comm, global_max_abs, persistent_comm
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.studies.hypotheses import Resolution, unmet_hypothesis
from slq_fenicsx.studies.strong_error import MonteCarloEstimate, SolvedLevel, strong_errors

# A refinement multiplies the unknowns by 2^dimension, so higher dimensions get fewer levels.
_DEFAULT_LEVELS_BY_DIMENSION = {1: 4, 2: 3, 3: 2}
# A study in iterations refines nothing, so its default does not depend on the dimension.
_DEFAULT_ITERATION_LEVELS = 4
# An order needs two errors.
_MIN_LEVELS = 2
# This many doublings already multiply the work by thousands.
_MAX_LEVELS = 12
# A study in iterations starts from this iterate, and doubles the count at each level.
_FIRST_ITERATION_COUNT = 4
# The orders in τ and in h of Theorem 5.3 in arXiv:2510.24876.
_PROVED_ORDERS = {"time": 0.5, "space": 1.0}
# The Lipschitz constant is estimated from above, so a κ this fraction below it counts as equal.
_LIPSCHITZ_TOLERANCE = 1e-3


class _Guarantee(NamedTuple):
    """What the paper proves about a study: an order or rate, or else the hypothesis that fails."""

    order: float | None = None
    unmet_hypothesis: str | None = None


@dataclass(frozen=True)
class _Refinement:
    """How one level of a study differs from the case.

    Attributes:
        time: How often the number of time steps is doubled.
        space: How often the mesh is refined uniformly.
        iterations: The iterate of gradient descent to take, or None for the optimum.
    """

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
    """Solve a case on several levels, and measure their strong errors against a reference.

    The reference is the optimum. In time and in space, it is on a level finer than all the others.

    Args:
        comm: The communicator, over which the call is collective.
        case: The case, which is the coarsest level.
        axis: What to refine: "time", "space" or "iterations".
        count: The number of levels besides the reference, or None for a default.
        paths: The number of Brownian paths, which all levels share.
        report_progress: The progress callback.

    Returns:
        The content of convergence.json.
    """
    checks.integer("--paths", paths, 2, limits.PATHS)
    if case.control.controller is not None:
        raise InputError(
            "control.controller: a convergence study is of the optimal control; evaluate a given "
            "controller with slq solve"
        )
    coarsest_mesh, tags = build_mesh(comm, case)
    meshes = {0: (coarsest_mesh, tags)}
    refinements = _refinements(axis, count, coarsest_mesh.topology.dim)

    prepared = [
        _prepare(comm, case, refinement, meshes, paths, report_progress)
        for refinement in refinements
    ]
    needed_bytes = sum(level.memory for level in prepared)
    require_memory(
        needed_bytes, total_available_memory(comm), "--levels", "use fewer, or a coarser case"
    )
    solutions = [level.solve() for level in prepared]
    reference, *levels = solutions

    _require_converged(solutions)
    with limit_blas_to_own_cores(persistent_comm(comm)):
        errors = strong_errors(
            levels=[_solved_level(solution) for solution in levels],
            reference=_solved_level(reference),
            paths=paths,
            seed=case.sampling.seed,
            monitor=lambda done: report_progress(Progress("paths", done, paths)),
        )
    # A method that works path by path has only now done most of its solves.
    _require_converged(solutions)

    rows = _level_rows(axis, levels, errors)
    if axis == "iterations":
        guarantee = _guarantee_in_iterations(prepared[-1], kappa=rows[-1]["kappa"])
    else:
        guarantee = _guarantee_in_time_or_space(axis, prepared[1], rows)
    return {
        "format": 1,
        "axis": axis,
        "paths": paths,
        "seed": case.sampling.seed,
        "levels": rows,
        "reference": _describe(reference),
        "orders": _fitted_orders(axis, rows),
        "proved_order": guarantee.order,
        "unmet_hypothesis": guarantee.unmet_hypothesis,
    }


def _refinements(axis: str, count: int | None, dimension: int) -> list[_Refinement]:
    """List the reference, and then the levels from coarse to fine.

    The reference comes first, since it is the one that may not fit in memory.
    """
    if count is None and axis == "iterations":
        count = _DEFAULT_ITERATION_LEVELS
    elif count is None:
        count = _DEFAULT_LEVELS_BY_DIMENSION[dimension]
    count = checks.integer("--levels", count, _MIN_LEVELS, _MAX_LEVELS)

    if axis == "iterations":
        iterates = [_Refinement(iterations=_FIRST_ITERATION_COUNT * 2**k) for k in range(count)]
        return [_Refinement(), *iterates]

    # A reference one doubling beyond the last level overstates the last order, but costs far less
    # than one that is two beyond. Only a 1D study can afford two.
    reference_doublings = count + 1 if dimension == 1 else count
    doublings = [reference_doublings, *range(count)]
    if axis == "time":
        return [_Refinement(time=k) for k in doublings]
    return [_Refinement(space=k) for k in doublings]


def _prepare(
    comm: Comm,
    case: Case,
    refinement: _Refinement,
    meshes: dict[int, tuple[Mesh, list[Tag]]],
    paths: int,
    report_progress: Callable[[Progress], None],
) -> PreparedSolve:
    """Discretise one level. `meshes` caches the mesh and tags for each number of refinements."""
    case = case.model_copy(deep=True)
    assert case.time is not None
    case.time.steps *= 2**refinement.time
    case.mesh.refine += refinement.space
    if refinement.space not in meshes:
        meshes[refinement.space] = build_mesh(comm, case)
    mesh, tags = meshes[refinement.space]

    settings = Settings(
        persistent_comm(comm), paths=paths, callback=report_progress, **case.solver.model_dump()
    )
    problem = build_problem(case, mesh, tags)
    if refinement.iterations is not None:
        check_problem(problem).require_control("a study in iterations")
        settings = replace(settings, method="gradient", iterations=refinement.iterations)
    elif settings.method == "gradient":
        # This level needs the optimum, and not the iterate that the case may ask for.
        settings = replace(settings, method="auto", iterations=None, kappa=None)
    else:
        settings = replace(settings, kappa=None)
    return prepare(problem, settings)


def _solved_level(solution: Solution) -> SolvedLevel:
    return SolvedLevel(solution._discrete.space, solution._engine)


def _require_converged(solutions: list[Solution]) -> None:
    """Raise if a solver's own error could distort the errors that the study measures."""
    for solution in solutions:
        if solution.shortfall:
            steps = solution.problem.steps
            raise SolverError(f"{solution.dofs} unknowns, {steps} steps: {solution.shortfall}")


def _level_rows(
    axis: str, levels: list[Solution], errors: list[dict[str, MonteCarloEstimate]]
) -> list[dict[str, Any]]:
    """Describe each level, with its errors and its orders against the level before."""
    rows = []
    for solution, estimates in zip(levels, errors, strict=True):
        row = _describe(solution)
        row["errors"] = {name: error.value for name, error in estimates.items()}
        row["standard_errors"] = {name: error.standard_error for name, error in estimates.items()}
        row["orders"] = None
        rows.append(row)
    for previous_row, row in pairwise(rows):
        row["orders"] = _fitted_orders(axis, [previous_row, row])
    return rows


def _describe(solution: Solution) -> dict[str, Any]:
    """Return the resolution, the method and the cost of one solution, for convergence.json."""
    mesh = solution.problem.mesh
    dimension = mesh.topology.dim
    owned_cells = np.arange(mesh.topology.index_map(dimension).size_local, dtype=np.int32)
    return {
        "steps": len(solution.times) - 1,
        "tau": float(solution.times[1]),
        "dofs": solution.dofs,
        "h": global_max_abs(mesh.comm, mesh.h(dimension, owned_cells)),
        "iterations": solution.iterations,
        "method": solution.method,
        "kappa": solution.kappa,
        "expected_cost": solution.expected_cost,
    }


def _guarantee_in_time_or_space(
    axis: str, coarsest: PreparedSolve, rows: list[dict[str, Any]]
) -> _Guarantee:
    """Return the order of Theorem 5.3, if its hypotheses hold."""
    resolution = Resolution(
        axis, coarsest_h=rows[0]["h"], finest_h=rows[-1]["h"], finest_tau=rows[-1]["tau"]
    )
    unmet = unmet_hypothesis(coarsest.discrete.problem, coarsest.settings.projection, resolution)
    if unmet is not None:
        return _Guarantee(unmet_hypothesis=unmet)
    return _Guarantee(order=_PROVED_ORDERS[axis])


def _guarantee_in_iterations(level: PreparedSolve, kappa: float) -> _Guarantee:
    """Return r in the bound (1 − α/κ)^(ℓ/2) = exp(−rℓ) on the distance from the discrete optimum.

    The proof needs only that the cost is strongly convex with the modulus α, and that κ is at least
    the Lipschitz constant of its gradient. So it holds for every equation and all data.
    """
    if level.settings.kappa is not None:
        # The Lipschitz constant is the default κ, which a single iteration reveals.
        default_settings = replace(level.settings, kappa=None, iterations=1)
        lipschitz = prepare(level.problem, default_settings).solve().kappa
        assert lipschitz is not None
        if kappa < (1 - _LIPSCHITZ_TOLERANCE) * lipschitz:
            unmet = f"solver.kappa is below the gradient's Lipschitz constant {lipschitz:.4g}"
            return _Guarantee(unmet_hypothesis=unmet)
    alpha = level.discrete.problem.alpha
    if kappa <= alpha:
        return _Guarantee(unmet_hypothesis="κ does not exceed α")
    return _Guarantee(order=float(-np.log1p(-alpha / kappa) / 2))


def _fitted_orders(axis: str, rows: list[dict[str, Any]]) -> dict[str, float | None]:
    """Fit p in τᵖ or hᵖ, or r in exp(−rℓ), to each norm's errors by least squares.

    A norm in which an error is zero has no order, and gets None.
    """
    if axis == "iterations":
        abscissae = -np.array([row["iterations"] for row in rows], dtype=np.float64)
    elif axis == "time":
        abscissae = np.log([row["tau"] for row in rows])
    else:
        abscissae = np.log([row["h"] for row in rows])

    orders: dict[str, float | None] = {}
    for name in rows[0]["errors"]:
        errors = np.array([row["errors"][name] for row in rows])
        if errors.all():
            slope, _ = np.polyfit(abscissae, np.log(errors), deg=1)
            orders[name] = float(slope)
        else:
            orders[name] = None
    return orders
