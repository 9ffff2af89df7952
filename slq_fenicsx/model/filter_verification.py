"""The comparison of a filter with the frequency response of what the user gave.

Roots can be far more sensitive than the response that they stand for. So the response is also
evaluated directly from the user's formula, coefficients or matrices, without any root.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Complex
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.signals.filters import Filter
from slq_fenicsx.signals.roots import sample_points

# The relative error that a response may have: a tenth of the accuracy of a design's figures.
_TOLERANCE = 1e-4
# What a sum may lose, relative to its terms. A sharp resonance magnifies ε by its quality factor.
_TERM_ROUND_OFF = 1e-8
# A state-space form gives a stopband as a difference, and so does a system that was computed from
# one. It is then exact only to about this fraction of the largest gain. The value is empirical.
_STOPBAND_ROUND_OFF = 1e-9
# Smaller values may have lost digits by underflow.
_UNDERFLOW = 1e-290


class GivenResponse(NamedTuple):
    """The values of a transfer function at some points, and a bound on their round-off."""

    values: Complex
    round_off: Array

    @classmethod
    def rounded(cls, values: Complex) -> "GivenResponse":
        """Return values that were computed without cancellation."""
        return cls(values, _TERM_ROUND_OFF * np.abs(values) + _UNDERFLOW)

    def with_stopband_round_off(self) -> "GivenResponse":
        """Add the round-off of a state-space form, which is the same at all frequencies."""
        largest_gain = np.abs(self.values[np.isfinite(self.values)]).max(initial=0.0)
        return self._replace(round_off=self.round_off + _STOPBAND_ROUND_OFF * largest_gain)

    def plus(self, other: "GivenResponse") -> "GivenResponse":
        """Return the sum."""
        return GivenResponse(self.values + other.values, self.round_off + other.round_off)

    def times(self, other: "GivenResponse") -> "GivenResponse":
        """Return the product, with its round-off to first order."""
        round_off = self.round_off * np.abs(other.values) + np.abs(self.values) * other.round_off
        return GivenResponse(self.values * other.values, round_off + _UNDERFLOW)

    def power(self, exponent: int) -> "GivenResponse":
        """Return an integer power, with its round-off to first order."""
        values = self.values**exponent
        relative_round_off = abs(exponent) * self.round_off / np.abs(self.values)
        return GivenResponse(values, relative_round_off * np.abs(values) + _UNDERFLOW)


class GivenFilter(NamedTuple):
    """A transfer function as the user gave it.

    Attributes:
        candidates: Its possible zero-pole-gain forms, the most plausible one first.
        response: Evaluates it directly at complex points.
    """

    candidates: Iterable[Filter]
    response: Callable[[Complex], GivenResponse]


def matching_filter(key: str, given: GivenFilter) -> Filter:
    """Return the first candidate that has the given response, without poles that zeros cancel.

    Raises:
        InputError: If there is none.
    """
    for candidate in given.candidates:
        # An improper filter has no largest gain to compare with, and is refused in any case.
        if candidate.relative_degree < 0:
            return candidate
        for transfer in (candidate.without_cancelling_roots(), candidate):
            points = sample_points(transfer.roots)
            if _agrees(transfer.response(points), given.response(points)):
                return transfer
    raise InputError(
        f"{key}: is lost to round-off: its zeros and poles do not give back its frequency response "
        f"to {_TOLERANCE:.2%}. Polynomials of a high degree cannot hold close or sharp resonances; "
        "write it as a product or a sum of factors of first and second order, or give its zeros "
        "and poles"
    )


def require_accurate_realisation(key: str, transfer: Filter) -> None:
    """Raise an `InputError` unless the state-space form of a stable filter has its response."""
    A, B, C, D = transfer.realisation
    points = sample_points(transfer.roots)
    states = np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B[None])
    expected = GivenResponse.rounded(transfer.response(points)).with_stopband_round_off()
    if not _agrees((C @ states + D).ravel(), expected):
        raise InputError(
            f"{key}: is lost to round-off: its zeros and poles lie too far apart for a state-space "
            "form. Leave out those that are far from the structure's frequencies"
        )


def _agrees(values: Complex, given: GivenResponse) -> bool:
    """Compare two responses wherever the given one has not overflowed.

    Round-off excuses a difference only where the gain is small, as in a notch or a stopband.
    """
    is_known = np.isfinite(given.values) & np.isfinite(given.round_off)
    if not is_known.any():
        return False
    gains = np.abs(given.values[is_known])
    round_off = given.round_off[is_known]
    if not values.any():
        return bool((gains <= round_off).all())
    allowed = _TOLERANCE * gains + round_off.clip(max=_TOLERANCE * gains.max())
    return bool((np.abs(values - given.values)[is_known] <= allowed).all())
