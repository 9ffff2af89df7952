"""From a Problem to a Solution."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from slq_fenicsx.api.context import working_with
from slq_fenicsx.api.solve.result import Solution
from slq_fenicsx.api.solve.stepping import stepped, warn_of_long_steps
from slq_fenicsx.controllers.finite import Controller, fitted
from slq_fenicsx.controllers.stationary import StationaryController
from slq_fenicsx.fem.discretisation import Discretisation
from slq_fenicsx.fem.probes import Probes
from slq_fenicsx.linalg.ksp import PetscOptions
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.model.problem import Problem, checked
from slq_fenicsx.runtime import defaults
from slq_fenicsx.runtime.arrays import require_finite
from slq_fenicsx.runtime.errors import InputError, warn
from slq_fenicsx.runtime.machine import fair_threads
from slq_fenicsx.runtime.memory import machine_memory, require_memory
from slq_fenicsx.solvers.plan import Plan, make_plan
from slq_fenicsx.solvers.rounding import stiffness_error
from slq_fenicsx.solvers.settings import Progress, Settings


def solve(
    problem: Problem,
    *,
    method: str = defaults.AUTOMATIC,
    tolerance: float = defaults.TOLERANCE,
    iterations: int | None = None,
    kappa: float | None = None,
    projection: str = defaults.AUTOMATIC,
    modes: str = defaults.AUTOMATIC,
    memory: float | None = None,
    paths: int | None = None,
    petsc: PetscOptions | None = None,
    callback: Callable[[Progress], object] | None = None,
    controller: Controller | StationaryController | None = None,
) -> Solution:
    """Find the optimal control.

    Args:
        problem: What to solve.
        method: "feedback" (exact, for any γ), "cg" (for γ = 0), "gradient" (the paper's
            iterates), or "auto" for the one that should reach the tolerance soonest.
        tolerance: The relative error aimed at in control and state.
        iterations: For "gradient", exactly this many. For "cg", at most this many.
        kappa: The inverse step size of "gradient". By default, the estimated Lipschitz constant.
        projection: How data enter: "ritz", "l2", or "auto" to decide for each field.
        modes: "dense" or "krylov" force the Riccati recursion, on all modes or on a grown basis.
        memory: Gigabytes, on all ranks together, for the work arrays. By default, half of all.
        paths: How many paths will be wanted, if known. With fewer than there are noise components,
            "cg" and "gradient" work path by path, which is faster but gives no expected cost.
        petsc: PETSc options for every linear solve, such as {"pc_type": "gamg"}.
        callback: Called with a `Progress` during long work, also that of the Solution.
        controller: One to judge on this problem, in place of the optimum.

    Raises:
        InputError: The input is bad, or the method cannot solve this problem.
        SolverError: The solve failed. One that only misses the tolerance warns instead.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem: must be a Problem, not {type(problem).__name__}")
    settings = Settings(
        problem.mesh.comm,
        method=method,
        tolerance=tolerance,
        iterations=iterations,
        kappa=kappa,
        projection=projection,
        modes=modes,
        memory=memory,
        paths=paths,
        petsc=petsc or {},
        callback=callback,
    )
    return prepare(problem, settings, controller).solve()


@dataclass(frozen=True)
class Prepared:
    """A problem that has passed every check, and the plan for it."""

    problem: Problem
    settings: Settings
    discrete: Discretisation
    plan: Plan
    #: Estimated bytes on all ranks together.
    memory: float
    stationary: StationaryController | None = None

    def solve(self) -> Solution:
        # Overflow is reported once, as an error, and not by every operation on the way.
        with fair_threads(self.settings.comm), np.errstate(over="ignore", invalid="ignore"):
            rounding = stiffness_error(self.discrete.system, self.settings.tolerance)
            engine = self.plan.route.solve()
        engine.report.rounding = rounding
        costs = (engine.report.expected_cost, engine.report.uncontrolled_cost)
        require_finite(np.array([cost for cost in costs if cost is not None]))
        return Solution(self.problem, self.discrete, self.plan, engine, self.stationary)


def prepare(
    problem: Problem,
    settings: Settings,
    controller: Controller | StationaryController | None = None,
    only_at: ArrayLike | None = None,
) -> Prepared:
    """With `only_at`, the solution will be asked for no fields, and at no other points."""
    given = checked(problem)
    is_stationary = isinstance(controller, StationaryController)
    given.require(horizon=True, alpha=not (is_stationary and given.channels.all_limited))
    if isinstance(controller, StationaryController):
        settings = replace(settings, controller=stepped(controller, given))
        # A sample is as sharp as the sample time makes it, however short the steps.
        sharper = np.sqrt(given.tau / (controller.tau or given.tau))
        given.sensors = [
            replace(s, channel=replace(s.channel, noise_density=sharper * s.channel.noise_density))
            for s in given.sensors
        ]
    else:
        _require_finite_horizon(given, is_judged=controller is not None)
        if controller is not None:
            settings = replace(settings, controller=fitted(controller, given))
    with working_with(settings):
        settings.report_progress(Progress("matrices and data", 0))
        discrete = Discretisation(
            given, settings.petsc, settings.projection, settings.tolerance, fields=only_at is None
        )
        if isinstance(controller, StationaryController):
            warn_of_long_steps(controller, discrete.system)
        elif controller is None and np.isfinite(given.channels.limits).any():
            warn(
                "actuators.limit: has no effect on solve, whose control only cost.alpha holds back"
            )
    if only_at is not None:
        settings = replace(settings, watched=Probes(discrete.space, only_at).columns)
    plan = make_plan(discrete.system, settings, discrete.solvers)
    memory = discrete.memory + plan.route.estimate().memory
    advice = "use a coarser mesh, fewer steps or noise components, or more nodes"
    require_memory(memory, machine_memory(settings.comm), "solver.method", advice)
    return Prepared(
        problem,
        settings,
        discrete,
        plan,
        memory,
        copy(controller) if isinstance(controller, StationaryController) else None,
    )


def _require_finite_horizon(given: CheckedProblem, is_judged: bool) -> None:
    remedy = "tune a controller with slq design, and run it with slq solve --controller"
    given.require_plain_devices("the optimum over a finite horizon", remedy)
    if not given.tracks:
        raise InputError('cost.region: is "none", so only the control would cost anything')
    if np.isfinite(given.channels.saturation).any():
        if is_judged:
            raise InputError(
                f"actuators.saturation: a controller for a finite horizon is linear; {remedy}"
            )
        warn("actuators.saturation: has no effect on the optimum, which is linear")
