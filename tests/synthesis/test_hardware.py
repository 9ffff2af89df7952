"""Filters, accelerometers, moving bases and goals, against the full-order reference plant."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx.mesh import create_interval, create_rectangle

import slq_fenicsx as slq
from reference_plant import ReferencePlant, s, second_order, supported_beam
from support import WORLD, assert_close
from wire import Wire

SAMPLED = {"sample_time": 0.05, "delay": 1}
TIMINGS = [{}, SAMPLED]
LAG = "1/(1 + s/30)^2"
LOWPASS = "lowpass(6)"

ABSORBER_POINT = 0.3
ABSORBER_MASS = 0.1
ABSORBER_STIFFNESS = 0.8
ABSORBER_DAMPING = 0.2


def zero_controller():
    """Return the controller of order 0 and gain 0, for one actuator and one displacement sensor."""
    return slq.StationaryController(
        [], [], [], 0, 0, ["actuator 0"], ["sensor 0"], ["displacement"]
    )


def damped_wire(cells) -> Wire:
    return Wire(cells=cells, damping=1.0, viscosity=0.01)


def shaken_wire_problem(cells=6, **changes):
    """Return a wire on moving supports, with a tuned mass damper and filtered devices."""
    absorber = slq.Attachment(
        name="a",
        kind="absorber",
        point=ABSORBER_POINT,
        mass=ABSORBER_MASS,
        stiffness=ABSORBER_STIFFNESS,
        damping=ABSORBER_DAMPING,
    )
    return damped_wire(cells).problem(
        attachments=[absorber],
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
            slq.Goal(on="a", quantity="acceleration", filter=LOWPASS, weight=1e-3),
            slq.Goal(on="a", weight=0),
        ],
        **changes,
    )


class ShakenReference(ReferencePlant):
    """A reference plant whose first disturbance is the acceleration of the supports.

    That disturbance is given as an inertial load, and every accelerometer reads it directly too.
    """

    def accelerometer_feedthrough(self, device, load_accelerations):
        feedthrough = super().accelerometer_feedthrough(device, load_accelerations)
        first_disturbance = len(self.actuators)
        feedthrough[first_disturbance] += 1
        return feedthrough


def shaken_wire_reference(cells=6):
    """Return `shaken_wire_problem` from hand-assembled matrices, with the absorber last."""
    wire = damped_wire(cells)

    def at(x):
        return np.append(wire.basis_at([x])[0], 0)

    absorber = np.eye(cells)[-1]
    stroke = absorber - at(ABSORBER_POINT)
    lag = 1 / (1 + s / 30) ** 2
    bandpass = second_order(0.7, 0.4) * 0.8 * s / (1.4 * np.pi)
    # The consistent mass couples the free nodes to the supports. So the inertial load is made of
    # the row sums of the mass matrix of all nodes, and not of M times a vector of ones.
    nodal_masses = np.append(np.full(cells - 1, 1 / cells), ABSORBER_MASS)
    return ShakenReference(
        M=np.pad(wire.M, (0, 1)) + ABSORBER_MASS * np.outer(absorber, absorber),
        D=np.pad(wire.D, (0, 1)) + ABSORBER_DAMPING * np.outer(stroke, stroke),
        K=np.pad(wire.K, (0, 1)) + ABSORBER_STIFFNESS * np.outer(stroke, stroke),
        actuators=[{"vector": at(0.6), "filter": lag}, {"vector": -stroke}],
        noise=[{"vector": -nodal_masses, "filter": 3 * bandpass}, {"vector": at(0.8)}],
        sensors=[
            {"vector": at(0.45), "quantity": "acceleration", "filter": lag, "noise": 0.2},
            {"vector": stroke, "quantity": "velocity", "noise": 0.1},
        ],
        goals=[
            {"vector": at(0.5)},
            {
                "vector": absorber,
                "quantity": "acceleration",
                "filter": second_order(6),
                "weight": 1e-3,
            },
            {"vector": stroke, "weight": 0},
        ],
        alpha=wire.alpha,
    )


def assert_same_performance(design, expected, rtol):
    """Compare the cost and all RMS values of a design with those of a reference."""
    np.testing.assert_allclose(design.cost, expected.cost, rtol=rtol)
    np.testing.assert_allclose(design.actuator_rms, expected.actuator_rms, rtol=rtol)
    np.testing.assert_allclose(design.goal_rms, expected.goal_rms, rtol=rtol)


@pytest.mark.parallel
@pytest.mark.parametrize("timing", TIMINGS)
def test_the_reported_performance_is_that_of_the_full_order_plant(timing):
    reference = shaken_wire_reference()
    design = slq.design(shaken_wire_problem(), order=2, **timing)
    uncontrolled_rms = reference.uncontrolled_goal_rms()
    assert_same_performance(design, reference.performance(design.controller), rtol=1e-7)
    np.testing.assert_allclose(design.uncontrolled_goal_rms, uncontrolled_rms, rtol=1e-8)

    factors = np.linspace(0.95, 1.05, 5)
    worst_cost = max(reference.performance(design.controller, factor).cost for factor in factors)
    assert design.worst_cost == pytest.approx(worst_cost, rel=1e-4)
    assert design.optimal_cost == pytest.approx(reference.lqg_cost(**timing), rel=1e-7)
    assert reference.lqg_cost() * (1 - 1e-7) <= design.optimal_cost
    assert design.optimal_cost < design.cost < 0.7 * design.uncontrolled_cost

    spectra = design.spectra()
    hertz = spectra.frequencies

    def rms_from(psd):
        """Integrate from 0 Hz, with a constant PSD below the first frequency."""
        return np.sqrt(np.trapezoid(psd, hertz, axis=0) + psd[0] * hertz[0])

    np.testing.assert_allclose(rms_from(spectra.goals), design.goal_rms, rtol=5e-3)
    np.testing.assert_allclose(rms_from(spectra.uncontrolled_goals), uncontrolled_rms, rtol=5e-3)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("timing", TIMINGS)
def test_the_finite_horizon_cost_grows_at_the_stationary_cost_per_time(timing):
    design = slq.design(shaken_wire_problem(4), order=2, **timing)

    def simulate(final_time):
        problem = shaken_wire_problem(4, final_time=final_time, steps=40 * final_time)
        return slq.solve(problem, controller=design.controller)

    short = simulate(final_time=7)
    long = simulate(final_time=9)
    growth = (long.expected_cost - short.expected_cost) / 2
    uncontrolled_growth = (long.uncontrolled_cost - short.uncontrolled_cost) / 2
    assert growth == pytest.approx(design.cost, rel=0.01)
    assert uncontrolled_growth == pytest.approx(design.uncontrolled_cost, rel=0.01)

    samples = short.sample(400)
    stationary_goals = samples.goals[:, 150:]
    sampled_rms = np.sqrt(np.mean(stationary_goals**2, axis=(0, 1)))
    np.testing.assert_allclose(sampled_rms, design.goal_rms, rtol=0.04)
    assert abs(samples.costs.mean() - short.expected_cost) < 0.2 * samples.costs.std()

    path = short.path()
    assert path.cost == pytest.approx(samples.costs[0], rel=1e-10)
    assert not path.goals[0].any()
    assert_close(path.readings, samples.readings[0], 1e-10)


def test_filters_start_at_rest_and_an_accelerometer_reads_the_acceleration():
    """A wire of one unknown vibrates freely, far below the corner frequency of its filter."""
    problem = Wire(cells=2, damping=0, viscosity=0).problem(
        final_time=1,
        steps=500,
        velocity="min(x, 1-x)",
        actuators=[slq.Actuator(point=0.5)],
        disturbances=[],
        sensors=[slq.Sensor(point=0.5, noise=1)],
        goals=[slq.Goal(point=0.5, quantity="acceleration", filter="lowpass(300)")],
    )
    path = slq.solve(problem, controller=zero_controller()).path()
    omega = 12**0.5  # K = 4 and M = 1/3.
    initial_velocity = 0.5
    expected = -initial_velocity * omega * np.sin(omega * path.times[:-1])
    assert_close(path.goals[:, 0], expected, 6e-3)


@pytest.mark.slow
def test_saturation_clips_the_controls_and_needs_monte_carlo():
    wire = Wire(1, cells=4, damping=1.0)
    linear = slq.design(wire.problem(), order=2, **SAMPLED)
    # A normal variable exceeds 1.5 standard deviations with the probability 0.13361.
    saturations = 1.5 * np.array(linear.actuator_rms)
    actuators = [
        replace(actuator, saturation=saturation)
        for actuator, saturation in zip(wire.problem().actuators, saturations, strict=True)
    ]
    with pytest.warns(slq.SlqWarning, match="would be clipped in 13.4% of the samples"):
        design = slq.design(wire.problem(actuators=actuators), order=2, **SAMPLED)
    assert design.cost == linear.cost
    assert design.clipped_share == pytest.approx([0.13361] * 2, rel=1e-4)

    problem = wire.problem(actuators=actuators, final_time=10, steps=200)
    solution = slq.solve(problem, controller=linear.controller)
    assert solution.expected_cost is None
    assert not solution.probe_statistics([[0.5]], paths=2).exact
    path = solution.path()
    controls = [design.controller.step(readings) for readings in path.readings[:-1]]
    assert_close(path.actuators[1:], controls, 1e-11)
    assert (np.abs(path.actuators).max(axis=0) == saturations).all()


BEAM_MATRICES, modes_at = supported_beam(4, 0.01)


def beam_reference() -> ReferencePlant:
    """Return a beam of four modes with one device of each kind, and no filters."""
    return ReferencePlant(
        *BEAM_MATRICES,
        actuators=[{"vector": modes_at(0.3)}],
        noise=[{"vector": modes_at(0.6)}],
        sensors=[{"vector": modes_at(0.3), "noise": 1e-6}],
        goals=[{"vector": modes_at(0.5)}],
        alpha=1e-8,
    )


@pytest.mark.parametrize("timing", [{}, {"tau": 2e-3, "delay": 1}])
@pytest.mark.parametrize(
    "shape", [second_order(100 / (2 * np.pi), 0.01), second_order(100) ** 2, 1 / (1 + s / 300) ** 3]
)
@pytest.mark.filterwarnings("ignore::slq_fenicsx.SlqWarning")
def test_equal_filters_everywhere_and_on_the_poles_of_a_mode(timing, shape):
    """Equal filters in series repeat their poles, so that the plant cannot be diagonalised."""
    reference = beam_reference()
    reference.goals.append({"vector": modes_at(0.2), "quantity": "acceleration", "weight": 1e-9})
    reference.noise.append({"vector": modes_at(0.5), "kind": "base"})
    for device in (*reference.inputs, *reference.outputs):
        device["filter"] = shape
    names = (["actuator 0"], ["sensor 0"], ["any"])
    if timing:
        controller = slq.StationaryController(
            0.5, 1, 1e-3, 0, timing["tau"], *names, timing["delay"]
        )
    else:
        controller = slq.StationaryController(-300, 1, 1, 0, 0.0, *names)
    design = slq.design(reference.plant(), controller=controller, uncertainty=0)
    assert_same_performance(design, reference.performance(controller), rtol=1e-6)


@pytest.mark.slow
def test_a_tonal_disturbance_gets_a_lightly_damped_controller_pole():
    reference = beam_reference()
    omega = 80 * np.pi
    narrow_band = (second_order(40, 0.003) * 0.006 * s / omega) ** 2
    reference.noise.append({"vector": modes_at(0.7), "filter": 3000 * narrow_band})
    reference.alpha = 1e-12
    reference.goals = [{"vector": modes_at(0.3)}]
    design = slq.design(reference.plant(), order=4, peak=1.5)

    poles = np.linalg.eigvals(design.controller.A)
    damping_ratios = -poles.real / np.abs(poles)
    least_damped = damping_ratios.argmin()
    assert abs(poles[least_damped]) == pytest.approx(omega, rel=0.02)
    assert damping_ratios[least_damped] < 0.04
    assert design.cost == pytest.approx(reference.performance(design.controller).cost, rel=1e-6)
    assert design.cost < 0.05 * design.uncontrolled_cost


@pytest.mark.slow
def test_a_sensor_on_the_support_gives_feedforward_control():
    reference = beam_reference()
    reference.noise = [{"vector": modes_at(0.5), "kind": "base", "filter": second_order(30)}]
    feedback = slq.design(reference.plant(), order=2)
    base_accelerometer = {
        "vector": np.zeros(len(reference.M)),
        "quantity": "acceleration",
        "filter": second_order(300),
        "noise": 1e-2,
    }
    reference.sensors = [base_accelerometer]
    feedforward = slq.design(reference.plant(), order=2)
    assert feedforward.peak == 1
    assert feedforward.optimal_cost < feedback.optimal_cost
    assert feedforward.cost < 0.9 * feedforward.uncontrolled_cost


@pytest.mark.slow
@pytest.mark.parametrize("timing", [{}, {"sample_time": 1e-3}])
def test_a_limit_on_a_goal_holds_and_is_active(timing):
    reference = beam_reference()
    goal = {"vector": modes_at(0.25), "quantity": "velocity", "weight": 0}
    reference.goals.append(goal)
    limit = 0.8 * slq.design(reference.plant(), order=2, **timing).goal_rms[1]
    goal["limit"] = limit
    design = slq.design(reference.plant(), order=4, **timing)

    worst_rms = max(
        reference.performance(design.controller, factor).goal_rms[1]
        for factor in np.linspace(0.95, 1.05, 11)
    )
    assert 0.98 * limit < worst_rms <= limit
    # The least cost under the limit is the maximum of the Lagrangian dual function.
    dual_maximum = max(
        reference.lqg_cost([0, multiplier], **timing) - multiplier * limit**2 / 2
        for multiplier in np.geomspace(1e-7, 1e-3, 80)
    )
    assert design.optimal_cost == pytest.approx(dual_maximum, rel=1e-3)


def test_an_infeasible_limit_is_refused_by_name():
    reference = beam_reference()
    reference.goals.append(
        {"vector": modes_at(0.6), "quantity": "velocity", "limit": 1e-4, "name": "tip"}
    )
    with pytest.raises(slq.InputError, match=r"goals\[1\].limit: 0.0001 is out of reach for 'tip'"):
        slq.design(reference.plant(), order=2)


def test_nafems_13r():
    """A simply supported plate under random pressure peaks at 2063 mm²/Hz, at 2.377 Hz."""
    problem = slq.Problem(
        create_rectangle(WORLD, [[0, 0], [10, 10]], [8, 8]),
        structure=slq.Plate(young=200e9, poisson=0.3, density=8000, thickness=0.05),
        damping=0.299,
        viscosity=1.339e-3,
        alpha=1,
        sigma=100 / 2**0.5,
        actuators=[slq.Actuator(point=[5, 5])],
        sensors=[slq.Sensor(point=[5, 5], noise=1)],
        goals=[slq.Goal(point=[5, 5])],
    )
    with pytest.warns(slq.SlqWarning, match="no controller can save"):
        design = slq.design(problem, controller=zero_controller(), uncertainty=0)
        spectra = design.spectra([[5, 5]])
    for psd in (spectra.uncontrolled_goals, spectra.uncontrolled_probes):
        assert 1e6 * psd.max() == pytest.approx(2063, rel=2e-3)
        assert spectra.frequencies[psd.argmax()] == pytest.approx(2.377, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("length", [1e-6, 1e3])
def test_units_do_not_matter(length):
    """In a steel cantilever, times scale as lengths, and forces and costs as their squares."""

    def design_at(size):
        patch = slq.Patch(
            thickness=2e-3 * size, young=6e10, density=7700, d31=2e-10, width=0.05 * size
        )
        problem = slq.Problem(
            create_interval(MPI.COMM_SELF, 4, [0, size]),
            structure=slq.Beam(
                young=2e11, density=7800, area=5e-4 * size**2, inertia=4e-9 * size**4
            ),
            clamped="x <= 0",
            damping=1 / size,
            viscosity=1e-5 * size,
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
        return slq.design(problem, order=2, sample_time=1e-3 * size)

    scaled = design_at(length)
    expected = design_at(1.0)
    unit = length**2
    np.testing.assert_allclose(scaled.uncontrolled_cost / unit, expected.uncontrolled_cost, 2e-4)
    np.testing.assert_allclose(scaled.optimal_cost / unit, expected.optimal_cost, 2e-4)
    assert scaled.cost / unit == pytest.approx(expected.cost, rel=5e-3)
    assert expected.cost < 0.5 * expected.uncontrolled_cost


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"goals": [slq.Goal(point=0.5)]}, "goals: the optimum"),
        (
            {"actuators": [slq.Actuator(point=0.5, filter=LOWPASS)]},
            r"actuators\[0\].filter: the optimum",
        ),
        ({"disturbances": [slq.Disturbance(kind="base")]}, r'disturbances\[0\].kind = "base": the'),
        ({"cost_region": "none"}, "cost.region"),
    ],
)
def test_the_finite_horizon_optimum_refuses_these_devices_by_name(changes, message):
    with pytest.raises(slq.InputError, match=message):
        slq.solve(Wire().problem(final_time=1, steps=4, **changes))
