"""setup.npz: where things are, for the picture of the set-up."""

from pathlib import Path

import basix
import numpy as np
from dolfinx.mesh import compute_midpoints

from slq_fenicsx.fem.cells import Cells, facet_corners
from slq_fenicsx.model.boundary import Facets
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.model.places import Device, Footprint, OnAbsorber, Place
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.parallel import shared_errors

_RING = [0, 1, 3, 2]


def write_setup(file: Path, problem: CheckedProblem) -> None:
    """Part k has kinds[k], names[k], and corners_k shaped (pieces, corners of a piece, 3)."""
    mesh = problem.mesh
    boundary = problem.boundary
    supports = problem.supports

    def seat(device: Device) -> Place | None:
        place = device.place
        return (
            seat(problem.attachments[place.attachment]) if isinstance(place, OnAbsorber) else place
        )

    curved = mesh.topology.dim < mesh.geometry.dim
    everything = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local)
    parts: list[tuple[str, str, Place | None]] = [
        ("mesh", "", everything if curved else boundary.outline()),
        ("tracked region", "", problem.cost_cells),
        ("control region", "", problem.control_cells),
        ("held region", "", supports.cells),
        *(
            (kind, "", boundary.sides_of(getattr(supports, kind)))
            for kind in ("fixed", "clamped", "guided")
        ),
        ("absorbing", "", problem.absorbing_facets),
        ("controlled boundary", "", problem.control_facets),
        *(
            ("absorber" if d.lumps.is_absorber else "attachment", d.name, seat(d))
            for d in problem.attachments
        ),
        *(
            (kind, d.name, seat(d))
            for kind in ("disturbance", "goal", "actuator", "sensor")
            for d in getattr(problem, f"{kind}s")
        ),
    ]
    found = [
        (kind, name, _corners(problem, place)) for kind, name, place in parts if place is not None
    ]
    nodes = (
        compute_midpoints(mesh, 0, supports.vertices.astype(np.int32)).reshape(-1, 3)
        if len(supports.vertices)
        else np.zeros((0, 3))
    )
    posts = [_corners(problem, post.point)[0] for post in supports.posts]
    found.append(("support", "", np.concatenate([*mesh.comm.allgather(nodes), *posts])[:, None]))
    with shared_errors(mesh.comm):
        if mesh.comm.rank == 0:
            kinds, names, corners = zip(*found, strict=True)
            arrays = {f"corners_{k}": part for k, part in enumerate(corners)}
            np.savez(file, kinds=kinds, names=names, **arrays)


def _corners(problem: CheckedProblem, place: Place) -> Array:
    """On the first rank. A volume is given by the facets around it."""
    mesh = problem.mesh
    dimension = problem.mesh.topology.dim
    if isinstance(place, list):
        return np.pad(place, (0, 3 - len(place)))[None, None]
    if isinstance(place, Footprint):
        return footprint_corners(place)
    if dimension == 3 and not isinstance(place, Facets):
        place = problem.boundary.outline(place)
    if isinstance(place, Facets):
        local = facet_corners(mesh, place)
    else:
        local = Cells.of(mesh, place).nodes[:, : len(basix.geometry(mesh.basix_cell()))]
    if local.shape[1] == 4:
        local = local[:, _RING]
    return np.concatenate(mesh.comm.gather(local) or [local])


def footprint_corners(footprint: Footprint) -> Array:
    """A segment, a rectangle, or the faces of a box."""
    dimension = int((axes := np.isfinite(footprint.size)).sum())
    cell = basix.CellType[("interval", "quadrilateral", "hexahedron")[dimension - 1]]
    corners = (
        footprint.centre + (basix.geometry(cell) - 0.5) * footprint.size[axes] @ np.eye(3)[axes]
    )
    return corners[None] if dimension == 1 else corners[np.array(basix.topology(cell)[2])[:, _RING]]
