"""The motions that strain nothing, and that the supports allow."""

from functools import partial

import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh

from slq_fenicsx.fem.attachments import Attachments
from slq_fenicsx.fem.cells import Cells, facet_corners
from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.linalg.kernel import Kernel
from slq_fenicsx.linalg.matrix import Matrix
from slq_fenicsx.model.boundary import Facets
from slq_fenicsx.runtime.arrays import Array, Indices, quotient
from slq_fenicsx.runtime.parallel import on_root

# Each is a dense field. Those of further pieces are left to the estimate of rounding.
_MOST_PIECES = 64
# Of a squared distance from a line, beside the squared size of the piece. Files round their
# coordinates to five or six digits.
_COLLINEAR = 1e-8


def rigid_motions(
    space: FreeSpace,
    mass: Matrix,
    tilts: bool,
    held: Indices,
    guided: Facets,
    attachments: Attachments,
) -> Kernel | None:
    """The shift of each piece of the mesh, and its tilts if those strain nothing either.

    A piece with one of the `held` local unknowns cannot move at all.
    """
    comm = space.comm
    pieces = _pieces(space)
    ties = space.ties
    present, still = (
        np.unique(np.concatenate(comm.allgather(np.unique(some))))
        for some in (pieces, pieces[np.append(held, ties.rooted) if ties else held])
    )
    motions = [space.zeros(0)]
    owned = space.index_map.size_local
    for piece in np.setdiff1d(present, still)[:_MOST_PIECES]:
        shapes = (pieces == piece)[None].astype(np.float64)
        slopes = np.zeros((1, 0))
        if tilts:
            shapes, axes = _with_tilts(space, shapes[0])
            own = pieces[space.cell_unknowns[guided.cells, 0]] == piece
            slopes = _normals(space.mesh, Facets(guided.cells[own], guided.sides[own])) @ axes
            slopes = np.pad(slopes.T / np.linalg.norm(slopes, axis=1), ((1, 0), (0, 0)))
        local = np.hstack([shapes[:, space.fixed], slopes])
        shared = space.sum(space.restricted(shapes) @ attachments.grounded.T)
        if ties:
            shared = np.hstack(
                [shared, ties.at_tied(shapes[:, :owned]) - ties.values(shapes[:, :owned])]
            )
        gram = space.sum(local @ local.T) + shared @ shared.T
        values, vectors = on_root(comm, partial(np.linalg.eigh, gram))
        free = vectors[:, values <= _COLLINEAR * max(values[-1], 1.0)].T @ shapes
        motions.append(_orthonormal(mass, attachments.riding(space.restricted(free))))
    fields = np.concatenate(motions)
    return Kernel(space, fields, mass(fields)) if len(fields) else None


def _pieces(space: FreeSpace) -> Indices:
    """For each local unknown, the number of its connected piece of the mesh."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    cells = space.cell_unknowns
    count = len(space.coordinates)
    links = np.repeat(cells[:, 0], cells.shape[1]), cells.ravel()
    parts, part = connected_components(coo_array((np.ones(cells.size), links), (count, count)))
    labels = space.index_map.local_to_global(np.arange(count, dtype=np.int32)).astype(np.float64)
    # Each part goes by one of its unknowns. The owners of ghosts tell which parts belong together.
    first = np.full(parts, -1.0)
    np.maximum.at(first, part, labels)
    owners = la.vector(space.index_map)
    owners.array[:] = first[part]
    owners.scatter_forward()
    pairs = np.unique(np.column_stack([first[part], owners.array]), axis=0)
    every, ends = np.unique(np.concatenate(space.comm.allgather(pairs)), return_inverse=True)
    ends = ends.reshape(-1, 2)
    joined = connected_components(coo_array((np.ones(len(ends)), ends.T), (len(every),) * 2))[1]
    return np.asarray(joined[np.searchsorted(every, first[part])])


def _with_tilts(space: FreeSpace, inside: Array) -> tuple[Array, Array]:
    """The shift and the tilts about the piece's own axes, all of about unit size, and their slopes.

    Across a flat mesh there is only the rounding of its coordinates, and that is no tilt.
    """
    x = space.coordinates[: space.index_map.size_local][inside[: space.index_map.size_local] > 0]
    count = space.comm.allreduce(len(x))
    centre = space.sum(x.sum(axis=0)) / count
    spread = space.sum((x - centre).T @ (x - centre)) / count
    squares, axes = on_root(space.comm, lambda: np.linalg.eigh(spread))
    along = slice(-space.mesh.topology.dim, None)
    axes = axes[:, along] / np.sqrt(3 * squares[along])
    return np.vstack([inside, inside * ((space.coordinates - centre) @ axes).T]), axes


def _normals(mesh: Mesh, facets: Facets) -> Array:
    """Within the mesh, and of any length."""
    corners = facet_corners(mesh, facets)
    inwards = Cells.of(mesh, facets.cells).nodes.mean(axis=1) - corners[:, 0]
    along = corners[:, -1] - corners[:, 0]
    return inwards - along * quotient(np.vecdot(inwards, along), np.vecdot(along, along))[:, None]


def _orthonormal(mass: Matrix, shapes: Array) -> Array:
    gram = mass.inner(shapes, shapes)
    values, vectors = on_root(mass.space.comm, lambda: np.linalg.eigh(gram))
    return (vectors / np.sqrt(values)).T @ shapes
