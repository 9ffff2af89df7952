"""The two halves of the LQG optimum: the linear-quadratic regulator and the Kalman filter."""

from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import EPSILON, Array
from slq_fenicsx.synthesis.lqg.riccati import (
    RiccatiEquation,
    RiccatiSolution,
    solve_or_least_squares,
)
from slq_fenicsx.synthesis.reduction.statespace import QuadraticForm, StateSpace


class Regulator(NamedTuple):
    """The optimal state feedback u = −gain · x.

    Attributes:
        full_state_cost: Twice the cost, if x is known.
        error_weight: An error e in the estimate of x adds eᵀ error_weight e to that.
        control_weight: A deviation d of u from the optimum adds dᵀ control_weight d to it.
        P: The solution of the control Riccati equation.
        is_accurate: Whether P has a small residual, or the Newton step that gave it succeeded.
    """

    gain: Array
    full_state_cost: float
    error_weight: Array
    control_weight: Array
    P: Array
    is_accurate: bool


class KalmanFilter(NamedTuple):
    """The optimal estimate of the state at the time when a control acts, so after the delay.

    Attributes:
        error_covariance: The covariance of the estimate's error.
        innovation_covariance: The covariance of the white noise that drives the estimate.
        P: The solution of the filter Riccati equation.
        is_accurate: Whether P has a small residual, or the Newton step that gave it succeeded.
    """

    error_covariance: Array
    innovation_covariance: Array
    P: Array
    is_accurate: bool


def optimal_regulator(system: StateSpace, weights: Array, start: Array | None = None) -> Regulator:
    """Solve the control Riccati equation.

    Args:
        system: The plant.
        weights: The weight of each u², and then what is added to the weight of each goal.
        start: If given, P is one Newton step from this, and is not solved for anew.
    """
    A = system.A
    B = system.B
    Q, N, R, constant = _weighted_cost(system, weights)
    # With u = root·(v − cross_termᵀx), the cost has no cross term, and v has unit weight.
    root = _inverse_square_root(R)
    scaled_B = B @ root
    cross_term = N @ root
    equation = RiccatiEquation(
        A - scaled_B @ cross_term.T, scaled_B, Q - cross_term @ cross_term.T, system.cayley_shift
    )
    P, is_accurate = _solve(equation, start)
    if system.timing.sample_time:
        R = R + B.T @ P @ B
        N = N + A.T @ P @ B
    else:
        N = N + P @ B
    gain = solve_or_least_squares(R, N.T)
    return Regulator(
        gain=gain,
        full_state_cost=float(np.sum(P * system.W) + constant),
        error_weight=N @ gain,
        control_weight=R,
        P=P,
        is_accurate=is_accurate,
    )


def kalman_filter(system: StateSpace, start: Array | None = None) -> KalmanFilter:
    """Solve the filter Riccati equation, or take one Newton step from `start`."""
    A = system.A
    W = system.W
    C = system.C / np.sqrt(system.reading_noise)
    if not len(C):
        # Without sensors the whole state is seen.
        P = 0 * W
        is_accurate = True
        innovation = W
        error = P
    else:
        P, is_accurate = _solve(RiccatiEquation(A.T, C.T, W, system.cayley_shift), start)
        CP = C @ P
        is_sampled = bool(system.timing.sample_time)
        # In continuous time, the sensors' white noise is all that counts in an innovation.
        reading_covariance = np.eye(len(C))
        if is_sampled:
            reading_covariance += CP @ C.T
        innovation = CP.T @ solve_or_least_squares(reading_covariance, CP)
        error = P - innovation if is_sampled else P
    for _ in range(system.timing.delay):
        error = A @ error @ A.T + W
        innovation = A @ innovation @ A.T
    return KalmanFilter(error, innovation, P, is_accurate)


def _weighted_cost(system: StateSpace, weights: Array) -> QuadraticForm:
    """Twice the cost, with these weights on the controls and added to those of the goals."""
    control_weights, goal_weights = np.split(weights, [system.plant.actuator_count])
    terms = [(1.0, system.quadratic_form())]
    for goal, weight in enumerate(goal_weights):
        if weight:
            terms.append((weight, system.quadratic_form(goal)))
    return QuadraticForm(
        Q=np.asarray(sum(weight * form.Q for weight, form in terms)),
        N=np.asarray(sum(weight * form.N for weight, form in terms)),
        R=sum(weight * form.R for weight, form in terms) + np.diag(control_weights),
        constant=sum(weight * form.constant for weight, form in terms),
    )


def _inverse_square_root(R: Array) -> Array:
    """A root with rootᵀ R root = I, also where round-off has left R slightly indefinite."""
    scales = np.sqrt(np.abs(R.diagonal()))
    eigenvalues, axes = np.linalg.eigh(R / scales / scales[:, None])
    return np.asarray(axes / np.sqrt(eigenvalues.clip(min=EPSILON)) / scales[:, None])


def _solve(equation: RiccatiEquation, start: Array | None) -> RiccatiSolution:
    if start is None:
        return equation.solve()
    P = equation.newton_step(start)
    if P is None:
        return RiccatiSolution(start, is_accurate=False)
    return RiccatiSolution(P, is_accurate=True)
