"""Uniform refinement of a mesh and its groups, before the mesh is distributed.

DOLFINx's refinement carries no tags on quadrilaterals and hexahedra, and on simplices breaks ties
between edges by their global numbers, which change with the number of ranks.
"""

from dataclasses import replace

import numpy as np

from slq_fenicsx.meshing.connectivity import element_ids
from slq_fenicsx.meshing.elements import DIMENSION, TENSOR_ORDER
from slq_fenicsx.meshing.records import CleanMesh
from slq_fenicsx.runtime.arrays import Array, Indices

#: A vertex, edge, face or the interior of a parent element, given by its local vertices.
type SubEntity = tuple[int, ...]
#: A child element. Each of its vertices is the centroid of a sub-entity of the parent.
type ChildElement = list[SubEntity]


def _tensor_product_children(kind: str) -> list[ChildElement]:
    """Return the children of a quadrilateral or hexahedron, one at each of its corners.

    The child at corner c has a vertex for each corner d: the centroid of the smallest sub-entity
    that holds both c and d.
    """
    # The binary digits of a corner's tensor-product index are its coordinates in the unit cube.
    corners = TENSOR_ORDER[kind]

    def smallest_sub_entity(first: int, second: int) -> SubEntity:
        fixed_axes = ~(first ^ second)
        return tuple(
            vertex
            for vertex, corner in enumerate(corners)
            if (corner & fixed_axes) == (first & fixed_axes)
        )

    return [[smallest_sub_entity(corner, other) for other in corners] for corner in corners]


_CHILDREN: dict[str, list[ChildElement]] = {
    "vertex": [[(0,)]],
    "line": [[(0,), (0, 1)], [(0, 1), (1,)]],
    "triangle": [
        [(0,), (0, 1), (0, 2)],
        [(0, 1), (1,), (1, 2)],
        [(0, 2), (1, 2), (2,)],
        [(0, 1), (1, 2), (0, 2)],
    ],
    "tetra": [
        # One child at each corner.
        [(0,), (0, 1), (0, 2), (0, 3)],
        [(0, 1), (1,), (1, 2), (1, 3)],
        [(0, 2), (1, 2), (2,), (2, 3)],
        [(0, 3), (1, 3), (2, 3), (3,)],
        # The remaining octahedron, cut along the diagonal from edge (0, 1) to edge (2, 3).
        [(0, 1), (2, 3), (0, 2), (0, 3)],
        [(0, 1), (2, 3), (0, 3), (1, 3)],
        [(0, 1), (2, 3), (1, 3), (1, 2)],
        [(0, 1), (2, 3), (1, 2), (0, 2)],
    ],
    "quad": _tensor_product_children("quad"),
    "hexahedron": _tensor_product_children("hexahedron"),
}

# The three orders of a tetrahedron's vertices that pair its opposite edges as (0, 1) and (2, 3).
_DIAGONAL_CHOICES = [[0, 1, 2, 3], [0, 2, 1, 3], [0, 3, 1, 2]]


class _ParentElements:
    """Elements of one kind that are being refined: a mesh's cells, or the entities of a group.

    Attributes:
        kind: The kind of the elements.
        vertices: Their vertices, shape (elements, vertices per element).
        centroids: For each sub-entity, the vertex of the refined mesh at its centroid in every
            element, shape (elements,). It starts with the corners, which keep their indices.
    """

    def __init__(self, kind: str, vertices: Indices, points: Array) -> None:
        if kind == "tetra":
            vertices = _order_for_shortest_diagonal(points, vertices)
        self.kind = kind
        self.vertices = vertices
        self.centroids: dict[SubEntity, Indices] = {
            (corner,): vertices[:, corner] for corner in range(vertices.shape[1])
        }

    def sub_entities(self, vertex_count: int) -> list[SubEntity]:
        """List the sub-entities with so many vertices whose centroids the children need."""
        needed = {sub_entity for child in _CHILDREN[self.kind] for sub_entity in child}
        return sorted(sub_entity for sub_entity in needed if len(sub_entity) == vertex_count)

    def children(self) -> Indices:
        """Return the vertices of all child elements, once every centroid has been numbered."""
        children = []
        for child in _CHILDREN[self.kind]:
            children.append(np.column_stack([self.centroids[sub_entity] for sub_entity in child]))
        return np.concatenate(children)


def refine_uniformly(mesh: CleanMesh) -> CleanMesh:
    """Split each cell and each tagged entity of dimension d into 2ᵈ children.

    The old vertices keep their indices. They are followed by the midpoints of the edges, and then
    by the centroids of any quadrilaterals and hexahedra.
    """
    cell_parents = _ParentElements(mesh.kind, mesh.cells, mesh.points)
    group_parents = [
        _ParentElements(group.kind, group.vertices, mesh.points) for group in mesh.groups
    ]

    points = [mesh.points]
    for dimension in range(1, DIMENSION[mesh.kind] + 1):
        vertex_count = 2**dimension
        if not cell_parents.sub_entities(vertex_count):
            # Simplices get new vertices on their edges only.
            break
        first_index = sum(len(block) for block in points)
        points.append(
            _add_centroids(mesh.points, [cell_parents, *group_parents], vertex_count, first_index)
        )

    groups = [
        replace(group, vertices=parents.children())
        for group, parents in zip(mesh.groups, group_parents, strict=True)
    ]
    return CleanMesh(np.concatenate(points), mesh.kind, cell_parents.children(), groups)


def _add_centroids(
    points: Array, all_parents: list[_ParentElements], vertex_count: int, first_index: int
) -> Array:
    """Create a vertex at the centroid of each distinct sub-entity that has so many vertices.

    The new vertices are numbered from `first_index`, and entered into each parent's `centroids`.

    Returns:
        Their coordinates, shape (new vertices, geometric dimension).
    """
    requests = [
        (parents, sub_entity)
        for parents in all_parents
        for sub_entity in parents.sub_entities(vertex_count)
    ]
    entities = np.concatenate([parents.vertices[:, sub_entity] for parents, sub_entity in requests])
    # Numbering all at once gives a shared entity the same new vertex in every cell and group.
    entity_ids = element_ids(entities)
    start = 0
    for parents, sub_entity in requests:
        stop = start + len(parents.vertices)
        parents.centroids[sub_entity] = first_index + entity_ids[start:stop]
        start = stop

    _, first_rows = np.unique(entity_ids, return_index=True)
    distinct_entities = entities[first_rows]
    return points[distinct_entities].mean(axis=1)


def _order_for_shortest_diagonal(points: Array, tetrahedra: Indices) -> Indices:
    """Reorder each tetrahedron so that its inner octahedron is cut along the shortest diagonal."""
    candidates = np.sort(tetrahedra, axis=1)[:, _DIAGONAL_CHOICES]
    a, b, c, d = (points[candidates[..., corner]] for corner in range(4))
    # The diagonal joins the midpoints (a + b)/2 and (c + d)/2.
    doubled_lengths = np.linalg.norm(a + b - c - d, axis=2)
    shortest = doubled_lengths.argmin(axis=1)
    return candidates[np.arange(len(tetrahedra)), shortest]
