"""setup.npz: where things are, for the picture of the set-up."""

from pathlib import Path

import basix
import numpy as np

from slq_fenicsx.model.boundary import Facets
from slq_fenicsx.model.devices import Place
from slq_fenicsx.model.problem import CheckedProblem
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.parallel import shared_errors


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
        ("absorbing", "", problem.absorbing_facets),
        ("controlled boundary", "", problem.control_facets),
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
    if dimension == 3 and not isinstance(place, Facets):
        place = problem.boundary.outline(place)
    entities = basix.topology(mesh.basix_cell())
    if isinstance(place, Facets):
        vertices = np.array(entities[dimension - 1])[place.sides]
        nodes = mesh.geometry.dofmaps[0][place.cells[:, None], vertices]
    else:
        nodes = mesh.geometry.dofmaps[0][place][:, entities[dimension][0]]
    if nodes.shape[1] == 4:
        nodes = nodes[:, [0, 1, 3, 2]]
    local = mesh.geometry.x[nodes]
    return np.concatenate(mesh.comm.gather(local) or [local])
