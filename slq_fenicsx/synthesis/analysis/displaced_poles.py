"""Sharp poles of the closed loop that lie far from every pole of the open loop.

Stiff collocated feedback moves a pole to a zero of the plant, and leaves it lightly damped, even
where the peak sensitivity is near 1. The open loop's poles say nothing of where such a pole meets a
tone or an aliased mode, so it is followed through the uncertainty by eigenvalues.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Complex
from slq_fenicsx.synthesis.analysis.closed_loop import ClosedLoop
from slq_fenicsx.synthesis.frequency.grids import aliased_poles

# A lone pole that feedback has moved by a distance d has a decay rate of at least d/(1 + Mₛ), since
# S has a zero at the old place. One that is this many times Mₛ decay rates away is displaced.
_DISPLACEMENT = 2
# The step in the frequency factor for a pole's derivative: far above round-off in the eigenvalues,
# and far below the width of any crossing.
_FACTOR_STEP = 1e-7


class PolePaths(NamedTuple):
    """Poles whose frequency is offset + speed·f, each for frequency factors f in some interval.

    Attributes:
        decays: The decay rates.
        speeds: The derivatives of the signed frequencies in f.
        offsets: Those frequencies, extrapolated to f = 0.
        starts: The least f for which each path holds.
        ends: The greatest f for which it holds.
    """

    decays: Array
    speeds: Array
    offsets: Array
    starts: Array
    ends: Array

    @classmethod
    def concatenate(cls, parts: Sequence["PolePaths"]) -> "PolePaths":
        nothing = [np.zeros(0)] * len(cls._fields)
        return cls(*map(np.concatenate, zip(nothing, *parts, strict=True)))


def displaced_poles(loop: ClosedLoop, peak: float) -> Complex:
    """The poles of a stable loop that are far from the open loop's, beside their decay rates."""
    sample_time = loop.system.timing.sample_time
    open_loop = aliased_poles(np.append(loop.system.poles, loop.controller_poles), sample_time)
    closed_loop = aliased_poles(loop.poles, sample_time)
    distances = np.abs(closed_loop[:, None] - open_loop).min(axis=1)
    is_displaced = distances > _DISPLACEMENT * peak * closed_loop.imag
    # A real pole has no frequency at which to meet another.
    return loop.poles[is_displaced & (closed_loop.real > closed_loop.imag)]


def follow_displaced_poles(loop: ClosedLoop, peak: float, radius: float) -> PolePaths:
    """The tangents to the paths of a loop's displaced poles, within a radius of its own factor."""
    poles = displaced_poles(loop, peak)
    if not len(poles):
        return PolePaths.concatenate([])
    factor = loop.system.factor
    moved = loop.with_factor(factor + _FACTOR_STEP).poles
    nearest = moved[np.abs(poles[:, None] - moved).argmin(axis=1)]
    speeds = (nearest - poles).imag / _FACTOR_STEP
    return PolePaths(
        decays=-poles.real,
        speeds=speeds,
        offsets=poles.imag - factor * speeds,
        starts=np.full(len(poles), factor - radius),
        ends=np.full(len(poles), factor + radius),
    )
