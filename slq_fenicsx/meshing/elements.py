"""Mesh files in one form: arrays of vertices, in meshio's names and order."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Indices

type Elements = dict[str, Indices]

DIMENSION = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2} | dict.fromkeys(
    ("tetra", "hexahedron", "wedge", "pyramid"), 3
)
VERTICES = {"vertex": 1, "line": 2, "triangle": 3, "quad": 4} | {
    "tetra": 4,
    "hexahedron": 8,
    "wedge": 6,
    "pyramid": 5,
}
SIMPLEX = ("vertex", "line", "triangle", "tetra")
# Each facet lists its vertices in a ring.
FACETS: dict[str, list[list[int]]] = {
    "line": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quad": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetra": [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]],
    "pyramid": [[0, 1, 2, 3], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
    "wedge": [[0, 1, 2], [3, 4, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    "hexahedron": [
        *([0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4]),
        *([1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]),
    ],
}
FACET_KIND = {1: "vertex", 2: "line", 3: "triangle", 4: "quad"}
# Between the order of meshio and VTK and that of DOLFINx, in either direction.
TENSOR_ORDER = {"quad": [0, 1, 3, 2], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}
DOLFINX_NAME = {
    "line": "interval",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "hexahedron": "hexahedron",
}


class MeshFileError(Exception):
    """What is wrong with a mesh file. The reader adds the file's name."""


@dataclass
class Block:
    """Elements of one kind as a file lists them, perhaps of higher order."""

    kind: str
    nodes: Indices


@dataclass
class FileGroup:
    number: int | None
    name: str | None
    blocks: list[Block]
    #: A set of nodes, which stands for the facets between them.
    node_set: bool = False
    #: The array of cell data that `number` is a value of.
    array: str | None = None


@dataclass
class FileMesh:
    points: Array
    blocks: list[Block]
    groups: list[FileGroup] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class EntityGroup:
    number: int | None
    name: str | None
    kind: str
    vertices: Indices


@dataclass(frozen=True)
class CleanMesh:
    """First-order cells of one kind, with groups of cells and of facets."""

    points: Array
    kind: str
    cells: Indices
    groups: list[EntityGroup]


def not_applied(names: Iterable[str]) -> list[str]:
    """The note on a deck's own supports, masses and springs."""
    listed = ", ".join(sorted(names))
    remedy = "give supports, masses and springs in the case, as [[supports]] and [[attachments]]"
    return [f"its {listed} is not applied, since only the mesh is read; {remedy}"] if listed else []


def row_labels(rows: Indices) -> Indices:
    """Numbers from 0 that are equal for rows with the same vertices, in whatever order."""
    ordered = np.sort(rows, axis=1)
    order = np.lexsort(ordered.T)
    changes = (np.diff(ordered[order], axis=0) != 0).any(axis=1)
    labels = np.zeros(len(rows), dtype=np.int64)
    labels[order[1:]] = np.cumsum(changes)
    return labels


def distinct(rows: Indices) -> Indices:
    return rows[np.sort(np.unique(row_labels(rows), return_index=True)[1])]


def facets_of(kind: str, cells: Indices) -> Indices:
    """With repeats, for a kind whose facets are all alike."""
    return cells[:, FACETS[kind]].reshape(-1, len(FACETS[kind][0]))
