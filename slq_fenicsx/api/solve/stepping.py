"""A stationary controller at the steps of a problem."""

import numpy as np

from slq_fenicsx.controllers.stationary import StationaryController, as_lti
from slq_fenicsx.controllers.wiring import check_wiring
from slq_fenicsx.linalg.krylov import KrylovSpace, KrylovStorage
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.runtime.errors import Complaints, warn
from slq_fenicsx.signals.lti import LTISystem
from slq_fenicsx.system.stepped import SteppedController
from slq_fenicsx.system.system import System

# A mode is under control if the controller moves its pole by this share of its frequency.
_MOVED = 0.005
# The midpoint rule lowers a frequency by (ωτ)²/12, and this much of that is let pass.
_DETUNING = 0.02
_BLOCKS = 16


def stepped(controller: StationaryController, problem: CheckedProblem) -> SteppedController:
    complaints = Complaints()
    tau = problem.tau
    every = round(controller.tau / problem.tau)
    if controller.tau and abs(every * tau / controller.tau - 1) > 1e-9:
        complaints.add(
            f"time.steps: the step {tau:.10g} must divide the controller's sample time "
            f"{controller.tau:.10g}"
        )
    check_wiring(controller, problem.channels, complaints)
    complaints.raise_any()
    lti = as_lti(controller)
    if controller.tau:
        return SteppedController(lti, every, controller.delay)
    # Its state lives at the middles of the steps, so holding a control adds no lag.
    A, B, *_ = lti.tustin(tau)
    return SteppedController(LTISystem(A, B, lti.C @ A, lti.C @ B))


def warn_of_long_steps(controller: StationaryController, system: System) -> None:
    """By the first-order shift of each pole that a small Krylov space of the actuators finds."""
    body = system.body
    sensors = system.sensors
    h = controller.tau
    assert sensors is not None
    loads = system.control.load(np.eye(len(controller.C)))
    shift = 1 / (system.steps * system.tau) ** 2 + 1e-12 * body.typical_eigenvalue
    solve = body.solver(1.0, 1 / shift, for_steps=False)
    watched = np.vstack([loads, *sensors.split_rows()])
    start = solve(loads) if body.rigid is None else body.rigid.off_fields(solve(loads))
    krylov = KrylovSpace(
        body.mass,
        solve,
        start,
        2 * body.space.size + len(loads),
        KrylovStorage(watched, None, True),
    )
    while krylov.can_grow and krylov.size < max(_BLOCKS * len(loads), 48):
        krylov.expand()
    ritz = krylov.ritz_pairs()
    found = (np.linalg.norm(ritz.residuals, axis=1) < 0.01 * ritz.values) & (ritz.values < 1 - 1e-9)
    rates = np.sqrt(shift * (1 / ritz.values[found] - 1))
    pushed, X, V = np.hsplit(
        ritz.rotation[found] @ krylov.products, [len(loads), len(loads) + len(sensors)]
    )
    points = np.exp(1j * h * rates) if h else 1j * rates
    K = as_lti(controller).response(points)
    channels = system.plant.channels
    s = 1j * rates
    pushed = pushed * np.einsum("kaa->ka", channels.inputs.response(s))[:, : len(loads)]
    read = (X + s[:, None] * V) * np.einsum(
        "kaa->ka", channels.outputs.response(s)[:, : len(sensors), : len(sensors)]
    )
    gains = np.einsum("ka,kab,kb->k", pushed, K, read)
    moved = np.abs(gains * np.sinc(h * rates / (2 * np.pi))) / (2 * rates)
    decay = (body.rayleigh_mass + body.rayleigh_stiffness * rates**2) / 2
    highest = rates[moved > np.maximum(_MOVED * rates, decay)].max(initial=0.0)
    if (finer := int(np.ceil(highest * system.tau / np.sqrt(12 * _DETUNING)))) > 1:
        warn(
            f"time.steps: a step of {system.tau:.3g} is too long for the mode at the frequency "
            f"{highest / (2 * np.pi):.4g}, which the controller acts on and the midpoint rule "
            f"detunes; take {finer * system.steps} steps"
        )
