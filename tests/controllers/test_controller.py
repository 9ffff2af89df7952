"""The finite-horizon controller: stepping, its file, and its evaluation on another plant."""

import pickle
import shutil
import subprocess
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.io import loadmat, savemat
from scipy.sparse import csc_array

import slq_fenicsx as slq
from slq_fenicsx.controllers import matlab
from support import (
    ROOT,
    SMALL_CASE,
    assert_close,
    call_slq,
    read_summary,
    small_problem,
    unit_mesh,
    write_case,
)
from textbook import Rod

FORMAT_1_FILE = ROOT / "tests/format_1_controller.mat"


def load_variables(file):
    """Read a MATLAB file with SciPy, without the entries that describe the file itself."""
    return {name: value for name, value in loadmat(file).items() if not name.startswith("_")}


def run_controller(controller, readings):
    """Run a controller from step 0 on readings of shape (N, q), and return shape (N, p)."""
    controller.reset()
    return np.array([controller.step(row) for row in readings])


@pytest.mark.parallel
def test_a_saved_controller_reproduces_the_controls_from_the_readings(shared_path):
    solution = slq.solve(Rod().problem)
    solution.controller().save(shared_path / "a.mat")
    controller = slq.Controller.load(shared_path / "a.mat")
    assert controller.actuator_names == ["near", "actuator 1"]
    assert controller.sensor_names == ["gauge", "sensor 1"]
    for seed in (0, 1):
        path = solution.path(seed)
        assert_close(run_controller(controller, path.readings), path.actuators, 1e-10)
    with pytest.raises(slq.InputError, match="all 8 steps of the controller are done"):
        controller.step([0, 0])
    controller.reset()
    for readings in ([1.0], [0, np.nan], "ab"):
        with pytest.raises(slq.InputError, match="readings: must be"):
            controller.step(readings)


def test_the_controller_is_causal():
    controller = slq.solve(Rod().problem).controller()
    readings = np.ones((8, 2))
    before = run_controller(controller, readings)
    readings[5] = 7
    change = run_controller(controller, readings) - before
    assert not change[:5].any()
    assert change[5].all()


def test_a_file_of_format_1_still_opens():
    rod = Rod()
    controller = slq.Controller.load(FORMAT_1_FILE)
    cost = rod.cost(rod.matrix_controller(controller.offset, controller.gain))
    assert cost == pytest.approx(rod.cost(rod.kalman_controller()), rel=1e-11)
    assert controller.steps == 8
    assert controller.tau == 0.2
    assert controller.sensor_quantities == ["displacement", "velocity"]


@pytest.mark.parallel
@pytest.mark.parametrize(
    "changes", [{}, {"cells": 12}, {"speed": 1.05}, {"loudness": 3, "noises": (0.1, 0.01)}]
)
def test_a_controller_is_evaluated_exactly_on_another_plant(changes):
    controller = slq.Controller.load(FORMAT_1_FILE)
    plant = Rod(**changes)
    evaluated = slq.solve(plant.problem, controller=controller)
    expected = plant.cost(plant.matrix_controller(controller.offset, controller.gain))
    assert evaluated.expected_cost == pytest.approx(expected, rel=1e-11)
    assert evaluated.optimal_cost == pytest.approx(plant.cost(plant.kalman_controller()), rel=1e-11)
    path = evaluated.path(3)
    assert_close(run_controller(controller, path.readings), path.actuators, 1e-10)


def test_a_controller_that_is_worse_than_no_control_is_reported():
    good = slq.Controller.load(FORMAT_1_FILE)
    names = (good.actuator_names, good.sensor_names, good.sensor_quantities)
    wrong_sign = slq.Controller(-good.gain, -good.offset, 0.2, *names)
    huge_gain = slq.Controller(1e90 * good.gain, good.offset, 0.2, *names)
    with pytest.warns(slq.SlqWarning, match="does worse than none"):
        slq.solve(Rod().problem, controller=wrong_sign)
    with pytest.raises(slq.SolverError, match=r"worse than none.*overflows"):
        slq.solve(Rod().problem, controller=huge_gain)


@pytest.mark.slow
def test_an_open_loop_unstable_controller_stays_accurate(tmp_path):
    devices = {
        "actuators": [slq.Actuator(point=0.25)],
        "sensors": [slq.Sensor(point=0.5, noise=1e-3)],
    }
    problem = slq.Problem(
        unit_mesh(1, 8), final_time=40, steps=400, alpha=1e-4, sigma="x", **devices
    )
    with pytest.warns(slq.SlqWarning, match="unstable on its own"):
        solution = slq.solve(problem)
    solution.controller().save(tmp_path / "a.mat")
    controller = slq.Controller.load(tmp_path / "a.mat")
    path = solution.path()
    assert np.abs(controller.gain).max() > 1e12

    # The loop must be closed: on recorded readings, rounding errors would grow exponentially.
    system = solution._system
    # The measurement noise is ρ ΔZ / τ, and ΔZ is the column after the ΔW of σ.
    measurement_noise = 1e-3 / 0.1 * path.increments[:, 1]

    def control(n, X, V):
        readings = system.sensors.noise_free_readings(X, V) + measurement_noise[n]
        return controller.step(readings)[None]

    states = system.march(control, path.increments[None])
    controls = [state.control[0] for state in states]
    assert_close(controls[:-1], path.actuators, 1e-7)
    evaluated = slq.solve(problem, controller=controller)
    assert evaluated.expected_cost == pytest.approx(solution.expected_cost, rel=1e-9)

    content = load_variables(tmp_path / "a.mat")
    u = path.actuators.ravel()
    y = path.readings.ravel()
    assert_close(
        content["stable_offset"][:, 0] + content["stable_gain"] @ y - content["stable_echo"] @ u,
        u,
        1e-7,
    )
    savemat(tmp_path / "b.mat", content | {"gain": content["gain"] / 2})
    with pytest.raises(slq.InputError, match="gain: has been changed"):
        slq.Controller.load(tmp_path / "b.mat")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (lambda p: {"steps": 16, "final_time": 3.2}, "has 8 steps, but time.steps is 16"),
        (lambda p: {"final_time": 1.7}, r"has τ \(tau\) = 0.2, but .* is 0.2125"),
        (lambda p: {"actuators": p.actuators[:1]}, "is for the actuators"),
        (lambda p: {"sensors": ()}, "is for the sensors .* has none"),
        (lambda p: {"sensors": p.sensors[::-1]}, "expects the displacement"),
        (lambda p: {"actuators": [replace(p.actuators[0], name="far"), p.actuators[1]]}, "'far'"),
    ],
)
def test_a_controller_that_does_not_match_the_problem_is_rejected(changes, message):
    problem = Rod().problem
    with pytest.raises(slq.InputError, match=message):
        slq.solve(
            replace(problem, **changes(problem)), controller=slq.Controller.load(FORMAT_1_FILE)
        )


def edited_sample(folder, **changes):
    """Write a copy of the sample file with changed variables, of which None removes one."""
    variables = load_variables(FORMAT_1_FILE) | changes
    file = folder / "b.mat"
    savemat(file, {name: value for name, value in variables.items() if value is not None})
    return file


def test_sparse_matrices_row_vectors_and_character_arrays_are_read(tmp_path):
    good = slq.Controller.load(FORMAT_1_FILE)
    changes = {
        "gain": csc_array(good.gain),
        "offset": good.offset[None],
        "steps": None,
        "note": "hi",
    }
    loaded = slq.Controller.load(
        edited_sample(tmp_path, actuator_names=["near", "the other"], **changes)
    )
    assert (loaded.gain == good.gain).all()
    assert (loaded.offset == good.offset).all()
    assert loaded.actuator_names == ["near", "the other"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": 3}, "has format 3"),
        ({"gain": None}, "it lacks gain"),
        ({"gain": np.ones((16, 16))}, "would use future readings"),
        ({"gain": np.zeros((16, 14))}, "their shapes"),
        ({"gain": np.zeros((16, 16), complex)}, "gain: must be finite real"),
        ({"offset": np.full(16, np.nan)}, "offset: must be finite real"),
        ({"offset": np.zeros((8, 2))}, "their shapes"),
        ({"tau": "0.2"}, "tau: must be"),
        ({"steps": 9}, "steps: differs"),
        ({"sensor_names": [1, 2]}, "sensor_names: must be a cell array"),
        ({"sensor_quantities": ["velocity"]}, "sensor_quantities: must be"),
    ],
)
def test_invalid_files_are_rejected(tmp_path, changes, message):
    with pytest.raises(slq.InputError, match=f"controller: .*b.mat: .*{message}"):
        slq.Controller.load(edited_sample(tmp_path, **changes))


def test_loading_runs_no_code_and_rejects_a_truncated_file(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    intact = FORMAT_1_FILE.read_bytes()
    truncated = [intact[:end] for end in range(0, len(intact) - 8, 97)]
    for content in (pickle.dumps(Trap()), *truncated):
        (tmp_path / "c.mat").write_bytes(content)
        with pytest.raises(slq.InputError, match=r"controller: .*c\.mat"):
            slq.Controller.load(tmp_path / "c.mat")
    assert not (tmp_path / "ran").exists()
    with pytest.raises(slq.InputError, match="cannot read"):
        slq.Controller.load(tmp_path / "missing.mat")


@pytest.mark.slow
def test_a_flipped_byte_is_never_read_as_another_gain(tmp_path):
    good = slq.Controller.load(FORMAT_1_FILE)
    intact = FORMAT_1_FILE.read_bytes()
    header_bytes = 128
    rejected = 0
    for position in range(header_bytes, len(intact)):
        damaged = bytearray(intact)
        damaged[position] ^= 0x55
        (tmp_path / "c.mat").write_bytes(damaged)
        try:
            assert (slq.Controller.load(tmp_path / "c.mat").gain == good.gain).all()
        except slq.InputError:
            rejected += 1
    assert rejected > 1000


def test_there_is_no_controller_without_sensors():
    with pytest.raises(slq.InputError, match="needs sensors"):
        slq.solve(replace(Rod().problem, sensors=())).controller()


def resave_and_load(file, **changes):
    """Rewrite a file through SciPy with some variables changed, and load it as a controller."""
    savemat(file, load_variables(file) | changes, do_compression=True)
    return slq.Controller.load(file)


def siso_controller(steps, actuator="a", sensor="s", echo=None):
    """Build a controller with one actuator and one sensor, which sums its readings."""
    gain = np.tril(np.ones((steps, steps)))
    return slq.Controller(gain, np.ones(steps), 0.2, [actuator], [sensor], ["displacement"], echo)


def test_repr_gives_the_horizon_and_the_numbers_of_devices():
    sample = slq.Controller.load(FORMAT_1_FILE)
    assert repr(sample) == "<Controller: 8 steps of 0.2, 2 sensors, 2 actuators>"
    assert repr(siso_controller(1)) == "<Controller: 1 step of 0.2, 1 sensor, 1 actuator>"


@pytest.mark.slow
@pytest.mark.parametrize("steps", [150, 1200], ids=["large", "overflowing"])
@pytest.mark.parametrize("name", ["gain", "offset", "stable_gain"])
def test_an_edit_to_a_small_entry_beside_huge_ones_is_noticed(tmp_path, steps, name):
    file = tmp_path / "a.mat"
    # With this feedback of the last control, the explicit gain doubles at every step.
    siso_controller(steps, echo=-2 * np.eye(steps, k=-1)).save(file)
    assert np.abs(resave_and_load(file).gain[140]).max() > 1e40
    changed = load_variables(file)[name]
    changed[3] *= 1.0001
    with pytest.raises(slq.InputError, match="has been changed"):
        resave_and_load(file, **{name: changed})


@pytest.mark.slow
def test_the_rest_of_a_workspace_is_not_read(tmp_path):
    file = tmp_path / "a.mat"
    siso_controller(5).save(file)
    others = {"K": sparse.eye(400_000, format="csc"), "mask": sparse.eye(3, dtype=bool).tocsc()}
    assert resave_and_load(file, **others, notes={"by": "me"}).steps == 5
    with pytest.raises(slq.InputError, match="limit of 2 GiB"):
        resave_and_load(file, gain=others["K"])


@pytest.mark.skipif(not shutil.which("octave"), reason="needs Octave")
def test_names_that_octave_truncates_still_match(tmp_path):
    actuator_name = "Rüttler Süd"
    sensor_name = "Δx äußere"
    siso_controller(5, actuator_name, sensor_name).save(tmp_path / "a.mat")
    script = "c = load('a.mat'); save('-v7', 'b.mat', '-struct', 'c')"
    subprocess.run(["octave", "--norc", "--no-history", "--eval", script], cwd=tmp_path, check=True)
    actuator = slq.Actuator(point=[0.3, 0.4], name=actuator_name)
    sensor = slq.Sensor(point=[0.5, 0.5], noise=0.1, name=sensor_name)
    problem = small_problem(actuators=[actuator], sensors=[sensor])
    with warnings.catch_warnings(action="ignore"):
        original_cost, resaved_cost = [
            slq.solve(problem, controller=slq.Controller.load(tmp_path / name)).expected_cost
            for name in ("a.mat", "b.mat")
        ]
    assert original_cost == resaved_cost


def test_a_controller_too_large_for_its_file_does_not_fail_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr(matlab, "MAX_VARIABLE_BYTES", 100)
    devices = "[[actuators]]\npoint = 0.3\n[[sensors]]\npoint = 0.5\nnoise = 0.1\n"
    assert call_slq("solve", write_case(tmp_path, SMALL_CASE + devices), "-o", tmp_path / "r") == 0
    assert "at most 2 GiB" in read_summary(tmp_path / "r")["warnings"][0]
    assert not (tmp_path / "r/controller.mat").exists()
