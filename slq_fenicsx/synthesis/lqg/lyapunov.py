"""Lyapunov equations by Smith's doubling, which sums 2ᵏ terms of the series in k steps.

Every function takes a `cayley_shift`. None stands for the discrete-time equation. A positive
number, best amid the magnitudes of A's poles, stands for the continuous-time one, which the Cayley
transform with that shift turns into the former.
"""

import numpy as np

from slq_fenicsx.runtime.arrays import Array

#: 2⁶⁴ steps outlast the slowest decay that floating point can tell from none.
MAX_DOUBLINGS = 64
# Each doubling squares what is left, so after a change this small only round-off remains.
_TOLERANCE = 1e-9


def solve_lyapunov(A: Array, W: Array, cayley_shift: float | None) -> Array | None:
    """Solve X = AXAᵀ + W, or AX + XAᵀ + W = 0. Return None if the series diverges."""
    if cayley_shift is not None:
        try:
            resolvent = np.linalg.inv(A - cayley_shift * np.eye(len(A)))
        except np.linalg.LinAlgError:
            return None
        A = np.eye(len(A)) + 2 * cayley_shift * resolvent
        W = 2 * cayley_shift * resolvent @ W @ resolvent.T
    X = W
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(MAX_DOUBLINGS):
            change = A @ X @ A.T
            X = X + change
            if not np.isfinite(X).all():
                break
            if has_converged(change, X, _TOLERANCE):
                return symmetric_part(X)
            A = A @ A
    return None


def lyapunov_correction(A: Array, W: Array, cayley_shift: float | None, X: Array) -> Array | None:
    """What one step of iterative refinement adds to an approximate solution X."""
    image = A @ X @ A.T - X if cayley_shift is None else 2 * A @ X
    return solve_lyapunov(A, symmetric_part(image + W), cayley_shift)


def has_converged(change: Array, total: Array, tolerance: float) -> bool:
    """Compare the diagonals entry by entry, since the states have different units."""
    return bool((abs(change.diagonal()) <= tolerance * abs(total.diagonal())).all())


def symmetric_part(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2
