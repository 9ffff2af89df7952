"""The methods that work mode by mode: `feedback`, and `gradient` under multiplicative noise."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from slq_fenicsx.fem.discretisation import Discretisation
from slq_fenicsx.model.problem import CheckedProblem
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.memory import GB
from slq_fenicsx.solvers.artificial.optimisers import conjugate_gradients, divergence
from slq_fenicsx.solvers.artificial.subproblems import Subproblems
from slq_fenicsx.solvers.engine import Engine, PathwiseEngine, Report, Trajectory
from slq_fenicsx.solvers.modal.adaptive import krylov_modes
from slq_fenicsx.solvers.modal.chebyshev import ChebyshevSeries
from slq_fenicsx.solvers.modal.engine import ModalEngine
from slq_fenicsx.solvers.modal.gradient import ModalGradient
from slq_fenicsx.solvers.modal.oscillators import Oscillators, PolicyMaker, Response, path_response
from slq_fenicsx.solvers.modal.riccati import Riccati, lipschitz_constant
from slq_fenicsx.solvers.modes import Modes, dense_modes
from slq_fenicsx.solvers.plan import Plan
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.system.data import Data, Noise
from slq_fenicsx.system.sweeps import simulate, uncontrolled_mean_cost
from slq_fenicsx.system.wiener import draw_increments

type Calculus = Modes | ChebyshevSeries

# The basis is judged on these fixed paths, so that it does not depend on the user's seed.
_TRIAL_SEED, _TRIAL_PATHS = 20251028, range(2)
_TRIAL_STEPS = 64


def calculus(
    discrete: Discretisation, settings: Settings, dense: bool, tolerance: float
) -> Calculus:
    """A way to apply modal responses to any field."""
    if dense:
        return dense_modes(discrete.operators)
    return ChebyshevSeries(discrete, settings, tolerance)


def exact_feedback(discrete: Discretisation, settings: Settings, plan: Plan) -> Engine:
    if not discrete.noise_has_shapes:
        return _path_by_path(discrete, settings, plan)
    problem, report = discrete.problem, Report()
    data = discrete.data.noise_only() if plan.full_order_mean else discrete.data
    modes, system = _find_modes(discrete, settings, plan, data, lambda _: Riccati, report)
    policy, mean = Riccati(system), None
    if plan.full_order_mean:
        mean = _full_order_mean(discrete, settings, report)
    if not problem.random_sigma:
        report.expected_cost = policy.expected_cost()
        report.uncontrolled_cost = Riccati(system, alpha=np.inf).expected_cost()
        if mean is not None:
            report.expected_cost += discrete.cost(mean[0], mean[2, :-1])
            report.uncontrolled_cost += uncontrolled_mean_cost(discrete)
    return ModalEngine(discrete, report, modes, policy, mean)


def multiplicative_gradient(discrete: Discretisation, settings: Settings, plan: Plan) -> Engine:
    problem, iterations = discrete.problem, settings.iterations or 0
    report = Report(iterations=iterations)

    def descent(eigenvalues: Array) -> Callable[[Oscillators], ModalGradient]:
        no_data = discrete.data.with_shapes(np.zeros((discrete.data.rank, len(eigenvalues))))
        lipschitz = lipschitz_constant(Oscillators(problem, eigenvalues, no_data))
        report.kappa = settings.kappa or lipschitz
        if report.kappa < lipschitz / 2:
            raise divergence(report.kappa, lipschitz)
        return partial(ModalGradient, kappa=report.kappa, iterations=iterations)

    modes, system = _find_modes(discrete, settings, plan, discrete.data, descent, report)
    policy = descent(modes.eigenvalues)(system)
    outcome = policy.outcome()
    report.cost_history = outcome.costs.tolist()
    report.uncontrolled_cost, report.expected_cost = report.cost_history[0], report.cost_history[-1]
    report.error = max(report.error, outcome.error(problem.alpha))
    return ModalEngine(discrete, report, modes, policy)


def _find_modes(
    discrete: Discretisation,
    settings: Settings,
    plan: Plan,
    data: Data,
    maker_for: Callable[[Array], PolicyMaker],
    report: Report,
) -> tuple[Modes, Oscillators]:
    problem = discrete.problem
    if plan.dense:
        modes = dense_modes(discrete.operators)
        coordinates = modes.coordinates(data.shapes)
    else:

        def response_for(eigenvalues: Array) -> Response:
            return _trial_response(problem, data, maker_for(eigenvalues))

        modes, coordinates, report.error = krylov_modes(
            discrete, settings, data.shapes, response_for, plan.bytes_per_mode
        )
        if report.error > settings.tolerance:
            report.shortfall = (
                f"the memory budget of {settings.budget / GB:.3g} GB ended the basis at "
                f"{len(modes.eigenvalues)} modes; raise solver.memory or solver.tolerance"
            )
    report.modes = len(modes.eigenvalues)
    return modes, Oscillators(problem, modes.eigenvalues, data.with_shapes(coordinates))


def _trial_response(problem: CheckedProblem, data: Data, make: PolicyMaker) -> Response:
    """The three means, then the three quantities on trial paths, whose noise could hide them."""
    trials = np.pad(draw_increments(problem, _TRIAL_SEED, _TRIAL_PATHS), ((1, 0), (0, 0), (0, 0)))
    along_paths = path_response(problem, data, make, trials, 1 + 2 * problem.steps // _TRIAL_STEPS)

    def respond(eigenvalues: Array, coordinates: Array) -> Array:
        paths = along_paths(eigenvalues, coordinates).reshape(3, -1, len(trials), len(eigenvalues))
        both = np.concatenate(np.broadcast_arrays(paths[:, :, :1], paths[:, :, 1:]))
        return both.reshape(6, -1, len(eigenvalues))

    return respond


def _full_order_mean(discrete: Discretisation, settings: Settings, report: Report) -> Array:
    """Conjugate gradients are the faster way unless α is small. They get as long as a series would
    take, which is about one iteration for each shape of the target.
    """

    def monitor(done: int, error: float | None) -> None:
        settings.tell(Progress("mean", done, error=error))

    problem, cap = discrete.problem, len(discrete.data.target.shapes)
    solved = conjugate_gradients(Subproblems.mean(discrete), cap, settings.tolerance, monitor)
    if (error := solved.outcome.error(problem.alpha)) > settings.tolerance:
        series = ChebyshevSeries(discrete, settings, settings.tolerance)
        return _full_order_path(discrete, settings, series, discrete.data.without_noise(), report)
    report.error = max(report.error, error)
    states = simulate(discrete, problem.tau * discrete.operators.mass(solved.controls))
    return np.array([*states, np.pad(solved.controls, ((0, 1), (0, 0)))])


def _full_order_path(
    discrete: Discretisation, settings: Settings, way: Calculus, data: Data, report: Report
) -> Array:
    """The optimal path for γ = 0 when every increment is 1."""
    ones = np.ones((1, discrete.problem.steps, data.noise.count))
    stack, error = way.apply(data.shapes, path_response(discrete.problem, data, Riccati, ones))
    report.error = max(report.error, error)
    if error > settings.tolerance:
        report.shortfall = "the full-order series ended early; raise solver.tolerance or cost.alpha"
    return stack


def _path_by_path(discrete: Discretisation, settings: Settings, plan: Plan) -> Engine:
    """For a σ whose shapes change with W. With γ = 0 the feedback does not depend on σ."""
    report = Report(modes=discrete.space.size if plan.dense else None)
    way = calculus(discrete, settings, plan.dense, settings.tolerance / 2)
    mean = _full_order_path(discrete, settings, way, discrete.data.without_noise(), report)

    def solve_path(increments: Array) -> Trajectory:
        data = replace(discrete.data.noise_only(), noise=Noise.of_kicks(discrete.kicks(increments)))
        return Trajectory.of_stack(mean + _full_order_path(discrete, settings, way, data, report))

    return PathwiseEngine(discrete, report, solve_path, settings.budget)
