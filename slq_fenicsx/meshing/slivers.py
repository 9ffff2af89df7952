"""Removing the degenerate triangles with which tessellators close their T-junctions.

There are two kinds. A *needle* has one edge of almost no length. A *cap* has no short edge, but its
middle corner lies on its longest edge.
"""

from collections import defaultdict
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from slq_fenicsx.runtime.arrays import Array, Indices

# A height or an edge below this fraction of a triangle's longest edge counts as zero. STL is
# written in single precision, so a degenerate facet is seldom exactly so.
_DEGENERACY_TOLERANCE = 1e-6

#: An edge, as the set of its two vertices.
type Edge = frozenset[int]


class RepairedTriangles(NamedTuple):
    """A triangulation from which the degenerate triangles have been removed.

    Attributes:
        triangles: The vertices of each triangle, shape (triangles, 3).
        parents: The index of the original triangle that each is a part of, in ascending order.
        degenerate_count: The number of original triangles that were degenerate.
    """

    triangles: Indices
    parents: Indices
    degenerate_count: int


class _ChildTriangle(NamedTuple):
    """A triangle, with the index of the original triangle that it is a part of."""

    parent: int
    corners: list[int]


def remove_degenerate_triangles(points: Array, triangles: Indices) -> RepairedTriangles:
    """Remove needles and caps from a triangulation, without opening a seam.

    The two near corners of a needle are merged. The middle corner of a cap splits the triangles
    across the cap's longest edge.
    """
    degenerate_count = int(_is_degenerate(points, triangles).sum())
    if degenerate_count == 0:
        return RepairedTriangles(triangles, np.arange(len(triangles)), degenerate_count)

    triangles = _collapse_short_edges(points, triangles)
    has_distinct_corners = (triangles != np.roll(triangles, 1, axis=1)).all(axis=1)
    parents = np.flatnonzero(has_distinct_corners)
    triangulation = _EditableTriangulation(points, triangles[parents], parents)
    triangulation.remove_caps()

    remaining = triangulation.sorted_triangles()
    return RepairedTriangles(
        triangles=np.array([child.corners for child in remaining], dtype=np.int64).reshape(-1, 3),
        parents=np.array([child.parent for child in remaining], dtype=np.int64),
        degenerate_count=degenerate_count,
    )


def _opposite_edge_vectors(points: Array, triangles: Indices) -> Array:
    """Return the edge opposite each corner as a vector, shape (triangles, 3, 3)."""
    return points[np.roll(triangles, 1, axis=1)] - points[np.roll(triangles, 2, axis=1)]


def _is_degenerate(points: Array, triangles: Indices) -> NDArray[np.bool_]:
    """Mark the triangles whose height is negligible beside their longest edge."""
    edges = _opposite_edge_vectors(points, triangles)
    doubled_areas = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1)
    longest_edges_squared = np.sum(edges**2, axis=2).max(axis=1)
    return np.asarray(doubled_areas <= _DEGENERACY_TOLERANCE * longest_edges_squared)


def _collapse_short_edges(points: Array, triangles: Indices) -> Indices:
    """Replace each cluster of vertices that negligible edges join by its lowest-numbered one."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    lengths = np.linalg.norm(_opposite_edge_vectors(points, triangles), axis=2)
    is_short = lengths <= _DEGENERACY_TOLERANCE * lengths.max(axis=1, keepdims=True)
    starts = np.roll(triangles, 1, axis=1)[is_short]
    ends = np.roll(triangles, 2, axis=1)[is_short]
    graph = coo_array((np.ones(len(starts)), (starts, ends)), shape=(len(points), len(points)))
    _, cluster_of_vertex = connected_components(graph)
    _, lowest_vertex_of_cluster = np.unique(cluster_of_vertex, return_index=True)
    replacement = lowest_vertex_of_cluster[cluster_of_vertex]
    return replacement[triangles]


def _triangle_edges(corners: list[int]) -> list[Edge]:
    return [frozenset(pair) for pair in combinations(corners, 2)]


class _EditableTriangulation:
    """A triangulation whose triangles can be found by their edges, removed and split."""

    def __init__(self, points: Array, triangles: Indices, parents: Indices) -> None:
        self._points = points
        self._cap_ids = np.flatnonzero(_is_degenerate(points, triangles)).tolist()
        self._triangles: dict[int, _ChildTriangle] = {}
        # This keeps the ids of removed triangles too.
        self._ids_by_edge: dict[Edge, list[int]] = defaultdict(list)
        self._next_id = 0
        for parent, corners in zip(parents.tolist(), triangles.tolist(), strict=True):
            self._add(_ChildTriangle(parent, corners))

    def sorted_triangles(self) -> list[_ChildTriangle]:
        """List the triangles in the order of their parents."""
        return sorted(self._triangles.values())

    def remove_caps(self) -> None:
        """Remove the caps, and split their neighbours at the caps' corners.

        Caps that share an edge lie on one line. They are treated together, so that all their
        corners split all their edges.
        """
        cap_edges = []
        for cap_id in self._cap_ids:
            cap = self._triangles.pop(cap_id)
            cap_edges.append(set(_triangle_edges(cap.corners)))

        for collinear_edges in _merge_overlapping(cap_edges):
            vertices = self._vertices_along_line(collinear_edges)
            for edge in sorted(collinear_edges, key=sorted):
                first, last = sorted(vertices.index(end) for end in edge)
                self._split_edge(vertices[first : last + 1])

    def _add(self, triangle: _ChildTriangle) -> None:
        for edge in _triangle_edges(triangle.corners):
            self._ids_by_edge[edge].append(self._next_id)
        self._triangles[self._next_id] = triangle
        self._next_id += 1

    def _edge_length(self, edge: Edge) -> float:
        start, end = edge
        return float(np.linalg.norm(self._points[start] - self._points[end]))

    def _vertices_along_line(self, edges: set[Edge]) -> list[int]:
        """Sort the vertices of collinear edges by their distance from an end of the longest."""
        longest_edge = max(edges, key=self._edge_length)
        origin = self._points[min(longest_edge)]
        vertices: frozenset[int] = frozenset().union(*edges)
        return sorted(vertices, key=lambda vertex: np.linalg.norm(self._points[vertex] - origin))

    def _split_edge(self, chain: list[int]) -> None:
        """Split the triangles on the edge between a chain's ends, at the vertices in between."""
        first = chain[0]
        last = chain[-1]
        ids_on_edge = self._ids_by_edge[frozenset((first, last))]
        neighbour_ids = [candidate for candidate in ids_on_edge if candidate in self._triangles]
        for neighbour_id in neighbour_ids:
            neighbour = self._triangles.pop(neighbour_id)
            for start, stop in pairwise(chain):
                replacements = {first: start, last: stop}
                corners = [replacements.get(corner, corner) for corner in neighbour.corners]
                self._add(_ChildTriangle(neighbour.parent, corners))


def _merge_overlapping[T](sets: list[set[T]]) -> list[set[T]]:
    """Merge sets that have a member in common, until all are disjoint."""
    set_containing: dict[T, set[T]] = {}
    for members in sets:
        overlapping = [set_containing[member] for member in members if member in set_containing]
        union = members.union(*overlapping)
        set_containing.update(dict.fromkeys(union, union))
    distinct_sets = {id(union): union for union in set_containing.values()}
    return list(distinct_sets.values())
