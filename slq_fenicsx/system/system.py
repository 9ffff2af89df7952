"""The discrete finite-horizon control problem, which is all that a solver is given."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from slq_fenicsx.linalg.matrix import Distribution
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.system.body import Body
from slq_fenicsx.system.control import Control
from slq_fenicsx.system.cost import DISPLACEMENT, VELOCITY, CostTerm, EvaluatedTerm, StageCost
from slq_fenicsx.system.data import ProblemData
from slq_fenicsx.system.dynamics import Dynamics
from slq_fenicsx.system.plant import SecondOrderPlant
from slq_fenicsx.system.q_wiener import QWienerProcess
from slq_fenicsx.system.sensors import Sensors
from slq_fenicsx.system.wiener import Realisation, WienerIncrements

#: A control law: from a step, and blocks of displacements and velocities, to a block of controls.
type ControlLaw = Callable[[int, Array, Array], Array]
#: A function from a step and a block of displacements to the block of that step's impulses.
type ImpulseRule = Callable[[int, Array], Array]

# A path's cost is summed over this many steps at a time, so that temporaries stay small beside it.
_STEPS_PER_CHUNK = 16


class State(NamedTuple):
    """The state and the control at one step, as blocks with a row for each path.

    At the final step N, the control is zero.
    """

    displacement: Array
    velocity: Array
    control: Array


@dataclass(frozen=True, eq=False)
class System:
    """A stochastic linear-quadratic control problem over N time steps.

    Minimise (4.2), the expectation of Σ terms + ½ ατ Σₙ uₙᵀEuₙ, subject to `Dynamics` with

        load = Buₙ        impulse = τfₙ + Σᵢ (σᵢ(tₙ) + γᵢXₙ) ΔWₙ,ᵢ

    The unknowns may be those of a mesh, or coordinates in a reduced basis.

    Attributes:
        plant: The matrices, the devices and the weights of the running cost.
        dynamics: The time step of the plant's body. Variants of a system share this object, and
            with it one factorisation.
        beta: The weight β of the tracking error at the final time.
        data: The initial state, the target, the source f and the additive noise σ.
        gamma: The coefficients γ of the multiplicative noise, shape (m,).
        beta_velocity: The weight β_V of the final velocity, in the norm of the tracking error.
        q_wiener: A Q-Wiener process that adds to the impulse, or None. Only the routes and engines
            of `solvers/q_wiener` apply it.
    """

    plant: SecondOrderPlant
    dynamics: Dynamics
    beta: float
    data: ProblemData
    gamma: Array
    beta_velocity: float = 0.0
    q_wiener: QWienerProcess | None = None

    @property
    def body(self) -> Body:
        """The mass, damping and stiffness matrices."""
        return self.plant.body

    @property
    def control(self) -> Control:
        """The input matrix B and the control weight E."""
        return self.plant.control

    @property
    def sensors(self) -> Sensors | None:
        """The sensors, or None if the controller sees the full state."""
        return self.plant.sensors

    @property
    def alpha(self) -> float:
        """The weight α of the control in the cost."""
        return self.plant.alpha

    @property
    def space(self) -> Distribution:
        """The distribution of the state's unknowns over the ranks."""
        return self.body.space

    @property
    def tau(self) -> float:
        """The length τ of a time step."""
        return self.dynamics.tau

    @property
    def steps(self) -> int:
        """The number N of time steps."""
        return len(self.data.noise.weights)

    @property
    def wiener(self) -> WienerIncrements:
        """The Wiener process that drives the system and the noise of its sensors."""
        sensor_count = 0 if self.sensors is None else len(self.sensors)
        return WienerIncrements(
            self.steps, self.tau, components=len(self.gamma), sensors=sensor_count
        )

    def draw(self, seed: int, paths: Sequence[int]) -> Realisation:
        """Draw all the noise of the paths with these numbers. White noise makes it collective."""
        increments = self.wiener.draw(seed, paths)
        if self.q_wiener is None:
            return Realisation(increments)
        white_noise = self.q_wiener.white_noise(seed, paths, self.steps)
        white_noise *= np.sqrt(self.tau)
        return Realisation(increments, white_noise)

    @property
    def has_multiplicative_noise(self) -> bool:
        """Whether there is multiplicative noise: γ ≠ 0."""
        return bool(self.gamma.any())

    @cached_property
    def terms(self) -> tuple[CostTerm, ...]:
        """The terms of the state's cost: penalties by the left rectangle rule, and final costs."""
        step_lengths = np.full(self.steps, self.tau)
        terms = []
        for penalty in self.plant.penalties:
            terminal_weight = self.beta if penalty.is_tracking else 0.0
            weights = np.append(penalty.weight * step_lengths, terminal_weight)
            terms.append(
                CostTerm(penalty.matrix, weights, penalty.state_variable, penalty.is_tracking)
            )
            if penalty.is_tracking and self.beta_velocity:
                only_final = np.append(np.zeros(self.steps), self.beta_velocity)
                terms.append(CostTerm(penalty.matrix, only_final, VELOCITY, is_tracking=False))
        return tuple(terms)

    def with_data(self, data: ProblemData) -> "System":
        """Return the system with other data. It shares this one's factorisation."""
        return replace(self, data=data)

    def for_feedback_law(self) -> "System":
        """Return the system without the data on which the optimal feedback law does not depend.

        Those are the initial state and, unless γ ≠ 0, the additive noise.
        """
        data = self.data if self.has_multiplicative_noise else self.data.without_noise()
        zero_state = data.noise_only().initial
        return self.with_data(replace(data, initial=zero_state))

    def starting_at(self, step: int, state: Array) -> "System":
        """Return the problem that remains at a step, from a `state` with the two rows X and V."""
        return self.with_data(self.data.starting_at(step, state))

    def with_plant(self, plant: SecondOrderPlant, data: ProblemData) -> "System":
        """Return the system with another plant and data, such as their projections on a basis."""
        return replace(self, plant=plant, dynamics=Dynamics(plant.body, self.tau), data=data)

    def gamma_sigma(self, step: int) -> Array:
        """Return the weights of σ's shapes in Σᵢ γᵢσᵢ(tₙ), the cross term of the two noises."""
        noise = self.data.noise
        if not self.has_multiplicative_noise:
            return np.zeros(len(noise.shapes))
        return self.gamma[noise.component] * noise.weights[step]

    def impulses(self, increments: Array) -> ImpulseRule:
        """Return the impulses of source and noise, for increments of shape (paths, N, m)."""
        additive = self.impulses_with_source(self.data.noise.impulses_by_step(increments))
        if not self.has_multiplicative_noise:
            return additive
        gamma_dW = increments @ self.gamma
        return lambda step, X: additive(step, X) + gamma_dW[:, step, None] * X

    def impulses_with_source(self, noise: Callable[[int], Array]) -> ImpulseRule:
        """Add the source's impulse τfₙ to a function that gives the noise's impulses at a step."""
        source = self.data.source
        if not len(source.shapes):
            return lambda step, X: noise(step)
        return lambda step, X: noise(step) + self.tau * source[step]

    def march(self, law: ControlLaw, increments: Array) -> Iterator[State]:
        """Yield steps 0 … N under a control law, for increments of shape (paths, N, m)."""
        return self.march_with_impulses(law, self.impulses(increments), len(increments))

    def march_with_impulses(
        self, law: ControlLaw, impulses: ImpulseRule, paths: int
    ) -> Iterator[State]:
        """Yield steps 0 … N of several paths under a control law, driven by the given impulses."""
        X, V = self._initial_blocks(paths)
        for n in range(self.steps):
            U = law(n, X, V)
            yield State(X, V, U)
            X, V = self.dynamics.step(X, V, impulses(n, X), self.control.load(U))
        yield State(X, V, self.control.effort.space.zeros(len(X)))

    def _initial_blocks(self, paths: int) -> Array:
        """Return X₀ and V₀ repeated for each path, shape (2, paths, unknowns)."""
        initial_state = self.data.initial[:]
        return np.repeat(initial_state[:, None], paths, axis=1)

    def stage_cost(
        self, step: int | slice, X: Array, V: Array, tracking: slice = slice(None)
    ) -> StageCost:
        """Evaluate the terms of the state's cost on a block of states.

        Args:
            step: The step of all rows, or a range of steps with one for each row.
            X: The displacements.
            V: The velocities.
            tracking: The rows from which the target is subtracted. By default, all.
        """
        evaluated = []
        for term in self.terms:
            residual = X if term.state_variable == DISPLACEMENT else V
            if term.is_tracking and len(self.data.target.shapes):
                residual = residual.copy()
                residual[tracking] -= self.data.target[step]
            evaluated.append(
                EvaluatedTerm(
                    state_variable=term.state_variable,
                    weight=term.weights[step],
                    residual=residual,
                    matrix_times_residual=term.matrix(residual),
                )
            )
        return StageCost(evaluated)

    def control_costs(self, controls: Array) -> Array:
        """Return the control cost ½ ατ uᵀEu of one step, for each row u. Collective."""
        return self.alpha * self.tau / 2 * self.control.effort.squared_norms(controls)

    def goal_costs(self, signals: Array) -> Array:
        """Return ½ τ Σ weight · z² for each row of signals, whose last columns are the goals z."""
        weights = self.plant.channels.goal_weights
        first_goal = signals.shape[1] - len(weights)
        goals = signals[:, first_goal:]
        return (self.tau / 2 * goals**2) @ weights

    def running_costs(self, X: Array, V: Array, U: Array) -> Array:
        """Return what each of the steps 0 … N adds to one path's cost, goals aside. Collective.

        X and V have a row for each of these steps, and U for each but the last.
        """
        costs = np.zeros(self.steps + 1)
        controlled_costs = costs[:-1]
        for first in range(0, self.steps + 1, _STEPS_PER_CHUNK):
            chunk = slice(first, first + _STEPS_PER_CHUNK)
            local_state_costs = self.stage_cost(chunk, X[chunk], V[chunk]).values()
            costs[chunk] = self.space.sum_over_ranks(local_state_costs)
            controlled_costs[chunk] += self.control_costs(U[chunk])
        return costs
