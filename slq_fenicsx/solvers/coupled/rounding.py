"""An estimate of round-off in the Riccati recursion, where cheap control causes cancellation."""

from dataclasses import replace

import numpy as np

from slq_fenicsx.runtime.arrays import EPSILON, safe_divide
from slq_fenicsx.runtime.errors import SolverError
from slq_fenicsx.solvers.artificial.curvature import ReferenceNorm
from slq_fenicsx.solvers.coupled.riccati import CoupledRiccati
from slq_fenicsx.solvers.rounding import NEGLIGIBLE_TOLERANCE_FRACTION, PERTURBATION_SAFETY_FACTOR
from slq_fenicsx.system.system import System

# Any factor near 1 serves that changes all the digits, as a power of two would not.
_COST_SCALE = 1 + 1 / np.pi


def recursion_round_off(policy: CoupledRiccati, tolerance: float) -> float:
    """Estimate the relative error that round-off has caused in a feedback law, by a heuristic.

    A cheap a priori estimate is returned if it is far below the tolerance. Otherwise the recursion
    is repeated with the cost scaled by a constant. That has the same optimum in exact arithmetic,
    so the difference between the two results is a sample of the round-off.
    """
    system = policy.system
    a_priori_error = EPSILON * system.steps * policy.condition
    if a_priori_error <= NEGLIGIBLE_TOLERANCE_FRACTION * tolerance:
        return a_priori_error

    try:
        scaled_policy = CoupledRiccati(_with_scaled_cost(system))
    except SolverError:
        # Round-off alone decides whether the recursion breaks down, so no digit can be trusted.
        return 1.0

    errors = [_control_difference(policy, scaled_policy)]
    if not system.data.noise.is_random:
        cost_difference = scaled_policy.expected_cost / _COST_SCALE - policy.expected_cost
        relative_difference = safe_divide(np.array(cost_difference), np.array(policy.expected_cost))
        errors.append(float(abs(relative_difference)))
    return PERTURBATION_SAFETY_FACTOR * float(np.max(errors))


def _with_scaled_cost(system: System) -> System:
    """Return the system with every weight of its cost multiplied by `_COST_SCALE`."""
    plant = system.plant
    penalties = tuple(
        replace(penalty, weight=_COST_SCALE * penalty.weight) for penalty in plant.penalties
    )
    scaled_plant = replace(plant, penalties=penalties, alpha=_COST_SCALE * plant.alpha)
    return replace(
        system,
        plant=scaled_plant,
        beta=_COST_SCALE * system.beta,
        beta_velocity=_COST_SCALE * system.beta_velocity,
    )


def _control_difference(policy: CoupledRiccati, other_policy: CoupledRiccati) -> float:
    """Return the relative difference between the controls of two policies on one fixed path."""
    system = policy.system
    increments = system.wiener.draw(0, [0])[0]
    path = policy.trajectory(increments)
    other_path = other_policy.trajectory(increments)

    squared_norm = system.tau * np.sum(path.control**2)
    squared_difference = system.tau * np.sum((path.control - other_path.control) ** 2)
    reference_norm = ReferenceNorm(system)
    squared_reference = reference_norm(np.array([squared_norm]), np.array([path.cost(system)]))
    relative_difference = np.sqrt(safe_divide(np.array([squared_difference]), squared_reference))
    return float(relative_difference[0])
