"""Values of fields at points."""

import numpy as np
from numpy.typing import ArrayLike

from slq_fenicsx.fem.cells import tabulate
from slq_fenicsx.fem.points import PROBES_KEY, assign_points
from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.runtime.parallel import global_sum


class Probes:
    """The same points on every rank. Each is evaluated by the one rank whose cell is nearest."""

    def __init__(self, space: FreeSpace, points: ArrayLike, key: str = PROBES_KEY) -> None:
        self._comm = space.comm
        self._unknowns = space.local_size
        self._count, mine, cells, reference = assign_points(space.mesh, points, key)

        # A cell's nodes may be ghosts, so their weights go to the ranks that own them.
        vertices = space.functions.dofmap.list[cells]
        weights = tabulate(space.functions.element.basix_element, reference)[0]
        entries = (
            np.repeat(mine, vertices.shape[1]),
            space.index_map.local_to_global(vertices.ravel()),
            weights.ravel(),
        )
        probe, vertex, weight = map(
            np.concatenate, zip(*self._comm.allgather(entries), strict=True)
        )
        if (ties := space.ties) is not None:
            on_tied, tie = np.nonzero(vertex[:, None] == ties.tied)
            passed = ties.weights[tie].tocoo()
            source = on_tied[passed.row]
            probe = np.append(probe, probe[source])
            vertex = np.append(vertex, passed.col)
            weight = np.append(weight, weight[source] * passed.data)
        vertex = vertex - space.index_map.local_range[0]
        owned = np.isin(vertex, space.free)
        order = np.argsort(probe[owned], kind="stable")
        self._weights = weight[owned][order]
        self._columns = np.searchsorted(space.free, vertex[owned][order])
        self._present, self._starts = np.unique(probe[owned][order], return_index=True)

    def __len__(self) -> int:
        return self._count

    def __call__(self, block: Array) -> Array:
        """Each field at each point, on every rank."""
        values = np.zeros((len(block), len(self)))
        if len(self._present):
            terms = block[:, self._columns] * self._weights
            values[:, self._present] = np.add.reduceat(terms, self._starts, axis=1)
        return global_sum(self._comm, values)

    @property
    def columns(self) -> Indices:
        """This rank's unknowns on which the values depend."""
        return np.unique(self._columns)

    def as_block(self) -> Array:
        """φ(point), with a row for each point."""
        block = np.zeros((len(self), self._unknowns))
        rows = np.repeat(self._present, np.diff(self._starts, append=len(self._columns)))
        np.add.at(block, (rows, self._columns), self._weights)
        return block
