"""The round-off error of the optimal controls, from factoring the Hessian and the readings."""

import numpy as np

from slq_fenicsx.runtime.arrays import EPSILON, Array, safe_divide
from slq_fenicsx.runtime.errors import SolverError
from slq_fenicsx.solvers.responses.impulses import FreeResponse, ImpulseResponses
from slq_fenicsx.solvers.responses.quadratic import QuadraticCost
from slq_fenicsx.solvers.responses.sensing import MeasurementModel
from slq_fenicsx.solvers.rounding import PERTURBATION_SAFETY_FACTOR


def round_off_error(
    cost: QuadraticCost,
    sensing: MeasurementModel | None,
    responses: ImpulseResponses,
    free: FreeResponse,
    tolerance: float,
) -> float:
    """Estimate the relative round-off error of the optimal controls.

    The a priori bound is pessimistic. If it exceeds the tolerance, the problem is solved again
    with the last digits of its matrices perturbed, and the difference gives a heuristic estimate.
    """
    sensing_bound = 0.0 if sensing is None else sensing.round_off_bound
    bound = max(cost.round_off_bound, sensing_bound)
    if bound <= tolerance:
        return bound

    system = cost.system
    random = np.random.default_rng(0)
    perturbation = EPSILON * random.standard_normal(responses.hessian.shape)
    perturbation += perturbation.transpose(2, 3, 0, 1).copy()
    perturbation *= responses.hessian
    try:
        perturbed_cost = QuadraticCost(system, responses.hessian + perturbation, free)
    except SolverError:
        return bound
    perturbed_sensing = None
    if system.sensors is not None:
        factors = 1 + EPSILON * random.standard_normal(responses.readings.shape)
        readings = responses.readings * factors
        perturbed_sensing = MeasurementModel(perturbed_cost, system.sensors, readings, free)
    controls = _optimal_controls(cost, sensing)
    perturbed_controls = _optimal_controls(perturbed_cost, perturbed_sensing)
    return min(bound, PERTURBATION_SAFETY_FACTOR * relative_distance(perturbed_controls, controls))


def relative_distance(values: Array, reference: Array) -> float:
    """Return ‖values − reference‖/‖reference‖ in the Frobenius norm, where 0/0 is 0."""
    distance = np.array(np.linalg.norm(values - reference))
    return float(safe_divide(distance, np.array(np.linalg.norm(reference))))


def _optimal_controls(cost: QuadraticCost, sensing: MeasurementModel | None) -> Array:
    """Return the mean controls and their response to one standard deviation of each driver."""
    controls = cost.from_factored(sensing.optimum if sensing else cost.full_state_optimum())
    return np.column_stack([controls.offset, np.sqrt(cost.system.tau) * controls.gain])
