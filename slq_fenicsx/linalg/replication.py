"""Parallel solves that divide the right-hand sides among the ranks, instead of the unknowns.

PETSc rebuilds its communication pattern for every distributed block solve with MUMPS, which costs
more than the solve. So where a factor is small, every rank holds it and solves for entire fields.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from slq_fenicsx.linalg.sparse import SparseMatrix
from slq_fenicsx.runtime.arrays import Array


class _ExchangeCounts(NamedTuple):
    """The sizes of the messages that redistribute a block.

    Attributes:
        own_fields: The number of entire fields that fall to this rank.
        in_block: For each rank, how many entries of this rank's block belong to that rank's fields.
        in_own_fields: For each rank, how many entries of this rank's fields that rank owns.
    """

    own_fields: int
    in_block: list[int]
    in_own_fields: list[int]


class Replica:
    """A copy of a distributed matrix on every rank, with the redistribution of blocks to match.

    Attributes:
        matrix: The entire matrix, as a sequential PETSc matrix.
    """

    def __init__(self, operator: SparseMatrix) -> None:
        self._comm = operator.space.comm
        self._size = operator.space.size
        row_starts, columns, values = operator.matrix.getValuesCSR()
        parts = self._comm.allgather((np.diff(row_starts), columns, values))
        row_lengths_by_rank, columns_by_rank, values_by_rank = zip(*parts, strict=True)
        self._unknowns_by_rank = np.array([len(lengths) for lengths in row_lengths_by_rank])

        row_ends = np.cumsum(np.concatenate(row_lengths_by_rank))
        row_starts = np.concatenate([[0], row_ends]).astype(PETSc.IntType)
        columns = np.concatenate(columns_by_rank)
        values = np.concatenate(values_by_rank)
        self.matrix = PETSc.Mat().createAIJ(
            self._size, csr=(row_starts, columns, values), comm=MPI.COMM_SELF
        )

    def gather(self, block: Array) -> Array:
        """Turn this rank's part of every field into some entire fields, shape (fields, size)."""
        counts = self._exchange_counts(len(block))
        received = np.empty(counts.own_fields * self._size)
        self._comm.Alltoallv((block, counts.in_block), (received, counts.in_own_fields))
        messages = np.split(received, np.cumsum(counts.in_own_fields)[:-1])
        parts = [
            message.reshape(counts.own_fields, unknowns)
            for message, unknowns in zip(messages, self._unknowns_by_rank, strict=True)
        ]
        return np.hstack(parts)

    def scatter(self, own_fields: Array, block: Array) -> None:
        """Reverse `gather`: write this rank's part of every rank's fields into `block`."""
        counts = self._exchange_counts(len(block))
        parts = np.split(own_fields, np.cumsum(self._unknowns_by_rank)[:-1], axis=1)
        outgoing = np.concatenate(parts, axis=None)
        self._comm.Alltoallv((outgoing, counts.in_own_fields), (block, counts.in_block))

    def _exchange_counts(self, field_count: int) -> _ExchangeCounts:
        """Divide the fields of a block among the ranks as evenly as possible."""
        ranks = self._comm.size
        fields_by_rank = np.diff(field_count * np.arange(ranks + 1) // ranks)
        own_fields = int(fields_by_rank[self._comm.rank])
        own_unknowns = self._unknowns_by_rank[self._comm.rank]
        return _ExchangeCounts(
            own_fields=own_fields,
            in_block=(fields_by_rank * own_unknowns).tolist(),
            in_own_fields=(own_fields * self._unknowns_by_rank).tolist(),
        )
