"""The LQG lower bound: the least cost of any controller, of any order, that meets the RMS limits.

Each limit has a Lagrange multiplier, which is added to the weight of its control or goal. For any
multipliers ≥ 0, the LQG cost minus ½ Σ multiplier·limit² is a lower bound, and the largest of
these is the optimum. docs/synthesis.md has the details.

The bound only serves as a measure. Its controller is seldom stable on a finer model than its own.
"""

from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import EPSILON, Array, Mask
from slq_fenicsx.synthesis.lqg.dual_newton import bounded_newton_step, mean_square_derivatives
from slq_fenicsx.synthesis.lqg.gains import (
    KalmanFilter,
    Regulator,
    kalman_filter,
    optimal_regulator,
)
from slq_fenicsx.synthesis.lqg.lyapunov import solve_lyapunov
from slq_fenicsx.synthesis.lqg.uncontrolled import uncontrolled_response
from slq_fenicsx.synthesis.reduction.statespace import Covariances, StateSpace

# The relative duality gap that is accepted by default: a tenth of the accuracy of the costs.
_GAP = 1e-4
# A mean square may end this many gaps above its limit, which changes the bound to second order.
_ACCEPTED_EXCESS = 30
# A multiplier is left alone once its mean square is within this many gaps of its limit.
_SETTLED_EXCESS = 10
# The first multipliers make each limit worth this fraction of the cost's scale. It is empirical.
_FIRST_FRACTION = 0.1
# With this many steps of the largest size, a multiplier crosses thirty decades. If the secants need
# more, the limits conflict, and Newton's method takes over.
_MAX_SECANT_STEPS = 30
# Newton's method takes a few steps near the maximum, but far from it only doubles a multiplier.
_MAX_NEWTON_STEPS = 60
# The fractions of Newton's step that are tried, until the dual function does not fall.
_STEP_LENGTHS = (1.0, 0.5, 0.2, 0.05, 0.01, 1e-3, 1e-4)
# A fall by this fraction may be round-off, since the dual function is flat at its maximum.
_DUAL_ROUND_OFF = 1e-8
# The largest change of a weight's logarithm in one step, since the secant is only local.
_MAX_LOG_STEP = 2.5
# A secant needs a change of the weight's logarithm that stands out from the others' effect.
_MIN_LOG_STEP = 1e-3
# Bounds on d log(mean square) / d log(weight). An expensive control's RMS falls as 1/weight.
_STEEPEST_SLOPE = -2
# The effort of a control always falls with its weight, but a goal may level off.
_FLATTEST_CONTROL_SLOPE = -0.2
_FLATTEST_GOAL_SLOPE = -0.01
# The dual of an infeasible problem is unbounded. This ratio to the cost is taken to show that.
_UNBOUNDED = 1e5
# Newton's method converges quadratically, so more steps than this mean that round-off prevails.
_MAX_VERIFYING_STEPS = 6
# Keeps logarithms finite.
_TINY = 1e-300


class InfeasibleGoal(NamedTuple):
    """The number of a goal whose limit is out of reach, and the least RMS that was reached."""

    goal: int
    least_rms: float


class LowerBound(NamedTuple):
    """A value of the Lagrangian dual function, and the LQG solution that gives it.

    Attributes:
        cost: The bound, per unit of time.
        weights: α plus the multiplier for each control, and then the multiplier of each goal.
        is_accurate: Whether the equations were solved. If not, the cost only tells the scale.
        infeasible: A goal whose limit no controller can meet, if there is one.
    """

    cost: float
    weights: Array
    regulator: Regulator
    estimator: KalmanFilter
    is_accurate: bool = True
    infeasible: InfeasibleGoal | None = None


def weights_without_multipliers(system: StateSpace) -> Array:
    """α for each control, and 0 for each goal."""
    plant = system.plant
    return np.repeat([plant.alpha, 0.0], [plant.actuator_count, len(plant.channels.goals)])


def dual_value(
    system: StateSpace, weights: Array, regulator: Regulator, estimator: KalmanFilter
) -> LowerBound:
    """The lower bound that these weights give, by the separation principle."""
    if not (regulator.is_accurate and estimator.is_accurate):
        return LowerBound(_cost_scale(system), weights, regulator, estimator, is_accurate=False)
    limits = np.nan_to_num(system.plant.normalised_limits, posinf=0.0)
    multipliers = weights - weights_without_multipliers(system)
    estimation_cost = np.sum(regulator.error_weight * estimator.error_covariance)
    cost = (regulator.full_state_cost + estimation_cost - multipliers @ limits**2) / 2
    return LowerBound(float(cost), weights, regulator, estimator)


def lower_bound(
    system: StateSpace,
    first_weights: Array | None = None,
    gap: float = _GAP,
    estimator: KalmanFilter | None = None,
) -> LowerBound:
    """Maximise the dual function, by a secant for each multiplier, and if need be by Newton.

    Args:
        system: The plant.
        first_weights: The `weights` of a similar problem's bound, to start from.
        gap: About the relative error that is allowed.
        estimator: The Kalman filter, if it is known. It does not depend on the weights.
    """
    plant = system.plant
    estimator = estimator or kalman_filter(system)
    least_weights = weights_without_multipliers(system)
    if not plant.is_limited.any():
        regulator = optimal_regulator(system, least_weights)
        return dual_value(system, least_weights, regulator, estimator)

    dual = _DualProblem(system, estimator, gap)
    weights = first_weights
    if weights is None:
        weights = least_weights + _FIRST_FRACTION * dual.scale / plant.normalised_limits**2
    secant = _LogarithmicSecant(plant.actuator_count, dual.squared_limits)
    best = None
    for _ in range(_MAX_SECANT_STEPS):
        bound, loop = dual.evaluate(weights)
        if loop is None:
            return bound
        if best is None or bound.cost > best[0].cost:
            best = (bound, loop)
        log_steps = secant.log_steps(weights, loop.mean_squares)
        # A multiplier without a limit would charge for effort that the dual does not refund.
        log_steps[dual.is_settled(bound, loop) | ~plant.is_limited] = 0.0
        weights = np.maximum(weights * np.exp(log_steps), least_weights)
    assert best is not None
    return _newton_ascent(dual, *best)


def verify_bound(system: StateSpace, bound: LowerBound, tolerance: float) -> LowerBound:
    """Take Newton steps on both Riccati equations, until the cost is sure to a tolerance."""
    for _ in range(_MAX_VERIFYING_STEPS):
        if not bound.is_accurate:
            break
        regulator = optimal_regulator(system, bound.weights, start=bound.regulator.P)
        estimator = kalman_filter(system, start=bound.estimator.P)
        last_cost = bound.cost
        bound = dual_value(system, bound.weights, regulator, estimator)
        # The cost is a sum of these terms, which may cancel.
        magnitude = np.abs(regulator.P * system.W).sum()
        magnitude += np.abs(regulator.error_weight * estimator.P).sum()
        if abs(bound.cost - last_cost) + 10 * EPSILON * magnitude <= tolerance * bound.cost:
            return bound
    return bound._replace(is_accurate=False)


class _LQGLoop(NamedTuple):
    """The stationary state under an LQG controller.

    Attributes:
        mean_squares: E u², and then E z². A goal without a limit gets 1.
        estimate_covariance: The covariance of the Kalman filter's estimate.
    """

    mean_squares: Array
    estimate_covariance: Array


class _DualProblem:
    """The dual function of a plant with limits, and the tests that end its maximisation."""

    def __init__(self, system: StateSpace, estimator: KalmanFilter, gap: float) -> None:
        plant = system.plant
        self.system = system
        self.scale = _cost_scale(system)
        self.least_weights = weights_without_multipliers(system)
        self.squared_limits = np.where(plant.is_limited, plant.normalised_limits, 1.0) ** 2
        self._estimator = estimator
        self._gap = gap

    def evaluate(self, weights: Array) -> tuple[LowerBound, _LQGLoop | None]:
        """The bound for some weights, and its loop if there is more to gain.

        There is no loop if the bound is optimal, or inaccurate, or shows a goal to be infeasible.
        """
        system = self.system
        bound = dual_value(system, weights, optimal_regulator(system, weights), self._estimator)
        loop = _lqg_loop(system, bound) if bound.is_accurate else None
        if loop is None:
            return bound._replace(is_accurate=False), None
        excess = self.excess(loop)
        is_feasible = (excess <= _ACCEPTED_EXCESS * self._gap * self.squared_limits).all()
        if is_feasible and self._gaps(bound, loop).sum() <= self._gap * bound.cost:
            return bound, None

        actuators = system.plant.actuator_count
        multipliers = weights - self.least_weights
        goal_terms = (multipliers * excess)[actuators:]
        primal_cost = bound.cost - float(multipliers @ excess) / 2
        is_unbounded = bound.cost > _UNBOUNDED * max(primal_cost, self.scale)
        if is_unbounded and goal_terms.max(initial=0.0) > 0:
            goal = int(goal_terms.argmax())
            infeasible = InfeasibleGoal(goal, float(np.sqrt(loop.mean_squares[actuators + goal])))
            return bound._replace(is_accurate=False, infeasible=infeasible), None
        return bound, loop

    def excess(self, loop: _LQGLoop) -> Array:
        """Each mean square minus its squared limit, or 0 if it has none."""
        return np.where(self.system.plant.is_limited, loop.mean_squares - self.squared_limits, 0.0)

    def is_settled(self, bound: LowerBound, loop: _LQGLoop) -> Mask:
        """Whether each limit is met, and adds little to the duality gap."""
        gaps = self._gaps(bound, loop)
        has_small_gap = gaps <= self._gap * bound.cost / (4 * len(gaps))
        is_met = self.excess(loop) <= _SETTLED_EXCESS * self._gap * self.squared_limits
        return np.asarray(has_small_gap & is_met)

    def _gaps(self, bound: LowerBound, loop: _LQGLoop) -> Array:
        """What each limit adds to the duality gap, whether it is exceeded or has slack."""
        excess = self.excess(loop)
        multipliers = bound.weights - self.least_weights
        return np.asarray(np.where(excess > 0, bound.weights, -multipliers) * excess / 2)


def _newton_ascent(dual: _DualProblem, bound: LowerBound, loop: _LQGLoop) -> LowerBound:
    """Maximise the dual function by Newton's method, with bounds and a backtracking line search."""
    plant = dual.system.plant
    is_limited = plant.is_limited
    is_control = np.arange(len(is_limited)) < plant.actuator_count
    for _ in range(_MAX_NEWTON_STEPS):
        derivatives = mean_square_derivatives(
            dual.system, bound.regulator, loop.estimate_covariance
        )
        if derivatives is None:
            break
        weights = bound.weights
        # A control's weight must stay positive, also where α is 0.
        lowest = np.maximum(dual.least_weights, is_control * weights * np.exp(-_MAX_LOG_STEP))
        step = np.zeros(len(weights))
        step[is_limited] = bounded_newton_step(
            derivatives, dual.excess(loop)[is_limited], (lowest - weights)[is_limited]
        )
        for length in _STEP_LENGTHS:
            trial, trial_loop = dual.evaluate(np.maximum(weights + length * step, lowest))
            if trial_loop is None:
                if trial.is_accurate or trial.infeasible is not None:
                    return trial
            elif trial.cost > bound.cost - _DUAL_ROUND_OFF * abs(bound.cost):
                bound = trial
                loop = trial_loop
                break
        else:
            break
    return bound._replace(is_accurate=False)


class _LogarithmicSecant:
    """Steps towards mean square = limit², taking each mean square for a power of its own weight."""

    def __init__(self, actuators: int, squared_limits: Array) -> None:
        is_control = np.arange(len(squared_limits)) < actuators
        self._flattest = np.where(is_control, _FLATTEST_CONTROL_SLOPE, _FLATTEST_GOAL_SLOPE)
        self._log_limits = np.log(squared_limits)
        self._slopes = np.full(len(squared_limits), -1.0)
        self._last: tuple[Array, Array] | None = None

    def log_steps(self, weights: Array, mean_squares: Array) -> Array:
        """Record one more point, and return the changes of the weights' logarithms."""
        log_weights = np.log(weights.clip(min=_TINY))
        log_squares = np.log(mean_squares)
        if self._last is not None:
            last_weights, last_squares = self._last
            run = log_weights - last_weights
            rise = log_squares - last_squares
            has_moved = np.abs(run) > _MIN_LOG_STEP
            self._slopes[has_moved] = rise[has_moved] / run[has_moved]
        self._last = (log_weights, log_squares)
        slopes = self._slopes.clip(_STEEPEST_SLOPE, self._flattest)
        return ((self._log_limits - log_squares) / slopes).clip(-_MAX_LOG_STEP, _MAX_LOG_STEP)


def _cost_scale(system: StateSpace) -> float:
    """The uncontrolled cost. If only effort counts, about that of holding the modes still."""
    uncontrolled_cost = uncontrolled_response(system).cost
    if uncontrolled_cost:
        return uncontrolled_cost
    plant = system.plant
    noise = np.sum(plant.interconnection.B_noise**2)
    authority = np.sum(plant.interconnection.B**2)
    return plant.alpha * float(noise * plant.omegas[0] / authority)


def _lqg_loop(system: StateSpace, bound: LowerBound) -> _LQGLoop | None:
    """The stationary state under the controller of a bound, or None if it diverges."""
    gain = bound.regulator.gain
    estimate = solve_lyapunov(
        system.A - system.B @ gain, bound.estimator.innovation_covariance, system.cayley_shift
    )
    if estimate is None:
        return None
    covariances = Covariances(
        state=estimate + bound.estimator.error_covariance,
        cross=-estimate @ gain.T,
        control=gain @ estimate @ gain.T,
    )
    goal_squares = np.ones(len(system.plant.channels.goals))
    for goal in system.plant.limited_goals:
        goal_squares[goal] = system.quadratic_form(goal).expectation(covariances)
    mean_squares = np.append(covariances.control.diagonal(), goal_squares).clip(min=_TINY)
    return _LQGLoop(mean_squares, estimate)
