"""Resolving a file's groups of elements or nodes into groups of cells, facets and vertices.

A group that is lost or loses elements gets a warning, and groups that would collide are renamed.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from slq_fenicsx.meshing.elements import DIMENSION, FACET_KIND
from slq_fenicsx.meshing.lookup import ElementIndex, LabelIndex
from slq_fenicsx.meshing.records import EntityGroup, FileGroup
from slq_fenicsx.meshing.simplifying import (
    ElementsByKind,
    first_order_elements,
    merge_into_one_kind,
)
from slq_fenicsx.runtime.arrays import Indices

# A warning names at most this many groups, to stay readable.
_MAX_NAMES_IN_WARNING = 8


class GroupMatch(NamedTuple):
    """The entities of a mesh that a file's group stands for.

    Attributes:
        entities: The cells, facets and single vertices that were found. An array may be empty.
        is_incomplete: Whether some element of the group is not in the mesh, or whether a node set
            has both facets and nodes that lie on none of them.
    """

    entities: ElementsByKind
    is_incomplete: bool


class _GroupPart(NamedTuple):
    """The entities of one kind in a file's group, shape (entities, vertices per entity)."""

    group: FileGroup
    kind: str
    vertices: Indices


class GroupResolver:
    """Finds the cells, facets and vertices of a mesh that belong to each group of its file."""

    def __init__(
        self,
        cell_kind: str,
        cells: Indices,
        facets: Indices,
        boundary_facets: Indices,
        cells_were_split: bool,
    ) -> None:
        self._facet_kind = FACET_KIND[facets.shape[1]]
        self._cells_were_split = cells_were_split
        self._entity_index = {
            cell_kind: ElementIndex(cells),
            self._facet_kind: ElementIndex(facets),
        }
        self._boundary_index = ElementIndex(boundary_facets)
        self._vertex_index = LabelIndex(np.unique(cells))

    def match(self, group: FileGroup) -> GroupMatch:
        """Find the entities that a group of elements or a node set stands for."""
        elements = first_order_elements(group.blocks)
        nodes = elements.get("vertex", np.zeros(0, dtype=np.int64)).ravel()
        is_cell_vertex = self._vertex_index.positions(nodes) >= 0
        vertices = nodes[is_cell_vertex]
        if group.is_node_set:
            return self._match_node_set(vertices)
        return self._match_elements(elements, vertices)

    def _match_elements(self, elements: ElementsByKind, single_vertices: Indices) -> GroupMatch:
        entities = self._as_vertex_entities(single_vertices)
        missing_count = 0
        for mesh_kind, index in self._entity_index.items():
            candidates: ElementsByKind = {}
            for kind, rows in elements.items():
                if DIMENSION[kind] != DIMENSION[mesh_kind]:
                    continue
                if kind == mesh_kind or self._cells_were_split:
                    candidates[kind] = rows
                else:
                    missing_count += len(rows)
            if candidates:
                _, wanted = merge_into_one_kind(candidates, self._cells_were_split)
                entities[mesh_kind] = index.elements[index.find(wanted)]
                missing_count += len(wanted) - len(entities[mesh_kind])
        return GroupMatch(entities, is_incomplete=missing_count != 0)

    def _match_node_set(self, vertices: Indices) -> GroupMatch:
        """Find the boundary facets between some vertices, and interior ones for the other vertices.

        An interior facet whose vertices all lie on those boundary facets only cuts off a corner. It
        is left out, since it would keep the tag from serving as an absorbing or loaded boundary.
        """
        boundary_index = self._boundary_index
        facet_index = self._entity_index[self._facet_kind]
        boundary_facets = boundary_index.elements[boundary_index.spanned_by(vertices)]
        spanned_facets = facet_index.elements[facet_index.spanned_by(vertices)]
        adds_vertex = ~np.isin(spanned_facets, boundary_facets).all(axis=1)
        facets = np.concatenate([boundary_facets, spanned_facets[adds_vertex]])

        single_vertices = np.setdiff1d(vertices, facets)
        entities = {self._facet_kind: facets} | self._as_vertex_entities(single_vertices)
        return GroupMatch(entities, is_incomplete=len(facets) > 0 and len(single_vertices) > 0)

    def _as_vertex_entities(self, vertices: Indices) -> ElementsByKind:
        """Offer single vertices for point supports, except in 1D, where they count as facets."""
        if self._facet_kind == "vertex":
            return {}
        return {"vertex": vertices[:, None]}


def resolve_groups(
    file_groups: list[FileGroup], resolver: GroupResolver
) -> tuple[list[EntityGroup], list[str]]:
    """Return one group for each kind of entity in each of a file's groups, and the warnings."""
    parts: list[_GroupPart] = []
    empty_groups = []
    incomplete_groups = []
    for group in file_groups:
        match = resolver.match(group)
        group_parts = [
            _GroupPart(group, kind, rows) for kind, rows in match.entities.items() if len(rows)
        ]
        parts += group_parts
        if not group_parts:
            empty_groups.append(group)
        elif match.is_incomplete:
            incomplete_groups.append(group)

    # An empty group is no loss if another of the same name exists, as node sets often shadow cells.
    offered = {(part.group.number, part.group.name) for part in parts}
    lost_groups = [group for group in empty_groups if (group.number, group.name) not in offered]
    warnings = []
    if lost_groups:
        warnings.append(
            f"its tags {_list_names(lost_groups)} give no cells or facets, and are not offered"
        )
    if incomplete_groups:
        warnings.append(
            f"its tags {_list_names(incomplete_groups)} lose elements that are not in the mesh, or "
            "have nodes on no facet of theirs, which only [[supports]] hold"
        )
    entity_groups, renaming_warnings = _name_unambiguously(parts)
    return entity_groups, warnings + renaming_warnings


def _name_unambiguously(parts: list[_GroupPart]) -> tuple[list[EntityGroup], list[str]]:
    """Turn parts into groups whose names tell them apart, and return those with any warnings.

    If several arrays of cell data tag one kind of entity, their groups are called "array:value". A
    node set with the name of a group of elements is called "name:nodes", or is dropped if both
    hold the same entities.
    """
    array_names_by_kind: dict[str, set[str]] = defaultdict(set)
    element_groups: dict[tuple[str, str | None], Indices] = {}
    for group, kind, vertices in parts:
        if group.array_name is not None:
            array_names_by_kind[kind].add(group.array_name)
        if not group.is_node_set:
            element_groups.setdefault((kind, group.name), vertices)

    entity_groups = []
    warnings = []
    for group, kind, vertices in parts:
        name = group.name
        if group.array_name and len(array_names_by_kind[kind]) > 1:
            name = f"{group.array_name}:{group.number}"
        if group.is_node_set and (kind, name) in element_groups:
            if _are_same_elements(vertices, element_groups[kind, name]):
                continue
            name = f"{name}:nodes"
            warnings.append(f"it has two tags {group.name}; the one made of nodes is called {name}")
        entity_groups.append(EntityGroup(group.number, name, kind, vertices))
    return entity_groups, warnings


def _are_same_elements(first: Indices, second: Indices) -> bool:
    if len(first) != len(second):
        return False
    return len(ElementIndex(first).find(second)) == len(first)


def _list_names(groups: list[FileGroup]) -> str:
    names = list(dict.fromkeys(group.name or str(group.number) for group in groups))
    listed = ", ".join(names[:_MAX_NAMES_IN_WARNING])
    unlisted_count = len(names) - _MAX_NAMES_IN_WARNING
    return f"{listed} and {unlisted_count} more" if unlisted_count > 0 else listed
