"""Distributed sparse matrices that act on blocks, backed by PETSc."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from slq_fenicsx.linalg.halo import Halo
from slq_fenicsx.linalg.matrix import Distribution, Matrix
from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.runtime.errors import SolverError
from slq_fenicsx.runtime.parallel import Comm

# A small block is multiplied field by field, which takes less time than wrapping it in a PETSc
# matrix. It has at most this many fields (an empirical value),
_SMALL_BLOCK_FIELDS = 12
# and at most this many entries (also empirical).
_SMALL_BLOCK_ENTRIES = 2**15

# One PETSc object that is never destroyed for each communicator, by its Fortran handle.
_keep_alive: dict[int, PETSc.Vec] = {}


def prepare_petsc(comm: Comm) -> None:
    """Check PETSc's build, and destroy the objects that earlier solves dropped. Collective."""
    if PETSc.ScalarType != np.float64:
        raise SolverError("slq_fenicsx needs PETSc with real, double-precision scalars")
    # PETSc frees its inner communicator with the last object on it. Ranks can get there at
    # different times, and then some would wait for the others to make a new one.
    handle = comm.py2f()
    if handle not in _keep_alive:
        _keep_alive[handle] = PETSc.Vec().create(comm)
    PETSc.garbage_cleanup(comm)


def petsc_version() -> str:
    """Return PETSc's version as "major.minor.patch"."""
    return ".".join(map(str, PETSc.Sys.getVersion()))


@contextmanager
def as_petsc_dense(block: Array, comm: Comm, unknowns: int) -> Iterator[PETSc.Mat]:
    """View a contiguous block as a PETSc matrix with `unknowns` rows in all, without a copy."""
    field_count, local_unknowns = block.shape
    sizes = ((local_unknowns, unknowns), (PETSc.DECIDE, field_count))
    matrix = PETSc.Mat().createDense(sizes, array=block.reshape(-1), comm=comm)
    # There is no `finally`: destroying is collective, so after an error it is left to the clean-up.
    yield matrix
    matrix.destroy()


class SparseMatrix(Matrix):
    """A symmetric sparse matrix whose rows are divided among the ranks.

    Attributes:
        matrix: The underlying PETSc matrix.
    """

    def __init__(self, space: Distribution, matrix: PETSc.Mat) -> None:
        self.space = space
        self.matrix = matrix
        # A product is the sum of two parts: over this rank's columns, and over all others.
        self._diagonal_block = matrix.getDiagonalBlock()
        self._halo = Halo(space.comm, matrix) if space.comm.size > 1 else None
        # Work arrays for one field and its product, and PETSc vectors on their memory.
        self._field, self._product = space.zeros(2)
        self._petsc_field = PETSc.Vec().createWithArray(self._field, comm=MPI.COMM_SELF)
        self._petsc_product = PETSc.Vec().createWithArray(self._product, comm=MPI.COMM_SELF)

    @classmethod
    def from_csr(
        cls, space: Distribution, rows: tuple[Indices, Indices, Array], kept: Indices
    ) -> "SparseMatrix":
        """Build a principal submatrix of a matrix that is given in CSR form. Collective.

        Args:
            space: The distribution of the unknowns that are kept.
            rows: This rank's rows as (row starts, global column indices, values).
            kept: The local indices of the rows to keep. The same columns are kept.
        """
        row_starts, columns, values = rows
        sizes = (len(row_starts) - 1, PETSc.DETERMINE)
        csr = (row_starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), values)
        full_matrix = PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=space.comm)
        first_row, _ = full_matrix.getOwnershipRange()
        global_rows = (kept + first_row).astype(PETSc.IntType)
        index_set = PETSc.IS().createGeneral(global_rows, comm=space.comm)
        submatrix = full_matrix.createSubMatrix(index_set, index_set)
        index_set.destroy()
        full_matrix.destroy()
        return cls(space, submatrix)

    @classmethod
    def zero(cls, space: Distribution) -> "SparseMatrix":
        """Return the matrix without any entries. Collective."""
        row_starts = np.zeros(space.local_size + 1, dtype=int)
        columns = np.zeros(0, dtype=int)
        values = np.zeros(0)
        return cls.from_csr(space, (row_starts, columns, values), np.arange(space.local_size))

    def __call__(self, block: Array) -> Array:
        product = np.empty(block.shape)
        if len(block) <= _SMALL_BLOCK_FIELDS and block.size <= _SMALL_BLOCK_ENTRIES:
            for field, row in zip(block, product, strict=True):
                self._field[:] = field
                self._diagonal_block.mult(self._petsc_field, self._petsc_product)
                row[:] = self._product
        elif block.size:
            block = np.ascontiguousarray(block)
            with (
                as_petsc_dense(block, MPI.COMM_SELF, self.space.local_size) as petsc_block,
                as_petsc_dense(product, MPI.COMM_SELF, self.space.local_size) as petsc_product,
            ):
                self._diagonal_block.matMult(petsc_block, petsc_product)
        if self._halo is not None and len(block):
            self._halo.add_product(block, product)
        return product

    def plus(self, factor: float, other: "SparseMatrix") -> "SparseMatrix":
        total = self.matrix.copy()
        total.axpy(factor, other.matrix, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
        return SparseMatrix(self.space, total)

    def plus_outer_products(self, weights: Array, rows: Array) -> "SparseMatrix":
        """Return A + Σₖ weights[k] aₖaₖᵀ, where the aₖ are the mostly zero rows of a block."""
        if not weights.any():
            return self
        from scipy import sparse

        local_columns = sparse.csr_array(rows)
        all_columns = sparse.hstack(self.space.comm.allgather(local_columns), "csr")
        update = local_columns.T @ sparse.diags_array(weights) @ all_columns
        update = update.tocsr().sorted_indices()
        csr = (update.indptr, update.indices, update.data)
        all_rows = np.arange(self.space.local_size)
        return self.plus(1.0, SparseMatrix.from_csr(self.space, csr, all_rows))

    def times(self, factor: float) -> "SparseMatrix":
        """Return factor · A, which is this very matrix if the factor is 1."""
        if factor == 1:
            return self
        scaled = self.matrix.copy()
        scaled.scale(factor)
        return SparseMatrix(self.space, scaled)

    def diagonal(self) -> Array:
        vector = self.matrix.getDiagonal()
        values = np.array(vector.array_r)
        vector.destroy()
        return values

    def to_scipy(self) -> Any:
        """Return A as a SciPy CSC array on the first rank. Other ranks get no rows."""
        from scipy import sparse

        row_starts, columns, values = self.matrix.getValuesCSR()
        shape = (self.space.local_size, self.space.size)
        local_rows = sparse.csr_array((values, columns, row_starts), shape)
        return sparse.vstack(self._gather_rows(local_rows), format="csc")

    def dense(self) -> Array:
        row_starts, columns, values = self.matrix.getValuesCSR()
        row_of_entry = np.repeat(np.arange(self.space.local_size), np.diff(row_starts))
        local_rows = np.zeros((self.space.local_size, self.space.size))
        local_rows[row_of_entry, columns] = values
        return np.concatenate(self._gather_rows(local_rows))

    def _gather_rows(self, local_rows: Any) -> list[Any]:
        """Return every rank's rows on the first rank, and one part without rows on the others."""
        parts = self.space.comm.gather(local_rows)
        return [local_rows[:0]] if parts is None else parts
