"""Up to which frequency a reduced plant has the true modes, and what it may miss above that."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.synthesis.lqg.uncontrolled import UncontrolledResponse, uncontrolled_response
from slq_fenicsx.synthesis.reduction.modes import ModalDynamics
from slq_fenicsx.synthesis.reduction.plant import ReducedPlant
from slq_fenicsx.synthesis.reduction.statespace import StateSpace
from slq_fenicsx.synthesis.specification import Timing

# A mode is the same on two bases if its pole agrees to this fraction of its size, plus this
# fraction of its decay rate.
_SAME_MODE = 1e-3
_SAME_MODE_DECAY = 0.1
# A filter has a peak between two frequencies if its PSD there is this many times that at both.
_PEAK_PROMINENCE = 2.0


class LevelPair(NamedTuple):
    """A level's reduced plant, and the one that it is checked against: itself, if it is exact."""

    fine: ReducedPlant
    coarse: ReducedPlant


def resolved_omega(plants: LevelPair) -> float:
    """The ω below which every pole on the smaller basis is one on the larger too."""
    if plants.fine is plants.coarse:
        return float(plants.fine.omegas[-1])
    fine_poles = plants.fine.modes.eigendecomposition(1.0).poles
    poles = plants.coarse.modes.eigendecomposition(1.0).poles
    poles = poles[np.argsort(np.abs(poles))]
    distances = np.abs(poles[:, None] - fine_poles).min(axis=1)
    tolerances = _SAME_MODE * np.abs(poles) + _SAME_MODE_DECAY * np.abs(poles.real)
    all_agree_so_far = np.logical_and.accumulate(distances <= tolerances)
    return float(min(np.abs(poles[all_agree_so_far]).max(initial=0.0), plants.coarse.omegas[-1]))


def hidden_response(plant: ReducedPlant, checked_omega: float) -> UncontrolledResponse:
    """The most that a mode could add at a peak of a filter between two Ritz frequencies.

    Above `checked_omega` those are sparser than the plant's own. Two levels can then both miss the
    resonance that a tone excites, and agree on a wrong response. This is a heuristic.
    """
    cost = 0.0
    goal_rms = np.zeros(len(plant.channels.goals))
    for oscillator in _hidden_oscillators(plant, checked_omega):
        response = uncontrolled_response(StateSpace(oscillator, Timing()))
        cost = max(cost, response.cost)
        goal_rms = np.maximum(goal_rms, response.goal_rms)
    return UncontrolledResponse(cost, goal_rms)


def _hidden_oscillators(plant: ReducedPlant, checked_omega: float) -> Iterator[ReducedPlant]:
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
                yield lumped_oscillator(plant, near, peak)


def lumped_oscillator(plant: ReducedPlant, modes: slice, omega: float) -> ReducedPlant:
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
