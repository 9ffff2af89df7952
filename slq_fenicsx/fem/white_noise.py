"""Gaussian loads with the covariance M, drawn cell by cell.

M is the sum of the cells' mass matrices LₑLₑᵀ and of a term m aᵀa for each attached mass. So with
independent standard normal numbers ξ, the load Σₑ Lₑξₑ + Σ √m aᵀξ has the covariance M, and no
factorisation of M is needed.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from slq_fenicsx.fem.forms import Weight, mass_form
from slq_fenicsx.fem.operators import Operators
from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.runtime.jit import compile_form
from slq_fenicsx.system.wiener import WHITE_NOISE_STREAM, random_stream

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Random numbers are drawn for as many loads at a time as take about this many.
_NUMBERS_PER_DRAW = 2**20


class WhiteNoise:
    """A source of white-noise loads on the unknowns. Construction and calls are collective.

    Each path has one random stream. It gives the numbers of one load after another, and within a
    load goes through the cells in their original order. Every rank reads the whole stream, so a
    load does not depend on how the mesh is partitioned.
    """

    def __init__(self, operators: Operators) -> None:
        self._space = operators.space
        self._cell_factor = _owned_rows_of_factor(operators.space, operators.medium.density)
        attachments = operators.attachments
        self._attachment_factor = np.sqrt(attachments.masses)[:, None] * attachments.mass_rows

    @property
    def numbers_per_load(self) -> int:
        """The number of standard normal numbers from which one load is made."""
        return int(self._cell_factor.shape[1] + len(self._attachment_factor))

    def __call__(self, seed: int, paths: Sequence[int], count: int) -> Array:
        """Draw `count` loads for each of the paths, with shape (paths, count, owned unknowns)."""
        loads = np.empty((len(paths), count, self._space.local_size))
        numbers_per_load = self.numbers_per_load
        loads_per_draw = max(1, _NUMBERS_PER_DRAW // numbers_per_load)
        for path, loads_of_path in zip(paths, loads, strict=True):
            stream = random_stream(seed, (path, WHITE_NOISE_STREAM))
            for first in range(0, count, loads_per_draw):
                chunk = loads_of_path[first : first + loads_per_draw]
                chunk[:] = self.from_normals(stream.standard_normal((len(chunk), numbers_per_load)))
        return loads

    def from_normals(self, normals: Array) -> Array:
        """Turn each row of numbers ξ, first the cells' and then the attachments', into a load."""
        of_cells, of_attachments = np.hsplit(normals, [self._cell_factor.shape[1]])
        nodal_loads = (self._cell_factor @ of_cells.T).T
        if self._space.constraints is not None:
            nodal_loads = self._space.constraints.condense_loads(nodal_loads)
        loads = self._space.restrict_to_unknowns(nodal_loads)
        return loads + of_attachments @ self._attachment_factor


def _owned_rows_of_factor(space: FreeSpace, density: Weight) -> "csr_array":
    """Return the owned nodes' rows of the matrix that maps all ξₑ to the load Σₑ Lₑξₑ."""
    from scipy import sparse

    factors = np.linalg.cholesky(_cell_mass_matrices(space, density))
    cell_count, nodes_per_cell, _ = factors.shape
    in_cell_row, in_cell_column = np.tril_indices(nodes_per_cell)
    values = factors[:, in_cell_row, in_cell_column].ravel()
    columns = (nodes_per_cell * _cell_numbers(space.mesh)[:, None] + in_cell_column).ravel()
    local_nodes = space.cell_nodes[:cell_count, in_cell_row].ravel()

    # An owned cell may have nodes of other ranks, which get those entries.
    comm = space.comm
    index_map = space.index_map
    owners = np.append(np.full(index_map.size_local, comm.rank), index_map.owners)[local_nodes]
    entries = (values, index_map.local_to_global(local_nodes), columns)
    sent = [[part[owners == rank] for part in entries] for rank in range(comm.size)]
    values, nodes, columns = map(np.concatenate, zip(*comm.alltoall(sent), strict=True))

    first_owned_node, _ = index_map.local_range
    shape = (index_map.size_local, nodes_per_cell * comm.allreduce(cell_count))
    return sparse.csr_array((values, (nodes - first_owned_node, columns)), shape)


def _cell_mass_matrices(space: FreeSpace, density: Weight) -> Array:
    """Return ∫ρuv on each owned cell, with shape (cells, nodes of a cell, nodes of a cell).

    They are the diagonal blocks of the mass matrix of the same element without continuity.
    """
    mesh = space.mesh
    element = space.function_space.element.basix_element
    broken_element = basix.ufl.element(
        element.family,
        element.cell_type,
        element.degree,
        lagrange_variant=element.lagrange_variant,
        discontinuous=True,
    )
    broken = fem.functionspace(mesh, broken_element)
    matrix = fem.assemble_matrix(compile_form(mass_form(broken, broken, density), space.comm))

    cell_count = mesh.topology.index_map(mesh.topology.dim).size_local
    nodes = broken.dofmap.list[:cell_count]
    # A row holds the entries of its own cell only, sorted by their columns.
    position_in_row = nodes.argsort(axis=1).argsort(axis=1)
    return np.asarray(matrix.data[matrix.indptr[nodes][:, :, None] + position_in_row[:, None, :]])


def _cell_numbers(mesh: Mesh) -> Indices:
    """Return the number, from 0, that each owned cell had before the mesh was partitioned.

    A mesh that DOLFINx has derived from another may lack such numbers. Its cells keep their present
    global ones, which depend on the partition.
    """
    index_map = mesh.topology.index_map(mesh.topology.dim)
    present = np.arange(*index_map.local_range)
    try:
        original = np.asarray(mesh.topology.original_cell_index)[: len(present)]
    except RuntimeError:
        original = present[:0]
    all_original = np.sort(np.concatenate(mesh.comm.allgather(original)))
    is_permutation = np.array_equal(all_original, np.arange(index_map.size_global))
    return original if is_permutation else present
