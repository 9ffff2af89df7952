"""Several ranks: the tests marked `parallel`, run again under mpirun."""

from mpi4py import MPI

import numpy as np
import pytest

import slq_fenicsx as slq
from support import ROOT, WORLD, assert_close, run_python, small_problem, unit_mesh


@pytest.mark.slow
@pytest.mark.timeout(1000)
@pytest.mark.xdist_group("ranks")
@pytest.mark.parametrize("ranks", [2, 3])
def test_parallel_tests_pass_under_mpirun(ranks):
    # mpi4py's launcher aborts all ranks when one exits with a failure, so none is left waiting.
    options = ["-m", "parallel", "--rank-subset", "-qx", "-p", "no:cacheprovider"]
    command = ["-m", "mpi4py", "-m", "pytest", *options]
    process = run_python(*command, ranks=ranks, cwd=ROOT, timeout=980)
    assert process.returncode == 0, process.stdout[-4000:] + process.stderr[-2000:]


@pytest.mark.parallel
@pytest.mark.parametrize(("dimension", "cells"), [(1, 1), (1, 2), (2, 1), (2, 4), (3, 2)])
@pytest.mark.parametrize(
    "terms", [{}, {"absorbing": "x > 0.99", "control_boundary": "x > 0.99", "source": "t"}]
)
@pytest.mark.parametrize(
    ("gamma", "options"),
    [
        (1.0, {"modes": "dense"}),
        (1.0, {"modes": "krylov"}),
        (0.0, {"method": "cg"}),
        (0.0, {"method": "gradient", "iterations": 2, "paths": 1}),
    ],
)
def test_results_are_those_of_one_rank(dimension, cells, gamma, options, terms):
    """The smallest meshes leave ranks without cells, or without free unknowns."""

    def results_on(comm):
        problem = small_problem(
            unit_mesh(dimension, cells, comm),
            steps=3,
            fixed="x < 1e-9",
            displacement="x^2",
            speed="1+x",
            gamma=gamma,
            **terms,
        )
        solution = slq.solve(problem, tolerance=1e-10, **options)
        sample = solution.sample(2, probes=[[0.3] * dimension, [1.0] * dimension])
        numbers = [solution.dofs, solution.uncontrolled_cost, solution.path().cost, *sample.costs]
        return np.concatenate([numbers, sample.control.ravel(), sample.velocity.ravel()])

    assert_close(results_on(WORLD), results_on(MPI.COMM_SELF), 1e-10)
