"""Actuators and sensors, against least squares, a Kalman filter and python-control."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from dolfinx import fem
from scipy.optimize import least_squares

import slq_fenicsx as slq
from support import QUANTITIES, assert_close, distance, small_problem, unit_mesh
from textbook import Rod

SHAKERS = [slq.Actuator(point=[0.3, 0.4]), slq.Actuator(boundary="x > 0.99", shape="y")]


@pytest.mark.parallel
def test_the_optimum_is_that_of_a_kalman_filter_and_a_riccati_recursion():
    rod = Rod()
    solution = slq.solve(rod.problem)
    gains = rod.riccati_gains()
    assert solution.expected_cost == pytest.approx(rod.cost(rod.kalman_controller()), rel=1e-11)
    assert solution.full_state_cost == pytest.approx(
        rod.cost(lambda n, x, _: -gains[n] @ x), rel=1e-11
    )
    assert solution.uncontrolled_cost == pytest.approx(
        rod.cost(lambda n, x, _: 0 * x[:2]), rel=1e-11
    )
    assert solution.full_state_cost < solution.expected_cost < solution.uncontrolled_cost

    controls, readings, _ = rod.run(rod.kalman_controller())
    path = solution.path(4, 2)
    samples = solution.sample(3, 4)
    noise = np.append(1, path.increments / np.sqrt(rod.tau))
    for ours, theirs in (
        (path.actuators, controls),
        (path.readings, readings),
        (samples.actuators[2], controls),
        (samples.readings[2], readings),
    ):
        assert_close(ours, theirs @ noise, 1e-10)
    assert samples.costs[2] == pytest.approx(path.cost, rel=1e-11)
    spread = solution.probe_statistics([0.7]).displacement_std[:-1, 0]
    assert_close(spread**2, np.sum(readings[:, 0, 1:] ** 2, axis=1) - rod.D[0, 0] ** 2, 1e-10)


def test_no_causal_controller_does_better():
    rod = Rod(cells=3, steps=3)
    known = np.kron(np.tri(3), np.ones((2, 2))) > 0

    def misses(entries):
        gain = np.zeros((6, 6))
        gain[known] = entries[6:]
        return rod.run(rod.matrix_controller(entries[:6], gain))[2]

    best = least_squares(
        misses, np.zeros(6 + known.sum()), "3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14
    )
    solution = slq.solve(rod.problem)
    assert solution.expected_cost == pytest.approx(best.cost, rel=1e-10)
    assert_close(solution.controller().gain[known], best.x[6:], 1e-5)


def test_the_law_in_the_middle_of_a_long_horizon_is_the_stationary_one():
    import control

    rod = Rod(steps=300, final_time=60)
    gain = control.dlqr(rod.A, rod.B, rod.tau * rod.Q, rod.tau * rod.R)[0]
    state = np.random.default_rng(0).normal(size=(2, 6))
    for options in ({}, {"modes": "dense"}):
        solution = slq.solve(replace(rod.problem, sensors=()), **options)
        X, V = (fem.Function(solution.space) for _ in "XV")
        for function, values in zip((X, V), state, strict=True):
            function.interpolate(lambda x, v=values: np.interp(x[0], np.arange(7) / 6, [0, *v]))
        assert_close(solution.actuator_feedback(150, X, V), -gain @ state.ravel(), 1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize("options", [{}, {"method": "cg", "tolerance": 1e-10}])
def test_the_law_gives_the_controls_of_optimal_paths(options):
    solution = slq.solve(small_problem(actuators=SHAKERS, source="t*x", energy=0.1), **options)
    path = solution.path(1)
    for n in (0, 2, 4):
        state = n, path.displacement[n], path.velocity[n]
        assert_close(solution.actuator_feedback(*state), path.actuators[n], 1e-8)
        np.testing.assert_allclose(
            solution.feedback(*state).x.array, path.control.values[n], atol=1e-7
        )


def test_sharp_sensors_see_the_state_and_useless_ones_nothing():
    problem = replace(Rod().problem, sensors=())

    def solved(noise):
        everywhere = [
            slq.Sensor(point=k / 6, quantity="velocity", noise=noise) for k in range(1, 7)
        ]
        return slq.solve(replace(problem, sensors=everywhere))

    costs = np.array([solved(noise).expected_cost for noise in (1e-6, 1e-2, 0.1, 1, 1e4)])
    quiet = slq.solve(replace(problem, sigma=0))
    free = slq.solve(problem)
    open_loop = free.uncontrolled_cost - quiet.uncontrolled_cost + quiet.expected_cost
    assert (np.diff(costs) > 0).all()
    assert costs[[0, -1]] == pytest.approx([free.expected_cost, open_loop], rel=1e-8)


@pytest.mark.parallel
def test_two_devices_at_one_place_act_as_a_better_one():
    def solved(count):
        actuators = [slq.Actuator(point=[0.3, 0.4], weight=count)] * count
        sensors = [slq.Sensor(region="x > 0.5", noise=0.01 * np.sqrt(count))] * count
        return slq.solve(small_problem(actuators=actuators, sensors=sensors))

    assert solved(2).expected_cost == pytest.approx(solved(1).expected_cost, rel=1e-11)


@pytest.mark.parametrize("options", [{"modes": "krylov"}, {"method": "gradient"}])
def test_opposite_actuators_at_one_place_work_with_the_other_methods(options):
    pair = [slq.Actuator(region="x < 0.5", shape=shape) for shape in (3, -3)]
    problem = small_problem(actuators=pair)
    assert distance(slq.solve(problem, **options).path(), slq.solve(problem).path()) < 1e-6


def test_later_noise_in_a_reading_leaves_earlier_controls_alone():
    solution = slq.solve(Rod().problem)
    path = solution.path()
    for step in range(1, 8):
        increments = path.increments.copy()
        increments[step:] += 1
        change = np.abs(solution.path(increments=increments).actuators - path.actuators)
        assert change[:step].max() == 0 and change[step].max() > 1e-6


def test_sensors_leave_the_increments_of_a_seed_as_they_were():
    with_sensors = Rod().problem
    ours, theirs = (
        slq.solve(p).path(7, 3).increments
        for p in (with_sensors, replace(with_sensors, sensors=()))
    )
    assert ours.shape == (8, 3)
    assert (ours[:, :1] == theirs).all()


@pytest.mark.parallel
def test_responses_on_disk_change_nothing():
    problem = small_problem(
        actuators=SHAKERS, sensors=[slq.Sensor(point=[0.5, 0.5], noise=0.1)], energy=0.1
    )
    whole = slq.solve(problem)
    cramped = slq.solve(problem, memory=1e-6)
    ours, theirs = (s.sample(2, probes=[[0.3, 0.5]]) for s in (cramped, whole))
    for name in ("costs", "actuators", "readings", *QUANTITIES):
        assert_close(getattr(ours, name), getattr(theirs, name), 1e-11)
    ours, theirs = (s.statistics().velocity_std.values for s in (cramped, whole))
    np.testing.assert_allclose(ours, theirs, atol=1e-12)


def test_responses_keep_to_the_budget():
    actuators = [slq.Actuator(point=k / 9) for k in range(1, 9)]
    problem = small_problem(unit_mesh(1, 20_000), steps=20, actuators=actuators)
    peaks = []
    for memory in (None, 0.02):
        tracemalloc.start()
        slq.solve(problem, memory=memory).sample(3, probes=[0.5])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    path_bytes = 8 * 6 * 21 * 20_000
    assert peaks[1] < 0.02e9 + path_bytes < peaks[0] / 2


@pytest.mark.parallel
def test_the_control_field_is_the_density_of_the_force():
    actuators = [slq.Actuator(region="all", shape=3)]
    path = slq.solve(small_problem(actuators=actuators, fixed="none")).path()
    np.testing.assert_allclose(path.control.values, 3 * path.actuators + 0 * path.control.values)
    assert path.actuators.any()


def sensor(**changes):
    return {"sensors": [slq.Sensor(**{"point": [0.5, 0.5], "noise": 1} | changes)]}


def actuator(**data):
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
