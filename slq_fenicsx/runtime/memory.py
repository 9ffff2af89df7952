"""The memory that a run may use, and heuristic estimates of what it needs before it starts."""

import math
from typing import NamedTuple

from mpi4py import MPI

from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.machine import address_space_limit, node_allocation, node_memory
from slq_fenicsx.runtime.parallel import Comm

GB = 1e9
_FLOAT_BYTES = 8

# The sizes below are empirical, and meant to be on the safe side.
# Python with its libraries loaded.
_PROCESS_BYTES = 0.15 * GB
# The mesh, the P1 matrices and the P3 space that data pass through, by dimension.
_SETUP_BYTES_PER_VERTEX = {1: 900, 2: 2_300, 3: 14_000}
# For higher degrees: an entry of M and of K, with the copies that assembly and factorisation make.
_BYTES_PER_MATRIX_ENTRY = 100
# The factors by which coupling across facets widens a matrix row, and enlarges a Cholesky factor.
_BENDING_ROW_GROWTH = 2
_BENDING_FILL_GROWTH = 3
# The arrays with a field for each time step that a stored path takes.
_HISTORIES_PER_PATH = 4
# One Wiener increment, with its working copies.
_BYTES_PER_INCREMENT = 32


def total_available_memory(comm: Comm) -> float:
    """Return the bytes available on all nodes together, if all ranks need the same. Collective."""
    own_bytes = min(node_memory() / node_allocation(comm).ranks, address_space_limit())
    return float(comm.size * comm.allreduce(own_bytes, MPI.MIN))


class ElementMemoryModel(NamedTuple):
    """A heuristic model of the memory that a kind of finite element takes.

    Attributes:
        dimension: The topological dimension of the mesh.
        degree: The polynomial degree.
        has_bending: Whether unknowns are coupled across facets, as in plates and beams. That makes
            matrix rows and the separators of a factorisation wider.
    """

    dimension: int
    degree: int = 1
    has_bending: bool = False

    def factor_bytes(self, unknowns: float) -> float:
        """Estimate the size of a sparse Cholesky factor under nested dissection.

        For n unknowns it has O(n), O(n log n) and O(n^(4/3)) entries in one, two and three
        dimensions. The constants are empirical.
        """
        entries_per_unknown = {
            1: 8.0,
            2: 4.0 * math.log2(unknowns + 2),
            3: 14.0 * unknowns ** (1 / 3),
        }
        size = _FLOAT_BYTES * unknowns * entries_per_unknown[self.dimension]
        return size * _BENDING_FILL_GROWTH if self.has_bending else size

    @property
    def unknowns_per_vertex(self) -> int:
        """The approximate number of unknowns for each vertex of the mesh."""
        return self.degree**self.dimension

    @property
    def setup_bytes_per_vertex(self) -> float:
        """The estimated bytes of mesh, spaces and matrices for each vertex."""
        size = _SETUP_BYTES_PER_VERTEX[self.dimension]
        if self.degree > 1:
            entries_per_row = (self.degree + 2) ** self.dimension
            if self.has_bending:
                entries_per_row *= _BENDING_ROW_GROWTH
            size += _BYTES_PER_MATRIX_ENTRY * entries_per_row * self.unknowns_per_vertex
        return float(size)


class MemoryDemand(NamedTuple):
    """The sizes, other than the mesh, that decide the memory which every solver route needs.

    Attributes:
        steps: The number of time steps.
        noise_components: The number of noise components.
        stores_fields: Whether the fields of a path are stored at every step.
        degree: The polynomial degree of the elements.
        has_bending: Whether the structure is a plate or a beam.
    """

    steps: int = 1
    noise_components: int = 1
    stores_fields: bool = False
    degree: int = 1
    has_bending: bool = False

    def checked_estimate(
        self, key: str, available: float, vertices: float, dimension: int
    ) -> float:
        """Return the estimated bytes for set-up, noise and any stored path on a mesh of this size.

        Raises:
            InputError: If that exceeds the `available` bytes. The message starts with `key`.
        """
        elements = ElementMemoryModel(dimension, self.degree, self.has_bending)
        stored_fields = self.noise_components
        if self.stores_fields:
            stored_fields += _HISTORIES_PER_PATH * (self.steps + 1)
        bytes_per_vertex = elements.setup_bytes_per_vertex
        bytes_per_vertex += _FLOAT_BYTES * stored_fields * elements.unknowns_per_vertex
        increment_bytes = _BYTES_PER_INCREMENT * self.steps * self.noise_components
        needed = _PROCESS_BYTES + vertices * bytes_per_vertex + increment_bytes
        require_memory(needed, available, key, "use a coarser mesh, fewer steps or more nodes")
        return needed


def require_memory(needed: float, available: float, key: str, advice: str) -> None:
    """Raise an `InputError` with the key and the advice if more bytes are needed than available."""
    message = memory_shortage_message(needed, available, key, advice)
    if message is not None:
        raise InputError(message)


def memory_shortage_message(needed: float, available: float, key: str, advice: str) -> str | None:
    """Return an error message if more bytes are needed than are available, or else None."""
    if needed <= available:
        return None
    return (
        f"{key}: this needs about {needed / GB:.3g} GB of memory, and "
        f"{available / GB:.3g} GB is available; {advice}"
    )
