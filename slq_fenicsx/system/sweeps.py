"""The implicit midpoint rule on blocks of fields."""

import numpy as np

from slq_fenicsx.fem.discretisation import Discretisation
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.parallel import global_sum


class Waves:
    """Independent solutions of the wave equation, at rest until they are started or loaded:

        X' − X = τ/2 (V' + V)        M (V' − V) = −τ/2 K (X' + X) + load

    In terms of Q = MV − τ/2 KX, a step costs one solve and one product. The adjoint equation of
    Proposition 5.1 is the same step backwards in time, with (Y2, Y1) for (X, V).
    """

    def __init__(self, discrete: Discretisation, count: int, with_velocity: bool = False) -> None:
        self._tau, self._operators = discrete.problem.tau, discrete.operators
        self.displacement = discrete.space.zeros(count)
        self.velocity = discrete.space.zeros(count if with_velocity else 0)
        self._momentum = discrete.space.zeros(count)

    def start_first(self, initial: Array) -> None:
        """Give the first solution its displacement and velocity."""
        displacement, velocity = initial[:1], initial[1:]
        mass, stiffness = self._operators.mass, self._operators.stiffness
        self.displacement[:1] = displacement
        self.velocity[:1] = velocity
        self._momentum[:1] = mass(velocity) - self._tau / 2 * stiffness(displacement)

    def step(self, loads: Array) -> Array:
        """Advance as many solutions as there are loads, and return their displacements."""
        count = len(loads)
        displacement, momentum = self.displacement[:count], self._momentum[:count]
        momentum += loads
        # Twice the mean velocity, from (M + τ²K/4) (V' + V) = 2Q + load.
        right = momentum + momentum
        right -= loads
        change = self._operators.step_solver.solve(right)
        if len(self.velocity):
            np.subtract(change, self.velocity[:count], out=self.velocity[:count])
        change *= self._tau / 2
        displacement += change
        force = self._operators.stiffness(displacement)
        force *= self._tau
        momentum -= force
        return displacement


def simulate(discrete: Discretisation, loads: Array) -> tuple[Array, Array]:
    """Displacement and velocity at steps 0 … N, from the initial data and a load for each step."""
    wave = Waves(discrete, 1, with_velocity=True)
    wave.start_first(discrete.data.initial[:])
    history = np.empty((2, len(loads) + 1, discrete.space.local_size))
    history[:, 0] = discrete.data.initial[:]
    for n, load in enumerate(loads, start=1):
        wave.step(load[None])
        history[:, n] = wave.displacement[0], wave.velocity[0]
    return history[0], history[1]


def uncontrolled_mean_cost(discrete: Discretisation) -> float:
    nothing = discrete.space.zeros(discrete.problem.steps)
    return discrete.cost(simulate(discrete, nothing)[0], nothing)


def uncontrolled_noise_cost(discrete: Discretisation) -> float:
    """What additive noise adds to the expected cost of U = 0.

    Without control, the response to a kick depends only on the time since, so each shape of σ is
    struck once.
    """
    problem, noise, operators = discrete.problem, discrete.data.noise, discrete.operators
    waves, loads = Waves(discrete, len(noise.shapes)), operators.mass(noise.shapes)
    correlated = noise.component[:, None] == noise.component
    total = 0.0
    for lag in range(1, problem.steps + 1):
        response = waves.step(loads)
        loads[:] = 0
        gram = correlated * global_sum(discrete.comm, operators.tracking(response) @ response.T)
        weights = noise.weights[: problem.steps + 1 - lag]
        total += float(problem.tracking_weights[lag:] @ np.sum(weights @ gram * weights, axis=1))
    return problem.tau * total / 2
