"""What rounding has done to the factors of the Gram matrix and of the readings."""

import numpy as np

from slq_fenicsx.runtime.arrays import EPSILON, Array, quotient
from slq_fenicsx.runtime.errors import SolverError
from slq_fenicsx.solvers.responses.impulses import FreeMotion, ImpulseResponses
from slq_fenicsx.solvers.responses.quadratic import QuadraticCost
from slq_fenicsx.solvers.responses.sensing import Sensing
from slq_fenicsx.solvers.rounding import TWIN_MARGIN


def response_error(
    cost: QuadraticCost,
    sensing: Sensing | None,
    responses: ImpulseResponses,
    free: FreeMotion,
    tolerance: float,
) -> float:
    """A bound, or where that misses the tolerance, what a change in the last digits does."""
    if (bound := max(cost.error, sensing.error if sensing else 0.0)) <= tolerance:
        return bound
    system = cost.system
    random = np.random.default_rng(0)
    jitter = EPSILON * random.standard_normal(responses.hessian.shape)
    jitter += jitter.transpose(2, 3, 0, 1).copy()
    jitter *= responses.hessian
    try:
        twin = QuadraticCost(system, responses.hessian + jitter, free)
    except SolverError:
        return bound
    twin_sensing = None
    if system.sensors is not None:
        readings = responses.readings * (
            1 + EPSILON * random.standard_normal(responses.readings.shape)
        )
        twin_sensing = Sensing(twin, system.sensors, readings, free)
    ours = _controls(cost, sensing)
    theirs = _controls(twin, twin_sensing)
    distance = quotient(*(np.array(np.linalg.norm(part)) for part in (ours - theirs, ours)))
    return min(bound, TWIN_MARGIN * float(distance))


def _controls(cost: QuadraticCost, sensing: Sensing | None) -> Array:
    """Their mean, and their answer to one standard deviation of each driver."""
    offset, gain = cost.controls_of(sensing.optimum if sensing else cost.full_state())
    return np.column_stack([offset, np.sqrt(cost.system.tau) * gain])
