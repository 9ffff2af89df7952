"""The impulse-response solver, against least squares, a Kalman filter and python-control."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from dolfinx import fem
from scipy.optimize import least_squares

import slq_fenicsx as slq
from support import QUANTITIES, assert_close, relative_path_error, small_problem, unit_mesh
from textbook import Rod

SHAKERS = [slq.Actuator(point=[0.3, 0.4]), slq.Actuator(boundary="x > 0.99", shape="y")]


@pytest.mark.parallel
def test_the_optimum_is_that_of_a_kalman_filter_and_a_riccati_recursion():
    rod = Rod()
    solution = slq.solve(rod.problem)
    gains = rod.riccati_gains()
    lqg_cost = rod.cost(rod.kalman_controller())
    full_state_cost = rod.cost(lambda n, state, readings: -gains[n] @ state)
    uncontrolled_cost = rod.cost(lambda n, state, readings: np.zeros_like(readings[n]))
    assert solution.expected_cost == pytest.approx(lqg_cost, rel=1e-11)
    assert solution.full_state_cost == pytest.approx(full_state_cost, rel=1e-11)
    assert solution.uncontrolled_cost == pytest.approx(uncontrolled_cost, rel=1e-11)
    assert solution.full_state_cost < solution.expected_cost < solution.uncontrolled_cost

    # Path 2 of seed 4, alone and as the last of three samples.
    signals = rod.simulate(rod.kalman_controller())
    path = solution.path(4, 2)
    samples = solution.sample(3, seed=4)
    noise = np.append(1, path.increments / np.sqrt(rod.tau))
    assert_close(path.actuators, signals.controls @ noise, 1e-10)
    assert_close(path.readings, signals.readings @ noise, 1e-10)
    assert_close(samples.actuators[2], signals.controls @ noise, 1e-10)
    assert_close(samples.readings[2], signals.readings @ noise, 1e-10)
    assert samples.costs[2] == pytest.approx(path.cost, rel=1e-11)

    # The variance of the first sensor's reading is that of the displacement plus that of its noise.
    displacement_std = solution.probe_statistics([0.7]).displacement_std[:-1, 0]
    reading_variance = np.sum(signals.readings[:, 0, 1:] ** 2, axis=1)
    assert_close(displacement_std**2, reading_variance - rod.D[0, 0] ** 2, 1e-10)


def test_no_causal_controller_does_better():
    """Nonlinear least squares searches all offsets and block lower triangular gains."""
    rod = Rod(cells=3, steps=3)
    is_causal = np.kron(np.tri(3), np.ones((2, 2))) > 0
    size = len(is_causal)

    def residuals(parameters):
        offset, gain_entries = np.split(parameters, [size])
        gain = np.zeros((size, size))
        gain[is_causal] = gain_entries
        return rod.simulate(rod.matrix_controller(offset, gain)).residuals

    start = np.zeros(size + is_causal.sum())
    best = least_squares(residuals, start, "3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14)
    _, best_gain_entries = np.split(best.x, [size])
    solution = slq.solve(rod.problem)
    assert solution.expected_cost == pytest.approx(best.cost, rel=1e-10)
    assert_close(solution.controller().gain[is_causal], best_gain_entries, 1e-5)


def rod_function(space, values):
    """Return the P1 function with these values at a rod's free vertices, from left to right."""
    vertices = np.linspace(0, 1, len(values) + 1)
    function = fem.Function(space)
    function.interpolate(lambda x: np.interp(x[0], vertices, [0, *values]))
    return function


def test_the_feedback_in_the_middle_of_a_long_horizon_is_the_stationary_lqr():
    import control

    rod = Rod(steps=300, final_time=60)
    gain, _, _ = control.dlqr(rod.A, rod.B, rod.tau * rod.Q, rod.tau * rod.R)
    displacement, velocity = np.random.default_rng(0).normal(size=(2, rod.cells))
    expected = -gain @ np.append(displacement, velocity)
    for options in ({}, {"modes": "dense"}):
        solution = slq.solve(replace(rod.problem, sensors=()), **options)
        X = rod_function(solution.space, displacement)
        V = rod_function(solution.space, velocity)
        assert_close(solution.actuator_feedback(150, X, V), expected, 1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize("options", [{}, {"method": "cg", "tolerance": 1e-10}])
def test_the_feedback_law_gives_the_controls_of_optimal_paths(options):
    solution = slq.solve(small_problem(actuators=SHAKERS, source="t*x", energy=0.1), **options)
    path = solution.path(1)
    for n in (0, 2, 4):
        X = path.displacement[n]
        V = path.velocity[n]
        assert_close(solution.actuator_feedback(n, X, V), path.actuators[n], 1e-8)
        field = solution.feedback(n, X, V)
        np.testing.assert_allclose(field.x.array, path.control.values[n], atol=1e-7)


def test_sensor_noise_moves_the_cost_from_state_feedback_to_open_loop_control():
    problem = replace(Rod().problem, sensors=())

    def cost_with(noise):
        sensors = [slq.Sensor(point=k / 6, quantity="velocity", noise=noise) for k in range(1, 7)]
        return slq.solve(replace(problem, sensors=sensors)).expected_cost

    costs = [cost_with(noise) for noise in (1e-6, 1e-2, 0.1, 1, 1e4)]
    noiseless = slq.solve(replace(problem, sigma=0))
    state_feedback = slq.solve(problem)
    # An open-loop control steers the mean, and leaves the cost of the noise as it is.
    cost_of_noise = state_feedback.uncontrolled_cost - noiseless.uncontrolled_cost
    assert (np.diff(costs) > 0).all()
    assert costs[0] == pytest.approx(state_feedback.expected_cost, rel=1e-8)
    assert costs[-1] == pytest.approx(cost_of_noise + noiseless.expected_cost, rel=1e-8)


@pytest.mark.parallel
def test_two_devices_at_one_place_act_as_a_better_one():
    def cost_with(count):
        actuators = [slq.Actuator(point=[0.3, 0.4], weight=count)] * count
        sensors = [slq.Sensor(region="x > 0.5", noise=0.01 * np.sqrt(count))] * count
        return slq.solve(small_problem(actuators=actuators, sensors=sensors)).expected_cost

    assert cost_with(count=2) == pytest.approx(cost_with(count=1), rel=1e-11)


@pytest.mark.parametrize("options", [{"modes": "krylov"}, {"method": "gradient"}])
def test_opposite_actuators_at_one_place_work_with_the_other_methods(options):
    pair = [slq.Actuator(region="x < 0.5", shape=shape) for shape in (3, -3)]
    problem = small_problem(actuators=pair)
    assert (
        relative_path_error(slq.solve(problem, **options).path(), slq.solve(problem).path()) < 1e-6
    )


def test_output_feedback_is_causal():
    solution = slq.solve(Rod().problem)
    path = solution.path()
    for step in range(1, 8):
        increments = path.increments.copy()
        increments[step:] += 1
        change = np.abs(solution.path(increments=increments).actuators - path.actuators)
        assert change[:step].max() == 0
        assert change[step].max() > 1e-6


def test_sensors_do_not_change_the_process_noise_of_a_seed():
    problem = Rod().problem
    with_sensors = slq.solve(problem).path(7, 3).increments
    without_sensors = slq.solve(replace(problem, sensors=())).path(7, 3).increments
    assert with_sensors.shape == (8, 3)
    assert (with_sensors[:, :1] == without_sensors).all()


@pytest.mark.parallel
def test_responses_on_disk_change_nothing():
    problem = small_problem(
        actuators=SHAKERS, sensors=[slq.Sensor(point=[0.5, 0.5], noise=0.1)], energy=0.1
    )
    in_memory = slq.solve(problem)
    on_disk = slq.solve(problem, memory=1e-6)
    sample = on_disk.sample(2, probes=[[0.3, 0.5]])
    expected = in_memory.sample(2, probes=[[0.3, 0.5]])
    for name in ("costs", "actuators", "readings", *QUANTITIES):
        assert_close(getattr(sample, name), getattr(expected, name), 1e-11)
    np.testing.assert_allclose(
        on_disk.statistics().velocity_std.values,
        in_memory.statistics().velocity_std.values,
        atol=1e-12,
    )


def test_responses_keep_to_the_memory_budget():
    actuators = [slq.Actuator(point=k / 9) for k in range(1, 9)]
    problem = small_problem(unit_mesh(1, 20_000), steps=20, actuators=actuators)

    def peak_bytes(memory):
        tracemalloc.start()
        slq.solve(problem, memory=memory).sample(3, probes=[0.5])
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return peak

    unlimited = peak_bytes(memory=None)
    limited = peak_bytes(memory=0.02)
    # Beyond the budget, a path may hold six fields of doubles at each of its 21 times.
    path_bytes = 8 * 6 * 21 * 20_000
    assert limited < 0.02e9 + path_bytes < unlimited / 2


@pytest.mark.parallel
def test_the_control_field_is_the_density_of_the_force():
    actuators = [slq.Actuator(region="all", shape=3)]
    path = slq.solve(small_problem(actuators=actuators, fixed="none")).path()
    field = path.control.values
    np.testing.assert_allclose(field, np.broadcast_to(3 * path.actuators, field.shape))
    assert path.actuators.any()


def sensor(**changes):
    """Return the arguments of a problem with one sensor, which is valid but for the changes."""
    arguments = {"point": [0.5, 0.5], "noise": 1} | changes
    return {"sensors": [slq.Sensor(**arguments)]}


def actuator(**data):
    """Return the arguments of a problem with one actuator."""
    return {"actuators": [slq.Actuator(**data)]}


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (actuator(point=[2, 0.5]), {}, r"actuators\[0\].point: the point .* is outside the mesh"),
        (actuator(point=[0.5, 0]), {}, r"actuators\[0\].point: lies on the fixed boundary"),
        (sensor(point=[0.0, 0.3]), {}, r"sensors\[0\].point: lies on the fixed boundary"),
        (sensor(point=None, boundary="y < 0.01"), {}, r"sensors\[0\].boundary: lies on the fixed"),
        (actuator(point=[0.5]), {}, "must have 2 coordinate"),
        (actuator(point="middle"), {}, r"actuators\[0\].point"),
        (actuator(point=[0.5, 0.5], region="x < 1"), {}, "has point and region; give exactly one"),
        (actuator(), {}, "has no place"),
        (actuator(region="x > 2"), {}, r"actuators\[0\].region: the region is empty"),
        (actuator(boundary="none"), {}, r"actuators\[0\].boundary: selects no facet"),
        (actuator(region="x < 0.4", shape="x > 0.6"), {}, "shape: is zero wherever"),
        (actuator(point=[0.5, 0.5], shape="x"), {}, "shape: is for a region or a boundary"),
        (actuator(point=[0.5, 0.5], weight=0), {}, "weight: must be greater than 0"),
        (actuator(point=[0.5, 0.5], name="a\nb"), {}, "name: must be text on one line"),
        ({"actuators": [slq.Actuator(region="all", name="a")] * 2}, {}, "'a' is given more than"),
        ({"actuators": [[0.5, 0.5]]}, {}, "must be a list of slq.Actuator"),
        ({"fixed": "x > 0.5"}, {}, r"boundary.fixed, actuators\[1\].boundary"),
        ({"control_region": "x < 0.5"}, {}, "actuators: replace control.region"),
        (sensor(noise=0), {}, "noise: must be greater than 0"),
        (sensor(quantity="speed"), {}, "quantity: must be one of"),
        (sensor() | {"actuators": []}, {}, "sensors: need actuators"),
        (sensor() | {"gamma": 1}, {}, "sensors: need noise.gamma = 0"),
        (sensor() | {"sigma": "W1"}, {}, "sensors: need a noise.sigma that is not random"),
        (sensor(), {"method": "cg"}, "cannot work from sensors"),
        (sensor(), {"method": "gradient"}, "cannot work from sensors"),
        (sensor(), {"modes": "dense"}, "solver.modes: with sensors"),
        ({"sigma": "sin(x+W1)"}, {"method": "feedback"}, 'use "cg"'),
        (sensor() | {"steps": 6000}, {}, "30,000 responses, and at most 20,000 are.*slq design"),
    ],
)
def test_bad_devices_name_key_and_cause(data, options, message):
    with pytest.raises(slq.InputError, match=message):
        slq.solve(small_problem(**{"actuators": SHAKERS} | data), **options)
