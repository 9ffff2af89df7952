"""Motions without mass, which follow their loads as fast as their damping lets them.

Each is given a mass so small that its frequency is far above all real ones. That keeps one form
for all states, and changes the static term by 0.04% at the highest real mode.
"""

from dataclasses import replace

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Mask
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.synthesis.reduction.modes import ModalDynamics
from slq_fenicsx.synthesis.reduction.plant import ReducedPlant
from slq_fenicsx.system.cost import VELOCITY

# Between fields of unit stiffness, an entry this far below a matrix's largest is round-off.
_ROUND_OFF = 1e-12
# A cost matrix is indefinite if an eigenvalue is below minus this, relative to its largest entry.
_INDEFINITE = 1e-9
# A part of a static deflection counts if its square is more than this fraction of the whole.
_SIGNIFICANT_SQUARE = 1e-8
# Twice the damping ratio of an artificial mode: overdamped, however far the frequencies shift.
_OVERDAMPING = 3.7


def regularise_massless_modes(plant: ReducedPlant, is_massless: Mask) -> ReducedPlant:
    """Overdamp the modes with an artificial mass, and remove the round-off that it magnifies.

    Raises:
        InputError: The cost is indefinite, or such a motion would make it infinite.
    """
    omegas = plant.omegas
    displacements = slice(len(omegas))
    velocities = slice(len(omegas), None)
    cost = plant.state_cost.copy()
    velocity_cost = _at_unit_stiffness(cost[velocities, velocities], omegas)
    for part in (cost[displacements, displacements], velocity_cost):
        if np.linalg.eigvalsh(part)[0] < -_INDEFINITE * np.abs(part).max():
            raise InputError("displacement_cost, velocity_cost: must be positive semidefinite")
    if not is_massless.any():
        return plant

    deflections = plant.loads / omegas
    # The relative degree from white noise to each force. A control is as rough as the degree 1.
    degrees = np.array([load.filter.relative_degree for load in plant.channels.input_channels])
    degrees[: plant.actuator_count] += 1
    _require_mass_under_noise(deflections[degrees == 0], is_massless)
    _require_mass_under_accelerations(plant, is_massless)

    cost[velocities, velocities] *= _significant_entries(velocity_cost, is_massless)
    damping = plant.modes.damping_matrix
    damping = damping * _significant_entries(_at_unit_stiffness(damping, omegas), is_massless)
    jumps = _jumps(deflections[degrees == 1], damping, omegas, is_massless)
    _require_finite_velocity_cost(plant, cost[velocities, velocities], jumps, is_massless)

    damping = damping + np.diag(np.where(is_massless, _OVERDAMPING * omegas, 0.0))
    if plant.modes.is_proportionally_damped:
        damping = damping.diagonal()
    return replace(plant, modes=ModalDynamics(omegas, damping), state_cost=cost)


def _at_unit_stiffness(matrix: Array, omegas: Array) -> Array:
    """Rescale a matrix from modes of unit mass to modes of unit stiffness."""
    return matrix / omegas / omegas[:, None]


def _significant_entries(matrix: Array, is_massless: Mask) -> Mask:
    """All entries but the rows and columns of massless modes that hold only round-off."""
    is_significant = ~is_massless | (matrix.diagonal() > _ROUND_OFF * np.abs(matrix).max())
    return np.outer(is_significant, is_significant)


def _has_massless_part(deflections: Array, is_massless: Mask) -> bool:
    """Whether any of some static deflections moves what has no mass."""
    massless_squares = np.sum(deflections[:, is_massless] ** 2, axis=1)
    return bool((massless_squares > _SIGNIFICANT_SQUARE * np.sum(deflections**2, axis=1)).any())


def _require_mass_under_accelerations(plant: ReducedPlant, is_massless: Mask) -> None:
    """Refuse an unfiltered acceleration that would be a force over an artificial mass."""
    is_unfiltered = plant.channels.acceleration_feedthrough != 0
    if _has_massless_part(plant.output_rows[is_unfiltered, VELOCITY] / plant.omegas, is_massless):
        raise InputError(
            "sensors, goals: an acceleration where there is no mass needs a filter that falls "
            'with the frequency, as in filter = "lowpass(500)"'
        )


def _require_mass_under_noise(deflections: Array, is_massless: Mask) -> None:
    """Refuse white noise whose static deflections have a massless part."""
    if _has_massless_part(deflections, is_massless):
        raise InputError(
            "noise: acts where there is no mass, which white noise would shake infinitely fast; "
            "let it act on unknowns with mass, or give it a filter. A part with next to no "
            "stiffness can also make all others seem so; fix or remove it"
        )


def _jumps(deflections: Array, damping: Array, omegas: Array, is_massless: Mask) -> Array:
    """The part of each static deflection that has neither mass nor damping, and so jumps."""
    artificial_omegas = omegas[is_massless]
    own_damping = _at_unit_stiffness(damping[np.ix_(is_massless, is_massless)], artificial_omegas)
    time_constants, directions = np.linalg.eigh(own_damping)
    undamped = directions[:, time_constants < 1 / artificial_omegas.min()]
    jumps = deflections[:, is_massless] @ undamped @ undamped.T
    is_round_off = np.sum(jumps**2, axis=1) < _SIGNIFICANT_SQUARE * np.sum(deflections**2, axis=1)
    jumps[is_round_off] = 0.0
    return jumps


def _require_finite_velocity_cost(
    plant: ReducedPlant, velocity_cost: Array, jumps: Array, is_massless: Mask
) -> None:
    """Refuse a cost or an unfiltered goal that counts the velocity of a motion that jumps."""
    is_unfiltered = plant.channels.output_filters.D[:, : len(plant.output_rows)].any(axis=1)
    velocity_rows = np.where(is_unfiltered[:, None], plant.output_rows[:, VELOCITY], 0.0)
    goal_rows = velocity_rows[len(plant.channels.sensors) :] / plant.omegas
    weights = [_at_unit_stiffness(velocity_cost, plant.omegas)]
    weights.extend(np.outer(row, row) for row in goal_rows)
    for weight in weights:
        counted = np.vecdot(jumps @ weight[np.ix_(is_massless, is_massless)], jumps)
        round_off = _SIGNIFICANT_SQUARE * np.abs(weight).max() * np.vecdot(jumps, jumps)
        if (counted > round_off).any():
            raise InputError(
                "velocity_cost, goals: count the velocity of a motion without mass or damping, "
                "which an actuator or the noise makes jump at infinite cost; give that input a "
                "filter, or one that falls faster"
            )
