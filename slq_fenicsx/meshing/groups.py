"""From a file's groups to groups of cells and facets. None vanishes or merges without a word."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from slq_fenicsx.meshing.elements import Block, EntityGroup, FileGroup, FileMesh, MeshFileError
from slq_fenicsx.meshing.lookup import Rows
from slq_fenicsx.runtime.arrays import Array, Indices

#: From a group to its cells and its facets, by kind, and how many of its elements are neither.
type Members = Callable[[FileGroup], tuple[dict[str, Indices], int]]

_MOST_NAMED = 8


def clean_groups(given: list[FileGroup], members: Members, notes: list[str]) -> list[EntityGroup]:
    found = []
    empty = []
    partial = []
    for group in given:
        parts, stray = members(group)
        found += [(group, kind, rows) for kind, rows in parts.items() if len(rows)]
        if not any(map(len, parts.values())):
            empty.append(group)
        elif stray:
            partial.append(group)
    # A set of nodes that holds no facet adds nothing to a set of cells of the same name.
    offered = {(group.number, group.name) for group, _, _ in found}
    if lost := [group for group in empty if (group.number, group.name) not in offered]:
        notes.append(f"its tags {_listed(lost)} give no cells or facets, and are not offered")
    if partial:
        notes.append(
            f"its tags {_listed(partial)} lose elements that are not in the mesh, or have nodes on "
            "no facet of theirs, which only [[supports]] hold"
        )

    arrays: dict[str, set[str | None]] = defaultdict(set)
    of_elements: dict[tuple[str, str | None], Indices] = {}
    for group, kind, rows in found:
        arrays[kind] |= {group.array} - {None}
        if not group.node_set:
            of_elements.setdefault((kind, group.name), rows)

    groups = []
    for group, kind, rows in found:
        name = group.name
        if group.array and len(arrays[kind]) > 1:
            name = f"{group.array}:{group.number}"
        if group.node_set and (twin := of_elements.get((kind, name))) is not None:
            if len(rows) == len(twin) == len(Rows(rows).among(twin)):
                continue
            name = f"{name}:nodes"
            notes.append(f"it has two tags {group.name}; the one made of nodes is called {name}")
        groups.append(EntityGroup(group.number, name, kind, rows))
    return groups


def _listed(groups: list[FileGroup]) -> str:
    names = list(dict.fromkeys(group.name or str(group.number) for group in groups))
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


def adopt_groups(mesh: FileMesh, other: FileMesh, stem: str) -> None:
    """Take the groups of another file of the same mesh. One without points shares its numbering."""
    if not other.groups:
        raise MeshFileError("it holds no tags")
    index = _same_points(mesh.points, other.points)
    taken = {group.array for group in mesh.groups}
    for group in other.groups:
        blocks = [Block(block.kind, index[block.nodes]) for block in group.blocks]
        if any((block.nodes < 0).any() for block in blocks):
            raise MeshFileError("it tags elements whose nodes are not those of mesh.file")
        array = stem if group.array in taken and group.name is None else group.array
        mesh.groups.append(replace(group, blocks=blocks, array=array))
    mesh.notes += other.notes


def _same_points(ours: Array, theirs: Array) -> Indices:
    """The index among ours of each of theirs, or −1."""
    ours, theirs = (np.pad(p, ((0, 0), (0, 3 - p.shape[1]))) for p in (ours, theirs))
    if len(theirs) == 0 or np.array_equal(ours, theirs):
        return np.arange(len(ours))
    distances, nearest = KDTree(ours).query(theirs, k=2)
    return np.where(distances[:, 0] < 1e-3 * distances[:, 1], nearest[:, 0], -1)
