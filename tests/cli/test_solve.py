"""`slq solve`, `check` and `example`, and what they write."""

import json
import shutil

import numpy as np
import pytest
import pyvista

import slq_fenicsx as slq
from support import (
    PAPER_CASE,
    QUANTITIES,
    ROOT,
    assert_close,
    call_slq,
    overrides,
    read_summary,
    read_table,
    run_python,
    run_slq,
    unit_mesh,
    write_case,
)

# The optimal expected cost of the example in the paper, as the command prints it.
PAPER_COST = "1.126050195"


@pytest.mark.slow
def test_the_papers_example(tmp_path, capsys):
    assert call_slq("example", "paper", "-o", tmp_path) == 0
    assert call_slq("solve", tmp_path / "paper.toml", "-o", tmp_path / "out") == 0
    assert PAPER_COST in capsys.readouterr().out
    summary = read_summary(tmp_path / "out")
    expected = {
        "format": 1,
        "method": "feedback",
        "dofs": 99,
        "steps": 60,
        "ranks": 1,
        "paths": 1000,
        "seed": 0,
        "converged": True,
        "iterations": 0,
        "cost_history": [],
        "warnings": [],
    }
    assert {key: summary[key] for key in expected} == expected
    assert summary["error_estimate"] < 1e-6
    assert summary["seconds"] > 1e-6
    assert summary["versions"]["slq_fenicsx"] == slq.__version__
    costs = read_table(tmp_path / "out/costs.csv")["cost"]
    assert summary["sampled_cost"]["mean"] == pytest.approx(costs.mean(), rel=1e-13)


def test_the_files_hold_what_the_api_gives(tmp_path):
    settings = overrides(
        "sampling.paths=3", "sampling.seed=4", "output.statistics=true", "output.every=3"
    )
    out = tmp_path / "out"
    assert call_slq("solve", write_case(tmp_path), "-o", out, *settings) == 0
    problem = slq.Problem(
        unit_mesh(1, 8),
        final_time=1,
        steps=4,
        alpha=0.01,
        displacement="sin(pi*x)",
        sigma=["x*(1-x)", "1-t"],
        target="x*t",
    )
    solution = slq.solve(problem)
    probes = [0.25, 0.6]
    samples = solution.sample(paths=3, seed=4, probes=probes)
    statistics = solution.probe_statistics(probes)

    probe_table = read_table(out / "probes.csv")
    assert list(probe_table) == ["path", "step", "time", "probe", *QUANTITIES]
    # The rows run over 3 paths, 5 times and 2 probes, and the last varies fastest.
    row_indices = np.array([probe_table["path"], probe_table["step"], probe_table["probe"]])
    assert (row_indices == np.indices((3, 5, 2)).reshape(3, -1)).all()
    assert (probe_table["time"] == probe_table["step"] / 4).all()
    assert (np.isnan(probe_table["control"]) == (probe_table["step"] == 4)).all()

    # Compare all files at step 3 and at the first probe, which is a node of the mesh.
    step = 3
    reader = pyvista.get_reader(out / "solution.pvd")
    assert reader.time_values == [0, 0.75, 1]
    reader.set_active_time_value(0.75)
    grid = reader.read()[0]
    node = np.abs(grid.points[:, 0] - probes[0]).argmin()
    statistics_table = read_table(out / "statistics.csv")
    statistics_row = step * len(probes)
    for quantity in QUANTITIES:
        sampled = getattr(samples, quantity)
        column = probe_table[quantity]
        assert_close(column[~np.isnan(column)], sampled.ravel(), 1e-13)
        assert grid[quantity][node] == pytest.approx(sampled[0, step, 0])
        for name in (f"{quantity}_mean", f"{quantity}_std"):
            expected = getattr(statistics, name)[step, 0]
            assert grid[name][node] == pytest.approx(expected)
            assert statistics_table[name][statistics_row] == pytest.approx(expected)


def test_the_written_case_repeats_the_run(tmp_path):
    increments_file = tmp_path / "dw.npy"
    first = tmp_path / "first"
    second = tmp_path / "second"
    np.save(increments_file, np.random.default_rng(0).normal(size=(4, 2)))
    options = ["--increments", increments_file, *overrides("noise.gamma=1", "sampling.paths=9")]
    assert call_slq("solve", write_case(tmp_path), "-o", first, *options) == 0

    increments_file.unlink()
    assert call_slq("solve", first / "case.toml", "-o", second) == 0
    assert read_summary(first)["paths"] == 1
    assert (first / "probes.csv").read_text() == (second / "probes.csv").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "measure_name", "measure"),
    [("membrane", "Area", 2 - np.pi * 0.15**2), ("room", "Volume", 21.5)],
)
def test_mesh_files_give_the_same_results_on_one_and_two_ranks(
    tmp_path, name, measure_name, measure
):
    settings = overrides("time.steps=4", "sampling.paths=2", "mesh.refine=0")

    def solve_on(ranks):
        """Return the table of the probes, and the integrals of the fields at step 3."""
        out = tmp_path / str(ranks)
        result = run_slq("solve", ROOT / f"meshes/{name}.toml", "-o", out, *settings, ranks=ranks)
        assert result.returncode == 0, result.stderr
        assert result.stdout.count("expected cost") == 1
        reader = pyvista.get_reader(out / "solution.pvd")
        reader.set_active_time_point(3)
        integrals = reader.read()[0].integrate_data()
        assert integrals[measure_name][0] == pytest.approx(measure, rel=0.01)
        return read_table(out / "probes.csv"), integrals

    serial_probes, serial_integrals = solve_on(ranks=1)
    parallel_probes, parallel_integrals = solve_on(ranks=2)
    for field in QUANTITIES:
        expected = np.nan_to_num(serial_probes[field])
        assert_close(np.nan_to_num(parallel_probes[field]), expected, 1e-6)
        assert parallel_integrals[field][0] == pytest.approx(serial_integrals[field][0], rel=1e-6)


@pytest.mark.slow
def test_fields_are_written_when_a_rank_has_no_cells(tmp_path):
    out = tmp_path / "out"
    settings = overrides("mesh.cells=2", "output.statistics=true")
    result = run_slq("solve", write_case(tmp_path), "-o", out, "-q", *settings, ranks=3)
    assert result.returncode == 0, result.stderr
    assert result.stdout == ""
    assert result.stderr == ""
    grid = pyvista.read(out / "solution.pvd")[0]
    assert grid.n_cells == 2
    assert grid["displacement"].max() == pytest.approx(1)


@pytest.mark.slow
def test_check_describes_the_mesh_and_lists_its_tags(capsys):
    assert call_slq("check", ROOT / "meshes/membrane.toml", "--json") == 0
    report = json.loads(capsys.readouterr().out)
    assert report["dimension"] == 2
    assert report["cell_type"] == "triangle"
    assert report["method"] == "feedback"
    assert [tag["name"] for tag in report["tags"]] == ["skin", "actuator", "clamp"]
    counts = {tag["name"]: tag["count"] for tag in report["tags"]}
    assert report["cells"] == counts["skin"] + counts["actuator"]

    assert call_slq("check", ROOT / "meshes/membrane.toml") == 0
    assert "actuator (2)" in capsys.readouterr().out


@pytest.mark.slow
def test_every_example_is_listed_and_valid(tmp_path, capsys):
    assert call_slq("example") == 0
    names = [line.split()[0] for line in capsys.readouterr().out.splitlines()]
    assert names == sorted(file.stem for file in PAPER_CASE.parent.glob("*.toml"))
    for name in names:
        assert call_slq("example", name, "-o", tmp_path) == 0
        assert call_slq("check", tmp_path / f"{name}.toml") == 0
    assert "warning" not in capsys.readouterr().err


def test_an_edited_example_is_not_replaced(tmp_path):
    (tmp_path / "paper.toml").write_text("mine")
    assert call_slq("example", "paper", "-o", tmp_path) == 2
    assert (tmp_path / "paper.toml").read_text() == "mine"


@pytest.mark.slow
def test_the_wheel_holds_all_that_the_command_needs(tmp_path):
    built = run_python("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT)
    assert built.returncode == 0, built.stderr
    wheel = next(tmp_path.glob("*.whl"))
    shutil.unpack_archive(wheel, tmp_path / "site", "zip")

    from_wheel = {"cwd": tmp_path, "env": {"PYTHONPATH": str(tmp_path / "site")}}
    imported = run_python("-c", "import slq_fenicsx; print(slq_fenicsx.__file__)", **from_wheel)
    assert str(tmp_path) in imported.stdout
    assert run_slq("example", "paper", **from_wheel).returncode == 0
    assert PAPER_COST in run_slq("solve", "paper.toml", **from_wheel).stdout
