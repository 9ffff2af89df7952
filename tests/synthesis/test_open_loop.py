"""`slq.response`: closed forms, agreement with `design`, and the truth of its error estimate."""

from dataclasses import replace

import numpy as np
import pytest
from dolfinx.mesh import create_interval
from scipy import sparse
from scipy.integrate import trapezoid

import slq_fenicsx as slq
from support import WORLD, assert_close, unit_mesh

NAMES = (["actuator 0"], ["sensor 0"], ["any"])


@pytest.mark.parametrize(("frequency", "mass"), [(100.0, 2.0), (1e6, 1e-12), (0.01, 1e9)])
@pytest.mark.parametrize("quality", [25.0, 1e5])
def test_an_oscillator_on_a_shaker_obeys_miles_equation(frequency, mass, quality):
    """Under the flat PSD W, the mean square of ω² times the displacement is π/2 · f Q W."""
    omega = 2 * np.pi * frequency
    psd = 0.04
    plant = slq.Plant(
        mass=[[mass]],
        stiffness=[[mass * omega**2]],
        damping=[[mass * omega / quality]],
        # White noise of unit intensity has the one-sided PSD 2.
        noise=[slq.Disturbance(kind="base", vector=[1.0], shape=np.sqrt(psd / 2))],
        goals=[
            slq.Goal(vector=[1.0]),
            slq.Goal(
                vector=[1.0], quantity="acceleration", filter=f"lowpass({100 * frequency}, 2)"
            ),
        ],
    )
    miles = np.sqrt(np.pi / 2 * frequency * quality * psd)
    result = slq.response(plant)
    displacement, acceleration = result.goal_rms
    assert result.converged
    assert omega**2 * displacement == pytest.approx(miles, rel=1e-8)
    # Miles leaves out the damper's force.
    assert acceleration == pytest.approx(miles * np.sqrt(1 + quality**-2), rel=1e-4)

    spectra = result.spectra()
    r = spectra.frequencies / frequency
    expected = psd / omega**4 / ((1 - r**2) ** 2 + (r / quality) ** 2)
    np.testing.assert_allclose(spectra.goals[:, 0], expected, rtol=1e-5)
    np.testing.assert_array_equal(spectra.goals, spectra.uncontrolled_goals)


@pytest.mark.parallel
@pytest.mark.parametrize("cells", [2, 300])
def test_a_string_under_white_noise_has_the_variance_of_its_closed_form(cells):
    """The projection of sin πx is the first discrete mode, whose variance is 1/(2 d ω²)."""
    damping = 0.3
    problem = slq.Problem(unit_mesh(1, cells), damping=damping, sigma="sin(pi*x)")
    cosine = np.cos(np.pi / cells)
    omega_squared = 6 * cells**2 * (1 - cosine) / (2 + cosine)
    variance = 1 / (2 * damping * omega_squared)
    squared_norm = (2 + cosine) / 6

    result = slq.response(problem)
    assert result.converged
    assert result.goal_rms == []
    assert result.cost == pytest.approx(variance * squared_norm / 2, rel=1e-6)
    field = result.rms()
    x = field.function_space.tabulate_dof_coordinates()[:, 0]
    np.testing.assert_allclose(field.x.array, np.sqrt(variance) * np.sin(np.pi * x), atol=1e-6)
    spectra = result.spectra([[0.5]])
    omegas = 2 * np.pi * spectra.frequencies
    expected = 2 / ((omega_squared - omegas**2) ** 2 + (damping * omegas) ** 2)
    assert_close(spectra.probes[:, 0], expected, 1e-6)
    assert trapezoid(spectra.cost, spectra.frequencies) == pytest.approx(result.cost, rel=0.02)


@pytest.mark.slow
@pytest.mark.parallel
def test_idle_devices_keep_their_patches_and_the_figures_are_those_of_design():
    patch = slq.Patch(
        thickness=5e-4, width=0.03, young=63e9, poisson=0.31, density=7800, d31=175e-12
    )
    beam = slq.Problem(
        create_interval(WORLD, 12, [0, 0.3]),
        structure=slq.Beam(young=70e9, density=2700, area=6e-5, inertia=2e-11),
        clamped="x < 1e-9",
        damping_ratio=0.01,
        damping_frequencies=[18, 320],
        disturbances=[slq.Disturbance(kind="base", filter="bandpass(30, 0.5)")],
        actuators=[
            slq.Actuator(
                kind="piezo", point=0.05, size=0.05, patch=patch, filter="lowpass(900)", limit=50
            )
        ],
        sensors=[slq.Sensor(point=0.2, quantity="acceleration", filter="lowpass(400)", noise=0.1)],
        goals=[
            slq.Goal(point=0.3, weight=1e8),
            slq.Goal(point=0.25, quantity="acceleration", filter="lowpass(500)"),
        ],
    )
    zero = slq.StationaryController(-1, 0, 0, 0, 0, ["actuator 0"], ["sensor 0"], ["acceleration"])
    design = slq.design(beam, controller=zero, uncertainty=0)
    result = slq.response(beam)
    assert result.cost == pytest.approx(design.uncontrolled_cost, rel=1e-6)
    assert result.goal_rms == pytest.approx(design.uncontrolled_goal_rms, rel=1e-6)
    uncontrolled_rms = design.rms(controlled=False).x.array
    np.testing.assert_allclose(result.rms().x.array, uncontrolled_rms, rtol=1e-5)

    # The filters of idle devices add no poles, which the frequencies would have to resolve.
    unfiltered = replace(beam, actuators=[replace(beam.actuators[0], filter=None)], sensors=[])
    frequencies = slq.response(unfiltered).spectra().frequencies
    np.testing.assert_allclose(result.spectra().frequencies, frequencies, rtol=1e-6)
    bare = slq.response(replace(beam, actuators=[]))
    assert abs(bare.goal_rms[0] / result.goal_rms[0] - 1) > 0.01


class ModalString:
    """A string in its first modes, with the damping d + νω², whose variances are modal sums."""

    def __init__(self, damping, viscosity, modes=400):
        self.numbers = np.arange(1.0, modes + 1)
        self.damping = damping + viscosity * self.numbers**2

    def at(self, x):
        return np.sin(np.pi * x * self.numbers)

    def plant(self, noise, goals, **devices):
        return slq.Plant(
            mass=sparse.eye_array(len(self.numbers)),
            stiffness=sparse.diags_array(self.numbers**2),
            damping=sparse.diags_array(self.damping),
            noise=noise,
            goals=goals,
            **devices,
        )

    def variance(self, load, row, tone=None):
        """Sum the residues of the transfer function. A tone is the ω and ζ of a band-pass."""
        root = np.sqrt(self.damping**2 / 4 - self.numbers**2 + 0j)
        poles = np.append(root, -root) - np.tile(self.damping / 2, 2)
        residues = np.append(load * row / root, -load * row / root) / 2
        if tone is not None:
            omega, zeta = tone
            own = np.roots([1, 2 * zeta * omega, omega**2])
            at_own = (residues / (own[:, None] - poles)).sum(axis=1) / (own - own[::-1])
            at_modes = residues / (poles[:, None] - own).prod(axis=1)
            poles = np.append(poles, own)
            residues = 2 * zeta * omega * poles * np.append(at_modes, at_own)
        return -(residues @ (1 / (poles[:, None] + poles.conj())) @ residues.conj()).real


def test_a_goal_without_weight_converges_although_the_cost_does_so_sooner():
    string = ModalString(damping=0.02, viscosity=1e-3)
    load = string.at(0.31)
    row = string.at(0.31)
    goals = [slq.Goal(vector=string.numbers == 1), slq.Goal(vector=row, weight=0)]
    result = slq.response(string.plant([slq.Disturbance(vector=load)], goals))
    error = abs(result.goal_rms[1] / np.sqrt(string.variance(load, row)) - 1)
    assert error <= result.error_estimate <= 1e-3


def string_with_a_high_tone(modes, **devices):
    """Return a plant, and the RMS of its goal.

    The two smallest bases have no mode near the tone, and agree on the rest of the response.
    """
    string = ModalString(damping=2e-5, viscosity=0.0, modes=modes)
    smooth = string.at(0.31) * np.exp(-((string.numbers / 5) ** 2))
    point = 300 * string.at(0.437)
    row = string.at(0.713)
    omega = 90.0
    zeta = 1e-7
    noise = [
        slq.Disturbance(vector=smooth),
        slq.Disturbance(vector=point, filter=f"bandpass({omega / (2 * np.pi)!r}, {zeta})"),
    ]
    broadband = string.variance(smooth, row)
    tone = string.variance(point, row, tone=(omega, zeta))
    assert tone > 0.1 * broadband
    return string.plant(noise, [slq.Goal(vector=row)], **devices), np.sqrt(broadband + tone)


def test_a_tone_on_a_high_resonance_is_not_missed():
    plant, rms = string_with_a_high_tone(modes=400)
    result = slq.response(plant)
    assert result.converged
    assert result.goal_rms[0] == pytest.approx(rms, rel=1e-3)


@pytest.mark.slow
def test_the_analysis_of_a_loop_does_not_miss_that_tone_either():
    """The controller is too weak to change the response."""
    modes = 150
    first_mode = np.arange(modes) == 0
    plant, rms = string_with_a_high_tone(
        modes,
        actuators=[slq.Actuator(vector=first_mode)],
        sensors=[slq.Sensor(vector=first_mode, noise=1e-3)],
        alpha=1.0,
    )
    controller = slq.StationaryController([[-1.0]], [[1.0]], [[-1e-12]], [[0.0]], 0.0, *NAMES)
    result = slq.design(plant, controller=controller, uncertainty=0)
    assert result.converged
    assert result.goal_rms[0] == pytest.approx(rms, rel=1e-3)
    assert result.uncontrolled_goal_rms[0] == pytest.approx(rms, rel=1e-3)


def test_a_response_that_converges_on_no_basis_is_flagged(monkeypatch):
    """With D ∝ M, every mode adds as much to the velocity under a point force."""
    monkeypatch.setattr("slq_fenicsx.synthesis.reduction.hierarchy._MAX_SIZE", 100)
    problem = slq.Problem(
        unit_mesh(1, 1000),
        damping=1,
        disturbances=[slq.Disturbance(point=0.3)],
        goals=[slq.Goal(point=0.3, quantity="velocity")],
    )
    with pytest.warns(slq.NotConverged, match="goals' RMS may be off.*more modes"):
        result = slq.response(problem)
    assert not result.converged
    assert "not converged" in repr(result)


def test_a_goal_that_is_zero_by_symmetry_does_not_prevent_convergence():
    problem = slq.Problem(
        unit_mesh(1, 1000),
        damping=0.1,
        viscosity=1e-3,
        sigma="x - 0.5",
        goals=[slq.Goal(point=0.5, name="middle"), slq.Goal(point=0.25)],
    )
    with pytest.warns(slq.SlqWarning, match="'middle' is under.*nodal line") as warnings:
        result = slq.response(problem)
    assert len(warnings) == 1
    assert result.converged
    assert result.goal_rms[0] < 1e-6 * result.goal_rms[1]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sigma": 0}, "noise: there is none"),
        ({"sigma": "t"}, "noise.sigma.*must be steady"),
        ({"gamma": 1}, "noise.gamma: must be 0"),
        ({"covariance": 1}, "noise.covariance"),
        ({"sigma": 0, "covariance": 1}, "noise.covariance"),
        ({"damping": 0}, "damping: .*undamped"),
        ({"fixed": "none"}, "boundary: .*rigid mode"),
    ],
)
def test_a_problem_without_a_stationary_response_is_refused(changes, message):
    problem = slq.Problem(unit_mesh(1, 6), **{"sigma": 1, "damping": 1} | changes)
    with pytest.raises(slq.InputError, match=message):
        slq.response(problem)


def test_a_plant_has_no_probes_or_field():
    plant = slq.Plant(
        mass=[[1.0]], stiffness=[[5.0]], damping=[[0.4]], noise=[[1.0]], velocity_cost=[[1.0]]
    )
    result = slq.response(plant)
    assert result.cost == pytest.approx(1 / (4 * 0.4))
    with pytest.raises(slq.InputError, match="probes: needs a mesh"):
        result.spectra([[0.5]])
    with pytest.raises(slq.InputError, match="rms: needs a mesh"):
        result.rms()
