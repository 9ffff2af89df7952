"""The function `solve`: check a problem, discretise it, plan the computation and run it."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from slq_fenicsx.api.context import solver_context
from slq_fenicsx.api.solve.result import Solution
from slq_fenicsx.api.solve.stepping import on_time_grid, warn_of_long_steps
from slq_fenicsx.controllers.finite import Controller, feedback_law_for_problem
from slq_fenicsx.controllers.stationary import StationaryController, effective_saturation
from slq_fenicsx.fem.discretisation import Discretisation
from slq_fenicsx.fem.probes import Probes
from slq_fenicsx.linalg.ksp import PetscOptions
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.model.problem import Problem, check_problem
from slq_fenicsx.runtime import defaults
from slq_fenicsx.runtime.arrays import Array, require_finite
from slq_fenicsx.runtime.errors import InputError, warn
from slq_fenicsx.runtime.machine import limit_blas_to_own_cores
from slq_fenicsx.runtime.memory import require_memory, total_available_memory
from slq_fenicsx.solvers.evaluation.finite_horizon import FiniteHorizonEvaluation
from slq_fenicsx.solvers.evaluation.plan import plan_evaluation
from slq_fenicsx.solvers.evaluation.stationary import StationaryEvaluation
from slq_fenicsx.solvers.plan import Plan, plan_optimisation
from slq_fenicsx.solvers.rounding import stiffness_error
from slq_fenicsx.solvers.settings import Progress, Settings

_USE_DESIGN = "tune a controller with slq design, and run it with slq solve --controller"
_USE_RESPONSE = "slq response gives the stationary response with them"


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
    """Solve a stochastic linear-quadratic control problem over a finite horizon.

    Without sensors the control may use the whole state. With sensors it is the LQG optimum, which
    uses their noisy readings only. With `controller`, that controller is evaluated instead.
    A problem with `control_region="none"` is only simulated.

    Args:
        problem: The equation, the cost and the time grid.
        method: "feedback" (exact, for any γ), "cg" (conjugate gradients, for γ = 0), "gradient"
            (the paper's gradient descent), or "auto" for the one that should be the fastest.
        tolerance: The relative error to aim at, in the control and in the state.
        iterations: The exact number of iterations of "gradient", or the largest one of "cg".
        kappa: The inverse step size of "gradient". By default, the estimated Lipschitz constant.
        projection: How the data are projected on the finite element space: "ritz", "l2", or
            "auto" to decide for each field.
        modes: "dense" forces the Riccati recursion on all modes, and "krylov" on a basis that
            grows until it meets the tolerance.
        memory: Gigabytes for the work arrays, on all ranks together. By default, half of the
            machine's memory.
        paths: The number of paths that will be requested, if known. With fewer paths than noise
            components, "cg" and "gradient" work path by path, which is faster but gives no
            expected cost.
        petsc: PETSc options for every linear solve, such as {"pc_type": "gamg"}.
        callback: Called with a `Progress` during long work, including that of the `Solution`.
        controller: A controller to evaluate on this problem, in place of the optimum.

    Returns:
        A `Solution`, which gives expected costs, paths, statistics and the feedback law.

    Raises:
        InputError: The input is invalid, or the method cannot solve this problem.
        SolverError: The solve failed. If it only exceeds the tolerance, it warns instead, with
            `NotConverged`.

    Note:
        Collective over the mesh's communicator.

    Example:
        Bring a plucked string towards rest, under additive noise:

        >>> from mpi4py import MPI
        >>> from dolfinx.mesh import create_unit_interval
        >>> mesh = create_unit_interval(MPI.COMM_WORLD, 16)
        >>> problem = slq.Problem(
        ...     mesh,
        ...     final_time=1.0,
        ...     steps=10,
        ...     alpha=0.01,
        ...     displacement="sin(pi*x)",
        ...     sigma="x*(1-x)",
        ... )
        >>> solution = slq.solve(problem)
        >>> print(f"{solution.uncontrolled_cost:.4f} falls to {solution.expected_cost:.4f}")
        0.1238 falls to 0.0999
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
class PreparedSolve:
    """A problem that is checked, discretised and planned, but not yet solved.

    Attributes:
        problem: The problem as the user gave it.
        settings: The options of the solve.
        discrete: The matrices and the projected data.
        plan: The computation that will run.
        memory: Its estimated peak memory in bytes, on all ranks together.
        stationary_controller: A copy of the time-invariant controller that is evaluated, if there
            is one.
    """

    problem: Problem
    settings: Settings
    discrete: Discretisation
    plan: Plan
    memory: float
    stationary_controller: StationaryController | None = None

    def solve(self) -> Solution:
        """Run the planned computation."""
        # Overflow is reported once, as an error, and not by every operation on the way.
        with (
            limit_blas_to_own_cores(self.settings.comm),
            np.errstate(over="ignore", invalid="ignore"),
        ):
            round_off = stiffness_error(self.discrete.system, self.settings.tolerance)
            engine = self.plan.computation.solve()
        engine.report.stiffness_round_off = round_off
        if not self.discrete.problem.has_control:
            # Routes compute the two costs in different ways, which differ by their errors.
            engine.report.expected_cost = engine.report.uncontrolled_cost
        costs = (engine.report.expected_cost, engine.report.uncontrolled_cost)
        require_finite(np.array([cost for cost in costs if cost is not None]))
        return Solution(self.problem, self.discrete, self.plan, engine, self.stationary_controller)


def prepare(
    problem: Problem,
    settings: Settings,
    controller: Controller | StationaryController | None = None,
    only_at_points: ArrayLike | None = None,
) -> PreparedSolve:
    """Check and discretise a problem, and plan its optimisation or a controller's evaluation.

    Args:
        problem: The problem to solve.
        settings: The options of the solve.
        controller: A controller to evaluate, in place of the optimum.
        only_at_points: Probe points. Giving them promises that neither fields nor values at other
            points will be requested, which saves memory.

    Raises:
        InputError: The input is invalid, no method supports it, or it would not fit into memory.
    """
    checked_problem = check_problem(problem)
    if controller is not None:
        checked_problem.require_control("a given controller")
        checked_problem.reject_covariance("the evaluation of a given controller")
    stationary = None
    if controller is None:
        discrete, plan = _prepare_optimisation(checked_problem, settings, only_at_points)
    elif isinstance(controller, StationaryController):
        discrete, plan = _prepare_stationary(checked_problem, settings, only_at_points, controller)
        stationary = copy(controller)
    else:
        discrete, plan = _prepare_finite_horizon(
            checked_problem, settings, only_at_points, controller
        )

    memory = discrete.setup_bytes + plan.computation.estimate().memory
    advice = "use a coarser mesh, fewer steps or noise components, or more nodes"
    require_memory(memory, total_available_memory(settings.comm), "solver.method", advice)
    return PreparedSolve(
        problem=problem,
        settings=plan.computation.settings,
        discrete=discrete,
        plan=plan,
        memory=memory,
        stationary_controller=stationary,
    )


def _prepare_optimisation(
    problem: CheckedProblem, settings: Settings, only_at_points: ArrayLike | None
) -> tuple[Discretisation, Plan]:
    """Discretise a problem, and choose a route to its optimum."""
    _require_finite_horizon_problem(problem)
    if _has_saturation(problem):
        warn("actuators.saturation: has no effect on the optimum, which is linear")
    discrete, settings = _discretise(problem, settings, only_at_points)
    if np.isfinite(problem.channels.rms_limits).any():
        warn("actuators.limit: has no effect on solve, where only cost.alpha restrains the control")
    return discrete, plan_optimisation(discrete.system, settings, discrete.solvers)


def _prepare_finite_horizon(
    problem: CheckedProblem,
    settings: Settings,
    only_at_points: ArrayLike | None,
    controller: Controller,
) -> tuple[Discretisation, Plan]:
    """Discretise a problem, and plan the evaluation of a finite-horizon controller on it."""
    _require_finite_horizon_problem(problem)
    if _has_saturation(problem):
        raise InputError(
            f"actuators.saturation: a controller for a finite horizon is linear; {_USE_DESIGN}"
        )
    feedback = feedback_law_for_problem(controller, problem)
    discrete, settings = _discretise(problem, settings, only_at_points)
    evaluation = FiniteHorizonEvaluation(discrete.system, settings, discrete.solvers, feedback)
    return discrete, plan_evaluation(evaluation)


def _prepare_stationary(
    problem: CheckedProblem,
    settings: Settings,
    only_at_points: ArrayLike | None,
    controller: StationaryController,
) -> tuple[Discretisation, Plan]:
    """Discretise a problem, and plan the evaluation of a time-invariant controller on it."""
    problem.require_arguments(horizon=True, alpha=not problem.channels.all_actuators_limited)
    stepped = on_time_grid(controller, problem)
    _set_saturation(problem, effective_saturation(controller, problem.channels))
    _rescale_sensor_noise(problem, sample_time=controller.tau or problem.tau)
    discrete, settings = _discretise(problem, settings, only_at_points)
    with limit_blas_to_own_cores(settings.comm):
        warn_of_long_steps(controller, discrete.system)
    evaluation = StationaryEvaluation(discrete.system, settings, discrete.solvers, stepped)
    return discrete, plan_evaluation(evaluation)


def _discretise(
    problem: CheckedProblem, settings: Settings, only_at_points: ArrayLike | None
) -> tuple[Discretisation, Settings]:
    """Assemble the discrete problem. The settings come back with the unknowns that probes need."""
    with solver_context(settings):
        settings.report_progress(Progress("matrices and data", 0))
        discrete = Discretisation(
            problem,
            settings.petsc,
            settings.projection,
            settings.tolerance,
            fields=only_at_points is None,
        )
    if only_at_points is not None:
        probes = Probes(discrete.space, only_at_points)
        settings = replace(settings, probe_unknowns=probes.involved_unknowns)
    return discrete, settings


def _set_saturation(problem: CheckedProblem, saturation: Array) -> None:
    """Give each of the problem's actuators its saturation, in place."""
    problem.actuators = [
        replace(actuator, channel=replace(actuator.channel, saturation=float(level)))
        for actuator, level in zip(problem.actuators, saturation, strict=True)
    ]
    channels = [actuator.channel for actuator in problem.actuators]
    problem.channels = replace(problem.channels, actuators=channels)


def _rescale_sensor_noise(problem: CheckedProblem, sample_time: float) -> None:
    """Scale the sensors' noise densities ρ in place, for readings that are `sample_time` apart.

    Each reading then has the variance ρ²/`sample_time`, and not ρ²/τ, however short the steps are.
    """
    factor = np.sqrt(problem.tau / sample_time)
    sensors = []
    for sensor in problem.sensors:
        channel = replace(sensor.channel, noise_density=factor * sensor.channel.noise_density)
        sensors.append(replace(sensor, channel=channel))
    problem.sensors = sensors


def _require_finite_horizon_problem(problem: CheckedProblem) -> None:
    """Refuse a problem whose optimum over a finite horizon is undefined or not supported."""
    problem.require_arguments(horizon=True, alpha=True)
    if problem.has_control:
        problem.reject_filters_goals_and_base("the optimum over a finite horizon", _USE_DESIGN)
        consequence = "only the control would cost anything"
    else:
        problem.reject_filters_goals_and_base("a simulation without control", _USE_RESPONSE)
        consequence = "a simulation without control would have no cost to report; leave it out"
    if not problem.has_tracking_term:
        raise InputError(f'cost.region: is "none", so {consequence}')


def _has_saturation(problem: CheckedProblem) -> bool:
    return bool(np.isfinite(problem.channels.saturation).any())
