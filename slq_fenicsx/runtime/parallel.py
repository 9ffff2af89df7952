"""MPI helpers that keep all ranks in step, also when one of them fails."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import cast

from mpi4py import MPI

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import SlqError

type Comm = MPI.Intracomm

_lasting: list[tuple[Comm, Comm]] = []


@contextmanager
def shared_errors(comm: Comm) -> Iterator[None]:
    """Raise on every rank if the body raises on any. The body must not communicate."""
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    culprit = comm.allreduce(comm.size if failure is None else comm.rank, MPI.MIN)
    if culprit == comm.size:
        return
    mine = failure if comm.rank == culprit else None
    theirs = comm.bcast(mine and _portable(mine), root=culprit)
    raise mine or theirs


def _portable(error: Exception) -> Exception:
    try:
        return cast(Exception, pickle.loads(pickle.dumps(error)))
    except Exception:
        return SlqError(f"{type(error).__name__}: {error}")


def on_root[T](comm: Comm, work: Callable[[], T]) -> T:
    """Do work on rank 0, and give every rank its result or its error."""
    with shared_errors(comm):
        result = work() if comm.rank == 0 else None
    return cast(T, result if comm.size == 1 else comm.bcast(result))


def global_sum(comm: Comm, local: Array) -> Array:
    if comm.size == 1:
        return local
    total = np.array(local, dtype=np.float64, order="C")
    comm.Allreduce(MPI.IN_PLACE, total)
    return total


def global_peak(comm: Comm, local: Array) -> float:
    """The largest absolute value on any rank."""
    peak = max(local.max(initial=0.0), -local.min(initial=0.0))
    return float(comm.allreduce(float(peak), MPI.MAX))


def lasting_comm(comm: Comm) -> Comm:
    """A communicator over the same ranks that is made once and never freed.

    In parallel, PETSc parks dropped objects on their communicator until a collective clean-up. On
    a mesh's own communicator they would be lost with the mesh, and MPICH has only 2048 to lose.
    """
    return _lasting_entry(comm)[0]


def node_comm(comm: Comm) -> Comm:
    """Those of the ranks that share this one's node. It is never freed either."""
    return _lasting_entry(comm)[1]


def _lasting_entry(comm: Comm) -> tuple[Comm, Comm]:
    for entry in _lasting:
        if entry[0].Compare(comm) in (MPI.IDENT, MPI.CONGRUENT):
            return entry
    _lasting.append((comm.Dup(), cast(Comm, comm.Split_type(MPI.COMM_TYPE_SHARED))))
    return _lasting[-1]
