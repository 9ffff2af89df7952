"""The least cost of any controller, of any order: that of the LQG optimum.

It only serves as a measure. Such a controller is seldom stable on a finer model than its own.
"""

from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import EPSILON, Array
from slq_fenicsx.synthesis.lqg.riccati import Riccati, covariance, solved
from slq_fenicsx.synthesis.reduction.statespace import Quadratic, StateSpace

_MOST_ROUNDS = 100
_GAP = 1e-4
_CONFIRMATIONS = 6
# A goal is out of reach if meeting it would cost this much more than coming as close as it has.
_DESPERATE = 1e5


class Regulator(NamedTuple):
    """u = −gain · x costs ½ floor if x is known. An error e in x adds ½ eᵀ loss e."""

    gain: Array
    floor: float
    loss: Array
    P: Array
    is_exact: bool

    @classmethod
    def of(cls, process: StateSpace, prices: Array, start: Array | None = None) -> "Regulator":
        """`prices` are for u, and on top of their weights for the goals. `start` is a P to mend."""
        A = process.A
        B = process.B
        p = process.B.shape[1]
        squares = [(1.0, process.square())]
        squares += [(price, process.square(k)) for k, price in enumerate(prices[p:], 1) if price]
        Q, N, R, constant = (sum(price * s[k] for price, s in squares) for k in range(4))
        R = R + np.diag(prices[:p])
        # Rounding can leave R a little below the price of a control that is next to free.
        values, axes = np.linalg.eigh(R / (sizes := np.sqrt(np.abs(R.diagonal()))) / sizes[:, None])
        root = axes / np.sqrt(values.clip(min=EPSILON)) / sizes[:, None]
        pushed = B @ root
        mixed = N @ root
        equation = Riccati(A - pushed @ mixed.T, pushed, Q - mixed @ mixed.T, process.shift)
        P, is_exact = _solution(equation, start)
        if process.timing.sample_time:
            R = R + B.T @ P @ B
            N = N + A.T @ P @ B
        else:
            N = P @ B
        gain = solved(R, N.T)
        return cls(gain, float(np.sum(P * process.W) + constant), N @ gain, P, is_exact)


class Estimator(NamedTuple):
    """Covariances, for the state when a control acts: of its error, and of the news about it."""

    error: Array
    news: Array
    P: Array
    is_exact: bool

    @classmethod
    def of(cls, process: StateSpace, start: Array | None = None) -> "Estimator":
        A = process.A
        W = process.W
        C = process.C / np.sqrt(process.reading_noise)
        P = 0 * W
        is_exact = True
        error = P
        news = W
        if len(C):
            P, is_exact = _solution(Riccati(A.T, C.T, W, process.shift), start)
            seen = C @ P
            sampled = bool(process.timing.sample_time)
            news = seen.T @ solved(np.eye(len(C)) + sampled * seen @ C.T, seen)
            error = P - sampled * news
        for _ in range(process.timing.delay):
            error = A @ error @ A.T + W
            news = A @ news @ A.T
        return cls(error, news, P, is_exact)


def _solution(equation: Riccati, start: Array | None) -> tuple[Array, bool]:
    if start is None:
        return equation.solved()
    return (start, False) if (P := equation.improved(start)) is None else (P, True)


class Bound(NamedTuple):
    """
    Attributes:
        prices: Of the controls and the goals, raised where a limit holds one back.
        is_exact: If not, the cost only tells the scale.
        beyond: A goal whose limit is out of reach, and the least RMS that was reached.
    """

    cost: float
    prices: Array
    regulator: Regulator
    estimator: Estimator
    is_exact: bool = True
    beyond: tuple[int, float] | None = None

    @classmethod
    def at(
        cls, process: StateSpace, prices: Array, regulator: Regulator, estimator: Estimator
    ) -> "Bound":
        """Less what the surcharges come to at the limits, any prices give a lower bound."""
        if not (regulator.is_exact and estimator.is_exact):
            return cls(_scale(process), prices, regulator, estimator, is_exact=False)
        limits = np.nan_to_num(process.model.scaled_limits, posinf=0.0)
        allowance = (prices - least_prices(process)) @ limits**2
        cost = (regulator.floor + np.sum(regulator.loss * estimator.error) - allowance) / 2
        return cls(float(cost), prices, regulator, estimator)


def least_prices(process: StateSpace) -> Array:
    model = process.model
    return np.repeat([model.alpha, 0.0], [len(model.to_controls), len(model.channels.goals)])


def uncontrolled_squares(process: StateSpace) -> Array:
    """Twice the cost, and each goal's mean square. They do not depend on the sampling."""
    form, right, left, _ = process.decoupled
    model = process.model
    noise = left @ process.model.connected.G
    spread = (right @ form.lyapunov(-noise @ noise.conj().T) @ right.conj().T).real
    goals = np.vecdot(model.connected.Z @ spread, model.connected.Z).clip(min=0.0)
    own = np.sum(model.cost * spread[: len(model.cost), : len(model.cost)])
    return np.append(own + model.channels.weights @ goals, goals)


def bound(
    process: StateSpace,
    guess: Array | None = None,
    gap: float = _GAP,
    estimator: Estimator | None = None,
) -> Bound:
    """With the prices that just meet the limits. `gap` is about the relative error allowed."""
    estimator = estimator or Estimator.of(process)
    least = least_prices(process)
    limits = process.model.scaled_limits
    p = process.B.shape[1]
    if not (limited := np.isfinite(limits)).any():
        return Bound.at(process, least, Regulator.of(process, least), estimator)
    scale = _scale(process)
    prices = least + 0.1 * scale / limits**2 if guess is None else guess
    # An effort falls about as a power of its price, but a goal may level off.
    flattest = np.where(np.arange(len(limits)) < p, -0.2, -0.01)
    slopes = np.full(len(limits), -1.0)
    last = None
    aims = np.where(limited, limits, 1.0) ** 2
    for _ in range(_MOST_ROUNDS):
        found = Bound.at(process, prices, Regulator.of(process, prices), estimator)
        if not found.is_exact or (used := _mean_squares(process, found, limited)) is None:
            break
        excess = np.where(limited, used - aims, 0.0)
        gaps = np.where(excess > 0, prices, least - prices) * excess / 2
        if gaps.sum() <= gap * found.cost and (excess <= 30 * gap * aims).all():
            return found
        surcharges = ((prices - least) * excess)[p:]
        real_cost = found.cost - float((prices - least) @ excess) / 2
        if surcharges.max(initial=0.0) > 0 and found.cost > _DESPERATE * max(real_cost, scale):
            k = int(surcharges.argmax())
            return found._replace(is_exact=False, beyond=(k, float(np.sqrt(used[p + k]))))
        now = np.log(prices.clip(min=1e-300)), np.log(used)
        if last is not None:
            moved = np.abs(now[0] - last[0]) > 1e-3
            slopes[moved] = (now[1] - last[1])[moved] / (now[0] - last[0])[moved]
        steps = ((np.log(aims) - now[1]) / slopes.clip(-2, flattest)).clip(-2.5, 2.5)
        steps[(gaps <= gap * found.cost / (4 * len(gaps))) & (excess <= 10 * gap * aims)] = 0.0
        prices = np.maximum(prices * np.exp(steps), least)
        last = now
    return found._replace(is_exact=False)


def _scale(process: StateSpace) -> float:
    """Of the cost. If only effort counts, it is that which would hold the modes still."""
    if cost := uncontrolled_squares(process)[0] / 2:
        return float(cost)
    model = process.model
    connected = process.model.connected
    return model.alpha * float(np.sum(connected.G**2) * model.rates[0] / np.sum(connected.B**2))


def _mean_squares(process: StateSpace, found: Bound, wanted: Array) -> Array | None:
    """Of the controls, and of those goals that are wanted."""
    gain = found.regulator.gain
    (error, news, *_) = found.estimator
    if (spread := covariance(process.A - process.B @ gain, news, process.shift)) is None:
        return None
    X = spread + error
    XU = -spread @ gain.T
    U = gain @ spread @ gain.T
    goals = [
        mean_of(process.square(k), X, XU, U) if is_wanted else 1.0
        for k, is_wanted in enumerate(wanted[len(U) :], 1)
    ]
    return np.append(U.diagonal(), goals).clip(min=1e-300)


def mean_of(square: Quadratic, X: Array, XU: Array, U: Array) -> float:
    """For these covariances of the state and the control."""
    Q, N, R, constant = square
    return float(np.sum(Q * X) + 2 * np.sum(N * XU) + np.sum(R * U) + constant)


def confirmed(process: StateSpace, found: Bound, tolerance: float) -> Bound:
    """By Newton's method on both equations, until it moves the cost by less than the tolerance."""
    for _ in range(_CONFIRMATIONS):
        if not found.is_exact:
            break
        regulator = Regulator.of(process, found.prices, found.regulator.P)
        estimator = Estimator.of(process, found.estimator.P)
        before = found
        found = Bound.at(process, found.prices, regulator, estimator)
        terms = np.abs(regulator.P * process.W).sum() + np.abs(regulator.loss * estimator.P).sum()
        if abs(found.cost - before.cost) + 10 * EPSILON * terms <= tolerance * found.cost:
            return found
    return found._replace(is_exact=False)
