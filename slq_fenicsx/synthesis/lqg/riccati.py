"""Riccati and Lyapunov equations, by doubling the horizon until it is endless.

That is all matrix products. SciPy's Schur solver is several times slower at these sizes, and gives
up on plates in SI units. But doubling checks nothing, so each solution is judged by its residual.
A shift amid A's poles stands for continuous time, and None for samples.
"""

from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array

# Each doubling squares what is left. A Riccati solution may stop sooner, since it is checked.
_MOST_DOUBLINGS = 64
_SETTLED = 1e-9
_NEARLY_SETTLED = 1e-5
_RESIDUAL = 1e-6
_MOST_NEWTON_STEPS = 30
_WEAKER = 100.0
_MOST_WEAKENINGS = 10


class Riccati(NamedTuple):
    """P = AᵀP(I + BBᵀP)⁻¹A + Q, or AᵀP + PA − PBBᵀP + Q = 0, for a stable A."""

    A: Array
    B: Array
    Q: Array
    shift: float | None

    def solved(self, weakenings: int = _MOST_WEAKENINGS) -> tuple[Array, bool]:
        """P and whether it passes. If not, it is the P of a weaker B, which has a stable loop."""
        if (P := self._doubled()) is not None and (P := self._polished(P)) is not None:
            return P, True
        if not weakenings:
            return 0 * self.Q, False
        weaker, passed = self._replace(B=self.B / _WEAKER).solved(weakenings - 1)
        P = self._polished(weaker) if passed else None
        return (weaker, False) if P is None else (P, True)

    def improved(self, P: Array) -> Array | None:
        """By a step of Newton's method. None if the loop of P is not stable."""
        closed, residual, _ = self._residual(P)
        change = covariance(closed.T, residual, self.shift)
        return None if change is None else P + change

    def _polished(self, P: Array | None) -> Array | None:
        trace = np.inf
        for step in range(_MOST_NEWTON_STEPS):
            if P is None or not np.isfinite(P).all():
                break
            _, residual, size = self._residual(P)
            if np.linalg.norm(residual) <= _RESIDUAL * size and P.trace() >= 0:
                return P
            # From its second step on, Newton's method lowers P, until rounding is all that is left.
            if step > 1 and P.trace() >= trace:
                return P if P.trace() <= (1 + _RESIDUAL) * trace else None
            trace = P.trace()
            P = self.improved(P)
        return None

    def _residual(self, P: Array) -> tuple[Array, Array, float]:
        """The loop's matrix, the residual, and the size of what drives P."""
        A, B, Q, shift = self
        gain = B.T @ P
        if shift is None:
            gain = solved(np.eye(len(gain)) + gain @ B, gain @ A)
        closed = A - B @ gain
        driving = Q + gain.T @ gain
        moved = closed.T @ P @ closed - P if shift is None else 2 * (P @ A - gain.T @ gain)
        return closed, _symmetric(moved + driving), float(np.linalg.norm(driving))

    def _doubled(self) -> Array | None:
        (A, B, Q, shift) = self
        identity = np.eye(len(self.A))
        G = B @ B.T
        try:
            with np.errstate(over="raise", invalid="raise"):
                if shift is not None:
                    # The Cayley transform turns the second equation into the first.
                    inverse = np.linalg.inv(A - shift * identity)
                    coupled = 2 * shift * np.linalg.inv(A - shift * identity + G @ inverse.T @ Q)
                    A = identity + coupled
                    G = coupled @ G @ inverse.T
                    Q = coupled.T @ Q @ inverse
                for _ in range(_MOST_DOUBLINGS):
                    G = _symmetric(G)
                    Q = _symmetric(Q)
                    through = np.linalg.inv(identity + G @ Q)
                    stepped = through @ A
                    change = A.T @ (Q @ stepped)
                    if _is_settled(change, Q := Q + change, _NEARLY_SETTLED):
                        return _symmetric(Q)
                    A, G = A @ stepped, G + A @ (through @ G) @ A.T
        except (np.linalg.LinAlgError, FloatingPointError):
            pass
        return None


def covariance(A: Array, W: Array, shift: float | None) -> Array | None:
    """X = AXAᵀ + W, or AX + XAᵀ + W = 0. None if it grows without end."""
    if shift is not None:
        try:
            inverse = np.linalg.inv(A - shift * np.eye(len(A)))
        except np.linalg.LinAlgError:
            return None
        A = np.eye(len(A)) + 2 * shift * inverse
        W = 2 * shift * inverse @ W @ inverse.T
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(_MOST_DOUBLINGS):
            change = A @ W @ A.T
            if not np.isfinite(W := W + change).all():
                break
            if _is_settled(change, W, _SETTLED):
                return _symmetric(W)
            A = A @ A
    return None


def covariance_error(A: Array, W: Array, shift: float | None, X: Array) -> Array | None:
    """What its residual says that X lacks."""
    moved = A @ X @ A.T - X if shift is None else 2 * A @ X
    return covariance(A, _symmetric(moved + W), shift)


def solved(matrix: Array, right: Array) -> Array:
    """Rounding can make it singular, as when two sharp sensors read the same."""
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(np.nan_to_num(matrix), np.nan_to_num(right))[0]


def _is_settled(change: Array, total: Array, share: float) -> bool:
    """State by state, since their units differ."""
    return bool((abs(change.diagonal()) <= share * abs(total.diagonal())).all())


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2
