"""Motions without mass, which follow their loads as fast as their damping lets them.

Each has been given a mass so small that its frequency is far above all real ones. That keeps one
form for all states, and misses the static term by 0.04% at the highest real mode.
"""

from dataclasses import replace

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Mask
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.synthesis.reduction.modes import Oscillators
from slq_fenicsx.synthesis.reduction.plant import ReducedPlant

# Of a matrix between fields of unit stiffness, beside its largest entry.
_ROUNDING = 1e-12
# Of the made-up rate. It is more than critical however far the frequencies shift.
_OVERDAMPED = 3.7


def following_at_once(model: ReducedPlant, massless: Mask) -> ReducedPlant:
    """Without what the made-up mass makes of rounding, and with no ringing at its frequency."""
    rates = model.rates
    modes = len(model.rates)
    p = len(model.to_controls)
    cost = model.cost.copy()
    of_velocity = model.cost[modes:, modes:] / rates / rates[:, None]
    for part in (cost[:modes, :modes], of_velocity):
        if np.linalg.eigvalsh(part)[0] < -1e-9 * np.abs(part).max():
            raise InputError("displacement_cost, velocity_cost: must be positive semidefinite")
    if not massless.any():
        return model
    statics = model.loads / rates
    is_white = model.channels.inputs.D.any(axis=1)
    shares = np.sum(statics[:, massless] ** 2, axis=1) / np.sum(statics**2, axis=1).clip(min=1e-300)
    if ((shares > 1e-8) & is_white)[p:].any():
        raise InputError(
            "noise: acts where there is no mass, which white noise would shake infinitely fast; "
            "let it act on unknowns with mass, or give it a filter. A part with next to no "
            "stiffness can also make all others seem so; fix or remove it"
        )
    cost[modes:, modes:] *= _is_real(of_velocity, massless)
    damping = model.modes.damping_matrix
    damping = damping * _is_real(damping / rates / rates[:, None], massless)
    _require_finite_speed(model, massless, damping, cost, statics[:p][is_white[:p]])
    damping = damping + np.diag(_OVERDAMPED * rates * massless)
    is_diagonal = model.modes.damping.ndim == 1
    return replace(
        model, modes=Oscillators(rates, damping.diagonal() if is_diagonal else damping), cost=cost
    )


def _is_real(matrix: Array, massless: Mask) -> Mask:
    real = ~massless | (matrix.diagonal() > _ROUNDING * np.abs(matrix).max())
    return np.outer(real, real)


def _require_finite_speed(
    model: ReducedPlant, massless: Mask, damping: Array, cost: Array, statics: Array
) -> None:
    """What has neither mass nor damping jumps with a control."""
    rates = model.rates[massless]
    part = np.ix_(massless, massless)
    modes = len(massless)
    lags, directions = np.linalg.eigh(damping[part] / rates / rates[:, None])
    directions = directions[:, lags < 1 / rates.min()]
    jumps = statics[:, massless] @ directions @ directions.T
    jumps[np.linalg.norm(jumps, axis=1) < 1e-4 * np.linalg.norm(statics, axis=1)] = 0.0
    unfiltered = model.channels.outputs.D[:, : len(model.rows)].any(axis=1)
    goals = (model.rows[:, 1] * unfiltered[:, None])[len(model.channels.sensors) :] / model.rates
    counted = cost[modes:, modes:] / model.rates / model.rates[:, None]
    for matrix in (counted, *(np.outer(row, row) for row in goals)):
        if (
            np.vecdot(jumps @ matrix[part], jumps)
            > 1e-8 * np.abs(matrix).max() * np.vecdot(jumps, jumps)
        ).any():
            raise InputError(
                "velocity_cost, goals: count the velocity of a motion without mass or damping, "
                "which an actuator makes jump at infinite cost; give that actuator a filter"
            )
