"""The part of a distributed product that needs other ranks' unknowns.

PETSc's own parallel product with a dense matrix sets up its communication anew for each block, and
crashes when a rank has no rows.
"""

from itertools import pairwise

from mpi4py import MPI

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

        self._ghosts = len(ghosts)
        ends = np.searchsorted(ghosts, ranges)
        parts = [slice(start, stop) for start, stop in pairwise(ends)]
        asked_for = comm.alltoall([ghosts[part] for part in parts])
        #: By neighbour: where its values go among the ghosts, and which of ours it needs.
        self._sources = {rank: part for rank, part in enumerate(parts) if part.stop > part.start}
        self._targets = {rank: part - first for rank, part in enumerate(asked_for) if len(part)}

    def add_product(self, block: Array, product: Array) -> None:
        comm = self._comm
        ghosts = np.empty((self._ghosts, len(block)))
        sent = {rank: np.ascontiguousarray(block[:, own].T) for rank, own in self._targets.items()}
        requests = [comm.Irecv(ghosts[part], rank) for rank, part in self._sources.items()]
        requests += [comm.Isend(values, rank) for rank, values in sent.items()]
        MPI.Request.Waitall(requests)
        if len(self._rows):
            terms = ghosts[self._ghost_of_entry] * self._values
            product[:, self._rows] += np.add.reduceat(terms, self._row_starts).T
