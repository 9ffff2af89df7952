"""Validation of matrices and vectors from NumPy, SciPy or PETSc.

Every result is replicated on all ranks, so these functions are collective for PETSc objects.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc

from slq_fenicsx.runtime.arrays import Array, Mask
from slq_fenicsx.runtime.errors import InputError

#: A `scipy.sparse.csr_array`. SciPy is imported only where it is needed, since that is slow.
type CsrArray = Any

# A matrix counts as symmetric if |aᵢⱼ − aⱼᵢ| ≤ tolerance · √|aᵢᵢ aⱼⱼ|. This allows for rounding
# in assembly and in files. The value is empirical.
_SYMMETRY_TOLERANCE = 1e-8
# A diagonal stiffness that exceeds the others by this factor counts as a penalty. The value is
# empirical.
_PENALTY_RATIO = 1e10


def as_sparse(key: str, given: Any) -> CsrArray:
    """Convert a real, finite matrix to CSR format in float64. A vector becomes one row."""
    from scipy import sparse

    if isinstance(given, PETSc.Mat):
        given = _gather_petsc_matrix(key, given)
    try:
        matrix = sparse.csr_array(given if sparse.issparse(given) else np.atleast_2d(given))
    except (TypeError, ValueError):
        raise InputError(f"{key}: must be a matrix of NumPy, SciPy or PETSc") from None
    if matrix.dtype.kind not in "biuf" or not np.isfinite(matrix.data).all():
        raise InputError(f"{key}: must hold finite real numbers")
    return matrix.astype(np.float64)


def _gather_petsc_matrix(key: str, matrix: PETSc.Mat) -> CsrArray:
    from scipy import sparse

    if not matrix.isAssembled():
        raise InputError(f"{key}: is not assembled; call its assemble() first")
    aij_copy = matrix.convert("aij", PETSc.Mat())
    row_starts, columns, values = aij_copy.getValuesCSR()
    aij_copy.destroy()
    _, column_count = matrix.getSize()
    local_shape = (len(row_starts) - 1, column_count)
    local_rows = sparse.csr_array((values, columns, row_starts), local_shape)
    return sparse.vstack(matrix.getComm().tompi4py().allgather(local_rows))


def _gather_petsc_vector(vector: PETSc.Vec) -> Array:
    return np.concatenate(vector.getComm().tompi4py().allgather(vector.array_r))


def as_symmetric(key: str, matrix: CsrArray, size: int) -> CsrArray:
    """Return (A + Aᵀ)/2 for a matrix A that is symmetric up to rounding.

    Raises:
        InputError: If A has the wrong shape, is not symmetric, or has a negative diagonal entry.
    """
    if matrix.shape != (size, size) or not size:
        raise InputError(
            f"{key}: must be square, of the size {size}, but has the shape {matrix.shape}"
        )
    diagonal = matrix.diagonal()
    skew = (matrix - matrix.T).tocoo()
    scales = np.sqrt(np.abs(diagonal))
    is_asymmetric = np.abs(skew.data) > _SYMMETRY_TOLERANCE * scales[skew.row] * scales[skew.col]
    if is_asymmetric.any():
        rows, columns = matrix.nonzero()
        is_triangular = (rows <= columns).all() or (rows >= columns).all()
        if is_triangular:
            raise InputError(
                f"{key}: is not symmetric: it holds only one triangle; pass A + A.T - diag(A)"
            )
        first = is_asymmetric.argmax()
        raise InputError(
            f"{key}: is not symmetric, as at ({skew.row[first]}, {skew.col[first]}). Remove fixed "
            "unknowns by rows and columns alike; gyroscopic and follower forces are not covered"
        )
    if (diagonal < 0).any():
        raise InputError(f"{key}: has a negative entry on its diagonal, in row {diagonal.argmin()}")
    return ((matrix + matrix.T) / 2).tocsr()


def as_positive_vector(key: str, given: Any, size: int) -> Array:
    """Convert `size` positive numbers, or one that stands for all of them, to shape (size,)."""
    values = as_sparse(key, given).toarray().ravel()
    if values.size not in (1, size) or (values <= 0).any():
        raise InputError(f"{key}: must be one positive number, or {size}")
    return np.resize(values, size)


def as_rows(key: str, given: Any, size: int, *, given_as_columns: bool) -> Array:
    """Convert one or more vectors to the rows of a dense array, shape (vectors, size).

    Args:
        key: The name of the input, for messages.
        given: One vector, a list of PETSc vectors, or a matrix.
        size: The length that each vector must have.
        given_as_columns: Whether the vectors are the columns of that matrix, or else its rows.
    """
    if isinstance(given, PETSc.Vec):
        given = [given]
    if isinstance(given, list | tuple) and given and all(isinstance(v, PETSc.Vec) for v in given):
        vectors = [_gather_petsc_vector(vector) for vector in given]
        given = np.transpose(vectors) if given_as_columns else vectors

    rows = as_sparse(key, given).toarray()
    is_single_vector = not isinstance(given, PETSc.Mat) and np.ndim(given) < 2
    if given_as_columns and not is_single_vector:
        rows = rows.T
    if rows.shape[1] != size or not len(rows):
        noun = "column" if given_as_columns else "row"
        shape = rows.T.shape if given_as_columns else rows.shape
        hint = "; it looks transposed" if len(rows) == size else ""
        raise InputError(
            f"{key}: must have a {noun} of {size} entries for each, but has the shape {shape}{hint}"
        )
    return np.asarray(rows)


def as_vector(key: str, given: Any, size: int) -> Array:
    """Convert a vector, or a matrix of one row or one column, to a dense array of shape (size,)."""
    if isinstance(given, PETSc.Vec):
        return np.ravel(as_rows(key, given, size, given_as_columns=False))
    matrix = as_sparse(key, given)
    if matrix.shape not in ((1, size), (size, 1)):
        raise InputError(f"{key}: must have {size} entries, but has the shape {matrix.shape}")
    return np.ravel(matrix.toarray())


def find_penalty_constraints(stiffness: CsrArray, mass: CsrArray) -> Mask:
    """Mark the unknowns on which a Dirichlet condition has been imposed by the penalty method.

    This is a heuristic. It looks for a huge gap in the sorted diagonal of the stiffness matrix.
    The entries above the gap count as penalties if each dwarfs the rest of its row, and if their
    masses are not huge as well, which would point to a mere difference of scale.
    """
    from scipy import sparse

    diagonal = stiffness.diagonal()
    masses = mass.diagonal()
    off_diagonal_sums = abs(stiffness - sparse.diags_array(diagonal)).sum(axis=1)
    dominates_row = diagonal > _PENALTY_RATIO * off_diagonal_sums

    sorted_values = np.unique(diagonal[diagonal > 0])
    lower = sorted_values[:-1]
    upper = sorted_values[1:]
    for value_above_gap in upper[upper > _PENALTY_RATIO * lower]:
        is_penalty = diagonal >= value_above_gap
        mass_bound = np.sqrt(_PENALTY_RATIO) * masses[~is_penalty].max()
        if masses[is_penalty].max() < mass_bound and dominates_row[is_penalty].all():
            return np.asarray(is_penalty)
    return np.zeros(len(diagonal), dtype=bool)
