import os
from itertools import groupby

# Several tests start more ranks than a small machine has cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")

from mpi4py import MPI

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--deal", action="store_true", help="run this rank count's share of the cases")


def pytest_collection_modifyitems(config, items):
    """Three ranks on two cores are slow, so they get every fifth case of a test, and two the rest.

    Each test still runs on both counts, and each of its cases on at least one.
    """
    if not config.getoption("deal"):
        return
    kept = []
    for _, group in groupby(items, key=lambda item: item.function):
        cases = list(group)
        for_three = cases[len(cases) // 2 % 5 :: 5]
        for_two = [case for case in cases if case not in for_three] or cases
        kept += for_three if MPI.COMM_WORLD.size > 2 else for_two
    items[:] = kept


@pytest.fixture
def shared_path(tmp_path_factory):
    """A temporary folder that is the same on every rank."""
    comm = MPI.COMM_WORLD
    return comm.bcast(tmp_path_factory.mktemp("shared") if comm.rank == 0 else None)
