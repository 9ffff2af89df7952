"""The vertices that refinement has put on the chords of a curve, and so off the curve itself."""

from weakref import WeakKeyDictionary

import numpy as np
from dolfinx.mesh import Mesh, entities_to_geometry

from slq_fenicsx.meshing.elements import CleanMesh, distinct, facets_of, row_labels
from slq_fenicsx.runtime.arrays import Array, Indices

# In radians. Gmsh gives a circle at least seven points, and files round their coordinates.
_STRAIGHT = 5e-4
_CORNER = 0.95
#: For refined meshes: those vertices, by their numbers before the mesh was distributed.
ON_CHORDS: WeakKeyDictionary[Mesh, Indices] = WeakKeyDictionary()


def chords(mesh: CleanMesh) -> Indices:
    """Of a surface: the edges of its outline, and of its tagged lines, that stand for curves."""
    facets = facets_of(mesh.kind, mesh.cells)
    labels = row_labels(facets)
    lines = [facets[np.bincount(labels)[labels] == 1]]
    lines += [group.vertices for group in mesh.groups if group.kind == "line"]
    # The outline decides for its own edges, since a tag may end anywhere.
    lines[1:] = [line[~np.isin(line, lines[0]).all(axis=1)] for line in lines[1:]]
    found = np.concatenate([line[_bends(mesh.points, line)] for line in lines])
    return distinct(found) if len(found) else found


def _bends(points: Array, edges: Indices) -> Array:
    """Whether a line goes straight on at neither end of an edge, and turns gently at one."""
    ways = points[edges[:, ::-1]] - points[edges]
    ways /= np.linalg.norm(ways, axis=2, keepdims=True)
    sums = np.zeros_like(points)
    np.add.at(sums, edges, ways)
    turns = 2 * np.arcsin((np.linalg.norm(sums[edges], axis=2) / 2).clip(max=1.0))
    turns[np.bincount(edges.ravel(), minlength=len(points))[edges] != 2] = np.pi
    least = turns.min(axis=1, initial=np.pi)
    return np.asarray((least > _STRAIGHT) & (least < _CORNER))


def off_chords(mesh: Mesh, vertices: Indices) -> Indices:
    if mesh not in ON_CHORDS:
        return vertices
    nodes = entities_to_geometry(mesh, 0, vertices).ravel()
    return vertices[
        ~np.isin(np.asarray(mesh.geometry.input_global_indices)[nodes], ON_CHORDS[mesh])
    ]
