"""Riccati and Lyapunov equations, by doubling the horizon until it is endless.

That is all matrix products. SciPy's Schur solver is several times slower at these sizes, and
gives up on plates in SI units.
"""

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import SolverError

_MOST_DOUBLINGS, _SETTLED = 64, 1e-12


def riccati(A: Array, G: Array, Q: Array, shift: float | None) -> Array:
    """P = AᵀP(I + GP)⁻¹A + Q; or, given a shift amid A's poles, AᵀP + PA − PGP + Q = 0."""
    identity = np.eye(len(A))
    if shift is not None:
        # The Cayley transform turns the second into the first.
        inverse = np.linalg.inv(A - shift * identity)
        coupled = 2 * shift * np.linalg.inv(A - shift * identity + G @ inverse.T @ Q)
        A, G, Q = identity + coupled, coupled @ G @ inverse.T, coupled.T @ Q @ inverse
    for _ in range(_MOST_DOUBLINGS):
        G, Q = _symmetric(G), _symmetric(Q)
        through = np.linalg.inv(identity + G @ Q)
        stepped = through @ A
        change = A.T @ (Q @ stepped)
        A, G, Q = A @ stepped, G + A @ (through @ G) @ A.T, Q + change
        if _is_settled(change, Q):
            return _symmetric(Q)
    raise SolverError(
        "the Riccati equation of the bound does not settle, since a mode has next to no damping or "
        "control is next to free; add medium.viscosity, or raise cost.alpha or the sensors' noise"
    )


def covariance(A: Array, W: Array, shift: float | None) -> Array | None:
    """X = AXAᵀ + W; or, given a shift, AX + XAᵀ + W = 0. None if it grows without end."""
    if shift is not None:
        inverse = np.linalg.inv(A - shift * np.eye(len(A)))
        A, W = np.eye(len(A)) + 2 * shift * inverse, 2 * shift * inverse @ W @ inverse.T
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(_MOST_DOUBLINGS):
            change = A @ W @ A.T
            A, W = A @ A, W + change
            if not np.isfinite(W).all():
                break
            if _is_settled(change, W):
                return _symmetric(W)
    return None


def _is_settled(change: Array, total: Array) -> bool:
    """State by state, since their units differ."""
    return bool((abs(change.diagonal()) <= _SETTLED * abs(total.diagonal())).all())


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2
