"""The frequency factors at which two poles meet, so that the loop can change abruptly.

A mode meets a sharp pole of the controller or of a filter. With a sample time h it also meets other
modes, and its own mirror image, wherever f(ωⱼ ± ωₖ)h is a multiple of 2π. The controller couples
the two, in a band of factors f as wide as the sum of their decay rates over |ωⱼ ± ωₖ|.

This module lists the crossings, and gives factors that resolve them.
"""

from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Indices, Mask
from slq_fenicsx.synthesis.analysis.displaced_poles import PolePaths
from slq_fenicsx.synthesis.frequency.grids import aliased_poles, enumerate_groups, graded_points
from slq_fenicsx.synthesis.tuning.sections import MIN_DAMPING_RATIO

#: The spacing of the factors where nothing crosses. It resolves the poles of tuned sections.
FACTOR_SPACING = MIN_DAMPING_RATIO / 4
#: A crossing that changes a figure by less than the accuracy of the costs is not resolved.
NOTICEABLE = 1e-3
# More crossings than this would not fit in memory, and could not be resolved anyway.
_MAX_CROSSINGS = 1_000_000
# The spacing near a crossing is 1/Mₛ of the distance to it, within this range. Where that is too
# coarse for a very high peak, the bisections that follow make up for it.
_SPACING_RANGE = (0.2, 0.5)


class FactorGrid(NamedTuple):
    """Further frequency factors, and whether they resolve every crossing that could matter."""

    factors: list[float]
    is_exhaustive: bool


class Crossings(NamedTuple):
    """A list of crossings.

    Attributes:
        poles: The indices of the two poles, shaped (2, crossings). The first moves faster.
        factors: The frequency factor at which they meet.
        widths: The half-width of the crossing, in that factor.
        omegas: The aliased frequency at which they meet.
        is_aliased: Whether they meet only through sampling.
    """

    poles: Indices
    factors: Array
    widths: Array
    omegas: Array
    is_aliased: Mask


def list_crossings(
    paths: PolePaths, first: Indices, second: Indices, sample_time: float
) -> Crossings | None:
    """List the crossings that `FACTOR_SPACING` would not resolve. Return None if too many.

    Args:
        paths: All poles, among which is the conjugate of each.
        first: The candidates for the faster pole of a crossing.
        second: The candidates for the other.
        sample_time: The sample time, or 0.
    """
    speeds = paths.speeds
    j, k = np.meshgrid(first[speeds[first] > 0], second)
    is_narrow = paths.decays[j] + paths.decays[k] < 2 * FACTOR_SPACING * (speeds[j] - speeds[k])
    # The mirror image of a pair meets at the same factor, so only one of the two is listed.
    is_listed = is_narrow & (speeds[j] >= -speeds[k])
    j = j[is_listed]
    k = k[is_listed]

    # They meet where the difference of their frequencies is a multiple of the sampling frequency.
    relative_speeds = speeds[j] - speeds[k]
    relative_offsets = paths.offsets[j] - paths.offsets[k]
    least = relative_offsets + relative_speeds * np.maximum(paths.starts[j], paths.starts[k])
    most = relative_offsets + relative_speeds * np.minimum(paths.ends[j], paths.ends[k])
    if sample_time:
        sampling_omega = 2 * np.pi / sample_time
        first_multiples = np.ceil(least / sampling_omega)
        counts = (np.floor(most / sampling_omega) - first_multiples + 1).clip(min=0.0)
    else:
        sampling_omega = 0.0
        first_multiples = np.zeros(len(j))
        counts = np.where((least <= 0) & (most >= 0), 1.0, 0.0)
    if counts.sum() > _MAX_CROSSINGS:
        return None

    pairs, positions = enumerate_groups(counts.astype(int))
    j = j[pairs]
    k = k[pairs]
    multiples = first_multiples[pairs] + positions
    factors = (sampling_omega * multiples - relative_offsets[pairs]) / relative_speeds[pairs]
    return Crossings(
        poles=np.array([j, k]),
        factors=factors,
        widths=(paths.decays[j] + paths.decays[k]) / relative_speeds[pairs],
        omegas=aliased_poles(1j * (paths.offsets[j] + factors * speeds[j]), sample_time).real,
        is_aliased=multiples != 0,
    )


def resolve_crossings(
    crossings: Crossings,
    effects: Array,
    loop_gains: Array,
    *,
    peak: float,
    uncertainty: float,
    max_factors: int,
) -> FactorGrid:
    """Grade factors around each noticeable crossing. If they are too many, drop the weakest.

    Feedback moves a pole by at most Mₛ times its loop gain, in widths, which sets the radius. A
    pole that is not displaced has a decay rate of about 1/Mₛ of that way, which sets the spacing.

    Args:
        crossings: The crossings.
        effects: A bound on the relative change of the figures at each.
        loop_gains: The larger loop gain of its two poles.
        peak: The peak sensitivity Mₛ.
        uncertainty: The factors lie within this of 1.
        max_factors: The most factors to return.
    """
    spacing = float(np.clip(1 / peak, *_SPACING_RANGE))
    # Farther out, the evenly spaced factors are close enough.
    radii = np.minimum((2 + peak * loop_gains) * crossings.widths, FACTOR_SPACING / spacing)
    chosen = np.flatnonzero(effects > NOTICEABLE)
    chosen = chosen[np.argsort(-effects[chosen], kind="stable")]
    is_exhaustive = True
    while True:
        widths = crossings.widths[chosen]
        factors = graded_points(crossings.factors[chosen], widths, radii[chosen], spacing)
        factors = factors[np.abs(factors - 1) < uncertainty]
        if len(factors) <= max_factors:
            return FactorGrid(factors.tolist(), is_exhaustive)
        chosen = chosen[: len(chosen) // 2]
        is_exhaustive = False
