"""Which facets are fixed or clamped, and which are released to absorb or to be driven."""

from typing import NamedTuple

import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh

from slq_fenicsx.meshing.tags import Tag
from slq_fenicsx.model.regions import is_keyword, select
from slq_fenicsx.runtime.arrays import Array, Indices, Mask
from slq_fenicsx.runtime.errors import InputError

_ELSEWHERE = '; write "none" to leave the whole boundary free, and use [[supports]] inside the mesh'


class _Unstated(str):
    """A word that can be told from the same word given by a user."""


#: The default of `fixed`: "all", unless something else holds the body.
UNSTATED = _Unstated("all")


class Facets(NamedTuple):
    """Boundary facets, each as an owned cell and a side of it."""

    cells: Indices
    sides: Indices


class Boundary:
    """Its masks cover a rank's facets, ghosts included, and agree between ranks."""

    def __init__(self, mesh: Mesh, tags: list[Tag]) -> None:
        self._mesh = mesh
        self._tags = tags
        topology = mesh.topology
        dimension = mesh.topology.dim
        topology.create_connectivity(dimension - 1, dimension)
        topology.create_connectivity(dimension, dimension - 1)
        self._map = topology.index_map(dimension - 1)
        of_cells = topology.connectivity(dimension, dimension - 1)
        owned = topology.index_map(dimension).size_local
        self._of_cells = of_cells.array[: of_cells.offsets[owned]].reshape(
            owned, -1 if owned else 1
        )
        # On a line without ghost cells, DOLFINx 0.11 takes the vertices between ranks for boundary.
        self._outer = self._occurrences(self._of_cells.ravel()) == 1
        self._released: dict[str, Mask] = {}

    def facets(self, key: str, given: object) -> Facets | None:
        return self._as_facets(self._outer_part(key, given))

    def release(self, key: str, given: object) -> Facets | None:
        """The same, for facets that must be free to move."""
        self._released[key] = self._outer_part(key, given)
        return self._as_facets(self._released[key])

    def anywhere(self, key: str, given: object) -> Indices:
        """Facets to be held, inner ones too. Like `clamped`, after all have been released."""
        return self._held(key, given, self._choose(key, given, inner_too=True))

    def agreed(self, facets: Indices) -> Indices:
        """Those that any rank names."""
        return np.flatnonzero(self._occurrences(facets)).astype(np.int32)

    def around(self, cells: Indices) -> Indices:
        """The facets around some owned cells."""
        return np.flatnonzero(self._occurrences(self._of_cells[cells].ravel()) == 1).astype(
            np.int32
        )

    def is_outer(self, facets: Indices) -> Mask:
        return self._outer[facets]

    def count(self, facets: Indices | None = None) -> int:
        """On all ranks together. By default, of the whole boundary."""
        return self._count(
            self._outer if facets is None else np.isin(np.arange(len(self._outer)), facets)
        )

    def fixed(self, given: object) -> Indices:
        """To be asked last, since "all" means all that have not been released."""
        key = "boundary.fixed"
        if given is None:
            raise InputError(f'{key}: must be "all", "none", a condition or tags, not None')
        return self._held(key, given, self._choose(key, given))

    def clamped(self, given: object) -> Indices:
        """To be asked after all facets have been released, and before `fixed`."""
        key = "boundary.clamped"
        return self._held(key, given, self._outer_part(key, given))

    def guided(self, given: object) -> Indices:
        """They are released, since they move."""
        self.release("boundary.guided", given)
        return np.flatnonzero(self._released["boundary.guided"]).astype(np.int32)

    def _held(self, key: str, given: object, chosen: Mask) -> Indices:
        for other, released in self._released.items():
            if is_keyword(given, "all"):
                chosen = chosen & ~released
            elif count := self._count(chosen & released):
                raise InputError(
                    f"{key}, {other}: {count} facet(s) are in both, but a fixed facet cannot move; "
                    f'narrow one of them, or let {key} be "all", which takes the rest'
                )
        return np.flatnonzero(chosen).astype(np.int32)

    def has_ghosts(self) -> bool:
        """Whether each inner facet has both of its cells on the rank that owns it."""
        dimension = self._mesh.topology.dim
        cells = np.diff(self._mesh.topology.connectivity(dimension - 1, dimension).offsets)
        return not self._count(~self._outer & (cells < 2))

    def covers(self, facets: Indices) -> bool:
        """Whether these facets hold all of the boundary."""
        left = self._outer.copy()
        left[facets] = False
        return not self._count(left)

    def outline(self, cells: Indices | slice = slice(None)) -> Facets:
        """The facets around some owned cells."""
        around = self._occurrences(self._of_cells[cells].ravel()) == 1
        chosen, sides = np.nonzero(around[self._of_cells[cells]])
        return Facets(np.arange(len(self._of_cells))[cells][chosen], sides)

    def sides_of(self, facets: Indices) -> Facets:
        return Facets(*np.nonzero(np.isin(self._of_cells, facets)))

    def _choose(self, key: str, given: object, inner_too: bool = False) -> Mask:
        if is_keyword(given, "all"):
            return self._outer
        nothing = self._mesh.comm.allgather(isinstance(given, list | tuple) and not given)
        if given is None or is_keyword(given, "none") or all(nothing):
            return np.zeros_like(self._outer)
        candidates = np.flatnonzero((self._outer | inner_too)[: self._map.size_local]).astype(
            np.int32
        )
        facets = select(key, given, self._mesh, self._tags, self._mesh.topology.dim - 1, candidates)
        if not self._count(chosen := self._occurrences(facets) > 0):
            raise InputError(
                f"{key}: selects no {'' if inner_too else 'boundary '}facet (conditions are "
                "tested at facet midpoints)" + (_ELSEWHERE if "fixed" in key else "")
            )
        return chosen

    def _outer_part(self, key: str, given: object) -> Mask:
        chosen = self._choose(key, given)
        if count := self._count(chosen & ~self._outer):
            raise InputError(
                f"{key}: {count} of the facets lie inside the mesh, not on its boundary"
            )
        if is_keyword(given, "all") and not self._count(chosen):
            raise InputError(f"{key}: selects no facet, since the mesh has no boundary")
        return chosen

    def _as_facets(self, chosen: Mask) -> Facets | None:
        return Facets(*np.nonzero(chosen[self._of_cells])) if self._count(chosen) else None

    def _occurrences(self, facets: Indices) -> Array:
        """How often each facet is in the lists of all ranks."""
        counts = la.vector(self._map)
        counts.array[:] = np.bincount(facets, minlength=len(counts.array))
        counts.scatter_reverse(la.InsertMode.add)
        counts.scatter_forward()
        return np.array(counts.array)

    def _count(self, chosen: Mask) -> int:
        return int(self._mesh.comm.allreduce(int(chosen[: self._map.size_local].sum())))
