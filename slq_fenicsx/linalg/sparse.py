"""Distributed sparse matrices that act on blocks."""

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

# Up to this size of a block, copying each field takes less time than making a PETSc matrix of it.
_FEW_FIELDS = 12
_FEW_NUMBERS = 2**15
_anchors: dict[int, PETSc.Vec] = {}


def prepare_petsc(comm: Comm) -> None:
    """Check the build, and destroy the objects that earlier solves have dropped on all ranks."""
    if PETSc.ScalarType != np.float64:
        raise SolverError("slq_fenicsx needs PETSc with real, double-precision scalars")
    # PETSc frees its inner communicator with the last object on it. Ranks can get there at
    # different times, and then some would wait for the others to make a new one.
    if comm.py2f() not in _anchors:
        _anchors[comm.py2f()] = PETSc.Vec().create(comm)
    PETSc.garbage_cleanup(comm)


def petsc_version() -> str:
    return ".".join(map(str, PETSc.Sys.getVersion()))


@contextmanager
def as_dense(block: Array, comm: Comm, unknowns: int) -> Iterator[PETSc.Mat]:
    """A PETSc matrix on the block's own memory."""
    sizes = ((block.shape[1], unknowns), (PETSc.DECIDE, len(block)))
    matrix = PETSc.Mat().createDense(sizes, array=block.reshape(-1), comm=comm)
    # Destroying is collective, so after an error that is left to the garbage clean-up.
    yield matrix
    matrix.destroy()


class SparseMatrix(Matrix):
    def __init__(self, space: Distribution, matrix: PETSc.Mat) -> None:
        self.space = space
        self.matrix = matrix
        self._own_part = matrix.getDiagonalBlock()
        self._halo = Halo(space.comm, matrix) if space.comm.size > 1 else None
        self._work = space.zeros(2)
        self._vectors = [PETSc.Vec().createWithArray(a, comm=MPI.COMM_SELF) for a in self._work]

    @classmethod
    def of_rows(
        cls, space: Distribution, rows: tuple[Indices, Indices, Array], kept: Indices
    ) -> "SparseMatrix":
        """The part on some unknowns, of a matrix given by this rank's rows in CSR form."""
        starts, columns, values = rows
        sizes = (len(starts) - 1, PETSc.DETERMINE)
        csr = (starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), values)
        whole = PETSc.Mat().createAIJ((sizes, sizes), csr=csr, comm=space.comm)
        free_rows = (kept + whole.getOwnershipRange()[0]).astype(PETSc.IntType)
        free = PETSc.IS().createGeneral(free_rows, comm=space.comm)
        matrix = whole.createSubMatrix(free, free)
        free.destroy()
        whole.destroy()
        return cls(space, matrix)

    @classmethod
    def zero(cls, space: Distribution) -> "SparseMatrix":
        starts = np.zeros(space.local_size + 1, dtype=int)
        return cls.of_rows(space, (starts, starts[:0], np.zeros(0)), np.arange(space.local_size))

    def __call__(self, block: Array) -> Array:
        product = np.empty(block.shape)
        if len(block) <= _FEW_FIELDS and block.size <= _FEW_NUMBERS:
            for field, image in zip(block, product, strict=True):
                self._work[0] = field
                self._own_part.mult(*self._vectors)
                image[:] = self._work[1]
        elif block.size:
            alone = MPI.COMM_SELF, self.space.local_size
            block = np.ascontiguousarray(block)
            with as_dense(block, *alone) as right, as_dense(product, *alone) as result:
                self._own_part.matMult(right, result)
        if self._halo is not None and len(block):
            self._halo.add_product(block, product)
        return product

    def plus(self, factor: float, other: "SparseMatrix") -> "SparseMatrix":
        total = self.matrix.copy()
        total.axpy(factor, other.matrix, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
        return SparseMatrix(self.space, total)

    def plus_squares(self, weights: Array, rows: Array) -> "SparseMatrix":
        """With Σ weight · rowᵀ row added, for a block of rows that are mostly zero."""
        if not weights.any():
            return self
        from scipy import sparse

        mine = sparse.csr_array(rows)
        whole = sparse.hstack(self.space.comm.allgather(mine), "csr")
        added = (mine.T @ sparse.diags_array(weights) @ whole).tocsr().sorted_indices()
        csr = added.indptr, added.indices, added.data
        return self.plus(
            1.0, SparseMatrix.of_rows(self.space, csr, np.arange(self.space.local_size))
        )

    def times(self, factor: float) -> "SparseMatrix":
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

    def gathered(self) -> Any:
        """The whole matrix for SciPy, on the first rank."""
        from scipy import sparse

        starts, columns, values = self.matrix.getValuesCSR()
        local = sparse.csr_array(
            (values, columns, starts), (self.space.local_size, self.space.size)
        )
        return sparse.vstack(self.space.comm.gather(local) or [local[:0]], format="csc")

    def dense(self) -> Array:
        starts, columns, values = self.matrix.getValuesCSR()
        local = np.zeros((self.space.local_size, self.space.size))
        local[np.repeat(np.arange(len(local)), np.diff(starts)), columns] = values
        return np.concatenate(self.space.comm.gather(local) or [local[:0]])
