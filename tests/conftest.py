"""Settings for all tests, and the choice of the cases that run again under mpirun."""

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


# Three ranks on two cores are slow, so they run only one case in so many.
THREE_RANK_STRIDE = 10


def pytest_addoption(parser):
    parser.addoption(
        "--rank-subset", action="store_true", help="run only the cases for this number of ranks"
    )


def pytest_collection_modifyitems(config, items):
    """Start with the longest test, and with --rank-subset keep only some cases of each test."""
    # The longest test must not be the last that a worker takes.
    items.sort(key=lambda item: item.name != "test_tutorial")
    if not config.getoption("rank_subset"):
        return
    kept = []
    for _, cases in groupby(items, key=lambda item: item.function):
        kept.extend(cases_for_ranks(list(cases), MPI.COMM_WORLD.size))
    items[:] = kept


def cases_for_ranks(cases, ranks):
    """Return the cases of one test that run on two ranks, or on more.

    Together, the two runs cover each value of each parameter. Every test gets at least its middle
    case on three ranks, where a small mesh often leaves a rank without cells.
    """
    cases = covering_subset(cases)
    middle = len(cases) // 2
    on_three_ranks = cases[middle % THREE_RANK_STRIDE :: THREE_RANK_STRIDE]
    if ranks > 2:
        return on_three_ranks
    return [case for case in cases if case not in on_three_ranks]


def covering_subset(cases):
    """Choose greedily a few cases of a test, among which each value of each parameter occurs."""

    def parameter_values(case):
        if not hasattr(case, "callspec"):
            return {"no parameters"}
        # Values such as dicts cannot be hashed, so their identity stands for them.
        return {(name, id(value)) for name, value in case.callspec.params.items()}

    chosen = []
    missing = set().union(*map(parameter_values, cases))
    while missing:
        best = max(cases, key=lambda case: len(parameter_values(case) & missing))
        chosen.append(best)
        missing -= parameter_values(best)
    return chosen


@pytest.fixture
def shared_path(tmp_path_factory):
    """A temporary folder that is the same on every rank."""
    comm = MPI.COMM_WORLD
    return comm.bcast(tmp_path_factory.mktemp("shared") if comm.rank == 0 else None)
