"""Sums over all modes: quadratic forms bᵀf(M⁻¹K)M⁻¹b = Σₖ f(λₖ)(φₖᵀb)², and traces Σₖ f(λₖ).

The known modes are summed exactly. On the remainder, f is a Chebyshev series Σⱼ cⱼTⱼ, and a form is
Σⱼ cⱼμⱼ with the moments μⱼ = xᵀM Tⱼ x of x = M⁻¹b. One set of moments serves every f, k solves give
2k of them, and |μⱼ| ≤ μ₀ bounds the truncation error. The mean of a form over white-noise loads is
the trace (Hutchinson's estimator).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import EPSILON, Array, require_finite, row_dots, safe_divide
from slq_fenicsx.solvers.modal.resolvent import chebyshev_coefficients, tail_sums
from slq_fenicsx.solvers.q_wiener.spectrum import SOLVER_SEED, Remainder, Spectrum
from slq_fenicsx.solvers.settings import Progress

#: Maps eigenvalues (k,) to the values of several functions that are not negative, with shape
#: (quantities, rows, k). The rows of one quantity have the same unit. It may be collective.
type SpectralFunction = Callable[[Array], Array]

#: The largest standard error of a trace that counts as converged, relative to the trace.
MAX_STANDARD_ERROR = 5e-3
#: Loads are taken in blocks of this many, which is wide enough for an efficient solve.
LOADS_PER_BLOCK = 16

# Sampling aims a little lower, since the standard error is itself an estimate.
_TARGET_STANDARD_ERROR = 4e-3
# Fewer random loads would leave the standard error too uncertain.
_MIN_RANDOM_LOADS = 32
# A covariance that decreases with λ needs at most some 500. One that is large in only a few modes
# of the remainder may need more than it is worth waiting for.
_MAX_RANDOM_LOADS = 2048
# The series of a trace is cut at this fraction of the remainder's part, which is far below the
# standard error.
_TRACE_TOLERANCE = 1e-4
# The nodes of a series are doubled from this number until its last quarter is round-off,
_MIN_NODES = 64
# but not beyond this number, nor once the coefficients take this fraction of the memory budget.
_MAX_NODES = 2**15
_MAX_BUDGET_FRACTION = 1 / 16
# A row that is smaller than this fraction of its quantity's largest needs no digits of its own.
_SMALL_ROW_FRACTION = 1e-4
# The truncation error is tested after every so many terms.
_TERMS_PER_TEST = 16


class TraceEstimate(NamedTuple):
    """Traces of shape (quantities, rows), and their standard errors, which are 0 on all modes."""

    values: Array
    standard_errors: Array


class _Series(NamedTuple):
    """A Chebyshev series, and for each k the sum of |cⱼ| over j ≥ k: (quantities, rows, terms)."""

    coefficients: Array
    tails: Array


class _ChebyshevMoments:
    """The moments μⱼ of a block of loads on the remainder, computed as far as they are needed."""

    def __init__(self, remainder: Remainder, loads: Array) -> None:
        self._mass = remainder.resolvent.mass
        self._polynomials = remainder.resolvent.polynomials_times(remainder.fields(loads))
        self._latest = next(self._polynomials)
        self._moments = [self._mass.squared_norms(self._latest)]

    def first(self, count: int) -> Array:
        """Return μ₀ … μ_{count−1}, with shape (count, loads). Collective."""
        moments = self._moments
        while len(moments) < count:
            following = next(self._polynomials)
            weighted = self._mass(following)
            products = np.array([row_dots(weighted, self._latest), row_dots(weighted, following)])
            mixed, squared = self._mass.space.sum_over_ranks(products)
            # T₂ₖ₋₁ = 2TₖTₖ₋₁ − T₁, and T₂ₖ = 2Tₖ² − T₀.
            moments.append(mixed if len(moments) == 1 else 2 * mixed - moments[1])
            moments.append(2 * squared - moments[0])
            self._latest = following
        return np.array(moments[:count])

    def forms(self, series: _Series, known: Array, tolerance: float) -> tuple[Array, float]:
        """Return the remainder's part of some forms, and its error. This is collective.

        The forms have the shape (quantities, rows, loads). The tolerance and the error are relative
        to their sums with `known`.
        """
        # The last quarter always stays in the tail, to stand for the terms beyond the nodes.
        max_terms = series.coefficients.shape[2] * 3 // 4
        for terms in range(_TERMS_PER_TEST, max_terms + 1, _TERMS_PER_TEST):
            moments = self.first(terms)
            forms = series.coefficients[:, :, :terms] @ moments
            totals = np.abs(known + forms)
            bounds = series.tails[:, :, terms, None] * moments[0]
            largest = totals.max(axis=1, keepdims=True)
            references = np.maximum(totals, _SMALL_ROW_FRACTION * largest)
            # Ranks may round differently, but must all decide alike.
            if self._mass.space.comm.bcast(bool((bounds <= tolerance * references).all())):
                break
        error = safe_divide(bounds.max(axis=1, keepdims=True), largest).max()
        return forms.clip(min=0.0), float(error)


def with_remainder(
    spectrum: Spectrum, function: SpectralFunction, loads: Callable[[slice], Array], known: Array
) -> tuple[Array, float]:
    """Complete the quadratic forms of some loads to the tolerance. This is collective.

    Args:
        spectrum: The modes, which must have a remainder.
        function: The functions f.
        loads: Gives the block of some of the loads.
        known: The forms' sums over the known modes, of shape (quantities, rows, loads).

    Returns:
        The sums over all modes, and a bound on their error relative to each quantity's largest.
    """
    assert spectrum.remainder is not None
    settings = spectrum.settings
    series = _series_on_remainder(spectrum, function)
    forms = np.empty_like(known)
    error = 0.0
    for first in range(0, known.shape[2], LOADS_PER_BLOCK):
        settings.report_progress(Progress("variances", first, known.shape[2]))
        block = slice(first, first + LOADS_PER_BLOCK)
        moments = _ChebyshevMoments(spectrum.remainder, loads(block))
        forms[..., block], block_error = moments.forms(
            series, known[..., block], settings.tolerance
        )
        error = max(error, block_error)
    return known + forms, error


class TraceEstimator:
    """An estimator of traces, which keeps its first random loads for further functions."""

    def __init__(self, spectrum: Spectrum) -> None:
        self._spectrum = spectrum
        self._kept_moments: list[_ChebyshevMoments] = []

    def __call__(self, function: SpectralFunction, tolerance: float) -> TraceEstimate:
        """Estimate Σₖ f(λₖ) over all modes. This is collective.

        Random loads are added until, for each quantity, the standard errors are small beside the
        largest trace. A series also ends once its error is within the tolerance, relative to the
        whole trace.
        """
        spectrum = self._spectrum
        settings = spectrum.settings
        known = function(spectrum.eigenvalues).sum(axis=2)
        if spectrum.remainder is None:
            return TraceEstimate(known, np.zeros_like(known))

        series = _series_on_remainder(spectrum, function)
        # This widens the allowance of the series by the tolerance times the known part.
        offset = tolerance / _TRACE_TOLERANCE * known[..., None]
        samples = np.zeros((*known.shape, 0))
        for block in range(_MAX_RANDOM_LOADS // LOADS_PER_BLOCK):
            forms, _ = self._moments(block).forms(series, offset, _TRACE_TOLERANCE)
            samples = np.concatenate([samples, forms], axis=2)
            count = samples.shape[2]
            # The squares of very small or very large costs might leave floating point.
            scales = samples.max(axis=2)
            deviations = scales * safe_divide(samples, scales[..., None]).std(axis=2, ddof=1)
            estimate = TraceEstimate(known + samples.mean(axis=2), deviations / np.sqrt(count))
            errors = safe_divide(estimate.standard_errors.max(axis=1), estimate.values.max(axis=1))
            error = settings.comm.bcast(float(errors.max()))
            settings.report_progress(Progress("trace", count, error=error))
            if count >= _MIN_RANDOM_LOADS and error <= _TARGET_STANDARD_ERROR:
                break
        return estimate

    def _moments(self, block: int) -> _ChebyshevMoments:
        """Return the moments of the block of random loads with this number."""
        if block < len(self._kept_moments):
            return self._kept_moments[block]
        spectrum = self._spectrum
        assert spectrum.remainder is not None
        (loads,) = spectrum.process.white_noise(SOLVER_SEED, [block], LOADS_PER_BLOCK)
        moments = _ChebyshevMoments(spectrum.remainder, loads)
        if block * LOADS_PER_BLOCK < _MIN_RANDOM_LOADS:
            self._kept_moments.append(moments)
        return moments


def _series_on_remainder(spectrum: Spectrum, function: SpectralFunction) -> _Series:
    """Interpolate some functions on the remainder's interval, down to round-off."""
    remainder = spectrum.remainder
    assert remainder is not None
    settings = spectrum.settings
    nodes = _MIN_NODES
    while nodes < 4 * remainder.covariance_degree:
        nodes *= 2
    while True:
        samples = require_finite(function(remainder.resolvent.eigenvalues_at_nodes(nodes)))
        coefficients = chebyshev_coefficients(samples, axis=2)
        tails = tail_sums(coefficients)
        last_quarter = tails[:, :, nodes * 3 // 4].max(axis=1)
        is_resolved = (last_quarter <= EPSILON * nodes * tails[:, :, 0].max(axis=1)).all()
        is_too_large = nodes >= _MAX_NODES or tails.nbytes > _MAX_BUDGET_FRACTION * settings.budget
        if settings.comm.bcast(bool(is_resolved or is_too_large)):
            return _Series(coefficients, tails)
        nodes *= 2
