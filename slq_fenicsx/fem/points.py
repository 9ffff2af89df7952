"""Point location: the rank and the cell that hold a point, and its reference coordinates there."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from slq_fenicsx.fem.cells import Box, Cells, owned_cell_count
from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.runtime.errors import InputError

#: The key that messages name, unless the points belong to a device or a support.
PROBES_KEY = "output.probes"

# How far a point may lie outside a cell, relative to the cell's diameter. This allows for round-off
# in the coordinates.
_TOLERANCE = 1e-6
# The tolerance on a curve or surface in space, whose points lie off the flat cells that mesh it.
_MANIFOLD_TOLERANCE = 0.1
# How far a curved cell may bulge out of the box of its nodes, relative to its size. Empirical.
_CURVED_CELL_BULGE = 0.25


class LocatedPoints(NamedTuple):
    """This rank's part of a list of points. Each point belongs to exactly one rank.

    Attributes:
        global_count: The length of the full list.
        indices: The positions in that list of this rank's n points.
        cells: The owned cell that holds each of them, shape (n,).
        reference: Their reference coordinates in those cells, shape (n, tdim).
    """

    global_count: int
    indices: Indices
    cells: Indices
    reference: Array


class _NearestCells(NamedTuple):
    """The nearest owned cell of each point. The distance is infinite if none is near enough."""

    cells: Indices
    reference: Array
    distances: Array


def locate_points(mesh: Mesh, points: ArrayLike, key: str = PROBES_KEY) -> LocatedPoints:
    """Give each point to the rank that owns the nearest cell, or in a tie to the lowest such rank.

    This is collective, and every rank must pass the same points.

    Raises:
        InputError: If the points are malformed, or one lies outside the mesh.
    """
    comm = mesh.comm
    coordinates = _checked_points(points, mesh.geometry.dim)
    nearest = _nearest_owned_cells(mesh, coordinates)

    least_distances = np.empty(len(coordinates))
    comm.Allreduce(nearest.distances, least_distances, MPI.MIN)
    outside = np.flatnonzero(np.isinf(least_distances))
    if len(outside):
        first = np.atleast_1d(np.asarray(points)[outside[0]]).tolist()
        others = f", as are {len(outside) - 1} more" if len(outside) > 1 else ""
        raise InputError(f"{key}: the point {first} is outside the mesh{others}")

    owners = np.where(nearest.distances == least_distances, comm.rank, comm.size)
    comm.Allreduce(MPI.IN_PLACE, owners, MPI.MIN)
    owned = np.flatnonzero(owners == comm.rank)
    return LocatedPoints(
        global_count=len(coordinates),
        indices=owned,
        cells=nearest.cells[owned],
        reference=nearest.reference[owned],
    )


def _checked_points(given: ArrayLike, dimension: int) -> Array:
    """Convert a user's points to an array of shape (points, 3), padded with zeros."""
    requirement = f"{PROBES_KEY}: must be a list of points of {dimension} coordinates"
    try:
        points = np.asarray(given, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(requirement) from None
    if points.size == 0:
        return np.zeros((0, 3))
    if points.ndim == 1 and dimension == 1:
        points = points[:, None]
    if points.ndim != 2 or not dimension <= points.shape[1] <= 3:
        raise InputError(f"{requirement}, such as [{[0.5] * dimension}]")
    if not np.isfinite(points).all():
        raise InputError(f"{PROBES_KEY}: a coordinate is NaN or infinite")
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def _nearest_owned_cells(mesh: Mesh, points: Array) -> _NearestCells:
    """Search this rank's cells for each point.

    DOLFINx's own collision test has an absolute tolerance, which fails on meshes in microns.
    """
    dimension = mesh.topology.dim
    nearest = _NearestCells(
        cells=np.zeros(len(points), dtype=np.int32),
        reference=np.zeros((len(points), dimension)),
        distances=np.full(len(points), np.inf),
    )
    if len(points) == 0 or owned_cell_count(mesh) == 0:
        return nearest

    tolerance = _MANIFOLD_TOLERANCE if dimension < mesh.geometry.dim else _TOLERANCE
    point_of_pair, cell_of_pair = _candidate_pairs(mesh, points, tolerance)
    candidates = Cells.from_mesh(mesh, cell_of_pair)
    diameters = candidates.diameters()
    reference, offsets = candidates.closest_points(points[point_of_pair])
    relative_distances = np.linalg.norm(offsets, axis=1) / diameters
    distances = relative_distances * diameters

    # With the pairs sorted by distance, the first one of each point is its nearest.
    accepted = np.flatnonzero(relative_distances <= tolerance)
    accepted = accepted[np.argsort(distances[accepted], kind="stable")]
    located, first_occurrence = np.unique(point_of_pair[accepted], return_index=True)
    best = accepted[first_occurrence]
    nearest.cells[located] = cell_of_pair[best]
    nearest.reference[located] = reference[best]
    nearest.distances[located] = distances[best]
    return nearest


def _candidate_pairs(mesh: Mesh, points: Array, tolerance: float) -> tuple[Indices, Indices]:
    """Find the pairs of a point and an owned cell whose padded bounding box holds that point."""
    boxes = _owned_bounding_boxes(mesh)
    bulge = _CURVED_CELL_BULGE if mesh.geometry.cmaps[0].degree > 1 else 0.0
    longest_side = float((boxes.high - boxes.low).max())
    padding = (2 * tolerance + bulge) * longest_side

    # Only the cells in the points' own bounding box go into the tree, which is slow to build.
    low = points.min(axis=0)[:, None] - padding
    high = points.max(axis=0)[:, None] + padding
    is_nearby = ((boxes.low <= high) & (boxes.high >= low)).all(axis=0)
    nearby = np.flatnonzero(is_nearby).astype(np.int32)
    if len(nearby) == 0:
        return nearby, nearby

    tree = geometry.bb_tree(mesh, mesh.topology.dim, padding=padding, entities=nearby)
    collisions = geometry.compute_collisions_points(tree, points)
    point_of_pair = np.repeat(np.arange(len(points)), np.diff(collisions.offsets))
    return point_of_pair, collisions.array


def _owned_bounding_boxes(mesh: Mesh) -> Box:
    """Return the boxes of the owned cells, shape (3, cells), copying only one axis at a time."""
    geometry_nodes = mesh.geometry.dofmaps[0][: owned_cell_count(mesh)]
    low = np.empty((3, len(geometry_nodes)))
    high = np.empty((3, len(geometry_nodes)))
    for axis, coordinates in enumerate(mesh.geometry.x.T):
        at_nodes = [coordinates[nodes] for nodes in geometry_nodes.T]
        low[axis] = np.minimum.reduce(at_nodes)
        high[axis] = np.maximum.reduce(at_nodes)
    return Box(low, high)
