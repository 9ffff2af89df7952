"""The convex hull of a mesh, in which formulas are sampled independently of its cells."""

from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Mask

# A point is on the boundary if it is within this fraction of the domain's size from it. That allows
# for coordinates that a mesh file has in single precision.
_BOUNDARY_TOLERANCE = 1e-6
# A point that is outside by this fraction of the largest coordinate is so only by round-off.
_ROUND_OFF = 1e-15
# Distances are computed for so many points at a time, which bounds their memory.
_POINTS_PER_BATCH = 512


class BoundaryPoints(NamedTuple):
    """Points on the boundary of a domain.

    Attributes:
        points: Their coordinates, shape (n, d).
        crossings: The inward normal at each, as long as the domain is wide in that direction.
    """

    points: Array
    crossings: Array


class ConvexDomain:
    """The convex hull of some points of shape (n, d), for d from 1 to 3.

    Attributes:
        dimension: d.
        low: The lowest corner of the bounding box.
        high: The highest corner of the bounding box.
    """

    def __init__(self, points: Array) -> None:
        from scipy.spatial import ConvexHull

        self.dimension: int = points.shape[1]
        self.low: Array = points.min(axis=0)
        self.high: Array = points.max(axis=0)
        if self.dimension == 1:
            self._facets = np.array([[self.low], [self.high]])
            self._normals = np.array([[-1.0], [1.0]])
        else:
            hull = ConvexHull(points - self.low)
            self._facets = points[hull.simplices]
            self._normals = hull.equations[:, :-1]
        self._offsets = np.einsum("fd,fd->f", self._normals, self._facets[:, 0])
        corners = np.unique(self._facets.reshape(-1, self.dimension), axis=0)
        self._centre = corners.mean(axis=0)
        self._widths = np.array([np.ptp(corners @ normal) for normal in self._normals])

    def contains(self, points: Array) -> Mask:
        """Tell for each point whether it lies in the closed domain."""
        largest_coordinate = np.abs([self.low, self.high]).max()
        return np.asarray(self._depths(points) >= -_ROUND_OFF * largest_coordinate)

    def has_on_boundary(self, points: Array) -> bool:
        """Tell whether all of some points of the domain lie on its boundary."""
        tolerance = _BOUNDARY_TOLERANCE * (self.high - self.low).max()
        return bool((self._depths(points) <= tolerance).all())

    def sample_boundary(self, count: int, random: np.random.Generator) -> BoundaryPoints:
        """Draw at least `count` points on the boundary, and equally many on each of its facets."""
        facet_count = len(self._facets)
        facets = np.repeat(np.arange(facet_count), -(-count // facet_count))
        weights = random.dirichlet(np.ones(self.dimension), len(facets))
        first_corners = self._facets[facets, 0]
        # In this form, a coordinate that is constant on a facet stays exact.
        edges = self._facets[facets] - first_corners[:, None]
        points = first_corners + np.einsum("nc,ncd->nd", weights, edges)
        return BoundaryPoints(points, -self._widths[facets, None] * self._normals[facets])

    def sample_interior(self, count: int, random: np.random.Generator) -> Array:
        """Draw points all over the domain, though not quite uniformly, shape (count, d)."""
        on_boundary = random.permutation(self.sample_boundary(count, random).points)[:count]
        radii = random.random((count, 1)) ** (1 / self.dimension)
        return np.asarray(self._centre + radii * (on_boundary - self._centre))

    def _depths(self, points: Array) -> Array:
        """Return each point's distance from the boundary, or a negative number if it is outside."""
        batches = np.array_split(points, 1 + len(points) // _POINTS_PER_BATCH)
        depths = [(self._offsets - batch @ self._normals.T).min(axis=1) for batch in batches]
        return np.concatenate(depths)
