"""The essential boundary conditions of a problem, from its boundary arguments and its supports."""

from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from dolfinx.mesh import Mesh, compute_midpoints

from slq_fenicsx.meshing.tags import Tag, TagFinder
from slq_fenicsx.model.boundary import DEFAULT_FIXED, Boundary
from slq_fenicsx.model.device_lists import DeviceLabel, check_device_list
from slq_fenicsx.model.interior_conditions import warn_if_true_in_interior
from slq_fenicsx.model.locator import DeviceLocator
from slq_fenicsx.model.mounts import Support
from slq_fenicsx.model.regions import is_everywhere, is_tag_name, select_cells
from slq_fenicsx.runtime.arrays import Indices
from slq_fenicsx.runtime.errors import InputError, InputErrorCollector, warn
from slq_fenicsx.runtime.parallel import global_max_abs

if TYPE_CHECKING:
    from slq_fenicsx.model.problem import Problem

# On a 1D mesh, a point counts as a vertex if it is within this fraction of its distance from the
# farthest vertex. That allows for rounded coordinates. The value is empirical.
_VERTEX_TOLERANCE = 1e-6


class PointSupport(NamedTuple):
    """A support at a point that need not be a vertex, and is imposed as a linear constraint.

    Attributes:
        key: The name of the input, for messages.
        point: The coordinates.
        clamped: Whether the slope is zero too, which is possible on a beam only.
    """

    key: str
    point: list[float]
    clamped: bool


class Supports:
    """The mesh entities and the points at which the displacement or the slope is zero.

    Facets and vertices are local indices, ghosts included, and agree between ranks.

    Attributes:
        fixed: The facets with zero displacement.
        clamped: The facets with zero displacement and zero slope.
        guided: The facets with zero slope, which are free to move.
        cells: The owned cells with zero displacement.
        vertices: The vertices of tagged sets of nodes with zero displacement.
        point_supports: The supports at points that are given by their coordinates.
        is_fixed_by_default: Whether the boundary is fixed only because no support of any kind was
            given.
    """

    def __init__(
        self, problem: "Problem", tags: list[Tag], boundary: Boundary, locator: DeviceLocator
    ) -> None:
        """Collect the supports, once absorbing and loaded facets have been released. Collective."""
        self._mesh: Mesh = problem.mesh
        self._tags = tags
        self._boundary = boundary
        self._locator = locator
        self._has_bending = problem.structure is not None
        self.fixed: Indices = np.zeros(0, np.int32)
        self.clamped: Indices = np.zeros(0, np.int32)
        self.guided: Indices = np.zeros(0, np.int32)
        self.cells: Indices = np.zeros(0, np.int32)
        self.vertices: Indices = np.zeros(0, np.int32)
        self.point_supports: list[PointSupport] = []

        errors = InputErrorCollector()
        with errors.collect():
            self.guided = boundary.release_guided(problem.guided)
        with errors.collect():
            self.clamped = boundary.select_clamped(problem.clamped)
        # An invalid list of supports also counts as given.
        has_supports = True
        with errors.collect():
            added = check_device_list(Support, problem.supports, self._add_support)
            has_supports = len(added) > 0

        is_supported = has_supports or problem.clamped is not None or problem.guided is not None
        self.is_fixed_by_default = problem.fixed is DEFAULT_FIXED and not is_supported
        fixed = "none" if problem.fixed is DEFAULT_FIXED and is_supported else problem.fixed
        with errors.collect():
            self.fixed = np.union1d(self.fixed, boundary.select_fixed(fixed))
        errors.raise_if_any()

        may_rest_on_springs = self.is_fixed_by_default and locator.has_ground_springs
        if may_rest_on_springs and boundary.count_facets(self.fixed) > 0:
            warn(
                "boundary.fixed: is not given, so the boundary is held, although attachments have "
                'springs to the ground. Write fixed = "none" for a body that rests on its springs '
                'alone, or fixed = "all" to keep the boundary held'
            )
        if self._has_bending:
            warn_if_true_in_interior("boundary.fixed", problem.fixed, self._mesh, boundary)
            warn_if_true_in_interior("boundary.clamped", problem.clamped, self._mesh, boundary)

    def _add_support(self, label: DeviceLabel, support: Support) -> None:
        key = label.key
        argument = self._check_arguments(key, support)
        location_key = f"{key}.{argument}"
        location = getattr(support, argument)
        if argument == "point" and not isinstance(location, str):
            point = self._locator.check_point(location_key, location)
            self._add_point(key, point, support.clamped)
            return

        labels = [location] if argument == "point" else self._tag_labels(location)
        remaining = self._add_node_sets(key, support, labels)
        if labels and not remaining:
            return
        if len(remaining) < len(labels):
            location = remaining

        if argument == "region":
            self._add_region(location_key, location)
        else:
            facets = self._boundary.select_supported(location_key, location)
            self._add_facets(facets, support.clamped)

    def _tag_labels(self, location: object) -> list[Any]:
        """Return the names and numbers of the tags that a location lists, if any. Collective."""
        if _is_single_tag(location):
            return [str(location).strip()]
        if not isinstance(location, list | tuple | set | np.ndarray):
            return []
        labels = sorted(location, key=str)
        texts = list(map(str, labels))
        # Lists that differ between ranks are indices of entities, which the selection refuses.
        are_tags = all(other == texts for other in self._mesh.comm.allgather(texts))
        return labels if are_tags else []

    def _check_arguments(self, key: str, support: Support) -> str:
        """Validate a support's arguments, and return the name of the one that locates it."""
        arguments = [
            name for name in ("point", "facets", "region") if getattr(support, name) is not None
        ]
        if len(arguments) != 1:
            raise InputError(f"{key}: give exactly one of point, facets and region")
        if not isinstance(support.clamped, bool | np.bool_):
            raise InputError(f"{key}.clamped: must be true or false, not {support.clamped!r}")
        if support.clamped and not self._has_bending:
            raise InputError(
                f"{key}.clamped: needs a plate or a beam; the wave equation takes no condition on "
                "the slope"
            )
        return arguments[0]

    def _add_facets(self, facets: Indices, clamped: bool) -> None:
        if clamped:
            self.clamped = np.union1d(self.clamped, facets)
        else:
            self.fixed = np.union1d(self.fixed, facets)

    def _add_region(self, key: str, region: object) -> None:
        cells = select_cells(key, region, self._mesh, self._tags)
        if cells is None:
            raise InputError(f"{key}: holds the whole mesh, so nothing could move")
        self.cells = np.union1d(self.cells, cells)
        # Where the displacement is zero throughout a region, so is the slope.
        self._add_facets(self._boundary.outline_indices(cells), clamped=self._has_bending)

    def _add_node_sets(self, key: str, support: Support, labels: Sequence[Any]) -> list[Any]:
        """Fix the vertices of those tags that are sets of nodes.

        Returns:
            The tags that remain to be treated as facets, or as cells if the support is a region.
        """
        tdim = self._mesh.topology.dim
        if tdim == 1:
            # The vertices are the facets.
            return list(labels)
        is_point = support.point is not None
        is_region = support.region is not None
        node_tags = TagFinder(self._tags, 0)
        entity_tags = TagFinder(self._tags, tdim if is_region else tdim - 1)

        remaining = []
        for label in labels:
            # One name may denote a set of both nodes and facets. Equal numbers are unrelated,
            # since each dimension numbers its tags separately.
            may_be_mixed_set = not is_region and not str(label).isdecimal()
            names_entities = entity_tags.has_tag(label)
            if names_entities:
                is_node_set = node_tags.has_tag(label) and (may_be_mixed_set or is_point)
            else:
                # For a point, the lookup among the nodes reports an unknown tag.
                is_node_set = node_tags.has_tag(label) or is_point

            if is_node_set:
                self.vertices = np.union1d(self.vertices, node_tags(key, [label]))
                if support.clamped:
                    raise InputError(f"{key}.clamped: a plate cannot be clamped at single nodes")
                self._locator.warn_if_point_is_singular(key, "hold a region")
            if not is_node_set or (may_be_mixed_set and names_entities):
                remaining.append(label)
        return remaining

    def _add_point(self, key: str, point: list[float], clamped: bool) -> None:
        tdim = self._mesh.topology.dim
        if tdim > 1 and clamped:
            raise InputError(f"{key}.clamped: a plate cannot be clamped at a point; use a region")
        self._locator.warn_if_point_is_singular(key, "hold a region")
        if tdim == 1:
            # A vertex of a 1D mesh is a facet, which needs no linear constraint.
            vertices = self._vertices_at(point)
            if self._boundary.count_facets(vertices) == 1:
                self._add_facets(vertices, clamped)
                return
        if clamped:
            warn(
                f"{key}: clamps the beam inside a cell, where the moment cannot jump, so it is "
                "off by up to a cell's length; put a vertex there"
            )
        self.point_supports.append(PointSupport(key=f"{key}.point", point=point, clamped=clamped))

    def _vertices_at(self, point: list[float]) -> Indices:
        """Return the local vertices of a 1D mesh that coincide with a point. Collective."""
        mesh = self._mesh
        owned_vertices = np.arange(mesh.topology.index_map(0).size_local, dtype=np.int32)
        coordinates = compute_midpoints(mesh, 0, owned_vertices).reshape(-1, 3)
        point_in_3d = np.pad(point, (0, 3 - len(point)))
        distances = np.linalg.norm(coordinates - point_in_3d, axis=1)
        tolerance = _VERTEX_TOLERANCE * global_max_abs(mesh.comm, distances)
        return self._boundary.union_over_ranks(owned_vertices[distances <= tolerance])


def _is_single_tag(location: object) -> bool:
    if isinstance(location, str):
        return is_tag_name(location) and not is_everywhere(location)
    return isinstance(location, Integral)
