"""The stationary response without control, on ever larger bases until it has converged.

The error estimates are heuristics, which docs/response.md describes. They concern the *figures*:
the cost, and then the RMS of each goal.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array, safe_divide
from slq_fenicsx.runtime.memory import total_available_memory
from slq_fenicsx.runtime.parallel import call_on_root
from slq_fenicsx.solvers.settings import Settings
from slq_fenicsx.synthesis.lqg.uncontrolled import UncontrolledResponse, uncontrolled_response
from slq_fenicsx.synthesis.reduction.basis import RitzModel
from slq_fenicsx.synthesis.reduction.hierarchy import ACCURACY, LevelPair, ModelHierarchy
from slq_fenicsx.synthesis.reduction.modes import ModalDynamics
from slq_fenicsx.synthesis.reduction.plant import ReducedPlant
from slq_fenicsx.synthesis.reduction.resolution import resolved_omega
from slq_fenicsx.synthesis.reduction.statespace import StateSpace
from slq_fenicsx.synthesis.root_rank import threads_for
from slq_fenicsx.synthesis.specification import Timing
from slq_fenicsx.system.plant import SecondOrderPlant

# A variance is a sum of terms that may cancel. If it is less than the square of this, relative to
# those terms, too few digits are left.
_LEAST_RELATIVE_RMS = 1e-6
# A filter has a peak between two frequencies if its PSD there is this many times that at both.
_PEAK_PROMINENCE = 2.0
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
    uncancelled = _response(_lumped_oscillator(plant, slice(None), plant.omegas[0]))
    fraction = max(_LEAST_RELATIVE_RMS, model.round_off)
    round_off = UncontrolledResponse(
        cost=fraction**2 * uncancelled.cost, goal_rms=fraction * uncancelled.goal_rms
    )
    if model.is_exact:
        return Accuracy(checked_omega, 0.0, round_off.goal_rms)

    fine = responses[-1]
    errors = 2 * np.abs(_figures(fine) - _figures(responses[-2]))
    for hidden in _hidden_resonances(plant, checked_omega):
        with_hidden = np.append(fine.cost + hidden.cost, np.hypot(fine.goal_rms, hidden.goal_rms))
        errors = np.maximum(errors, with_hidden - _figures(fine))
    is_zero = np.maximum(_figures(fine), errors) <= _figures(round_off)
    error = safe_divide(errors, _figures(fine))[~is_zero].max(initial=0.0)
    return Accuracy(checked_omega, float(error), round_off.goal_rms)


def _hidden_resonances(plant: ReducedPlant, checked_omega: float) -> Iterator[UncontrolledResponse]:
    """What a mode could add at each peak of a filter that falls between the Ritz frequencies.

    Above `checked_omega` those are sparser than the plant's own. Two levels can then both miss the
    resonance that a tone excites, and agree on a wrong response.
    """
    omegas = plant.omegas
    first_unchecked = int(np.searchsorted(omegas, checked_omega))
    # The flexibility within a gap is shared out among about a block of Ritz modes on either side.
    block_size = len(plant.loads) + len(plant.output_rows)
    for channel in plant.channels.all_channels:
        poles = channel.filter.poles
        for peak in np.abs(poles[(poles.imag > 0) & (np.abs(poles) > checked_omega)]):
            above = int(np.searchsorted(omegas, peak))
            neighbours = omegas[max(above - 1, 0) : above + 1]
            psd = channel.filter.psd(np.append(peak, neighbours) / (2 * np.pi))
            is_prominent = psd[0] > _PEAK_PROMINENCE * psd[1:].max()
            # Resonances that are wider than their distance leave no gap.
            is_in_gap = np.abs(neighbours - peak).min() > _damping_at(plant, peak) / 2
            if is_prominent and is_in_gap:
                near = slice(max(first_unchecked, above - block_size), above + block_size)
                yield _response(_lumped_oscillator(plant, near, peak))


def _lumped_oscillator(plant: ReducedPlant, modes: slice, omega: float) -> ReducedPlant:
    """One mode at ω that has the static flexibility of several, for each load and each output."""

    def lump(rows: Array) -> Array:
        return omega * np.linalg.norm((rows / plant.omegas)[..., modes], axis=-1, keepdims=True)

    weights = plant.state_cost.diagonal().reshape(2, -1)[:, modes]
    # An accelerometer's share of the base's own motion does not pass through any mode.
    channels = replace(plant.channels, base_acceleration=0 * plant.channels.base_acceleration)
    return replace(
        plant,
        modes=ModalDynamics(np.array([omega]), np.array([_damping_at(plant, omega)])),
        loads=lump(plant.loads),
        output_rows=lump(plant.output_rows),
        state_cost=np.diag(weights.max(axis=1, initial=0.0)),
        channels=channels,
    )


def _damping_at(plant: ReducedPlant, omega: float) -> float:
    """The damping 2ζω of a mode at ω. Between two modes, it is exact for Rayleigh damping."""
    return float(np.interp(omega**2, plant.omegas**2, plant.modes.damping_matrix.diagonal()))


def _response(plant: ReducedPlant) -> UncontrolledResponse:
    return uncontrolled_response(StateSpace(plant, Timing()))


def _figures(response: UncontrolledResponse) -> Array:
    return np.append(response.cost, response.goal_rms)
