"""What a controller is worth, on bases that are grown until that is certain."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from slq_fenicsx.runtime.arrays import Array, quotient
from slq_fenicsx.runtime.parallel import on_root
from slq_fenicsx.signals.lti import LTISystem
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.synthesis.analysis.closed_loop import Loop
from slq_fenicsx.synthesis.analysis.uncertainty import (
    agreed_up_to,
    largest_figures,
    spillover,
    sweep,
)
from slq_fenicsx.synthesis.reduction.hierarchy import ACCURACY, ModelHierarchy, strictness
from slq_fenicsx.synthesis.reduction.plant import ReducedPlant
from slq_fenicsx.synthesis.reduction.statespace import StateSpace
from slq_fenicsx.synthesis.specification import Specification

_MOST_SPILLOVER = 0.7


@dataclass(frozen=True, eq=False)
class Verdict:
    """
    Attributes:
        level: The rung of the ladder that it holds for.
        checked_rate: Up to this, the basis has the plant's own poles.
        figures: The cost, and the RMS of each control and goal. Infinite if it is not stable.
        worst: The largest cost within the uncertainty, and the largest of each RMS with a limit.
        unstable: The factors on the frequencies at which the loop was found not to be stable.
        grows: Whether a motion grows there. If not, a pole lies on the axis.
        spillover: The loop gain of what the last two bases disagree on.
        error: Of the figures, relative to them, from the basis.
        rounding: The same from rounding.
        peak_is_whole, worst_is_whole: Whether every crossing of folded modes was looked at.
    """

    level: int
    checked_rate: float
    figures: Array
    worst: Array
    unstable: list[float]
    grows: bool = False
    spillover: float = 0.0
    error: float = 0.0
    rounding: float = 0.0
    peak: float = np.inf
    peak_is_whole: bool = True
    worst_is_whole: bool = True

    @property
    def is_settled(self) -> bool:
        """Whether a larger basis should not change the loop's stability."""
        return self.spillover <= _MOST_SPILLOVER

    @property
    def stability(self) -> str:
        if self.is_settled and self.unstable:
            return "unstable" if self.grows else "marginal"
        return "stable" if self.is_settled and self.peak_is_whole else "unknown"

    @property
    def fault(self) -> str | None:
        """Why the loop is not known to be stable."""
        factor = self.unstable[0] if self.unstable else 1
        where = "on this plant" if factor == 1 else f"with the frequencies times {factor:.6g}"
        doubt = (
            CROWDED
            if self.is_settled
            else (
                "its gain is still high above the frequency "
                f"{self.checked_rate / (2 * np.pi):.4g}, where the basis has not found the "
                "plant's modes"
            )
        )
        return {
            "unstable": f"the loop is unstable {where}",
            "marginal": f"the loop is not stable {where}: a pole lies on the axis, so noise drifts",
            "unknown": f"the loop cannot be shown to be stable: {doubt}",
        }.get(self.stability)


CROWDED = (
    "sampling folds too many lightly damped modes onto each other to check them all. Take a "
    "shorter sample time, or give the devices a filter"
)


def led[T](settings: Settings, work: Callable[[], Generator[Progress, None, T]]) -> T:
    """Dense work is done by the first rank, so that all get the same. All hear of its progress."""
    steps = work()

    def advance() -> Progress | tuple[T]:
        try:
            return next(steps)
        except StopIteration as stop:
            return (stop.value,)

    while isinstance(news := on_root(settings.comm, advance), Progress):
        settings.report_progress(news)
    return news[0]


def judge(
    hierarchy: ModelHierarchy,
    level: int,
    controller: LTISystem,
    specification: Specification,
    settings: Settings,
) -> Verdict:
    """From a rung on, for a controller in the units of the models."""
    while True:
        verdict = judge_nominal(hierarchy, level, controller, specification, settings)
        models = hierarchy.pair(verdict.level)
        verdict = led(settings, partial(_throughout, verdict, *models, controller, specification))
        if _is_final(verdict, hierarchy):
            return verdict
        level = verdict.level + 1


def judge_nominal(
    hierarchy: ModelHierarchy,
    level: int,
    controller: LTISystem,
    specification: Specification,
    settings: Settings,
) -> Verdict:
    """The same, on the plant as given only."""
    while True:
        work = partial(_nominal, level, *hierarchy.pair(level), controller, specification)
        if _is_final(verdict := on_root(settings.comm, work), hierarchy):
            return verdict
        level += 1


def _is_final(verdict: Verdict, hierarchy: ModelHierarchy) -> bool:
    is_last = verdict.level >= hierarchy.top or hierarchy[verdict.level].exact
    return is_last or (verdict.is_settled and verdict.error <= ACCURACY)


def _nominal(
    level: int,
    fine: ReducedPlant,
    coarse: ReducedPlant,
    controller: LTISystem,
    specification: Specification,
) -> Verdict:
    checked = float(fine.rates[-1]) if fine is coarse else agreed_up_to(fine, coarse)
    endless = np.full(1 + len(fine.scaled_limits), np.inf)
    return _at(
        Verdict(level, checked, endless, endless, []), 1.0, fine, coarse, controller, specification
    )


def _at(
    verdict: Verdict,
    factor: float,
    fine: ReducedPlant,
    coarse: ReducedPlant,
    controller: LTISystem,
    specification: Specification,
) -> Verdict:
    """With what the two bases say of one more plant. The first is the plant as given."""
    ours = Loop(StateSpace(fine, specification.timing, factor), controller)
    theirs = (
        ours
        if fine is coarse
        else Loop(StateSpace(coarse, specification.timing, factor), controller)
    )
    if (factor == 1 or factor in verdict.unstable or ours.covariance is None) and not ours.stable:
        # A motion that lasts on one basis only may be that of a mode that is not real.
        misses = np.abs(ours.lasting[:, None] - theirs.lasting)
        is_real = (misses <= 0.01 * np.abs(ours.lasting)[:, None] + 1e-6 * fine.rates[0]).any()
        return replace(
            verdict,
            worst=np.full(len(verdict.worst), np.inf),
            unstable=verdict.unstable or [factor],
            grows=ours.grows,
            spillover=0.0 if is_real else np.inf,
            peak=np.inf,
        )
    (figures, rounding) = ours.checked_figures()
    weights = np.append(1.0, strictness(fine))
    if np.isinf(figures).any():
        return replace(verdict, worst=figures, rounding=np.inf)
    return replace(
        verdict,
        figures=figures if factor == 1 else verdict.figures,
        worst=figures if factor == 1 else np.maximum(verdict.worst, figures),
        spillover=max(
            verdict.spillover, 0.0 if ours is theirs else spillover(ours, theirs.process)
        ),
        error=max(
            verdict.error,
            0.0 if ours is theirs else 2 * _apart(theirs.figures() - figures, figures, weights),
        ),
        rounding=max(verdict.rounding, _apart(rounding, figures, weights)),
    )


def _apart(changes: Array, figures: Array, weights: Array) -> float:
    return float(np.max(weights * quotient(np.abs(changes), np.where(figures > 0, figures, 1.0))))


def _throughout(
    verdict: Verdict,
    fine: ReducedPlant,
    coarse: ReducedPlant,
    controller: LTISystem,
    specification: Specification,
) -> Generator[Progress, None, Verdict]:
    if verdict.unstable:
        return verdict
    swept = yield from sweep(fine, controller, specification)
    if unstable := sorted(swept.unstable, key=lambda factor: abs(factor - 1)):
        verdict = replace(verdict, unstable=unstable)
        ends = (
            _at(verdict, f, fine, coarse, controller, specification)
            for f in {unstable[0], unstable[-1]}
        )
        return min(ends, key=lambda end: (end.spillover, not end.grows))

    # The smaller basis finds the worst plants, and the larger one gives their figures.
    wanted = np.append(True, np.isfinite(fine.scaled_limits))
    factors, is_whole = yield from largest_figures(coarse, controller, specification, wanted, swept)
    verdict = replace(
        verdict, peak=swept.peak, peak_is_whole=swept.is_whole, worst_is_whole=is_whole
    )
    for factor in sorted(set(factors) - {1.0}):
        yield Progress("checking the loop", len(swept.peaks))
        if (verdict := _at(verdict, factor, fine, coarse, controller, specification)).unstable:
            break
    return verdict
