"""Scalar continuous-time transfer functions, in zero-pole-gain form.

The roots are stored because polynomial coefficients lose the digits of sharp resonances.
Frequencies are in Hz, and `omega` is an angular frequency.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Complex, Mask
from slq_fenicsx.signals.lti import LTISystem
from slq_fenicsx.signals.roots import (
    log_product,
    roots_of_sum,
    sample_points,
    with_multiple_roots_restored,
)
from slq_fenicsx.signals.triangular import TriangularForm

# A relative difference this small, a few hundred ε, is round-off: two such roots are equal, such an
# imaginary part is zero, and a sum this small beside its terms has cancelled.
_ROUND_OFF = 1e-13
# The zeros of a sum are refined if its response is off by more than this, relative to its terms.
_SUM_TOLERANCE = 1e-9
# A computed zero cancels a pole if that changes the response by about this fraction at most.
_CANCELLATION_TOLERANCE = 1e-8
# A pole with no more than this damping ratio counts as unstable, since rounding can move a pole
# that lies on the imaginary axis slightly to the left. The value is empirical.
_MIN_DAMPING_RATIO = 1e-9


@dataclass(frozen=True, eq=False)
class Filter:
    """The transfer function H(s) = gain · Π(s − zeros) / Π(s − poles).

    Complex roots come in conjugate pairs. `*` connects two filters in series and `+` in parallel,
    and both cancel a zero against an equal pole.
    """

    zeros: Complex
    poles: Complex
    gain: float

    @classmethod
    def constant(cls, gain: float) -> "Filter":
        """Return the filter H(s) = gain."""
        return cls(np.zeros(0, dtype=complex), np.zeros(0, dtype=complex), gain)

    @property
    def order(self) -> int:
        """The number of poles."""
        return len(self.poles)

    @property
    def relative_degree(self) -> int:
        """The number r of poles minus that of zeros. At high frequencies, H(s) ≈ gain/sʳ."""
        return len(self.poles) - len(self.zeros)

    @property
    def is_one(self) -> bool:
        """Whether H(s) = 1."""
        return len(self.poles) == 0 and len(self.zeros) == 0 and self.gain == 1

    @property
    def roots(self) -> Complex:
        """The zeros, and then the poles."""
        return np.append(self.zeros, self.poles)

    @property
    def unstable_poles(self) -> Complex:
        """The poles on the imaginary axis or to its right."""
        return self.poles[_is_unstable(self.poles)]

    @property
    def corner_frequencies(self) -> list[float]:
        """The distinct corner frequencies |pole|/2π in Hz, to four digits, in ascending order."""
        frequencies = np.abs(self.poles) / (2 * np.pi)
        return sorted({float(f"{frequency:.4g}") for frequency in frequencies})

    def __mul__(self, other: "Filter") -> "Filter":
        zeros = np.append(self.zeros, other.zeros)
        poles = np.append(self.poles, other.poles)
        return Filter(
            zeros=_remove_roots(zeros, poles),
            poles=_remove_roots(poles, zeros),
            gain=self.gain * other.gain,
        )

    def __add__(self, other: "Filter") -> "Filter":
        # Over the least common denominator, each numerator gains the poles that only the other has.
        only_own_poles = _remove_roots(self.poles, other.poles)
        only_other_poles = _remove_roots(other.poles, self.poles)
        own_roots = np.append(self.zeros, only_other_poles)
        other_roots = np.append(other.zeros, only_own_poles)
        poles = np.append(self.poles, only_other_poles)
        own_numerator = Filter(own_roots, poles[:0], self.gain)
        other_numerator = Filter(other_roots, poles[:0], other.gain)
        numerator = _add_polynomials(own_numerator, other_numerator)
        if not numerator.gain:
            return Filter.constant(0.0)
        # The product cancels any new zero that equals a pole.
        return Filter(numerator.zeros, poles, numerator.gain) * ONE

    def without_cancelling_roots(self) -> "Filter":
        """Remove each pole that a zero cancels, where both are known only to round-off."""
        if not (len(self.zeros) and self.order):
            return self
        scale = float(np.abs(self.poles).max() or np.abs(self.zeros).max() or 1.0)
        zeros = with_multiple_roots_restored(self.zeros, scale)
        poles = with_multiple_roots_restored(self.poles, scale)
        # The response of a stable pole changes over its distance from the imaginary axis.
        widths = np.where(_is_unstable(poles), np.abs(poles), -poles.real)
        is_kept = np.full(len(poles), True)
        for index, pole in enumerate(poles):
            matches = np.flatnonzero(abs(zeros - pole) <= _CANCELLATION_TOLERANCE * widths[index])
            zeros = np.delete(zeros, matches[:1])
            is_kept[index] = not len(matches)
        # A pole that is left at the origin is an integrator only if it was one to begin with.
        has_new_integrator = not poles[is_kept].all() and not len(self.unstable_poles)
        if is_kept.all() or has_new_integrator:
            return self
        return Filter(zeros, poles[is_kept], self.gain)

    def reciprocal(self) -> "Filter":
        """Return 1/H."""
        return Filter(zeros=self.poles, poles=self.zeros, gain=1 / self.gain)

    def times(self, factor: float) -> "Filter":
        """Return factor · H."""
        return Filter(self.zeros, self.poles, factor * self.gain)

    def response(self, points: Complex) -> Complex:
        """Return H(s) at each complex point s."""
        log_quotient = log_product(points, self.zeros) - log_product(points, self.poles)
        return np.asarray(np.sign(self.gain) * np.exp(log_quotient + np.log(abs(self.gain))))

    def psd(self, frequencies: Array) -> Array:
        """Return 2|H(2πif)|², the one-sided PSD of the response to unit white noise, at f in Hz."""
        s = 2j * np.pi * frequencies[:, None]
        # Products of many factors could overflow, so their logarithms are summed.
        log_numerator = np.log(np.abs(s - self.zeros)).sum(axis=1)
        log_denominator = np.log(np.abs(s - self.poles)).sum(axis=1)
        log_magnitude = log_numerator - log_denominator + np.log(abs(self.gain))
        return np.asarray(2 * np.exp(2 * log_magnitude))

    def rms(self) -> float:
        """Return the RMS of the response to unit white noise, which is the H₂ norm.

        The filter must be stable and strictly proper.
        """
        system = self.realisation
        schur = system.schur
        B = schur.left @ system.B
        C = system.C @ schur.right
        covariance = TriangularForm.from_block(schur.upper).solve_lyapunov(-B @ B.conj().T)
        variance = (C @ covariance @ C.conj().T).real.item()
        return float(np.sqrt(variance))

    @cached_property
    def realisation(self) -> LTISystem:
        """A state-space realisation of a stable, proper filter.

        It is a cascade of sections of first and second order. Each is scaled so that its states
        and its output are of the size of its input, and the overall gain is applied last.
        """
        cascade = LTISystem.static(np.eye(1))
        unit = _geometric_mean_magnitude(self.poles)
        gain = self.gain / unit**self.relative_degree
        for zeros, poles in _group_into_sections(self.zeros / unit, self.poles / unit):
            section, section_gain = _realise_section(zeros, poles, unit)
            cascade = cascade.followed_by(section)
            gain = gain * section_gain
        return cascade.scaled(outputs=np.array([[gain]]), inputs=np.eye(1))


#: The filter H(s) = 1.
ONE = Filter.constant(1.0)
#: The Laplace variable, H(s) = s.
S = Filter(zeros=np.zeros(1, dtype=complex), poles=np.zeros(0, dtype=complex), gain=1.0)


def lowpass(frequency: float, order: int) -> Filter:
    """Return the Butterworth low-pass filter with this cut-off frequency in Hz."""
    omega = np.float64(2 * np.pi * frequency)
    # The poles are evenly spaced on the left half of the circle of radius ω.
    poles = -omega * np.exp(1j * np.pi * np.arange(1 - order, order, 2) / (2 * order))
    return Filter(zeros=np.zeros(0, dtype=complex), poles=poles, gain=omega**order)


def highpass(frequency: float, order: int) -> Filter:
    """Return the Butterworth high-pass filter with this cut-off frequency in Hz."""
    return Filter(
        zeros=np.zeros(order, dtype=complex), poles=lowpass(frequency, order).poles, gain=1.0
    )


def bandpass(frequency: float, damping_ratio: float) -> Filter:
    """Return 2ζωs / (s² + 2ζωs + ω²), for a centre frequency in Hz and the damping ratio ζ."""
    omega = 2 * np.pi * frequency
    poles = quadratic_roots(np.array([omega]), np.array([damping_ratio]))
    return Filter(zeros=S.zeros, poles=poles, gain=2 * damping_ratio * omega)


def quadratic_roots(omegas: Array, damping_ratios: Array) -> Complex:
    """Return one root of each s² + 2ζωs + ω², followed by the other root of each."""
    first = -damping_ratios - np.sqrt(damping_ratios**2 - 1 + 0j)
    # In units of ω the roots' product is 1, which gives the smaller real one without cancellation.
    second = np.where(damping_ratios < 1, first.conj(), 1 / first)
    return np.append(omegas * first, omegas * second)


def _is_unstable(poles: Complex) -> Mask:
    return -poles.real <= _MIN_DAMPING_RATIO * np.abs(poles)


def _add_polynomials(first: Filter, second: Filter) -> Filter:
    """Add two filters without poles: by their coefficients, unless those lose close roots."""
    if not (first.gain and second.gain):
        return first if first.gain else second
    total = _add_by_coefficients(first, second)
    if not total.gain or _error_of_sum(total, first, second) <= _SUM_TOLERANCE:
        return total
    refined = _add_as_products(first, second)
    return min(total, refined, key=lambda candidate: _error_of_sum(candidate, first, second))


def _add_by_coefficients(first: Filter, second: Filter) -> Filter:
    """Add two filters without poles as polynomials in s/unit, which are well scaled."""
    unit = _geometric_mean_magnitude(np.append(first.zeros, second.zeros))
    degree = max(len(first.zeros), len(second.zeros))
    terms = np.array(
        [_scaled_polynomial(term.gain, term.zeros, unit, degree) for term in (first, second)]
    )
    coefficients = terms.sum(axis=0)
    is_significant = np.abs(coefficients) > _ROUND_OFF * np.abs(terms).sum(axis=0)
    coefficients = np.trim_zeros(coefficients * is_significant, "f")
    if not len(coefficients):
        return Filter.constant(0.0)
    cancelled_degrees = degree + 1 - len(coefficients)
    return Filter(
        zeros=unit * np.roots(coefficients) + 0j,
        poles=first.poles,
        gain=coefficients[0] * unit**cancelled_degrees,
    )


def _add_as_products(first: Filter, second: Filter) -> Filter:
    """Add two filters without poles. Shared zeros stay, and the others are found by iteration."""
    only_first = replace(first, zeros=_remove_roots(first.zeros, second.zeros))
    only_second = replace(second, zeros=_remove_roots(second.zeros, first.zeros))
    shared = _remove_roots(first.zeros, only_first.zeros)
    guess = _add_by_coefficients(only_first, only_second)
    zeros = roots_of_sum(only_first.zeros, only_second.zeros, second.gain / first.gain, guess.zeros)
    return replace(guess, zeros=np.append(shared, zeros))


def _error_of_sum(total: Filter, first: Filter, second: Filter) -> float:
    """Return the largest error of a sum of two polynomials, relative to the size of its terms."""
    points = sample_points(np.concatenate([total.zeros, first.zeros, second.zeros]))
    # The values could overflow, but their quotients do not.
    total_ratio, second_ratio = (
        Filter(term.zeros, first.zeros, term.gain / first.gain).response(points)
        for term in (total, second)
    )
    errors = np.abs(1 + second_ratio - total_ratio) / (1 + np.abs(second_ratio))
    return float(errors[np.isfinite(errors)].max(initial=0.0))


def _scaled_polynomial(gain: float, roots: Complex, unit: float, degree: int) -> Array:
    """Return the degree + 1 coefficients of gain · Π(s − roots) / unit^degree, in s/unit."""
    coefficients = np.zeros(degree + 1)
    leading_zeros = degree - len(roots)
    coefficients[leading_zeros:] = gain * unit**-leading_zeros * np.poly(roots / unit).real
    return coefficients


def _group_into_sections(zeros: Complex, poles: Complex) -> Iterator[tuple[Complex, Complex]]:
    """Yield the zeros and the one or two poles of each section.

    Zeros go with the poles that are nearest in magnitude. SciPy's zpk2sos fails on some filters.
    """
    unused_poles = _pair_roots(poles)
    for section_zeros in _pair_roots(zeros):
        # Zeros at or near the origin go with the slowest poles.
        omega = np.abs(section_zeros).mean().clip(min=np.abs(poles).min())
        distances = np.full(len(unused_poles), np.inf)
        for index, candidate in enumerate(unused_poles):
            if len(candidate) >= len(section_zeros):
                distances[index] = abs(np.log(_geometric_mean_magnitude(candidate) / omega))
        yield section_zeros, unused_poles.pop(int(np.argmin(distances)))
    no_zeros = zeros[:0]
    for section_poles in unused_poles:
        yield no_zeros, section_poles


def _pair_roots(roots: Complex) -> list[Complex]:
    """Group roots into conjugate pairs, then neighbouring real ones, and perhaps one left over."""
    is_real = np.abs(roots.imag) <= _ROUND_OFF * np.abs(roots)
    upper_roots = roots[~is_real & (roots.imag > 0)]
    conjugate_pairs = [np.array([root, root.conjugate()]) for root in upper_roots]
    real_roots = np.sort(roots.real[is_real])[::-1]
    real_pairs = [real_roots[first : first + 2] for first in range(0, len(real_roots), 2)]
    return conjugate_pairs + real_pairs


def _realise_section(zeros: Complex, poles: Complex, unit: float) -> tuple[LTISystem, float]:
    """Realise (b₂p² + b₁p + b₀) / (a₂p² + a₁p + a₀), given by its roots in p = s/unit.

    Returns:
        The section with ‖[C D]‖ = 1, and the gain that was divided out to make it so.
    """
    b2, b1, b0 = _monic_coefficients(zeros)
    _, a1, a0 = _monic_coefficients(poles)
    if len(poles) == 2:
        omega = np.sqrt(a0)
        feedthrough = b2
        A = np.array([[-a1, -omega], [omega, 0.0]])
        B = np.array([[omega], [0.0]])
        C = np.array([(b1 - feedthrough * a1) / omega, (b0 - feedthrough * a0) / omega**2])
    else:
        omega = a0
        feedthrough = b1
        A = np.array([[-omega]])
        B = np.array([[omega]])
        C = np.array([b0 / omega - feedthrough])
    gain = float(np.linalg.norm([*C, feedthrough]))
    section = LTISystem(unit * A, unit * B, C[None] / gain, np.array([[feedthrough / gain]]))
    return section, gain


def _monic_coefficients(roots: Complex) -> Array:
    """Return the coefficients of p², p and 1 in Π(p − roots), for up to two roots."""
    coefficients = np.poly(roots).real if len(roots) else 1.0
    return np.append(np.zeros(2 - len(roots)), coefficients)


def _geometric_mean_magnitude(roots: Complex) -> np.float64:
    """Return the geometric mean of the magnitudes of the nonzero roots, or 1 if there are none."""
    magnitudes = np.abs(roots[roots != 0])
    if not len(magnitudes):
        return np.float64(1.0)
    return np.exp(np.log(magnitudes).mean())


def _remove_roots(roots: Complex, others: Complex) -> Complex:
    """Return the multiset difference: each of `others` removes one root that equals it."""
    for other in others:
        matches = np.flatnonzero(np.abs(roots - other) <= _ROUND_OFF * abs(other))
        roots = np.delete(roots, matches[:1])
    return roots
