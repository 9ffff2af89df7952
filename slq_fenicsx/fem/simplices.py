"""Geometry of simplices: their measures, and their parts inside an axis-aligned box.

Simplices are given by their vertices, as an array of shape (simplices, vertices, 3).
"""

from itertools import combinations, permutations
from math import factorial

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Indices

# A box is shrunk by this fraction of its sides, so that a facet that only touches it stays outside.
_TOUCHING_TOLERANCE = 1e-9


def simplex_decomposition(vertex_count: int, dimension: int) -> Indices:
    """Split a reference cell into simplices, given as rows of the cell's vertex numbers.

    A simplex stays as it is. A quadrilateral or hexahedron gets the Kuhn triangulation: one simplex
    for each path along the edges from its first vertex to its last.
    """
    if vertex_count == dimension + 1:
        return np.arange(vertex_count)[None]
    # In Basix's numbering, a step along axis k adds 2ᵏ to the number of the vertex.
    steps = 2 ** np.arange(dimension)
    return np.array([np.cumsum([0, *path]) for path in permutations(steps)])


def parallelotope_measures(edges: Array) -> Array:
    """Return √det(EEᵀ), the measure spanned by the rows of each E in a stack (..., k, 3)."""
    gram = edges @ edges.swapaxes(-1, -2)
    return np.asarray(np.sqrt(np.abs(np.linalg.det(gram))))


def simplex_measures(simplices: Array) -> Array:
    """Return the length, area or volume of each simplex. A point has the measure 1."""
    edges = simplices[..., 1:, :] - simplices[..., :1, :]
    dimension = edges.shape[-2]
    # For triangles and tetrahedra the Gram determinant is avoided: it would give a degenerate
    # sliver the square root of a rounding error as its measure.
    if dimension == 2:
        normals = np.cross(edges[..., 0, :], edges[..., 1, :])
        return np.asarray(np.linalg.norm(normals, axis=-1) / 2)
    spanned = np.abs(np.linalg.det(edges)) if dimension == 3 else parallelotope_measures(edges)
    return np.asarray(spanned / factorial(dimension))


def clip_to_box(simplices: Array, low: Array, high: Array) -> tuple[Array, Indices]:
    """Intersect simplices with the box between two corners, which may be infinite.

    Coordinates after the first three are interpolated linearly along with them.

    Returns:
        The parts inside the box, again as simplices, and for each the index of its parent.
    """
    parents: Indices = np.arange(len(simplices))
    for corner, inward_sign in ((low, 1.0), (high, -1.0)):
        for axis, plane in enumerate(corner):
            if not np.isfinite(plane):
                continue
            simplices, parents = split_at_plane(simplices, parents, axis, plane)
            depths = inward_sign * (simplices[:, :, axis] - plane)
            inside = (depths >= 0).all(axis=1)
            simplices = simplices[inside]
            parents = parents[inside]
    return simplices, parents


def split_at_plane(
    simplices: Array, parents: Indices, axis: int, plane: float
) -> tuple[Array, Indices]:
    """Cut simplices in two at each edge that crosses the plane x[axis] = plane, until none does."""
    for i, j in combinations(range(simplices.shape[1]), 2):
        height_i = simplices[:, i, axis] - plane
        height_j = simplices[:, j, axis] - plane
        cut = np.flatnonzero(height_i * height_j < 0)
        fraction = height_i[cut] / (height_i[cut] - height_j[cut])

        # In the new half the crossing replaces vertex i, and in the old one vertex j.
        halves = simplices[cut]
        crossing = halves[:, i] + fraction[:, None] * (halves[:, j] - halves[:, i])
        crossing[:, axis] = plane
        halves[:, i] = crossing
        simplices = np.concatenate([simplices, halves])
        simplices[cut, j] = crossing
        parents = np.append(parents, parents[cut])
    return simplices, parents


def any_facet_enters_box(facets: Array, low: Array, high: Array) -> bool:
    """Tell whether a facet reaches into the interior of the box between two corners.

    The facets are given by their vertices, shape (facets, vertices, 3), and may be quadrilaterals.
    """
    sides = np.where(np.isfinite(high), high - np.nan_to_num(low, neginf=0.0), 0.0)
    margin = _TOUCHING_TOLERANCE * sides
    low = low + margin
    high = high - margin

    boxes_overlap = ((facets.min(axis=1) < high) & (facets.max(axis=1) > low)).all(axis=1)
    candidates = facets[boxes_overlap]
    if len(candidates) == 0:
        return False

    vertex_count = facets.shape[1]
    dimension = min(vertex_count - 1, 2)
    decomposition = simplex_decomposition(vertex_count, dimension)
    simplices = candidates[:, decomposition].reshape(-1, dimension + 1, 3)
    parts_inside, _ = clip_to_box(simplices, low, high)
    return len(parts_inside) > 0
