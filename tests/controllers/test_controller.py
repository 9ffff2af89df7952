"""The controller: running it, its file, and judging it on another plant."""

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
    read_summary,
    slq_here,
    small_problem,
    unit_mesh,
    write_case,
)
from textbook import Rod

SAMPLE = ROOT / "tests/format_1_controller.mat"


def controls_of(controller, readings):
    controller.reset()
    return np.array([controller.step(row) for row in readings])


@pytest.mark.parallel
def test_a_saved_controller_makes_the_controls_of_the_readings(shared_path):
    solution = slq.solve(Rod().problem)
    solution.controller().save(shared_path / "a.mat")
    controller = slq.Controller.load(shared_path / "a.mat")
    assert (controller.actuator_names, controller.sensor_names) == (
        ["near", "actuator 1"],
        ["gauge", "sensor 1"],
    )
    for seed in (0, 1):
        path = solution.path(seed)
        assert_close(controls_of(controller, path.readings), path.actuators, 1e-10)
    with pytest.raises(slq.InputError, match="all 8 steps of the controller are done"):
        controller.step([0, 0])
    controller.reset()
    for readings in ([1.0], [0, np.nan], "ab"):
        with pytest.raises(slq.InputError, match="readings: must be"):
            controller.step(readings)


def test_a_changed_later_reading_leaves_earlier_controls_alone():
    controller = slq.solve(Rod().problem).controller()
    readings = np.ones((8, 2))
    before = controls_of(controller, readings)
    readings[5] = 7
    change = controls_of(controller, readings) - before
    assert not change[:5].any() and change[5].all()


def test_a_file_of_format_1_still_opens():
    rod = Rod()
    controller = slq.Controller.load(SAMPLE)
    cost = rod.cost(rod.matrix_controller(controller.offset, controller.gain))
    assert cost == pytest.approx(rod.cost(rod.kalman_controller()), rel=1e-11)
    assert (controller.steps, controller.tau) == (8, 0.2)
    assert controller.sensor_quantities == ["displacement", "velocity"]


@pytest.mark.parallel
@pytest.mark.parametrize(
    "changes", [{}, {"cells": 12}, {"speed": 1.05}, {"loudness": 3, "noises": (0.1, 0.01)}]
)
def test_a_controller_is_judged_exactly_on_another_plant(changes):
    controller = slq.Controller.load(SAMPLE)
    plant = Rod(**changes)
    judged = slq.solve(plant.problem, controller=controller)
    expected = plant.cost(plant.matrix_controller(controller.offset, controller.gain))
    assert judged.expected_cost == pytest.approx(expected, rel=1e-11)
    assert judged.optimal_cost == pytest.approx(plant.cost(plant.kalman_controller()), rel=1e-11)
    path = judged.path(3)
    assert_close(controls_of(controller, path.readings), path.actuators, 1e-10)


def test_a_controller_that_does_harm_is_called_so():
    good = slq.Controller.load(SAMPLE)
    names = good.actuator_names, good.sensor_names, good.sensor_quantities
    with pytest.warns(slq.SlqWarning, match="does worse than none"):
        slq.solve(Rod().problem, controller=slq.Controller(-good.gain, -good.offset, 0.2, *names))
    with pytest.raises(slq.SolverError, match=r"worse than none.*overflows"):
        slq.solve(
            Rod().problem, controller=slq.Controller(1e90 * good.gain, good.offset, 0.2, *names)
        )


def test_a_controller_that_is_unstable_on_its_own_stays_right(tmp_path):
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
    # Only in the loop: on recorded readings, such a controller runs away from any rounding error.
    system = solution._system
    errors = 1e-3 / 0.1 * path.increments[:, 1]
    states = system.march(
        lambda n, X, V: controller.step(system.sensors.signals(X, V) + errors[n])[None],
        path.increments[None],
    )
    assert_close([state.control[0] for state in states][:-1], path.actuators, 1e-7)
    judged = slq.solve(problem, controller=controller)
    assert judged.expected_cost == pytest.approx(solution.expected_cost, rel=1e-9)

    content = {name: value for name, value in loadmat(tmp_path / "a.mat").items() if name[0] != "_"}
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
def test_a_controller_that_does_not_fit_is_refused_by_name(changes, message):
    problem = Rod().problem
    with pytest.raises(slq.InputError, match=message):
        slq.solve(replace(problem, **changes(problem)), controller=slq.Controller.load(SAMPLE))


def edited(folder, **changes):
    content = loadmat(SAMPLE) | changes
    savemat(folder / "b.mat", {k: v for k, v in content.items() if k[0] != "_" and v is not None})
    return folder / "b.mat"


def test_files_as_matlab_users_save_them(tmp_path):
    good = slq.Controller.load(SAMPLE)
    changes = {
        "gain": csc_array(good.gain),
        "offset": good.offset[None],
        "steps": None,
        "note": "hi",
    }
    again = slq.Controller.load(edited(tmp_path, actuator_names=["near", "the other"], **changes))
    assert (again.gain == good.gain).all() and (again.offset == good.offset).all()
    assert again.actuator_names == ["near", "the other"]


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
def test_bad_files_are_refused(tmp_path, changes, message):
    with pytest.raises(slq.InputError, match=f"controller: .*b.mat: .*{message}"):
        slq.Controller.load(edited(tmp_path, **changes))


def test_loading_runs_no_code_and_takes_no_part_of_a_file(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    whole = SAMPLE.read_bytes()
    for content in (pickle.dumps(Trap()), *(whole[:end] for end in range(0, len(whole) - 8, 97))):
        (tmp_path / "c.mat").write_bytes(content)
        with pytest.raises(slq.InputError, match=r"controller: .*c\.mat"):
            slq.Controller.load(tmp_path / "c.mat")
    assert not (tmp_path / "ran").exists()
    with pytest.raises(slq.InputError, match="cannot read"):
        slq.Controller.load(tmp_path / "missing.mat")


def test_a_flipped_byte_never_passes_for_other_numbers(tmp_path):
    good = slq.Controller.load(SAMPLE)
    whole = SAMPLE.read_bytes()
    refused = 0
    for place in range(128, len(whole)):
        (tmp_path / "c.mat").write_bytes(
            whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :]
        )
        try:
            assert (slq.Controller.load(tmp_path / "c.mat").gain == good.gain).all()
        except slq.InputError:
            refused += 1
    assert refused > 1000


def test_there_is_no_controller_without_sensors():
    with pytest.raises(slq.InputError, match="needs sensors"):
        slq.solve(replace(Rod().problem, sensors=())).controller()


def resaved(file, change):
    saved = {name: value for name, value in loadmat(file).items() if name[0] != "_"}
    change(saved)
    savemat(file, saved, do_compression=True)
    return slq.Controller.load(file)


def one_by_one(steps, names=("a", "s"), echo=None):
    gain = np.tril(np.ones((steps, steps)))
    return slq.Controller(gain, np.ones(steps), 0.2, [names[0]], [names[1]], ["displacement"], echo)


@pytest.mark.parametrize("steps", [150, 1200], ids=["large", "overflowing"])
@pytest.mark.parametrize("name", ["gain", "offset", "stable_gain"])
def test_an_edit_to_a_small_entry_beside_huge_ones_is_noticed(tmp_path, steps, name):
    one_by_one(steps, echo=-2 * np.eye(steps, k=-1)).save(file := tmp_path / "a.mat")
    assert np.abs(resaved(file, lambda saved: None).gain[140]).max() > 1e40
    with pytest.raises(slq.InputError, match="has been changed"):
        resaved(file, lambda saved: saved[name][3].__imul__(1.0001))


def test_the_rest_of_a_workspace_is_not_read(tmp_path):
    one_by_one(5).save(file := tmp_path / "a.mat")
    others = {"K": sparse.eye(400_000, format="csc"), "mask": sparse.eye(3, dtype=bool).tocsc()}
    assert resaved(file, lambda saved: saved.update(others, notes={"by": "me"})).steps == 5
    with pytest.raises(slq.InputError, match="limit of 2 GiB"):
        resaved(file, lambda saved: saved.update(gain=others["K"]))


@pytest.mark.skipif(not shutil.which("octave"), reason="needs Octave")
def test_names_that_octave_cuts_short_still_fit(tmp_path):
    names = ("Rüttler Süd", "Δx äußere")
    one_by_one(5, names).save(tmp_path / "a.mat")
    script = "c = load('a.mat'); save('-v7', 'b.mat', '-struct', 'c')"
    subprocess.run(["octave", "--norc", "--no-history", "--eval", script], cwd=tmp_path, check=True)
    actuator = slq.Actuator(point=[0.3, 0.4], name=names[0])
    sensor = slq.Sensor(point=[0.5, 0.5], noise=0.1, name=names[1])
    problem = small_problem(actuators=[actuator], sensors=[sensor])
    with warnings.catch_warnings(action="ignore"):
        costs = [
            slq.solve(problem, controller=slq.Controller.load(tmp_path / name)).expected_cost
            for name in ("a.mat", "b.mat")
        ]
    assert costs[0] == costs[1]


def test_a_controller_too_large_for_its_file_does_not_cost_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr(matlab, "MOST_BYTES", 100)
    devices = "[[actuators]]\npoint = 0.3\n[[sensors]]\npoint = 0.5\nnoise = 0.1\n"
    assert slq_here("solve", write_case(tmp_path, SMALL_CASE + devices), "-o", tmp_path / "r") == 0
    assert "at most 2 GiB" in read_summary(tmp_path / "r")["warnings"][0]
    assert not (tmp_path / "r/controller.mat").exists()
