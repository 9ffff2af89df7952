"""The stages from a plant to a controller that its robustness analysis accepts.

1. Choose the smallest level of the model hierarchy that is good enough to tune on.
2. Tune a controller there.
3. Verify it on a larger basis, and retune it where it exceeds a limit by a little.
4. If it fails, go back to stage 2 on the next level, with the plants on which it failed.
5. If an RMS stays above its limit, tune once more, and impose the goals' limits last.
6. If all attempts fail, lower the gain until the analysis accepts the controller.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import SolverError, warn
from slq_fenicsx.signals.channels import Channels
from slq_fenicsx.signals.lti import LTISystem
from slq_fenicsx.solvers.settings import Settings
from slq_fenicsx.synthesis.analysis.robustness import (
    TOO_MANY_CROSSINGS,
    RobustnessAnalysis,
    analyse,
    analyse_nominal,
)
from slq_fenicsx.synthesis.analysis.sensitivity_sweep import SensitivitySweep, sweep_sensitivity
from slq_fenicsx.synthesis.reduction.hierarchy import ACCURACY, ModelHierarchy
from slq_fenicsx.synthesis.root_rank import RootValue, Task, keep_on_root, run_on_root, threads_for
from slq_fenicsx.synthesis.specification import Specification
from slq_fenicsx.synthesis.tuning.greedy import Tuning, tune
from slq_fenicsx.synthesis.tuning.objective import Objective
from slq_fenicsx.synthesis.tuning.plants import first_tuning_factors
from slq_fenicsx.synthesis.tuning.retuning import (
    Retuning,
    enforce_peak,
    lower_targets,
    realise,
    tune_with_goal_limits_last,
)

# Tuning needs fewer digits than the analysis does.
_TUNING_ACCURACY = 0.01
# Levels up to this one are cheap, so tuning may as well take one more than it needs.
_CHEAP_LEVELS = 3
# The analysis compares two levels, both above that of tuning.
_ANALYSIS_LEVELS = 2
# Each attempt takes about three times as long as the last, so their number is bounded.
_MAX_ATTEMPTS = 4
# This many attempts at the end retune however high the peak is.
_PERSISTENT_ATTEMPTS = 2
# The most analyses of one controller, with lower targets after each.
_MAX_ANALYSES = 3
# If a larger basis makes ‖S‖ − 1 this many times its limit, the controller relies on modes that are
# not real, and is not worth retuning.
_IRREPARABLE_PEAK = 2.0
# An RMS further above its limit is worst on a plant that tuning has not seen. A lower target for
# the other plants would weaken the whole controller, and might not help on that one.
_REPAIRABLE_RMS = 1.02
# The factors on the gain of a failed controller, in the order in which they are tried.
_GAIN_FACTORS = (0.7, 0.5, 0.3, 0.15, 0.07, 0.03, 0.01, 0.003, 0.001)


class AnalysedController(NamedTuple):
    """A controller in normalised units, its analysis, and any of lower order on the way to it."""

    controller: LTISystem
    analysis: RobustnessAnalysis
    lower_orders: tuple[LTISystem, ...] = ()


@dataclass(frozen=True, eq=False)
class _DesignTask:
    """What all stages share."""

    hierarchy: ModelHierarchy
    specification: Specification
    settings: Settings

    @property
    def channels(self) -> Channels:
        return self.hierarchy[0].plant.channels

    @property
    def top_tuning_level(self) -> int:
        return self.hierarchy.top - _ANALYSIS_LEVELS

    def analyse(
        self, level: int, controller: LTISystem, sweep: SensitivitySweep | None
    ) -> RobustnessAnalysis:
        return analyse(self.hierarchy, level, controller, self.specification, self.settings, sweep)


class _Failure(NamedTuple):
    """A controller that was not accepted.

    Attributes:
        level: The level on which it was last verified.
        analysis: Its last analysis, if it came that far.
        factors: The frequency factors at which it is unstable, or above a limit.
    """

    controller: LTISystem
    level: int
    analysis: RobustnessAnalysis | None
    factors: tuple[float, ...] = ()


def synthesise(
    hierarchy: ModelHierarchy, specification: Specification, settings: Settings
) -> AnalysedController:
    """Find a controller that meets the specification throughout the uncertainty. Collective.

    Raises:
        SolverError: No such controller was found.
    """
    task = _DesignTask(hierarchy, specification, settings)
    level = _tuning_level(task)
    factors = first_tuning_factors(hierarchy[level].plant, specification)
    failures = []
    for attempt in range(_MAX_ATTEMPTS):
        tuning = _tune(task, level, factors, tune)
        must_persist = attempt >= _MAX_ATTEMPTS - _PERSISTENT_ATTEMPTS
        outcome = _verify(task, tuning, level + _ANALYSIS_LEVELS, must_persist)
        if isinstance(outcome, AnalysedController):
            return outcome
        failures.append(outcome)
        # If there are too many crossings to check, another attempt would have as many.
        if outcome.analysis is not None and not _is_exhaustive(outcome.analysis):
            break
        level = min(level + 1, task.top_tuning_level)
        factors = np.union1d(factors, outcome.factors)
    if _may_be_misled_by_goal_limits(task, failures[-1], level):
        tuning = _tune(task, level, factors, tune_with_goal_limits_last)
        outcome = _verify(task, tuning, level + _ANALYSIS_LEVELS, must_persist=True)
        if isinstance(outcome, AnalysedController):
            return outcome
    return _reduce_gain(task, failures)


def _may_be_misled_by_goal_limits(task: _DesignTask, failure: _Failure, level: int) -> bool:
    """Whether a stable loop missed an RMS limit, and the cost alone could guide the tuning."""
    analysis = failure.analysis
    if analysis is None or analysis.stability_fault or not analysis.worst_is_exhaustive:
        return False
    has_goal_limits = bool(task.hierarchy[level].plant.limited_goals)
    has_cost = task.hierarchy.uncontrolled(level).cost > 0
    return has_goal_limits and has_cost and bool(_factors_above_limits(task, analysis, 1.0))


def _tuning_level(task: _DesignTask) -> int:
    """The first level whose reference costs are near those of the level below it."""
    hierarchy = task.hierarchy
    level = task.top_tuning_level
    for coarse in range(task.top_tuning_level):
        if hierarchy.change(coarse) <= _TUNING_ACCURACY:
            level = coarse + 1
            break
    # Work grows as the cube of a basis, so a large one that is already accurate is not skipped.
    if level > _CHEAP_LEVELS and hierarchy.change(level - 1) <= ACCURACY / 2:
        level -= 1
    return level


def _tune(
    task: _DesignTask,
    level: int,
    factors: Array,
    search: Callable[[Objective, int | None], Task[Tuning]],
) -> RootValue[Tuning]:
    """Tune a controller on one level, for the plants with these frequency factors."""
    plant = task.hierarchy[level].plant
    bound = task.hierarchy.bound(level)

    def start() -> Task[Tuning]:
        objective = Objective.for_plants(plant, task.specification, bound, factors)
        return search(objective, task.specification.order)

    with threads_for(plant):
        return keep_on_root(task.settings, start)


def _verify(
    task: _DesignTask, tuning: RootValue[Tuning], level: int, must_persist: bool
) -> AnalysedController | _Failure:
    """Alternate retuning and analysis from a level up, while the loop is stable."""
    timing = task.specification.timing
    controller = tuning.broadcast(realise)
    level = analyse_nominal(task.hierarchy, level, controller, timing, task.settings).level
    analysis = None
    for _ in range(_MAX_ANALYSES):
        retuning = _retune(task, tuning, level, analysis, must_persist)
        tuning = retuning.select(lambda outcome: outcome.tuning)
        failed_factors = retuning.broadcast(lambda outcome: outcome.failed_factors)
        controller = tuning.broadcast(realise)
        if failed_factors:
            return _Failure(controller, level, analysis, tuple(failed_factors))
        analysis = task.analyse(
            level, controller, retuning.broadcast(lambda outcome: outcome.sweep)
        )
        if _violation(task, analysis) is None:
            return AnalysedController(controller, analysis, tuning.broadcast(_realise_lower_orders))
        if analysis.stability_fault or not analysis.worst_is_exhaustive:
            return _Failure(controller, level, analysis, analysis.unstable_factors)
        missed_factors = _factors_above_limits(task, analysis, _REPAIRABLE_RMS)
        if missed_factors and not must_persist:
            return _Failure(controller, level, analysis, missed_factors)
        level = analysis.level
    assert analysis is not None
    return _Failure(controller, level, analysis, _factors_above_limits(task, analysis, 1.0))


def _factors_above_limits(
    task: _DesignTask, analysis: RobustnessAnalysis, ratio: float
) -> tuple[float, ...]:
    """The frequency factors of the worst RMS values that exceed their limits times a ratio."""
    limits = task.channels.rms_limits
    ratios = (analysis.worst.rms / limits)[np.isfinite(limits)]
    _, *factors = analysis.worst_factors
    return tuple(np.array(factors)[ratios > ratio].tolist())


def _retune(
    task: _DesignTask,
    tuning: RootValue[Tuning],
    level: int,
    analysis: RobustnessAnalysis | None,
    must_persist: bool,
) -> RootValue[Retuning]:
    """Retune for what an analysis found, and then for the peak."""
    specification = task.specification
    plant = task.hierarchy[level].plant
    give_up_above = np.inf if must_persist else 1 + _IRREPARABLE_PEAK * (specification.peak - 1)

    def start() -> Task[Retuning]:
        state = tuning.value
        if analysis is not None:
            state = lower_targets(state, analysis, specification)
        return enforce_peak(state, plant, specification, give_up_above)

    with threads_for(plant):
        return keep_on_root(task.settings, start)


def _reduce_gain(task: _DesignTask, failures: list[_Failure]) -> AnalysedController:
    """Scale down the first and the last failed controller, until one meets the specification.

    The plant is stable, so a small enough gain does, unless a goal's limit needs more.
    """
    violation = "on more modes than it was tuned on, it is unstable or exceeds a limit"
    for failure in failures:
        if failure.analysis is not None:
            violation = _violation(task, failure.analysis) or violation
    level = failures[-1].level
    first_and_last = dict.fromkeys([failures[0].controller, failures[-1].controller])
    for factor in _GAIN_FACTORS:
        weakened = [LTISystem(A, B, factor * C, factor * D) for A, B, C, D in first_and_last]
        outcomes = [_accept_if_useful(task, controller, level) for controller in weakened]
        accepted = [outcome for outcome in outcomes if outcome is not None]
        if accepted:
            warn(
                f"no tuned controller meets the specification: {violation}. This is a weaker one "
                f"that does, with {factor:.1%} of the gain"
            )
            return min(accepted, key=lambda outcome: outcome.analysis.nominal.cost)
    raise SolverError(
        f"found no controller that meets the specification: {violation}. {_remedy(task.channels)}"
    )


def _accept_if_useful(
    task: _DesignTask, controller: LTISystem, level: int
) -> AnalysedController | None:
    """The controller with its analysis, if it meets the specification and does better than none."""
    specification = task.specification
    uncontrolled_cost = task.hierarchy.uncontrolled(level).cost
    plant = task.hierarchy[level].plant
    start = partial(sweep_sensitivity, plant, controller, specification, specification.peak)
    sweep = run_on_root(task.settings, start)
    if sweep.unstable_factors or not sweep.is_exhaustive or sweep.peak > specification.peak:
        return None
    analysis = task.analyse(level, controller, sweep)
    if _violation(task, analysis) is None and analysis.nominal.cost < uncontrolled_cost:
        return AnalysedController(controller, analysis)
    return None


def _violation(task: _DesignTask, analysis: RobustnessAnalysis) -> str | None:
    """How the loop fails its specification, or None if it meets it."""
    if analysis.stability_fault:
        return analysis.stability_fault
    if not analysis.worst_is_exhaustive:
        return TOO_MANY_CROSSINGS
    if analysis.peak > task.specification.peak:
        return f"the peak of the sensitivity is {analysis.peak:.4g}"
    devices = (*task.channels.actuators, *task.channels.goals)
    for device, rms in zip(devices, analysis.worst.rms, strict=True):
        if rms > device.limit:
            return f"the RMS of {device.name!r} reaches {rms:.4g}, above its limit {device.limit:g}"
    return None


def _is_exhaustive(analysis: RobustnessAnalysis) -> bool:
    return analysis.peak_is_exhaustive and analysis.worst_is_exhaustive


def _realise_lower_orders(tuning: Tuning) -> tuple[LTISystem, ...]:
    sample_time = tuning.objective.grid.sample_time
    return tuple(
        sections.realise(sample_time) for sections in tuning.lower_orders if sections.order
    )


def _remedy(channels: Channels) -> str:
    limited = [
        f"goals[{number}].limit of {goal.name!r}"
        for number, goal in enumerate(channels.goals)
        if goal.limit < np.inf
    ]
    if not limited:
        return "Add medium.viscosity, which damps the high modes, or give point devices a size"
    return (
        f"{', '.join(limited)} may be out of reach throughout the uncertainty; loosen it, or "
        "raise design.order or design.peak"
    )
