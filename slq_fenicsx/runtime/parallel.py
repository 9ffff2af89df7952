"""MPI helpers that keep all ranks in step, also when one of them fails. All are collective."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, cast

from mpi4py import MPI

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import SlqError

type Comm = MPI.Intracomm


class _PersistentComms(NamedTuple):
    """A duplicate of a communicator, and its part on this node. Neither is ever freed."""

    duplicate: Comm
    node: Comm


_persistent_comms: list[_PersistentComms] = []


@contextmanager
def shared_errors(comm: Comm) -> Iterator[None]:
    """Raise on every rank if the body raises on any. The body must not communicate.

    If several ranks fail, all raise the error of the lowest one.
    """
    own_error = None
    try:
        yield
    except Exception as error:
        own_error = error
    no_rank = comm.size
    failed_rank = comm.allreduce(no_rank if own_error is None else comm.rank, MPI.MIN)
    if failed_rank == no_rank:
        return
    if comm.rank == failed_rank:
        assert own_error is not None
        comm.bcast(_picklable(own_error), root=failed_rank)
        # The original has the traceback.
        raise own_error
    raise comm.bcast(None, root=failed_rank)


def _picklable(error: Exception) -> Exception:
    """Return a copy of an error that can be sent to other ranks, if only as its text."""
    try:
        return cast(Exception, pickle.loads(pickle.dumps(error)))
    except Exception:
        return SlqError(f"{type(error).__name__}: {error}")


def call_on_root[T](comm: Comm, work: Callable[[], T]) -> T:
    """Call `work` on rank 0 only, and give every rank its result or its error."""
    with shared_errors(comm):
        result = work() if comm.rank == 0 else None
    if comm.size > 1:
        result = comm.bcast(result)
    return cast(T, result)


def global_sum(comm: Comm, local: Array) -> Array:
    """Sum an array elementwise over all ranks. On one rank the result is `local`, not a copy."""
    if comm.size == 1:
        return local
    total = np.array(local, dtype=np.float64, order="C")
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


def global_max_abs(comm: Comm, local: Array) -> float:
    """Return the largest absolute value of any entry on any rank, or 0 if there are none."""
    # Unlike np.abs, this makes no temporary of the array's size.
    largest = max(local.max(initial=0.0), -local.min(initial=0.0))
    return float(comm.allreduce(float(largest), MPI.MAX))


def persistent_comm(comm: Comm) -> Comm:
    """Return a communicator over the same ranks that is created once and never freed.

    In parallel, PETSc parks dropped objects on their communicator until a collective clean-up. On
    a mesh's own communicator they would leak with the mesh, and with them one of the 2048
    communicators that MPICH allows.
    """
    return _find_or_create_persistent(comm).duplicate


def node_comm(comm: Comm) -> Comm:
    """Return the communicator of those ranks that are on this rank's node. It is never freed."""
    return _find_or_create_persistent(comm).node


def _find_or_create_persistent(comm: Comm) -> _PersistentComms:
    for comms in _persistent_comms:
        if comms.duplicate.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            return comms
    comms = _PersistentComms(
        duplicate=comm.Dup(), node=cast(Comm, comm.Split_type(MPI.COMM_TYPE_SHARED))
    )
    _persistent_comms.append(comms)
    return comms
