"""The benchmarks' baselines solve the same problem as the package. Nothing is timed here."""

import json
import runpy
from importlib.util import find_spec

import pytest

import slq_fenicsx as slq
from support import (
    ROOT,
    assert_close,
    call_slq,
    overrides,
    paper_problem,
    read_summary,
    run_python,
    write_case,
)

BASELINES = runpy.run_path(ROOT / "benchmarks/baselines.py")
PROBLEM = BASELINES["PaperProblem"].on_grid(1, 16, steps=6)


def test_the_papers_algorithm_with_all_its_copies_gives_the_same_iterates():
    solution = slq.solve(paper_problem(16, steps=6), method="gradient", iterations=3, kappa=2.8)
    algorithm = BASELINES["ArtificialIterates"](PROBLEM, solution.path().increments)
    for _ in range(3):
        algorithm.iterate()
    assert_close(solution.sample(1, probes=PROBLEM.x).control[0], algorithm.path_controls, 1e-11)
    # Each of 3 iterations has 7 copies, each with 6 steps forwards and on average 3 backwards.
    assert algorithm.solves == 3 * 7 * (6 + 3)


def test_the_dense_riccati_recursion_gives_the_same_cost():
    expected = slq.solve(paper_problem(16, steps=6, gamma=1.5)).expected_cost
    assert BASELINES["dense_riccati"](PROBLEM, 1.5) == pytest.approx(expected, rel=1e-11)


@pytest.mark.slow
def test_the_timer_reports_every_part(tmp_path):
    timed_parts = set()
    case = write_case(tmp_path)
    for modes in ("krylov", "dense"):
        options = ["-o", tmp_path / modes, "-q", "--set", f"solver.modes={modes}"]
        process = run_python(ROOT / "benchmarks/timed_slq.py", "solve", case, *options)
        timed_parts |= set(json.loads(process.stdout)["parts"])
    assert timed_parts == set(runpy.run_path(ROOT / "benchmarks/run.py")["PARTS"])


@pytest.mark.skipif(not find_spec("dolfinx_adjoint"), reason="the baseline is optional")
def test_dolfinx_adjoint_finds_the_same_optimum(tmp_path):
    code = "import adjoint_baseline; print(adjoint_baseline.optimal_cost(6, steps=4))"
    baseline = float(run_python("-c", code, cwd=ROOT / "benchmarks").stdout)
    small = overrides("mesh.cells=6", "time.steps=4", "noise.sigma=0", "sampling.paths=1")
    assert call_slq("solve", ROOT / "benchmarks/cases/paper_2d.toml", "-qo", tmp_path, *small) == 0
    assert read_summary(tmp_path)["expected_cost"] == pytest.approx(baseline, rel=1e-8)


@pytest.mark.skipif(not find_spec("pymor"), reason="the baseline is optional")
def test_radi_finds_the_same_lqg_cost(tmp_path):
    code = "import radi_baseline; print(radi_baseline.seconds_and_bound(6, 24, 1e-6)[1])"
    baseline = float(run_python("-c", code, cwd=ROOT / "benchmarks").stdout.split()[-1])
    small = overrides("mesh.cells=6", "design.order=1")
    case = ROOT / "benchmarks/cases/design_2d.toml"
    assert call_slq("design", case, "-qo", tmp_path, *small) == 0
    assert read_summary(tmp_path)["optimal_cost"] == pytest.approx(baseline, rel=1e-3)
