"""Local minimisation of the objective, within bounds on the sections' poles.

SciPy's Levenberg-Marquardt cannot refuse a step that makes the loop unstable, so this is our own.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.synthesis.tuning.derivatives import QuadraticModel, quadratic_model
from slq_fenicsx.synthesis.tuning.frequency_grid import PoleRegion
from slq_fenicsx.synthesis.tuning.objective import Iterate, Objective
from slq_fenicsx.synthesis.tuning.sections import (
    LOG_OMEGA,
    LOG_ZETA,
    MAX_DAMPING_RATIO,
    SectionSum,
)

# The damping is added to a Hessian with unit diagonal. The first step is nearly Gauss-Newton's.
_FIRST_DAMPING = 1e-3
# The Hessian is singular, since c and b have more entries than K has freedom.
_MIN_DAMPING = 1e-9
# The factor on the damping after a refused step, and the least one after a well predicted step.
_DAMPING_INCREASE = 4
_MAX_DAMPING_DECREASE = 0.2
# A step that promises a smaller relative decrease than this is not tried.
_MIN_PREDICTED_DECREASE = 1e-7
# The search has stalled if this many steps together gain a tenth of the accuracy of the costs.
_STALL_STEPS = 5
_STALL_DECREASE = 1e-4
# The most steps for each penalty in the final minimisation. It is empirical.
_FINAL_STEPS = 60


class Minimum(NamedTuple):
    """The last iterate of a minimisation, and the objective, whose grid it may have refined."""

    objective: Objective
    iterate: Iterate


class _Step(NamedTuple):
    """An accepted iterate, and the damping for the next step."""

    iterate: Iterate
    damping: float


def minimise(objective: Objective, iterate: Iterate, max_steps: int) -> Minimum:
    """Take Levenberg-Marquardt steps, each of which lowers the value and keeps the loops stable."""
    damping = _FIRST_DAMPING
    values = [iterate.value]
    for _ in range(max_steps):
        objective = objective.adapted_to(iterate)
        updated = objective.on_present_grid(iterate)
        if updated is not iterate:
            # Values on different grids cannot be compared.
            iterate = updated
            damping = _FIRST_DAMPING
            values = [iterate.value]
        step = _take_step(objective, iterate, damping)
        if step is None:
            break
        iterate, damping = step
        values.append(iterate.value)
        if len(values) > _STALL_STEPS:
            decrease = values[-1 - _STALL_STEPS] - iterate.value
            if decrease < _STALL_DECREASE * abs(iterate.value):
                break
    return Minimum(objective, iterate)


def minimise_with_penalties(
    objective: Objective, sections: SectionSum, penalties: Sequence[float]
) -> tuple[Objective, SectionSum]:
    """Apply the penalty method: minimise with each of the growing penalties in turn."""
    if not sections.order:
        return objective, sections
    for penalty in penalties:
        objective = objective.with_penalty(penalty)
        start = objective.evaluate_stabilised(sections)
        objective, iterate = minimise(objective, start, _FINAL_STEPS)
        sections = iterate.sections
    return objective, sections


def _take_step(objective: Objective, iterate: Iterate, damping: float) -> _Step | None:
    """Raise the damping until a step is accepted. Return None if none promises anything."""
    model = quadratic_model(objective, iterate)
    sections = iterate.sections
    region = objective.grid.region
    lower, upper = _bounds(sections, region)
    free = _free_parameters(sections, model, lower, upper)

    # In the eigenvectors of the scaled Hessian, each damping gives its step by a division.
    scales = np.sqrt(np.diag(model.hessian)[free])
    curvatures, axes = np.linalg.eigh(model.hessian[np.ix_(free, free)] / scales / scales[:, None])
    slopes = axes.T @ (model.gradient[free] / scales)
    while True:
        lengths = -slopes / (2 * (curvatures.clip(min=0.0) + damping))
        predicted_decrease = -(slopes @ lengths + curvatures @ lengths**2)
        if not predicted_decrease > _MIN_PREDICTED_DECREASE * abs(iterate.value):
            return None
        step = np.zeros(sections.parameters.size)
        step[free] = axes @ lengths / scales
        parameters = (sections.parameters + step.reshape(lower.shape)).clip(lower, upper)
        # The bound on ζ depends on ω, which has moved.
        least_log_zetas = np.log(region.least_zetas(parameters[:, LOG_OMEGA]))
        parameters[:, LOG_ZETA] = parameters[:, LOG_ZETA].clip(min=least_log_zetas)
        trial = objective.evaluate(replace(sections, parameters=parameters))
        if trial is not None and trial.value < iterate.value:
            break
        damping *= _DAMPING_INCREASE

    # The damping falls smoothly as the decrease comes nearer to the predicted one.
    gain_ratio = min((iterate.value - trial.value) / float(predicted_decrease), 1.0)
    damping *= max(_MAX_DAMPING_DECREASE, 1 - (2 * gain_ratio - 1) ** 3)
    return _Step(trial, max(damping, _MIN_DAMPING))


def _bounds(sections: SectionSum, region: PoleRegion) -> tuple[Array, Array]:
    """The lower and the upper bound on each parameter."""
    lower = np.full(sections.parameters.shape, -np.inf)
    upper = np.full(sections.parameters.shape, np.inf)
    lower[:, LOG_OMEGA] = np.log(region.lowest)
    lower[:, LOG_ZETA] = np.log(region.least_zetas(sections.parameters[:, LOG_OMEGA]))
    upper[:, [LOG_OMEGA, LOG_ZETA]] = np.log([region.highest, MAX_DAMPING_RATIO])
    return lower, upper


def _free_parameters(
    sections: SectionSum, model: QuadraticModel, lower: Array, upper: Array
) -> Indices:
    """The indices of the parameters that have an effect, and that no bound holds back."""
    wants_to_fall = model.gradient.reshape(lower.shape) > 0
    is_held = np.where(wants_to_fall, sections.parameters <= lower, sections.parameters >= upper)
    # A section of first order has no ζ of its own.
    is_held[:, LOG_ZETA] |= sections.kappas == 0
    return np.flatnonzero(~is_held.ravel() & (np.diag(model.hessian) > 0))
