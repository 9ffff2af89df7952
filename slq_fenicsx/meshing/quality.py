"""Geometric checks for degenerate cells and non-conforming seams.

Every tolerance is relative to the cell at hand, so the unit of length does not matter. Points have
the shape (points, 3) throughout.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from slq_fenicsx.meshing.elements import DIMENSION, SIMPLEX_KINDS
from slq_fenicsx.meshing.records import MeshFileError
from slq_fenicsx.runtime.arrays import Array, Indices, row_dots

# A ratio of edge lengths, or a Jacobian of unit edges, below this counts as zero. The value is
# empirical: well above round-off, and far below the aspect ratio of any usable cell.
_DEGENERACY_TOLERANCE = 1e-11
# An edge shorter than this fraction of its coordinates is lost to their round-off.
_COORDINATE_ROUND_OFF = 8 * np.finfo(float).eps
# Facets touch if their gap is below this fraction of their size. The value is empirical.
_CONTACT_TOLERANCE = 1e-6

# For the cells that are not simplices: each corner, followed by its neighbours along the edges, in
# an order that gives all corners of a valid cell the same orientation. A pyramid's apex is omitted.
_CORNER_NEIGHBOURS = {
    "quad": [[0, 1, 3], [1, 2, 0], [2, 3, 1], [3, 0, 2]],
    "pyramid": [[0, 1, 3, 4], [1, 2, 0, 4], [2, 3, 1, 4], [3, 0, 2, 4]],
    "wedge": [[0, 1, 2, 3], [1, 2, 0, 4], [2, 0, 1, 5], [3, 5, 4, 0], [4, 3, 5, 1], [5, 4, 3, 2]],
    "hexahedron": [
        [0, 1, 3, 4],
        [1, 2, 0, 5],
        [2, 3, 1, 6],
        [3, 0, 2, 7],
        [4, 7, 5, 0],
        [5, 4, 6, 1],
        [6, 5, 7, 2],
        [7, 6, 4, 3],
    ],
}


def check_not_degenerate(points: Array, kind: str, cells: Indices) -> None:
    """Raise `MeshFileError` if a cell has a collapsed edge, has no volume, or is folded over.

    The test uses the scaled Jacobian at each corner: the oriented measure that the unit vectors
    along the corner's edges span. A cell is folded if that changes sign between its corners.
    """
    if kind in SIMPLEX_KINDS:
        # The Jacobian of a simplex is constant, so one corner is enough.
        corner_neighbours = [list(range(cells.shape[1]))]
    else:
        corner_neighbours = _CORNER_NEIGHBOURS[kind]
    round_off = _COORDINATE_ROUND_OFF * np.abs(points[cells[:, 0]]).max(axis=1)

    is_collapsed = np.zeros(len(cells), dtype=bool)
    jacobians = []
    for corner, *neighbours in corner_neighbours:
        edges = points[cells[:, neighbours]] - points[cells[:, [corner]]]
        lengths = np.linalg.norm(edges, axis=2)
        negligible_length = np.maximum(_DEGENERACY_TOLERANCE * lengths.max(axis=1), round_off)
        is_collapsed |= lengths.min(axis=1) <= negligible_length
        edges /= np.where(lengths > 0, lengths, 1)[..., None]
        jacobians.append(_oriented_measure(edges, DIMENSION[kind]))

    jacobian_sum = np.sum(jacobians, axis=0)
    is_flat = np.linalg.norm(jacobian_sum, axis=1) <= _DEGENERACY_TOLERANCE
    is_folded = (row_dots(np.array(jacobians), jacobian_sum) < -_DEGENERACY_TOLERANCE).any(axis=0)
    degenerate_cells = cells[is_collapsed | is_flat | is_folded]
    if len(degenerate_cells):
        centroid = points[degenerate_cells[0]].mean(axis=0)
        raise MeshFileError(
            f"{len(degenerate_cells)} {kind} cell(s) are degenerate (flat, collapsed or folded), "
            f"the first near {format_point(centroid)}"
        )


def _oriented_measure(edges: Array, dimension: int) -> Array:
    """Return the tangent, normal or signed volume that edges of shape (cells, dimension, 3) span.

    The result has the shape (cells, 3), or (cells, 1) for a volume.
    """
    if dimension == 1:
        return edges[:, 0]
    normals = np.cross(edges[:, 0], edges[:, 1])
    if dimension == 2:
        return normals
    return row_dots(normals, edges[:, 2])[:, None]


def find_seam(points: Array, facets: Indices, cell_size: float) -> Array | None:
    """Return a point where the centroid of one boundary facet lies in another, or None.

    That is how hanging nodes and unmerged nodes show: cells meet there but share no facet.

    Args:
        points: The coordinates of the mesh's nodes.
        facets: The boundary as simplices, shape (facets, vertices per facet).
        cell_size: The length scale for facets that are points, and so have no size of their own.
    """
    if len(facets) < 2:
        return None
    facets_are_points = facets.shape[1] == 1
    corners = points[facets]
    centroids = corners.mean(axis=1)
    radii = np.linalg.norm(corners - centroids[:, None], axis=2).max(axis=1)
    if facets_are_points:
        radii[:] = _CONTACT_TOLERANCE * cell_size

    facet, neighbour = _pairs_within_radius(centroids, radii)
    if not facets_are_points and len(facet):
        is_touching = _lie_in_simplices(centroids[neighbour], corners[facet], radii[facet])
        neighbour = neighbour[is_touching]
    return centroids[neighbour[0]] if len(neighbour) else None


def _pairs_within_radius(centres: Array, radii: Array) -> tuple[Indices, Indices]:
    """Return the indices i and j of all pairs i ≠ j with centre j within radius i of centre i."""
    neighbour_lists = KDTree(centres).query_ball_point(centres, radii)
    neighbour_counts = [len(neighbours) for neighbours in neighbour_lists]
    first = np.repeat(np.arange(len(centres)), neighbour_counts)
    second = np.concatenate(neighbour_lists).astype(np.int64)
    is_distinct = first != second
    return first[is_distinct], second[is_distinct]


def _lie_in_simplices(points: Array, corners: Array, radii: Array) -> NDArray[np.bool_]:
    """Mark the points that lie in their own simplex, given corners of shape (points, 2 or 3, 3)."""
    edge_matrices = (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
    offsets = (points - corners[:, 0])[..., None]
    # The barycentric coordinates of the projected point, without that of corner 0.
    barycentric = np.linalg.pinv(edge_matrices) @ offsets
    distances = np.linalg.norm(edge_matrices @ barycentric - offsets, axis=(1, 2))
    return np.asarray(
        (distances <= _CONTACT_TOLERANCE * radii)
        & (barycentric.min(axis=(1, 2)) > -_CONTACT_TOLERANCE)
        & (barycentric.sum(axis=(1, 2)) < 1 + _CONTACT_TOLERANCE)
    )


def format_point(point: Array) -> str:
    """Format coordinates for a message, as in "(0.5, 1)"."""
    return "(" + ", ".join(f"{coordinate:.6g}" for coordinate in point) + ")"
