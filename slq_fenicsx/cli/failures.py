"""The handling of errors: one message and one exit status, however many ranks there are."""

import os
import signal
import sys
import time
import traceback
from collections.abc import Callable
from typing import NoReturn

from slq_fenicsx.runtime.errors import InputError, SlqError
from slq_fenicsx.runtime.launcher import foreign_launcher_message, launcher_rank
from slq_fenicsx.runtime.parallel import Comm

EXIT_SUCCESS = 0
EXIT_FAILURE = 1
EXIT_BAD_INPUT = 2
#: The shell's convention: 128 plus the number of SIGINT.
EXIT_INTERRUPTED = 130

# How long a failed process waits for the others. The value is empirical.
_GRACE_SECONDS = 3.0
# The pause between tests of a barrier, which leaves the core to ranks that are still working.
_POLL_SECONDS = 0.005
# Time for the launcher to forward a message before the job is aborted. The value is empirical.
_FORWARDING_SECONDS = 0.2


def report_foreign_launch(comm: Comm) -> bool:
    """Print an error and return True if the launcher of another MPI library started this process.

    Such a launcher starts separate one-rank copies, which would all write to the same folder.
    """
    message = foreign_launcher_message(comm.size)
    if message is None:
        return False
    if launcher_rank() == 0:
        _print_error(message)
    else:
        # Launchers kill every copy when the first one fails, and copy 0 may have yet to print.
        time.sleep(_GRACE_SECONDS)
    return True


def run_with_exit_status(comm: Comm, command: Callable[[], None]) -> int:
    """Run a command on every rank, print any error once, and return the exit status.

    If only some ranks fail, the job is aborted, since the others may be waiting for them.
    """
    # Failed ranks meet on a communicator of their own, as others may be inside a collective call.
    failure_comm = comm.Dup()
    # SIGTERM raises KeyboardInterrupt, so that the staging folder is cleaned up.
    previous_sigterm = signal.signal(signal.SIGTERM, signal.default_int_handler)
    # PETSc would take the SIGPIPE of `slq ... | head` for a crash.
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    try:
        command()
        return EXIT_SUCCESS
    except (Exception, KeyboardInterrupt) as error:
        status, message = _status_and_message(error)
        if comm.size > 1 and not _all_ranks_arrive(failure_comm):
            _abort(comm, status, message)
        if comm.rank == 0:
            _print_error(message)
        return max(failure_comm.allgather(status))
    finally:
        signal.signal(signal.SIGTERM, previous_sigterm)
        failure_comm.Free()


def _all_ranks_arrive(comm: Comm) -> bool:
    """Wait at a barrier for a limited time, and tell whether every rank reached it."""
    # Higher ranks wait longer, so that the lowest one that failed reports the error.
    deadline = time.monotonic() + _GRACE_SECONDS * (1 + comm.rank / comm.size)
    barrier = comm.Ibarrier()
    while not barrier.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(_POLL_SECONDS)
    return True


def _abort(comm: Comm, status: int, message: str) -> NoReturn:
    """Print this rank's error, and end all ranks."""
    _print_error(f"on rank {comm.rank}: {message}")
    time.sleep(_FORWARDING_SECONDS)
    comm.Abort(status)
    # MPICH's Abort can return before the launcher has acted.
    os._exit(status)


def _status_and_message(error: BaseException) -> tuple[int, str]:
    match error:
        case InputError():
            return EXIT_BAD_INPUT, str(error)
        case SlqError():
            return EXIT_FAILURE, str(error)
        case KeyboardInterrupt():
            return EXIT_INTERRUPTED, "interrupted"
        case MemoryError():
            return EXIT_FAILURE, "out of memory; lower solver.memory, or use a coarser mesh"
    details = "".join(traceback.format_exception(error)).rstrip()
    return EXIT_FAILURE, f"slq has failed unexpectedly; please report this\n{details}"


def _print_error(message: str) -> None:
    """Print a message after "error: ", with its further lines aligned below the first."""
    prefix = "error: "
    indentation = " " * len(prefix)
    print(prefix + message.replace("\n", f"\n{indentation}"), file=sys.stderr, flush=True)
