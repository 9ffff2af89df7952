"""Array types, and small NumPy helpers.

Two words are used throughout the package. A *field* is a vector of coefficients, such as a finite
element function on its free (non-Dirichlet) unknowns. A *block* is a C-ordered array with one field
in each row, and one column for each free unknown that this rank owns. Its memory is that of a PETSc
dense matrix with the fields as columns. So `block @ A` stands for Aᵀx, for each field x.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from slq_fenicsx.runtime.errors import SolverError

type Array = NDArray[np.float64]
#: A complex array. NumPy types the products of complex and real arrays too loosely to say so.
type Complex = NDArray[Any]
type Indices = NDArray[np.integer]
type Mask = NDArray[np.bool_]

#: The machine epsilon of double precision, 2.2·10⁻¹⁶.
EPSILON = float(np.finfo(float).eps)


def row_dots(left: Array, right: Array) -> Array:
    """Return the dot product of each row of `left` with the same row of `right`."""
    return np.vecdot(left, right)


def safe_divide(numerator: Array, denominator: Array) -> Array:
    """Divide elementwise and without warnings: 0/0 is 0, and anything else over 0 is infinite."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(numerator == 0, 0.0, numerator / denominator)


def require_finite(values: Array) -> Array:
    """Return the values unchanged, or raise `SolverError` if any is NaN or infinite."""
    if not np.isfinite(values).all():
        raise SolverError(
            "the numbers overflow floating point; rescale the data, or lower noise.gamma"
        )
    return values
