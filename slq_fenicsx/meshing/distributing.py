"""Distributing a mesh that rank 0 holds, as a DOLFINx mesh with tags."""

from typing import NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import graph
from dolfinx.mesh import (
    GhostMode,
    Mesh,
    create_cell_partitioner,
    create_mesh,
    entities_to_geometry,
)

from slq_fenicsx.meshing.connectivity import cell_facets, element_ids
from slq_fenicsx.meshing.elements import DIMENSION, DOLFINX_NAME, TENSOR_ORDER, VERTEX_COUNT
from slq_fenicsx.meshing.lookup import ElementIndex, LabelIndex
from slq_fenicsx.meshing.records import CleanMesh
from slq_fenicsx.meshing.tags import Tag
from slq_fenicsx.runtime.arrays import Indices
from slq_fenicsx.runtime.parallel import Comm

# More cells than this meet at a facet only where a curve or surface branches.
_MANIFOLD_CELLS_PER_FACET = 2


class _BroadcastGroup(NamedTuple):
    """A group of entities in the numbering of the serial mesh.

    For a group of cells, `members` holds their indices, shape (cells,). For a group of facets or
    vertices, which have no serial index, it holds their vertices, shape (entities, vertices each).
    """

    dimension: int
    number: int | None
    name: str | None
    members: Indices


class _MeshSummary(NamedTuple):
    """What every rank must know about the serial mesh to build its part and find its tags."""

    kind: str
    geometric_dimension: int
    max_cells_per_facet: int
    groups: list[_BroadcastGroup]


def distribute(comm: Comm, serial_mesh: CleanMesh | None, ghosts: bool) -> tuple[Mesh, list[Tag]]:
    """Partition a mesh over the ranks, and return it with its tags. Collective over `comm`.

    Args:
        comm: The communicator of the new mesh.
        serial_mesh: The whole mesh on rank 0, and None on the other ranks.
        ghosts: Whether to add a layer of ghost cells to a curve or surface that does not branch.
            The interior facet integrals of plates and beams need it.
    """
    summary = comm.bcast(None if serial_mesh is None else _summarise(serial_mesh))
    mesh = _create_dolfinx_mesh(comm, serial_mesh, summary, ghosts)
    return mesh, _local_tags(mesh, summary.groups)


def _summarise(mesh: CleanMesh) -> _MeshSummary:
    geometric_dimension = mesh.points.shape[1]
    max_cells_per_facet = _MANIFOLD_CELLS_PER_FACET
    if geometric_dimension > DIMENSION[mesh.kind]:
        cells_per_facet = np.bincount(element_ids(cell_facets(mesh.kind, mesh.cells)))
        max_cells_per_facet = max(max_cells_per_facet, int(cells_per_facet.max()))

    cell_index = ElementIndex(mesh.cells)
    groups = []
    for group in mesh.groups:
        members = cell_index.find(group.vertices) if group.kind == mesh.kind else group.vertices
        groups.append(_BroadcastGroup(DIMENSION[group.kind], group.number, group.name, members))
    return _MeshSummary(mesh.kind, geometric_dimension, max_cells_per_facet, groups)


def _create_dolfinx_mesh(
    comm: Comm, serial_mesh: CleanMesh | None, summary: _MeshSummary, ghosts: bool
) -> Mesh:
    kind = summary.kind
    if serial_mesh is None:
        points = np.zeros((0, summary.geometric_dimension))
        cells: Indices = np.zeros((0, VERTEX_COUNT[kind]), dtype=np.int64)
    else:
        points = serial_mesh.points
        cells = serial_mesh.cells
    vertex_order = TENSOR_ORDER.get(kind, slice(None))
    coordinate_element = basix.ufl.element(
        "Lagrange", DOLFINX_NAME[kind], 1, shape=(summary.geometric_dimension,)
    )

    is_manifold = summary.max_cells_per_facet == _MANIFOLD_CELLS_PER_FACET
    can_bend = DIMENSION[kind] < 3 and is_manifold
    ghost_mode = GhostMode.shared_facet if ghosts and can_bend else GhostMode.none
    return create_mesh(
        comm,
        np.ascontiguousarray(cells[:, vertex_order], dtype=np.int64),
        ufl.Mesh(coordinate_element),
        np.ascontiguousarray(points),
        create_cell_partitioner(graph.partitioner(), ghost_mode, summary.max_cells_per_facet),
        max_facet_to_cell_links=summary.max_cells_per_facet,
    )


def _local_tags(mesh: Mesh, groups: list[_BroadcastGroup]) -> list[Tag]:
    """Find this rank's entities of each group, ghosts included. Collective, as it builds facets."""
    cell_dimension = mesh.topology.dim
    cell_index = LabelIndex(mesh.topology.original_cell_index)
    lower_dimensions = {group.dimension for group in groups if group.dimension != cell_dimension}
    lower_dimensions.add(cell_dimension - 1)
    entity_index = {
        dimension: ElementIndex(_entities_by_serial_vertices(mesh, dimension))
        for dimension in sorted(lower_dimensions)
    }

    tags = []
    for group in groups:
        if group.dimension == cell_dimension:
            entities = cell_index.find(group.members)
        else:
            entities = entity_index[group.dimension].find(group.members)
        tags.append(Tag(group.dimension, group.number, group.name, entities.astype(np.int32)))
    return sorted(tags, key=lambda tag: (-tag.dimension, tag.number or 0, tag.name or ""))


def _entities_by_serial_vertices(mesh: Mesh, dimension: int) -> Indices:
    """Return the vertices of each local entity of a dimension, as indices into the serial mesh."""
    mesh.topology.create_connectivity(dimension, mesh.topology.dim)
    index_map = mesh.topology.index_map(dimension)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    geometry_nodes = entities_to_geometry(mesh, dimension, entities)
    return np.asarray(mesh.geometry.input_global_indices)[geometry_nodes]
