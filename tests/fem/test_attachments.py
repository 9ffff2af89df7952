"""Attached masses, springs, dampers and absorbers, against closed forms and explicit matrices."""

import numpy as np
import pytest
from scipy.optimize import brentq, minimize

import slq_fenicsx as slq
from support import unit_mesh

from .structures import BEAM, PLATE, interval, lowest_omegas, point_supports


@pytest.mark.parallel
def test_a_cantilever_with_a_tip_mass_keeps_its_rayleigh_damping():
    problem = slq.Problem(
        interval(30),
        structure=BEAM,
        clamped="x < 1e-9",
        damping=0.3,
        viscosity=1e-3,
        attachments=[slq.Attachment(point=1, mass=1)],
    )
    modes = slq.modes(problem, 3)
    omegas = 2 * np.pi * modes.frequencies
    np.testing.assert_allclose(np.sqrt(omegas), [1.247917, 4.031139, 7.134132], rtol=1e-5)
    np.testing.assert_allclose(modes.damping_ratios, (0.3 / omegas + 1e-3 * omegas) / 2, rtol=1e-10)


@pytest.mark.parallel
def test_a_mass_at_the_centre_of_a_supported_plate():
    mass = slq.Attachment(point=[0.5, 0.5], mass=0.25)
    omegas = lowest_omegas(unit_mesh(2, 12), 1, structure=PLATE, attachments=[mass])
    assert omegas == pytest.approx(13.726, rel=1e-3)


def test_a_spring_and_a_damper_at_the_middle_of_a_wire():
    stiffness = 10
    damping = 1e-4
    attachment = slq.Attachment(point=0.5, stiffness=stiffness, damping=damping)
    problem = slq.Problem(interval(20), degree=3, fixed="all", attachments=[attachment])
    modes = slq.modes(problem, 1)

    # The mode is sin(ωx) on the left half, and its kink at the middle balances the spring.
    def force_balance(omega):
        return stiffness * np.sin(omega / 2) + 2 * omega * np.cos(omega / 2)

    omega = brentq(force_balance, 3.2, 6.2)
    modal_mass = 0.5 - np.sin(omega) / (2 * omega)
    modal_damping = damping * np.sin(omega / 2) ** 2 / modal_mass
    assert 2 * np.pi * modes.frequencies == pytest.approx(omega, rel=1e-8)
    assert modes.damping_ratios == pytest.approx(modal_damping / (2 * omega), rel=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:no controller can save")
def test_the_optimal_tuning_of_an_absorber_under_white_noise():
    """A wire of two cells is one undamped oscillator, with the mass 1/3 and the stiffness 4."""
    mesh = interval(2)
    host_omega = 12**0.5
    absorber_mass = 0.05 / 3
    zero_controller = slq.StationaryController(
        [], [], [], 0, 0, ["actuator 0"], ["sensor 0"], ["any"]
    )

    def uncontrolled_cost(parameters):
        frequency_ratio, damping_ratio = parameters
        omega = frequency_ratio * host_omega
        absorber = slq.Attachment(
            kind="absorber",
            point=0.5,
            mass=absorber_mass,
            stiffness=absorber_mass * omega**2,
            damping=2 * damping_ratio * absorber_mass * omega,
        )
        problem = slq.Problem(
            mesh,
            alpha=1,
            attachments=[absorber],
            disturbances=[slq.Disturbance(point=0.5)],
            actuators=[slq.Actuator(point=0.5)],
            sensors=[slq.Sensor(point=0.5, noise=1)],
        )
        return slq.design(problem, controller=zero_controller, uncertainty=0).uncontrolled_cost

    options = {"initial_simplex": [[0.96, 0.11], [0.97, 0.11], [0.96, 0.1]], "xatol": 1e-5}
    optimum = minimize(uncontrolled_cost, [0.96, 0.11], method="Nelder-Mead", options=options)
    np.testing.assert_allclose(optimum.x, [0.96421, 0.10977], atol=2e-5)


def wire_with_absorber_and_support():
    """Return a wire of two cells with a support between the nodes, a tip mass and an absorber."""
    return slq.Problem(
        interval(2),
        final_time=1,
        steps=5,
        alpha=0.1,
        damping=0.4,
        viscosity=0.02,
        displacement="x - 0.125",
        supports=point_supports(0.125),
        attachments=[
            slq.Attachment(kind="absorber", point=0.75, mass=0.2, stiffness=3, damping=0.1),
            slq.Attachment(point=1, mass=0.3, stiffness=2),
        ],
        actuators=[slq.Actuator(point=0.5)],
        disturbances=[slq.Disturbance(point=1)],
    )


def optimal_cost_from_explicit_matrices():
    """Solve `wire_with_absorber_and_support` by the Riccati recursion for the midpoint rule.

    The unknowns are the displacements at x = 0.5, at x = 1, and of the absorber's mass.
    """
    # The support at x = 0.125 makes the node at x = 0 move by −1/3 of that at x = 0.5.
    to_nodes = np.array([[-1 / 3, 0, 0], [1, 0, 0], [0, 1, 0]])
    l2_mass = to_nodes.T @ np.array([[2, 1, 0], [1, 4, 1], [0, 1, 2]]) @ to_nodes / 12
    wire_stiffness = 2 * to_nodes.T @ np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]]) @ to_nodes
    at_tip = np.diag([0, 1, 0])
    extension = np.array([-0.5, -0.5, 1])
    across_absorber = np.outer(extension, extension)

    # Rayleigh damping acts on the wire and the tip's attachment, but not on the absorber.
    host_mass = l2_mass + 0.3 * at_tip
    host_stiffness = wire_stiffness + 2 * at_tip
    M = host_mass + np.diag([0, 0, 0.2])
    K = host_stiffness + 3 * across_absorber
    D = 0.4 * host_mass + 0.02 * host_stiffness + 0.1 * across_absorber

    steps = 5
    tau = 1 / steps
    alpha = 0.1
    A = np.block([[np.zeros((3, 3)), np.eye(3)], [-np.linalg.solve(M, K), -np.linalg.solve(M, D)]])
    resolvent = np.linalg.inv(np.eye(6) - tau / 2 * A)
    transition = 2 * resolvent - np.eye(6)
    impulse_responses = resolvent[:, 3:] @ np.linalg.inv(M)
    b = tau * impulse_responses[:, 0]
    noise = impulse_responses[:, 1]
    Q = tau * np.pad(l2_mass, (0, 3))

    P = np.zeros((6, 6))
    noise_cost = 0.0
    for _ in range(steps):
        noise_cost += tau * noise @ P @ noise
        cross_term = b @ P @ transition
        control_hessian = tau * alpha + b @ P @ b
        P = Q + transition.T @ P @ transition - np.outer(cross_term, cross_term) / control_hessian
    # The absorber starts at the displacement of its point, with its spring relaxed.
    initial_state = np.array([0.375, 0.875, 0.625, 0, 0, 0])
    return (noise_cost + initial_state @ P @ initial_state) / 2


@pytest.mark.parallel
@pytest.mark.parametrize("options", [{"method": "cg"}, {"modes": "dense"}, {"modes": "krylov"}])
def test_every_method_accounts_for_an_absorber_and_a_support(options):
    solution = slq.solve(wire_with_absorber_and_support(), tolerance=1e-10, **options)
    assert solution.expected_cost == pytest.approx(optimal_cost_from_explicit_matrices(), rel=1e-9)

    path = solution.path()
    with pytest.raises(slq.InputError, match="absorber"):
        solution.feedback(0, path.displacement[0], path.velocity[0])


def test_an_attachment_at_a_point_of_a_membrane_warns():
    spring = slq.Attachment(point=[0.5, 0.5], stiffness=1)
    with pytest.warns(slq.SlqWarning, match="depends on the mesh"):
        slq.Problem(unit_mesh(2, 2), fixed="all", attachments=[spring])


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("attachment", "message"),
    [
        (slq.Attachment(point=0.5, mass=-1), r"attachments\[0\].mass: must be 0 or more"),
        (slq.Attachment(point=0.5, kind="absorber", stiffness=1), "mass: must be greater"),
        (slq.Attachment(point=0.5, kind="absorber", mass=1), "stiffness: must be greater"),
        (slq.Attachment(point=0.5), "needs a mass, a stiffness or a damping"),
        (slq.Attachment(point=1.5, mass=1), r"attachments\[0\].point: .* outside the mesh"),
    ],
)
def test_invalid_attachments_are_refused(attachment, message):
    with pytest.raises(slq.InputError, match=message):
        lowest_omegas(interval(4), 1, structure=BEAM, attachments=[attachment])


@pytest.mark.parallel
def test_an_actuator_on_an_unknown_absorber_is_refused():
    with pytest.raises(slq.InputError, match=r"actuators\[0\].on: no absorber is named 'shaker'"):
        lowest_omegas(interval(4), 1, structure=BEAM, actuators=[slq.Actuator(on="shaker")])
