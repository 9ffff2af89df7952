"""Finding the cell of a point, and its place there."""

from mpi4py import MPI

import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from slq_fenicsx.fem.cells import Cells
from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.runtime.errors import InputError

# How far a point may lie from a cell, in units of the cell's size. A point of a curved surface
# misses the flat cells that stand for it, so those reach further.
_REACH = 1e-6
_SURFACE_REACH = 0.1
PROBES_KEY = "output.probes"


def assign_points(
    mesh: Mesh, given: ArrayLike, key: str = PROBES_KEY
) -> tuple[int, Indices, Indices, Array]:
    """The number of points, and this rank's share of them: indices, cells, places in the cells."""
    comm = mesh.comm
    points = _checked_points(given, mesh.geometry.dim)
    cells, reference, distance = _locate(mesh, points)
    nearest = np.empty(len(points))
    comm.Allreduce(distance, nearest, MPI.MIN)
    if len(lost := np.flatnonzero(np.isinf(nearest))):
        point = np.atleast_1d(np.asarray(given)[lost[0]]).tolist()
        more = f", as are {len(lost) - 1} more" if len(lost) > 1 else ""
        raise InputError(f"{key}: the point {point} is outside the mesh{more}")
    owner = np.where(distance == nearest, comm.rank, comm.size)
    comm.Allreduce(MPI.IN_PLACE, owner, MPI.MIN)
    mine = np.flatnonzero(owner == comm.rank)
    return len(points), mine, cells[mine], reference[mine]


def _checked_points(given: ArrayLike, dimension: int) -> Array:
    try:
        points = np.asarray(given, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(
            f"{PROBES_KEY}: must be a list of points of {dimension} coordinates"
        ) from None
    if points.size == 0:
        return np.zeros((0, 3))
    if points.ndim == 1 and dimension == 1:
        points = points[:, None]
    if points.ndim != 2 or not dimension <= points.shape[1] <= 3:
        raise InputError(
            f"{PROBES_KEY}: must be a list of points of {dimension} coordinates, such as "
            f"[{[0.5] * dimension}]"
        )
    if not np.isfinite(points).all():
        raise InputError(f"{PROBES_KEY}: a coordinate is NaN or infinite")
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def _locate(mesh: Mesh, points: Array) -> tuple[Indices, Array, Array]:
    """For each point: the nearest owned cell, the place in it, and the distance or infinity.

    DOLFINx's own collision test has an absolute tolerance, which fails on meshes in microns.
    """
    dimension = mesh.topology.dim
    cells = np.zeros(len(points), dtype=np.int32)
    reference = np.zeros((len(points), dimension))
    distance = np.full(len(points), np.inf)
    nodes = mesh.geometry.dofmaps[0][: mesh.topology.index_map(dimension).size_local]
    if len(points) == 0 or len(nodes) == 0:
        return cells, reference, distance

    reach = _SURFACE_REACH if dimension < mesh.geometry.dim else _REACH
    point, cell = _candidates(mesh, nodes, points, reach)
    candidates = Cells.of(mesh, cell)
    size = np.linalg.norm(np.ptp(candidates.nodes, axis=1), axis=1)
    place, way = candidates.nearest(points[point])
    miss = np.linalg.norm(way, axis=1) / size
    near = np.flatnonzero(miss <= reach)
    near = near[np.argsort(miss[near] * size[near], kind="stable")]
    found, first = np.unique(point[near], return_index=True)
    best = near[first]
    cells[found] = cell[best]
    reference[found] = place[best]
    distance[found] = (miss * size)[best]
    return cells, reference, distance


def _candidates(mesh: Mesh, nodes: Indices, points: Array, reach: float) -> tuple[Indices, Indices]:
    """Pairs of a point and a cell whose padded bounding box holds it."""
    boxes = []
    for axis in mesh.geometry.x.T:
        columns = [axis[column] for column in nodes.T]
        boxes.append((np.minimum.reduce(columns), np.maximum.reduce(columns)))
    low, high = np.array(boxes).transpose(1, 0, 2)
    # A curved cell bulges out of the box of its nodes.
    bulge = 0.25 if mesh.geometry.cmaps[0].degree > 1 else 0.0
    padding = (2 * reach + bulge) * float((high - low).max())
    first = points.min(axis=0)[:, None] - padding
    last = points.max(axis=0)[:, None] + padding
    nearby = np.flatnonzero(((low <= last) & (high >= first)).all(axis=0)).astype(np.int32)
    if len(nearby) == 0:
        return nearby, nearby
    tree = geometry.bb_tree(mesh, mesh.topology.dim, padding=padding, entities=nearby)
    hits = geometry.compute_collisions_points(tree, points)
    return np.repeat(np.arange(len(points)), np.diff(hits.offsets)), hits.array
