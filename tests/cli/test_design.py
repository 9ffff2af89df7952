"""`slq design` and `slq place`, their folders and their pictures."""

import numpy as np
import pytest
import pyvista
from PIL import Image

import slq_fenicsx as slq
from mesh_files import saved
from support import (
    ROOT,
    WORLD,
    assert_close,
    needs_opengl,
    overrides,
    read_summary,
    read_table,
    slq_here,
)
from wire import Wire

CASE = """
mesh = { shape = "interval", cells = 12 }
medium = { damping = 0.2, viscosity = 0.004 }
cost.alpha = 0.02
design.order = 2
disturbances = [{ point = 0.2 }, { point = 0.55 }]
actuators = [{ point = 0.3, name = "$\\\\bad{$" }, { point = 0.8, weight = 3 }]
sensors = [{ point = 0.4, noise = 0.02 }, { point = 0.7, noise = 0.1, quantity = "velocity" }]
output.probes = [[0.25]]
"""
WIRE = Wire()
WIRE.shaken = [0.2, 0.55]
WIRE.pushed = [0.3, 0.8]
WIRE.read = [0.4, 0.7]


@pytest.mark.parallel
def test_design_then_judge_and_run(shared_path, capsys):
    case = saved(shared_path / "a.toml", CASE)
    out = shared_path / "out"
    assert slq_here("design", case, "-o", out) == 0
    summary = read_summary(out)
    k = slq.Controller.load(out / "controller.mat")
    assert summary["cost"] == pytest.approx(WIRE.cost(k), rel=1e-6)
    assert summary["cost_by_order"] == {"0": summary["uncontrolled_cost"], "2": summary["cost"]}
    assert summary["stable"] and summary["converged"] and not summary["judged"]
    table = read_table(out / "spectra.csv")
    assert np.trapezoid(table["probe_0"], table["frequency"]) == pytest.approx(
        WIRE.rms(k)[2] ** 2, 0.03
    )
    field = pyvista.get_reader(out / "rms.pvd").read().combine()
    assert field["rms"].max() == pytest.approx(WIRE.rms(k)[:-2].max(), rel=1e-6)
    assert field["uncontrolled_rms"].max() > 2 * field["rms"].max()
    if WORLD.rank == 0:
        said = capsys.readouterr().out
        decibels = 10 * np.log10(summary["uncontrolled_cost"] / summary["cost"])
        assert f"{decibels:.1f} dB" in said and "of phase" in said and "RMS of actuator 1" in said

    judging = [
        "--controller",
        out / "controller.mat",
        *overrides("mesh.refine=1", "medium.speed=1.2"),
    ]
    assert slq_here("design", case, "-o", shared_path / "fine", *judging) == 0
    fine = Wire(cells=24)
    fine.shaken = WIRE.shaken
    fine.pushed = WIRE.pushed
    fine.read = WIRE.read
    fine.D = 0.2 * fine.M + 0.004 * 1.2**2 * fine.K
    assert read_summary(shared_path / "fine")["cost"] == pytest.approx(fine.cost(k, 1.2), rel=1e-6)
    # The folder's own case repeats the verdict.
    assert slq_here("design", shared_path / "fine/case.toml", "-o", shared_path / "again") == 0
    assert read_summary(shared_path / "again")["judged"]

    timed = overrides(
        "time.final=4", "time.steps=100", "output.statistics=true", "sampling.paths=3"
    )
    assert slq_here("solve", case, "-o", shared_path / "run", *judging[:2], *timed) == 0
    expected = slq.solve(WIRE.problem(final_time=4, steps=100, actuators=named()), controller=k)
    assert read_summary(shared_path / "run")["expected_cost"] == pytest.approx(
        expected.expected_cost
    )


def test_the_peak_survives_the_error_of_a_coarse_plate(tmp_path):
    case = ROOT / "benchmarks/cases/design_plate.toml"
    k = tmp_path / "coarse/controller.mat"
    continuous = overrides("design.sample_time=0", "design.delay=0")
    coarse = [*continuous, *overrides("mesh.cells=[24, 16]")]
    assert slq_here("design", case, "-o", k.parent, *coarse) == 0
    finer = ["--controller", k, *continuous, *overrides("mesh.cells=[48, 32]")]
    assert slq_here("design", case, "-o", tmp_path / "fine", *finer) == 0
    assert read_summary(tmp_path / "fine")["peak"] == pytest.approx(2, rel=0.01)


def named():
    return [slq.Actuator(point=0.3, name="$\\bad{$"), slq.Actuator(point=0.8, weight=3)]


@pytest.mark.parallel
def test_an_unstable_controller_fails_and_keeps_its_verdict(shared_path, capsys):
    case = saved(shared_path / "a.toml", CASE)
    out = shared_path / "out"
    names = ["$\\bad{$", "actuator 1"], ["sensor 0", "sensor 1"], ["displacement", "velocity"]
    if WORLD.rank == 0:
        slq.StationaryController(-50, [0, 50], [0, 5], 0, 0, *names).save(shared_path / "k.mat")
    assert slq_here("design", case, "-o", out, "--controller", shared_path / "k.mat") == 1
    assert (read_summary(out)["stable"], read_summary(out)["cost"]) == (False, None)
    assert WORLD.rank or "unstable on this plant" in capsys.readouterr().err
    assert slq_here("plot", out) == 0


@pytest.mark.parallel
def test_a_refusal_leaves_no_folder(shared_path):
    case = saved(shared_path / "a.toml", CASE)
    for command, *settings in [
        ("design", "medium.damping=0", "medium.viscosity=0"),
        ("design", "sensors=[]"),
        ("place", "cost.alpha=1"),
    ]:
        assert slq_here(command, case, "-o", shared_path / "out", *overrides(*settings)) == 2
    assert not (shared_path / "out").exists()


@pytest.mark.parallel
def test_the_placed_case_is_ready_for_design(shared_path):
    case = saved(shared_path / "a.toml", CASE)
    out = shared_path / "placed"
    assert (
        slq_here(
            "place", case, "-o", out, *overrides("mesh.cells=5", "actuators[0].within=x < 0.6")
        )
        == 0
    )
    assert slq_here("design", out / "case.toml", "-o", shared_path / "design") == 0
    placed = read_summary(out)
    designed = read_summary(shared_path / "design")
    assert_close(designed["optimal_cost"], placed["optimal_cost"], 1e-9)
    assert placed["optimal_cost"] < placed["given_cost"] and placed["moves"][0]["new"][0] <= 0.6


@needs_opengl
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_pictures(tmp_path, dimension):
    shape = ("interval", "rectangle", "box")[dimension - 1]
    a = [0.4] * dimension
    b = [0.7] * dimension
    text = f"""
        mesh = {{ shape = "{shape}", cells = {5 - dimension} }}
        medium.viscosity = 0.01
        noise.sigma = "x"
        cost.alpha = 0.01
        design = {{ order = 2, sample_time = {0.02 * (dimension == 2)} }}
        actuators = [{{ point = {a}, within = "all", name = "$\\\\bad{{$" }}]
        sensors = [{{ point = {b}, noise = 0.01 }}]
        output.probes = [{a}]
    """
    expected = {"place": "places setup", "design": "bode costs rms sensitivity setup spectra"}
    for command, names in expected.items():
        assert slq_here(command, saved(tmp_path / "a.toml", text), "-o", tmp_path / command) == 0
        assert slq_here("plot", tmp_path / command) == 0
        pictures = sorted((tmp_path / command).glob("*.png"))
        assert [file.stem for file in pictures] == names.split()
        assert all(np.asarray(Image.open(file).convert("L")).std() > 5 for file in pictures)
