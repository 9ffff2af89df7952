"""The environment in which every public function computes."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.launcher import foreign_launcher_message
from slq_fenicsx.runtime.machine import limit_blas_to_own_cores
from slq_fenicsx.solvers.settings import Settings


@contextmanager
def solver_context(settings: Settings) -> Iterator[Settings]:
    """Check the MPI launch, limit each rank's BLAS threads, and yield the settings unchanged.

    Raises:
        InputError: The processes were started by the launcher of another MPI library, so that
            each one is a separate one-rank job.
    """
    launch_error = foreign_launcher_message(MPI.COMM_WORLD.size)
    if launch_error:
        raise InputError(launch_error)
    with limit_blas_to_own_cores(settings.comm):
        yield settings
