"""`slq solve`, `check` and `example`, and what they write."""

import json
import shutil

import numpy as np
import pytest
import pyvista

import slq_fenicsx as slq
from support import (
    PAPER,
    QUANTITIES,
    ROOT,
    assert_close,
    overrides,
    read_summary,
    read_table,
    run_python,
    run_slq,
    slq_here,
    unit_mesh,
    write_case,
)


def test_the_papers_example(tmp_path, capsys):
    assert slq_here("example", "paper", "-o", tmp_path) == 0
    assert slq_here("solve", tmp_path / "paper.toml", "-o", tmp_path / "out") == 0
    assert "1.126050195" in capsys.readouterr().out
    summary = read_summary(tmp_path / "out")
    stated = {"format": 1, "method": "feedback", "dofs": 99, "steps": 60, "ranks": 1, "paths": 1000}
    stated |= {"seed": 0, "converged": True, "iterations": 0, "cost_history": [], "warnings": []}
    assert {key: summary[key] for key in stated} == stated
    assert summary["error_estimate"] < 1e-6 < summary["seconds"]
    assert summary["versions"]["slq_fenicsx"] == slq.__version__
    costs = read_table(tmp_path / "out/costs.csv")["cost"]
    assert summary["sampled_cost"]["mean"] == pytest.approx(costs.mean(), rel=1e-13)


def test_the_files_hold_what_the_api_gives(tmp_path):
    settings = overrides(
        "sampling.paths=3", "sampling.seed=4", "output.statistics=true", "output.every=3"
    )
    assert slq_here("solve", write_case(tmp_path), "-o", tmp_path / "out", *settings) == 0
    data = {"displacement": "sin(pi*x)", "sigma": ["x*(1-x)", "1-t"], "target": "x*t"}
    solution = slq.solve(slq.Problem(unit_mesh(1, 8), final_time=1, steps=4, alpha=0.01, **data))
    sample = solution.sample(3, 4, [0.25, 0.6])
    moments = solution.probe_statistics([0.25, 0.6])

    table, statistics = (
        read_table(tmp_path / "out" / name) for name in ("probes.csv", "statistics.csv")
    )
    assert list(table) == ["path", "step", "time", "probe", *QUANTITIES]
    assert (
        np.array([table["path"], table["step"], table["probe"]])
        == np.indices((3, 5, 2)).reshape(3, -1)
    ).all()
    assert (table["time"] == table["step"] / 4).all()
    assert (np.isnan(table["control"]) == (table["step"] == 4)).all()
    reader = pyvista.get_reader(tmp_path / "out/solution.pvd")
    assert reader.time_values == [0, 0.75, 1]
    reader.set_active_time_value(0.75)
    grid = reader.read()[0]
    at = np.abs(grid.points[:, 0] - 0.25).argmin()
    for name in QUANTITIES:
        assert_close(table[name][~np.isnan(table[name])], getattr(sample, name).ravel(), 1e-13)
        assert grid[name][at] == pytest.approx(getattr(sample, name)[0, 3, 0])
        for key in (f"{name}_mean", f"{name}_std"):
            assert grid[key][at] == pytest.approx(getattr(moments, key)[3, 0])
            assert statistics[key][6] == pytest.approx(getattr(moments, key)[3, 0])


def test_the_written_case_repeats_the_run(tmp_path):
    np.save(tmp_path / "dw.npy", np.random.default_rng(0).normal(size=(4, 2)))
    options = ["--increments", tmp_path / "dw.npy", *overrides("noise.gamma=1", "sampling.paths=9")]
    assert slq_here("solve", write_case(tmp_path), "-o", tmp_path / "first", *options) == 0
    (tmp_path / "dw.npy").unlink()
    assert slq_here("solve", tmp_path / "first/case.toml", "-o", tmp_path / "second") == 0
    assert read_summary(tmp_path / "first")["paths"] == 1
    assert (tmp_path / "first/probes.csv").read_text() == (
        tmp_path / "second/probes.csv"
    ).read_text()


@pytest.mark.parametrize(("name", "size"), [("membrane", 2 - np.pi * 0.15**2), ("room", 21.5)])
def test_mesh_files_on_one_and_two_ranks(tmp_path, name, size):
    settings = overrides("time.steps=4", "sampling.paths=2", "mesh.refine=0")
    grids = []
    for ranks in (1, 2):
        out = tmp_path / str(ranks)
        done = run_slq("solve", ROOT / f"meshes/{name}.toml", "-o", out, *settings, ranks=ranks)
        assert (done.returncode, done.stdout.count("expected cost")) == (0, 1), done.stderr
        reader = pyvista.get_reader(out / "solution.pvd")
        reader.set_active_time_point(3)
        grids.append(reader.read()[0].integrate_data())
        assert grids[-1]["Area" if name == "membrane" else "Volume"][0] == pytest.approx(
            size, rel=0.01
        )
    one, two = (read_table(tmp_path / ranks / "probes.csv") for ranks in "12")
    for field in QUANTITIES:
        assert_close(np.nan_to_num(two[field]), np.nan_to_num(one[field]), 1e-6)
        assert grids[1][field][0] == pytest.approx(grids[0][field][0], rel=1e-6)


def test_fields_are_written_when_a_rank_has_no_cells(tmp_path):
    settings = overrides("mesh.cells=2", "output.statistics=true")
    done = run_slq("solve", write_case(tmp_path), "-o", tmp_path / "out", "-q", *settings, ranks=3)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    grid = pyvista.read(tmp_path / "out/solution.pvd")[0]
    assert (grid.n_cells, grid["displacement"].max()) == (2, pytest.approx(1))


def test_check_describes_the_mesh_and_lists_its_tags(capsys):
    assert slq_here("check", ROOT / "meshes/membrane.toml", "--json") == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["dimension"], facts["cell_type"], facts["method"]) == (2, "triangle", "feedback")
    assert [tag["name"] for tag in facts["tags"]] == ["skin", "actuator", "clamp"]
    assert facts["cells"] == facts["tags"][0]["count"] + facts["tags"][1]["count"]
    assert slq_here("check", ROOT / "meshes/membrane.toml") == 0
    assert "actuator (2)" in capsys.readouterr().out


def test_every_example_is_listed_and_valid(tmp_path, capsys):
    assert slq_here("example") == 0
    names = [line.split()[0] for line in capsys.readouterr().out.splitlines()]
    assert names == sorted(file.stem for file in PAPER.parent.glob("*.toml"))
    for name in names:
        assert slq_here("example", name, "-o", tmp_path) == 0
        assert slq_here("check", tmp_path / f"{name}.toml") == 0
    assert "warning" not in capsys.readouterr().err


def test_an_edited_example_is_not_replaced(tmp_path):
    (tmp_path / "paper.toml").write_text("mine")
    assert slq_here("example", "paper", "-o", tmp_path) == 2
    assert (tmp_path / "paper.toml").read_text() == "mine"


def test_the_wheel_holds_all_that_the_command_needs(tmp_path):
    built = run_python("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT)
    assert built.returncode == 0, built.stderr
    shutil.unpack_archive(next(tmp_path.glob("*.whl")), tmp_path / "site", "zip")
    there = {"cwd": tmp_path, "env": {"PYTHONPATH": str(tmp_path / "site")}}
    assert (
        str(tmp_path)
        in run_python("-c", "import slq_fenicsx as s; print(s.__file__)", **there).stdout
    )
    assert run_slq("example", "paper", **there).returncode == 0
    assert "1.126050195" in run_slq("solve", "paper.toml", **there).stdout
