"""The performance of a large sampled loop by quadrature, which spares its Lyapunov equation.

With the open loop's Gramians, the figures depend on the loop only through the covariances of the
control with itself and with a few outputs. Their spectra take work in proportion to the number of
modes at each frequency. docs/synthesis.md derives the formulas.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Complex
from slq_fenicsx.synthesis.analysis.closed_loop import ClosedLoop
from slq_fenicsx.synthesis.analysis.performance import Performance
from slq_fenicsx.synthesis.frequency.grids import aliased_poles, gauss_quadrature, refine_near_poles
from slq_fenicsx.synthesis.frequency.stacks import (
    adjoint,
    plus_diagonal,
    product,
    sensitivity_and_determinant,
)
from slq_fenicsx.synthesis.reduction.statespace import StateSpace

# With fewer modes, the Lyapunov equation is as fast.
_MIN_MODES = 60
# On panels no wider than their distance to a pole, so many Gauss points leave an error of 10⁻⁸.
_POINTS_PER_PANEL = 6
# The first panels, for each half turn of the phase that the delay and the hold cause.
_PANELS_PER_HALF_TURN = 4
# log det(I − KG) changes by about a panel's width over its distance to a closed-loop pole. The
# panel is bisected if that change is larger than this, at most so many times.
_MAX_LOG_CHANGE = 0.5
_MAX_BISECTIONS = 30
# The quadrature is used if it agrees this well with the Lyapunov equation on the nominal plant.
# That leaves it two digits to lose on other plants.
_TOLERANCE = 1e-5


class PerformanceCurve:
    """A loop's performance as a function of the frequency factor, by the fastest accurate way.

    Args:
        nominal: The loop on the nominal plant.
        goals: The numbers of the goals whose RMS is wanted. The others get the RMS 0.
    """

    def __init__(self, nominal: ClosedLoop, goals: Sequence[int]) -> None:
        self._nominal = nominal
        self._goals = goals
        self._uses_quadrature = False
        plant = nominal.system.plant
        if nominal.system.timing.sample_time and len(plant.omegas) >= _MIN_MODES:
            exact = nominal.performance(goals)
            approximate = spectral_performance(nominal, goals) if exact.is_finite else None
            if approximate is not None:
                self._uses_quadrature = exact.relative_distance(approximate, plant) <= _TOLERANCE

    @property
    def complexity(self) -> int:
        """The power of the number of modes as which the work for one factor grows."""
        return 2 if self._uses_quadrature else 3

    def at(self, factor: float) -> Performance:
        """The performance at one factor, which is infinite if the loop has no stationary state."""
        loop = self._nominal.with_factor(factor)
        if self._uses_quadrature and loop is not self._nominal:
            performance = spectral_performance(loop, self._goals)
            if performance is not None:
                return performance
        return loop.performance(self._goals)


class _Figure(NamedTuple):
    """A mean square, as uncontrolled + 2 E (rows · x)ᵀu + E uᵀ weight u."""

    uncontrolled: float
    rows: Complex
    weight: Array


def spectral_performance(loop: ClosedLoop, goals: Sequence[int]) -> Performance | None:
    """Integrate the figures of a sampled loop. Return None unless its Nyquist curve is stable."""
    quadrature = _resolving_quadrature(loop)
    if quadrature is None:
        return None
    omegas, weights = quadrature
    system = loop.system
    plant = system.plant
    A, B, C = system.decoupled
    X = system.decoupled_covariance
    figures = [_figure(system, goal) for goal in (None, *goals)]

    # With R = (z − A)⁻¹, the uncontrolled state has the spectrum X + RAX + (RAX)ᴴ.
    rows = np.vstack([C, *(figure.rows for figure in figures)])
    X_rows = X @ rows.conj().T
    columns = np.hstack([B, A.times(X_rows)])
    responses = A.response(rows, columns, system.frequency_points(omegas))
    to_outputs, causal_part = np.split(responses, [plant.actuator_count], axis=2)
    spectrum = rows @ X_rows + causal_part + adjoint(causal_part)

    sensors = slice(len(C))
    others = slice(len(C), None)
    K = loop.controller_response(omegas) * system.delay_response(omegas)
    S, _ = sensitivity_and_determinant(K, to_outputs[:, sensors])
    U = product(S, K)
    Sigma = plus_diagonal(spectrum[:, sensors, sensors], system.reading_noise)
    control_spectrum = product(U, Sigma, adjoint(U))
    cross_spectrum = U @ spectrum[:, sensors, others]
    cross_spectrum += control_spectrum @ adjoint(to_outputs[:, others])

    # Negative frequencies give the conjugate, and the spectra are per sample.
    weights = 2 * system.timing.sample_time * weights
    control = np.tensordot(weights, control_spectrum.real, 1)
    crosses = np.hsplit(np.tensordot(weights, cross_spectrum.real, 1), len(figures))
    twice_cost, *of_goals = (
        figure.uncontrolled + 2 * np.trace(cross) + np.sum(figure.weight * control)
        for figure, cross in zip(figures, crosses, strict=True)
    )
    goal_squares = np.zeros(len(plant.channels.goals))
    goal_squares[list(goals)] = of_goals
    control_squares = np.diag(plant.control_scaling @ control @ plant.control_scaling.T)
    return Performance(
        cost=float(twice_cost + plant.alpha * np.trace(control)) / 2,
        actuator_rms=np.sqrt(control_squares.clip(min=0.0)),
        goal_rms=np.sqrt(goal_squares.clip(min=0.0)),
    )


def _figure(system: StateSpace, goal: int | None) -> _Figure:
    """Remove the term xᵀQx from a quadratic form, by its Gramian P = AᴴPA + Q."""
    A, B, _ = system.decoupled
    form = system.decoupled_form(goal)
    P = system.decoupled_gramian(goal)
    PB = P @ B
    return _Figure(
        uncontrolled=float(np.sum(P.T * system.decoupled_W).real) + form.constant,
        rows=(A.conj().T.times(PB) + form.N).conj().T,
        weight=(B.conj().T @ PB).real + form.R,
    )


def _resolving_quadrature(loop: ClosedLoop) -> tuple[Array, Array] | None:
    """Points and weights that resolve the poles of the open and of the closed loop.

    The latter are the zeros of det(I − KG), and show in its logarithm. The result is None unless
    the controller is stable, and that logarithm is resolved, and its phase has no net change.
    """
    h, delay = loop.system.timing
    if (loop.controller_poles.real >= 0).any():
        return None
    poles = aliased_poles(np.append(loop.system.poles, loop.controller_poles), h)
    edges = np.linspace(0, np.pi / h, _PANELS_PER_HALF_TURN * (delay + 1) + 1)
    edges = refine_near_poles(edges, poles)
    determinants = loop.frequency_responses(edges).determinants
    for _ in range(_MAX_BISECTIONS):
        steps = np.log(determinants[1:] / determinants[:-1])
        is_coarse = np.abs(steps) > _MAX_LOG_CHANGE
        if not is_coarse.any():
            is_stable = determinants[0].real > 0 and abs(steps.imag.sum()) < np.pi / 2
            return gauss_quadrature(edges, _POINTS_PER_PANEL) if is_stable else None
        after = 1 + np.flatnonzero(is_coarse)
        midpoints = (edges[after - 1] + edges[after]) / 2
        at_midpoints = loop.frequency_responses(midpoints).determinants
        edges = np.insert(edges, after, midpoints)
        determinants = np.insert(determinants, after, at_midpoints)
    return None
