"""Sharing out the right-hand sides of a block instead of its unknowns.

PETSc rebuilds its communication pattern for every distributed block solve with MUMPS, which costs
more than the solve. So where a factor is small, every rank holds it and solves whole fields.
"""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from slq_fenicsx.linalg.sparse import SparseMatrix
from slq_fenicsx.runtime.arrays import Array


class Replica:
    """The whole matrix on every rank."""

    def __init__(self, operator: SparseMatrix) -> None:
        self._ranks = operator.space.comm
        self._size = operator.space.size
        starts, columns, values = operator.matrix.getValuesCSR()
        parts = self._ranks.allgather((np.diff(starts), columns, values))
        self._owned = np.array([len(part[0]) for part in parts])
        lengths, columns, values = map(np.concatenate, zip(*parts, strict=True))
        starts = np.concatenate([[0], np.cumsum(lengths)]).astype(PETSc.IntType)
        self.matrix = PETSc.Mat().createAIJ(
            self._size, csr=(starts, columns, values), comm=MPI.COMM_SELF
        )

    def _counts(self, fields: int) -> tuple[int, list[int], list[int]]:
        """This rank's share of the fields, and the numbers it exchanges in either arrangement."""
        ranks = self._ranks
        shares = np.diff(fields * np.arange(ranks.size + 1) // ranks.size)
        share = int(shares[ranks.rank])
        return share, (shares * self._owned[ranks.rank]).tolist(), (share * self._owned).tolist()

    def gather(self, block: Array) -> Array:
        """From a part of every field to all of some fields."""
        share, by_unknowns, by_fields = self._counts(len(block))
        received = np.empty(share * self._size)
        self._ranks.Alltoallv((block, by_unknowns), (received, by_fields))
        parts = np.split(received, np.cumsum(by_fields)[:-1])
        return np.hstack([p.reshape(share, n) for p, n in zip(parts, self._owned, strict=True)])

    def scatter(self, whole: Array, block: Array) -> None:
        """The way back, into a block."""
        _, by_unknowns, by_fields = self._counts(len(block))
        parts = np.split(whole, np.cumsum(self._owned)[:-1], axis=1)
        self._ranks.Alltoallv((np.concatenate(parts, axis=None), by_fields), (block, by_unknowns))
