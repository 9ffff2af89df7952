"""The motions that strain nothing, and that the supports allow."""

from mpi4py import MPI

import numpy as np
from dolfinx import la

from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.linalg.kernel import Kernel
from slq_fenicsx.linalg.matrix import Matrix
from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.runtime.parallel import on_root

# Each is a dense field. Those of further pieces are left to the estimate of rounding.
_MOST_PIECES = 64
# Of a squared distance from a line, beside the squared size of the piece.
_COLLINEAR = 1e-14


def rigid_motions(space: FreeSpace, mass: Matrix, tilts: bool, held: Indices) -> Kernel | None:
    """The shift of each piece of the mesh, and its tilts if those strain nothing either.

    A piece with one of the `held` local unknowns cannot move at all.
    """
    comm, pieces = space.comm, _pieces(space)
    present, still = (
        np.unique(np.concatenate(comm.allgather(np.unique(some))))
        for some in (pieces, pieces[held])
    )
    motions = [space.zeros(0)]
    for piece in np.setdiff1d(present, still)[:_MOST_PIECES]:
        shapes = (pieces == piece)[None].astype(np.float64)
        whole = mass.squared_norms(shapes[:, space.free])[0]
        shapes = _unsupported(space, _with_tilts(space, shapes[0])) if tilts else shapes
        motions.append(_orthonormal(mass, shapes[:, space.free], whole))
    fields = np.concatenate(motions)
    return Kernel(space, fields, mass(fields)) if len(fields) else None


def _pieces(space: FreeSpace) -> Indices:
    """For each local unknown, the number of its connected piece of the mesh."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    cells, count = space.cell_unknowns, len(space.coordinates)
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


def _with_tilts(space: FreeSpace, inside: Array) -> Array:
    x, comm = space.coordinates[inside > 0], space.comm
    bounds = np.array([-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
    comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
    centre, size = (bounds[1] - bounds[0]) / 2, bounds.sum(axis=0).max()
    return np.vstack([inside, inside * ((space.coordinates - centre) / size).T])


def _unsupported(space: FreeSpace, shapes: Array) -> Array:
    """The combinations that vanish on the supports."""
    held = shapes[:, space.fixed]
    gram = space.sum(held @ held.T)
    values, vectors = on_root(space.comm, lambda: np.linalg.eigh(gram))
    return vectors[:, values <= _COLLINEAR * values[-1]].T @ shapes


def _orthonormal(mass: Matrix, shapes: Array, whole: float) -> Array:
    """Less those that vanish everywhere, as a tilt out of the mesh's own plane does."""
    gram = mass.inner(shapes, shapes)
    values, vectors = on_root(mass.space.comm, lambda: np.linalg.eigh(gram))
    kept = values > _COLLINEAR * whole
    return (vectors[:, kept] / np.sqrt(values[kept])).T @ shapes
