"""Verdicts on very lightly damped plants, very sharp sensors, and the controllers people bring."""

from dataclasses import replace

import numpy as np
import pytest
from dolfinx.mesh import create_interval
from scipy import signal
from scipy.io import savemat

import slq_fenicsx as slq
from support import WORLD
from whole import Whole, supported_beam

pytestmark = pytest.mark.filterwarnings("ignore::slq_fenicsx.SlqWarning")


def beam(count, push, read, shake, zeta=0.01, noise=1e-6, alpha=1e-8, quantity="displacement"):
    """Its cost is the displacement, or with a velocity sensor the kinetic energy."""
    matrices, at = supported_beam(count, zeta)
    sensor = {"vector": at(read), "noise": noise, "quantity": quantity}
    goals = [{"vector": row, "quantity": quantity} for row in np.eye(count)]
    return Whole(*matrices, [{"vector": at(push)}], [{"vector": at(shake)}], [sensor], goals, alpha)


def given(matrices, tau=0.0, delay=0):
    return slq.StationaryController(*matrices, tau, ["actuator 0"], ["sensor 0"], ["any"], delay)


def random_loop(seed):
    """Even seeds are tuned. Odd ones get a resonator about as strong as the damping."""
    random = np.random.default_rng(seed)
    count = random.integers(3, 7)
    zeta = 10 ** random.uniform(-3.3, -2.5)
    h = random.uniform(2e-3, 8e-3)
    whole = beam(count, *random.uniform(0.1, 0.9, 3), zeta, 1e-4, 1e-2, "velocity")
    whole.actuators[0]["limit"] = 1e3
    timing = {"sample_time": h, "delay": random.integers(2)}
    if seed % 2 == 0:
        return whole, slq.design(whole.plant(), order=2, uncertainty=0.02, **timing)
    rate = random.uniform(0.2, 2.5) / h
    gain = 200 * zeta * random.uniform(0.3, 4)
    resonator = signal.tf2ss(gain * rate * random.normal(size=2) * [1, rate], [1, rate, rate**2])
    k = given(signal.cont2discrete(resonator, h, "bilinear")[:4], *timing.values())
    return whole, slq.design(whole.plant(), controller=k, uncertainty=0.02)


def swept(whole, k, factors):
    """The largest cost, RMS of the control, and peak."""
    return np.max(
        [[*np.hstack(whole.performance(k, f))[:2], whole.peak_sensitivity(k, f)] for f in factors],
        axis=0,
    )


@pytest.mark.parametrize("seed", range(6))
def test_random_loops_against_a_much_finer_sweep(seed):
    whole, design = random_loop(seed)
    cost, effort, peak = swept(whole, design.controller, np.linspace(0.98, 1.02, 401))
    assert design.stability == ("stable" if np.isfinite(cost) else "unstable")
    if design.stable:
        ours = np.array([design.worst_cost, design._verdict.worst[1], design.peak])
        ratios = ours / [cost, effort, peak]
        assert design.converged and (ratios > 1 - 2e-3).all() and (ratios < 1.02).all()
        assert design.shortfall is None and peak <= 2 * (1 + 1e-3)


def test_a_mode_that_meets_its_own_mirror_image():
    whole = beam(3, 0.3, 0.3, 0.61, 1e-4, 1e-4, quantity="velocity")
    k = given(([], [], [], -1.925), 0.00346984)
    assert [np.isinf(whole.performance(k, f).cost) for f in (1.005, 1.00587, 1.007)] == [
        False,
        True,
        False,
    ]
    design = slq.design(whole.plant(), controller=k)
    assert design.stability == "unstable" and "times 1.005" in design.shortfall


def test_too_many_crossings_leave_the_stability_unknown(monkeypatch):
    monkeypatch.setattr("slq_fenicsx.synthesis.analysis.uncertainty._MOST_PLANTS", 5)
    whole = beam(7, 0.3, 0.3, 0.61, 1e-4, 1e-4, quantity="velocity")
    design = slq.design(whole.plant(), controller=given(([], [], [], -0.05), 6e-3))
    assert (design.stable, design.stability) == (False, "unknown")
    assert "shorter sample time" in design.shortfall and "unstable" not in design.shortfall


def test_the_peak_at_zero_frequency():
    whole = beam(6, 0.23, 0.23, 0.61)
    k = given((-0.02, 1.0, 100.0, 0))
    static = 5000 * np.sum(whole.sensors[0]["vector"] ** 2 / np.diag(whole.K)) / 0.95**2
    assert slq.design(whole.plant(), controller=k).peak == pytest.approx(1 / (1 - static), rel=1e-4)


@pytest.mark.parametrize("h", [1e-4, 3e-5])
def test_one_transfer_function_has_one_cost(h):
    whole = beam(4, 0.23, 0.23, 0.61)
    rates = np.array([120, 450])
    gains = np.array([1000, 5000])
    bottoms = [[1, 0.6 * rate, rate**2] for rate in rates]
    both = (gains * rates**2) @ bottoms[::-1], np.polymul(*bottoms)
    companion = signal.tf2ss(*signal.cont2discrete(both, h, "bilinear")[:2])
    A = np.kron(np.diag(rates), [[-0.6, -1], [1, 0]])
    sections = A, np.kron(rates, [1, 0])[:, None], np.kron(gains, [0, 1])[None], np.zeros((1, 1))
    right = whole.performance(given(signal.cont2discrete(sections, h, "bilinear")[:4], h)).cost
    design = slq.design(whole.plant(), controller=given(companion, h), uncertainty=0, peak=7)
    assert design.stable and design.cost == pytest.approx(right, rel=1e-3)


def test_a_sharp_passive_controller_is_stable_and_an_integrator_is_not():
    plant = beam(6, 0.23, 0.23, 0.61, noise=1e-4, quantity="velocity").plant()
    sharp = given(([[-0.101, -101.0], [101.0, 0]], [1, 0], [-10, 0], 0))
    assert slq.design(plant, controller=sharp, peak=5).stable
    integrator = signal.tf2ss([-100], [1, 0])
    for k in (
        given(integrator),
        given(signal.cont2discrete(integrator, 1e-3, "bilinear")[:4], 1e-3),
    ):
        design = slq.design(plant, controller=k, uncertainty=0)
        assert (design.stable, design.stability, design.cost) == (False, "marginal", np.inf)


@pytest.mark.parametrize(
    ("changes", "right"),
    [
        ({"noise": 1e-10}, 1.1617e-6),
        ({"noise": 1e-10, "alpha": 1e-16}, 1.7698e-7),
    ],
)
def test_the_bound_for_quiet_sensors_and_cheap_control(changes, right):
    """The values are from Riccati equations in 90 digits."""
    design = slq.design(
        beam(6, 0.23, 0.23, 0.61, **changes).plant(), controller=given(([], [], [], 0))
    )
    assert design.optimal_cost == pytest.approx(right, rel=1e-3)


def test_without_a_bound_the_design_goes_on():
    whole = beam(4, 0.23, 0.4, 0.61, noise=1e-30, alpha=1e-40)
    with pytest.warns(slq.SlqWarning, match="optimal_cost: cannot be computed"):
        design = slq.design(whole.plant(), order=2)
    assert design.optimal_cost is None and design.stable
    assert design.cost == pytest.approx(whole.performance(design.controller).cost, rel=1e-6)
    assert design.cost < 0.5 * design.uncontrolled_cost


def test_a_gentler_controller_stands_in_for_one_that_fails(monkeypatch):
    """Tuning is made to aim at a peak that the verdict does not allow."""
    monkeypatch.setattr("slq_fenicsx.synthesis.tuning.objective._MARGIN", -3.0)
    monkeypatch.setattr("slq_fenicsx.synthesis.driver._MOST_ATTEMPTS", 1)
    monkeypatch.setattr("slq_fenicsx.synthesis.driver._MOST_CUTS", 0)
    monkeypatch.setattr("slq_fenicsx.synthesis.driver._MOST_VERDICTS", 1)
    whole = beam(3, 0.23, 0.7, 0.61, alpha=1e-9)
    with pytest.warns(slq.SlqWarning, match="the peak of the sensitivity is.*a gentler one"):
        design = slq.design(whole.plant(), order=2, peak=1.2)
    assert design.stable and swept(whole, design.controller, [0.95, 1, 1.05])[2] <= 1.2
    assert design.cost < 0.9 * design.uncontrolled_cost


def test_without_a_price_the_unit_of_an_actuator_does_not_matter():
    beam = slq.Beam(young=7e10, density=2700, area=6e-5, inertia=2e-11)
    patch = slq.Actuator(kind="piezo", point=0.05, size=0.05, shape=1e-3, limit=100)
    problem = slq.Problem(
        create_interval(WORLD, 3, [0, 0.4]),
        **{"structure": beam, "clamped": "x < 1e-9", "damping": 0.3, "viscosity": 1e-5},
        sensors=[slq.Sensor(point=0.05, size=0.05, quantity="curvature", noise=1e-5)],
        disturbances=[slq.Disturbance(point=0.3, size=0.05, shape=0.2)],
    )
    forces = [
        [],
        *([slq.Actuator(point=0.3, shape=unit, limit=0.01 / unit)] for unit in (1, 1 / 1024)),
    ]
    alone, *costs = (
        slq.design(replace(problem, actuators=[patch, *f]), order=2).cost for f in forces
    )
    assert costs[0] == pytest.approx(costs[1], rel=1e-3) and costs[0] < 1.1 * alone


def test_a_file_with_the_matrices_alone(tmp_path):
    whole = beam(4, 0.23, 0.23, 0.61)
    matrices = ([[-72, -120], [120, 0]], [[120], [0]], [[0, 1e3]], 0)
    savemat(tmp_path / "k.mat", {**dict(zip("ABCD", matrices, strict=True)), "tau": 0})
    design = slq.design(whole.plant(), controller=slq.Controller.load(tmp_path / "k.mat"), peak=9)
    assert design.cost == pytest.approx(whole.performance(given(matrices)).cost, rel=1e-8)
