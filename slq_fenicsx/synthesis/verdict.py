"""What a controller is worth, on bases that are grown until that is certain."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.parallel import on_root
from slq_fenicsx.signals.linear import Linear
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.synthesis.demands import Demands
from slq_fenicsx.synthesis.ladder import ACCURACY, Ladder
from slq_fenicsx.synthesis.loop import Loop
from slq_fenicsx.synthesis.modal import ModalRig
from slq_fenicsx.synthesis.sections import LEAST_DAMPING
from slq_fenicsx.synthesis.statespace import StateSpace
from slq_fenicsx.synthesis.sweep import agreed_up_to, spillover, sweep

_MOST_SPILLOVER = 0.7
# The effort of an actuator without a limit needs only this share of the accuracy of a cost.
_LOOSE_EFFORTS = 0.2


@dataclass(frozen=True, eq=False)
class Verdict:
    """Of an unstable loop, the costs, the efforts and the peak are infinite.

    Attributes:
        level: The rung of the ladder that it holds for.
        unstable: The factors on the frequencies at which the loop was found unstable.
        spillover: The loop gain of what the last two bases disagree on.
        error: Of the cost and the efforts, relative to them.
        checked_rate: Up to this, the basis has the plant's own poles.
    """

    level: int
    unstable: list[float]
    spillover: float
    checked_rate: float
    cost: float
    efforts: Array
    worst_efforts: Array
    error: float = 0.0
    worst_cost: float = np.inf
    peak: float = np.inf

    @property
    def certain(self) -> bool:
        """Whether a larger basis should not change the loop's stability."""
        return self.spillover <= _MOST_SPILLOVER


def led[T](settings: Settings, work: Callable[[], Generator[Progress, None, T]]) -> T:
    """Dense work is done by the first rank, so that all get the same. All hear of its progress."""
    steps = work()

    def advance() -> Progress | tuple[T]:
        try:
            return next(steps)
        except StopIteration as stop:
            return (stop.value,)

    while isinstance(news := on_root(settings.comm, advance), Progress):
        settings.tell(news)
    return news[0]


def judge(
    ladder: Ladder, level: int, controller: Linear, demands: Demands, settings: Settings
) -> Verdict:
    """From a rung on, for a controller in the units of the models."""
    while True:
        verdict = judge_nominal(ladder, level, controller, demands, settings)
        models = _models(ladder, verdict.level)
        verdict = led(settings, partial(_throughout, verdict, *models, controller, demands))
        if _is_final(verdict, ladder):
            return verdict
        level = verdict.level + 1


def judge_nominal(
    ladder: Ladder, level: int, controller: Linear, demands: Demands, settings: Settings
) -> Verdict:
    """The same, on the plant as given only."""
    while True:
        work = partial(_nominal, level, *_models(ladder, level), controller, demands)
        if _is_final(verdict := on_root(settings.comm, work), ladder):
            return verdict
        level += 1


def _models(ladder: Ladder, level: int) -> tuple[ModalRig, ModalRig]:
    return ladder[level].model, ladder[level - (not ladder[level].exact)].model


def _is_final(verdict: Verdict, ladder: Ladder) -> bool:
    is_last = verdict.level >= ladder.top or ladder[verdict.level].exact
    return is_last or (verdict.certain and verdict.error <= ACCURACY)


def _nominal(
    level: int, fine: ModalRig, coarse: ModalRig, controller: Linear, demands: Demands
) -> Verdict:
    ours, theirs = (Loop(StateSpace(model, demands.timing), controller) for model in (fine, coarse))
    doubt, checked = 0.0, float(fine.rates[-1])
    if fine is not coarse:
        doubt, checked = spillover(ours, theirs.process), agreed_up_to(ours.process, theirs.process)
    if not ours.stable or ours.steady is None:
        endless = np.full(len(demands.limits), np.inf)
        return Verdict(
            level, [1.0], _doubt_of_instability(ours, theirs), checked, np.inf, endless, endless
        )
    cost, efforts, _ = ours.steady
    return Verdict(level, [], doubt, checked, cost, efforts, efforts, _error(ours, theirs, demands))


def _error(fine: Loop, coarse: Loop, demands: Demands) -> float:
    if fine.process.model is coarse.process.model:
        return 0.0
    if fine.steady is None or coarse.steady is None:
        return np.inf
    ours, theirs = (np.append(s.cost, s.efforts) for s in (fine.steady, coarse.steady))
    weights = np.append(1.0, np.where(np.isfinite(demands.limits), 1.0, _LOOSE_EFFORTS))
    return 2 * float(np.max(weights * np.abs(ours - theirs) / np.where(ours > 0, ours, 1.0)))


def _doubt_of_instability(fine: Loop, coarse: Loop) -> float:
    """0 if a growing motion is on both bases. Else it may be that of a mode that is not real."""
    growing = fine.poles[fine.poles.real >= 0]
    misses = np.abs(growing[:, None] - coarse.poles[coarse.poles.real >= 0])
    return 0.0 if (misses <= 0.01 * np.abs(growing)[:, None]).any() or not len(growing) else np.inf


def _throughout(
    verdict: Verdict, fine: ModalRig, coarse: ModalRig, controller: Linear, demands: Demands
) -> Generator[Progress, None, Verdict]:
    def loop(model: ModalRig, factor: float) -> Loop:
        return Loop(StateSpace(model, demands.timing, factor), controller)

    if verdict.unstable:
        return verdict
    swept = yield from sweep(fine, controller, demands)
    if unstable := sorted(swept.unstable, key=lambda factor: abs(factor - 1)):
        doubt = min(
            _doubt_of_instability(loop(fine, f), loop(coarse, f))
            for f in {unstable[0], unstable[-1]}
        )
        return replace(verdict, unstable=unstable, spillover=doubt)

    # The smaller basis finds the worst plants, and the larger one gives their figures.
    loops = [
        loop(coarse, factor)
        for factor in sorted({*demands.factors(LEAST_DAMPING / 3), *swept.worst(2)})
    ]
    if any(one.steady is None for one in loops):
        return replace(verdict, error=np.inf, peak=swept.peak)
    figures = np.array(
        [np.append(one.steady.cost, one.steady.efforts) for one in loops if one.steady]
    )
    wanted = np.append(True, np.isfinite(demands.limits))
    worst = figures.max(axis=0)
    error = verdict.error
    doubt = verdict.spillover if swept.thorough else np.inf
    for k in set(figures.argmax(axis=0)[wanted].tolist()) if fine is not coarse else ():
        yield Progress("checking the loop", len(swept.curves))
        exact = loop(fine, loops[k].process.factor)
        error = max(error, _error(exact, loops[k], demands))
        doubt = max(doubt, spillover(exact, loops[k].process))
        if exact.steady is not None:
            theirs = np.append(exact.steady.cost, exact.steady.efforts)
            worst = np.where(figures.argmax(axis=0) == k, theirs, worst)
    return replace(
        verdict,
        spillover=doubt,
        error=error,
        worst_cost=max(float(worst[0]), verdict.cost),
        worst_efforts=np.maximum(worst[1:], verdict.efforts),
        peak=swept.peak,
    )
