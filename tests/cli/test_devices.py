"""Actuators and sensors on the command line, and `slq export`."""

import numpy as np
import pytest
import pyvista
from scipy.io import loadmat

import slq_fenicsx as slq
from support import (
    SMALL_CASE,
    WORLD,
    assert_close,
    call_slq,
    overrides,
    read_summary,
    read_table,
    write_case,
)

# Four steps on a rectangle, with two noise components, two actuators and two sensors. The name of
# the first actuator needs quoting in TOML and CSV, and looks like a spreadsheet formula.
CASE = (
    SMALL_CASE.replace('"interval"\ncells = 8', '"rectangle"\ncells = [4, 3]')
    .replace('"sin(pi*x)"', '"sin(pi*x)*sin(pi*y)"')
    .replace("[[0.25], [0.6]]", "[[0.25, 0.5]]\nuncontrolled = true")
    + """
[boundary]
absorbing = "x > 0.99"

[medium]
damping = 0.3
viscosity = 0.01

[forcing]
source = "t*y"

[[actuators]]
name = "=1+1, \\"größer\\""
point = [0.3, 0.4]

[[actuators]]
Region = "x > 0.5"
shape = "1+y"
weight = 2

[[sensors]]
boundary = "x > 0.99"
noise = 0.02

[[sensors]]
point = [0.6, 0.6]
quantity = "velocity"
noise = 0.1
"""
)
STEPS = 4


def run_solve(folder, name, *options, case=None):
    """Solve CASE, or else the given case file, and return the output folder `folder / name`."""
    if WORLD.rank == 0:
        write_case(folder, CASE)
    WORLD.barrier()
    out = folder / name
    assert call_slq("solve", case or folder / "small.toml", "-o", out, *options) == 0
    return out


def read_signals(out, path=0):
    """Return the controls and the readings of one path, each of shape (steps, 2 devices)."""
    controls = read_table(out / "actuators.csv")["control"].reshape(-1, STEPS, 2)
    readings = read_table(out / "sensors.csv")["reading"].reshape(-1, STEPS, 2)
    return controls[path], readings[path]


@pytest.mark.parallel
def test_the_saved_controller_maps_the_saved_readings_to_the_saved_controls(shared_path):
    out = run_solve(shared_path, "out", *overrides("sampling.paths=3"))
    summary = read_summary(out)
    controller = slq.Controller.load(out / "controller.mat")
    assert summary["actuators"] == controller.actuator_names == ['=1+1, "größer"', "actuator 1"]
    assert summary["full_state_cost"] < summary["expected_cost"] < summary["uncontrolled_cost"]
    assert "impulse responses" in summary["method_reason"]
    assert list(read_table(out / "sensors.csv")) == ["path", "step", "time", "sensor", "reading"]

    controls, readings = read_signals(out, path=2)
    assert_close([controller.step(row) for row in readings], controls, 1e-10)

    again = run_solve(shared_path, "again", case=out / "case.toml")
    assert read_summary(again)["sampled_cost"] == pytest.approx(summary["sampled_cost"], rel=1e-12)


def test_the_uncontrolled_motion_is_that_of_the_same_noise(tmp_path):
    controlled = run_solve(tmp_path, "out")
    # The first iterate of gradient descent is the zero control.
    zero_control = overrides("sensors=[]", "solver.method=gradient", "solver.iterations=0")
    uncontrolled = run_solve(tmp_path, "idle", *zero_control)

    last_frame = "solution/step000004_rank0.vtu"
    assert_close(
        pyvista.read(controlled / last_frame)["uncontrolled_displacement"],
        pyvista.read(uncontrolled / last_frame)["displacement"],
        1e-12,
    )
    stage_costs = read_table(controlled / "running_costs.csv")
    controlled_cost = read_summary(controlled)["sampled_cost"]["mean"]
    uncontrolled_cost = read_summary(uncontrolled)["sampled_cost"]["mean"]
    assert stage_costs["cost"].sum() == pytest.approx(controlled_cost)
    assert stage_costs["uncontrolled_cost"].sum() == pytest.approx(uncontrolled_cost)


@pytest.mark.parallel
def test_a_saved_controller_is_evaluated_on_a_finer_mesh(shared_path):
    controller_file = run_solve(shared_path, "out") / "controller.mat"
    finer = overrides("mesh.refine=1")
    evaluated = run_solve(shared_path, "evaluated", "--controller", controller_file, *finer)
    optimal = run_solve(shared_path, "optimal", *finer)
    summary = read_summary(evaluated)
    optimal_cost = read_summary(optimal)["expected_cost"]
    assert summary["expected_cost"] > summary["optimal_cost"]
    assert summary["optimal_cost"] == pytest.approx(optimal_cost, rel=1e-12)

    again = run_solve(shared_path, "again", case=evaluated / "case.toml")
    repeated_cost = read_summary(again)["expected_cost"]
    assert repeated_cost == pytest.approx(summary["expected_cost"], rel=1e-12)


def test_a_harmful_controller_gets_a_warning_and_a_mismatched_one_is_refused(tmp_path, capsys):
    with_controller = ["--controller", run_solve(tmp_path, "out") / "controller.mat"]
    noisy = run_solve(tmp_path, "noisy", *with_controller, *overrides("sensors.noise=30"))
    assert "does worse than none" in capsys.readouterr().out
    assert "does worse than none" in read_summary(noisy)["warnings"][0]

    options = ["-o", tmp_path / "refused", *with_controller, *overrides("time.steps=5")]
    assert call_slq("solve", tmp_path / "small.toml", *options) == 2
    assert "has 4 steps, but time.steps is 5" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("sensors[1].noise=-1", "sensors[1].noise: must be greater than 0"),
        ("actuators.0.wieght=1", "actuators[0].wieght: is not a known key; did you mean weight?"),
        ("sensors=[{point=[0.5,0.5]}]", "sensors[0].noise: is required"),
        ("sensors[2].noise=1", "the case has 2 sensors"),
        ("sensors=3", "sensors: must be tables in double brackets"),
        ("sensors=[3]", "sensors[0]: must be a table, written [[sensors]]"),
        ("sensor.noise=1", "did you mean [[sensors]]?"),
        ("actuators[1].point=[0.5,0.5]", "actuators[1].shape: is for a region"),
        ("actuators[0].point=[3,3]", "actuators[0].point: the point [3.0, 3.0] is outside"),
    ],
)
def test_a_bad_device_is_refused_with_its_key(tmp_path, capsys, setting, message):
    assert call_slq("check", write_case(tmp_path, CASE), "--set", setting) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parallel
def test_python_control_reproduces_a_path_from_the_export(shared_path):
    import control

    increments = np.random.default_rng(0).normal(0, 0.5, (STEPS, 4))
    dW = increments[:, :2]
    dZ = increments[:, 2:]
    increments_file = shared_path / f"increments{WORLD.rank}.txt"
    np.savetxt(increments_file, increments)
    out = run_solve(shared_path, "out", "--increments", increments_file)
    controls, readings = read_signals(out)

    assert call_slq("export", shared_path / "small.toml", "-o", shared_path / "plant.mat") == 0
    plant = loadmat(shared_path / "plant.mat")
    M = plant["M"].toarray()
    D = plant["D"].toarray()
    K = plant["K"].toarray()
    B = plant["B"].toarray()
    C_displacement = plant["C_displacement"].toarray()
    C_velocity = plant["C_velocity"].toarray()
    tau = plant["tau"].item()
    size = len(M)

    # The state is (X, V). The inputs are the controls, the source and the noise increments.
    A = np.block([[0 * M, np.eye(size)], [-np.linalg.solve(M, K), -np.linalg.solve(M, D)]])
    accelerations = np.hstack(
        [np.linalg.solve(M, B), plant["source_shapes"], plant["noise_shapes"] / tau]
    )
    input_matrix = np.vstack([np.zeros_like(accelerations), accelerations])
    continuous = control.ss(A, input_matrix, np.eye(2 * size), 0)
    # Tustin's rule is the midpoint step, and has the same A and B.
    tustin = continuous.sample(tau, "tustin")
    system = control.ss(tustin.A, tustin.B, np.hstack([C_displacement, C_velocity]), 0, tau)

    initial_state = np.vstack([plant["initial_displacement"], plant["initial_velocity"]])
    noise_inputs = plant["noise_weights"] * (dW @ plant["noise_components"].T)
    inputs = np.hstack([controls, plant["source_weights"], noise_inputs]).T
    response = control.forced_response(system, U=inputs, X0=initial_state)
    measurement_noise = plant["sensor_noise"].T * dZ / tau
    assert_close(response.outputs.T + measurement_noise, readings, 1e-10)

    displacements = response.states[:size].T
    targets = plant["target_weights"][:STEPS] @ plant["target_shapes"].T
    errors = displacements - targets
    tracking_cost = np.sum(errors @ plant["Q"] * errors)
    control_cost = plant["alpha"].item() * np.sum(controls @ plant["E"] * controls)
    cost = tau / 2 * (tracking_cost + control_cost)
    assert cost == pytest.approx(read_summary(out)["sampled_cost"]["mean"], rel=1e-10)
    # The first sensor's row, applied to the fields x and y, checks the order of the coordinates.
    assert_close(C_displacement[0] @ plant["coordinates"], np.array([2 / 3, 1 / 3]), 1e-12)


def test_export_of_a_control_region_and_what_it_refuses(tmp_path, capsys):
    case = write_case(tmp_path)
    file = tmp_path / "a.mat"
    settings = overrides("control.region=x<0.5", "cost.energy=1")
    assert call_slq("export", case, "-o", file, *settings) == 0
    plant = loadmat(file)
    assert plant["B"].shape == (7, 4)
    assert plant["E"].shape == (4, 4)
    assert plant["K_Q"].shape == (7, 7)
    # The length of the region, less the mass-matrix entries of the fixed node, 2h/3.
    assert plant["B"].sum() == pytest.approx(0.5 - 2 / 3 / 8)

    assert call_slq("export", case, "-o", file) == 2
    assert "--overwrite replaces" in capsys.readouterr().err
    assert call_slq("export", case, "-o", file, "--overwrite", "--set", "noise.sigma=W1") == 2
    assert "a random σ" in capsys.readouterr().err
    assert call_slq("export", case, "-o", case, "--overwrite") == 2
    assert "ends in .mat" in capsys.readouterr().err
