"""What the commands say and write of supports, attachments, filters and goals."""

import json

import numpy as np
import pytest
from PIL import Image, ImageColor
from scipy.io import loadmat
from scipy.linalg import eigh

from mesh_files import saved
from slq_fenicsx.figures.setup import STYLES
from support import (
    ROOT,
    WORLD,
    assert_close,
    overrides,
    read_summary,
    read_table,
    slq_here,
)

MOUNTED = """
mesh = { shape = "interval", cells = 6, size = 0.4 }
beam = { young = 70e9, density = 2700, area = 6e-5, inertia = 2e-11 }
medium = { damping = 4, viscosity = 5e-5 }
boundary.clamped = "x < 1e-9"
supports = [{ point = 0.11 }]
attachments = [
    { point = 0.4, mass = 0.01 },
    { name = "tuned", kind = "absorber", point = 0.3, mass = 0.005, stiffness = 60, damping = 0.2 },
]
design = { order = 2, sample_time = 1e-3, uncertainty = 0 }

[[actuators]]
name = "patch"
kind = "piezo"
point = 0.2
size = 0.05
patch = { thickness = 2e-4, young = 6e10, density = 7800, d31 = -2e-10, width = 0.02, sides = 2 }
limit = 20
"""
SHAKEN = f"""{MOUNTED}
saturation = 30
filter = "1/(1 + s/3000)"

[[sensors]]
point = 0.4
quantity = "acceleration"
filter = "lowpass(300)"
noise = 1e-3

[[disturbances]]
kind = "base"
spectrum = "table.csv"

[[goals]]
name = "tip"
point = 0.4

[[goals]]
on = "tuned"
weight = 0
"""


def shaken(folder):
    saved(folder / "table.csv", "Hz;PSD\n5;0,01\n60;0,01\n")
    return saved(folder / "a.toml", SHAKEN)


def test_check_tells_what_is_held_mounted_and_filtered(tmp_path, capsys):
    assert slq_here("check", shaken(tmp_path), "--json") == 0
    facts = json.loads(capsys.readouterr().out)
    mass = 2700 * 6e-5 * 0.4 + 2 * 7800 * 2e-4 * 0.02 * 0.05 + 0.015
    assert (facts["mass"], facts["attached_mass"]) == pytest.approx((mass, 0.015))
    assert facts["moments_for_a_volt"] == {"patch": pytest.approx(6e10 * 0.02 * 2.2e-3 * 2e-10)}
    assert [one["corners"] for one in facts["filters"]] == [[477.5], [300]]
    assert facts["held"].items() >= {"clamped": 1, "free": 1, "points": 1}.items()
    fit = facts["spectra"][0]
    assert fit["table_rms"] ** 2 == pytest.approx(0.01 * (5 / 7 + 55 + 60 / 5))
    assert fit["error_db"] < 0.3 and fit["rms"] == pytest.approx(fit["table_rms"], rel=0.02)

    assert slq_here("check", tmp_path / "a.toml") == 0
    said = capsys.readouterr().out
    assert "0.000528 for a volt" in said and "477.5" in said and "default" not in said
    bare = saved(tmp_path / "b.toml", "\n".join(MOUNTED.splitlines()[:3]))
    assert slq_here("check", bare) == 0
    assert "2 facet(s) simply supported; that is only the default" in capsys.readouterr().out


@pytest.mark.parallel
def test_design_reports_the_goals_and_solve_records_them(shared_path, capsys):
    out = shared_path / "out"
    run = shared_path / "run"
    assert slq_here("design", shaken(shared_path), "-o", out) == 0
    summary = read_summary(out)
    spectra = read_table(out / "spectra.csv")
    assert summary["goals"] == ["tip", "goal 1"] and (out / "controller.h").exists()
    assert summary["cost"] == pytest.approx(summary["goal_rms"][0] ** 2 / 2)
    for prefix in ("", "uncontrolled_"):
        squares = [np.trapezoid(spectra[f"{prefix}goal_{k}"], spectra["frequency"]) for k in (0, 1)]
        np.testing.assert_allclose(np.sqrt(squares), summary[f"{prefix}goal_rms"], 5e-3)
    assert "'patch' would be clipped in 13" in summary["warnings"][0]
    before = summary["uncontrolled_goal_rms"][0]
    after = summary["goal_rms"][0]
    assert (
        WORLD.rank or f"{before:.4g} without control, {after:.4g} with" in capsys.readouterr().out
    )

    # The folder's own case holds the table's rows.
    timed = overrides("time.final=0.3", "time.steps=600", "sampling.paths=4", "output.fields=false")
    assert (
        slq_here(
            "solve", out / "case.toml", "--controller", out / "controller.mat", "-o", run, *timed
        )
        == 0
    )
    summary = read_summary(run)
    volts = read_table(run / "actuators.csv")["control"]
    assert summary["expected_cost"] is None and np.abs(volts).max() == 30
    assert summary["clipped_share"] == pytest.approx([np.mean(np.abs(volts) == 30)])
    values = read_table(run / "goals.csv")["value"].reshape(-1, 2)
    assert_close(np.sqrt(np.mean(values**2, axis=0)), summary["goal_rms"], 1e-12)


@pytest.mark.parallel
def test_export_writes_what_is_mounted_and_refuses_filters(shared_path, capsys):
    file = shared_path / "plant.mat"
    out = shared_path / "modes"
    assert slq_here("export", shaken(shared_path), "-o", file) == 2 and not file.exists()
    assert WORLD.rank or "goals, actuators[0].filter, sensors[0].filter" in capsys.readouterr().err
    case = saved(shared_path / "b.toml", MOUNTED)
    assert slq_here("export", case, "-o", file) == slq_here("modes", case, "-o", out) == 0
    plant = loadmat(file, simplify_cells=True)
    squares = eigh(plant["K"].toarray(), plant["M"].toarray(), eigvals_only=True)
    assert_close(np.sqrt(squares[:10]) / (2 * np.pi), read_summary(out)["frequencies"], 1e-8)
    assert plant["absorber_names"] == "tuned" and np.isnan(plant["coordinates"]).sum() == 1


def test_a_folder_keeps_a_long_table(tmp_path):
    case = shaken(tmp_path)
    out = tmp_path / "out"
    np.savetxt(tmp_path / "table.csv", np.c_[np.linspace(5, 60, 25_600), np.full(25_600, 1 / 30)])
    assert slq_here("modes", case, "-o", out) == 0
    (tmp_path / "table.csv").unlink()
    assert slq_here("modes", out / "case.toml", "-o", tmp_path / "again") == 0
    assert read_summary(out)["spectra"] == read_summary(tmp_path / "again")["spectra"]


def test_pictures_show_the_mounts_and_the_fit(tmp_path):
    def has(picture, kind):
        colour = ImageColor.getrgb(STYLES[kind][0])
        return (np.asarray(Image.open(picture).convert("RGB")) == colour).all(axis=2).any()

    for command in ("modes", "design"):
        assert slq_here(command, shaken(tmp_path), "-o", tmp_path / command) == 0
        assert slq_here("plot", tmp_path / command) == 0
    for picture in ("modes/modes.png", "design/setup.png"):
        assert has(tmp_path / picture, "support") and has(tmp_path / picture, "attachment")
    assert np.asarray(Image.open(tmp_path / "design/disturbances.png").convert("L")).std() > 5


def test_the_footbridge_keeps_its_stroke(tmp_path):
    assert slq_here("design", ROOT / "slq_fenicsx/examples/footbridge.toml", "-o", tmp_path) == 0
    summary = read_summary(tmp_path)
    assert 0.009 < summary["goal_rms"][1] < 0.01 and not summary["warnings"]
    assert summary["goal_rms"][0] < summary["uncontrolled_goal_rms"][0] / 3
