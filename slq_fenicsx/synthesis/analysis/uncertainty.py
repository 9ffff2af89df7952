"""A controller throughout the uncertainty, on one basis."""

from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Complex, Mask
from slq_fenicsx.signals.lti import LTISystem
from slq_fenicsx.solvers.settings import Progress
from slq_fenicsx.synthesis.analysis.closed_loop import Loop, Sensitivity
from slq_fenicsx.synthesis.analysis.crossings import SPACING, Crossings
from slq_fenicsx.synthesis.frequency.grids import near_summits
from slq_fenicsx.synthesis.frequency.stacks import norms, times
from slq_fenicsx.synthesis.reduction.plant import ReducedPlant
from slq_fenicsx.synthesis.reduction.statespace import StateSpace
from slq_fenicsx.synthesis.specification import Specification

_MOST_PLANTS = 4000
_LEAST_PLANTS = 100
_SUMMIT_HALVINGS = 10
_ENOUGH_UNSTABLE = 3
# Larger bases get fewer plants than the most, by what their sensitivity and their cost take.
_MODES_FOR_THE_PEAK = 120
_MODES_FOR_THE_COST = 60
_NEAR_THE_LIMIT = 0.97
_STAGE = "checking the loop"


@dataclass
class Sweep:
    """
    Attributes:
        unstable: The factors on the frequencies at which the loop was found not to be stable.
        peaks: Of ‖S‖, for each factor that was tried.
        critical: For each, the rates at which ‖S‖ is near its limit or above, and G there.
        is_whole: Whether those factors lie as close as they should.
    """

    unstable: list[float] = field(default_factory=list)
    peaks: dict[float, float] = field(default_factory=dict)
    critical: dict[float, tuple[Array, Complex]] = field(default_factory=dict)
    is_whole: bool = True

    def worst(self, count: int) -> list[float]:
        """The factors with the highest peaks."""
        return sorted(self.peaks, key=lambda factor: -self.peaks[factor])[:count]

    @property
    def peak(self) -> float:
        return max(1.0, *self.peaks.values())


def sweep(
    model: ReducedPlant, controller: LTISystem, specification: Specification, enough: float = np.inf
) -> Generator[Progress, None, Sweep]:
    """The peak and the stability. It may stop once the peak is above `enough`.

    Poles decide on the given plant, at both ends, at the peak, and wherever the Nyquist curve winds
    otherwise than on the given plant. ‖S‖ is infinite at the edge of any unstable range, so the
    search closes in on its summits.
    """
    nominal = Loop(StateSpace(model, specification.timing), controller)
    found = Sweep()
    decided = set[float]()
    rates = nominal.grid(with_own_poles=False)
    gains = np.linalg.norm(controller.response(nominal.process.points(rates)), axis=1).max(axis=0)
    background = np.ones(len(rates))

    def look(factor: float, by_poles: bool = False) -> Sensitivity:
        loop = (
            Loop(StateSpace(model, specification.timing, factor), controller)
            if factor != 1
            else nominal
        )
        curve = None if by_poles else loop.sensitivity(False, gains)
        if curve is None or not abs(curve.half_turns - turns) < 0.5:
            decided.add(factor)
            found.unstable += [] if loop.stable else [factor]
            curve = loop.sensitivity(True, gains)
        high = curve.sizes > 1 + _NEAR_THE_LIMIT * (specification.peak - 1)
        found.peaks[factor] = float(curve.sizes.max())
        found.critical[factor] = curve.rates[high], curve.G[high]
        return curve

    def is_over() -> bool:
        return len(found.unstable) >= _ENOUGH_UNSTABLE or found.peak > enough

    def look_at(factors: Iterable[float]) -> Iterator[Progress]:
        for factor in sorted(set(factors) - found.peaks.keys()):
            if not is_over():
                yield Progress(_STAGE, len(found.peaks))
                look(factor)

    turns = look(1.0, by_poles=True).half_turns
    usual = specification.factors(SPACING).tolist()
    for factor in usual:
        yield Progress(_STAGE, len(found.peaks))
        curve = look(factor, by_poles=factor != 1 and factor in (usual[0], usual[-1]))
        background = np.maximum(background, np.interp(rates, curve.rates, curve.sizes))
    if specification.uncertainty and not (found.unstable or is_over()):
        crossings = Crossings(nominal, specification.uncertainty, found.peak)
        factors, found.is_whole = crossings.for_the_peak(
            rates, background, _most(model, _MODES_FOR_THE_PEAK, 2)
        )
        yield from look_at(factors)
    for _ in range(_SUMMIT_HALVINGS):
        yield from look_at(near_summits(*np.array(sorted(found.peaks.items())).T))
    if (worst := found.worst(1)[0]) not in decided and not is_over():
        look(worst, by_poles=True)
    return found


def largest_figures(
    model: ReducedPlant,
    controller: LTISystem,
    specification: Specification,
    wanted: Mask,
    swept: Sweep,
) -> Generator[Progress, None, tuple[list[float], bool]]:
    """For each figure of a stable loop that is wanted, the factor at which it is largest.

    Also whether the search was whole.
    """
    seen: dict[float, Array] = {}
    goals = wanted[1 + len(model.to_controls) :]
    is_whole = True

    def look_at(factors: Iterable[float]) -> Generator[Progress, None, tuple[Array, Array]]:
        for factor in sorted(set(factors) - seen.keys()):
            yield Progress(_STAGE, len(swept.peaks) + len(seen))
            seen[factor] = Loop(
                StateSpace(model, specification.timing, factor), controller
            ).figures(goals)
        return np.array(sorted(seen)), np.array([seen[factor] for factor in sorted(seen)])

    factors, figures = yield from look_at(
        [*specification.factors(SPACING).tolist(), *swept.worst(2)]
    )
    if specification.uncertainty and np.isfinite(figures).all():
        crossings = Crossings(
            Loop(StateSpace(model, specification.timing), controller),
            specification.uncertainty,
            swept.peak,
        )
        more, is_whole = crossings.for_the_figures(
            wanted, factors, figures, _most(model, _MODES_FOR_THE_COST, 3)
        )
        factors, figures = yield from look_at(more)
    for _ in range(_SUMMIT_HALVINGS):
        summits = (near_summits(factors, values) for values in figures.T[wanted])
        factors, figures = yield from look_at(set().union(*summits))
    return factors[figures[:, wanted].argmax(axis=0)].tolist(), is_whole


def _most(model: ReducedPlant, modes: int, power: int) -> int:
    return int(
        np.clip(_MOST_PLANTS * (modes / len(model.rates)) ** power, _LEAST_PLANTS, _MOST_PLANTS)
    )


def spillover(fine: Loop, coarse: StateSpace) -> float:
    """The loop gain of what two bases disagree on. Below 1, that cannot destabilise it."""
    rates = np.union1d(fine.grid(False), Loop(coarse, fine.controller).grid(False))
    S, K, G = fine.at(rates)
    return float(norms(times(S, K, G - coarse.response(rates))).max())


def agreed_up_to(fine: ReducedPlant, coarse: ReducedPlant) -> float:
    """The rate below which every pole on the smaller basis is one on the larger too."""
    ours, theirs = (model.modes.eigenvectors(1.0).poles for model in (fine, coarse))
    theirs = theirs[np.argsort(np.abs(theirs))]
    misses = np.abs(theirs[:, None] - ours).min(axis=1)
    agree = np.logical_and.accumulate(misses <= 1e-3 * np.abs(theirs) + 0.1 * np.abs(theirs.real))
    return float(min(np.abs(theirs[agree]).max(initial=0.0), coarse.rates[-1]))
