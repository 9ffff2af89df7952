"""Ending a run: one message and one exit status, however many ranks there are."""

import os
import signal
import sys
import time
import traceback
from collections.abc import Callable

from slq_fenicsx.runtime.errors import InputError, SlqError
from slq_fenicsx.runtime.launcher import foreign_launch, launcher_rank
from slq_fenicsx.runtime.parallel import Comm

DONE = 0
FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130

_PATIENCE_SECONDS = 3.0


def refuse_foreign_launch(comm: Comm) -> bool:
    if (message := foreign_launch(comm.size)) is None:
        return False
    if launcher_rank() == 0:
        _print_error(message)
    else:
        # Launchers kill every copy when the first one fails, and copy 0 may have yet to speak.
        time.sleep(_PATIENCE_SECONDS)
    return True


def guarded(comm: Comm, work: Callable[[], None]) -> int:
    """Run a command. If a rank fails alone, it ends the others, which may be waiting for it."""
    # A communicator of its own, since the others may be in the middle of a collective call.
    failed = comm.Dup()
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    # PETSc would take `slq ... | head` for a crash.
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    try:
        work()
        return DONE
    except (Exception, KeyboardInterrupt) as error:
        status, message = _describe(error)
        if comm.size > 1 and not _all_arrive(failed):
            _print_error(f"on rank {comm.rank}: {message}")
            # Time for the launcher to pass the message on.
            time.sleep(0.2)
            comm.Abort(status)
            # MPICH's Abort can return before the launcher has acted.
            os._exit(status)
        if comm.rank == 0:
            _print_error(message)
        return max(failed.allgather(status))
    finally:
        signal.signal(signal.SIGTERM, previous)
        failed.Free()


def _all_arrive(comm: Comm) -> bool:
    # Higher ranks wait longer, so that the lowest one that failed is the one to speak.
    deadline = time.monotonic() + _PATIENCE_SECONDS * (1 + comm.rank / comm.size)
    barrier = comm.Ibarrier()
    while not barrier.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True


def _describe(error: BaseException) -> tuple[int, str]:
    match error:
        case InputError():
            return BAD_INPUT, str(error)
        case SlqError():
            return FAILED, str(error)
        case KeyboardInterrupt():
            return INTERRUPTED, "interrupted"
        case MemoryError():
            return FAILED, "out of memory; lower solver.memory, or use a coarser mesh"
    details = "".join(traceback.format_exception(error)).rstrip()
    return FAILED, f"slq has failed unexpectedly; please report this\n{details}"


def _print_error(message: str) -> None:
    print("error: " + message.replace("\n", "\n       "), file=sys.stderr, flush=True)
