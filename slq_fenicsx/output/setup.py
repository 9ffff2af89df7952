"""setup.npz: where things are, for the picture of the set-up."""

from pathlib import Path

import basix
import numpy as np

from slq_fenicsx.fem.cells import Cells, facet_corners
from slq_fenicsx.model.boundary import Facets
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.model.places import Footprint, Place
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.parallel import shared_errors

_RING = [0, 1, 3, 2]


def write_setup(file: Path, problem: CheckedProblem) -> None:
    """Part k has kinds[k], names[k], and corners_k shaped (pieces, corners of a piece, 3)."""
    mesh, boundary = problem.mesh, problem.boundary
    curved = mesh.topology.dim < mesh.geometry.dim
    everything = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local)
    parts: list[tuple[str, str, Place | None]] = [
        ("mesh", "", everything if curved else boundary.outline()),
        ("tracked region", "", problem.cost_cells),
        ("control region", "", problem.control_cells),
        ("fixed", "", boundary.sides_of(problem.fixed_facets)),
        ("clamped", "", boundary.sides_of(problem.clamped_facets)),
        ("absorbing", "", problem.absorbing_facets),
        ("controlled boundary", "", problem.control_facets),
        *(("disturbance", device.name, device.place) for device in problem.disturbances),
        *(("actuator", device.name, device.place) for device in problem.actuators),
        *(("sensor", device.name, device.place) for device in problem.sensors),
    ]
    found = [
        (kind, name, _corners(problem, place)) for kind, name, place in parts if place is not None
    ]
    with shared_errors(mesh.comm):
        if mesh.comm.rank == 0:
            kinds, names, corners = zip(*found, strict=True)
            arrays = {f"corners_{k}": part for k, part in enumerate(corners)}
            np.savez(file, kinds=kinds, names=names, **arrays)


def _corners(problem: CheckedProblem, place: Place) -> Array:
    """On the first rank. A volume is given by the facets around it."""
    mesh, dimension = problem.mesh, problem.mesh.topology.dim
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
    dimension = int(np.isfinite(footprint.size).sum())
    cell = basix.CellType[("interval", "quadrilateral", "hexahedron")[dimension - 1]]
    offsets = (basix.geometry(cell) - 0.5) * footprint.size[:dimension]
    corners = footprint.centre + np.pad(offsets, ((0, 0), (0, 3 - dimension)))
    return corners[None] if dimension == 1 else corners[np.array(basix.topology(cell)[2])[:, _RING]]
