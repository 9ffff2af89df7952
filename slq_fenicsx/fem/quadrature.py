"""Loads ∫ f φ from points inside the cells, for fields with jumps.

A point on a facet would see a jump from one side, and rounding would decide which. UFL's rules are
the same in every cell, but here the few cells that a jump cuts get a much finer one.
"""

from collections.abc import Callable

import basix
import numpy as np

from slq_fenicsx.fem.jumps import beyond_quadratic
from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.model.fields.base import Nodes
from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.runtime.parallel import global_peak, shared_errors

#: A field at one moment.
type Snapshot = Callable[[Nodes], Array]

_DEGREE = 4
_FINE_DEGREE = {1: 255, 2: 47, 3: 11}
_CUT_CELLS_AT_ONCE = 1000


def pulled_inside(reference: Array, share: float = 1e-3) -> Array:
    """Places in the reference cell, moved off its facets."""
    return (1 - share) * reference + share * reference.mean(axis=0)


class InteriorRule:
    def __init__(self, space: FreeSpace) -> None:
        self._space = space
        mesh = space.mesh
        cell = mesh.basix_cell()
        dimension = mesh.topology.dim
        places, weights = basix.make_quadrature(cell, _DEGREE + space.degree)
        # Points of no weight near corners and edges notice a jump that only clips the cell.
        corners = basix.geometry(cell)
        edges = basix.topology(cell)[1]
        scouts = pulled_inside(np.vstack([corners, corners[edges].mean(axis=1)]))
        places = np.vstack([places, scouts])
        weights = np.pad(weights, (0, len(scouts)))
        cells = np.arange(mesh.topology.index_map(dimension).size_local)
        self._everywhere = _Points(space, cells, places, weights)
        self._residual = beyond_quadratic(places)
        gauss = basix.QuadratureType.gauss_jacobi
        self._fine = basix.make_quadrature(cell, _FINE_DEGREE[dimension], gauss)

    def __call__(self, snapshot: Snapshot) -> Array:
        """This rank's cells' part of the load, at all its nodes."""
        comm = self._space.comm
        with shared_errors(comm):
            values = self._everywhere.values(snapshot)
        floor = np.maximum(1e-2 * np.ptp(values, axis=1), 1e-5 * global_peak(comm, values))
        cut = np.abs(values @ self._residual).max(axis=1) > floor
        load = self._everywhere.load(values * ~cut[:, None])
        cells = np.flatnonzero(cut)
        with shared_errors(comm):
            for first in range(0, len(cells), _CUT_CELLS_AT_ONCE):
                fine = _Points(self._space, cells[first : first + _CUT_CELLS_AT_ONCE], *self._fine)
                load += fine.load(fine.values(snapshot))
        return load


class _Points:
    """One quadrature rule in some cells."""

    def __init__(self, space: FreeSpace, cells: Indices, places: Array, weights: Array) -> None:
        mesh = space.mesh
        self._count = len(space.coordinates)
        self._nodes = Nodes.in_cells(mesh, cells, places)
        self._vertices = space.cell_unknowns[cells]
        basis = space.functions.element.basix_element.tabulate(0, places)[0, :, :, 0]
        self._weighted_basis = weights[:, None] * basis

        geometry = mesh.ufl_domain().ufl_coordinate_element().basix_element
        affine = geometry.dim == mesh.topology.dim + 1
        slopes = geometry.tabulate(1, places[:1] if affine else places)[1:, :, :, 0]
        corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
        tangents = np.einsum("dqv,cvx->cqdx", slopes, corners - corners[:, :1], optimize=True)
        self._scale = np.sqrt(np.abs(np.linalg.det(tangents @ tangents.swapaxes(2, 3))))

    def values(self, snapshot: Snapshot) -> Array:
        return snapshot(self._nodes).reshape(-1, len(self._weighted_basis))

    def load(self, values: Array) -> Array:
        parts = (values * self._scale) @ self._weighted_basis
        return np.bincount(self._vertices.ravel(), parts.ravel(), self._count).astype(np.float64)
