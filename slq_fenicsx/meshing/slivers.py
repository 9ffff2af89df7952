"""Removing the flat triangles with which tessellators close their T-junctions."""

from collections import defaultdict
from itertools import combinations, pairwise

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Indices

# Beside the longest edge. STL is written in single precision, so a flat facet is seldom exact.
_FLAT = 1e-6


def without_flat_triangles(points: Array, cells: Indices) -> tuple[Indices, Indices, int]:
    """The triangles, the one that each came from in ascending order, and how many were flat.

    A needle's two near corners become one. A cap's middle corner splits the triangles across its
    long edge, so that no seam opens where the cap was.
    """
    if not (count := int(_flat(points, cells).sum())):
        return cells, np.arange(len(cells)), 0
    cells = _needles_closed(points, cells)
    parents = np.flatnonzero((cells != np.roll(cells, 1, axis=1)).all(axis=1))
    surface = _Surface(points, cells[parents], parents)
    surface.remove_caps()
    rows = np.array(sorted(filter(None, surface.rows)), dtype=np.int64).reshape(-1, 4)
    return rows[:, 1:], rows[:, 0], count


def _opposite_edges(points: Array, cells: Indices) -> Array:
    return points[np.roll(cells, 1, axis=1)] - points[np.roll(cells, 2, axis=1)]


def _flat(points: Array, cells: Indices) -> np.ndarray:
    edges = _opposite_edges(points, cells)
    areas = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1)
    return np.asarray(areas <= _FLAT * np.sum(edges**2, axis=2).max(axis=1))


def _needles_closed(points: Array, cells: Indices) -> Indices:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    lengths = np.linalg.norm(_opposite_edges(points, cells), axis=2)
    short = lengths <= _FLAT * lengths.max(axis=1, keepdims=True)
    ends = tuple(np.roll(cells, k, axis=1)[short] for k in (1, 2))
    _, labels = connected_components(coo_array((np.ones(short.sum()), ends), (len(points),) * 2))
    return np.unique(labels, return_index=True)[1][labels][cells]


class _Surface:
    def __init__(self, points: Array, cells: Indices, parents: Indices) -> None:
        self._points = points
        self._caps = np.flatnonzero(_flat(points, cells)).tolist()
        #: The parent and the corners of each triangle, or nothing once it is gone.
        self.rows: list[list[int]] = []
        self._around: dict[frozenset[int], list[int]] = defaultdict(list)
        for row in np.column_stack([parents, cells]).tolist():
            self._add(row)

    def _add(self, row: list[int]) -> None:
        for edge in combinations(row[1:], 2):
            self._around[frozenset(edge)].append(len(self.rows))
        self.rows.append(row)

    def _length(self, ends: frozenset[int]) -> float:
        return float(np.linalg.norm(np.subtract(*self._points[list(ends)])))

    def remove_caps(self) -> None:
        """Caps on one line may lie against each other, so all their corners cut all their edges."""
        lines = []
        for cap in self._caps:
            corners = self.rows[cap][1:]
            self.rows[cap] = []
            lines.append({frozenset(edge) for edge in combinations(corners, 2)})
        for edges in _merged(lines):
            longest = max(edges, key=self._length)
            start = self._points[min(longest)]
            corners = sorted(
                frozenset().union(*edges), key=lambda c: np.linalg.norm(self._points[c] - start)
            )
            for edge in sorted(edges, key=sorted):
                low, high = sorted(map(corners.index, edge))
                self._cut(corners[low : high + 1])

    def _cut(self, chain: list[int]) -> None:
        """Split the triangles on the edge between the chain's ends, at the corners between."""
        first = chain[0]
        last = chain[-1]
        for neighbour in [k for k in self._around[frozenset((first, last))] if self.rows[k]]:
            (parent, *corners) = self.rows[neighbour]
            self.rows[neighbour] = []
            for start, stop in pairwise(chain):
                moved = {first: start, last: stop}
                self._add([parent, *(moved.get(corner, corner) for corner in corners)])


def _merged[T](sets: list[set[T]]) -> list[set[T]]:
    """The unions of those that overlap."""
    home: dict[T, set[T]] = {}
    for members in sets:
        union = members.union(*(home.get(member, ()) for member in members))
        home |= dict.fromkeys(union, union)
    return list({id(union): union for union in home.values()}.values())
