"""The rigid-body modes that the supports allow, which span the null space of K.

They are constructed exactly, since round-off in K would give them a small frequency.
"""

from typing import NamedTuple

import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh

from slq_fenicsx.fem.attachments import Attachments
from slq_fenicsx.fem.cells import Cells, facet_vertices
from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.linalg.matrix import Matrix
from slq_fenicsx.linalg.null_space import NullSpace
from slq_fenicsx.model.boundary import Facets
from slq_fenicsx.runtime.arrays import Array, Indices, Mask, safe_divide
from slq_fenicsx.runtime.parallel import Comm, call_on_root

# Each mode is stored as a dense field, so only so many connected components get theirs. Those of
# further components are left to the estimate of round-off.
_MAX_COMPONENTS = 64
# A motion is free if its squared violation of the supports is below this fraction of the largest.
# So supports within about 10⁻⁴ of the component's size from a line count as collinear, which allows
# for files that round their coordinates to five or six digits.
_NULL_SPACE_TOLERANCE = 1e-8


class _CandidateMotions(NamedTuple):
    """The strain-free motions of one connected component, before the supports are imposed.

    Attributes:
        nodal: Their values at the local nodes, shape (motions, nodes).
        guided_slopes: Their normal slopes on this rank's guided facets, shape (motions, facets).
    """

    nodal: Array
    guided_slopes: Array


def rigid_body_modes(
    space: FreeSpace,
    mass: Matrix,
    attachments: Attachments,
    *,
    can_tilt: bool,
    anchored: Indices,
    guided: Facets,
) -> NullSpace | None:
    """Compute an M-orthonormal basis of the rigid-body modes. This is collective.

    Args:
        space: The unknowns, with their Dirichlet nodes and constraints.
        mass: The mass matrix M.
        attachments: The attachments, whose springs to the ground also restrain the motion.
        can_tilt: Whether linear functions are free of strain, and not only constants.
        anchored: Local nodes of which one is enough to restrain its whole connected component.
        guided: The facets on which the normal slope is zero.

    Returns:
        The modes, or None if there are none.
    """
    labels = _component_labels(space)
    if space.constraints is not None:
        anchored = np.append(anchored, space.constraints.clamped_nodes)
    all_components = _global_union(space.comm, labels)
    anchored_components = _global_union(space.comm, labels[anchored])
    floating_components = np.setdiff1d(all_components, anchored_components)

    blocks = [space.zeros(0)]
    for component in floating_components[:_MAX_COMPONENTS]:
        in_component = labels == component
        if can_tilt:
            candidates = _translation_and_tilts(space, in_component, guided)
        else:
            translation = in_component[None].astype(np.float64)
            candidates = _CandidateMotions(translation, guided_slopes=np.zeros((1, 0)))
        motions = _unrestrained_motions(space, candidates, attachments)
        blocks.append(_orthonormalise(mass, attachments.with_relaxed_absorbers(motions)))

    modes = np.concatenate(blocks)
    if len(modes) == 0:
        return None
    return NullSpace(space, modes, mass(modes))


def _global_union(comm: Comm, labels: Indices) -> Indices:
    return np.unique(np.concatenate(comm.allgather(np.unique(labels))))


def _component_labels(space: FreeSpace) -> Indices:
    """Label each local node with its connected component of the mesh, alike on all ranks."""
    # On this rank, connect the first node of each cell to all the nodes of that cell.
    cell_nodes = space.cell_nodes
    node_count = len(space.coordinates)
    first_nodes = np.repeat(cell_nodes[:, 0], cell_nodes.shape[1])
    part_count, part_of_node = _connected_components(first_nodes, cell_nodes.ravel(), node_count)

    # Name each local part by its highest global node number, as a float for `la.vector`.
    global_nodes = space.index_map.local_to_global(np.arange(node_count, dtype=np.int32))
    part_names = np.full(part_count, -1.0)
    np.maximum.at(part_names, part_of_node, global_nodes.astype(np.float64))
    local_names = part_names[part_of_node]

    # A ghost node connects its part on this rank to its part on the rank that owns it.
    owner_names: la.Vector = la.vector(space.index_map)
    owner_names.array[:] = local_names
    owner_names.scatter_forward()
    local_links = np.unique(np.column_stack([local_names, owner_names.array]), axis=0)
    links = np.concatenate(space.comm.allgather(local_links))
    all_names, link_ends = np.unique(links, return_inverse=True)
    starts, ends = link_ends.reshape(-1, 2).T
    _, component_of_part = _connected_components(starts, ends, len(all_names))
    return component_of_part[np.searchsorted(all_names, local_names)]


def _connected_components(starts: Indices, ends: Indices, size: int) -> tuple[int, Indices]:
    """Count the components of the graph with these edges, and label each of its vertices."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    adjacency = coo_array((np.ones(len(starts)), (starts, ends)), shape=(size, size))
    return connected_components(adjacency)


def _translation_and_tilts(
    space: FreeSpace, in_component: Mask, guided: Facets
) -> _CandidateMotions:
    """Build a component's translation and its tilts along the principal axes, of size about 1."""
    centre, tilt_gradients = _scaled_principal_axes(space, in_component)
    translation = in_component.astype(np.float64)
    tilts = translation * ((space.coordinates - centre) @ tilt_gradients).T

    on_component = in_component[space.cell_nodes[guided.cells, 0]]
    facets = Facets(guided.cells[on_component], guided.local_facets[on_component])
    slopes = _inward_normals(space.mesh, facets) @ tilt_gradients
    unit_slopes = slopes.T / np.linalg.norm(slopes, axis=1)
    return _CandidateMotions(
        nodal=np.vstack([translation, tilts]),
        # The translation has no slope, so it gets a first row of zeros.
        guided_slopes=np.pad(unit_slopes, ((1, 0), (0, 0))),
    )


def _scaled_principal_axes(space: FreeSpace, in_component: Mask) -> tuple[Array, Array]:
    """Return the centroid of a component's nodes, and its principal axes, shape (3, tdim).

    Each axis is divided by the half-width along it, which is √(3 · variance) for uniform nodes.
    """
    owned_count = space.index_map.size_local
    x = space.coordinates[:owned_count][in_component[:owned_count]]
    node_count = space.comm.allreduce(len(x))
    centre = space.sum_over_ranks(x.sum(axis=0)) / node_count
    covariance = space.sum_over_ranks((x - centre).T @ (x - centre)) / node_count
    variances, axes = call_on_root(space.comm, lambda: np.linalg.eigh(covariance))
    # Across a flat mesh the variance is only round-off, so just the largest ones give tilts.
    in_plane = slice(-space.mesh.topology.dim, None)
    return centre, axes[:, in_plane] / np.sqrt(3 * variances[in_plane])


def _inward_normals(mesh: Mesh, facets: Facets) -> Array:
    """Return normals of the facets of a 1D or 2D mesh, in its plane and not of unit length."""
    corners = facet_vertices(mesh, facets)
    to_centroid = Cells.from_mesh(mesh, facets.cells).nodes.mean(axis=1) - corners[:, 0]
    tangents = corners[:, -1] - corners[:, 0]
    tangential_parts = safe_divide(np.vecdot(to_centroid, tangents), np.vecdot(tangents, tangents))
    return to_centroid - tangents * tangential_parts[:, None]


def _unrestrained_motions(
    space: FreeSpace, candidates: _CandidateMotions, attachments: Attachments
) -> Array:
    """Return a block of the combinations of the candidates that violate no support.

    They are the null space of the Gram matrix of the candidates' violations.
    """
    nodal = candidates.nodal
    # Each rank knows only its own part of the first kind of violations, but all of the second.
    distributed = np.hstack([nodal[:, space.fixed], candidates.guided_slopes])
    replicated = space.sum_over_ranks(
        space.restrict_to_unknowns(nodal) @ attachments.ground_spring_rows.T
    )
    if space.constraints is not None:
        residuals = space.constraints.residuals(nodal[:, : space.index_map.size_local])
        replicated = np.hstack([replicated, residuals])
    gram = space.sum_over_ranks(distributed @ distributed.T) + replicated @ replicated.T

    eigenvalues, eigenvectors = call_on_root(space.comm, lambda: np.linalg.eigh(gram))
    is_free = eigenvalues <= _NULL_SPACE_TOLERANCE * max(eigenvalues[-1], 1.0)
    return space.restrict_to_unknowns(eigenvectors[:, is_free].T @ nodal)


def _orthonormalise(mass: Matrix, fields: Array) -> Array:
    """Return an M-orthonormal basis of the span of linearly independent fields."""
    gram = mass.inner(fields, fields)
    eigenvalues, eigenvectors = call_on_root(mass.space.comm, lambda: np.linalg.eigh(gram))
    return (eigenvectors / np.sqrt(eigenvalues)).T @ fields
