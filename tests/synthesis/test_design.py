"""`slq.design` against python-control on the whole plant, and against published figures."""

from dataclasses import replace

from mpi4py import MPI

import control
import numpy as np
import pytest
from dolfinx.mesh import create_interval

import slq_fenicsx as slq
from support import WORLD, assert_close, unit_mesh
from whole import Whole
from wire import Wire

FACTORS = np.linspace(0.95, 1.05, 11)
TIMINGS = [{}, {"sample_time": 0.05}, {"sample_time": 0.04, "delay": 2}]


def given(A, B, C, D=0, tau=0.0, delay=0):
    names = ["actuator 0", "actuator 1"], ["sensor 0", "sensor 1"], ["displacement", "velocity"]
    return slq.StationaryController(A, B, C, D, tau, *names, delay=delay)


def cost_by_another_method(wire: Wire, k):
    """Return the cost from python-control's H₂ norm, or from exact integrals over a sample."""
    if not k.tau:
        return control.norm(wire.priced(k), 2) ** 2 / 2
    # `Whole` weighs all controls alike, so they are scaled by the roots of their weights.
    roots = np.sqrt(wire.weights)[:, None]
    sensors = zip(wire.at(wire.read), wire.noises, ["displacement", "velocity"], strict=True)
    reference = Whole(
        wire.M,
        wire.D,
        wire.K,
        actuators=[{"vector": row} for row in wire.at(wire.pushed) / roots],
        noise=[{"vector": row} for row in wire.at(wire.shaken)],
        sensors=[{"vector": row, "noise": noise, "quantity": q} for row, noise, q in sensors],
        goals=[{"vector": row} for row in np.linalg.cholesky(wire.M).T],
        alpha=wire.alpha,
    )
    return reference.performance(given(k.A, k.B, roots * k.C, roots * k.D, k.tau, k.delay)).cost


@pytest.mark.parallel
@pytest.mark.parametrize(("seed", "timing"), list(enumerate(TIMINGS)))
def test_the_verdict_is_that_of_the_whole_plant(seed, timing):
    wire = Wire(seed)
    design = slq.design(wire.problem(), order=4, peak=1.5, **timing)
    k = design.controller
    nothing = given(-1, [0, 0], [0, 0])
    assert design.stable and design.converged and design.order == len(k.A) <= 4
    assert design.cost == pytest.approx(wire.cost(k), rel=1e-6)
    assert design.cost == pytest.approx(cost_by_another_method(wire, k), rel=1e-6)
    assert design.uncontrolled_cost == pytest.approx(wire.cost(nothing), rel=1e-8)
    assert design.worst_cost == pytest.approx(max(wire.cost(k, f) for f in FACTORS), rel=1e-3)
    assert design.peak == pytest.approx(max(wire.peak(k, f) for f in FACTORS), rel=2e-3)
    efforts = wire.sampled(k)[1] if timing else wire.rms(k)[-2:]
    assert_close(design.actuator_rms, efforts, 1e-6)
    assert design.peak <= 1.5 and design.cost < 0.6 * design.uncontrolled_cost
    assert wire.bound() <= design.optimal_cost * (1 + 1e-8) < design.cost
    poles = np.linalg.eigvals(k.A)
    assert (np.abs(poles) < 1).all() if timing else (poles.real < 0).all()


def test_the_bound_is_lqg_and_sampling_tends_to_it():
    wire = Wire(3)
    nothing = given(-1, [0, 0], [0, 0])
    bounds = [
        slq.design(wire.problem(), controller=k).optimal_cost
        for k in (nothing, *(given(0, [0, 0], [0, 0], tau=h, delay=1) for h in (2e-3, 1e-3)))
    ]
    assert bounds[0] == pytest.approx(wire.bound(), rel=1e-8)
    assert (bounds[1] - bounds[0]) / (bounds[2] - bounds[0]) == pytest.approx(2, rel=0.01)


def test_the_peak_guarantees_the_margins():
    wire = Wire(4, alpha=1e-3)
    design = slq.design(wire.problem(), order=3, peak=1.4)
    assert 1.39 < design.peak <= 1.4 and design.order == 3
    loop = wire.open_loop(design.controller)
    peak = design.peak
    for gains in ([1 / (1 + 1 / peak), 1 / (1 - 1 / peak)], [1 / (1 - 1 / peak)] * 2):
        assert control.feedback(loop, np.diag(gains), sign=1).poles().real.max() < 0
    # Each channel in turn, with the other closed.
    for k in range(2):
        single = -control.feedback(loop, np.diag(np.arange(2) != k) * 1.0, sign=1)[k, k]
        rates = np.geomspace(0.01, 1e3, 4000)
        _, phase, distance, *_ = control.stability_margins(control.frd(single, rates))
        assert distance >= 0.999 / peak and abs(phase) >= np.degrees(2 * np.arcsin(0.5 / peak))


def test_the_beam_of_mathworks():
    """The figures are those of "Vibration Control in Flexible Beam", Control System Toolbox."""
    rates = np.arange(1, 7) ** 2
    weights = [0.09877, -0.309, -0.891, 0.5878, 0.7071, -0.8091]
    plant = slq.Plant(
        mass=np.eye(6),
        stiffness=np.diag(rates**2),
        damping=np.diag(0.1 * rates),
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
def test_limits_hold_throughout_the_uncertainty_and_are_used_up(alpha):
    wire = Wire(5)
    limits = np.array([0.3, 0.15])
    design = slq.design(wire.problem(limits=limits, alpha=alpha), order=4)
    used = np.max([wire.rms(design.controller, f)[-2:] for f in FACTORS], axis=0) / limits
    assert (used <= 1).all() and (used > 0.98).all()
    wire.alpha = alpha or 0.0
    assert design.cost == pytest.approx(wire.cost(design.controller), rel=1e-6)
    assert design.optimal_cost < design.cost < 1.25 * design.optimal_cost


def test_without_an_order_it_grows_while_that_helps():
    wire = Wire(6, cells=3)
    design = slq.design(wire.problem(), uncertainty=0, peak=10)
    # The plant has four states, and so has the optimum.
    assert design.order <= 6 and design.cost == pytest.approx(wire.bound(), rel=0.01)
    costs = list(design.cost_by_order.values())
    assert costs == sorted(costs, reverse=True) and costs[0] == design.uncontrolled_cost


@pytest.mark.parametrize("timing", TIMINGS[:2])
def test_one_state_helps(timing):
    design = slq.design((wire := Wire(1)).problem(), order=1, **timing)
    assert design.order == 1 and design.cost == pytest.approx(wire.cost(design.controller), 1e-6)
    assert design.cost < 0.9 * design.uncontrolled_cost


@pytest.mark.parallel
def test_the_same_controller_again_and_on_any_ranks():
    wire = Wire(7, cells=80)
    comms = (WORLD, WORLD, MPI.COMM_SELF)
    first, second, alone = (slq.design(wire.problem(comm), order=2) for comm in comms)
    np.testing.assert_array_equal(first.controller.A, second.controller.A)
    assert alone.cost == pytest.approx(first.cost, rel=1e-4)
    # This wire has more modes than the basis.
    assert first.cost == pytest.approx(wire.cost(first.controller), rel=1e-3)
    assert first.error_estimate < 1e-3


@pytest.mark.parametrize("length", [1e-6, 1e3])
@pytest.mark.parametrize("sampled", [0, 1])
def test_units_do_not_matter(length, sampled):
    """Steel, from microns to kilometres."""
    wire = Wire(2)
    speed = 5e3
    density = 8e3
    time = length / speed
    mass = density * length
    force = mass / time**2 * length
    plain = wire.problem()
    points = length * np.array([wire.pushed, wire.read, wire.shaken])
    noises = wire.noises * [length, speed] * time**0.5
    scaled = slq.Problem(
        create_interval(WORLD, wire.cells, [0, length]),
        **{"speed": speed, "density": density, "alpha": wire.alpha * length**3 / force**2},
        **{"damping": wire.damping / time, "viscosity": wire.viscosity * time},
        actuators=[replace(d, point=x) for d, x in zip(plain.actuators, points[0], strict=True)],
        sensors=[
            replace(d, point=x, noise=noise)
            for d, x, noise in zip(plain.sensors, points[1], noises, strict=True)
        ],
        disturbances=[slq.Disturbance(point=x, shape=force * time**0.5) for x in points[2]],
    )
    ours = slq.design(scaled, order=2, sample_time=0.05 * time * sampled)
    theirs = slq.design(plain, order=2, sample_time=0.05 * sampled)
    assert ours.optimal_cost / length**3 == pytest.approx(theirs.optimal_cost, rel=1e-8)
    assert ours.cost / length**3 == pytest.approx(theirs.cost, rel=1e-3)
    assert ours.peak == pytest.approx(theirs.peak, rel=5e-3)


@pytest.mark.parallel
def test_spectra_and_fields():
    wire = Wire(1)
    design = slq.design(wire.problem(), order=2)
    spectra = design.spectra(probes=[[0.25]])
    k = design.controller
    hertz = spectra.frequencies
    nodes = wire.rms(k)[:-2]

    def integral(values):
        return np.trapezoid(values, hertz) + values[0] * hertz[0]

    assert integral(spectra.cost) == pytest.approx(design.cost, rel=0.01)
    assert integral(spectra.uncontrolled_cost) == pytest.approx(design.uncontrolled_cost, rel=0.01)
    response = wire.closed(k)[2, :](2j * np.pi * hertz)[0]
    np.testing.assert_allclose(spectra.probes[:, 0], 2 * (np.abs(response) ** 2).sum(0), rtol=1e-6)
    A, B, _, C, *_ = wire.first_order()
    for ours, theirs in ((spectra.plant, (A, B, C)), (spectra.controller, (k.A, k.B, k.C))):
        assert_close(ours, control.ss(*theirs, 0)(2j * np.pi * hertz).transpose(2, 0, 1), 1e-8)
    field = design.rms()
    x = field.function_space.tabulate_dof_coordinates()[:, 0]
    expected = np.interp(x, np.linspace(0, 1, 13), [0, *nodes, 0])
    np.testing.assert_allclose(field.x.array, expected, atol=1e-8)
    shifts = design.cost_by_shift()
    assert shifts[0.1] == pytest.approx(wire.cost(k, 1.1), rel=1e-6)


@pytest.mark.parametrize("timing", [{}, {"tau": 0.03, "delay": 1}])
@pytest.mark.filterwarnings("ignore::slq_fenicsx.SlqWarning")
def test_stability_is_judged_rightly_both_ways(timing):
    wire = Wire(8)
    random = np.random.default_rng(0)
    verdicts = []
    for gain in np.geomspace(0.05, 3, 14):
        A = random.uniform(1, 12) * np.array([[-0.2, 1], [-1, -0.2]])
        k = control.ss(A, random.normal(size=(2, 2)), gain * random.normal(size=(2, 2)), 0)
        k = control.c2d(k, timing["tau"], "tustin") if timing else k
        k = given(k.A, k.B, k.C, k.D, **timing)
        poles = [control.feedback(wire.open_loop(k, f), np.eye(2), 1).poles() for f in FACTORS]
        verdicts.append(bool(np.max(np.abs(poles) - 1 if timing else np.real(poles)) < 0))
        assert slq.design(wire.problem(), controller=k).stable == verdicts[-1]
    assert 3 <= sum(verdicts) <= 11


def test_instability_between_the_three_tuned_plants_is_found():
    """A sharp resonator 2.5% above the first mode, which feeds that mode when they meet."""
    wire = Wire(0, damping=0.01, viscosity=0.0)
    rate = 1.025 * np.abs(np.linalg.eigvals(wire.first_order()[0])).min()
    k = given([[-0.01, rate], [-rate, -0.01]], [[0, 0], [0, 1]], [[0, 5e-4], [0, 0]])
    growth = [wire.closed(k, f).poles().real.max() for f in (0.95, 1, 1.025, 1.05)]
    assert list(np.sign(growth)) == [-1, -1, 1, -1]
    with pytest.warns(slq.SlqWarning, match=r"unstable with the frequencies times 1\.02"):
        design = slq.design(wire.problem(), controller=k)
    assert not design.stable and design.worst_cost == np.inf
    assert design.cost == pytest.approx(wire.cost(k), rel=1e-6)


def test_a_static_gain_is_judged():
    wire = Wire(0)
    wire.read = wire.pushed
    k = given([], [], [], [[0, 0], [0, -0.5]], tau=0.01)
    design = slq.design(wire.problem(), controller=k)
    assert design.order == 0 and design.cost == pytest.approx(wire.cost(k), rel=1e-6)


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
        ({}, {"uncertainty": 5}, "design.uncertainty: is a share"),
        ({"actuators": [slq.Actuator(point=k / 20) for k in range(1, 18)]}, {}, "actuators.*16"),
        ({}, {"controller": "controller.mat"}, "Controller.load"),
    ],
)
def test_refusals(changes, options, message):
    with pytest.raises(slq.InputError, match=message):
        slq.design(Wire().problem(**changes), **options)


def test_what_does_not_count_is_ignored_with_a_warning():
    wire = Wire()
    with pytest.warns(slq.SlqWarning, match="target.*source.*displacement.*is ignored"):
        design = slq.design(wire.problem(target="t", source=1, displacement="x"), order=1)
    assert design.optimal_cost == pytest.approx(wire.bound(), rel=1e-8)


def test_costs_that_no_basis_settles_are_flagged(monkeypatch):
    """A point force excites all modes alike, and friction alone damps the high ones too little."""
    monkeypatch.setattr("slq_fenicsx.synthesis.reduction.hierarchy._MOST_SIZE", 100)
    devices = {"actuators": [slq.Actuator(point=0.3)], "disturbances": [slq.Disturbance(point=0.3)]}
    devices["sensors"] = [slq.Sensor(point=0.3, quantity="velocity", noise=0.1)]
    problem = slq.Problem(unit_mesh(1, 500), alpha=1, damping=1, energy=1, **devices)
    k = slq.StationaryController(-1, 0, 0, 0, 0, ["actuator 0"], ["sensor 0"], ["velocity"])
    with pytest.warns(slq.SlqWarning, match="the costs may be off"):
        assert not slq.design(problem, controller=k).converged
