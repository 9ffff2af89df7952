"""From a plant to a controller that has passed its verdict."""

from collections.abc import Generator
from functools import partial
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import SolverError
from slq_fenicsx.signals.linear import Linear
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.synthesis.bound import Bound
from slq_fenicsx.synthesis.demands import Demands
from slq_fenicsx.synthesis.ladder import Ladder
from slq_fenicsx.synthesis.modal import ModalRig
from slq_fenicsx.synthesis.objective import Objective
from slq_fenicsx.synthesis.sections import LEAST_DAMPING
from slq_fenicsx.synthesis.sweep import sweep
from slq_fenicsx.synthesis.tuning import polish, tune
from slq_fenicsx.synthesis.verdict import Verdict, judge, judge_nominal, led

# Tuning needs fewer digits than the verdict.
_ROUGHLY = 0.01
_MOST_ATTEMPTS, _MOST_CUTS, _MOST_VERDICTS = 4, 5, 3
_NEAR_THE_LIMIT, _MOST_HELD = 0.97, 1500
# A controller that passes a limit by more on a larger basis relies on modes that are not real.
_MENDABLE = 1.0


class Designed(NamedTuple):
    """The controller at each order on the way, in the units of the models. The last is the one."""

    stages: list[Linear]
    verdict: Verdict


def design(ladder: Ladder, demands: Demands, settings: Settings) -> Designed:
    """If the loop fails on a larger basis or between the plants, it is tuned again with those."""
    highest = ladder.top - 2
    level = next((k + 1 for k in range(highest) if ladder.change(k) <= _ROUGHLY), highest)
    factors = demands.factors(LEAST_DAMPING)
    for attempt in range(_MOST_ATTEMPTS):
        tuner, verdict = _Tuner(ladder[level].model, demands, ladder.costs(level)[1], factors), None
        stages = led(settings, tuner.tune)
        last_chance = attempt + 2 >= _MOST_ATTEMPTS
        above = judge_nominal(ladder, level + 2, stages[-1], demands, settings).level
        for _ in range(_MOST_VERDICTS):
            mended = led(settings, partial(tuner.mend, ladder[above].model, verdict, last_chance))
            if not isinstance(mended, Linear):
                factors = np.union1d(factors, mended)
                break
            verdict = judge(ladder, above, mended, demands, settings)
            if verdict.unstable or not verdict.certain:
                factors = np.union1d(factors, verdict.unstable)
                break
            if _excess(verdict, demands) <= 0:
                return Designed([*stages[:-1], mended], verdict)
            above = verdict.level
        level = min(level + 1, highest)
    raise SolverError(f"found no controller that passes its verdict: {_cause(verdict)}")


class _Tuner:
    """It works on the first rank alone."""

    def __init__(self, model: ModalRig, demands: Demands, bound: Bound, factors: Array) -> None:
        self._demands, self._make_objective = (
            demands,
            partial(Objective, model, demands, bound, factors),
        )

    def tune(self) -> Generator[Progress, None, list[Linear]]:
        self._objective = self._make_objective()
        *stages, last = yield from tune(self._objective, self._demands.order)
        self._best = polish(self._objective, last, (1.0, 10.0))
        return [
            sections.realised(self._demands.timing.sample_time)
            for sections in (*stages, self._best)
        ]

    def mend(
        self, finer: ModalRig, verdict: Verdict | None, at_any_price: bool
    ) -> Generator[Progress, None, Linear | list[float]]:
        """A limit may be passed between the frequencies, between the plants, or on more modes.

        If the controller is beyond mending, it returns the factors on which that shows.
        """
        demands, objective = self._demands, self._objective
        if verdict is not None:
            objective.aim_lower(verdict.worst_efforts / demands.limits, verdict.peak)
            self._best = polish(objective, self._best, (10.0,))
        for _ in range(_MOST_CUTS):
            controller = self._best.realised(demands.timing.sample_time)
            swept = yield from sweep(finer, controller, demands)
            excess = (swept.peak - 1) / (demands.peak - 1) - 1
            if swept.unstable or (excess > _MENDABLE and not at_any_price):
                return swept.unstable or swept.worst(1)
            if excess <= 0:
                break
            rates, G = swept.above(1 + _NEAR_THE_LIMIT * (demands.peak - 1))
            every = -(-len(rates) // _MOST_HELD)
            objective.hold_peak_at(rates[::every], G[::every])
            self._best = polish(objective, self._best, (10.0,))
        return self._best.realised(demands.timing.sample_time)


def _excess(verdict: Verdict, demands: Demands) -> float:
    peak = (verdict.peak - 1) / (demands.peak - 1)
    return float(np.max(np.append(verdict.worst_efforts / demands.limits, peak))) - 1


def _cause(verdict: Verdict | None) -> str:
    remedy = (
        "Add medium.viscosity, which damps the high modes, give point devices a size, or raise "
        "cost.alpha"
    )
    if verdict is not None and not verdict.certain:
        checked = verdict.checked_rate / (2 * np.pi)
        return f"modes above the frequency {checked:.4g} could make the loop unstable. {remedy}"
    if verdict is not None and verdict.unstable:
        return (
            f"the loop is unstable with the frequencies times {verdict.unstable[0]:.4g}. {remedy}"
        )
    return f"on more modes than it was tuned on, it is unstable or passes a limit. {remedy}"
