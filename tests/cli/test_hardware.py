"""What the commands print and write about supports, attachments, filters and goals."""

import json

import numpy as np
import pytest
from PIL import Image, ImageColor
from scipy.io import loadmat
from scipy.linalg import eigh

from mesh_files import write_file
from slq_fenicsx.figures.setup import PART_STYLES
from support import (
    ROOT,
    WORLD,
    assert_close,
    call_slq,
    overrides,
    read_summary,
    read_table,
)

# A clamped beam with a point support, a tip mass, a tuned mass damper and a piezoelectric actuator.
BEAM_CASE = """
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
# That beam on a moving base, with filters and goals. The first two keys belong to its actuator.
BASE_EXCITED_CASE = f"""{BEAM_CASE}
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


def write_base_excited_case(folder):
    """Write the case with its PSD table, which is flat at 0.01 from 5 to 60 Hz."""
    write_file(folder / "table.csv", "Hz;PSD\n5;0,01\n60;0,01\n")
    return write_file(folder / "a.toml", BASE_EXCITED_CASE)


def test_check_describes_supports_attachments_and_filters(tmp_path, capsys):
    case = write_base_excited_case(tmp_path)
    assert call_slq("check", case, "--json") == 0
    report = json.loads(capsys.readouterr().out)
    beam_mass = 2700 * 6e-5 * 0.4
    patch_mass = 2 * 7800 * 2e-4 * 0.02 * 0.05
    attached_mass = 0.015
    assert report["mass"] == pytest.approx(beam_mass + patch_mass + attached_mass)
    assert report["attached_mass"] == pytest.approx(attached_mass)
    # Young's modulus × width × the distance between the two patches × |d31|.
    moment_per_volt = 6e10 * 0.02 * 2.2e-3 * 2e-10
    assert report["moments_for_a_volt"] == {"patch": pytest.approx(moment_per_volt)}
    assert [entry["corners"] for entry in report["filters"]] == [[477.5], [300]]
    assert report["held"]["clamped"] == 1
    assert report["held"]["free"] == 1
    assert report["held"]["points"] == 1

    fit = report["spectra"][0]
    assert fit["table_rms"] ** 2 == pytest.approx(0.01 * 55)
    assert fit["error_db"] < 0.3
    # The flat band, and the tails below and above it.
    assert fit["rms"] == pytest.approx(np.sqrt(0.01 * (5 / 7 + 55 + 60 / 5)), rel=0.02)

    assert call_slq("check", case) == 0
    stdout = capsys.readouterr().out
    assert "0.000528 N·m per volt" in stdout
    assert "477.5 Hz" in stdout
    assert "default" not in stdout

    mesh_and_beam_only = "\n".join(BEAM_CASE.splitlines()[:3])
    assert call_slq("check", write_file(tmp_path / "b.toml", mesh_and_beam_only)) == 0
    assert "2 facet(s) simply supported; that is only the default" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parallel
def test_design_reports_the_goals_and_solve_records_them(shared_path, capsys):
    out = shared_path / "out"
    assert call_slq("design", write_base_excited_case(shared_path), "-o", out) == 0
    summary = read_summary(out)
    tip_rms = summary["goal_rms"][0]
    uncontrolled_tip_rms = summary["uncontrolled_goal_rms"][0]
    assert summary["goals"] == ["tip", "goal 1"]
    assert (out / "controller.h").exists()
    assert summary["cost"] == pytest.approx(tip_rms**2 / 2)

    spectra = read_table(out / "spectra.csv")
    for prefix in ("", "uncontrolled_"):
        psds = [spectra[f"{prefix}goal_0"], spectra[f"{prefix}goal_1"]]
        variances = np.trapezoid(psds, spectra["frequency"])
        np.testing.assert_allclose(np.sqrt(variances), summary[f"{prefix}goal_rms"], rtol=5e-3)
    assert "'patch' would be clipped in 13" in summary["warnings"][0]
    if WORLD.rank == 0:
        row = f"{uncontrolled_tip_rms:.4g} m without control, {tip_rms:.4g} m with"
        assert row in capsys.readouterr().out

    # The folder's own case holds the rows of the PSD table.
    run = shared_path / "run"
    with_controller = ["--controller", out / "controller.mat"]
    horizon = overrides(
        "time.final=0.3", "time.steps=600", "sampling.paths=4", "output.fields=false"
    )
    assert call_slq("solve", out / "case.toml", *with_controller, "-o", run, *horizon) == 0
    summary = read_summary(run)
    volts = read_table(run / "actuators.csv")["control"]
    assert summary["expected_cost"] is None
    assert np.abs(volts).max() == 30
    assert summary["clipped_share"] == pytest.approx([np.mean(np.abs(volts) == 30)])
    goal_values = read_table(run / "goals.csv")["value"].reshape(-1, 2)
    assert_close(np.sqrt(np.mean(goal_values**2, axis=0)), summary["goal_rms"], 1e-12)


@pytest.mark.parallel
def test_export_includes_attachments_and_refuses_filters(shared_path, capsys):
    file = shared_path / "plant.mat"
    assert call_slq("export", write_base_excited_case(shared_path), "-o", file) == 2
    assert not file.exists()
    if WORLD.rank == 0:
        assert "goals, actuators[0].filter, sensors[0].filter" in capsys.readouterr().err

    case = write_file(shared_path / "b.toml", BEAM_CASE)
    out = shared_path / "modes"
    assert call_slq("export", case, "-o", file) == 0
    assert call_slq("modes", case, "-o", out) == 0
    plant = loadmat(file, simplify_cells=True)
    eigenvalues = eigh(plant["K"].toarray(), plant["M"].toarray(), eigvals_only=True)
    frequencies = np.sqrt(eigenvalues[:10]) / (2 * np.pi)
    assert_close(frequencies, read_summary(out)["frequencies"], 1e-8)
    assert plant["absorber_names"] == "tuned"
    assert np.isnan(plant["coordinates"]).sum() == 1


@pytest.mark.slow
def test_a_folder_keeps_a_long_psd_table(tmp_path):
    case = write_base_excited_case(tmp_path)
    out = tmp_path / "out"
    frequencies = np.linspace(5, 60, 25_600)
    psd = np.full_like(frequencies, 1 / 30)
    np.savetxt(tmp_path / "table.csv", np.column_stack([frequencies, psd]))
    assert call_slq("modes", case, "-o", out) == 0

    (tmp_path / "table.csv").unlink()
    assert call_slq("modes", out / "case.toml", "-o", tmp_path / "again") == 0
    assert read_summary(out)["spectra"] == read_summary(tmp_path / "again")["spectra"]


def has_colour_of(figure, kind):
    """Tell whether a figure has a pixel in the colour in which this kind of part is drawn."""
    colour = ImageColor.getrgb(PART_STYLES[kind][0])
    pixels = np.asarray(Image.open(figure).convert("RGB"))
    return (pixels == colour).all(axis=2).any()


@pytest.mark.slow
def test_figures_show_supports_attachments_and_the_fitted_psd(tmp_path):
    case = write_base_excited_case(tmp_path)
    for command in ("modes", "design"):
        assert call_slq(command, case, "-o", tmp_path / command) == 0
        assert call_slq("plot", tmp_path / command) == 0
    for figure in ("modes/modes.png", "design/setup.png"):
        assert has_colour_of(tmp_path / figure, "support")
        assert has_colour_of(tmp_path / figure, "attachment")
    grey_levels = np.asarray(Image.open(tmp_path / "design/disturbances.png").convert("L"))
    assert grey_levels.std() > 5


@pytest.mark.slow
def test_the_footbridge_example_stays_within_its_stroke_limit(tmp_path):
    assert call_slq("design", ROOT / "slq_fenicsx/examples/footbridge.toml", "-o", tmp_path) == 0
    summary = read_summary(tmp_path)
    midspan_rms, stroke_rms = summary["goal_rms"]
    uncontrolled_midspan_rms, _ = summary["uncontrolled_goal_rms"]
    assert 0.009 < stroke_rms < 0.01
    assert not summary["warnings"]
    assert midspan_rms < uncontrolled_midspan_rms / 3
