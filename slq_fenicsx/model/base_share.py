"""The share of a moving base's acceleration that an output of a `Plant` has.

With the influence vector r and the base's acceleration a, an output row c reads the absolute
acceleration c Ẍ + s a. In physical unknowns the share s is c · r. On a truncated basis of modes,
c · r is only a partial sum of the series for s, so the user must be able to give s itself.
"""

from typing import Any

import numpy as np

from slq_fenicsx.runtime import checks
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError, warn

# A point moves with the base, against it or not at all, unless its axis is oblique. A default share
# that is farther than this from 1, −1 and 0 is therefore suspect. This is a heuristic.
_PLAUSIBLE_SHARE_TOLERANCE = 0.01
# Influence vectors that differ by less than this fraction of their largest entry are the same.
_SAME_DIRECTION_TOLERANCE = 1e-6


def base_shares(
    key: str, given: Any, row: Array, influence_vectors: Array, is_acceleration: bool
) -> Array:
    """Return an output's share of each base excitation, shape (bases,).

    Args:
        key: The name of the sensor or goal, for messages.
        given: Its `base_share`: None, one number, or one for each base excitation.
        row: Its row c of the output matrix, shape (n,).
        influence_vectors: The influence vector r of each base excitation, shape (bases, n).
        is_acceleration: Whether it reads an acceleration. No other quantity depends on the share.
    """
    key = f"{key}.base_share"
    base_count = len(influence_vectors)
    if given is None:
        # An output whose row is zero is taken to be mounted on the supports.
        shares = influence_vectors @ row if row.any() else np.ones(base_count)
        if is_acceleration:
            _warn_of_implausible_default(key, shares)
        return shares

    is_list = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim > 0)
    if not is_list:
        share = checks.number(key, given)
        if is_acceleration and _have_several_directions(influence_vectors):
            warn(
                f"{key}: is one number, but the {base_count} base excitations have different "
                "vectors; give a list with the share of each"
            )
        return np.full(base_count, share)
    if len(given) != base_count:
        raise InputError(
            f"{key}: must be one number, or one for each of the {base_count} base excitations, "
            f"not {len(given)}"
        )
    return np.array([checks.number(key, share) for share in given])


def _warn_of_implausible_default(key: str, shares: Array) -> None:
    distances = np.minimum(np.abs(shares), np.abs(np.abs(shares) - 1))
    implausible = shares[distances > _PLAUSIBLE_SHARE_TOLERANCE]
    if len(implausible):
        warn(
            f"{key}: is not given, so at low frequency this point has {implausible[0]:.3g} times "
            "the base's acceleration, the product of its vector and the base's. A truncated table "
            "of modes gets that wrong: give base_share=1 if the point moves with the base, or else "
            "its true share"
        )


def _have_several_directions(influence_vectors: Array) -> bool:
    differences = np.abs(influence_vectors - influence_vectors[:1])
    largest_entry = np.abs(influence_vectors).max(initial=0.0)
    return bool((differences > _SAME_DIRECTION_TOLERANCE * largest_entry).any())
