"""Noticing a condition for the boundary that means a support inside the mesh."""

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from slq_fenicsx.model.boundary import Boundary
from slq_fenicsx.model.regions import is_tag_name, select
from slq_fenicsx.runtime.arrays import Mask
from slq_fenicsx.runtime.errors import InputError, warn


def warn_of_inner_parts(key: str, given: object, mesh: Mesh, boundary: Boundary) -> None:
    """Those are the parts where it holds that are not joined to the boundary.

    A band along an edge, or half of the mesh, is only a loose way to choose boundary facets.
    """
    is_formula = isinstance(given, str) and not is_tag_name(given)
    if not is_formula and (not callable(given) or isinstance(given, MeshTags)):
        return
    topology = mesh.topology
    dimension = mesh.topology.dim

    def holds(of: int) -> Mask:
        numbers = topology.index_map(of)
        every = np.arange(numbers.size_local + numbers.num_ghosts, dtype=np.int32)
        return np.isin(every, select(key, given, mesh, [], of, every))

    try:
        cells = holds(dimension)
        facets = holds(dimension - 1)
        vertices = holds(0)
    except InputError:
        # It need not be defined away from the boundary.
        return
    topology.create_connectivity(dimension - 1, 0)
    ends = topology.connectivity(dimension - 1, 0).array.reshape(len(facets), dimension)
    sides = topology.connectivity(dimension, dimension - 1).array.reshape(
        len(cells), -1 if len(cells) else 1
    )
    joined = facets & boundary.is_outer(np.arange(len(facets)))
    while True:
        reached = cells & joined[sides].any(axis=1)
        more = np.zeros(len(facets), dtype=bool)
        more[boundary.agreed(sides[reached].ravel())] = True
        if not boundary.count(np.flatnonzero(more := more & facets & ~joined)):
            break
        joined |= more
    # A facet that only leans into a band does not lie in it.
    left = boundary.count(np.flatnonzero(facets & vertices[ends].all(axis=1) & ~joined))
    if left or (dimension == 1 and mesh.comm.allreduce(int(np.sum(cells & ~reached)))):
        warn(
            f"{key}: also holds inside the mesh, but it chooses boundary facets only, so nothing "
            "is held there; use a [[supports]] table for that"
        )
