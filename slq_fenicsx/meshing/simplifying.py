"""Bringing a file's elements into one form: first order, one kind, and three coordinates."""

from collections import defaultdict

import numpy as np

from slq_fenicsx.meshing.connectivity import unique_elements
from slq_fenicsx.meshing.elements import (
    DIMENSION,
    FACET_KIND,
    FACET_VERTICES,
    SIMPLEX_KINDS,
    VERTEX_COUNT,
)
from slq_fenicsx.meshing.records import ElementBlock, MeshFileError
from slq_fenicsx.runtime.arrays import Array, Indices

#: For each kind, the vertices of its elements, shape (elements, vertices per element).
type ElementsByKind = dict[str, Indices]

# The two triangles into which the diagonal through its vertex 0 cuts a quadrilateral.
_QUAD_HALVES = ([0, 1, 2], [0, 2, 3])


def pad_to_3d(points: Array) -> Array:
    """Append zero coordinates to points, to give them the shape (points, 3)."""
    missing_axes = 3 - points.shape[1]
    return np.pad(points, ((0, 0), (0, missing_axes)))


def first_order_elements(blocks: list[ElementBlock]) -> ElementsByKind:
    """Merge blocks by kind, dropping higher-order nodes and repeated elements."""
    vertices_by_kind: dict[str, list[Indices]] = defaultdict(list)
    for block in blocks:
        if len(block.nodes) == 0:
            continue
        vertex_count = VERTEX_COUNT[block.kind]
        if block.nodes.shape[1] < vertex_count:
            raise MeshFileError(f"it is truncated or damaged: its {block.kind} elements lack nodes")
        vertices_by_kind[block.kind].append(block.nodes[:, :vertex_count])
    # Gmsh 2.2 repeats an element for each physical group that it is in.
    return {
        kind: unique_elements(np.concatenate(parts)) for kind, parts in vertices_by_kind.items()
    }


def merge_into_one_kind(elements: ElementsByKind, split: bool) -> tuple[str, Indices]:
    """Return the kind and the vertices of elements of one dimension, as a single array.

    With `split` they all become simplices. Without it they must be of one kind already.
    """
    first_kind = next(iter(elements))
    if not split:
        return first_kind, elements[first_kind]
    simplices = [split_into_simplices(kind, rows) for kind, rows in elements.items()]
    return SIMPLEX_KINDS[DIMENSION[first_kind]], np.concatenate(simplices)


def split_into_simplices(kind: str, cells: Indices) -> Indices:
    """Split cells into conforming simplices, without adding vertices.

    Each cell's lowest-numbered vertex, its apex, is joined to the facets that do not hold it. Every
    quadrilateral face is thereby cut along the diagonal through its own lowest-numbered vertex, so
    the two cells that share it cut it alike.
    """
    if kind in SIMPLEX_KINDS:
        return cells
    apexes = cells.min(axis=1, keepdims=True)
    simplices = []
    for local_facet in FACET_VERTICES[kind]:
        is_opposite_apex = (cells[:, local_facet] != apexes).all(axis=1)
        bases = cells[is_opposite_apex][:, local_facet]
        tips = apexes[is_opposite_apex]
        if FACET_KIND[len(local_facet)] == "quad":
            bases = _rotate_lowest_vertex_first(bases)
            for half in _QUAD_HALVES:
                simplices.append(np.hstack([tips, bases[:, half]]))
        else:
            simplices.append(np.hstack([tips, bases]))
    return np.concatenate(simplices)


def _rotate_lowest_vertex_first(quads: Indices) -> Indices:
    """Shift the vertices of each quadrilateral cyclically, so that the lowest-numbered is first."""
    lowest = quads.argmin(axis=1)
    cyclic_order = (lowest[:, None] + np.arange(4)) % 4
    return np.take_along_axis(quads, cyclic_order, axis=1)
