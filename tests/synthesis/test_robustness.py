"""The robustness analysis, for lightly damped plants, quiet sensors and users' own controllers."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
from dolfinx.mesh import create_interval
from scipy import signal
from scipy.io import savemat

import slq_fenicsx as slq
from reference_plant import ReferencePlant, supported_beam
from support import WORLD

pytestmark = pytest.mark.filterwarnings("ignore::slq_fenicsx.SlqWarning")


def beam(
    modes,
    actuator=0.23,
    sensor=0.23,
    zeta=0.01,
    noise=1e-6,
    alpha=1e-8,
    quantity="displacement",
    disturbance=0.61,
) -> ReferencePlant:
    """Return a simply supported beam with one actuator, sensor and disturbance at these points.

    The cost is the squared L² norm of the quantity that the sensor reads.
    """
    matrices, modes_at = supported_beam(modes, zeta)
    return ReferencePlant(
        *matrices,
        actuators=[{"vector": modes_at(actuator)}],
        noise=[{"vector": modes_at(disturbance)}],
        sensors=[{"vector": modes_at(sensor), "noise": noise, "quantity": quantity}],
        goals=[{"vector": row, "quantity": quantity} for row in np.eye(modes)],
        alpha=alpha,
    )


def nearly_undamped_beam(modes) -> ReferencePlant:
    """Return a beam with a damping ratio of 10⁻⁴, and a velocity sensor at its actuator."""
    return beam(modes, actuator=0.3, sensor=0.3, zeta=1e-4, noise=1e-4, quantity="velocity")


def siso_controller(matrices, tau=0.0, delay=0):
    """Return the controller with the matrices (A, B, C, D), for one actuator and one sensor."""
    return slq.StationaryController(*matrices, tau, ["actuator 0"], ["sensor 0"], ["any"], delay)


def static_gain(gain, tau=0.0):
    return siso_controller(([], [], [], gain), tau)


def tustin_controller(matrices, tau, delay=0):
    """Return the continuous controller (A, B, C, D), discretised by Tustin's rule."""
    *discrete_matrices, _ = signal.cont2discrete(matrices, tau, "bilinear")
    return siso_controller(discrete_matrices, tau, delay)


def random_loop(seed):
    """Return a random lightly damped beam, and a sampled design for it with 2% uncertainty.

    For an even seed the controller is tuned. For an odd one it is a random resonator, whose
    effect is about as strong as the beam's own damping.
    """
    random = np.random.default_rng(seed)
    modes = random.integers(3, 7)
    zeta = 10 ** random.uniform(-3.3, -2.5)
    tau = random.uniform(2e-3, 8e-3)
    actuator, sensor, disturbance = random.uniform(0.1, 0.9, 3)
    delay = random.integers(2)
    reference = beam(
        modes,
        actuator=actuator,
        sensor=sensor,
        disturbance=disturbance,
        zeta=zeta,
        noise=1e-4,
        alpha=1e-2,
        quantity="velocity",
    )
    # This limit is never reached. It makes the analysis track the worst RMS of the control.
    reference.actuators[0]["limit"] = 1e3
    plant = reference.plant()
    if seed % 2 == 0:
        return reference, slq.design(plant, order=2, uncertainty=0.02, sample_time=tau, delay=delay)
    omega = random.uniform(0.2, 2.5) / tau
    gain = 200 * zeta * random.uniform(0.3, 4)
    numerator = gain * omega * random.normal(size=2) * [1, omega]
    resonator = signal.tf2ss(numerator, [1, omega, omega**2])
    controller = tustin_controller(resonator, tau, delay)
    return reference, slq.design(plant, controller=controller, uncertainty=0.02)


class SweepMaxima(NamedTuple):
    """The largest cost, RMS of the control, and peak sensitivity over some plants."""

    cost: float
    actuator_rms: float
    peak: float


def sweep(reference: ReferencePlant, controller, factors):
    """Return the `SweepMaxima` over these factors on all natural frequencies."""
    performances = [reference.performance(controller, factor) for factor in factors]
    return SweepMaxima(
        cost=np.max([performance.cost for performance in performances]),
        actuator_rms=np.max([performance.actuator_rms for performance in performances]),
        peak=np.max([reference.peak_sensitivity(controller, factor) for factor in factors]),
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_random_loops_against_a_much_finer_sweep(seed):
    reference, design = random_loop(seed)
    expected = sweep(reference, design.controller, np.linspace(0.98, 1.02, 401))
    assert design.stability == ("stable" if np.isfinite(expected.cost) else "unstable")
    if design.stable:
        worst_actuator_rms = design._analysis.worst.actuator_rms[0]
        assert design.converged
        # The reference's grid may step over a maximum, so the design may find a little more.
        assert 1 - 2e-3 < design.worst_cost / expected.cost < 1.02
        assert 1 - 2e-3 < worst_actuator_rms / expected.actuator_rms < 1.02
        assert 1 - 2e-3 < design.peak / expected.peak < 1.02
        # No shortfall is reported, so the peak must be within its default limit of 2.
        assert design.shortfall is None
        assert expected.peak <= 2 * (1 + 1e-3)


def test_a_mode_that_meets_its_own_alias_at_the_nyquist_frequency():
    reference = nearly_undamped_beam(3)
    controller = static_gain(-1.925, tau=0.00346984)
    assert np.isfinite(reference.performance(controller, 1.005).cost)
    assert np.isinf(reference.performance(controller, 1.00587).cost)
    assert np.isfinite(reference.performance(controller, 1.007).cost)
    design = slq.design(reference.plant(), controller=controller)
    assert design.stability == "unstable"
    assert "times 1.005" in design.shortfall


def test_too_many_crossings_leave_the_stability_unknown(monkeypatch):
    monkeypatch.setattr("slq_fenicsx.synthesis.analysis.sensitivity_sweep._MAX_FACTORS", 5)
    design = slq.design(nearly_undamped_beam(7).plant(), controller=static_gain(-0.05, tau=6e-3))
    assert not design.stable
    assert design.stability == "unknown"
    assert "shorter sample time" in design.shortfall
    assert "unstable" not in design.shortfall


def test_a_peak_sensitivity_at_zero_frequency_is_found():
    reference = beam(6)
    controller = siso_controller((-0.02, 1.0, 100.0, 0))
    controller_dc_gain = 5000
    compliance = np.sum(reference.sensors[0]["vector"] ** 2 / np.diag(reference.K))
    # The softest plant within the uncertainty has the largest loop gain.
    loop_dc_gain = controller_dc_gain * compliance / 0.95**2
    design = slq.design(reference.plant(), controller=controller)
    assert design.peak == pytest.approx(1 / (1 - loop_dc_gain), rel=1e-4)


@pytest.mark.parametrize("tau", [1e-4, 3e-5])
def test_an_ill_conditioned_realisation_has_the_cost_of_a_well_conditioned_one(tau):
    """The controller is Σ gω²/(s² + 0.6ωs + ω²), in companion form and as two parallel sections."""
    reference = beam(4)
    omegas = np.array([120, 450])
    gains = np.array([1000, 5000])

    denominators = [[1, 0.6 * omega, omega**2] for omega in omegas]
    transfer_function = ((gains * omegas**2) @ denominators[::-1], np.polymul(*denominators))
    numerator, denominator, _ = signal.cont2discrete(transfer_function, tau, "bilinear")
    companion = siso_controller(signal.tf2ss(numerator, denominator), tau)

    A = np.kron(np.diag(omegas), [[-0.6, -1], [1, 0]])
    B = np.kron(omegas, [1, 0])[:, None]
    C = np.kron(gains, [0, 1])[None]
    sections = tustin_controller((A, B, C, np.zeros((1, 1))), tau)

    design = slq.design(reference.plant(), controller=companion, uncertainty=0, peak=7)
    assert design.stable
    assert design.cost == pytest.approx(reference.performance(sections).cost, rel=1e-3)


def test_a_lightly_damped_passive_controller_is_stable_and_an_integrator_is_marginal():
    plant = beam(6, noise=1e-4, quantity="velocity").plant()
    passive = siso_controller(([[-0.101, -101.0], [101.0, 0]], [1, 0], [-10, 0], 0))
    assert slq.design(plant, controller=passive, peak=5).stable

    integrator = signal.tf2ss([-100], [1, 0])
    for controller in (siso_controller(integrator), tustin_controller(integrator, tau=1e-3)):
        design = slq.design(plant, controller=controller, uncertainty=0)
        assert not design.stable
        assert design.stability == "marginal"
        assert design.cost == np.inf


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"noise": 1e-10}, 1.1617e-6),
        ({"noise": 1e-10, "alpha": 1e-16}, 1.7698e-7),
    ],
)
def test_the_lower_bound_for_quiet_sensors_and_cheap_control(changes, expected):
    """The expected values come from Riccati equations that were solved in 90 digits."""
    design = slq.design(beam(6, **changes).plant(), controller=static_gain(0))
    assert design.optimal_cost == pytest.approx(expected, rel=1e-3)


def test_the_design_goes_on_if_the_lower_bound_is_lost_to_round_off():
    reference = beam(4, sensor=0.4, noise=1e-30, alpha=1e-40)
    with pytest.warns(slq.SlqWarning, match="optimal_cost: cannot be computed"):
        design = slq.design(reference.plant(), order=2)
    assert design.optimal_cost is None
    assert design.stable
    assert design.cost == pytest.approx(reference.performance(design.controller).cost, rel=1e-6)
    assert design.cost < 0.5 * design.uncontrolled_cost


def test_the_gain_is_lowered_if_the_tuned_controller_exceeds_the_peak(monkeypatch):
    """Tuning is made to aim at a peak sensitivity that the robustness analysis rejects."""
    monkeypatch.setattr("slq_fenicsx.synthesis.tuning.objective._MARGIN", -3.0)
    monkeypatch.setattr("slq_fenicsx.synthesis.driver._MAX_ATTEMPTS", 1)
    monkeypatch.setattr("slq_fenicsx.synthesis.tuning.retuning._MAX_EXCHANGES", 0)
    monkeypatch.setattr("slq_fenicsx.synthesis.driver._MAX_ANALYSES", 1)
    reference = beam(3, sensor=0.7, alpha=1e-9)
    with pytest.warns(slq.SlqWarning, match="the peak of the sensitivity is.*a weaker one"):
        design = slq.design(reference.plant(), order=2, peak=1.2)
    assert design.stable
    assert sweep(reference, design.controller, [0.95, 1, 1.05]).peak <= 1.2
    assert design.cost < 0.9 * design.uncontrolled_cost


@pytest.mark.slow
def test_without_alpha_the_unit_of_an_actuator_does_not_matter():
    patch = slq.Actuator(kind="piezo", point=0.05, size=0.05, shape=1e-3, limit=100)
    problem = slq.Problem(
        create_interval(WORLD, 3, [0, 0.4]),
        structure=slq.Beam(young=7e10, density=2700, area=6e-5, inertia=2e-11),
        clamped="x < 1e-9",
        damping=0.3,
        viscosity=1e-5,
        sensors=[slq.Sensor(point=0.05, size=0.05, quantity="curvature", noise=1e-5)],
        disturbances=[slq.Disturbance(point=0.3, size=0.05, shape=0.2)],
    )

    def force_in(unit):
        return slq.Actuator(point=0.3, shape=unit, limit=0.01 / unit)

    def cost_with(*actuators):
        return slq.design(replace(problem, actuators=list(actuators)), order=2).cost

    cost = cost_with(patch, force_in(unit=1))
    assert cost == pytest.approx(cost_with(patch, force_in(unit=1 / 1024)), rel=1e-3)
    assert cost < 1.1 * cost_with(patch)


def test_a_controller_file_needs_only_the_matrices_and_the_sample_time(tmp_path):
    reference = beam(4)
    matrices = {"A": [[-72, -120], [120, 0]], "B": [[120], [0]], "C": [[0, 1e3]], "D": 0}
    savemat(tmp_path / "k.mat", matrices | {"tau": 0})
    loaded = slq.Controller.load(tmp_path / "k.mat")
    design = slq.design(reference.plant(), controller=loaded, peak=9)
    expected = reference.performance(siso_controller(matrices.values()))
    assert design.cost == pytest.approx(expected.cost, rel=1e-8)
