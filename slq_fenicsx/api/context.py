"""What every public function does before its work."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.launcher import foreign_launch
from slq_fenicsx.runtime.machine import fair_threads
from slq_fenicsx.solvers.settings import Settings


@contextmanager
def working_with(settings: Settings) -> Iterator[Settings]:
    if fault := foreign_launch(MPI.COMM_WORLD.size):
        raise InputError(fault)
    with fair_threads(settings.comm):
        yield settings
