"""Optimal paths for γ = 0 without a Krylov basis, for data with too many shapes to start one."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.artificial.curvature import ReferenceNorm
from slq_fenicsx.solvers.artificial.optimisers import conjugate_gradients
from slq_fenicsx.solvers.artificial.subproblems import Subproblems
from slq_fenicsx.solvers.dense_eigensolver import dense_modes
from slq_fenicsx.solvers.engine import Engine, PathwiseEngine, SolveReport
from slq_fenicsx.solvers.modal.chebyshev import ChebyshevSeries
from slq_fenicsx.solvers.modal.oscillators import Response, path_response
from slq_fenicsx.solvers.modal.riccati import ModalRiccati
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.system.data import Noise, ProblemData
from slq_fenicsx.system.paths import ForwardBackwardSweep, Trajectory, simulate
from slq_fenicsx.system.system import System

#: Applies a response to a block of shapes. Returns the result on the mesh, and its relative error.
type ResponseEvaluator = Callable[[Array, Response], tuple[Array, float]]


def response_evaluator(
    system: System, settings: Settings, *, dense: bool, tolerance: float
) -> ResponseEvaluator:
    """Return an evaluator that uses all modes if `dense`, and a Chebyshev series otherwise."""
    if not dense:
        return ChebyshevSeries(system, settings, tolerance).apply
    modes = dense_modes(system.dynamics)

    def evaluate(shapes: Array, response: Response) -> tuple[Array, float]:
        in_modes = response(modes.eigenvalues, modes.coordinates(shapes))
        return modes.basis.lift(in_modes), 0.0

    return evaluate


def full_order_mean(system: System, settings: Settings, report: SolveReport) -> Trajectory:
    """Compute the optimal mean path, and add its error to the report.

    Conjugate gradients are the faster way unless α is small. They get as long as a Chebyshev
    series would take, which is about one iteration for each shape of the data. If they have not
    converged by then, the series takes over. Without a control, the path comes with its adjoint.
    """
    if not system.control.exists:
        return _uncontrolled_mean(system)

    def monitor(done: int, error: float | None) -> None:
        settings.report_progress(Progress("mean", done, error=error))

    max_iterations = len(system.data.target.shapes) + len(system.data.source.shapes)
    mean_problem = Subproblems.mean_problem(system)
    reference_norm = ReferenceNorm(system)
    iterate = conjugate_gradients(
        mean_problem, max_iterations, settings.tolerance, monitor, reference_norm
    )
    error = iterate.summary.relative_error_bound(reference_norm)
    if error > settings.tolerance:
        series = response_evaluator(system, settings, dense=False, tolerance=settings.tolerance)
        mean = _optimal_path(system, system.data.without_noise(), settings, series, report)
        return Trajectory.from_stack(mean)
    report.error = max(report.error, error)
    return simulate(system, iterate.controls)


def _uncontrolled_mean(system: System) -> Trajectory:
    """Compute the mean path for U = 0 and its adjoint, by one sweep forwards and one backwards."""
    noiseless = system.with_data(system.data.without_noise())
    no_control = system.control.effort.space.zeros(1)
    sweep = ForwardBackwardSweep.run(noiseless, lambda *_: no_control, system.wiener.zeros()[None])
    X, V, U, gradient = (blocks[:, 0] for blocks in sweep)
    return Trajectory(X, V, U, adjoint=-gradient)


def pathwise_engine(system: System, settings: Settings, dense: bool) -> Engine:
    """Return an engine that solves each path anew, for a σ whose shapes depend on W.

    With γ = 0 the feedback does not depend on σ. So a path is the optimal mean plus the
    closed-loop response to that path's own noise increments.
    """
    report = SolveReport(modes=system.space.size if dense else None)
    data = system.data
    # The errors of the mean and of the response to the noise add up.
    evaluate = response_evaluator(system, settings, dense=dense, tolerance=settings.tolerance / 2)
    mean = _optimal_path(system, data.without_noise(), settings, evaluate, report)

    def solve_path(increments: Array) -> Trajectory:
        realised_noise = Noise.from_impulses(data.noise.impulses(increments))
        noise_data = replace(data.noise_only(), noise=realised_noise)
        path = mean + _optimal_path(system, noise_data, settings, evaluate, report)
        return Trajectory.from_stack(path)

    return PathwiseEngine(system, report, solve_path, settings.budget)


def _optimal_path(
    system: System,
    data: ProblemData,
    settings: Settings,
    evaluate: ResponseEvaluator,
    report: SolveReport,
) -> Array:
    """Return X, V and U, of shape (3, N + 1, unknowns), when every increment is 1."""
    unit_increments = np.ones((1, system.steps, data.noise.count))
    response = path_response(system.with_data(data), ModalRiccati, unit_increments)
    path, error = evaluate(data.shapes, response)
    report.error = max(report.error, error)
    if error > settings.tolerance:
        report.shortfall = "the full-order series ended early; raise solver.tolerance or cost.alpha"
    return path
