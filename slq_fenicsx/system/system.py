"""The one thing between finite elements and solvers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from slq_fenicsx.linalg.matrix import Distribution
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.system.body import Body
from slq_fenicsx.system.control import Control
from slq_fenicsx.system.cost import Square, StageCost, Term
from slq_fenicsx.system.data import Data
from slq_fenicsx.system.dynamics import Dynamics
from slq_fenicsx.system.plant import SecondOrderPlant
from slq_fenicsx.system.sensors import Sensors
from slq_fenicsx.system.wiener import Wiener

#: From a step, and blocks of displacements and velocities, to a block of controls.
type Rule = Callable[[int, Array, Array], Array]
#: From a step and a block of displacements to a block of kicks.
type ImpulseRule = Callable[[int, Array], Array]

_STEPS_AT_ONCE = 16


class State(NamedTuple):
    """At one step, with a row for each path. At step N the control is zero."""

    displacement: Array
    velocity: Array
    control: Array


@dataclass(frozen=True, eq=False)
class System:
    """Minimise (4.2), the expectation of Σ terms + ½ ατ Σₙ uₙᵀEuₙ, under the dynamics with

        load = Buₙ        kick = τfₙ + Σᵢ (σᵢ(tₙ) + γᵢXₙ) ΔWₙ,ᵢ

    The unknowns may be those of a mesh, or coordinates in a basis.
    """

    plant: SecondOrderPlant
    #: Of the plant's body. Variants of a system share it, and so its factor.
    dynamics: Dynamics
    beta: float
    data: Data
    gamma: Array

    @property
    def body(self) -> Body:
        return self.plant.body

    @property
    def control(self) -> Control:
        return self.plant.control

    @property
    def sensors(self) -> Sensors | None:
        return self.plant.sensors

    @property
    def alpha(self) -> float:
        return self.plant.alpha

    @property
    def space(self) -> Distribution:
        return self.body.space

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        running = np.full(self.steps, self.tau)
        return tuple(
            Term(p.matrix, np.append(p.weight * running, self.beta * p.tracks), p.of, p.tracks)
            for p in self.plant.penalties
        )

    @property
    def tau(self) -> float:
        return self.dynamics.tau

    @property
    def steps(self) -> int:
        return len(self.data.noise.weights)

    @property
    def wiener(self) -> Wiener:
        return Wiener(self.steps, self.tau, len(self.gamma), len(self.sensors or ()))

    @property
    def multiplicative(self) -> bool:
        return bool(self.gamma.any())

    def with_data(self, data: Data) -> "System":
        return replace(self, data=data)

    def for_law(self) -> "System":
        """Without what does not move the optimal feedback: initial data, and additive noise."""
        data = self.data if self.multiplicative else self.data.without_noise()
        return self.with_data(replace(data, initial=data.noise_only().initial))

    def since(self, step: int, state: Array) -> "System":
        """The problem that remains at a step, from a displacement and a velocity."""
        return self.with_data(self.data.since(step, state))

    def on(self, plant: SecondOrderPlant, data: Data) -> "System":
        """The same problem in other coordinates."""
        return replace(self, plant=plant, dynamics=Dynamics(plant.body, self.tau), data=data)

    def gamma_sigma(self, step: int) -> Array:
        """The weights of σ's shapes in Σᵢ γᵢσᵢ(tₙ)."""
        noise = self.data.noise
        if not self.multiplicative:
            return np.zeros(len(noise.shapes))
        return self.gamma[noise.component] * noise.weights[step]

    def impulses(self, increments: Array) -> ImpulseRule:
        """For increments shaped (paths, N, m)."""
        additive = self.with_source(self.data.noise.along(increments))
        if not self.multiplicative:
            return additive
        scaling = increments @ self.gamma
        return lambda step, X: additive(step, X) + scaling[:, step, None] * X

    def with_source(self, noise: Callable[[int], Array]) -> ImpulseRule:
        source = self.data.source
        if not len(source.shapes):
            return lambda step, X: noise(step)
        return lambda step, X: noise(step) + self.tau * source[step]

    def march(self, rule: Rule, increments: Array) -> Iterator[State]:
        """Steps 0 … N of the paths with these increments."""
        return self.march_with_impulses(rule, self.impulses(increments), len(increments))

    def march_with_impulses(self, rule: Rule, impulses: ImpulseRule, paths: int) -> Iterator[State]:
        X, V = np.repeat(self.data.initial[:][:, None], paths, axis=1)
        for n in range(self.steps):
            U = rule(n, X, V)
            yield State(X, V, U)
            X, V = self.dynamics.step(X, V, impulses(n, X), self.control.load(U))
        yield State(X, V, self.control.effort.space.zeros(len(X)))

    def stage_cost(
        self, step: int | slice, X: Array, V: Array, tracking: slice = slice(None)
    ) -> StageCost:
        """Of states at one step, or with a row for each of some. Only `tracking` has a target."""
        squares = []
        for term in self.terms:
            residual = (X, V)[term.of]
            if term.tracks and len(self.data.target.shapes):
                residual = residual.copy()
                residual[tracking] -= self.data.target[step]
            squares.append(Square(term.of, term.weights[step], residual, term.matrix(residual)))
        return StageCost(squares)

    def efforts(self, controls: Array) -> Array:
        """½ ατ uᵀEu for each row."""
        return self.alpha * self.tau / 2 * self.control.effort.squared_norms(controls)

    def goal_costs(self, signals: Array) -> Array:
        """½ τ Σ weight·z² for each row, whose last entries are the goals."""
        weights = self.plant.channels.weights
        return self.tau / 2 * signals[:, signals.shape[1] - len(weights) :] ** 2 @ weights

    def running_costs(self, X: Array, V: Array, U: Array) -> Array:
        """What each of the steps 0 … N adds to the cost of one path."""
        costs = np.zeros(self.steps + 1)
        # A few steps at a time, so that the temporaries stay small beside the path.
        for first in range(0, self.steps + 1, _STEPS_AT_ONCE):
            steps = slice(first, first + _STEPS_AT_ONCE)
            costs[steps] = self.space.sum(self.stage_cost(steps, X[steps], V[steps]).values())
            costs[:-1][steps] += self.efforts(U[steps])
        return costs
