"""Chords: the straight edges with which a surface mesh approximates a curve.

Refinement puts new vertices on the chords, and so off the curve. A simply supported plate must not
be held at those, or it converges to the plate on the polygon (the Babuška paradox).
"""

import numpy as np
from dolfinx.mesh import Mesh, entities_to_geometry

from slq_fenicsx.meshing.connectivity import cell_facets, element_ids, unique_elements
from slq_fenicsx.meshing.records import CleanMesh
from slq_fenicsx.runtime.arrays import Array, Indices

# A polyline that turns by less than this many radians is straight: files round their coordinates.
_MAX_STRAIGHT_ANGLE = 5e-4
# A polyline that turns by more than this many radians has a corner. Gmsh gives a circle at least
# seven points, at which it turns by 2π/7 = 0.90.
_MIN_CORNER_ANGLE = 0.95
# The chord vertices are an attribute of the DOLFINx mesh and not a tag, so that a mesh gives the
# same results with and without its tags.
_CHORD_VERTICES_ATTRIBUTE = "_slq_chord_vertices"


def find_chords(mesh: CleanMesh) -> Indices:
    """Return the boundary edges and tagged edges of a surface that approximate curves.

    A file does not say which edges those are, so this is a heuristic: see `_is_chord`.

    Returns:
        The vertices of those edges, shape (chords, 2).
    """
    edges = cell_facets(mesh.kind, mesh.cells)
    edge_ids = element_ids(edges)
    cells_per_edge = np.bincount(edge_ids)[edge_ids]
    boundary_edges = edges[cells_per_edge == 1]

    polylines = [boundary_edges]
    for group in mesh.groups:
        if group.kind == "line":
            # Boundary edges are classified as part of the boundary, since a tag may end anywhere.
            is_on_boundary = np.isin(group.vertices, boundary_edges).all(axis=1)
            polylines.append(group.vertices[~is_on_boundary])
    chords = np.concatenate([line[_is_chord(mesh.points, line)] for line in polylines])
    return unique_elements(chords) if len(chords) else chords


def _is_chord(points: Array, edges: Indices) -> Array:
    """Mark the edges at which a polyline turns at both ends, and at one end less than a corner."""
    # At each end of each edge, the unit vector to the other end: shape (edges, 2, coordinates).
    directions = points[edges[:, ::-1]] - points[edges]
    directions /= np.linalg.norm(directions, axis=2, keepdims=True)
    direction_sums = np.zeros_like(points)
    np.add.at(direction_sums, edges, directions)

    # Where a polyline turns by θ, the two unit vectors sum to a vector of length 2 sin(θ/2).
    half_angle_sines = np.linalg.norm(direction_sums[edges], axis=2) / 2
    turning_angles = 2 * np.arcsin(half_angle_sines.clip(max=1.0))
    edges_per_vertex = np.bincount(edges.ravel(), minlength=len(points))
    is_end_or_junction = edges_per_vertex[edges] != 2
    turning_angles[is_end_or_junction] = np.pi

    smaller_angle = turning_angles.min(axis=1, initial=np.pi)
    return np.asarray((smaller_angle > _MAX_STRAIGHT_ANGLE) & (smaller_angle < _MIN_CORNER_ANGLE))


def attach_chord_vertices(mesh: Mesh, serial_vertices: Indices) -> None:
    """Store on a mesh the vertices that refinement put on chords, by their serial indices."""
    setattr(mesh, _CHORD_VERTICES_ATTRIBUTE, serial_vertices)


def without_chord_vertices(mesh: Mesh, vertices: Indices) -> Indices:
    """Return the given local vertices without those that refinement put on chords."""
    chord_vertices = getattr(mesh, _CHORD_VERTICES_ATTRIBUTE, None)
    if chord_vertices is None:
        return vertices
    geometry_nodes = entities_to_geometry(mesh, 0, np.asarray(vertices, dtype=np.int32)).ravel()
    serial_vertices = np.asarray(mesh.geometry.input_global_indices)[geometry_nodes]
    return vertices[~np.isin(serial_vertices, chord_vertices)]
