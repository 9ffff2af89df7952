"""Evaluation of discrete fields at points."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from slq_fenicsx.fem.constraints import PointConstraints
from slq_fenicsx.fem.points import PROBES_KEY, LocatedPoints, locate_points
from slq_fenicsx.fem.reference_cell import basis_values
from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.runtime.parallel import global_sum


class _MatrixEntries(NamedTuple):
    """The evaluation matrix φⱼ(pᵢ) in coordinate form, with the nodes in the global numbering."""

    points: Indices
    nodes: Indices
    weights: Array


class Probes:
    """The sparse matrix φⱼ(pᵢ), which evaluates fields at a list of points pᵢ.

    Every rank must pass the same points, and keeps the columns of its own unknowns. Construction
    and evaluation are collective.
    """

    def __init__(self, space: FreeSpace, points: ArrayLike, key: str = PROBES_KEY) -> None:
        self._comm = space.comm
        self._unknown_count = space.local_size
        located = locate_points(space.mesh, points, key)
        self._point_count = located.global_count

        entries = _gather_entries(space, located)
        if space.constraints is not None:
            entries = _with_dependent_nodes_expanded(entries, space.constraints)

        first_owned_node, _ = space.index_map.local_range
        local_nodes = entries.nodes - first_owned_node
        kept = np.flatnonzero(np.isin(local_nodes, space.free_nodes))
        kept = kept[np.argsort(entries.points[kept], kind="stable")]

        # The matrix is stored by rows, and only the rows that have entries on this rank.
        self._weights = entries.weights[kept]
        self._columns = np.searchsorted(space.free_nodes, local_nodes[kept])
        self._rows, self._row_starts = np.unique(entries.points[kept], return_index=True)

    def __len__(self) -> int:
        return self._point_count

    def __call__(self, block: Array) -> Array:
        """Evaluate each field at each point. Every rank gets the result, shape (fields, points)."""
        values = np.zeros((len(block), len(self)))
        if len(self._rows):
            terms = block[:, self._columns] * self._weights
            values[:, self._rows] = np.add.reduceat(terms, self._row_starts, axis=1)
        return global_sum(self._comm, values)

    def loads(self, forces: Array) -> Array:
        """Apply the transpose: return the load of each row of forces, shape (rows, points)."""
        from scipy import sparse

        row_starts = np.append(self._row_starts, len(self._columns))
        shape = (len(self._rows), self._unknown_count)
        matrix = sparse.csr_array((self._weights, self._columns, row_starts), shape)
        return np.ascontiguousarray(forces[:, self._rows] @ matrix)

    @property
    def involved_unknowns(self) -> Indices:
        """The owned unknowns on which the values at the points depend."""
        return np.unique(self._columns)

    def as_block(self, points: slice = slice(None)) -> Array:
        """Return some rows as a dense block. Row i is also the load of a unit force at point i."""
        first, stop, _ = points.indices(len(self))
        block = np.zeros((stop - first, self._unknown_count))
        row_lengths = np.diff(self._row_starts, append=len(self._columns))
        row_of_entry = np.repeat(self._rows, row_lengths)
        kept = (first <= row_of_entry) & (row_of_entry < stop)
        np.add.at(block, (row_of_entry[kept] - first, self._columns[kept]), self._weights[kept])
        return block


def _gather_entries(space: FreeSpace, located: LocatedPoints) -> _MatrixEntries:
    """Give every rank all entries, since the cell of a point may have nodes of other ranks."""
    nodes = space.cell_nodes[located.cells]
    weights = basis_values(space.function_space.element.basix_element, located.reference)
    local_entries = _MatrixEntries(
        points=np.repeat(located.indices, nodes.shape[1]),
        nodes=space.index_map.local_to_global(nodes.ravel()),
        weights=weights.ravel(),
    )
    parts = space.comm.allgather(local_entries)
    return _MatrixEntries(
        points=np.concatenate([part.points for part in parts]),
        nodes=np.concatenate([part.nodes for part in parts]),
        weights=np.concatenate([part.weights for part in parts]),
    )


def _with_dependent_nodes_expanded(
    entries: _MatrixEntries, constraints: PointConstraints
) -> _MatrixEntries:
    """Append, for each entry on a dependent node, entries on the nodes that it depends on."""
    dependent_entries, their_constraints = np.nonzero(
        entries.nodes[:, None] == constraints.dependent
    )
    expansion = constraints.weights[their_constraints].tocoo()
    origins = dependent_entries[expansion.row]
    return _MatrixEntries(
        points=np.append(entries.points, entries.points[origins]),
        nodes=np.append(entries.nodes, expansion.col),
        weights=np.append(entries.weights, entries.weights[origins] * expansion.data),
    )
