"""The least cost of any controller, of any order: that of the LQG optimum.

It only serves as a measure. Such a controller is seldom stable on a finer model than its own.
"""

from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import SolverError
from slq_fenicsx.synthesis.doubling import covariance, riccati
from slq_fenicsx.synthesis.statespace import StateSpace

_MOST_ROUNDS, _GAP = 60, 1e-4


class Regulator(NamedTuple):
    """u = −gain · x costs ½ floor if x is known. An error e in x adds ½ eᵀ loss e."""

    gain: Array
    floor: float
    loss: Array

    @classmethod
    def of(cls, process: StateSpace, prices: Array) -> "Regulator":
        A, B, (Q, N, R) = process.A, process.B, process.cost
        R = R + np.diag(prices)
        plain, spread = np.linalg.solve(R, N.T), B @ np.linalg.solve(R, B.T)
        P = riccati(A - B @ plain, spread, Q - N @ plain, process.shift)
        if process.timing.sample_time:
            R, N = R + B.T @ P @ B, N + A.T @ P @ B
        else:
            N = P @ B
        gain = np.linalg.solve(R, N.T)
        return cls(gain, float(np.sum(P * process.W)) + process.constant, N @ gain)


class Estimator(NamedTuple):
    """Covariances, for the state when a control acts: of its error, and of the news about it."""

    error: Array
    news: Array

    @classmethod
    def of(cls, process: StateSpace) -> "Estimator":
        A, W, C = process.A, process.W, process.model.sensors
        error, news = 0 * W, W
        if C is not None:
            error = riccati(A.T, C.T @ C / process.reading_noise, W, process.shift)
            seen, surprise = C @ error, process.reading_noise * np.eye(len(C))
            sampled = bool(process.timing.sample_time)
            news = seen.T @ np.linalg.solve(surprise + sampled * seen @ C.T, seen)
            error = error - sampled * news
        for _ in range(process.timing.delay):
            error, news = A @ error @ A.T + W, A @ news @ A.T
        return cls(error, news)


class Bound(NamedTuple):
    """The cost, and the prices of the controls: α, and more where a limit holds one back."""

    cost: float
    prices: Array


def least_cost(regulator: Regulator, estimator: Estimator) -> float:
    return (regulator.floor + float(np.sum(regulator.loss * estimator.error))) / 2


def allowance(process: StateSpace, prices: Array, limits: Array) -> float:
    """What the surcharges come to at the limits. Less this, any prices give a lower bound."""
    return float((prices - process.model.alpha) @ np.where(np.isfinite(limits), limits, 0) ** 2) / 2


def uncontrolled_cost(process: StateSpace) -> float:
    spread = covariance(process.A, process.W, process.shift)
    assert spread is not None, "every mode is damped"
    return (float(np.sum(process.cost[0] * spread)) + process.constant) / 2


def bound(
    process: StateSpace, limits: Array, prices: Array | None = None, gap: float = _GAP
) -> Bound:
    """With the prices that just meet the limits. Any that are given are a first guess.

    `gap` is about the relative error that is allowed in the cost.
    """
    alpha, estimator = process.model.alpha, Estimator.of(process)
    limits = process.model.scaled_limits(limits)
    if not (limited := np.isfinite(limits)).any():
        prices = np.full(len(limits), alpha)
        return Bound(least_cost(Regulator.of(process, prices), estimator), prices)
    if prices is None:
        prices = alpha + 0.1 * uncontrolled_cost(process) / limits**2
    slopes, last = np.full(len(limits), -1.0), None
    for _ in range(_MOST_ROUNDS):
        regulator = Regulator.of(process, prices)
        cost = least_cost(regulator, estimator) - allowance(process, prices, limits)
        spread = covariance(process.A - process.B @ regulator.gain, estimator.news, process.shift)
        if spread is None:
            break
        used = np.sum(regulator.gain @ spread * regulator.gain, axis=1).clip(min=1e-300)
        excess = np.where(limited, used - np.where(limited, limits, 0) ** 2, 0.0)
        gaps = np.where(excess > 0, prices, alpha - prices) * excess / 2
        if gaps.sum() <= gap * cost:
            return Bound(cost, prices)
        # Each effort falls about as a power of its own price.
        now = np.log(prices), np.log(used)
        if last is not None:
            moved = np.abs(now[0] - last[0]) > 1e-3
            slopes[moved] = ((now[1] - last[1])[moved] / (now[0] - last[0])[moved]).clip(-2, -0.2)
        steps = ((2 * np.log(limits) - now[1]) / slopes).clip(-2.5, 2.5)
        steps[gaps <= gap * cost / (4 * len(gaps))] = 0.0
        prices, last = np.maximum(prices * np.exp(steps), alpha), now
    raise SolverError("actuators.limit: found no prices that just meet the limits; give cost.alpha")
