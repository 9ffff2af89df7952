"""`slq design` and `slq place`: their output folders and their figures."""

import numpy as np
import pytest
import pyvista
from PIL import Image

import slq_fenicsx as slq
from mesh_files import write_file
from support import (
    ROOT,
    WORLD,
    assert_close,
    call_slq,
    needs_opengl,
    overrides,
    read_summary,
    read_table,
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
# The name of the first actuator, on which matplotlib would fail if it took it for a formula.
INVALID_MATHTEXT = "$\\bad{$"
# The probe at x = 0.25 is the third free node of 12 cells.
PROBE_NODE = 2


def with_devices_of_case(wire):
    """Give the independent model of a string the device positions of CASE."""
    wire.disturbance_points = [0.2, 0.55]
    wire.actuator_points = [0.3, 0.8]
    wire.sensor_points = [0.4, 0.7]
    return wire


WIRE = with_devices_of_case(Wire())


@pytest.mark.slow
@pytest.mark.parallel
def test_a_controller_is_designed_then_analysed_and_simulated(shared_path, capsys):
    case = write_file(shared_path / "a.toml", CASE)
    out = shared_path / "out"
    assert call_slq("design", case, "-o", out) == 0
    summary = read_summary(out)
    controller = slq.Controller.load(out / "controller.mat")
    assert summary["cost"] == pytest.approx(WIRE.cost(controller), rel=1e-6)
    assert summary["cost_by_order"] == {"0": summary["uncontrolled_cost"], "2": summary["cost"]}
    assert summary["stable"]
    assert summary["converged"]
    assert not summary["judged"]

    # The last two entries are those of the actuators.
    nodal_rms = WIRE.rms(controller)[:-2]
    spectra = read_table(out / "spectra.csv")
    probe_variance = np.trapezoid(spectra["probe_0"], spectra["frequency"])
    assert probe_variance == pytest.approx(nodal_rms[PROBE_NODE] ** 2, rel=0.03)
    grid = pyvista.get_reader(out / "rms.pvd").read().combine()
    assert grid["rms"].max() == pytest.approx(nodal_rms.max(), rel=1e-6)
    assert grid["uncontrolled_rms"].max() > 2 * grid["rms"].max()
    if WORLD.rank == 0:
        stdout = capsys.readouterr().out
        decibels = 10 * np.log10(summary["uncontrolled_cost"] / summary["cost"])
        assert f"{decibels:.1f} dB" in stdout
        assert "gain margin" in stdout
        assert "phase margin" in stdout
        assert "RMS of actuator 1" in stdout

    # Analyse the controller on a finer mesh, with faster waves.
    with_controller = ["--controller", out / "controller.mat"]
    perturbed = overrides("mesh.refine=1", "medium.speed=1.2")
    assert call_slq("design", case, "-o", shared_path / "fine", *with_controller, *perturbed) == 0
    fine_wire = with_devices_of_case(Wire(cells=24))
    fine_wire.D = 0.2 * fine_wire.M + 0.004 * 1.2**2 * fine_wire.K
    fine_cost = fine_wire.cost(controller, 1.2)
    assert read_summary(shared_path / "fine")["cost"] == pytest.approx(fine_cost, rel=1e-6)

    # The folder's own case repeats that analysis.
    assert call_slq("design", shared_path / "fine/case.toml", "-o", shared_path / "again") == 0
    assert read_summary(shared_path / "again")["judged"]

    # Simulate it over a finite horizon.
    horizon = overrides(
        "time.final=4", "time.steps=100", "output.statistics=true", "sampling.paths=3"
    )
    assert call_slq("solve", case, "-o", shared_path / "run", *with_controller, *horizon) == 0
    actuators = [slq.Actuator(point=0.3, name=INVALID_MATHTEXT), slq.Actuator(point=0.8, weight=3)]
    problem = WIRE.problem(final_time=4, steps=100, actuators=actuators)
    expected_cost = slq.solve(problem, controller=controller).expected_cost
    assert read_summary(shared_path / "run")["expected_cost"] == pytest.approx(expected_cost)


@pytest.mark.slow
def test_the_peak_sensitivity_of_a_coarse_plate_holds_on_a_finer_mesh(tmp_path):
    case = ROOT / "benchmarks/cases/design_plate.toml"
    continuous = overrides("design.sample_time=0", "design.delay=0")
    coarse = overrides("mesh.cells=[24, 16]")
    assert call_slq("design", case, "-o", tmp_path / "coarse", *continuous, *coarse) == 0

    with_controller = ["--controller", tmp_path / "coarse/controller.mat"]
    fine = overrides("mesh.cells=[48, 32]")
    out = tmp_path / "fine"
    assert call_slq("design", case, "-o", out, *with_controller, *continuous, *fine) == 0
    assert read_summary(out)["peak"] == pytest.approx(2, rel=0.01)


@pytest.mark.slow
@pytest.mark.parallel
def test_an_unstable_controller_fails_and_keeps_its_analysis(shared_path, capsys):
    case = write_file(shared_path / "a.toml", CASE)
    out = shared_path / "out"
    if WORLD.rank == 0:
        actuator_names = [INVALID_MATHTEXT, "actuator 1"]
        sensor_names = ["sensor 0", "sensor 1"]
        quantities = ["displacement", "velocity"]
        positive_feedback = slq.StationaryController(
            -50, [0, 50], [0, 5], 0, 0, actuator_names, sensor_names, quantities
        )
        positive_feedback.save(shared_path / "k.mat")
    assert call_slq("design", case, "-o", out, "--controller", shared_path / "k.mat") == 1
    summary = read_summary(out)
    assert summary["stable"] is False
    assert summary["cost"] is None
    if WORLD.rank == 0:
        assert "unstable on this plant" in capsys.readouterr().err
    assert call_slq("plot", out) == 0


@pytest.mark.parallel
def test_a_refused_case_leaves_no_folder(shared_path):
    case = write_file(shared_path / "a.toml", CASE)
    out = shared_path / "out"
    undamped = overrides("medium.damping=0", "medium.viscosity=0")
    assert call_slq("design", case, "-o", out, *undamped) == 2
    assert call_slq("design", case, "-o", out, *overrides("sensors=[]")) == 2
    # No device of the case may move.
    assert call_slq("place", case, "-o", out, *overrides("cost.alpha=1")) == 2
    assert not out.exists()


@pytest.mark.slow
@pytest.mark.parallel
def test_the_placed_case_is_ready_for_design(shared_path):
    case = write_file(shared_path / "a.toml", CASE)
    out = shared_path / "placed"
    movable = overrides("mesh.cells=5", "actuators[0].within=x < 0.6")
    assert call_slq("place", case, "-o", out, *movable) == 0
    assert call_slq("design", out / "case.toml", "-o", shared_path / "design") == 0

    placed = read_summary(out)
    designed = read_summary(shared_path / "design")
    assert_close(designed["optimal_cost"], placed["optimal_cost"], 1e-9)
    assert placed["optimal_cost"] < placed["given_cost"]
    new_point = placed["moves"][0]["new"]
    assert new_point[0] <= 0.6


@pytest.mark.slow
@needs_opengl
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_every_figure_is_drawn_and_is_not_blank(tmp_path, dimension):
    shape = {1: "interval", 2: "rectangle", 3: "box"}[dimension]
    sample_time = 0.02 if dimension == 2 else 0.0
    actuator_point = [0.4] * dimension
    sensor_point = [0.7] * dimension
    text = f"""
        mesh = {{ shape = "{shape}", cells = {5 - dimension} }}
        medium.viscosity = 0.01
        noise.sigma = "x"
        cost.alpha = 0.01
        design = {{ order = 2, sample_time = {sample_time} }}
        actuators = [{{ point = {actuator_point}, within = "all", name = "$\\\\bad{{$" }}]
        sensors = [{{ point = {sensor_point}, noise = 0.01 }}]
        output.probes = [{actuator_point}]
    """
    case = write_file(tmp_path / "a.toml", text)
    figures_by_command = {
        "place": ["places", "setup"],
        "design": ["bode", "costs", "rms", "sensitivity", "setup", "spectra"],
    }
    for command, figure_names in figures_by_command.items():
        out = tmp_path / command
        assert call_slq(command, case, "-o", out) == 0
        assert call_slq("plot", out) == 0
        files = sorted(out.glob("*.png"))
        assert [file.stem for file in files] == figure_names
        for file in files:
            grey_levels = np.asarray(Image.open(file).convert("L"))
            assert grey_levels.std() > 5
