"""The file setup.npz: the geometry of supports, regions and devices, for `slq plot` to draw."""

from pathlib import Path
from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx.mesh import compute_midpoints

from slq_fenicsx.fem.cells import Cells, facet_vertices
from slq_fenicsx.model.boundary import Facets
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.model.places import Footprint, LocatedDevice, OnAbsorber, Place
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.parallel import shared_errors

# The vertices of a Basix quadrilateral, in the order in which its perimeter visits them.
_PERIMETER_ORDER = [0, 1, 3, 2]
_BOX_OF_DIMENSION = {
    1: basix.CellType.interval,
    2: basix.CellType.quadrilateral,
    3: basix.CellType.hexahedron,
}


class _SetupPart(NamedTuple):
    """One thing to draw. Only a device has a name, and a part without a place is left out."""

    kind: str
    place: Place | None
    name: str = ""


def write_setup(file: Path, problem: CheckedProblem) -> None:
    """Write the geometry of every part of the set-up. Collective.

    Part k is stored as `kinds[k]`, `names[k]` and `corners_k`. It consists of points, segments or
    polygons, and `corners_k` has the shape (pieces, corners of a piece, 3).
    """
    comm = problem.mesh.comm
    kinds = []
    names = []
    corners = []
    for part in _regions_and_boundaries(problem) + _devices(problem):
        if part.place is not None:
            kinds.append(part.kind)
            names.append(part.name)
            corners.append(_gather_corners(problem, part.place))
    kinds.append("support")
    names.append("")
    corners.append(_gather_point_supports(problem))

    with shared_errors(comm):
        if comm.rank == 0:
            arrays: dict[str, Any] = {f"corners_{k}": array for k, array in enumerate(corners)}
            np.savez(file, kinds=kinds, names=names, **arrays)


def _regions_and_boundaries(problem: CheckedProblem) -> list[_SetupPart]:
    mesh = problem.mesh
    boundary = problem.boundary
    supports = problem.supports
    mesh_shape: Place
    if mesh.topology.dim < mesh.geometry.dim:
        # The boundary of a curve or surface in space does not show its shape, so draw all cells.
        mesh_shape = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local)
    else:
        mesh_shape = boundary.outline()
    return [
        _SetupPart("mesh", mesh_shape),
        _SetupPart("tracked region", problem.cost_cells),
        _SetupPart("control region", problem.control_cells),
        _SetupPart("held region", supports.cells),
        _SetupPart("fixed", boundary.as_cell_facet_pairs(supports.fixed)),
        _SetupPart("clamped", boundary.as_cell_facet_pairs(supports.clamped)),
        _SetupPart("guided", boundary.as_cell_facet_pairs(supports.guided)),
        _SetupPart("absorbing", problem.absorbing_facets),
        _SetupPart("controlled boundary", problem.control_facets),
    ]


def _devices(problem: CheckedProblem) -> list[_SetupPart]:
    parts = []
    for attachment in problem.attachments:
        kind = "absorber" if attachment.lumped_parameters.is_absorber else "attachment"
        parts.append(_SetupPart(kind, _place_on_mesh(problem, attachment), attachment.name))
    devices_by_kind = {
        "disturbance": problem.disturbances,
        "goal": problem.goals,
        "actuator": problem.actuators,
        "sensor": problem.sensors,
    }
    for kind, devices in devices_by_kind.items():
        for device in devices:
            parts.append(_SetupPart(kind, _place_on_mesh(problem, device), device.name))
    return parts


def _place_on_mesh(problem: CheckedProblem, device: LocatedDevice) -> Place | None:
    """Return where a device is drawn. One on a tuned mass damper is drawn where that is mounted."""
    if isinstance(device.place, OnAbsorber):
        return _place_on_mesh(problem, problem.attachments[device.place.attachment_index])
    return device.place


def _gather_point_supports(problem: CheckedProblem) -> Array:
    """Return the supported vertices and the other supported points, shape (points, 1, 3)."""
    mesh = problem.mesh
    supports = problem.supports
    local_vertices: Any = np.zeros((0, 3))
    if len(supports.vertices):
        vertex_numbers = supports.vertices.astype(np.int32)
        local_vertices = compute_midpoints(mesh, 0, vertex_numbers).reshape(-1, 3)
    other_points = [
        _gather_corners(problem, support.point)[0] for support in supports.point_supports
    ]
    points = np.concatenate([*mesh.comm.allgather(local_vertices), *other_points])
    return points[:, None]


def _gather_corners(problem: CheckedProblem, place: Place) -> Array:
    """Return the corners of a place on rank 0, shape (pieces, corners of a piece, 3).

    A volume is represented by the facets around it.
    """
    mesh = problem.mesh
    if isinstance(place, list):
        point = np.pad(place, (0, 3 - len(place)))
        return point.reshape(1, 1, 3)
    if isinstance(place, Footprint):
        return _footprint_corners(place)

    if mesh.topology.dim == 3 and not isinstance(place, Facets):
        place = problem.boundary.outline(place)
    if isinstance(place, Facets):
        local_corners = facet_vertices(mesh, place)
    else:
        # The vertices come first among the nodes of a curved cell.
        vertices_per_cell = len(basix.geometry(mesh.basix_cell()))
        local_corners = Cells.from_mesh(mesh, place).nodes[:, :vertices_per_cell]
    is_quadrilateral = local_corners.shape[1] == 4
    if is_quadrilateral:
        local_corners = local_corners[:, _PERIMETER_ORDER]

    corners_by_rank = mesh.comm.gather(local_corners)
    if corners_by_rank is None:
        return local_corners
    return np.concatenate(corners_by_rank)


def _footprint_corners(footprint: Footprint) -> Array:
    """Return the corners of a footprint: one segment, one rectangle, or the six faces of a box."""
    has_extent = np.isfinite(footprint.size)
    dimension = int(np.count_nonzero(has_extent))
    box = _BOX_OF_DIMENSION[dimension]
    offsets = (basix.geometry(box) - 0.5) * footprint.size[has_extent]
    axis_directions = np.eye(3)[has_extent]
    corners = footprint.centre + offsets @ axis_directions
    if dimension == 1:
        return corners[None]
    vertices_of_faces = np.array(basix.topology(box)[2])
    return corners[vertices_of_faces[:, _PERIMETER_ORDER]]
