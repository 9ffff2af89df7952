"""What rounding has done to the recursion, in which very cheap control cancels large numbers."""

from dataclasses import replace

import numpy as np

from slq_fenicsx.runtime.arrays import EPSILON, quotient
from slq_fenicsx.runtime.errors import SolverError
from slq_fenicsx.solvers.artificial.curvature import ReferenceNorm
from slq_fenicsx.solvers.coupled.riccati import CoupledRiccati
from slq_fenicsx.solvers.rounding import HARMLESS, TWIN_MARGIN

_UNIT = 1 + 1 / np.pi


def recursion_error(policy: CoupledRiccati, tolerance: float) -> float:
    """Where a bound leaves doubt, the cost in another unit shows it: that rounds differently."""
    system = policy.system
    plant = policy.system.plant
    if (bound := EPSILON * system.steps * policy.condition) <= HARMLESS * tolerance:
        return bound
    penalties = tuple(replace(p, weight=_UNIT * p.weight) for p in plant.penalties)
    plant = replace(plant, penalties=penalties, alpha=_UNIT * plant.alpha)
    try:
        twin = CoupledRiccati(replace(system, plant=plant, beta=_UNIT * system.beta))
    except SolverError:
        return 1.0
    increments = system.wiener.draw(0, [0])[0]
    path = policy.trajectory(increments)
    other = twin.trajectory(increments)
    squares = [
        np.array([system.tau * np.sum(U**2)]) for U in (path.control, path.control - other.control)
    ]
    size = ReferenceNorm(system)(squares[0], np.array([path.cost(system)]))
    errors = [np.sqrt(quotient(squares[1], size))[0]]
    if not system.data.noise.random:
        costs = np.array([twin.expected_cost / _UNIT - policy.expected_cost, policy.expected_cost])
        errors.append(abs(quotient(costs[0], costs[1])))
    return TWIN_MARGIN * float(np.max(errors))
