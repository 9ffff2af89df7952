"""The stationary response of a reduced plant to its noise, without control."""

from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.synthesis.reduction.statespace import StateSpace


class UncontrolledResponse(NamedTuple):
    """The cost per unit of time, and the RMS of each goal, for u = 0."""

    cost: float
    goal_rms: Array

    def plus(self, other: "UncontrolledResponse") -> "UncontrolledResponse":
        """The sum of two independent responses."""
        return UncontrolledResponse(self.cost + other.cost, np.hypot(self.goal_rms, other.goal_rms))


def uncontrolled_response(system: StateSpace) -> UncontrolledResponse:
    """Solve the continuous-time Lyapunov equation. The result does not depend on the sampling."""
    form, right, left, _ = system.decoupling
    plant = system.plant
    B_noise = left @ plant.interconnection.B_noise
    covariance = (right @ form.solve_lyapunov(-B_noise @ B_noise.conj().T) @ right.conj().T).real
    C_goals = system.C_goals
    goal_variances = np.vecdot(C_goals @ covariance, C_goals).clip(min=0.0)
    modal = slice(len(plant.state_cost))
    state_cost = np.sum(plant.state_cost * covariance[modal, modal])
    cost = (state_cost + plant.channels.goal_weights @ goal_variances) / 2
    return UncontrolledResponse(float(cost), np.sqrt(goal_variances))
