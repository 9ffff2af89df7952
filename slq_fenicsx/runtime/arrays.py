"""Array types.

A *block* is a C-ordered array with one field in each row and one column for each free unknown that
this rank owns. Its memory is that of a PETSc dense matrix with the fields as columns.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from slq_fenicsx.runtime.errors import SolverError

type Array = NDArray[np.float64]
#: NumPy types the products of complex and real arrays too loosely to say more.
type Complex = NDArray[Any]
type Indices = NDArray[np.integer]
type Mask = NDArray[np.bool_]

EPSILON = float(np.finfo(float).eps)


def row_dots(left: Array, right: Array) -> Array:
    """The dot product of each row with its counterpart."""
    return np.vecdot(left, right)


def quotient(numerator: Array, denominator: Array) -> Array:
    """A ratio of norms, in which 0/0 is 0 and anything else over 0 is infinite."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(numerator == 0, 0.0, numerator / denominator)


def require_finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise SolverError(
            "the numbers overflow floating point; rescale the data, or lower noise.gamma"
        )
    return values
