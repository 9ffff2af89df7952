"""The environment in which every public function computes."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.launcher import foreign_launch
from slq_fenicsx.runtime.machine import fair_threads
from slq_fenicsx.solvers.settings import Settings


@contextmanager
def working_with(settings: Settings) -> Iterator[Settings]:
    """Check the MPI launch, limit each rank's BLAS threads, and yield the settings unchanged.

    Raises:
        InputError: The processes were started by the launcher of another MPI library, so that
            each one is a separate one-rank job.
    """
    launch_error = foreign_launch(MPI.COMM_WORLD.size)
    if launch_error:
        raise InputError(launch_error)
    with fair_threads(settings.comm):
        yield settings
