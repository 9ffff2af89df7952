"""Newton's step for the Lagrange multipliers of conflicting RMS limits.

The dual function is concave. Its gradient is half the excess of each mean square over its limit,
and its Hessian takes one Lyapunov equation for each limit. docs/synthesis.md has the formula.
"""

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.synthesis.lqg.gains import Regulator
from slq_fenicsx.synthesis.lqg.lyapunov import solve_lyapunov
from slq_fenicsx.synthesis.lqg.riccati import solve_or_least_squares
from slq_fenicsx.synthesis.reduction.statespace import QuadraticForm, StateSpace

# Limits on the same signal make the Hessian singular. Its diagonal is raised by this fraction.
_REGULARISATION = 1e-8
# Keeps a limit whose signal the weights do not change from dividing by zero.
_TINY = 1e-300


def mean_square_derivatives(
    system: StateSpace, regulator: Regulator, estimate_covariance: Array
) -> Array | None:
    """The derivative of each limited mean square in each such signal's weight, in the LQG loop.

    Args:
        system: The plant.
        regulator: The optimal regulator for the present weights.
        estimate_covariance: The stationary covariance of the Kalman filter's estimate.

    Returns:
        A symmetric, negative semidefinite matrix, or None if a Lyapunov equation diverges.
    """
    B = system.B
    L = regulator.gain
    closed_loop = system.A - B @ L
    residuals = []
    for Q, N, R, _ in _limited_forms(system):
        stage_cost = Q - N @ L - L.T @ N.T + L.T @ R @ L
        P = solve_lyapunov(closed_loop.T, stage_cost, system.cayley_shift)
        if P is None:
            return None
        cost_to_go = P @ closed_loop if system.timing.sample_time else P
        # This vanishes if the gain is optimal for this mean square alone.
        residuals.append(N.T - R @ L + B.T @ cost_to_go)
    gain_changes = [solve_or_least_squares(regulator.control_weight, E) for E in residuals]
    gradients = -2 * np.array(residuals) @ estimate_covariance
    return np.tensordot(gradients, np.array(gain_changes), axes=([1, 2], [1, 2]))


def bounded_newton_step(derivatives: Array, excess: Array, least_steps: Array) -> Array:
    """Maximise excessᵀs + ½ sᵀ derivatives s over the steps s ≥ least_steps."""
    from scipy.optimize import nnls

    # The weights have different units, so the problem is scaled to a unit diagonal.
    scales = np.sqrt(np.abs(derivatives.diagonal()).clip(min=_TINY))
    eigenvalues, axes = np.linalg.eigh(-derivatives / scales / scales[:, None])
    roots = np.sqrt(eigenvalues.clip(min=0.0) + _REGULARISATION)
    # The same quadratic, as a least-squares problem in the distance from the bounds.
    matrix = roots[:, None] * axes.T
    target = axes.T @ (excess / scales) / roots - matrix @ (least_steps * scales)
    distances, _ = nnls(matrix, target)
    return np.asarray(least_steps + distances / scales)


def _limited_forms(system: StateSpace) -> list[QuadraticForm]:
    """The mean square of each control, and then of each goal, that has a limit."""
    states, actuators = system.B.shape
    no_states = np.zeros((states, states))
    no_cross_term = np.zeros((states, actuators))
    controls = np.eye(actuators)[system.plant.is_limited[:actuators]]
    return [
        *(QuadraticForm(no_states, no_cross_term, np.diag(unit), 0.0) for unit in controls),
        *(system.quadratic_form(goal) for goal in system.plant.limited_goals),
    ]
