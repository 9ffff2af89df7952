import os
from itertools import groupby

# Several tests start more ranks than a small machine has cores. Beside other tests, a rank that
# waits should sleep at once. Alone, that would triple the time, so it sleeps after a while.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", str(int("PYTEST_XDIST_WORKER" in os.environ)))

from mpi4py import MPI

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--deal", action="store_true", help="run this rank count's share of the cases")


def pytest_collection_modifyitems(config, items):
    """One rank runs every case of a test. Several ranks run each value of each of its parameters.

    Three ranks on two cores are slow, so they get every tenth of those cases, and two the rest.
    Each test runs on three, some of which then often have no cells.
    """
    # The longest test must not be the last that a worker takes.
    items.sort(key=lambda item: item.name != "test_tutorial")
    if not config.getoption("deal"):
        return
    kept = []
    for _, group in groupby(items, key=lambda item: item.function):
        cases = covering(list(group))
        for_three = cases[len(cases) // 2 % 10 :: 10]
        for_two = [case for case in cases if case not in for_three]
        kept += for_three if MPI.COMM_WORLD.size > 2 else for_two
    items[:] = kept


def covering(cases):
    """Few of the cases, among which each value of each parameter occurs."""

    def values(case):
        given = case.callspec.params.items() if hasattr(case, "callspec") else [("", None)]
        return {(name, id(value)) for name, value in given}

    chosen = []
    missing = set().union(*map(values, cases))
    while missing:
        chosen.append(max(cases, key=lambda case: len(values(case) & missing)))
        missing -= values(chosen[-1])
    return chosen


@pytest.fixture
def shared_path(tmp_path_factory):
    """A temporary folder that is the same on every rank."""
    comm = MPI.COMM_WORLD
    return comm.bcast(tmp_path_factory.mktemp("shared") if comm.rank == 0 else None)
