"""The benchmarks' baselines solve the same problem as the package. Nothing is timed here."""

import json
import runpy

import pytest

import slq_fenicsx as slq
from support import ROOT, assert_close, paper_problem, run_python, write_case

BASELINES = runpy.run_path(ROOT / "benchmarks/baselines.py")
PROBLEM = BASELINES["PaperProblem"].on_grid(1, 16, steps=6)


def test_the_papers_algorithm_with_all_its_copies_gives_the_same_iterates():
    solution = slq.solve(paper_problem(16, steps=6), method="gradient", iterations=3, kappa=2.8)
    algorithm = BASELINES["ArtificialIterates"](PROBLEM, solution.path().increments)
    for _ in range(3):
        algorithm.iterate()
    assert_close(solution.sample(1, probes=PROBLEM.x).control[0], algorithm.path, 1e-11)
    assert algorithm.solves == 3 * 7 * 6 * 3 / 2


def test_the_dense_riccati_recursion_gives_the_same_cost():
    expected = slq.solve(paper_problem(16, steps=6, gamma=1.5)).expected_cost
    assert BASELINES["dense_riccati"](PROBLEM, 1.5) == pytest.approx(expected, rel=1e-11)


def test_the_stopwatch_finds_every_part(tmp_path):
    options = ["-o", tmp_path / "out", "-q", "--set", "solver.modes=krylov"]
    done = run_python(ROOT / "benchmarks/timed_slq.py", "solve", write_case(tmp_path), *options)
    parts = runpy.run_path(ROOT / "benchmarks/run.py")["PARTS"]
    assert set(json.loads(done.stdout)["parts"]) == set(parts), done.stderr
