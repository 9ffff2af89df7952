"""Uniform refinement before a mesh is distributed.

DOLFINx's refinement carries no tags on quadrilaterals and hexahedra, and on simplices breaks ties
between edges by their global numbers, which change with the number of ranks.
"""

import itertools
from dataclasses import replace

import numpy as np

from slq_fenicsx.meshing.elements import DIMENSION, TENSOR_ORDER, CleanMesh, row_labels
from slq_fenicsx.runtime.arrays import Array, Indices

# A child's vertex is the centre of some of its parent's vertices.
type Child = list[tuple[int, ...]]


def _children(*words: str) -> list[Child]:
    return [[tuple(map(int, vertex)) for vertex in child.split()] for child in words]


def _tensor_children(kind: str) -> list[Child]:
    """The child at corner c has, for each corner d, the centre of the box between c and d."""
    bits = TENSOR_ORDER[kind]
    return [
        [tuple(k for k, b in enumerate(bits) if (b ^ c) & ~(c ^ d) == 0) for d in bits]
        for c in bits
    ]


_CHILDREN = {
    "vertex": _children("0"),
    "line": _children("0 01", "01 1"),
    "triangle": _children("0 01 02", "01 1 12", "02 12 2", "01 12 02"),
    "tetra": _children(
        *("0 01 02 03", "01 1 12 13", "02 12 2 23", "03 13 23 3"),
        *("01 23 02 03", "01 23 03 13", "01 23 13 12", "01 23 12 02"),
    ),
    "quad": _tensor_children("quad"),
    "hexahedron": _tensor_children("hexahedron"),
}


def refined(mesh: CleanMesh) -> CleanMesh:
    parts = [(mesh.kind, mesh.cells), *((group.kind, group.vertices) for group in mesh.groups)]
    parts = [(k, _shortest_diagonal_first(mesh.points, r) if k == "tetra" else r) for k, r in parts]
    points = [mesh.points]
    # For each part, the vertex at the centre of each subset of an element's vertices.
    centres: list[dict[tuple[int, ...], Indices]] = [
        {(k,): rows[:, k] for k in range(rows.shape[1])} for _, rows in parts
    ]
    for size in (2**d for d in range(1, DIMENSION[mesh.kind] + 1)):
        wanted = [
            (part, subset)
            for part, (kind, _) in enumerate(parts)
            for subset in sorted(set(itertools.chain(*_CHILDREN[kind])))
            if len(subset) == size
        ]
        if not wanted:
            break
        spans = [parts[part][1][:, subset] for part, subset in wanted]
        labels = row_labels(np.concatenate(spans))
        numbers = np.split(labels + sum(map(len, points)), np.cumsum([len(s) for s in spans])[:-1])
        for (part, subset), new in zip(wanted, numbers, strict=True):
            centres[part][subset] = new
        first = np.unique(labels, return_index=True)[1]
        points.append(mesh.points[np.concatenate(spans)[first]].mean(axis=1))

    cells, *members = (
        np.concatenate([np.column_stack([at[v] for v in child]) for child in _CHILDREN[kind]])
        for (kind, _), at in zip(parts, centres, strict=True)
    )
    groups = [replace(g, vertices=rows) for g, rows in zip(mesh.groups, members, strict=True)]
    return CleanMesh(np.concatenate(points), mesh.kind, cells, groups)


def _shortest_diagonal_first(points: Array, cells: Indices) -> Indices:
    """Reorder tetrahedra so that their inner octahedron is cut where it is narrowest."""
    orders = np.sort(cells, axis=1)[:, [[0, 1, 2, 3], [0, 2, 1, 3], [0, 3, 1, 2]]]
    a, b, c, d = (points[orders[..., k]] for k in range(4))
    return orders[np.arange(len(cells)), np.linalg.norm(a + b - c - d, axis=2).argmin(axis=1)]
