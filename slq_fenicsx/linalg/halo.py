"""The part of a distributed product that needs other ranks' unknowns.

PETSc's own parallel product with a dense matrix sets up its communication anew for each block, and
crashes when a rank has no rows.
"""

import numpy as np
from petsc4py import PETSc

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.parallel import Comm


class Halo:
    def __init__(self, comm: Comm, matrix: PETSc.Mat) -> None:
        self._comm = comm
        starts, columns, values = matrix.getValuesCSR()
        ranges = matrix.getOwnershipRanges()
        first, end = ranges[comm.rank : comm.rank + 2]
        remote = np.flatnonzero((columns < first) | (columns >= end))
        rows = np.searchsorted(starts, remote, side="right") - 1
        self._rows, self._row_starts = np.unique(rows, return_index=True)
        self._values = values[remote, None]
        ghosts, self._ghost_of_entry = np.unique(columns[remote], return_inverse=True)

        needed = np.split(ghosts, np.searchsorted(ghosts, ranges[1:-1]))
        asked_for = comm.alltoall(needed)
        self._sent = np.concatenate(asked_for) - first
        self._send_counts = np.array([len(part) for part in asked_for])
        self._receive_counts = np.array([len(part) for part in needed])

    def add_product(self, block: Array, product: Array) -> None:
        fields = len(block)
        ghosts = np.empty((self._receive_counts.sum(), fields))
        self._comm.Alltoallv(
            (np.ascontiguousarray(block[:, self._sent].T), (fields * self._send_counts).tolist()),
            (ghosts, (fields * self._receive_counts).tolist()),
        )
        if len(self._rows):
            terms = ghosts[self._ghost_of_entry] * self._values
            product[:, self._rows] += np.add.reduceat(terms, self._row_starts).T
