"""How much memory there is, and how much a run needs at least."""

import math
from typing import NamedTuple

from mpi4py import MPI

from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.machine import address_space, node_memory, share_of_node
from slq_fenicsx.runtime.parallel import Comm

GB = 1e9
_PROCESS_BYTES = 0.15 * GB
# By dimension: mesh, matrices and the P3 space that data pass through, on the safe side.
_SETUP_BYTES_PER_VERTEX = {1: 900, 2: 2_300, 3: 14_000}
# For higher degrees: an entry of M and of K, with the copies that assembly and factoring make.
_BYTES_PER_ENTRY = 100


def machine_memory(comm: Comm) -> float:
    """Bytes on all the nodes of a run, supposing that its ranks need equal shares."""
    mine = min(node_memory() / share_of_node(comm).ranks, address_space())
    return float(comm.size * comm.allreduce(mine, MPI.MIN))


class Elements(NamedTuple):
    """The kind of elements, as far as it decides the memory."""

    dimension: int
    degree: int = 1
    #: Whether unknowns are coupled across facets, which makes rows and separators wider.
    bends: bool = False

    def factor_bytes(self, unknowns: float) -> float:
        """The size of a sparse Cholesky factor under nested dissection."""
        fill = {1: 8.0, 2: 4.0 * math.log2(unknowns + 2), 3: 14.0 * unknowns ** (1 / 3)}
        return 8 * unknowns * fill[self.dimension] * (3 if self.bends else 1)

    @property
    def setup_bytes_per_vertex(self) -> float:
        row = (self.degree + 2) ** self.dimension * (2 if self.bends else 1) * (self.degree > 1)
        wider = _BYTES_PER_ENTRY * row * self.degree**self.dimension
        return float(_SETUP_BYTES_PER_VERTEX[self.dimension] + wider)


class MemoryDemand(NamedTuple):
    """What a run asks of a mesh, whichever method it takes."""

    steps: int = 1
    components: int = 1
    fields: bool = False
    degree: int = 1
    bends: bool = False

    def require(self, key: str, available: float, vertices: float, dimension: int) -> float:
        """Returns the bytes for set-up, noise, and any fields of one path."""
        per_unknown = 8 * (4 * (self.steps + 1) * self.fields + self.components)
        per_vertex = Elements(dimension, self.degree, self.bends).setup_bytes_per_vertex
        per_vertex += per_unknown * self.degree**dimension
        needed = _PROCESS_BYTES + vertices * per_vertex + 32 * self.steps * self.components
        require_memory(needed, available, key, "use a coarser mesh, fewer steps or more nodes")
        return needed


def require_memory(needed: float, available: float, key: str, advice: str) -> None:
    if fault := memory_fault(needed, available, key, advice):
        raise InputError(fault)


def memory_fault(needed: float, available: float, key: str, advice: str) -> str | None:
    if needed <= available:
        return None
    return (
        f"{key}: this needs about {needed / GB:.3g} GB of memory, and "
        f"{available / GB:.3g} GB is available; {advice}"
    )
