"""Simulation of entire paths of a system under given controls, with their adjoints and costs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.system.cost import DISPLACEMENT, VELOCITY
from slq_fenicsx.system.system import ControlLaw, System


class DeferredBlock(NamedTuple):
    """The block `coordinates() @ fields`, left unevaluated because it is costly and seldom wanted.

    Attributes:
        coordinates: A function that computes the block's coordinates. It does not communicate.
        fields: The basis to which they refer, as a block.
    """

    coordinates: Callable[[], Array]
    fields: Array


@dataclass
class Trajectory:
    """One path of a system, as blocks with a row for each time step.

    Attributes:
        displacement: X at steps 0 … N.
        velocity: V at steps 0 … N.
        control: U at steps 0 … N−1.
        adjoint: The conditional expectation E[Y2ₙ₊₁ | Fₙ] of the adjoint state Y2, which is minus
            the gradient of the state's cost with respect to τ · load. None means that it equals
            αUₙ, as at an optimum with control everywhere.
        signals: The filtered outputs at steps 0 … N−1, if the devices may have filters: those of
            the sensors without their noise, and then those of the goals.
    """

    displacement: Array
    velocity: Array
    control: Array
    adjoint: Array | DeferredBlock | None = None
    signals: Array | None = None

    @classmethod
    def from_stack(cls, stack: Array) -> "Trajectory":
        """View an array of X, V and U, shape (3, N + 1, unknowns), as a path. U_N is dropped."""
        displacement, velocity, control = stack
        return cls(displacement, velocity, control[:-1])

    def running_costs(self, system: System) -> Array:
        """Return what each of the steps 0 … N adds to the path's cost, including the goals."""
        costs = system.running_costs(self.displacement, self.velocity, self.control)
        if self.signals is not None:
            costs[:-1] += system.goal_costs(self.signals)
        return costs

    def cost(self, system: System) -> float:
        """Return the total cost of this path."""
        return float(self.running_costs(system).sum())


def simulate(
    system: System, controls: Array | None = None, increments: Array | None = None
) -> Trajectory:
    """Simulate one path under an open-loop control.

    Args:
        system: The system.
        controls: A block with a row for each of the N steps, or None for no control.
        increments: The Wiener increments, shape (N, m), or None for no noise.
    """
    if controls is None:
        controls = system.control.effort.space.zeros(system.steps)
    if increments is None:
        increments = system.wiener.zeros()
        system = system.with_data(system.data.without_noise())

    def open_loop(step: int, X: Array, V: Array) -> Array:
        return controls[step, None]

    displacement, velocity = np.empty((2, system.steps + 1, system.space.local_size))
    for n, state in enumerate(system.march(open_loop, increments[None])):
        displacement[n] = state.displacement[0]
        velocity[n] = state.velocity[0]
    return Trajectory(displacement, velocity, controls)


class ForwardBackwardSweep(NamedTuple):
    """The states and the pathwise adjoints of several paths.

    Attributes:
        displacement: X, shape (N + 1, paths, unknowns).
        velocity: V, shape (N + 1, paths, unknowns).
        control: U, shape (N, paths, unknowns of the control).
        adjoint: The gradient of each path's state cost with respect to τ · load, shape
            (N, paths, unknowns). No conditional expectation is taken.
    """

    displacement: Array
    velocity: Array
    control: Array
    adjoint: Array

    @classmethod
    def run(cls, system: System, law: ControlLaw, increments: Array) -> "ForwardBackwardSweep":
        """Simulate forwards under a control law, and then solve the adjoint equation backwards.

        The increments have shape (paths, N, m). The adjoint treats the controls as fixed.
        """
        steps = system.steps
        paths = len(increments)
        X, V, adjoint = np.empty((3, steps + 1, paths, system.space.local_size))
        U = np.empty((steps + 1, paths, system.control.effort.space.local_size))
        for n, state in enumerate(system.march(law, increments)):
            X[n] = state.displacement
            V[n] = state.velocity
            U[n] = state.control

        # The gradients of the cost from step n + 1 onwards, with respect to that step's state.
        X_gradient = system.space.zeros(paths)
        V_gradient = system.space.zeros(paths)
        for n in reversed(range(steps)):
            stage_gradients = system.stage_cost(n + 1, X[n + 1], V[n + 1]).gradients()
            if DISPLACEMENT in stage_gradients:
                X_gradient += stage_gradients[DISPLACEMENT]
            if VELOCITY in stage_gradients:
                V_gradient += stage_gradients[VELOCITY]
            X_gradient, V_gradient, adjoint[n] = system.dynamics.adjoint_step(
                X_gradient, V_gradient
            )
            if system.has_multiplicative_noise:
                # X also enters through the impulse (γ·ΔWₙ) X.
                gamma_dW = increments[:, n] @ system.gamma
                X_gradient += gamma_dW[:, None] * system.body.mass(adjoint[n])
        return cls(displacement=X, velocity=V, control=U[:-1], adjoint=adjoint[:-1])


def uncontrolled_cost(system: System) -> float:
    """Return the exact expected cost of U = 0 under additive noise with a deterministic σ.

    It is the cost of the mean path, plus that of the response to each independent increment. The
    response to an impulse depends only on the time since, so one simulation for each shape of σ
    serves all steps.
    """
    noise = system.data.noise
    noise_cost = 0.0
    X = V = np.zeros_like(noise.shapes)
    for lag in range(1, system.steps + 1):
        impulse = noise.shapes if lag == 1 else None
        X, V = system.dynamics.step(X, V, impulse)
        # The steps of the impulses whose response at this lag lies within the horizon.
        impulse_steps = slice(system.steps + 1 - lag)
        for term in system.terms:
            response = X if term.state_variable == DISPLACEMENT else V
            local_norms = noise.summed_products(term.matrix(response), response, impulse_steps)
            squared_norms = system.space.sum_over_ranks(local_norms)
            noise_cost += float(term.weights[lag:] @ squared_norms)
    # Each increment has the variance τ.
    return simulate(system).cost(system) + system.tau * noise_cost / 2
