"""A warning for a boundary condition that seems to be meant as an interior support.

`fixed = "x < 0.01 or abs(x - 0.5) < 0.01"` selects boundary facets only, so the line x = 0.5 stays
free. The heuristic here looks for parts of the mesh where the condition holds, and which are not
connected to the boundary through cells where it holds. A band along an edge, or half of the mesh,
is connected: that is only a loose way to select boundary facets.
"""

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from slq_fenicsx.model.boundary import Boundary
from slq_fenicsx.model.regions import is_tag_name, select_entities
from slq_fenicsx.runtime.arrays import Mask
from slq_fenicsx.runtime.errors import InputError, warn


def warn_if_true_in_interior(key: str, given: object, mesh: Mesh, boundary: Boundary) -> None:
    """Warn if a condition also holds on a part that is detached from the boundary. Collective."""
    is_formula = isinstance(given, str) and not is_tag_name(given)
    is_function = callable(given) and not isinstance(given, MeshTags)
    if not (is_formula or is_function):
        return
    tdim = mesh.topology.dim
    try:
        true_on_cell = _evaluate_condition(key, given, mesh, tdim)
        true_on_facet = _evaluate_condition(key, given, mesh, tdim - 1)
        true_on_vertex = _evaluate_condition(key, given, mesh, 0)
    except InputError:
        # The condition need not be defined away from the boundary.
        return

    mesh.topology.create_connectivity(tdim - 1, 0)
    # Plates and beams have at most two dimensions, where a facet has tdim vertices.
    facet_vertices = mesh.topology.connectivity(tdim - 1, 0).array.reshape(len(true_on_facet), tdim)
    connected_cells, connected_facets = _flood_fill(mesh, boundary, true_on_cell, true_on_facet)

    # A facet that only reaches into a band, with one of its vertices outside, does not lie in it.
    true_on_entire_facet = true_on_facet & true_on_vertex[facet_vertices].all(axis=1)
    detached_count = boundary.count_facets(np.flatnonzero(true_on_entire_facet & ~connected_facets))
    if detached_count == 0 and tdim == 1:
        # On a beam, a short interval may contain the midpoint of a cell but no vertex.
        detached_count = mesh.comm.allreduce(int(np.sum(true_on_cell & ~connected_cells)))
    if detached_count:
        warn(
            f"{key}: also holds inside the mesh, but it chooses boundary facets only, so nothing "
            "is held there; use a [[supports]] table for that"
        )


def _evaluate_condition(key: str, condition: object, mesh: Mesh, dimension: int) -> Mask:
    """Test a condition at the midpoints of all local entities of a dimension, ghosts included."""
    index_map = mesh.topology.index_map(dimension)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    selected = select_entities(
        key, condition, mesh, tags=[], dimension=dimension, candidates=entities
    )
    return np.isin(entities, selected)


def _flood_fill(
    mesh: Mesh, boundary: Boundary, true_on_cell: Mask, true_on_facet: Mask
) -> tuple[Mask, Mask]:
    """Mark the cells and the facets that are connected to the boundary where a condition holds."""
    tdim = mesh.topology.dim
    cell_count = len(true_on_cell)
    facet_count = len(true_on_facet)
    # NumPy cannot infer the number of columns on a rank without cells.
    columns = -1 if cell_count else 1
    cell_facets = mesh.topology.connectivity(tdim, tdim - 1).array.reshape(cell_count, columns)

    connected_facets = true_on_facet & boundary.is_exterior(np.arange(facet_count))
    while True:
        connected_cells = true_on_cell & connected_facets[cell_facets].any(axis=1)
        adjacent_facets = boundary.union_over_ranks(cell_facets[connected_cells].ravel())
        is_adjacent = np.zeros(facet_count, dtype=bool)
        is_adjacent[adjacent_facets] = True
        is_new = is_adjacent & true_on_facet & ~connected_facets
        if boundary.count_facets(np.flatnonzero(is_new)) == 0:
            return connected_cells, connected_facets
        connected_facets |= is_new
