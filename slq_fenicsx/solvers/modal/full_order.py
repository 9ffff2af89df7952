"""Optimal paths for γ = 0 without a basis of the data's shapes, where there would be too many."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.artificial.curvature import ReferenceNorm
from slq_fenicsx.solvers.artificial.optimisers import conjugate_gradients
from slq_fenicsx.solvers.artificial.subproblems import Subproblems
from slq_fenicsx.solvers.engine import Engine, PathwiseEngine, Report
from slq_fenicsx.solvers.modal.chebyshev import ChebyshevSeries
from slq_fenicsx.solvers.modal.oscillators import Response, path_response
from slq_fenicsx.solvers.modal.riccati import ModalRiccati
from slq_fenicsx.solvers.modes import dense_modes
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.system.data import Data, Noise
from slq_fenicsx.system.paths import Trajectory, simulate
from slq_fenicsx.system.system import System

#: Applies a response to any shapes. Returns it on the mesh, with its relative error.
type Calculus = Callable[[Array, Response], tuple[Array, float]]


def calculus(system: System, settings: Settings, dense: bool, tolerance: float) -> Calculus:
    if not dense:
        return ChebyshevSeries(system, settings, tolerance).apply
    modes = dense_modes(system.dynamics)

    def apply(shapes: Array, response: Response) -> tuple[Array, float]:
        return modes.basis.lift(response(modes.eigenvalues, modes.coordinates(shapes))), 0.0

    return apply


def full_order_mean(system: System, settings: Settings, report: Report) -> Trajectory:
    """Conjugate gradients are the faster way unless α is small. They get as long as a series would
    take, which is about one iteration for each shape of the data.
    """

    def monitor(done: int, error: float | None) -> None:
        settings.report_progress(Progress("mean", done, error=error))

    cap = len(system.data.target.shapes) + len(system.data.source.shapes)
    problems = Subproblems.mean(system)
    reference_norm = ReferenceNorm(system)
    solved = conjugate_gradients(problems, cap, settings.tolerance, monitor, reference_norm)
    if (error := solved.outcome.error(reference_norm)) > settings.tolerance:
        series = calculus(system, settings, False, settings.tolerance)
        data = system.data.without_noise()
        return Trajectory.of_stack(_optimal_path(system, data, settings, series, report))
    report.error = max(report.error, error)
    return simulate(system, solved.controls)


def path_by_path(system: System, settings: Settings, dense: bool) -> Engine:
    """For a σ whose shapes change with W. With γ = 0 the feedback does not depend on σ."""
    report = Report(modes=system.space.size if dense else None)
    data = system.data
    apply = calculus(system, settings, dense, settings.tolerance / 2)
    mean = _optimal_path(system, data.without_noise(), settings, apply, report)

    def solve_path(increments: Array) -> Trajectory:
        march_with_impulses = replace(
            data.noise_only(), noise=Noise.of_impulses(data.noise.impulses(increments))
        )
        return Trajectory.of_stack(
            mean + _optimal_path(system, march_with_impulses, settings, apply, report)
        )

    return PathwiseEngine(system, report, solve_path, settings.budget)


def _optimal_path(
    system: System, data: Data, settings: Settings, apply: Calculus, report: Report
) -> Array:
    """The three quantities when every increment is 1."""
    ones = np.ones((1, system.steps, data.noise.count))
    stack, error = apply(data.shapes, path_response(system.with_data(data), ModalRiccati, ones))
    report.error = max(report.error, error)
    if error > settings.tolerance:
        report.shortfall = "the full-order series ended early; raise solver.tolerance or cost.alpha"
    return stack
