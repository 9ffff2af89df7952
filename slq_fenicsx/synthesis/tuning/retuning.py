"""Retuning a controller that exceeds a limit where tuning did not look.

That can be between its frequencies, between its plants, or on modes that its model lacks.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from slq_fenicsx.signals.lti import LTISystem
from slq_fenicsx.synthesis.analysis.robustness import RobustnessAnalysis
from slq_fenicsx.synthesis.analysis.sensitivity_sweep import SensitivitySweep, sweep_sensitivity
from slq_fenicsx.synthesis.reduction.plant import ReducedPlant
from slq_fenicsx.synthesis.root_rank import Task
from slq_fenicsx.synthesis.specification import Specification
from slq_fenicsx.synthesis.tuning.frequency_grid import PeakSamples
from slq_fenicsx.synthesis.tuning.greedy import FINAL_PENALTY, Tuning, tune
from slq_fenicsx.synthesis.tuning.levenberg_marquardt import minimise_with_penalties
from slq_fenicsx.synthesis.tuning.objective import Objective

# Each round takes a sweep over the uncertainty, so their number is bounded.
_MAX_EXCHANGES = 5
# The most frequencies that one round adds, which is about as many as one plant's grid has.
_MAX_NEW_SAMPLES = 1500


class Retuning(NamedTuple):
    """The outcome of `enforce_peak`.

    Attributes:
        tuning: The state of tuning.
        failed_factors: The frequency factors at which it failed beyond repair, if any.
        sweep: The complete sweep of its final controller, if there has been one.
    """

    tuning: Tuning
    failed_factors: list[float]
    sweep: SensitivitySweep | None = None


def realise(tuning: Tuning) -> LTISystem:
    """The tuned controller in state-space form, with its sample time if it has one."""
    return tuning.sections.realise(tuning.objective.grid.sample_time)


def lower_targets(
    tuning: Tuning, analysis: RobustnessAnalysis, specification: Specification
) -> Tuning:
    """Retune with targets that are lower by as much as the analysis found the limits exceeded."""
    objective = tuning.objective.with_lower_targets(
        rms_over_limits=analysis.worst.rms / tuning.objective.plant.channels.rms_limits,
        peak_over_limit=analysis.peak - specification.peak,
    )
    return _retune(tuning, objective)


def tune_with_goal_limits_last(objective: Objective, order: int | None) -> Task[Tuning]:
    """Tune without the goals' limits, and then retune with them.

    Their penalties steer the choice of the first sections, at times to a poor local minimum.
    """
    targets = objective.rms_targets
    is_control = np.arange(len(targets)) < objective.plant.actuator_count
    relaxed = replace(objective, rms_targets=np.where(is_control, targets, np.inf))
    tuning = yield from tune(relaxed, order)
    return _retune(tuning, replace(tuning.objective, rms_targets=targets))


def enforce_peak(
    tuning: Tuning, plant: ReducedPlant, specification: Specification, give_up_above: float
) -> Task[Retuning]:
    """Apply an exchange method: find where the peak is exceeded, add those points, and retune.

    Args:
        tuning: The state so far.
        plant: A finer model than the one that was tuned on.
        specification: The peak's limit, and the uncertainty.
        give_up_above: A higher peak counts as beyond repair, as an unstable loop does.
    """
    for exchange in range(_MAX_EXCHANGES):
        sweep = yield from sweep_sensitivity(plant, realise(tuning), specification, give_up_above)
        if sweep.unstable_factors:
            return Retuning(tuning, sweep.unstable_factors)
        if sweep.peak > give_up_above:
            return Retuning(tuning, sweep.worst_factors(1))
        if sweep.peak <= specification.peak or not sweep.is_exhaustive:
            return Retuning(tuning, [], sweep)
        objective = tuning.objective.with_peak_samples(_critical_samples(sweep))
        if exchange > 0:
            objective = objective.with_peak_curvature()
        tuning = _retune(tuning, objective)
    return Retuning(tuning, [])


def _retune(tuning: Tuning, objective: Objective) -> Tuning:
    objective, sections = minimise_with_penalties(objective, tuning.sections, [FINAL_PENALTY])
    return Tuning(objective, sections, tuning.lower_orders)


def _critical_samples(sweep: SensitivitySweep) -> PeakSamples:
    """An even sample of the frequencies, of all plants, at which ‖S‖ is near its limit or above."""
    omegas = np.concatenate([curve.omegas for curve in sweep.critical.values()])
    G = np.concatenate([curve.G for curve in sweep.critical.values()])
    stride = int(np.ceil(len(omegas) / _MAX_NEW_SAMPLES))
    return PeakSamples(omegas[::stride], G[::stride])
