"""Whole paths of a system, for given controls."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.system.system import Rule, System


class Deferred(NamedTuple):
    """The block `mixing() @ fields`. It is costly and seldom wanted, and needs no communication."""

    mixing: Callable[[], Array]
    fields: Array


@dataclass
class Trajectory:
    """One path, as blocks with a row for each step."""

    displacement: Array
    velocity: Array
    control: Array
    #: E[Y2ₙ₊₁ | Fₙ]. None says that it is αUₙ, as at an optimum with control everywhere.
    adjoint: Array | Deferred | None = None
    #: If they may have filters: those of the sensors without noise, and then of the goals.
    signals: Array | None = None

    @classmethod
    def of_stack(cls, stack: Array) -> "Trajectory":
        """From the three quantities at steps 0 … N."""
        return cls(stack[0], stack[1], stack[2, :-1])

    def running_costs(self, system: System) -> Array:
        costs = system.running_costs(self.displacement, self.velocity, self.control)
        if self.signals is not None:
            costs[:-1] += system.goal_costs(self.signals)
        return costs

    def cost(self, system: System) -> float:
        return float(self.running_costs(system).sum())


def simulate(
    system: System, controls: Array | None = None, increments: Array | None = None
) -> Trajectory:
    """The path that a control and the noise produce. By default there is neither."""
    given = system.control.effort.space.zeros(system.steps) if controls is None else controls
    if increments is None:
        system, increments = system.with_data(system.data.without_noise()), system.wiener.zeros()
    states = np.empty((2, system.steps + 1, system.space.local_size))
    for n, (X, V, _) in enumerate(system.march(lambda n, *_: given[n, None], increments[None])):
        states[:, n] = X[0], V[0]
    return Trajectory(states[0], states[1], given)


class ForwardBackwardSweep(NamedTuple):
    """Several paths, shaped (steps, paths, unknowns).

    Attributes:
        adjoint: The derivative of each path's cost in τ load, with no conditional expectation.
    """

    displacement: Array
    velocity: Array
    control: Array
    adjoint: Array

    @classmethod
    def of(cls, system: System, rule: Rule, increments: Array) -> "ForwardBackwardSweep":
        steps = system.steps
        paths = len(increments)
        X, V, y = np.empty((3, steps + 1, paths, system.space.local_size))
        U = np.empty((steps + 1, paths, system.control.effort.space.local_size))
        for n, state in enumerate(system.march(rule, increments)):
            X[n], V[n], U[n] = state
        on_state = [system.space.zeros(paths) for _ in range(2)]
        for n in reversed(range(steps)):
            for of, slope in system.stage_cost(n + 1, X[n + 1], V[n + 1]).gradients().items():
                on_state[of] += slope
            *on_state, y[n] = system.dynamics.step_back(*on_state)
            if system.multiplicative:
                on_state[0] += (increments[:, n] @ system.gamma)[:, None] * system.body.mass(y[n])
        return cls(X, V, U[:-1], y[:-1])


def uncontrolled_cost(system: System) -> float:
    """The expected cost of U = 0 under additive noise.

    Without control, the response to a kick depends only on the time since, so each shape of σ is
    struck once.
    """
    noise = system.data.noise
    total = 0.0
    correlated = noise.component[:, None] == noise.component
    X = V = np.zeros_like(noise.shapes)
    for lag in range(1, system.steps + 1):
        X, V = system.dynamics.step(X, V, noise.shapes if lag == 1 else None)
        weights = noise.weights[: system.steps + 1 - lag]
        for term in system.terms:
            gram = correlated * term.matrix.inner(*[(X, V)[term.of]] * 2)
            total += float(term.weights[lag:] @ np.sum(weights @ gram * weights, axis=1))
    return simulate(system).cost(system) + system.tau * total / 2
