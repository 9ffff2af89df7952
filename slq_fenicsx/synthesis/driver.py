"""From a plant to a controller that has passed its verdict."""

from collections.abc import Generator
from functools import partial
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import SolverError, warn
from slq_fenicsx.signals.lti import LTISystem
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.synthesis.analysis.robustness import CROWDED, Verdict, judge, judge_nominal, led
from slq_fenicsx.synthesis.analysis.uncertainty import sweep
from slq_fenicsx.synthesis.lqg.bound import Bound
from slq_fenicsx.synthesis.reduction.hierarchy import ACCURACY, ModelHierarchy
from slq_fenicsx.synthesis.reduction.plant import ReducedPlant
from slq_fenicsx.synthesis.specification import Specification
from slq_fenicsx.synthesis.tuning.greedy import polish, tune
from slq_fenicsx.synthesis.tuning.objective import Objective
from slq_fenicsx.synthesis.tuning.sections import LEAST_DAMPING

# Tuning needs fewer digits than the verdict.
_ROUGHLY = 0.01
_SMALL_RUNGS = 3
_MOST_ATTEMPTS = 4
_MOST_CUTS = 5
_MOST_VERDICTS = 3
_MOST_HELD = 1500
# A controller that passes a limit by more on a larger basis relies on modes that are not real.
_MENDABLE = 1.0
_GENTLER = (0.7, 0.5, 0.3, 0.15, 0.07, 0.03, 0.01, 0.003, 0.001)


class Designed(NamedTuple):
    """The controller at each order on the way, in the units of the models. The last is the one."""

    stages: list[LTISystem]
    verdict: Verdict


def design(hierarchy: ModelHierarchy, specification: Specification, settings: Settings) -> Designed:
    """If the loop fails on a larger basis or between the plants, it is tuned again with those."""
    highest = hierarchy.top - 2
    level = next((k + 1 for k in range(highest) if hierarchy.change(k) <= _ROUGHLY), highest)
    # Work grows as the cube of a basis, so a large one is not passed if it is already right.
    level -= level > _SMALL_RUNGS and hierarchy.change(level - 1) <= ACCURACY / 2
    factors = specification.factors(LEAST_DAMPING)
    failed = []
    fault = None
    for attempt in range(_MOST_ATTEMPTS):
        tuner = _Tuner(hierarchy[level].model, specification, hierarchy.bound(level), factors)
        verdict = None
        stages = led(settings, tuner.tune)
        last_chance = attempt + 2 >= _MOST_ATTEMPTS
        above = judge_nominal(hierarchy, level + 2, stages[-1], specification, settings).level
        for _ in range(_MOST_VERDICTS):
            mend = partial(tuner.mend, hierarchy[above].model, verdict, last_chance)
            stages[-1], beyond_mending = led(settings, mend)
            if beyond_mending:
                factors = np.union1d(factors, beyond_mending)
                break
            verdict = judge(hierarchy, above, stages[-1], specification, settings)
            if (fault := _fault(verdict, hierarchy[above].model, specification)) is None:
                return Designed(stages, verdict)
            if verdict.fault or not verdict.worst_is_whole:
                factors = np.union1d(factors, verdict.unstable)
                break
            above = verdict.level
        failed.append(stages[-1])
        level = min(level + 1, highest)
        # No tuning makes the modes fewer.
        if verdict is not None and not (verdict.peak_is_whole and verdict.worst_is_whole):
            break
    fault = fault or "on more modes than it was tuned on, it is unstable or passes a limit"
    return _gentler(failed, hierarchy, above, specification, settings, fault)


def _gentler(
    failed: list[LTISystem],
    hierarchy: ModelHierarchy,
    level: int,
    specification: Specification,
    settings: Settings,
    fault: str,
) -> Designed:
    """The plant is stable, so a small enough gain passes, unless a goal's limit needs more."""
    nothing = hierarchy.uncontrolled(level)[0]
    model = hierarchy[level].model
    for share in _GENTLER:
        passed = []
        for A, B, C, D in dict.fromkeys([failed[0], failed[-1]]):
            controller = LTISystem(A, B, share * C, share * D)
            swept = led(
                settings, partial(sweep, model, controller, specification, specification.peak)
            )
            if not swept.unstable and swept.is_whole and swept.peak <= specification.peak:
                verdict = judge(hierarchy, level, controller, specification, settings)
                if _fault(verdict, model, specification) is None and verdict.figures[0] < nothing:
                    passed.append(Designed([controller], verdict))
        if passed:
            warn(
                f"no tuned controller passes its verdict: {fault}. This is a gentler one that "
                f"does, with {share:.1%} of the gain"
            )
            return min(passed, key=lambda designed: designed.verdict.figures[0])
    remedy = "Add medium.viscosity, which damps the high modes, or give point devices a size"
    goals = enumerate(model.channels.goals)
    if limited := [
        f"goals[{k}].limit of {goal.name!r}" for k, goal in goals if goal.limit < np.inf
    ]:
        remedy = (
            f"{', '.join(limited)} may be out of reach throughout the uncertainty; loosen it, or "
            "raise design.order or design.peak"
        )
    raise SolverError(f"found no controller that passes its verdict: {fault}. {remedy}")


class _Tuner:
    """It works on the first rank alone."""

    def __init__(
        self, model: ReducedPlant, specification: Specification, bound: Bound, factors: Array
    ) -> None:
        self._demands = specification
        self._make_objective = partial(Objective, model, specification, bound, factors)

    def tune(self) -> Generator[Progress, None, list[LTISystem]]:
        self._objective = self._make_objective()
        h = self._demands.timing.sample_time
        *stages, self._best = yield from tune(self._objective, self._demands.order)
        return [sections.realised(h) for sections in (*stages, self._best)]

    def mend(
        self, finer: ReducedPlant, verdict: Verdict | None, at_any_price: bool
    ) -> Generator[Progress, None, tuple[LTISystem, list[float]]]:
        """A limit may be passed between the frequencies, between the plants, or on more modes.

        If the controller is beyond mending, it also returns the factors on which that shows.
        """
        specification = self._demands
        objective = self._objective
        if verdict is not None:
            objective.aim_lower(verdict.worst[1:] / finer.channels.limits, verdict.peak)
            self._best = polish(objective, self._best, (10.0,))
        hopeless = np.inf if at_any_price else 1 + (1 + _MENDABLE) * (specification.peak - 1)
        for cut in range(_MOST_CUTS):
            controller = self._best.realised(specification.timing.sample_time)
            swept = yield from sweep(finer, controller, specification, hopeless)
            if swept.unstable or swept.peak > hopeless:
                return controller, swept.unstable or swept.worst(1)
            if swept.peak <= specification.peak or not swept.is_whole:
                break
            rates, G = map(np.concatenate, zip(*swept.critical.values(), strict=True))
            every = -(-len(rates) // _MOST_HELD)
            objective.is_wary |= cut > 0
            objective.hold_peak_at(rates[::every], G[::every])
            self._best = polish(objective, self._best, (10.0,))
        return self._best.realised(specification.timing.sample_time), []


def _fault(verdict: Verdict, model: ReducedPlant, specification: Specification) -> str | None:
    if verdict.fault or not verdict.worst_is_whole:
        return verdict.fault or CROWDED
    if verdict.peak > specification.peak:
        return f"the peak of the sensitivity is {verdict.peak:.4g}"
    channels = model.channels
    for device, size in zip((*channels.actuators, *channels.goals), verdict.worst[1:], strict=True):
        if size > device.limit:
            return (
                f"the RMS of {device.name!r} reaches {size:.4g}, above its limit {device.limit:g}"
            )
    return None
