"""How much memory there is, and how much a run needs at least."""

import math

from mpi4py import MPI

from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.machine import address_space, node_memory, share_of_node
from slq_fenicsx.runtime.parallel import Comm

GB = 1e9
_PROCESS_BYTES = 0.15 * GB
# By dimension: mesh, matrices and the P3 space that data pass through, on the safe side.
_SETUP_BYTES_PER_VERTEX = {1: 900, 2: 2_300, 3: 14_000}


def machine_memory(comm: Comm) -> float:
    """Bytes on all the nodes of a run, supposing that its ranks need equal shares."""
    mine = min(node_memory() / share_of_node(comm).ranks, address_space())
    return float(comm.size * comm.allreduce(mine, MPI.MIN))


def factor_bytes(unknowns: float, dimension: int) -> float:
    """The size of a sparse Cholesky factor under nested dissection."""
    fill = {1: 8.0, 2: 4.0 * math.log2(unknowns + 2), 3: 14.0 * unknowns ** (1 / 3)}
    return 8 * unknowns * fill[dimension]


def require_least_memory(
    key: str,
    available: float,
    vertices: float,
    dimension: int,
    steps: int,
    components: int,
    fields: bool = True,
) -> float:
    """Returns the bytes that every method needs: set-up, noise, and any fields of one path."""
    per_vertex = _SETUP_BYTES_PER_VERTEX[dimension] + 8 * (4 * (steps + 1) * fields + components)
    needed = _PROCESS_BYTES + vertices * per_vertex + 32 * steps * components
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
