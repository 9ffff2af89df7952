"""`slq response`: its output folder, its terminal output and its figures."""

import re

import numpy as np
import pytest
import pyvista
from scipy.integrate import trapezoid

from mesh_files import write_file
from support import ROOT, WORLD, call_slq, overrides, read_summary, read_table

CASE = """
mesh = { shape = "interval", cells = 12 }
medium = { damping = 0.2, viscosity = 0.004 }
disturbances = [{ point = 0.2, spectrum = [[0.2, 1.0], [2.0, 1.0]] }]
goals = [{ point = 0.25, name = "$\\\\bad{$", limit = 3 }, { point = 0.6, quantity = "velocity" }]
output.probes = [[0.25]]
"""


@pytest.mark.slow
@pytest.mark.parallel
def test_the_folder_holds_spectra_and_a_field_that_agree_with_the_summary(
    shared_path, capsys, monkeypatch
):
    monkeypatch.chdir(shared_path)
    assert call_slq("response", write_file(shared_path / "a.toml", CASE)) == 0
    out = shared_path / "a-response"
    summary = read_summary(out)
    assert summary["converged"]
    assert summary["error_estimate"] < 1e-9
    assert summary["goals"] == ["$\\bad{$", "goal 1"]
    assert len(summary["spectra"]) == 1

    table = read_table(out / "spectra.csv")
    assert list(table) == ["frequency", "cost", "probe_0", "goal_0", "goal_1"]
    integrals = [
        trapezoid(table[name], table["frequency"]) for name in ("cost", "goal_0", "goal_1")
    ]
    assert integrals == pytest.approx([summary["cost"], *np.square(summary["goal_rms"])], rel=0.02)
    np.testing.assert_allclose(table["probe_0"], table["goal_0"], atol=1e-9 * table["goal_0"].max())

    if WORLD.rank == 0:
        assert f"{summary['goal_rms'][0]:.4g} (limit 3)" in capsys.readouterr().out
        grid = pyvista.read(out / "rms.pvd").combine()
        at_goal = grid["rms"][np.isclose(grid.points[:, 0], 0.25)]
        assert at_goal[0] == pytest.approx(summary["goal_rms"][0], rel=1e-6)
    if WORLD.size == 1:
        assert call_slq("plot", out) == 0
        pictures = {file.stem for file in out.glob("*.png")}
        assert pictures == {"setup", "spectra", "disturbances", "rms"}


def test_an_unconverged_response_is_kept_and_marked(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("slq_fenicsx.synthesis.reduction.hierarchy._MAX_SIZE", 100)
    settings = overrides(
        "mesh.cells=1000",
        "medium.viscosity=0",
        "disturbances=[{point=0.6}]",
        "output.fields=false",
    )
    out = tmp_path / "out"
    assert call_slq("response", write_file(tmp_path / "a.toml", CASE), "-o", out, *settings) == 1
    assert "may be off" in capsys.readouterr().err
    assert not read_summary(out)["converged"]
    assert not (out / "rms.pvd").exists()


@pytest.mark.slow
def test_the_plate_of_the_manual_is_near_miles_equation_for_its_first_mode(tmp_path):
    page = (ROOT / "docs/response.md").read_text()
    (case,) = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    out = tmp_path / "out"
    assert call_slq("response", write_file(tmp_path / "plate.toml", case), "-o", out) == 0

    rigidity = 70e9 * 1.5e-3**3 / (12 * (1 - 0.33**2))
    omega = np.pi**2 * (0.3**-2 + 0.2**-2) * np.sqrt(rigidity / (2700 * 1.5e-3))
    quality = 25
    participation = 16 / np.pi**2
    miles = 9.81 * np.sqrt(omega / 4 * quality * 0.04)
    assert read_summary(out)["goal_rms"] == pytest.approx(
        [participation * miles / omega**2], rel=0.03
    )
