"""Form compilation that survives a killed run."""

import fcntl
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

import dolfinx.jit
import ufl
from dolfinx import fem

from slq_fenicsx.errors import SolverError
from slq_fenicsx.parallel import Comm, shared_errors


def compile_form(form: ufl.Form, comm: Comm) -> fem.Form:
    cache = dolfinx.jit.get_options()["cache_dir"] / "slq_fenicsx"
    with shared_errors(comm):
        try:
            with _tidy_cache(cache):
                return fem.form(form, jit_comm=MPI.COMM_SELF, jit_options={"cache_dir": cache})
        except Exception as error:
            raise SolverError(
                f"could not compile a form: {error}. This needs a C compiler and Python's headers "
                f"(gcc, libc6-dev, python3-dev), and room in {cache}; XDG_CACHE_HOME moves that"
            ) from error


@contextmanager
def _tidy_cache(cache: Path) -> Iterator[None]:
    """Clear out what killed runs left, under a lock that dies with its process."""
    cache.mkdir(parents=True, exist_ok=True)
    with (cache / "lock").open("w") as lock:
        # Where a cluster's file system has no locks, another process may be compiling right now.
        with suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_EX)
            _forget_unfinished(cache)
        yield


def _forget_unfinished(cache: Path) -> None:
    # FFCx takes a source file without its marker for a compilation in progress, and waits for it.
    for source in cache.glob("*.c"):
        if not source.with_suffix(".c.cached").exists():
            source.unlink(missing_ok=True)
