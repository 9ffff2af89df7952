"""The stationary response without control, on ever larger bases until it has converged.

The error estimates are heuristics, which docs/response.md describes. They concern the *figures*:
the cost, and then the RMS of each goal.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array, safe_divide
from slq_fenicsx.runtime.memory import total_available_memory
from slq_fenicsx.runtime.parallel import call_on_root
from slq_fenicsx.solvers.settings import Settings
from slq_fenicsx.synthesis.lqg.uncontrolled import UncontrolledResponse, uncontrolled_response
from slq_fenicsx.synthesis.reduction.basis import RitzModel
from slq_fenicsx.synthesis.reduction.hierarchy import ACCURACY, ModelHierarchy
from slq_fenicsx.synthesis.reduction.plant import ReducedPlant
from slq_fenicsx.synthesis.reduction.resolution import (
    LevelPair,
    hidden_response,
    lumped_oscillator,
    resolved_omega,
)
from slq_fenicsx.synthesis.reduction.statespace import StateSpace
from slq_fenicsx.synthesis.root_rank import threads_for
from slq_fenicsx.synthesis.specification import Timing
from slq_fenicsx.system.plant import SecondOrderPlant

# A variance is a sum of terms that may cancel. If it is less than the square of this, relative to
# those terms, too few digits are left.
_LEAST_RELATIVE_RMS = 1e-6
# The next level needs about this many bytes for each entry of the present basis: it has half as
# many fields again, which are copied once as they grow.
_NEXT_LEVEL_BYTES = 24


class Accuracy(NamedTuple):
    """How far a response on a reduced model can be trusted.

    Attributes:
        checked_omega: The angular frequency up to which the basis holds the plant's own modes.
        truncation_error: The largest relative error of a figure by the modes that the basis lacks.
        round_off_rms: For each goal, the RMS below which it cannot be told from zero.
    """

    checked_omega: float
    truncation_error: float
    round_off_rms: Array


class OpenLoopAnalysis(NamedTuple):
    """A reduced model, its cost and goals' RMS without control, and their accuracy."""

    model: RitzModel
    response: UncontrolledResponse
    accuracy: Accuracy


def analyse_open_loop(plant: SecondOrderPlant, settings: Settings) -> OpenLoopAnalysis:
    """Compute the response on the first level on which it has converged, or the last. Collective.

    The hierarchy's top is set by the work of analysing a closed loop. Without one, a further level
    is affordable, and often shows that the top one was right.
    """
    hierarchy = ModelHierarchy(plant, Timing(), settings)
    responses: list[UncontrolledResponse] = []
    for level in range(hierarchy.top + 2):
        model = hierarchy[level]
        with threads_for(model.plant):
            responses.append(call_on_root(settings.comm, partial(_response, model.plant)))
            if level == 0 and not model.is_exact:
                continue
            assess = partial(_assess, model, hierarchy.pair(level), responses)
            accuracy = call_on_root(settings.comm, assess)
        if accuracy.truncation_error <= ACCURACY:
            break
        if level == hierarchy.top:
            needed_bytes = _NEXT_LEVEL_BYTES * len(model.modes) * plant.body.space.size
            if needed_bytes > total_available_memory(settings.comm):
                break
    return OpenLoopAnalysis(model, responses[-1], accuracy)


def open_loop_covariance(system: StateSpace) -> Array:
    """The stationary covariance of the state without control."""
    right = system.decoupling.right
    return np.asarray((right @ system.decoupled_covariance @ right.conj().T).real)


def _assess(model: RitzModel, plants: LevelPair, responses: list[UncontrolledResponse]) -> Accuracy:
    """Estimate the accuracy of the last response, from those of all levels up to this model's."""
    plant = model.plant
    checked_omega = resolved_omega(plants)
    # With all flexibility in the first mode, nothing can cancel.
    uncancelled = _response(lumped_oscillator(plant, slice(None), plant.omegas[0]))
    fraction = max(_LEAST_RELATIVE_RMS, model.round_off)
    round_off = UncontrolledResponse(
        cost=fraction**2 * uncancelled.cost, goal_rms=fraction * uncancelled.goal_rms
    )
    if model.is_exact:
        return Accuracy(checked_omega, 0.0, round_off.goal_rms)

    fine = responses[-1]
    errors = 2 * np.abs(_figures(fine) - _figures(responses[-2]))
    with_hidden = fine.plus(hidden_response(plant, checked_omega))
    errors = np.maximum(errors, _figures(with_hidden) - _figures(fine))
    is_zero = np.maximum(_figures(fine), errors) <= _figures(round_off)
    error = safe_divide(errors, _figures(fine))[~is_zero].max(initial=0.0)
    return Accuracy(checked_omega, float(error), round_off.goal_rms)


def _response(plant: ReducedPlant) -> UncontrolledResponse:
    return uncontrolled_response(StateSpace(plant, Timing()))


def _figures(response: UncontrolledResponse) -> Array:
    return np.append(response.cost, response.goal_rms)
