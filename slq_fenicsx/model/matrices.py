"""Matrices and vectors of NumPy, SciPy or PETSc, checked, and whole on every rank."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from slq_fenicsx.runtime.arrays import Array, Mask
from slq_fenicsx.runtime.errors import InputError

# Beside the diagonal entries of its row and column.
_ASYMMETRY = 1e-8
# A stiffness that stands so far above all others is a penalty, which holds its unknown.
_PENALTY = 1e10


def as_sparse(key: str, given: Any) -> Any:
    from scipy import sparse

    if isinstance(given, PETSc.Mat):
        if not given.isAssembled():
            raise InputError(f"{key}: is not assembled; call its assemble() first")
        plain = given.convert("aij", PETSc.Mat())
        starts, columns, values = plain.getValuesCSR()
        plain.destroy()
        mine = sparse.csr_array((values, columns, starts), (len(starts) - 1, given.getSize()[1]))
        given = sparse.vstack(given.getComm().tompi4py().allgather(mine))
    try:
        matrix = sparse.csr_array(given if sparse.issparse(given) else np.atleast_2d(given))
    except (TypeError, ValueError):
        raise InputError(f"{key}: must be a matrix of NumPy, SciPy or PETSc") from None
    if matrix.dtype.kind not in "biuf" or not np.isfinite(matrix.data).all():
        raise InputError(f"{key}: must hold finite real numbers")
    return matrix.astype(np.float64)


def symmetric(key: str, matrix: Any, size: int) -> Any:
    if matrix.shape != (size, size) or not size:
        raise InputError(
            f"{key}: must be square, of the size {size}, but has the shape {matrix.shape}"
        )
    diagonal = matrix.diagonal()
    skew = (matrix - matrix.T).tocoo()
    sizes = np.sqrt(np.abs(diagonal))
    if (wrong := np.abs(skew.data) > _ASYMMETRY * sizes[skew.row] * sizes[skew.col]).any():
        rows, columns = matrix.nonzero()
        if (rows <= columns).all() or (rows >= columns).all():
            raise InputError(
                f"{key}: is not symmetric: it holds only one triangle; pass A + A.T - diag(A)"
            )
        at = int(skew.row[wrong][0]), int(skew.col[wrong][0])
        raise InputError(
            f"{key}: is not symmetric, as at {at}. Remove fixed unknowns by rows and columns "
            "alike; gyroscopic and follower forces are not covered"
        )
    if (diagonal < 0).any():
        raise InputError(f"{key}: has a negative entry on its diagonal, in row {diagonal.argmin()}")
    return ((matrix + matrix.T) / 2).tocsr()


def positive(key: str, given: Any, count: int) -> Array:
    values = as_sparse(key, given).toarray().ravel()
    if values.size not in (1, count) or (values <= 0).any():
        raise InputError(f"{key}: must be one positive number, or {count}")
    return np.resize(values, count)


def as_rows(key: str, given: Any, size: int, columns: bool) -> Array:
    """Vectors of one size, which are given as the columns of a matrix or as its rows."""
    given = [given] if isinstance(given, PETSc.Vec) else given
    if isinstance(given, list | tuple) and given and all(isinstance(v, PETSc.Vec) for v in given):
        whole = [np.concatenate(v.getComm().tompi4py().allgather(v.array_r)) for v in given]
        given = np.transpose(whole) if columns else whole
    rows = as_sparse(key, given).toarray()
    is_vector = not isinstance(given, PETSc.Mat) and np.ndim(given) < 2
    rows = rows.T if columns and not is_vector else rows
    if rows.shape[1] != size or not len(rows):
        line, shape = ("column", rows.T.shape) if columns else ("row", rows.shape)
        hint = "; it looks transposed" if len(rows) == size else ""
        raise InputError(
            f"{key}: must have a {line} of {size} entries for each, but has the shape {shape}{hint}"
        )
    return np.asarray(rows)


def as_vector(key: str, given: Any, size: int) -> Array:
    """A row or a column."""
    rows = (
        as_rows(key, given, size, False) if isinstance(given, PETSc.Vec) else as_sparse(key, given)
    )
    if rows.shape not in ((1, size), (size, 1)):
        raise InputError(f"{key}: must have {size} entries, but has the shape {rows.shape}")
    return np.ravel(rows if isinstance(rows, np.ndarray) else rows.toarray())


def penalised(stiffness: Any, mass: Any) -> Mask:
    """The unknowns that a code has held by a huge entry on the diagonal."""
    from scipy import sparse

    diagonal = stiffness.diagonal()
    masses = mass.diagonal()
    others = abs(stiffness - sparse.diags_array(diagonal)).sum(axis=1)
    sizes = np.unique(diagonal[diagonal > 0])
    for least in sizes[1:][sizes[1:] > _PENALTY * sizes[:-1]]:
        held = diagonal >= least
        is_light = masses[held].max() < np.sqrt(_PENALTY) * masses[~held].max()
        if is_light and (diagonal > _PENALTY * others)[held].all():
            return np.asarray(held)
    return np.zeros(len(diagonal), dtype=bool)
