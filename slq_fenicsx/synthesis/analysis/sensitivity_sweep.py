"""Stability and the peak sensitivity of a loop throughout the uncertainty, on one reduced plant.

The poles decide on the nominal plant, at both ends, at the peak, and wherever the Nyquist curve
winds otherwise than on the nominal plant. ‖S‖ is infinite at the edge of any unstable range of
factors, so the search closes in on its maxima.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from slq_fenicsx.signals.lti import LTISystem
from slq_fenicsx.solvers.settings import Progress
from slq_fenicsx.synthesis.analysis.closed_loop import ClosedLoop, SensitivityCurve
from slq_fenicsx.synthesis.analysis.crossing_effects import CrossingSearch
from slq_fenicsx.synthesis.analysis.crossings import FACTOR_SPACING
from slq_fenicsx.synthesis.analysis.displaced_poles import (
    PolePaths,
    displaced_poles,
    follow_displaced_poles,
)
from slq_fenicsx.synthesis.frequency.grids import points_towards_maximum
from slq_fenicsx.synthesis.reduction.plant import ReducedPlant
from slq_fenicsx.synthesis.reduction.statespace import StateSpace
from slq_fenicsx.synthesis.root_rank import Task
from slq_fenicsx.synthesis.specification import Specification

#: What the user is told during the analysis.
STAGE = "checking the loop"
#: The most rounds of bisection. One maximum needs about ten, and a round takes only a few.
BISECTIONS = 30
# The range for the number of factors at crossings, which keeps a sweep to about a minute.
_MIN_FACTORS = 100
_MAX_FACTORS = 4000
# A sensitivity takes work as the square of the modes. Up to this many get `_MAX_FACTORS`.
_CHEAP_MODES = 120
# A few unstable plants are enough to tell the user, and to tune again.
_ENOUGH_UNSTABLE = 3
# A frequency is critical if ‖S‖ − 1 has used this fraction of what the limit allows.
_CRITICAL_FRACTION = 0.97


@dataclass
class SensitivitySweep:
    """What was found at each frequency factor that was tried.

    Attributes:
        unstable_factors: Those at which the loop is not stable.
        peaks: The peak sensitivity at each.
        critical: For each, the part of the curve on which ‖S‖ is near its limit or above.
        is_exhaustive: Whether the factors resolve every crossing that could matter.
        displaced: The paths of the closed loop's sharp poles that are far from the open loop's.
    """

    unstable_factors: list[float] = field(default_factory=list)
    peaks: dict[float, float] = field(default_factory=dict)
    critical: dict[float, SensitivityCurve] = field(default_factory=dict)
    is_exhaustive: bool = True
    displaced: PolePaths = field(default_factory=lambda: PolePaths.concatenate([]))

    @property
    def peak(self) -> float:
        """The peak sensitivity over all factors."""
        return max(1.0, *self.peaks.values())

    def worst_factors(self, count: int) -> list[float]:
        """The factors with the highest peaks, in descending order of those."""
        return sorted(self.peaks, key=lambda factor: -self.peaks[factor])[:count]


def sweep_sensitivity(
    plant: ReducedPlant,
    controller: LTISystem,
    specification: Specification,
    give_up_above: float = np.inf,
) -> Task[SensitivitySweep]:
    """Search the uncertainty for instability, and for the peak. Stop early at too high a peak."""
    search = _Search(plant, controller, specification, give_up_above)
    sweep = search.sweep

    even_factors = specification.frequency_factors(FACTOR_SPACING).tolist()
    ends = {even_factors[0], even_factors[-1]} - {1.0}
    envelope = np.ones(len(search.omegas))
    for factor in even_factors:
        yield Progress(STAGE, len(sweep.peaks))
        curve = search.examine(factor, by_poles=factor in ends)
        envelope = np.maximum(envelope, np.interp(search.omegas, curve.omegas, curve.norms))

    if specification.uncertainty and not (sweep.unstable_factors or search.has_failed):
        if search.has_displaced_poles:
            sweep.displaced = _follow_poles(search.nominal, even_factors, sweep.peak)
        crossings = CrossingSearch(
            search.nominal, specification.uncertainty, sweep.peak, sweep.displaced
        )
        budget = factor_budget(plant, _CHEAP_MODES, power=2)
        grid = crossings.factors_for_peak(search.omegas, envelope, budget)
        sweep.is_exhaustive = grid.is_exhaustive
        yield from search.examine_new(grid.factors)

    for _ in range(BISECTIONS):
        factors, peaks = np.array(sorted(sweep.peaks.items())).T
        yield from search.examine_new(points_towards_maximum(factors, peaks))

    [worst] = sweep.worst_factors(1)
    if worst not in search.decided_by_poles and not search.has_failed:
        search.examine(worst, by_poles=True)
    return sweep


def factor_budget(plant: ReducedPlant, cheap_modes: int, power: int) -> int:
    """How many factors can be afforded, if each takes work as this power of the number of modes."""
    affordable = _MAX_FACTORS * (cheap_modes / len(plant.omegas)) ** power
    return int(np.clip(affordable, _MIN_FACTORS, _MAX_FACTORS))


def _follow_poles(nominal: ClosedLoop, factors: list[float], peak: float) -> PolePaths:
    """The displaced poles' tangents at evenly spaced factors, which overlap a little."""
    radius = 0.6 * FACTOR_SPACING
    loops = (nominal.with_factor(factor) for factor in factors)
    return PolePaths.concatenate([follow_displaced_poles(loop, peak, radius) for loop in loops])


class _Search:
    """Examines one factor after another, starting with the nominal one, and fills in a sweep."""

    def __init__(
        self,
        plant: ReducedPlant,
        controller: LTISystem,
        specification: Specification,
        give_up_above: float,
    ) -> None:
        self.sweep = SensitivitySweep()
        self.decided_by_poles: set[float] = set()
        self.has_displaced_poles = False
        self.nominal = ClosedLoop(StateSpace(plant, specification.timing), controller)
        self.omegas = self.nominal.frequency_grid()
        self._give_up_above = give_up_above
        self._critical_norm = 1 + _CRITICAL_FRACTION * (specification.peak - 1)
        gains = np.linalg.norm(self.nominal.controller_response(self.omegas), axis=1)
        self._sensor_gains = gains.max(axis=0)
        self._nominal_half_turns = self.examine(1.0, by_poles=True).half_turns

    @property
    def has_failed(self) -> bool:
        """Whether so much is wrong that more factors would tell nothing of use."""
        is_unstable = len(self.sweep.unstable_factors) >= _ENOUGH_UNSTABLE
        return is_unstable or self.sweep.peak > self._give_up_above

    def examine(self, factor: float, by_poles: bool = False) -> SensitivityCurve:
        """Record one factor. Its poles are computed if asked for, or if its winding differs."""
        loop = self.nominal.with_factor(factor)
        if not by_poles:
            curve = loop.sensitivity(with_closed_loop_poles=False, sensor_gains=self._sensor_gains)
            by_poles = not abs(curve.half_turns - self._nominal_half_turns) < 0.5
        if by_poles:
            self.decided_by_poles.add(factor)
            if not loop.is_stable:
                self.sweep.unstable_factors.append(factor)
            curve = loop.sensitivity(with_closed_loop_poles=True, sensor_gains=self._sensor_gains)
            if len(displaced_poles(loop, max(float(curve.norms.max()), 1.0))):
                self.has_displaced_poles = True
        self.sweep.peaks[factor] = float(curve.norms.max())
        self.sweep.critical[factor] = curve.select(curve.norms > self._critical_norm)
        return curve

    def examine_new(self, factors: Iterable[float]) -> Task[None]:
        for factor in sorted(set(factors) - self.sweep.peaks.keys()):
            if self.has_failed:
                return
            yield Progress(STAGE, len(self.sweep.peaks))
            self.examine(factor)
