"""Selection of the facets that carry boundary conditions, consistently across MPI ranks."""

from typing import NamedTuple

import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh

from slq_fenicsx.meshing.tags import Tag
from slq_fenicsx.model.regions import is_keyword, select_entities
from slq_fenicsx.runtime.arrays import Array, Indices, Mask
from slq_fenicsx.runtime.errors import InputError


class _DefaultKeyword(str):
    """A default that equals a keyword, but that `is` tells from the same word given by a user."""


#: The default of `Problem.fixed`. It means "all", unless another support is given.
DEFAULT_FIXED = _DefaultKeyword("all")


class Facets(NamedTuple):
    """Facets as (cell, local facet) pairs, the form in which DOLFINx integrates over them.

    Attributes:
        cells: The owned cell of each facet.
        local_facets: The local index of each facet in that cell.
    """

    cells: Indices
    local_facets: Indices


class Boundary:
    """The exterior facets of a mesh, and a record of those that must stay free to move.

    Facets that absorb, are guided, or carry a control or a load are *released*: they cannot have a
    Dirichlet condition, and `fixed = "all"` leaves them out. So every call of `release` must come
    before the first call of a `select_…` method for a Dirichlet condition.

    Masks and facet indices cover the local facets, ghosts included, and agree between ranks.
    All methods but `is_exterior` and `as_cell_facet_pairs` are collective.
    """

    def __init__(self, mesh: Mesh, tags: list[Tag]) -> None:
        self._mesh = mesh
        self._tags = tags
        topology = mesh.topology
        tdim = topology.dim
        topology.create_connectivity(tdim - 1, tdim)
        topology.create_connectivity(tdim, tdim - 1)
        self._facet_map = topology.index_map(tdim - 1)
        self._cell_facets = _facets_of_owned_cells(mesh)
        # Exterior facets belong to exactly one cell. They are counted here because, on a line
        # without ghost cells, DOLFINx 0.11 takes the vertices between ranks for boundary.
        self._is_exterior = self._is_on_outline(slice(None))
        self._released: dict[str, Mask] = {}

    def select_exterior(self, key: str, given: object) -> Facets | None:
        """Select exterior facets by a condition or by tags. None means that none were asked for."""
        return self._mask_as_facets(self._exterior_mask(key, given))

    def release(self, key: str, given: object) -> Facets | None:
        """Select exterior facets, and record that they must not get a Dirichlet condition."""
        self._released[key] = self._exterior_mask(key, given)
        return self._mask_as_facets(self._released[key])

    def release_guided(self, given: object) -> Indices:
        """Select and release the guided facets, which have no slope but are free to move."""
        key = "boundary.guided"
        self.release(key, given)
        return _indices(self._released[key])

    def select_clamped(self, given: object) -> Indices:
        """Select the exterior facets on which the displacement and the slope are zero."""
        key = "boundary.clamped"
        return self._without_released(key, given, self._exterior_mask(key, given))

    def select_fixed(self, given: object) -> Indices:
        """Select the facets with a homogeneous Dirichlet condition on the displacement.

        A condition is tested on exterior facets only, but a tag may also name interior ones.
        """
        key = "boundary.fixed"
        if given is None:
            raise InputError(f'{key}: must be "all", "none", a condition or tags, not None')
        return self._without_released(key, given, self._selection_mask(key, given))

    def select_supported(self, key: str, given: object) -> Indices:
        """Select the facets of a `Support`, whose condition is tested on interior facets too."""
        selected = self._selection_mask(key, given, include_interior=True)
        return self._without_released(key, given, selected)

    def union_over_ranks(self, facets: Indices) -> Indices:
        """Return the local facets that are in the list of any rank."""
        return _indices(self._multiplicities(facets) > 0)

    def is_exterior(self, facets: Indices) -> Mask:
        """Tell for each of the given facets whether it is exterior."""
        return self._is_exterior[facets]

    def count_facets(self, facets: Indices | None = None) -> int:
        """Count the given facets over all ranks, or by default all exterior facets."""
        if facets is None:
            return self._global_count(self._is_exterior)
        all_facets = np.arange(len(self._is_exterior))
        return self._global_count(np.isin(all_facets, facets))

    def is_covered_by(self, facets: Indices) -> bool:
        """Tell whether the given facets include every exterior facet."""
        is_uncovered = self._is_exterior.copy()
        is_uncovered[facets] = False
        return self._global_count(is_uncovered) == 0

    def has_ghost_cells(self) -> bool:
        """Tell whether each interior facet has both of its cells on the rank that owns it."""
        tdim = self._mesh.topology.dim
        cells_per_facet = np.diff(self._mesh.topology.connectivity(tdim - 1, tdim).offsets)
        return self._global_count(~self._is_exterior & (cells_per_facet < 2)) == 0

    def outline(self, cells: Indices | slice = slice(None)) -> Facets:
        """Return the boundary of a set of owned cells, or by default that of the mesh."""
        is_on_outline = self._is_on_outline(cells)
        rows, local_facets = np.nonzero(is_on_outline[self._cell_facets[cells]])
        cell_indices = np.arange(len(self._cell_facets))[cells]
        return Facets(cell_indices[rows], local_facets)

    def outline_indices(self, cells: Indices) -> Indices:
        """Return the facet indices of the boundary of a set of owned cells."""
        return _indices(self._is_on_outline(cells))

    def as_cell_facet_pairs(self, facets: Indices) -> Facets:
        """Convert facet indices to (cell, local facet) pairs, one for each adjacent owned cell."""
        cells, local_facets = np.nonzero(np.isin(self._cell_facets, facets))
        return Facets(cells, local_facets)

    def _selection_mask(self, key: str, given: object, include_interior: bool = False) -> Mask:
        """Mark the facets that "all", "none", a condition or tags select."""
        if is_keyword(given, "all"):
            return self._is_exterior
        is_empty_list = isinstance(given, list | tuple) and not given
        is_empty_on_all_ranks = all(self._mesh.comm.allgather(is_empty_list))
        if given is None or is_keyword(given, "none") or is_empty_on_all_ranks:
            return np.zeros_like(self._is_exterior)

        owned_count = self._facet_map.size_local
        if include_interior:
            candidates: Indices = np.arange(owned_count, dtype=np.int32)
        else:
            candidates = _indices(self._is_exterior[:owned_count])
        facet_dimension = self._mesh.topology.dim - 1
        facets = select_entities(key, given, self._mesh, self._tags, facet_dimension, candidates)
        selected = self._multiplicities(facets) > 0
        if self._global_count(selected) == 0:
            what = "facet" if include_interior else "boundary facet"
            message = f"{key}: selects no {what} (conditions are tested at facet midpoints)"
            if key == "boundary.fixed":
                message += (
                    '; write "none" to leave the whole boundary free, and use [[supports]] inside '
                    "the mesh"
                )
            raise InputError(message)
        return selected

    def _exterior_mask(self, key: str, given: object) -> Mask:
        """Mark the selected facets, which must all be exterior."""
        selected = self._selection_mask(key, given)
        interior_count = self._global_count(selected & ~self._is_exterior)
        if interior_count:
            raise InputError(
                f"{key}: {interior_count} of the facets lie inside the mesh, not on its boundary"
            )
        if is_keyword(given, "all") and self._global_count(selected) == 0:
            raise InputError(f"{key}: selects no facet, since the mesh has no boundary")
        return selected

    def _without_released(self, key: str, given: object, selected: Mask) -> Indices:
        """Remove the released facets from "all". Any other selection must not contain one."""
        for other_key, released in self._released.items():
            if is_keyword(given, "all"):
                selected = selected & ~released
                continue
            conflict_count = self._global_count(selected & released)
            if conflict_count:
                raise InputError(
                    f"{key}, {other_key}: {conflict_count} facet(s) are in both, but a fixed facet "
                    f'cannot move; narrow one of them, or let {key} be "all", which takes the rest'
                )
        return _indices(selected)

    def _mask_as_facets(self, selected: Mask) -> Facets | None:
        """Convert a mask to (cell, local facet) pairs, or to None if it is empty on all ranks."""
        if self._global_count(selected) == 0:
            return None
        cells, local_facets = np.nonzero(selected[self._cell_facets])
        return Facets(cells, local_facets)

    def _is_on_outline(self, cells: Indices | slice) -> Mask:
        """Mark the facets that belong to exactly one of the given cells, over all ranks."""
        return self._multiplicities(self._cell_facets[cells].ravel()) == 1

    def _multiplicities(self, facets: Indices) -> Array:
        """Count how often each local facet occurs in the lists of all ranks together."""
        counts = la.vector(self._facet_map)
        counts.array[:] = np.bincount(facets, minlength=len(counts.array))
        counts.scatter_reverse(la.InsertMode.add)
        counts.scatter_forward()
        return np.array(counts.array)

    def _global_count(self, selected: Mask) -> int:
        owned = selected[: self._facet_map.size_local]
        return int(self._mesh.comm.allreduce(int(owned.sum())))


def _facets_of_owned_cells(mesh: Mesh) -> Indices:
    """Return the facet indices of each owned cell, shape (owned cells, facets per cell)."""
    tdim = mesh.topology.dim
    connectivity = mesh.topology.connectivity(tdim, tdim - 1)
    owned_count = mesh.topology.index_map(tdim).size_local
    end_of_owned = connectivity.offsets[owned_count]
    # NumPy cannot infer the number of columns on a rank without cells.
    columns = -1 if owned_count else 1
    return connectivity.array[:end_of_owned].reshape(owned_count, columns)


def _indices(mask: Mask) -> Indices:
    """Return the indices of the marked entities, in DOLFINx's integer type."""
    return np.flatnonzero(mask).astype(np.int32)
