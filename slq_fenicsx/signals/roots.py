"""The roots of real polynomials that are held as products, and what round-off does to them."""

import numpy as np

from slq_fenicsx.runtime.arrays import EPSILON, Complex

# Aberth's iteration converges cubically at the end. From poor guesses it needs a few dozen steps.
_MAX_ABERTH_STEPS = 200
# The guesses are moved by this fraction, since two real ones could never become a complex pair.
_GUESS_PERTURBATION = 1e-3
# The exponential of no more than this is finite, also after a few more products.
_MAX_EXPONENT = 500
# Roots are one multiple root if their polynomial differs by this little from a power. It is a few
# thousand ε, which covers a moderately ill-conditioned computation of them.
_MULTIPLE_ROOT_TOLERANCE = 1e-12
# A frequency response is sampled up to this factor beyond its roots, where it is a power of s.
_SAMPLES_BEYOND_ROOTS = 30
# This many samples in each decade resolve all but sharp resonances and notches.
_SAMPLES_PER_DECADE = 8
# Those get samples at these multiples of their half-width. None is at the centre, where a notch
# would leave nothing but round-off.
_SAMPLE_OFFSETS = np.array([-1.3, 0.3, 1.1])
# A root on the imaginary axis is sampled as if it had this damping ratio.
_LEAST_DAMPING_RATIO = 1e-9


def sample_points(roots: Complex) -> Complex:
    """Return points s = iω that resolve a transfer function with these zeros and poles."""
    roots = roots[roots != 0]
    if not len(roots):
        return np.array([1j])
    log_low = np.log10(np.abs(roots).min() / _SAMPLES_BEYOND_ROOTS)
    log_high = np.log10(np.abs(roots).max() * _SAMPLES_BEYOND_ROOTS)
    broad = 10 ** np.arange(log_low, log_high, 1 / _SAMPLES_PER_DECADE)
    upper = roots[roots.imag > 0]
    half_widths = np.maximum(np.abs(upper.real), _LEAST_DAMPING_RATIO * upper.imag)
    sharp = upper.imag[:, None] + half_widths[:, None] * _SAMPLE_OFFSETS
    return 1j * np.append(broad, np.abs(sharp))


def log_product(points: Complex, roots: Complex) -> Complex:
    """Return log Π(s − roots) at each point s. The product itself could overflow."""
    return np.asarray(np.log(points[:, None] - roots).sum(axis=1))


def roots_of_sum(first: Complex, second: Complex, ratio: float, guesses: Complex) -> Complex:
    """Find the roots of Π(s − first) + ratio · Π(s − second), by Aberth's iteration.

    The sum is evaluated from the two products. So its roots keep their digits however close they
    are, which those of its coefficients do not.

    Args:
        first: The roots of the first term.
        second: The roots of the second term, none of which is one of the first.
        ratio: The factor of the second term.
        guesses: A guess for each root. Those that are exactly zero stay so.
    """
    roots = guesses * (1 + _GUESS_PERTURBATION * np.exp(1j * np.arange(1, len(guesses) + 1)))
    for _ in range(_MAX_ABERTH_STEPS):
        log_quotient = np.log(ratio + 0j) + log_product(roots, second) - log_product(roots, first)
        quotient = np.exp(log_quotient.real.clip(max=_MAX_EXPONENT) + 1j * log_quotient.imag)
        slope = _sum_of_reciprocals(roots, first) + quotient * _sum_of_reciprocals(roots, second)
        newton_steps = (1 + quotient) / slope
        steps = newton_steps / (1 - newton_steps * _sum_of_reciprocals(roots, roots))
        steps[~np.isfinite(steps) | (roots == 0)] = 0.0
        roots = roots - steps
        if (np.abs(steps) <= 10 * EPSILON * np.abs(roots)).all():
            break
    return in_conjugate_pairs(roots)


def in_conjugate_pairs(roots: Complex) -> Complex:
    """Make each root real, or the exact conjugate of another, whichever moves it less."""
    paired = roots.copy()
    unpaired = list(range(len(roots)))
    while unpaired:
        index = unpaired[0]
        partner = unpaired[int(np.argmin(np.abs(roots[unpaired] - roots[index].conjugate())))]
        paired[index] = (roots[index] + roots[partner].conjugate()) / 2
        paired[partner] = paired[index].conjugate()
        unpaired = [other for other in unpaired if other not in (index, partner)]
    return paired


def with_multiple_roots_restored(roots: Complex, scale: float) -> Complex:
    """Replace each cluster into which round-off has split a multiple root by its centre.

    An error ε moves an m-fold root by ε^(1/m), but moves the mean of the cluster only by ε.

    Args:
        roots: The computed roots.
        scale: The magnitude against which roots count as zero.
    """
    restored = roots.copy()
    remaining = np.arange(len(roots))
    while len(remaining):
        remaining = remaining[np.argsort(np.abs(roots[remaining] - roots[remaining[0]]))]
        for count in range(len(remaining), 0, -1):
            cluster = roots[remaining[:count]]
            centre = cluster.mean()
            if is_zero_to_round_off(cluster / scale):
                centre = 0 * centre
                break
            if count == 1 or is_zero_to_round_off(cluster / centre - 1):
                break
        restored[remaining[:count]] = centre
        remaining = remaining[count:]
    return in_conjugate_pairs(restored)


def is_zero_to_round_off(roots: Complex) -> bool:
    """Tell whether Π(s − roots) is a power of s, but for round-off in coefficients of size 1."""
    if not (np.abs(roots) < 1).all():
        return False
    return bool((np.abs(np.poly(roots)[1:]) <= _MULTIPLE_ROOT_TOLERANCE).all())


def _sum_of_reciprocals(points: Complex, roots: Complex) -> Complex:
    """Return Σ 1/(s − root) at each point s, without any root that equals it."""
    differences = points[:, None] - roots
    return np.asarray((1 / np.where(differences == 0, np.inf, differences)).sum(axis=1))
