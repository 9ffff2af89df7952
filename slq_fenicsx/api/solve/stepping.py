"""A time-invariant controller on the time grid of a problem, and a check that the grid is fine."""

from typing import NamedTuple

import numpy as np

from slq_fenicsx.controllers.stationary import StationaryController, as_lti
from slq_fenicsx.controllers.wiring import check_wiring
from slq_fenicsx.linalg.krylov import KrylovSpace, KrylovStorage
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputErrorCollector, warn
from slq_fenicsx.signals.lti import LTISystem
from slq_fenicsx.system.stepped import SteppedController
from slq_fenicsx.system.system import System

# The sample time must be a multiple of the step to this relative accuracy, which allows for
# times that were written with ten digits.
_DIVISIBILITY_TOLERANCE = 1e-9
# A mode counts as controlled if feedback moves its pole by this fraction of its ω (empirical).
_MIN_RELATIVE_POLE_SHIFT = 0.005
# The midpoint rule lowers a frequency by the fraction (ωτ)²/12. This much is accepted (empirical).
_MAX_DETUNING = 0.02
# The Krylov space has this many vectors for each actuator, but at least the minimum (empirical).
_KRYLOV_BLOCKS = 16
_MIN_KRYLOV_SIZE = 48
# This fraction of a typical eigenvalue keeps the shift above round-off, however long the horizon.
_MIN_RELATIVE_SHIFT = 1e-12
# A Ritz pair with a smaller relative residual is accurate enough for a warning.
_MAX_RITZ_RESIDUAL = 0.01
# A Ritz value this close to 1 belongs to a rigid-body mode.
_RIGID_TOLERANCE = 1e-9


def on_time_grid(controller: StationaryController, problem: CheckedProblem) -> SteppedController:
    """Return the controller as a discrete-time system at the steps of a problem.

    Raises:
        InputError: The step does not divide the sample time, or the devices do not match.
    """
    tau = problem.tau
    sample_time = controller.tau
    steps_per_sample = round(sample_time / tau)
    errors = InputErrorCollector()
    if sample_time and abs(steps_per_sample * tau / sample_time - 1) > _DIVISIBILITY_TOLERANCE:
        errors.add(
            f"time.steps: the step {tau:.10g} must divide the controller's sample time "
            f"{sample_time:.10g}"
        )
    check_wiring(controller, problem.channels, errors)
    errors.raise_if_any()

    lti = as_lti(controller)
    if sample_time:
        return SteppedController(lti, steps_per_sample, controller.delay)
    # A continuous controller is discretised by Tustin's method. Its state lives at the middles of
    # the steps, so the zero-order hold adds no lag.
    discrete = lti.tustin(tau)
    return SteppedController(
        LTISystem(discrete.A, discrete.B, lti.C @ discrete.A, lti.C @ discrete.B)
    )


def warn_of_long_steps(controller: StationaryController, system: System) -> None:
    """Warn if the midpoint rule detunes a mode on which the controller acts.

    This is a heuristic. It considers the modes that a small Krylov space of the actuators' loads
    resolves, and estimates to first order how far the controller moves the pole of each.
    """
    body = system.body
    modes = _actuated_modes(system, actuators=len(controller.C))
    omegas = modes.omegas
    pole_shifts = _pole_shifts(controller, system, modes)
    decay_rates = (body.rayleigh_mass + body.rayleigh_stiffness * omegas**2) / 2
    is_controlled = pole_shifts > np.maximum(_MIN_RELATIVE_POLE_SHIFT * omegas, decay_rates)
    highest_omega = omegas[is_controlled].max(initial=0.0)
    refinement = int(np.ceil(highest_omega * system.tau / np.sqrt(12 * _MAX_DETUNING)))
    if refinement > 1:
        warn(
            f"time.steps: a step of {system.tau:.3g} is too long for the mode at the frequency "
            f"{highest_omega / (2 * np.pi):.4g}, which the controller acts on and the midpoint "
            f"rule detunes; take {refinement * system.steps} steps"
        )


class _ActuatedModes(NamedTuple):
    """Elastic modes, and their coupling to the devices.

    Attributes:
        omegas: The angular frequencies, of shape (modes,).
        B: The modal forces of the actuators, of shape (modes, actuators).
        C_displacement: The readings of a unit modal displacement, of shape (modes, sensors).
        C_velocity: The readings of a unit modal velocity, of shape (modes, sensors).
    """

    omegas: Array
    B: Array
    C_displacement: Array
    C_velocity: Array


def _actuated_modes(system: System, actuators: int) -> _ActuatedModes:
    """Return the modes that have converged in a small Krylov space of the actuators' loads.

    This is shift-and-invert Lanczos with the operator (M + K/shift)⁻¹M, whose eigenvalue for a mode
    is 1/(1 + ω²/shift).
    """
    body = system.body
    sensors = system.sensors
    assert sensors is not None
    loads = system.control.load(np.eye(actuators))
    horizon = system.steps * system.tau
    shift = 1 / horizon**2 + _MIN_RELATIVE_SHIFT * body.typical_eigenvalue
    solve = body.solver(1.0, 1 / shift, for_steps=False)
    device_rows = np.vstack([loads, *sensors.split_rows()])
    start = solve(loads)
    if body.rigid_motions is not None:
        start = body.rigid_motions.remove_from_fields(start)
    storage = KrylovStorage(loads=device_rows, columns=None, reorthogonalise=True)
    unlimited_capacity = 2 * body.space.size + actuators
    krylov = KrylovSpace(body.mass, solve, start, unlimited_capacity, storage)
    while krylov.can_grow and krylov.size < max(_KRYLOV_BLOCKS * actuators, _MIN_KRYLOV_SIZE):
        krylov.expand()

    ritz = krylov.ritz_pairs()
    is_converged = np.linalg.norm(ritz.residuals, axis=1) < _MAX_RITZ_RESIDUAL * ritz.values
    is_elastic = ritz.values < 1 - _RIGID_TOLERANCE
    kept = is_converged & is_elastic
    omegas = np.sqrt(shift * (1 / ritz.values[kept] - 1))
    couplings = ritz.vectors[kept] @ krylov.load_products
    B, C_displacement, C_velocity = np.hsplit(couplings, [actuators, actuators + len(sensors)])
    return _ActuatedModes(omegas, B, C_displacement, C_velocity)


def _pole_shifts(controller: StationaryController, system: System, modes: _ActuatedModes) -> Array:
    """Return |bᵀK(iω)c|/2ω, the first-order shift of each mode's pole under feedback.

    K is the controller's transfer matrix, with the gain of its zero-order hold. b and c are the
    mode's couplings to the actuators and to the sensors, with their filters.
    """
    omegas = modes.omegas
    actuators = modes.B.shape[1]
    sensors = modes.C_displacement.shape[1]
    sample_time = controller.tau
    s = 1j * omegas
    s_or_z = np.exp(1j * sample_time * omegas) if sample_time else s
    K = as_lti(controller).response(s_or_z)

    # Each device's filter is a diagonal entry of the channels' frequency response.
    channels = system.plant.channels
    actuator_filters = np.einsum("kaa->ka", channels.input_filters.response(s))[:, :actuators]
    sensor_filters = np.einsum(
        "kaa->ka", channels.output_filters.response(s)[:, :sensors, :sensors]
    )
    sensor_filters = sensor_filters + s[:, None] * channels.acceleration_feedthrough[:sensors]
    b = modes.B * actuator_filters
    c = (modes.C_displacement + s[:, None] * modes.C_velocity) * sensor_filters
    loop_gains = np.einsum("ka,kab,kb->k", b, K, c)
    zero_order_hold = np.sinc(sample_time * omegas / (2 * np.pi))
    return np.abs(loop_gains * zero_order_hold) / (2 * omegas)
