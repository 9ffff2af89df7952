"""Algebraic Riccati equations by the structure-preserving doubling algorithm and Newton's method.

Doubling is all matrix products. SciPy's Schur solver is several times slower at these sizes, and
gives up on plates in SI units. But doubling checks nothing, so the residual decides.
"""

from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.synthesis.lqg.lyapunov import (
    MAX_DOUBLINGS,
    has_converged,
    solve_lyapunov,
    symmetric_part,
)

# Doubling converges quadratically, and may stop early since the residual is checked.
_DOUBLING_TOLERANCE = 1e-5
# The relative residual that is accepted, far below the accuracy of the costs.
_RESIDUAL_TOLERANCE = 1e-6
# Far from the solution a Newton step about halves the gain, so this bridges a factor of 10⁹.
_MAX_NEWTON_STEPS = 30
# Where doubling fails, B is divided by this, and Newton's method continues from that solution.
_CONTINUATION_FACTOR = 100.0
# After this many divisions, B is below round-off.
_MAX_CONTINUATIONS = 10


class RiccatiSolution(NamedTuple):
    """A stabilising P. If it is not accurate, it solves the equation of a smaller B."""

    P: Array
    is_accurate: bool


class _Residual(NamedTuple):
    """The residual of some P, its closed-loop matrix, and the norm that it is relative to."""

    matrix: Array
    closed_loop: Array
    reference_norm: float


class RiccatiEquation(NamedTuple):
    """P = AᵀP(I + BBᵀP)⁻¹A + Q, or in continuous time AᵀP + PA − PBBᵀP + Q = 0, for a stable A.

    Attributes:
        cayley_shift: None for discrete time, and else the shift of the Cayley transform.
    """

    A: Array
    B: Array
    Q: Array
    cayley_shift: float | None

    def solve(self, continuations: int = _MAX_CONTINUATIONS) -> RiccatiSolution:
        """Find the stabilising solution, if need be by continuation from a smaller B."""
        P = self._refine(self._solve_by_doubling())
        if P is not None:
            return RiccatiSolution(P, is_accurate=True)
        if not continuations:
            return RiccatiSolution(0 * self.Q, is_accurate=False)
        weaker = self._replace(B=self.B / _CONTINUATION_FACTOR).solve(continuations - 1)
        P = self._refine(weaker.P) if weaker.is_accurate else None
        if P is None:
            return RiccatiSolution(weaker.P, is_accurate=False)
        return RiccatiSolution(P, is_accurate=True)

    def newton_step(self, P: Array) -> Array | None:
        """The next Newton-Kleinman iterate, or None if P does not stabilise the loop."""
        residual = self._residual(P)
        change = solve_lyapunov(residual.closed_loop.T, residual.matrix, self.cayley_shift)
        return None if change is None else P + change

    def _refine(self, P: Array | None) -> Array | None:
        """Take Newton steps until the residual is small. Return None if that fails."""
        last_trace = np.inf
        for step in range(_MAX_NEWTON_STEPS):
            if P is None or not np.isfinite(P).all():
                break
            residual = self._residual(P)
            is_small = np.linalg.norm(residual.matrix) <= (
                _RESIDUAL_TOLERANCE * residual.reference_norm
            )
            if is_small and P.trace() >= 0:
                return P
            # From its second step on, Newton's method lowers P, until only round-off is left.
            if step > 1 and P.trace() >= last_trace:
                return P if P.trace() <= (1 + _RESIDUAL_TOLERANCE) * last_trace else None
            last_trace = P.trace()
            P = self.newton_step(P)
        return None

    def _residual(self, P: Array) -> _Residual:
        A, B, Q, cayley_shift = self
        gain = B.T @ P
        if cayley_shift is None:
            gain = solve_or_least_squares(np.eye(len(gain)) + gain @ B, gain @ A)
        closed_loop = A - B @ gain
        stage_cost = Q + gain.T @ gain
        if cayley_shift is None:
            lyapunov_term = closed_loop.T @ P @ closed_loop - P
        else:
            lyapunov_term = 2 * (P @ A - gain.T @ gain)
        return _Residual(
            matrix=symmetric_part(lyapunov_term + stage_cost),
            closed_loop=closed_loop,
            reference_norm=float(np.linalg.norm(stage_cost)),
        )

    def _solve_by_doubling(self) -> Array | None:
        """Double the horizon until its cost to go has converged. Return None on a breakdown."""
        identity = np.eye(len(self.A))
        try:
            with np.errstate(over="raise", invalid="raise"):
                A, G, P = self._discrete_coefficients()
                for _ in range(MAX_DOUBLINGS):
                    G = symmetric_part(G)
                    P = symmetric_part(P)
                    inverse = np.linalg.inv(identity + G @ P)
                    closed_loop = inverse @ A
                    change = A.T @ (P @ closed_loop)
                    P = P + change
                    if has_converged(change, P, _DOUBLING_TOLERANCE):
                        return symmetric_part(P)
                    G = G + A @ (inverse @ G) @ A.T
                    A = A @ closed_loop
        except (np.linalg.LinAlgError, FloatingPointError):
            pass
        return None

    def _discrete_coefficients(self) -> tuple[Array, Array, Array]:
        """A, G and Q of the equation P = AᵀP(I + GP)⁻¹A + Q that has the same solution."""
        A, B, Q, shift = self
        G = B @ B.T
        if shift is None:
            return A, G, Q
        identity = np.eye(len(A))
        resolvent = np.linalg.inv(A - shift * identity)
        coupled = 2 * shift * np.linalg.inv(A - shift * identity + G @ resolvent.T @ Q)
        return identity + coupled, coupled @ G @ resolvent.T, coupled.T @ Q @ resolvent


def solve_or_least_squares(matrix: Array, right: Array) -> Array:
    """Solve a system that round-off may have made singular, as when two sensors read the same."""
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(np.nan_to_num(matrix), np.nan_to_num(right))[0]
