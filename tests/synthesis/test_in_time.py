"""A stationary controller in `solve`, and its file."""

import control
import numpy as np
import pytest
from scipy.io import loadmat, savemat

import slq_fenicsx as slq
from support import ROOT, assert_close
from wire import Wire

TIMINGS = [{}, {"sample_time": 0.08, "delay": 1}]
# The effort of a controller that runs for ever takes a while to pay.
SHORT = pytest.mark.filterwarnings("ignore:the controller does worse than none")


def slope(wire, tau, controller=None):
    """Of the expected cost over T, once the start has died away."""
    costs = [
        slq.solve(
            wire.problem(final_time=T, steps=round(T / tau)), controller=controller
        ).expected_cost
        for T in (8.0, 12.0)
    ]
    return (costs[1] - costs[0]) / 4


def test_the_optimal_cost_grows_at_the_rate_of_the_bound():
    wire = Wire(1, cells=6, damping=1.5)
    bound = slq.design(wire.problem(), order=1).optimal_cost
    coarse = slope(wire, 0.04)
    fine = slope(wire, 0.02)
    assert abs(fine - bound) < 0.6 * abs(coarse - bound)
    assert 2 * fine - coarse == pytest.approx(bound, rel=2e-3)


@pytest.mark.parametrize("timing", TIMINGS)
def test_its_cost_grows_at_the_rate_of_the_verdict(timing):
    wire = Wire(1, cells=6, damping=1.5)
    design = slq.design(wire.problem(), order=2, **timing)
    assert slope(wire, 0.02, design.controller) == pytest.approx(design.cost, rel=2e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("timing", TIMINGS)
@pytest.mark.parametrize("sigma", ["x", "x*cos(t)"])
@SHORT
def test_expectations_are_sums_over_unit_increments(timing, sigma):
    """The loop is linear, so the answers to single increments give its moments exactly."""
    wire = Wire(2, cells=4)
    steps = 10
    tau = 0.04
    k = slq.design(wire.problem(), order=2, **timing).controller
    data = {"sigma": sigma, "displacement": "x*(1-x)", "beta": 2, "target": "t"}
    solution = slq.solve(wire.problem(final_time=steps * tau, steps=steps, **data), controller=k)
    units = np.sqrt(tau) * np.eye(5 * steps).reshape(-1, steps, 5)
    mean = solution.path(increments=0 * units[0]).cost
    costs = np.array([[solution.path(increments=s * u).cost for s in (1, -1)] for u in units])
    assert solution.expected_cost == pytest.approx(mean + np.sum(costs.mean(1) - mean), rel=1e-10)
    assert solution.optimal_cost is None
    if sigma == "x":
        spreads = solution.statistics().displacement_std.values
        answers = [solution.path(increments=u).displacement.values for u in (0 * units[0], *units)]
        np.testing.assert_allclose(
            spreads, np.linalg.norm(answers[1:] - answers[0], axis=0), atol=1e-12
        )
        sample = solution.sample(2000)
        assert abs(sample.costs.mean() - solution.expected_cost) < 0.1 * sample.costs.std()


@SHORT
def test_a_path_follows_the_saved_controller(tmp_path):
    wire = Wire(3)
    slq.design(wire.problem(), order=3, **TIMINGS[1]).controller.save(tmp_path / "k.mat")
    k = slq.Controller.load(tmp_path / "k.mat")
    path = slq.solve(wire.problem(final_time=1.6, steps=80), controller=k).path()
    controls = [k.step(readings) for readings in path.readings[::4]]
    assert_close(path.actuators, np.repeat([[0, 0], *controls[:-1]], 4, axis=0), 1e-11)
    k.reset()
    assert_close(k.step(path.readings[0]), controls[0], 1e-15)


def test_a_loop_simulated_from_the_file_alone(tmp_path):
    wire = Wire(4, cells=6, damping=1.0)
    h = 0.08
    parts = 8
    runs = 3000
    design = slq.design(wire.problem(), order=2, sample_time=h, delay=1)
    design.controller.save(tmp_path / "k.mat")
    k = loadmat(tmp_path / "k.mat")
    random = np.random.default_rng(0)
    assert [k[name].item() for name in ("format", "tau", "delay")] == [2, h, 1]
    A, B, F, C, Q, R = wire.first_order()
    fine = control.c2d(control.ss(A, np.hstack([B, F]), C, 0), h / parts)
    x = np.zeros((len(A), runs))
    state = np.zeros((2, runs))
    waiting = np.zeros((2, runs))
    costs = []
    for _ in range(300):
        y = C @ x + wire.noises[:, None] * random.normal(size=(2, runs)) / np.sqrt(h)
        u = waiting
        waiting = k["C"] @ state + k["D"] @ y
        state = k["A"] @ state + k["B"] @ y
        for _ in range(parts):
            gusts = random.normal(size=(2, runs)) / np.sqrt(h / parts)
            x = fine.A @ x + fine.B @ np.vstack([u, gusts])
            costs.append((np.sum(Q @ x * x) + np.sum(R @ u * u)) / (2 * runs))
    assert np.mean(costs[100 * parts :]) == pytest.approx(design.cost, rel=0.015)


def test_steps_must_divide_the_sample_time_and_follow_the_modes():
    wire = Wire(1)
    k = slq.design(wire.problem(), order=4, sample_time=0.2).controller
    with pytest.raises(slq.InputError, match="must divide the controller's sample time"):
        slq.solve(wire.problem(final_time=3, steps=20), controller=k)
    with pytest.warns(slq.SlqWarning, match="too long for the mode at the frequency") as said:
        slq.solve(wire.problem(final_time=4, steps=20), controller=k)
    advised = int(str(said[0].message).split()[-2])
    slq.solve(wire.problem(final_time=4, steps=advised), controller=k)


def test_a_released_file_opens():
    k = slq.Controller.load(ROOT / "tests/format_2_controller.mat")
    assert (k.tau, k.delay, list(k.sensor_quantities)) == (0.08, 1, ["displacement", "velocity"])
    assert slq.design(Wire(3).problem(), controller=k).cost == pytest.approx(Wire(3).cost(k), 1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"B": np.ones((3, 2))}, r"B: has the shape \(3, 2\)"),
        ({"A": np.full((2, 2), np.nan)}, "A: "),
        ({"tau": -1.0}, "tau: "),
        ({"tau": 0.0}, "delay: counts samples"),
        ({"tau": 0.0, "delay": 0.0}, "D: must be zero in continuous time"),
        ({"delay": 0.5}, "delay: "),
        ({"format": 3.0}, "format"),
        ({"C": None}, "lacks C"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, changes, message):
    content = loadmat(ROOT / "tests/format_2_controller.mat") | changes
    savemat(tmp_path / "k.mat", {k: v for k, v in content.items() if k[0] != "_" and v is not None})
    with pytest.raises(slq.InputError, match=message):
        slq.Controller.load(tmp_path / "k.mat")
