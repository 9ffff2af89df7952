"""All that holds a body: the keys of its boundary, and its supports."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from dolfinx.mesh import Mesh, compute_midpoints

from slq_fenicsx.meshing.tags import Tag, TagFinder
from slq_fenicsx.model.boundary import UNSTATED, Boundary
from slq_fenicsx.model.inner import warn_of_inner_parts
from slq_fenicsx.model.mounts import Support
from slq_fenicsx.model.places import DeviceLocator
from slq_fenicsx.model.regions import is_everywhere, is_tag_name, select_cells
from slq_fenicsx.model.roles import each
from slq_fenicsx.model.statement import Statement
from slq_fenicsx.runtime.arrays import Indices
from slq_fenicsx.runtime.errors import Complaints, InputError, warn
from slq_fenicsx.runtime.parallel import global_peak

# Of a beam's length: a point this near a vertex is on it.
_ON_A_VERTEX = 1e-6


class PointSupport(NamedTuple):
    """A support at a point that need not be a vertex."""

    key: str
    point: list[float]
    clamped: bool


class Supports:
    """Facets and vertices are a rank's, ghosts included, and agree between ranks.

    Attributes:
        fixed: Facets without displacement.
        clamped: Facets without displacement or slope.
        guided: Facets without slope.
        cells: Owned cells that do not move.
        by_default: Whether the boundary is fixed only since nothing else was said.
    """

    def __init__(
        self, given: Statement, tags: list[Tag], boundary: Boundary, placer: DeviceLocator
    ) -> None:
        """Any other facets must have been released."""
        self._mesh: Mesh = given.mesh
        self._tags = tags
        self._boundary = boundary
        self._placer = placer
        self._bends = given.structure is not None
        complaints = Complaints()
        none: Indices = np.zeros(0, np.int32)
        self.fixed = self.clamped = self.guided = self.cells = self.vertices = none
        self.posts: list[PointSupport] = []
        with complaints.gather():
            self.guided = boundary.guided(given.guided)
        with complaints.gather():
            self.clamped = boundary.clamped(given.clamped)
        stated = True
        with complaints.gather():
            stated = bool(each(Support, given.supports, self._add))
        stated |= given.clamped is not None or given.guided is not None
        self.by_default = given.fixed is UNSTATED and not stated
        with complaints.gather():
            fixed = "none" if given.fixed is UNSTATED and stated else given.fixed
            self.fixed = np.union1d(self.fixed, boundary.fixed(fixed))
        complaints.raise_any()
        for name in ("fixed", "clamped") if self._bends else ():
            warn_of_inner_parts(f"boundary.{name}", getattr(given, name), self._mesh, boundary)

    def _add(self, key: str, given: Support, _: str) -> None:
        stated = [
            name for name in ("point", "facets", "region") if getattr(given, name) is not None
        ]
        if len(stated) != 1:
            raise InputError(f"{key}: give exactly one of point, facets and region")
        if not isinstance(given.clamped, bool | np.bool_):
            raise InputError(f"{key}.clamped: must be true or false, not {given.clamped!r}")
        if given.clamped and not self._bends:
            raise InputError(f"{key}.clamped: needs a plate or a beam; a wave has no slope to hold")
        where = f"{key}.{stated[0]}"
        place = getattr(given, stated[0])
        if given.point is not None and not isinstance(place, str):
            self._add_point(key, self._placer.point(where, place), given.clamped)
            return
        if (
            given.point is not None
            or isinstance(place, int)
            or (isinstance(place, str) and is_tag_name(place) and not is_everywhere(place))
        ):
            place = [place]
        if (
            isinstance(place, list | tuple)
            and place
            and not (place := self._add_nodes(key, given, place))
        ):
            return
        if given.region is None:
            self._hold(self._boundary.anywhere(where, place), given.clamped)
        elif (cells := select_cells(where, place, self._mesh, self._tags)) is None:
            raise InputError(f"{where}: holds the whole mesh, so nothing could move")
        else:
            self.cells = np.union1d(self.cells, cells)
            # What cannot move anywhere has no slope either.
            self._hold(self._boundary.around(cells), self._bends)

    def _hold(self, facets: Indices, clamped: bool) -> None:
        if clamped:
            self.clamped = np.union1d(self.clamped, facets)
        else:
            self.fixed = np.union1d(self.fixed, facets)

    def _add_nodes(self, key: str, given: Support, labels: Sequence[Any]) -> list[Any]:
        """Holds the sets of nodes among some tags. Returns the tags of facets or cells."""
        if (dimension := self._mesh.topology.dim) == 1:
            return list(labels)
        nodes = TagFinder(self._tags, 0)
        others = TagFinder(self._tags, dimension - (given.region is None))
        rest = []
        for label in labels:
            # Each dimension counts its own numbers, but a named set may also hold facets.
            is_one_set = given.region is None and not str(label).isdecimal()
            if (given.point is not None and not others.has(label)) or (
                nodes.has(label)
                and (is_one_set or given.point is not None or not others.has(label))
            ):
                self.vertices = np.union1d(self.vertices, nodes(key, [label]))
                if given.clamped:
                    raise InputError(f"{key}.clamped: a plate cannot be clamped at single nodes")
                self._placer.warn_of_bare_point(key, "hold a region")
                rest += [label] * (is_one_set and others.has(label))
            else:
                rest.append(label)
        return rest

    def _add_point(self, key: str, point: list[float], clamped: bool) -> None:
        mesh = self._mesh
        dimension = self._mesh.topology.dim
        if dimension > 1 and clamped:
            raise InputError(f"{key}.clamped: a plate cannot be clamped at a point; use a region")
        self._placer.warn_of_bare_point(key, "hold a region")
        if dimension == 1:
            owned = np.arange(mesh.topology.index_map(0).size_local, dtype=np.int32)
            distances = np.linalg.norm(
                compute_midpoints(mesh, 0, owned).reshape(-1, 3)
                - np.pad(point, (0, 3 - len(point))),
                axis=1,
            )
            vertices = self._boundary.agreed(
                owned[distances <= _ON_A_VERTEX * global_peak(mesh.comm, distances)]
            )
            if self._boundary.count(vertices) == 1:
                self._hold(vertices, clamped)
                return
        if clamped:
            warn(
                f"{key}: clamps the beam inside a cell, where the moment cannot jump, so it is "
                "off by up to a cell's length; put a vertex there"
            )
        self.posts.append(PointSupport(f"{key}.point", point, clamped))
