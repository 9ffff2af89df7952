"""`slq.design` against python-control on the full-order plant, and against published figures."""

from dataclasses import replace

from mpi4py import MPI

import control
import numpy as np
import pytest
from dolfinx.mesh import create_interval

import slq_fenicsx as slq
from reference_plant import ReferencePlant
from support import WORLD, assert_close, unit_mesh
from wire import Wire

# Factors on all natural frequencies that span the default uncertainty of ±5%.
FACTORS = np.linspace(0.95, 1.05, 11)
TIMINGS = [{}, {"sample_time": 0.05}, {"sample_time": 0.04, "delay": 2}]


def wire_controller(A, B, C, D=0, tau=0.0, delay=0):
    """Return the controller with these matrices for the devices of a `Wire`."""
    actuators = ["actuator 0", "actuator 1"]
    sensors = ["sensor 0", "sensor 1"]
    quantities = ["displacement", "velocity"]
    return slq.StationaryController(A, B, C, D, tau, actuators, sensors, quantities, delay=delay)


def zero_controller(tau=0.0, delay=0):
    """Return a stable controller of first order whose output is zero."""
    pole = 0 if tau else -1
    return wire_controller(pole, [0, 0], [0, 0], tau=tau, delay=delay)


def cost_by_another_method(wire: Wire, controller):
    """Return the cost from python-control's H₂ norm, or from exact integrals over a sample."""
    if not controller.tau:
        return control.norm(wire.weighted_closed_loop(controller), 2) ** 2 / 2
    # The reference weights all controls alike, so they are scaled by the roots of their weights.
    roots = np.sqrt(wire.weights)[:, None]
    sensors = zip(
        wire.basis_at(wire.sensor_points),
        wire.sensor_noises,
        ["displacement", "velocity"],
        strict=True,
    )
    reference = ReferencePlant(
        wire.M,
        wire.D,
        wire.K,
        actuators=[{"vector": row} for row in wire.basis_at(wire.actuator_points) / roots],
        noise=[{"vector": row} for row in wire.basis_at(wire.disturbance_points)],
        sensors=[
            {"vector": row, "noise": noise, "quantity": quantity}
            for row, noise, quantity in sensors
        ],
        goals=[{"vector": row} for row in np.linalg.cholesky(wire.M).T],
        alpha=wire.alpha,
    )
    scaled = wire_controller(
        A=controller.A,
        B=controller.B,
        C=roots * controller.C,
        D=roots * controller.D,
        tau=controller.tau,
        delay=controller.delay,
    )
    return reference.performance(scaled).cost


def actuator_rms(wire: Wire, controller, factor=1.0):
    """Return the RMS of both controls, with all natural frequencies multiplied by `factor`."""
    if controller.tau:
        _, rms = wire.sampled_performance(controller, factor)
        return rms
    return wire.rms(controller, factor)[-2:]


def is_stable(poles, is_sampled):
    """Tell whether all poles are inside the unit circle, or else in the left half-plane."""
    if is_sampled:
        return bool(np.abs(poles).max() < 1)
    return bool(np.real(poles).max() < 0)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize(("seed", "timing"), list(enumerate(TIMINGS)))
def test_the_reported_performance_is_that_of_the_full_order_plant(seed, timing):
    wire = Wire(seed)
    design = slq.design(wire.problem(), order=4, peak=1.5, **timing)
    controller = design.controller
    assert design.stable
    assert design.converged
    assert design.order == len(controller.A) <= 4
    assert is_stable(np.linalg.eigvals(controller.A), is_sampled=bool(timing))

    assert design.cost == pytest.approx(wire.cost(controller), rel=1e-6)
    assert design.cost == pytest.approx(cost_by_another_method(wire, controller), rel=1e-6)
    assert design.uncontrolled_cost == pytest.approx(wire.cost(zero_controller()), rel=1e-8)
    assert_close(design.actuator_rms, actuator_rms(wire, controller), 1e-6)
    worst_cost = max(wire.cost(controller, factor) for factor in FACTORS)
    worst_peak = max(wire.peak_sensitivity(controller, factor) for factor in FACTORS)
    assert design.worst_cost == pytest.approx(worst_cost, rel=1e-3)
    assert design.peak == pytest.approx(worst_peak, rel=2e-3)

    assert design.peak <= 1.5
    assert design.cost < 0.6 * design.uncontrolled_cost
    assert wire.lqg_cost() <= design.optimal_cost * (1 + 1e-8) < design.cost


def test_the_lower_bound_is_the_lqg_cost_and_sampling_tends_to_it_at_first_order():
    wire = Wire(3)

    def lower_bound(**timing):
        return slq.design(wire.problem(), controller=zero_controller(**timing)).optimal_cost

    continuous = lower_bound()
    coarse = lower_bound(tau=2e-3, delay=1)
    fine = lower_bound(tau=1e-3, delay=1)
    assert continuous == pytest.approx(wire.lqg_cost(), rel=1e-8)
    assert (coarse - continuous) / (fine - continuous) == pytest.approx(2, rel=0.01)


@pytest.mark.slow
def test_the_peak_sensitivity_guarantees_gain_and_phase_margins():
    wire = Wire(4, alpha=1e-3)
    design = slq.design(wire.problem(), order=3, peak=1.4)
    peak = design.peak
    assert 1.39 < peak <= 1.4
    assert design.order == 3

    loop = wire.open_loop(design.controller)
    lowest_gain = 1 / (1 + 1 / peak)
    highest_gain = 1 / (1 - 1 / peak)
    for gains in ([lowest_gain, highest_gain], [highest_gain, highest_gain]):
        assert control.feedback(loop, np.diag(gains), sign=1).poles().real.max() < 0

    # Each channel is opened in turn, while the other stays closed.
    omegas = np.geomspace(0.01, 1e3, 4000)
    for channel in range(2):
        closed_channels = np.eye(2)
        closed_channels[channel, channel] = 0
        single_loop = -control.feedback(loop, closed_channels, sign=1)[channel, channel]
        response = control.frd(single_loop, omegas)
        _, phase_margin, stability_margin, *_ = control.stability_margins(response)
        assert stability_margin >= 0.999 / peak
        assert abs(phase_margin) >= np.degrees(2 * np.arcsin(0.5 / peak))


def test_the_beam_of_mathworks():
    """The figures are those of "Vibration Control in Flexible Beam", Control System Toolbox."""
    omegas = np.arange(1, 7) ** 2
    weights = [0.09877, -0.309, -0.891, 0.5878, 0.7071, -0.8091]
    plant = slq.Plant(
        mass=np.eye(6),
        stiffness=np.diag(omegas**2),
        damping=np.diag(0.1 * omegas),
        actuators=weights,
        noise=weights,
        effort=1e-3,
        sensor_noise=0.1,
        velocity_sensors=weights,
        velocity_cost=np.outer(weights, weights),
    )
    design = slq.design(plant, order=2, uncertainty=0)
    assert np.sqrt(2 * design.optimal_cost) == pytest.approx(0.4673, abs=5e-5)
    assert 0.4673 < np.sqrt(2 * design.cost) < 0.478


@pytest.mark.parallel
@pytest.mark.parametrize("alpha", [0.02, None])
def test_rms_limits_hold_throughout_the_uncertainty_and_are_active(alpha):
    wire = Wire(5)
    limits = np.array([0.3, 0.15])
    design = slq.design(wire.problem(limits=limits, alpha=alpha), order=4)
    rms = [actuator_rms(wire, design.controller, factor) for factor in FACTORS]
    fractions_of_limits = np.max(rms, axis=0) / limits
    assert (fractions_of_limits <= 1).all()
    assert (fractions_of_limits > 0.98).all()
    wire.alpha = alpha or 0.0
    assert design.cost == pytest.approx(wire.cost(design.controller), rel=1e-6)
    assert design.optimal_cost < design.cost < 1.25 * design.optimal_cost


def test_the_automatic_order_grows_while_the_cost_falls():
    wire = Wire(6, cells=3)
    design = slq.design(wire.problem(), uncertainty=0, peak=10)
    # The plant has four states, and so has the LQG controller.
    assert design.order <= 6
    assert design.cost == pytest.approx(wire.lqg_cost(), rel=0.01)
    costs = list(design.cost_by_order.values())
    assert costs == sorted(costs, reverse=True)
    assert costs[0] == design.uncontrolled_cost


@pytest.mark.parametrize("timing", TIMINGS[:2])
def test_a_controller_of_first_order_lowers_the_cost(timing):
    wire = Wire(1)
    design = slq.design(wire.problem(), order=1, **timing)
    assert design.order == 1
    assert design.cost == pytest.approx(wire.cost(design.controller), rel=1e-6)
    assert design.cost < 0.9 * design.uncontrolled_cost


@pytest.mark.slow
@pytest.mark.parallel
def test_a_design_is_repeatable_and_costs_the_same_on_any_number_of_ranks():
    wire = Wire(7, cells=80)
    first = slq.design(wire.problem(WORLD), order=2)
    second = slq.design(wire.problem(WORLD), order=2)
    serial = slq.design(wire.problem(MPI.COMM_SELF), order=2)
    np.testing.assert_array_equal(first.controller.A, second.controller.A)
    assert serial.cost == pytest.approx(first.cost, rel=1e-4)
    # This wire has more modes than the basis.
    assert first.cost == pytest.approx(wire.cost(first.controller), rel=1e-3)
    assert first.error_estimate < 1e-3


@pytest.mark.parametrize("length", [1e-6, 1e3])
@pytest.mark.parametrize("sample_time", [0.0, 0.05])
def test_units_do_not_matter(length, sample_time):
    """A steel wire, from microns to kilometres long, has the design of the dimensionless one."""
    wire = Wire(2)
    speed = 5e3
    density = 8e3
    time = length / speed
    mass = density * length
    force = mass / time**2 * length
    noises = wire.sensor_noises * [length, speed] * time**0.5
    dimensionless = wire.problem()
    in_si_units = slq.Problem(
        create_interval(WORLD, wire.cells, [0, length]),
        speed=speed,
        density=density,
        alpha=wire.alpha * length**3 / force**2,
        damping=wire.damping / time,
        viscosity=wire.viscosity * time,
        actuators=[
            replace(actuator, point=length * actuator.point) for actuator in dimensionless.actuators
        ],
        sensors=[
            replace(sensor, point=length * sensor.point, noise=noise)
            for sensor, noise in zip(dimensionless.sensors, noises, strict=True)
        ],
        disturbances=[
            slq.Disturbance(point=length * x, shape=force * time**0.5)
            for x in wire.disturbance_points
        ],
    )
    design = slq.design(in_si_units, order=2, sample_time=sample_time * time)
    expected = slq.design(dimensionless, order=2, sample_time=sample_time)
    assert design.optimal_cost / length**3 == pytest.approx(expected.optimal_cost, rel=1e-8)
    assert design.cost / length**3 == pytest.approx(expected.cost, rel=1e-3)
    assert design.peak == pytest.approx(expected.peak, rel=5e-3)


@pytest.mark.parallel
def test_spectra_frequency_responses_and_the_rms_field():
    wire = Wire(1)
    design = slq.design(wire.problem(), order=2)
    controller = design.controller
    spectra = design.spectra(probes=[[0.25]])
    hertz = spectra.frequencies
    s = 2j * np.pi * hertz

    def integral(psd):
        """Integrate from 0 Hz, with a constant PSD below the first frequency."""
        return np.trapezoid(psd, hertz) + psd[0] * hertz[0]

    assert integral(spectra.cost) == pytest.approx(design.cost, rel=0.01)
    assert integral(spectra.uncontrolled_cost) == pytest.approx(design.uncontrolled_cost, rel=0.01)

    # The probe is at the third free node. A one-sided PSD is twice the squared response.
    (noise_to_probe,) = wire.closed_loop(controller)[2, :](s)
    probe_psd = 2 * np.sum(np.abs(noise_to_probe) ** 2, axis=0)
    np.testing.assert_allclose(spectra.probes[:, 0], probe_psd, rtol=1e-6)

    def frequency_response(A, B, C):
        return control.ss(A, B, C, 0)(s).transpose(2, 0, 1)

    A, B, _, C, *_ = wire.first_order()
    controller_response = frequency_response(controller.A, controller.B, controller.C)
    assert_close(spectra.plant, frequency_response(A, B, C), 1e-8)
    assert_close(spectra.controller, controller_response, 1e-8)

    field = design.rms()
    x = field.function_space.tabulate_dof_coordinates()[:, 0]
    rms_at_free_nodes = wire.rms(controller)[:-2]
    expected = np.interp(x, np.linspace(0, 1, wire.cells + 1), [0, *rms_at_free_nodes, 0])
    np.testing.assert_allclose(field.x.array, expected, atol=1e-8)
    assert design.cost_by_shift()[0.1] == pytest.approx(wire.cost(controller, 1.1), rel=1e-6)


@pytest.mark.parametrize("timing", [{}, {"tau": 0.03, "delay": 1}])
@pytest.mark.filterwarnings("ignore::slq_fenicsx.SlqWarning")
def test_robust_stability_agrees_with_the_poles_for_random_controllers(timing):
    wire = Wire(8)
    random = np.random.default_rng(0)
    outcomes = []
    for gain in np.geomspace(0.05, 3, 14):
        A = random.uniform(1, 12) * np.array([[-0.2, 1], [-1, -0.2]])
        B = random.normal(size=(2, 2))
        C = gain * random.normal(size=(2, 2))
        system = control.ss(A, B, C, 0)
        if timing:
            system = control.c2d(system, timing["tau"], "tustin")
        controller = wire_controller(system.A, system.B, system.C, system.D, **timing)
        poles = [
            control.feedback(wire.open_loop(controller, factor), np.eye(2), sign=1).poles()
            for factor in FACTORS
        ]
        expected = is_stable(poles, is_sampled=bool(timing))
        assert slq.design(wire.problem(), controller=controller).stable == expected
        outcomes.append(expected)
    # The gains must bring both outcomes.
    assert 3 <= outcomes.count(True) <= 11


def test_instability_between_the_nominal_and_the_extreme_plants_is_found():
    """A lightly damped resonator 2.5% above the first mode destabilises it when they coincide."""
    wire = Wire(0, damping=0.01, viscosity=0.0)
    A, *_ = wire.first_order()
    omega = 1.025 * np.abs(np.linalg.eigvals(A)).min()
    controller = wire_controller(
        A=[[-0.01, omega], [-omega, -0.01]], B=[[0, 0], [0, 1]], C=[[0, 5e-4], [0, 0]]
    )
    abscissas = [
        wire.closed_loop(controller, factor).poles().real.max() for factor in (0.95, 1, 1.025, 1.05)
    ]
    assert list(np.sign(abscissas)) == [-1, -1, 1, -1]
    with pytest.warns(slq.SlqWarning, match=r"unstable with the frequencies times 1\.02"):
        design = slq.design(wire.problem(), controller=controller)
    assert not design.stable
    assert design.worst_cost == np.inf
    assert design.cost == pytest.approx(wire.cost(controller), rel=1e-6)


def test_a_static_gain_can_be_evaluated():
    wire = Wire(0)
    wire.sensor_points = wire.actuator_points
    controller = wire_controller(A=[], B=[], C=[], D=[[0, 0], [0, -0.5]], tau=0.01)
    design = slq.design(wire.problem(), controller=controller)
    assert design.order == 0
    assert design.cost == pytest.approx(wire.cost(controller), rel=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"sensors": []}, {}, r"sensors: there are none.*\[\[sensors\]\]"),
        ({"actuators": []}, {}, "actuators"),
        ({"sigma": 1, "gamma": 0.5}, {}, "noise.gamma: must be 0"),
        ({"sigma": "cos(t)"}, {}, "noise.sigma.*varies in time"),
        ({"disturbances": []}, {}, "noise: there is none"),
        ({"alpha": None}, {}, "cost.alpha: is required"),
        ({"damping": 0, "viscosity": 0}, {}, "damp"),
        ({"fixed": "none"}, {}, "rigid"),
        ({}, {"sample_time": 1.5}, "design.sample_time"),
        ({}, {"delay": 1}, "design.delay: counts samples"),
        ({}, {"sample_time": 0.01, "delay": 21}, "design.delay"),
        ({}, {"order": 41}, "design.order"),
        ({}, {"order": 0}, "design.order"),
        ({}, {"peak": 1}, "design.peak: must be above 1"),
        ({}, {"uncertainty": 5}, "design.uncertainty: is a fraction"),
        ({"actuators": [slq.Actuator(point=k / 20) for k in range(1, 18)]}, {}, "actuators.*16"),
        ({}, {"controller": "controller.mat"}, "Controller.load"),
    ],
)
def test_bad_input_is_refused_with_its_key(changes, options, message):
    with pytest.raises(slq.InputError, match=message):
        slq.design(Wire().problem(**changes), **options)


def test_target_source_and_initial_state_are_ignored_with_a_warning():
    wire = Wire()
    with pytest.warns(slq.SlqWarning, match="target.*source.*displacement.*is ignored"):
        design = slq.design(wire.problem(target="t", source=1, displacement="x"), order=1)
    assert design.optimal_cost == pytest.approx(wire.lqg_cost(), rel=1e-8)


@pytest.mark.slow
def test_costs_that_converge_on_no_basis_are_flagged(monkeypatch):
    """A point force excites all modes alike, and D ∝ M damps the high ones too little."""
    monkeypatch.setattr("slq_fenicsx.synthesis.reduction.hierarchy._MAX_SIZE", 100)
    problem = slq.Problem(
        unit_mesh(1, 500),
        alpha=1,
        damping=1,
        energy=1,
        actuators=[slq.Actuator(point=0.3)],
        disturbances=[slq.Disturbance(point=0.3)],
        sensors=[slq.Sensor(point=0.3, quantity="velocity", noise=0.1)],
    )
    zero = slq.StationaryController(-1, 0, 0, 0, 0, ["actuator 0"], ["sensor 0"], ["velocity"])
    with pytest.warns(slq.SlqWarning, match="the costs may be off"):
        assert not slq.design(problem, controller=zero).converged
