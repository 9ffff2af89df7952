"""Fitting a stable, minimum-phase shaping filter to a tabulated power spectral density (PSD).

The target PSD is linear between the rows of the table on log-log axes, and falls off as f^±6 beyond
its ends. The model is a product of quadratics qₖ(s) = s² + 2ζₖωₖs + ωₖ²:

    log PSD(ω) = c + 6 log ω + Σₖ signₖ log |qₖ(iω)|²

where the sign is 1 in the numerator and −1 in the denominator. The parameters c, log ωₖ and log ζₖ
are fitted by nonlinear least squares, and the order grows greedily: each new pair of quadratics
starts at the largest error. If that stalls, the search resumes from its best fit with more starting
points, all within the table, and more weight on the table's corners. That is a heuristic: it need
not find the best fit, nor the lowest order. The tuning constants are empirical.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime import limits
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.signals.filters import Filter, quadratic_roots

#: A fit is acceptable if its largest error is at most this many dB.
ACCEPTABLE_ERROR_DB = 0.3
# The search aims a little lower, since it measures the error at finitely many frequencies.
_TARGET_ERROR_DB = 0.9 * ACCEPTABLE_ERROR_DB
# Minimax refinement is tried only on fits this close, since it is costly.
_MINIMAX_THRESHOLD_DB = 4 * ACCEPTABLE_ERROR_DB
# A higher order must reduce the error to this fraction to be worth its states.
_REQUIRED_ERROR_RATIO = 0.97
# The search ends once the order exceeds that of the best fit by more than this.
_MAX_UNPRODUCTIVE_ORDER = 8
# The resumed search gives up sooner, since its steps cost more and no order fits a rough table.
_MAX_UNPRODUCTIVE_ORDER_WHEN_RESUMED = 2
# From the natural logarithm of a ratio of powers to decibels.
_DECIBELS_PER_LOG = 10 / np.log(10)

# The filter has this many zeros at s = 0, and as many more poles than zeros.
_ROLL_OFF_ORDER = 3
# So beyond the table, the PSD falls as this power of the frequency.
_TAIL_EXPONENT = 2 * _ROLL_OFF_ORDER

# Bounds on ζ, which keep the filter strictly stable and the two roots of a quadratic finite.
_MIN_DAMPING_RATIO = 5e-4
_MAX_DAMPING_RATIO = 100.0
# log ω may lie this far outside the table.
_MAX_LOG_OMEGA_OVERHANG = 5
# The starting values of log ζ for the poles at the two ends of the table, and in its middle.
_START_LOG_DAMPING_AT_ENDS = -0.5
_START_LOG_DAMPING_IN_MIDDLE = 0.0
# An added pair of quadratics is tried from each of these log ζ, from broad to sharp.
_START_LOG_DAMPINGS_OF_NEW_PAIR = (-0.7, -2.0, -3.5)
# The resumed search also tries this log ζ, for the steps that some test profiles have.
_START_LOG_DAMPING_AT_A_STEP = -5.0

# The fit uses three sets of frequencies. This many are evenly spaced in log f across the table.
_UNIFORM_POINTS = 300
# At most this many are the table's own, to which the midpoints between them are added.
_MAX_TABLE_POINTS = 1500
# The rest lie at these distances in log f beyond either end of the table.
_TAIL_OFFSETS = np.geomspace(0.005, 7, 40)
# The resumed search adds points at these distances in log f on both sides of each row, or else
# least squares would hardly see the corners of a step.
_CORNER_OFFSETS = np.geomspace(1e-4, 0.05, 8)
# It does so only for a table of break points, taken to have at most this many rows.
_MAX_CORNERS = 40
# The error is measured on a finer grid of this many points.
_CHECK_POINTS = 40 * _UNIFORM_POINTS
# That grid reaches this far beyond the table in log f.
_CHECK_OVERHANG = 3
# The error is also measured at these multiples of min(ζ, 1) around each log ω, since the peak of a
# lightly damped quadratic could lie between the points of the grid.
_RESONANCE_OFFSETS = np.linspace(-3, 3, 49)

# Least squares stops early, since each fit is only a candidate or a step of an outer iteration.
_LEAST_SQUARES_TOLERANCE = 1e-4
_LEAST_SQUARES_EVALUATIONS = 40
# The number of reweightings in Lawson's algorithm.
_LAWSON_ITERATIONS = 8
# This is added to each residual, so that a point where the error changes sign keeps some weight.
_LAWSON_RESIDUAL_OFFSET = 0.003
# No weight falls below this fraction of the mean.
_LAWSON_MIN_WEIGHT = 0.01

# Where f·PSD changes by less than this fraction between two rows, it is integrated as a constant.
_CONSTANT_SEGMENT = 1e-9

# The layout of the vector of parameters: c, and then log ω and log ζ of each quadratic in turn.
_LOG_SCALE = 0
_QUADRATICS = slice(1, None)
_LOG_OMEGAS = slice(1, None, 2)
_LOG_DAMPINGS = slice(2, None, 2)
# The signs of quadratics.
_NUMERATOR = 1
_DENOMINATOR = -1


class PsdFit(NamedTuple):
    """A tabulated PSD, and the shaping filter that makes approximately that PSD of white noise.

    Attributes:
        table: Rows of a frequency in Hz and a one-sided PSD, shape (rows, 2).
        filter: The fitted filter.
        error_db: The largest error of its PSD in dB, also beyond the table's ends.
    """

    table: Array
    filter: Filter
    error_db: float

    def table_psd(self, frequencies: Array) -> Array:
        """Return the table's PSD at frequencies in Hz: interpolated, or on its tails."""
        return np.exp(_target_log_psd(np.log(self.table), np.log(frequencies)))

    @property
    def table_rms(self) -> float:
        """The RMS of a signal with the table's PSD from its first row to its last: no tails."""
        # ∫ PSD df = ∫ g d(log f), where g = f·PSD is exponential in log f between two rows. Its
        # mean over such a segment is the logarithmic mean Δg / Δlog g.
        log_table = np.log(self.table)
        g = self.table.prod(axis=1)
        log_g_changes = np.diff(log_table.sum(axis=1))
        divisors = np.where(log_g_changes == 0, 1.0, log_g_changes)
        means = np.where(np.abs(log_g_changes) > _CONSTANT_SEGMENT, np.diff(g) / divisors, g[1:])
        return float(np.sqrt(means @ np.diff(log_table[:, 0])))


@lru_cache(maxsize=16)
def fit_shaping_filter(rows: tuple[tuple[float, ...], ...]) -> PsdFit:
    """Fit a shaping filter to a PSD.

    Args:
        rows: Pairs of a frequency in Hz and a one-sided PSD. All are positive, and the frequencies
            ascend. They are tuples so that the result can be cached.
    """
    table = np.array(rows)
    log_table = np.log(table)
    # Centring both logarithms makes the fit independent of the units.
    centre = (log_table[0] + log_table[-1]) / 2
    fitter = _LogPsdFitter(log_table - centre)
    best = _search_orders(
        fitter, fitter.fit_lowest_order(), fitter.starts_at_largest_error, _MAX_UNPRODUCTIVE_ORDER
    )
    if best.error_db > ACCEPTABLE_ERROR_DB:
        fitter = _LogPsdFitter(log_table - centre, resolve_corners=len(table) <= _MAX_CORNERS)
        best = _search_orders(
            fitter, best, fitter.starts_within_table, _MAX_UNPRODUCTIVE_ORDER_WHEN_RESUMED
        )

    log_frequency_unit, log_psd_unit = centre
    omega_unit = 2 * np.pi * np.exp(log_frequency_unit)
    omegas, damping_ratios = np.exp(best.parameters[_QUADRATICS].reshape(-1, 2).T)

    def roots(sign: int) -> Array:
        chosen = best.signs == sign
        return omega_unit * quadratic_roots(omegas[chosen], damping_ratios[chosen])

    # A one-sided PSD is 2|H|².
    scale = np.sqrt(np.exp(best.parameters[_LOG_SCALE] + log_psd_unit) / 2)
    shaping_filter = Filter(
        zeros=np.append(roots(_NUMERATOR), np.zeros(_ROLL_OFF_ORDER)),
        poles=roots(_DENOMINATOR),
        gain=scale * omega_unit**_ROLL_OFF_ORDER,
    )
    return PsdFit(table, shaping_filter, best.error_db)


class _PsdModel(NamedTuple):
    """A fitted model of the log PSD, with its errors on the fine grid.

    Attributes:
        parameters: c, and then log ω and log ζ of each quadratic.
        signs: 1 for each quadratic in the numerator, and −1 for each in the denominator.
        mean_square_error: The mean square of the error in log PSD.
        error_db: The largest error in dB.
        worst_log_frequency: Where the largest error is.
    """

    parameters: Array
    signs: Array
    mean_square_error: float
    error_db: float
    worst_log_frequency: float

    @property
    def order(self) -> int:
        """The number of poles."""
        return 2 * int(np.count_nonzero(self.signs == _DENOMINATOR))


class _Quadratic(NamedTuple):
    """The parameters log ω and log ζ of one quadratic."""

    log_omega: float
    log_damping: float


def _search_orders(
    fitter: "_LogPsdFitter",
    model: _PsdModel,
    choose_starts: Callable[[_PsdModel], list[_Quadratic]],
    max_unproductive_order: int,
) -> _PsdModel:
    """Raise a model's order by two at a time, until the fit is close enough or stops improving."""
    best = model
    while best.error_db > _TARGET_ERROR_DB and model.order + 2 <= limits.FILTER_ORDER:
        model = fitter.add_quadratic_pair(model, choose_starts(model))
        candidate = model
        if model.error_db < _MINIMAX_THRESHOLD_DB:
            candidate = fitter.refine_minimax(model)
        is_better = candidate.error_db < _REQUIRED_ERROR_RATIO * best.error_db
        if is_better or candidate.error_db <= _TARGET_ERROR_DB:
            best = candidate
        elif model.order > best.order + max_unproductive_order:
            break
    return best


class _LogPsdFitter:
    """Fits of the model to a table of log frequency and log PSD. All points are log frequencies."""

    def __init__(self, log_table: Array, resolve_corners: bool = False) -> None:
        self._log_table = log_table
        table_points = log_table[:, 0]
        self._low = table_points[0]
        self._high = table_points[-1]
        stride = math.ceil(len(table_points) / _MAX_TABLE_POINTS)
        thinned = table_points[::stride]
        self._fit_points = np.concatenate(
            [
                np.linspace(self._low, self._high, _UNIFORM_POINTS),
                thinned,
                (thinned[1:] + thinned[:-1]) / 2,
                self._low - _TAIL_OFFSETS,
                self._high + _TAIL_OFFSETS,
            ]
        )
        if resolve_corners:
            offsets = np.append(-_CORNER_OFFSETS, _CORNER_OFFSETS)
            self._fit_points = np.append(self._fit_points, np.add.outer(table_points, offsets))
        fine_grid = np.linspace(
            self._low - _CHECK_OVERHANG, self._high + _CHECK_OVERHANG, _CHECK_POINTS
        )
        self._check_points = np.concatenate([fine_grid, table_points, self._fit_points])

    def fit_lowest_order(self) -> _PsdModel:
        """Fit s³ over three quadratics, which start at the table's ends and in its middle."""
        quadratics = [
            (self._low, _START_LOG_DAMPING_AT_ENDS),
            ((self._low + self._high) / 2, _START_LOG_DAMPING_IN_MIDDLE),
            (self._high, _START_LOG_DAMPING_AT_ENDS),
        ]
        log_scale = 0.0
        signs = np.full(len(quadratics), _DENOMINATOR)
        return self._fit_least_squares(np.append(log_scale, quadratics), signs)

    def starts_at_largest_error(self, model: _PsdModel) -> list[_Quadratic]:
        """Return quadratics from broad to sharp at the largest error, which may be on a tail."""
        return [
            _Quadratic(model.worst_log_frequency, log_damping)
            for log_damping in _START_LOG_DAMPINGS_OF_NEW_PAIR
        ]

    def starts_within_table(self, model: _PsdModel) -> list[_Quadratic]:
        """Return quadratics where the model is most above the table, and most below it.

        Far out on a tail the error is often largest, but a pair that starts there stays useless.
        """
        points = self._fit_points.clip(self._low, self._high)
        residuals = self._residuals(model.parameters, model.signs, points)
        return [
            _Quadratic(points[index], log_damping)
            for index in (residuals.argmax(), residuals.argmin())
            for log_damping in (*_START_LOG_DAMPINGS_OF_NEW_PAIR, _START_LOG_DAMPING_AT_A_STEP)
        ]

    def add_quadratic_pair(self, model: _PsdModel, starts: list[_Quadratic]) -> _PsdModel:
        """Refit with two more zeros and poles, which cancel at first. The best start is kept."""
        signs = np.append(model.signs, [_NUMERATOR, _DENOMINATOR])
        candidates = []
        for quadratic in starts:
            start = np.append(model.parameters, [quadratic, quadratic])
            candidates.append(self._fit_least_squares(start, signs))
        return min(candidates, key=lambda candidate: candidate.mean_square_error)

    def refine_minimax(self, model: _PsdModel) -> _PsdModel:
        """Lower the largest error by Lawson's algorithm: iteratively reweighted least squares."""
        best = model
        weights = np.ones(len(self._fit_points))
        for _ in range(_LAWSON_ITERATIONS):
            residuals = self._residuals(model.parameters, model.signs, self._fit_points)
            weights *= np.abs(residuals) + _LAWSON_RESIDUAL_OFFSET
            weights = (weights / weights.mean()).clip(min=_LAWSON_MIN_WEIGHT)
            model = self._fit_least_squares(model.parameters, model.signs, np.sqrt(weights))
            if model.error_db < best.error_db:
                best = model
        return best

    def _fit_least_squares(
        self, start: Array, signs: Array, weights: Array | float = 1.0
    ) -> _PsdModel:
        """Minimise Σ (weight · residual)² over the fitting points, from starting parameters."""
        from scipy.optimize import least_squares

        lower, upper = self._parameter_bounds(len(start))
        result = least_squares(
            lambda parameters: weights * self._residuals(parameters, signs, self._fit_points),
            start.clip(lower, upper),
            jac=lambda parameters: (weights * _gradients(parameters, signs, self._fit_points)).T,
            bounds=(lower, upper),
            ftol=_LEAST_SQUARES_TOLERANCE,
            max_nfev=_LEAST_SQUARES_EVALUATIONS,
        )
        return self._measure_errors(result.x, signs)

    def _parameter_bounds(self, count: int) -> tuple[Array, Array]:
        lower = np.full(count, -np.inf)
        lower[_LOG_OMEGAS] = self._low - _MAX_LOG_OMEGA_OVERHANG
        lower[_LOG_DAMPINGS] = np.log(_MIN_DAMPING_RATIO)
        upper = np.full(count, np.inf)
        upper[_LOG_OMEGAS] = self._high + _MAX_LOG_OMEGA_OVERHANG
        upper[_LOG_DAMPINGS] = np.log(_MAX_DAMPING_RATIO)
        return lower, upper

    def _measure_errors(self, parameters: Array, signs: Array) -> _PsdModel:
        log_omegas = parameters[_LOG_OMEGAS, None]
        half_widths = np.exp(parameters[_LOG_DAMPINGS, None]).clip(max=1.0)
        points = np.append(self._check_points, log_omegas + half_widths * _RESONANCE_OFFSETS)
        errors = np.abs(self._residuals(parameters, signs, points))
        return _PsdModel(
            parameters=parameters,
            signs=signs,
            mean_square_error=float(np.mean(errors**2)),
            error_db=float(_DECIBELS_PER_LOG * errors.max()),
            worst_log_frequency=float(points[errors.argmax()]),
        )

    def _residuals(self, parameters: Array, signs: Array, points: Array) -> Array:
        """Return the model's log PSD minus the target's, at each point."""
        quadratics = _evaluate_quadratics(parameters, points)
        log_psd = (
            parameters[_LOG_SCALE]
            + _TAIL_EXPONENT * points
            + signs @ np.log(quadratics.squared_magnitude)
        )
        return np.asarray(log_psd - _target_log_psd(self._log_table, points))


class _QuadraticValues(NamedTuple):
    """The parts of qₖ(iω), with a row for each quadratic and a column for each ω.

    Attributes:
        real: The real part ωₖ² − ω².
        imaginary_squared: The squared imaginary part (2ζₖωₖω)².
        natural_squared: ωₖ², as one column.
    """

    real: Array
    imaginary_squared: Array
    natural_squared: Array

    @property
    def squared_magnitude(self) -> Array:
        """|qₖ(iω)|²."""
        return self.real**2 + self.imaginary_squared


def _evaluate_quadratics(parameters: Array, points: Array) -> _QuadraticValues:
    natural_squared = np.exp(2 * parameters[_LOG_OMEGAS, None])
    damping_squared = np.exp(2 * parameters[_LOG_DAMPINGS, None])
    omega_squared = np.exp(2 * points)
    return _QuadraticValues(
        real=natural_squared - omega_squared,
        imaginary_squared=4 * damping_squared * natural_squared * omega_squared,
        natural_squared=natural_squared,
    )


def _gradients(parameters: Array, signs: Array, points: Array) -> Array:
    """Return the derivatives of the model's log PSD, shape (parameters, points)."""
    quadratics = _evaluate_quadratics(parameters, points)
    # The derivatives of |qₖ|², which the chain rule turns into those of signₖ log |qₖ|².
    by_log_damping = 2 * quadratics.imaginary_squared
    by_log_omega = 4 * quadratics.real * quadratics.natural_squared + by_log_damping
    chain_factor = signs[:, None] / quadratics.squared_magnitude
    gradients = np.empty((len(parameters), len(points)))
    gradients[_LOG_SCALE] = 1.0
    gradients[_LOG_OMEGAS] = by_log_omega * chain_factor
    gradients[_LOG_DAMPINGS] = by_log_damping * chain_factor
    return gradients


def _target_log_psd(log_table: Array, points: Array) -> Array:
    """Interpolate a table of log frequency and log PSD, and continue it by its tails."""
    log_frequencies, log_psds = log_table.T
    distance_outside = np.abs(points - points.clip(log_frequencies[0], log_frequencies[-1]))
    interpolated = np.interp(points, log_frequencies, log_psds)
    return np.asarray(interpolated - _TAIL_EXPONENT * distance_outside)
