"""Filters, accelerometers, moving bases and goals, against series connections on whole plants."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx.mesh import create_interval, create_rectangle

import slq_fenicsx as slq
from support import WORLD, assert_close
from whole import Whole, s, second_order, supported_beam
from wire import Wire

TIMINGS = [{}, {"sample_time": 0.05, "delay": 1}]
LAG = "1/(1 + s/30)^2"
SMOOTH = "lowpass(6)"


def wired(cells=6, **more):
    """A shaken wire with an absorber, as a Problem and as a whole plant from hand-made matrices."""
    wire = Wire(cells=cells, damping=1.0, viscosity=0.01)
    mass = 0.1
    spring = 0.8
    damper = 0.2
    problem = wire.problem(
        attachments=[
            slq.Attachment(
                name="a", kind="absorber", point=0.3, mass=mass, stiffness=spring, damping=damper
            )
        ],
        actuators=[slq.Actuator(point=0.6, filter=LAG), slq.Actuator(on="a")],
        disturbances=[
            slq.Disturbance(kind="base", filter="bandpass(0.7, 0.4)", shape=3),
            slq.Disturbance(point=0.8),
        ],
        sensors=[
            slq.Sensor(point=0.45, quantity="acceleration", filter=LAG, noise=0.2),
            slq.Sensor(on="a", quantity="velocity", noise=0.1),
        ],
        goals=[
            slq.Goal(point=0.5),
            slq.Goal(on="a", quantity="acceleration", filter=SMOOTH, weight=1e-3),
            slq.Goal(on="a", weight=0),
        ],
        **more,
    )

    def at(x):
        return np.append(wire.at([x])[0], 0)

    own = np.eye(cells)[-1]
    stroke = own - at(0.3)
    lag = 1 / (1 + s / 30) ** 2
    M, D, K = (np.pad(matrix, (0, 1)) for matrix in (wire.M, wire.D, wire.K))
    M = M + mass * np.outer(own, own)
    D = D + damper * np.outer(stroke, stroke)
    K = K + spring * np.outer(stroke, stroke)
    # The ends are fixed, and their share of the mass pulls too: the base is a load and an offset.
    weight = np.append(np.full(cells - 1, 1 / cells), mass)
    whole = Shaken(
        *(M, D, K),
        [{"vector": at(0.6), "filter": lag}, {"vector": -stroke}],
        [
            {"vector": -weight, "filter": 3 * second_order(0.7, 0.4) * 0.8 * s / (1.4 * np.pi)},
            {"vector": at(0.8)},
        ],
        [
            {"vector": at(0.45), "quantity": "acceleration", "filter": lag, "noise": 0.2},
            {"vector": stroke, "quantity": "velocity", "noise": 0.1},
        ],
        [
            {"vector": at(0.5)},
            {"vector": own, "quantity": "acceleration", "filter": second_order(6), "weight": 1e-3},
            {"vector": stroke, "weight": 0},
        ],
        wire.alpha,
    )
    return problem, whole


class Shaken(Whole):
    """Its first noise is the supports' acceleration, which every accelerometer reads too."""

    def accelerometer_feedthrough(self, device, load_accelerations):
        feedthrough = super().accelerometer_feedthrough(device, load_accelerations)
        feedthrough[len(self.actuators)] += 1
        return feedthrough


@pytest.mark.parallel
@pytest.mark.parametrize("timing", TIMINGS)
def test_the_verdict_is_that_of_the_whole_plant(timing):
    problem, whole = wired()
    design = slq.design(problem, order=2, **timing)
    right = np.hstack(whole.performance(design.controller))
    np.testing.assert_allclose([design.cost, *design.actuator_rms, *design.goal_rms], right, 1e-7)
    np.testing.assert_allclose(design.uncontrolled_goal_rms, whole.uncontrolled_goal_rms(), 1e-8)
    worst = max(whole.performance(design.controller, f).cost for f in np.linspace(0.95, 1.05, 5))
    assert design.worst_cost == pytest.approx(worst, rel=1e-4)
    assert (
        whole.lqg_cost() * (1 - 1e-7)
        <= design.optimal_cost
        < design.cost
        < 0.7 * design.uncontrolled_cost
    )
    assert design.optimal_cost == pytest.approx(whole.lqg_cost(**timing), rel=1e-7)

    spectra = design.spectra()
    for ours, rms in (
        (spectra.goals, design.goal_rms),
        (spectra.uncontrolled_goals, whole.uncontrolled_goal_rms()),
    ):
        squares = np.trapezoid(ours, spectra.frequencies, axis=0) + ours[0] * spectra.frequencies[0]
        np.testing.assert_allclose(np.sqrt(squares), rms, rtol=5e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("timing", TIMINGS)
def test_in_time_its_cost_grows_at_the_rate_of_the_verdict(timing):
    design = slq.design(wired(4)[0], order=2, **timing)
    solutions = [
        slq.solve(wired(4, final_time=T, steps=40 * T)[0], controller=design.controller)
        for T in (7, 9)
    ]
    for name, rate in (
        ("expected_cost", design.cost),
        ("uncontrolled_cost", design.uncontrolled_cost),
    ):
        assert np.diff([getattr(one, name) for one in solutions]) / 2 == pytest.approx(
            rate, rel=0.01
        )
    samples = solutions[0].sample(400)
    path = solutions[0].path()
    np.testing.assert_allclose(
        np.sqrt(np.mean(samples.goals[:, 150:] ** 2, axis=(0, 1))), design.goal_rms, 0.04
    )
    assert abs(samples.costs.mean() - solutions[0].expected_cost) < 0.2 * samples.costs.std()
    assert path.cost == pytest.approx(samples.costs[0], rel=1e-10) and not path.goals[0].any()
    assert_close(path.readings, samples.readings[0], 1e-10)


def test_filters_start_at_rest_and_an_accelerometer_reads_the_acceleration():
    """A wire of one unknown swings freely from a velocity, behind a filter far above it."""
    wire = Wire(cells=2, damping=0, viscosity=0)
    devices = {
        "actuators": [slq.Actuator(point=0.5)],
        "disturbances": [],
        "sensors": [slq.Sensor(point=0.5, noise=1)],
    }
    devices["goals"] = [slq.Goal(point=0.5, quantity="acceleration", filter="lowpass(300)")]
    k = slq.StationaryController([], [], [], 0, 0, ["actuator 0"], ["sensor 0"], ["displacement"])
    path = slq.solve(
        wire.problem(final_time=1, steps=500, velocity="min(x, 1-x)", **devices), controller=k
    ).path()
    assert_close(path.goals[:, 0], -0.5 * 12**0.5 * np.sin(12**0.5 * path.times[:-1]), 6e-3)


def test_saturation_clips_and_is_sampled():
    wire = Wire(1, cells=4, damping=1.0)
    timing = TIMINGS[1]
    linear = slq.design(wire.problem(), order=2, **timing)
    most = 1.5 * np.array(linear.actuator_rms)
    clipped = [
        replace(a, saturation=size) for a, size in zip(wire.problem().actuators, most, strict=True)
    ]
    with pytest.warns(slq.SlqWarning, match="would be clipped in 13.4% of the samples"):
        design = slq.design(wire.problem(actuators=clipped), order=2, **timing)
    assert design.cost == linear.cost and design.clipped_share == pytest.approx(
        [0.13361] * 2, rel=1e-4
    )
    solution = slq.solve(
        wire.problem(actuators=clipped, final_time=10, steps=200), controller=linear.controller
    )
    assert solution.expected_cost is None and not solution.probe_statistics([[0.5]], paths=2).exact
    path = solution.path()
    k = design.controller
    assert_close(path.actuators[1:], [k.step(readings) for readings in path.readings[:-1]], 1e-11)
    assert (np.abs(path.actuators).max(axis=0) == most).all()


def rig():
    matrices, at = supported_beam(4, 0.01)
    sensors = [{"vector": at(0.3), "noise": 1e-6}]
    return Whole(
        *matrices,
        [{"vector": at(0.3)}],
        [{"vector": at(0.6)}],
        sensors,
        [{"vector": at(0.5)}],
        1e-8,
    ), at


@pytest.mark.parametrize("timing", [{}, {"tau": 2e-3, "delay": 1}])
@pytest.mark.parametrize(
    "shape", [second_order(100 / (2 * np.pi), 0.01), second_order(100) ** 2, 1 / (1 + s / 300) ** 3]
)
@pytest.mark.filterwarnings("ignore::slq_fenicsx.SlqWarning")
def test_equal_filters_everywhere_and_on_the_poles_of_a_mode(timing, shape):
    whole, at = rig()
    whole.goals.append({"vector": at(0.2), "quantity": "acceleration", "weight": 1e-9})
    whole.noise.append({"vector": at(0.5), "kind": "base"})
    for device in (*whole.actuators, *whole.noise, *whole.sensors, *whole.goals):
        device["filter"] = shape
    tau = timing.get("tau", 0.0)
    k = slq.StationaryController(
        0.5 if tau else -300,
        1,
        1e-3 if tau else 1,
        0,
        tau,
        ["actuator 0"],
        ["sensor 0"],
        ["any"],
        timing.get("delay", 0),
    )
    design = slq.design(whole.plant(), controller=k, uncertainty=0)
    np.testing.assert_allclose(
        [design.cost, *design.actuator_rms, *design.goal_rms], np.hstack(whole.performance(k)), 1e-6
    )


def test_a_tone_gets_a_sharp_section():
    whole, at = rig()
    tone = (second_order(40, 0.003) * 0.006 * s / (80 * np.pi)) ** 2
    whole.noise.append({"vector": at(0.7), "filter": 3000 * tone})
    whole.alpha = 1e-12
    whole.goals = [{"vector": at(0.3)}]
    design = slq.design(whole.plant(), order=4, peak=1.5)
    poles = np.linalg.eigvals(design.controller.A)
    sharpest = poles[np.argmax(poles.real / np.abs(poles))]
    assert abs(sharpest) == pytest.approx(80 * np.pi, rel=0.02) and -sharpest.real < 0.04 * abs(
        sharpest
    )
    assert design.cost == pytest.approx(whole.performance(design.controller).cost, rel=1e-6)
    assert design.cost < 0.05 * design.uncontrolled_cost


def test_a_sensor_on_the_support_feeds_forward():
    whole, at = rig()
    whole.noise = [{"vector": at(0.5), "kind": "base", "filter": second_order(30)}]
    alone = slq.design(whole.plant(), order=2).optimal_cost
    reference = {
        "vector": 0 * at(0.5),
        "quantity": "acceleration",
        "filter": second_order(300),
        "noise": 1e-2,
    }
    whole.sensors = [reference]
    design = slq.design(whole.plant(), order=2)
    assert (
        design.peak == 1
        and design.optimal_cost < alone
        and design.cost < 0.9 * design.uncontrolled_cost
    )


@pytest.mark.parametrize("timing", [{}, {"sample_time": 1e-3}])
def test_a_limit_on_a_goal_holds_and_is_used_up(timing):
    whole, at = rig()
    whole.goals.append({"vector": at(0.25), "quantity": "velocity", "weight": 0})
    limit = 0.8 * slq.design(whole.plant(), order=2, **timing).goal_rms[1]
    whole.goals[1]["limit"] = limit
    design = slq.design(whole.plant(), order=4, **timing)
    used = max(
        whole.performance(design.controller, f).goal_rms[-1] for f in np.linspace(0.95, 1.05, 11)
    )
    assert 0.98 * limit < used <= limit
    dual = max(
        whole.lqg_cost([0, price], **timing) - price * limit**2 / 2
        for price in np.geomspace(1e-7, 1e-3, 80)
    )
    assert design.optimal_cost == pytest.approx(dual, rel=1e-3)


def test_a_limit_out_of_reach_is_refused_by_name():
    whole, at = rig()
    whole.goals.append({"vector": at(0.6), "quantity": "velocity", "limit": 1e-4, "name": "tip"})
    with pytest.raises(slq.InputError, match=r"goals\[1\].limit: 0.0001 is out of reach for 'tip'"):
        slq.design(whole.plant(), order=2)


def test_nafems_13r():
    """A supported plate under a random pressure peaks at 2063 mm²/Hz, at 2.377 Hz."""
    problem = slq.Problem(
        create_rectangle(WORLD, [[0, 0], [10, 10]], [8, 8]),
        structure=slq.Plate(young=200e9, poisson=0.3, density=8000, thickness=0.05),
        **{"damping": 0.299, "viscosity": 1.339e-3, "alpha": 1, "sigma": 100 / 2**0.5},
        actuators=[slq.Actuator(point=[5, 5])],
        sensors=[slq.Sensor(point=[5, 5], noise=1)],
        goals=[slq.Goal(point=[5, 5])],
    )
    k = slq.StationaryController([], [], [], 0, 0, ["actuator 0"], ["sensor 0"], ["displacement"])
    with pytest.warns(slq.SlqWarning, match="no controller can save"):
        spectra = slq.design(problem, controller=k, uncertainty=0).spectra([[5, 5]])
    for density in (spectra.uncontrolled_goals, spectra.uncontrolled_probes):
        assert 1e6 * density.max() == pytest.approx(2063, rel=2e-3)
        assert spectra.frequencies[density.argmax()] == pytest.approx(2.377, rel=1e-3)


@pytest.mark.parametrize("length", [1e-6, 1e3])
def test_units_do_not_matter(length):
    def designed(size):
        """A steel cantilever, in which times scale as lengths, and forces as their squares."""
        patch = slq.Patch(
            thickness=2e-3 * size, young=6e10, density=7700, d31=2e-10, width=0.05 * size
        )
        problem = slq.Problem(
            create_interval(MPI.COMM_SELF, 4, [0, size]),
            structure=slq.Beam(
                young=2e11, density=7800, area=5e-4 * size**2, inertia=4e-9 * size**4
            ),
            **{"clamped": "x <= 0", "damping": 1 / size, "viscosity": 1e-5 * size},
            attachments=[slq.Attachment(point=size, mass=0.5 * size**3)],
            actuators=[
                slq.Actuator(
                    kind="piezo",
                    point=0.15 * size,
                    size=0.2 * size,
                    patch=patch,
                    limit=100 * size,
                    filter=f"lowpass({300 / size}, 1)",
                )
            ],
            disturbances=[
                slq.Disturbance(kind="base", filter=f"bandpass({10 / size}, 0.5)", rms=0.1 / size)
            ],
            sensors=[
                slq.Sensor(
                    point=size,
                    quantity="acceleration",
                    filter=f"lowpass({200 / size})",
                    noise=1e-4 / size**0.5,
                )
            ],
            goals=[slq.Goal(point=size)],
        )
        design = slq.design(problem, order=2, sample_time=1e-3 * size)
        return np.array([design.uncontrolled_cost, design.optimal_cost, design.cost]) / size**2

    ours = designed(length)
    right = designed(1.0)
    np.testing.assert_allclose(ours[:2], right[:2], rtol=2e-4)
    assert ours[2] == pytest.approx(right[2], rel=5e-3) and right[2] < 0.5 * right[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"goals": [slq.Goal(point=0.5)]}, "goals: the optimum"),
        (
            {"actuators": [slq.Actuator(point=0.5, filter=SMOOTH)]},
            r"actuators\[0\].filter: the optimum",
        ),
        ({"disturbances": [slq.Disturbance(kind="base")]}, r'disturbances\[0\].kind = "base": the'),
        ({"cost_region": "none"}, "cost.region"),
    ],
)
def test_the_optimum_over_a_horizon_refuses_them_by_name(changes, message):
    with pytest.raises(slq.InputError, match=message):
        slq.solve(Wire().problem(final_time=1, steps=4, **changes))
