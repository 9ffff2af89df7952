"""Dense triangular matrices, which say that nothing depends on the future."""

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Mask, require_finite
from slq_fenicsx.runtime.errors import SolverError


def causal(steps: int, shape: tuple[int, ...], delay: int) -> Mask:
    """The entries whose column belongs to a step at least `delay` before that of their row."""
    rows, columns = (np.repeat(np.arange(steps), size // steps) for size in shape)
    return rows[:, None] - delay >= columns


def solve_lower(lower: Array, right: Array, transposed: bool = False) -> Array:
    from scipy.linalg import solve_triangular

    if right.size == 0:
        return right
    return np.asarray(solve_triangular(lower, right, int(transposed), True, check_finite=False))


def cholesky(hessian: Array) -> Array:
    """Of a Hessian in the controls, which only rounding can keep from being definite."""
    try:
        return np.linalg.cholesky(require_finite(hessian))
    except np.linalg.LinAlgError:
        raise SolverError(
            "cost.alpha: is lost in rounding beside the cost of the state; raise it"
        ) from None
