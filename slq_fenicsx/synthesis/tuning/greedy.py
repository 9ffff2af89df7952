"""Greedy growth of the controller: add the best section, minimise over all sections, and repeat.

Starting from K = 0 keeps every loop stable throughout. The result is a local minimum.
"""

from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.settings import Progress
from slq_fenicsx.synthesis.root_rank import Task
from slq_fenicsx.synthesis.tuning.candidates import Candidate, candidate_sections
from slq_fenicsx.synthesis.tuning.levenberg_marquardt import minimise, minimise_with_penalties
from slq_fenicsx.synthesis.tuning.objective import SOFT_PENALTY, Iterate, Objective
from slq_fenicsx.synthesis.tuning.sections import SectionSum

#: The penalty at which the limits hold to within the objective's margin.
FINAL_PENALTY = 10.0
_PENALTIES = (1.0, FINAL_PENALTY)
# The highest order, if the user leaves it open.
_MAX_OPEN_ORDER = 20
# The fraction of the value that a further section must save, if the order is left open.
_WORTHWHILE_SAVING = 5e-3
# The same if the order is given: anything that is not lost in the accuracy of the costs.
_NOTICEABLE_SAVING = 2e-4
# This many candidates get a few steps each, and the best of them gets more. These are empirical.
_TRIALS = 5
_TRIAL_STEPS = 7
_WINNER_STEPS = 30
# A candidate's gain is multiplied by these in turn, until it lowers the value. The far weaker ones
# are tried only if no candidate does so otherwise, as happens where the peak is at its limit.
_GAIN_FACTORS, _WEAK_GAIN_FACTORS = np.split(np.array([0.3**k for k in range(16)]), [6])
# The search has stalled at the peak's limit if its excess is above this, or if there is any excess
# and the cost is this many times the LQG bound. Both are empirical.
_STALLED_EXCESS = 0.02
_FAR_FROM_BOUND = 3.0
_STAGE = "tuning, order"


class Tuning(NamedTuple):
    """The state of tuning.

    Attributes:
        objective: With the grid, the targets and the penalty that it last had.
        sections: The controller.
        lower_orders: The controllers on the way there, from K = 0 on. They may exceed the limits.
    """

    objective: Objective
    sections: SectionSum
    lower_orders: list[SectionSum]


class _Strategy(NamedTuple):
    """How candidates are chosen and compared.

    Attributes:
        min_frequency_ratio: The least ratio between the frequencies of two tried candidates.
        min_zeta: The least damping ratio of a candidate that is tried.
        step_factor: A factor on the numbers of steps.
    """

    min_frequency_ratio: float
    min_zeta: float
    step_factor: int


_FAST = _Strategy(min_frequency_ratio=1.2, min_zeta=0.0, step_factor=1)
_CAUTIOUS = _Strategy(min_frequency_ratio=2.0, min_zeta=0.5, step_factor=3)


def tune(objective: Objective, order: int | None) -> Task[Tuning]:
    """Tune a controller of at most this order, or of the order up to which more states help."""
    fast, fast_result = yield from _grow(objective, order, _FAST)
    tolerated_excess = 0.0 if fast_result.value > _FAR_FROM_BOUND else _STALLED_EXCESS
    if fast_result.peak_excess.max() <= tolerated_excess:
        return fast
    # What promises the most may lie where the peak forbids it, so start again with broad sections.
    objective = fast.objective.with_peak_curvature()
    cautious, cautious_result = yield from _grow(objective, order, _CAUTIOUS)
    if cautious_result.value < fast_result.value:
        return cautious
    return fast._replace(objective=cautious.objective)


def _grow(
    objective: Objective, order: int | None, strategy: _Strategy
) -> Task[tuple[Tuning, Iterate]]:
    """Grow a controller from K = 0, and return it with its last evaluation."""
    max_order = order or _MAX_OPEN_ORDER
    least_saving = _NOTICEABLE_SAVING if order else _WORTHWHILE_SAVING
    plant = objective.plant
    objective = objective.with_penalty(SOFT_PENALTY)
    zero = SectionSum.zero(plant.actuator_count, len(plant.channels.sensors))
    iterate = objective.evaluate_stabilised(zero)
    history = [zero]
    while iterate.sections.order < max_order:
        objective = objective.adapted_to(iterate)
        iterate = objective.on_present_grid(iterate)
        objective, larger = yield from _add_section(objective, iterate, max_order, strategy)
        if larger is None:
            break
        saves_too_little = larger.value > iterate.value - abs(iterate.value) * least_saving
        if saves_too_little and iterate.sections.count:
            break
        iterate = larger
        history.append(iterate.sections)
    yield Progress(_STAGE, iterate.sections.order, max_order)
    objective, sections = minimise_with_penalties(objective, history[-1], _PENALTIES)
    result = objective.evaluate_stabilised(sections)
    return Tuning(objective, result.sections, history[:-1]), result


def _add_section(
    objective: Objective, iterate: Iterate, max_order: int, strategy: _Strategy
) -> Task[tuple[Objective, Iterate | None]]:
    """Find the best controller with one more section, or None if no section lowers the value."""
    order = iterate.sections.order
    kappa = 1.0 if max_order - order >= 2 else 0.0
    candidates = _distinct(candidate_sections(objective, iterate, kappa), strategy)
    starts = _descending_starts(objective, iterate, candidates, _GAIN_FACTORS)
    if not starts:
        starts = _descending_starts(objective, iterate, candidates, _WEAK_GAIN_FACTORS)
    if not starts:
        return objective, None
    trials = []
    for start in starts:
        yield Progress(_STAGE, order, max_order)
        objective, trial = minimise(objective, start, strategy.step_factor * _TRIAL_STEPS)
        trials.append(trial)
    winner = min(trials, key=lambda trial: trial.value)
    return minimise(objective, winner, strategy.step_factor * _WINNER_STEPS)


def _distinct(candidates: list[Candidate], strategy: _Strategy) -> list[Candidate]:
    """The first few candidates that the strategy allows, at frequencies well apart."""
    least_distance = np.log(strategy.min_frequency_ratio)
    chosen: list[Candidate] = []
    for candidate in candidates:
        section = candidate.section
        distances = [abs(np.log(section.omega / other.section.omega)) for other in chosen]
        if section.zeta >= strategy.min_zeta and min(distances, default=np.inf) >= least_distance:
            chosen.append(candidate)
        if len(chosen) == _TRIALS:
            break
    return chosen


def _descending_starts(
    objective: Objective, iterate: Iterate, candidates: list[Candidate], gain_factors: Array
) -> list[Iterate]:
    """Add each candidate with the first factor on its gain that lowers the value, if any does."""
    starts = []
    for candidate in candidates:
        extended = iterate.sections.with_section(candidate.section)
        for factor in gain_factors:
            start = objective.evaluate(extended.with_gain_times(factor, iterate.sections.count))
            if start is not None and start.value < iterate.value:
                starts.append(start)
                break
    return starts
