"""Dense lower triangular matrices. With rows and columns ordered in time, they are causal maps."""

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Mask, require_finite
from slq_fenicsx.runtime.errors import SolverError


def causal_mask(steps: int, shape: tuple[int, ...], delay: int) -> Mask:
    """Return the mask of a block lower triangular matrix with steps × steps equal blocks.

    An entry is True if its column's time step is at least `delay` before its row's.
    """
    row_count, column_count = shape
    step_of_row = np.repeat(np.arange(steps), row_count // steps)
    step_of_column = np.repeat(np.arange(steps), column_count // steps)
    return step_of_row[:, None] - delay >= step_of_column


def solve_lower(lower: Array, right: Array, transposed: bool = False) -> Array:
    """Solve Lx = right for a lower triangular L, or Lᵀx = right if `transposed`."""
    from scipy.linalg import solve_triangular

    if right.size == 0:
        return right
    trans = "T" if transposed else "N"
    return np.asarray(solve_triangular(lower, right, trans=trans, lower=True, check_finite=False))


def hessian_cholesky(hessian: Array) -> Array:
    """Return the lower Cholesky factor of the cost's Hessian with respect to the controls.

    Raises:
        SolverError: If the Hessian is not finite, or not positive definite. As the control weight
            α is positive, only round-off can cause the latter.
    """
    try:
        return np.linalg.cholesky(require_finite(hessian))
    except np.linalg.LinAlgError:
        raise SolverError(
            "cost.alpha: is lost in rounding beside the cost of the state; raise it"
        ) from None
