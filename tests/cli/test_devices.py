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
    overrides,
    read_summary,
    read_table,
    slq_here,
    write_case,
)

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


def solved(folder, name, *options, case=None):
    if WORLD.rank == 0:
        write_case(folder, CASE)
    WORLD.barrier()
    assert slq_here("solve", case or folder / "small.toml", "-o", folder / name, *options) == 0
    return folder / name


def signals(out, path=0):
    tables = (("actuators.csv", "control"), ("sensors.csv", "reading"))
    return [read_table(out / file)[column].reshape(-1, 4, 2)[path] for file, column in tables]


@pytest.mark.parallel
def test_the_folder_holds_signals_and_the_controller_between_them(shared_path):
    out = solved(shared_path, "out", *overrides("sampling.paths=3"))
    summary = read_summary(out)
    controller = slq.Controller.load(out / "controller.mat")
    assert summary["actuators"] == controller.actuator_names == ['=1+1, "größer"', "actuator 1"]
    assert summary["full_state_cost"] < summary["expected_cost"] < summary["uncontrolled_cost"]
    assert "impulse responses" in summary["method_reason"]
    assert list(read_table(out / "sensors.csv")) == ["path", "step", "time", "sensor", "reading"]
    controls, readings = signals(out, path=2)
    assert_close([controller.step(row) for row in readings], controls, 1e-10)
    again = solved(shared_path, "again", case=out / "case.toml")
    assert read_summary(again)["sampled_cost"] == pytest.approx(summary["sampled_cost"], rel=1e-12)


def test_the_uncontrolled_motion_is_that_of_the_same_noise(tmp_path):
    out = solved(tmp_path, "out")
    idle = solved(
        tmp_path, "idle", *overrides("sensors=[]", "solver.method=gradient", "solver.iterations=0")
    )
    ours, theirs = (pyvista.read(f / "solution/step000004_rank0.vtu") for f in (out, idle))
    assert_close(ours["uncontrolled_displacement"], theirs["displacement"], 1e-12)
    costs = read_table(out / "running_costs.csv")
    expected = [read_summary(f)["sampled_cost"]["mean"] for f in (out, idle)]
    assert [costs["cost"].sum(), costs["uncontrolled_cost"].sum()] == pytest.approx(expected)


@pytest.mark.parallel
def test_a_saved_controller_on_a_finer_mesh(shared_path):
    file = solved(shared_path, "out") / "controller.mat"
    finer = overrides("mesh.refine=1")
    judged = solved(shared_path, "judged", "--controller", file, *finer)
    own = solved(shared_path, "own", *finer)
    summary = read_summary(judged)
    assert summary["expected_cost"] > summary["optimal_cost"]
    assert summary["optimal_cost"] == pytest.approx(read_summary(own)["expected_cost"], rel=1e-12)
    again = solved(shared_path, "again", case=judged / "case.toml")
    assert read_summary(again)["expected_cost"] == pytest.approx(
        summary["expected_cost"], rel=1e-12
    )


def test_a_harmful_or_unfit_controller_is_told_plainly(tmp_path, capsys):
    file = solved(tmp_path, "out") / "controller.mat"
    deaf = solved(tmp_path, "deaf", "--controller", file, *overrides("sensors.noise=30"))
    assert "does worse than none" in capsys.readouterr().out
    assert "does worse than none" in read_summary(deaf)["warnings"][0]
    options = ["-o", tmp_path / "no", "--controller", file, *overrides("time.steps=5")]
    assert slq_here("solve", tmp_path / "small.toml", *options) == 2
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
def test_bad_devices_in_a_case(tmp_path, capsys, setting, message):
    assert slq_here("check", write_case(tmp_path, CASE), "--set", setting) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parallel
def test_python_control_reproduces_a_path_from_the_export(shared_path):
    import control

    increments = np.random.default_rng(0).normal(0, 0.5, (4, 4))
    np.savetxt(table := shared_path / f"increments{WORLD.rank}.txt", increments)
    out = solved(shared_path, "out", "--increments", table)
    assert slq_here("export", shared_path / "small.toml", "-o", shared_path / "plant.mat") == 0
    plant = loadmat(shared_path / "plant.mat")
    M, D, K, B, Cx, Cv = (
        plant[name].toarray() for name in ("M", "D", "K", "B", "C_displacement", "C_velocity")
    )
    tau = plant["tau"].item()
    size = len(M)
    (controls, readings) = signals(out)

    A = np.block([[0 * M, np.eye(size)], [-np.linalg.solve(M, K), -np.linalg.solve(M, D)]])
    pushes = np.hstack([np.linalg.solve(M, B), plant["source_shapes"], plant["noise_shapes"] / tau])
    impulses = plant["noise_weights"] * (increments[:, :2] @ plant["noise_components"].T)
    # Tustin's rule is the midpoint step, and has the same A and B.
    tustin = control.ss(A, np.vstack([0 * pushes, pushes]), np.eye(2 * size), 0).sample(
        tau, "tustin"
    )
    system = control.ss(tustin.A, tustin.B, np.hstack([Cx, Cv]), 0, tau)
    start = np.vstack([plant["initial_displacement"], plant["initial_velocity"]])
    inputs = np.hstack([controls, plant["source_weights"], impulses]).T
    response = control.forced_response(system, U=inputs, X0=start)
    assert_close(
        response.outputs.T + plant["sensor_noise"].T * increments[:, 2:] / tau, readings, 1e-10
    )

    misses = response.states[:size].T - plant["target_weights"][:4] @ plant["target_shapes"].T
    cost = np.sum(misses @ plant["Q"] * misses) + plant["alpha"].item() * np.sum(
        controls @ plant["E"] * controls
    )
    assert tau / 2 * cost == pytest.approx(read_summary(out)["sampled_cost"]["mean"], rel=1e-10)
    assert_close(Cx[0] @ plant["coordinates"], np.array([2 / 3, 1 / 3]), 1e-12)


def test_export_of_a_control_region_and_what_it_refuses(tmp_path, capsys):
    arguments = ["export", write_case(tmp_path), "-o", tmp_path / "a.mat"]
    assert slq_here(*arguments, *overrides("control.region=x<0.5", "cost.energy=1")) == 0
    plant = loadmat(tmp_path / "a.mat")
    assert (plant["B"].shape, plant["E"].shape, plant["K_Q"].shape) == ((7, 4), (4, 4), (7, 7))
    assert plant["B"].sum() == pytest.approx(0.5 - 2 / 3 / 8)
    assert slq_here(*arguments) == 2
    assert slq_here(*arguments, "--overwrite", "--set", "noise.sigma=W1") == 2
    assert slq_here(*arguments[:-1], tmp_path / "small.toml", "--overwrite") == 2
    said = capsys.readouterr().err
    assert all(part in said for part in ("--overwrite replaces", "a random σ", "ends in .mat"))
