"""The Riccati and Lyapunov solvers against SciPy's, and the lower bound against its definition."""

import numpy as np
import pytest
from scipy import linalg, optimize

from reduced_plants import TIMINGS, random_plant
from slq_fenicsx.signals.lti import LTISystem
from slq_fenicsx.synthesis.analysis.closed_loop import ClosedLoop
from slq_fenicsx.synthesis.lqg.bound import dual_value, lower_bound, verify_bound
from slq_fenicsx.synthesis.lqg.dual_newton import mean_square_derivatives
from slq_fenicsx.synthesis.lqg.gains import kalman_filter, optimal_regulator
from slq_fenicsx.synthesis.lqg.lyapunov import lyapunov_correction, solve_lyapunov
from slq_fenicsx.synthesis.lqg.riccati import RiccatiEquation
from slq_fenicsx.synthesis.lqg.uncontrolled import uncontrolled_response
from slq_fenicsx.synthesis.reduction.statespace import StateSpace
from slq_fenicsx.synthesis.specification import Timing


def relative_error(seen, right):
    return np.linalg.norm(seen - right) / np.linalg.norm(right)


def stable_matrices(seed, is_discrete, margin=0.05):
    """A, B and a semidefinite Q, where A is stable by this margin."""
    random = np.random.default_rng(seed)
    A = random.normal(size=(7, 7))
    poles = np.linalg.eigvals(A)
    if is_discrete:
        A *= (1 - margin) / np.abs(poles).max()
    else:
        A -= (poles.real.max() + margin) * np.eye(7)
    root = random.normal(size=(7, 3))
    return A, random.normal(size=(7, 2)), root @ root.T


@pytest.mark.parametrize("margin", [0.1, 1e-5])
@pytest.mark.parametrize("shift", [None, 0.3, 20.0])
@pytest.mark.parametrize("seed", range(3))
def test_lyapunov_solution_is_scipys(seed, shift, margin):
    A, _, W = stable_matrices(seed, shift is None, margin)
    if shift is None:
        right = linalg.solve_discrete_lyapunov(A, W)
    else:
        right = linalg.solve_continuous_lyapunov(A, -W)
    assert relative_error(solve_lyapunov(A, W, shift), right) < 1e-8
    rough = 1.01 * right
    assert relative_error(rough + lyapunov_correction(A, W, shift, rough), right) < 1e-8


@pytest.mark.parametrize("shift", [None, 1.0])
def test_an_unstable_lyapunov_equation_has_no_solution(shift):
    A, _, W = stable_matrices(0, shift is None, margin=-1e-6)
    assert solve_lyapunov(A, W, shift) is None


@pytest.mark.parametrize("authority", [1e-3, 1.0, 1e3])
@pytest.mark.parametrize("shift", [None, 2.0])
@pytest.mark.parametrize("seed", range(3))
def test_riccati_solution_is_scipys(seed, shift, authority):
    A, B, Q = stable_matrices(seed, shift is None)
    solve = linalg.solve_discrete_are if shift is None else linalg.solve_continuous_are
    right = solve(A, authority * B, Q, np.eye(2))
    equation = RiccatiEquation(A, authority * B, Q, shift)
    solution = equation.solve()
    assert solution.is_accurate
    assert relative_error(solution.P, right) < 1e-6
    # Newton's method squares an error.
    assert relative_error(equation.newton_step(1.0001 * right), right) < 1e-6


@pytest.mark.parametrize("filtered", [False, True])
def test_uncontrolled_response_is_that_of_scipys_covariance(filtered):
    plant = random_plant(0, filtered=filtered, coupled=True)
    system = StateSpace(plant, Timing())
    covariance = linalg.solve_continuous_lyapunov(system.A, -system.W)
    [row] = plant.interconnection.C_goals
    seen = uncontrolled_response(system)
    assert seen.goal_rms == pytest.approx([np.sqrt(row @ covariance @ row)], rel=1e-10)
    assert seen.cost == pytest.approx(np.sum(system.quadratic_form().Q * covariance) / 2, rel=1e-10)


def lqg_controller(system, weights):
    """The LQG controller of a plant without delay, from SciPy's Riccati solvers."""
    A, B, C, W = system.A, system.B, system.C, system.W
    Q, N, R, _ = system.quadratic_form()
    R = R + np.diag(weights)
    V = system.reading_noise * np.eye(len(C))
    if not system.timing.sample_time:
        gain = np.linalg.solve(R, B.T @ linalg.solve_continuous_are(A, B, Q, R))
        L = linalg.solve_continuous_are(A.T, C.T, W, V) @ C.T
        return LTISystem(A - B @ gain - L @ C, L, -gain, np.zeros((len(R), len(C))))
    P = linalg.solve_discrete_are(A, B, (Q + Q.T) / 2, R, s=N)
    gain = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + N.T)
    E = linalg.solve_discrete_are(A.T, C.T, (W + W.T) / 2, V)
    L = E @ C.T @ np.linalg.inv(C @ E @ C.T + V)
    update = np.eye(len(A)) - L @ C
    return LTISystem((A - B @ gain) @ update, (A - B @ gain) @ L, -gain @ update, -gain @ L)


@pytest.mark.parametrize("filtered", [False, True])
@pytest.mark.parametrize("timing", TIMINGS[:2])
def test_the_bound_is_the_cost_of_scipys_lqg_controller(timing, filtered):
    plant = random_plant(1, filtered=filtered)
    system = StateSpace(plant, timing)
    bound = verify_bound(system, lower_bound(system), tolerance=1e-8)
    loop = ClosedLoop(system, lqg_controller(system, [plant.alpha] * 2))
    assert bound.is_accurate
    assert bound.cost == pytest.approx(loop.cost, rel=1e-8)


@pytest.mark.parametrize("timing", TIMINGS[:2])
def test_the_bound_under_a_limit_is_the_cost_of_the_lqg_controller_that_meets_it(timing):
    limit = 0.1
    system = StateSpace(random_plant(2, actuators=1, actuator_limit=limit), timing)

    def performance(log_weight):
        return ClosedLoop(system, lqg_controller(system, [np.exp(log_weight)])).performance()

    log_weight = optimize.brentq(lambda x: performance(x).actuator_rms[0] - limit, np.log(0.02), 9)
    assert lower_bound(system).cost == pytest.approx(performance(log_weight).cost, rel=2e-4)


@pytest.mark.parametrize("timing", TIMINGS)
def test_no_multipliers_give_a_higher_bound(timing):
    [uncontrolled] = uncontrolled_response(StateSpace(random_plant(3), timing)).goal_rms
    plant = random_plant(3, actuator_limit=1.0, goal_limit=0.5 * uncontrolled)
    system = StateSpace(plant, timing)
    best = lower_bound(system)
    estimator = kalman_filter(system)
    random = np.random.default_rng(0)
    assert best.is_accurate and (best.weights > [0.02, 0.02, 0.0]).any()
    for _ in range(20):
        weights = best.weights * np.exp(0.3 * random.normal(size=3))
        weights = np.maximum(weights, [0.02, 0.02, 0.0])
        other = dual_value(system, weights, optimal_regulator(system, weights), estimator)
        assert other.cost <= (1 + 2e-4) * best.cost


@pytest.mark.parametrize("timing", TIMINGS)
def test_the_derivatives_of_the_mean_squares_are_those_of_the_dual_function(timing):
    system = StateSpace(random_plant(3, actuator_limit=1.0, goal_limit=1.0), timing)
    estimator = kalman_filter(system)
    weights = np.array([0.3, 0.5, 2.0])
    direction = weights * [1.0, -2.0, 1.5] * system.plant.is_limited

    def dual(step):
        moved = weights + step * direction
        return dual_value(system, moved, optimal_regulator(system, moved), estimator).cost

    regulator = optimal_regulator(system, weights)
    closed_loop = system.A - system.B @ regulator.gain
    estimate = solve_lyapunov(closed_loop, estimator.innovation_covariance, system.cayley_shift)
    limited = direction[system.plant.is_limited]
    curvature = limited @ mean_square_derivatives(system, regulator, estimate) @ limited / 2
    assert curvature == pytest.approx((dual(1e-3) - 2 * dual(0) + dual(-1e-3)) / 1e-6, rel=1e-3)
