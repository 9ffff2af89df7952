"""The halo exchange of a distributed sparse product: the part that needs other ranks' unknowns.

This is written by hand because PETSc's own parallel product with a dense matrix sets up its
communication anew for each block, and crashes when a rank has no rows.
"""

from itertools import pairwise

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.parallel import Comm


class Halo:
    """The entries of this rank's rows whose columns, the *ghosts*, belong to other ranks."""

    def __init__(self, comm: Comm, matrix: PETSc.Mat) -> None:
        self._comm = comm
        row_starts, columns, values = matrix.getValuesCSR()
        ownership_ranges = matrix.getOwnershipRanges()
        first_owned = ownership_ranges[comm.rank]
        end_owned = ownership_ranges[comm.rank + 1]

        # The off-rank entries, in CSR form over those rows that have any.
        entries = np.flatnonzero((columns < first_owned) | (columns >= end_owned))
        row_of_entry = np.searchsorted(row_starts, entries, side="right") - 1
        self._rows, self._row_starts = np.unique(row_of_entry, return_index=True)
        self._values = values[entries, None]
        ghosts, self._ghost_of_entry = np.unique(columns[entries], return_inverse=True)
        self._ghost_count = len(ghosts)

        # The ghosts are sorted, so those of each owner are contiguous.
        boundaries = np.searchsorted(ghosts, ownership_ranges)
        ghosts_by_owner = [slice(start, stop) for start, stop in pairwise(boundaries)]
        requested_by_rank = comm.alltoall([ghosts[span] for span in ghosts_by_owner])
        #: For each rank that sends to this one: where its values go among the ghosts.
        self._receive_spans = {
            rank: span for rank, span in enumerate(ghosts_by_owner) if span.stop > span.start
        }
        #: For each rank that receives from this one: the local unknowns that it needs.
        self._send_columns = {
            rank: requested - first_owned
            for rank, requested in enumerate(requested_by_rank)
            if len(requested)
        }

    def add_product(self, block: Array, product: Array) -> None:
        """Add the off-rank entries times each field of `block` to `product`. Collective."""
        ghost_values = self._exchange(block)
        if len(self._rows):
            terms = ghost_values[self._ghost_of_entry] * self._values
            product[:, self._rows] += np.add.reduceat(terms, self._row_starts).T

    def _exchange(self, block: Array) -> Array:
        """Return the block's values at the ghosts, shape (ghosts, fields)."""
        ghost_values = np.empty((self._ghost_count, len(block)))
        outgoing = {
            rank: np.ascontiguousarray(block[:, columns].T)
            for rank, columns in self._send_columns.items()
        }
        receives = [
            self._comm.Irecv(ghost_values[span], rank) for rank, span in self._receive_spans.items()
        ]
        sends = [self._comm.Isend(values, rank) for rank, values in outgoing.items()]
        MPI.Request.Waitall(receives + sends)
        return ghost_values
