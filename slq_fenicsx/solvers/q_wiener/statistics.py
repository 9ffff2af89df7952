"""Costs, variances and mean squares of uncoupled modes with a Q-Wiener process.

Each is that of the problem without the process, plus a sum over all modes.
"""

from collections.abc import Container

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import warn
from slq_fenicsx.solvers.engine import CONTROL, Engine, OutputMap, PointMoments
from slq_fenicsx.solvers.q_wiener.oscillators import NoiseDrivenModes
from slq_fenicsx.solvers.q_wiener.quadrature import (
    MAX_STANDARD_ERROR,
    TraceEstimator,
    with_remainder,
)
from slq_fenicsx.solvers.q_wiener.spectrum import Spectrum

# Estimated moments hold to `MAX_STANDARD_ERROR` only, so their series may end at this bound.
_MOMENT_TOLERANCE = MAX_STANDARD_ERROR / 5


class UncoupledStatistics:
    """The statistics of an optimum with uncoupled modes and a σ that is not random.

    Args:
        base: The engine of the problem without the Q-Wiener process. Its report is updated.
        spectrum: The modes.
    """

    def __init__(self, base: Engine, spectrum: Spectrum) -> None:
        self._base = base
        self._spectrum = spectrum
        self._modes = NoiseDrivenModes(spectrum.system)
        self._trace = TraceEstimator(spectrum)

    def add_costs_to_report(self) -> None:
        """Add what the process costs, with the optimal control and with none. Collective."""
        report = self._base.report
        assert report.expected_cost is not None
        assert report.uncontrolled_cost is not None
        estimate = self._trace(self._modes.costs, self._spectrum.settings.tolerance)
        optimal, uncontrolled = estimate.values[:, 0].tolist()
        report.expected_cost += optimal
        report.uncontrolled_cost += uncontrolled
        report.expected_cost_error = float(estimate.standard_errors[0, 0])
        costs = np.array([[report.expected_cost], [report.uncontrolled_cost]])
        _warn_if_uncertain("an expected cost", costs, estimate.standard_errors)

    def at_points(self, output_map: OutputMap, steps: Container[int]) -> PointMoments | None:
        """Return the means and variances at some steps, or None if they must be sampled."""
        spectrum = self._spectrum
        if spectrum.remainder is not None and output_map.point_loads is None:
            return None
        without_process = self._base.moments(output_map, steps)
        if without_process is None:
            return None
        kept_steps = [n for n in range(spectrum.system.steps + 1) if n in steps]

        def modal_variances(eigenvalues: Array) -> Array:
            return self._modes.variances(eigenvalues)[:, kept_steps]

        # The control is distributed, so it is evaluated like the state.
        variances = modal_variances(spectrum.eigenvalues) @ output_map.state(spectrum.shapes) ** 2
        if spectrum.remainder is not None and variances.size:
            assert output_map.point_loads is not None
            variances, error = with_remainder(
                spectrum, modal_variances, output_map.point_loads, variances
            )
            self._base.report.add_series_error(error)
        by_step = zip(without_process, variances.swapaxes(0, 1), strict=True)
        return ((mean, variance + added) for (mean, variance), added in by_step)

    def exact_mean_squares(self) -> Array | None:
        """Return the table of `MOMENTS` if all modes are known, and otherwise None."""
        spectrum = self._spectrum
        without_process = self._base.mean_squares() if spectrum.remainder is None else None
        if without_process is None:
            return None
        l2_norm = spectrum.system.plant.l2_norm
        assert l2_norm is not None
        l2_weights = l2_norm.matrix.squared_norms(spectrum.shapes)
        added = self._modal_mean_squares(spectrum.eigenvalues, l2_weights).sum(axis=2)
        return np.asarray(without_process + added.T)

    def estimated_mean_squares(self) -> Array | None:
        """Return the table of `MOMENTS` as a stochastic trace, or None if it is not a trace."""
        l2_norm = self._spectrum.system.plant.l2_norm
        assert l2_norm is not None
        if l2_norm.combination is None:
            return None
        without_process = self._base.mean_squares()
        if without_process is None:
            return None
        l2_weight = l2_norm.combination.mass
        added = self._trace(
            lambda eigenvalues: self._modal_mean_squares(eigenvalues, l2_weight), _MOMENT_TOLERANCE
        )
        table = np.asarray(without_process + added.values.T)
        _warn_if_uncertain("a moment", table.T, added.standard_errors)
        return table

    def _modal_mean_squares(self, eigenvalues: Array, l2_weights: Array | float) -> Array:
        """Return each mode's part of `MOMENTS`, of shape (4, N + 1, modes).

        `l2_weights` is the squared L² norm of each mode.
        """
        variances = self._modes.variances(eigenvalues)
        displacement, velocity = variances[:CONTROL]
        energy = (velocity + eigenvalues * displacement) / 2
        effort = (self._spectrum.system.control.mass_multiple or 0.0) * variances[CONTROL]
        return np.array([l2_weights * displacement, l2_weights * velocity, energy, effort])


def _warn_if_uncertain(subject: str, values: Array, standard_errors: Array) -> None:
    """Warn if, in any row, a standard error is too large beside the row's largest value."""
    if (standard_errors.max(axis=1) > MAX_STANDARD_ERROR * values.max(axis=1)).any():
        warn(
            f"noise.covariance: excites so few of the higher modes that {subject} has a "
            f'standard error above {MAX_STANDARD_ERROR:.1%}; solver.modes = "dense" is exact'
        )
