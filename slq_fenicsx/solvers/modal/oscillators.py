"""The problem in eigenvectors of Kφ = λMφ, where each mode is a problem in two unknowns."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from slq_fenicsx.model.problem import CheckedProblem
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.system.data import Data

#: From eigenvalues (k,) and the coordinates of some shapes (shapes, k) to (quantities, rows, k).
#: It treats each mode on its own, and is linear in the coordinates.
type Response = Callable[[Array, Array], Array]


class Oscillators:
    """xₙ₊₁ = A xₙ + G (τuₙ + Σᵢ (σₙ,ᵢ + γᵢXₙ) ΔWₙ,ᵢ) with x = (X, V). Modes are the last axis."""

    def __init__(self, problem: CheckedProblem, eigenvalues: Array, data: Data) -> None:
        self.problem, self.data, self.count = problem, data, len(eigenvalues)
        tau = problem.tau
        s = 1 / (1 + tau**2 * eigenvalues / 4)
        self.A = np.array([[2 * s - 1, tau * s], [-tau * eigenvalues * s, 2 * s - 1]])
        self.G = np.array([tau * s / 2, s])
        self.target = data.target[:]

    def step(self, x: Array, v: Array, force: Array) -> tuple[Array, Array]:
        """Apply A and G by way of V' + V, overwriting the force."""
        force += v
        force += v
        force *= self.G[1]
        force += self.A[1, 0] * x
        after = force - v
        force *= self.problem.tau / 2
        force += x
        return force, after

    def forcing(self, increments: Array) -> Callable[[int, Array, Array], Array]:
        """For some paths: the force at a step, given the displacement and the control."""
        noise, problem = self.data.noise, self.problem
        kicks = np.ascontiguousarray(noise.kick_weights(increments).swapaxes(0, 1))
        scaling = increments @ problem.gamma if problem.multiplicative else None

        def force(step: int, x: Array, u: Array) -> Array:
            total = problem.tau * u
            total += kicks[step] @ noise.shapes
            if scaling is not None:
                total += scaling[:, step, None] * x
            return total

        return force

    def gamma_sigma(self, step: int) -> Array:
        """Σᵢ γᵢσₙ,ᵢ"""
        noise = self.data.noise
        if not self.problem.multiplicative:
            return np.zeros(self.count)
        return (self.problem.gamma[noise.component] * noise.weights[step]) @ noise.shapes

    def sigma_squared(self, step: int) -> Array:
        """Σᵢ σₙ,ᵢ²"""
        return np.sum(self.data.noise.sigma(step) ** 2, axis=0)


class ModalStep(NamedTuple):
    """Each shaped (paths, modes)."""

    displacement: Array
    velocity: Array
    control: Array
    adjoint: Array | None = None


class Policy(Protocol):
    """A rule that gives each mode its control."""

    system: Oscillators
    #: Numbers in the state of one mode on one path.
    width: int

    def march(self, increments: Array) -> Iterator[ModalStep]:
        """Steps 0 … N of the paths with increments shaped (paths, N, m)."""


type PolicyMaker = Callable[[Oscillators], Policy]


def path_response(
    problem: CheckedProblem, data: Data, make: PolicyMaker, increments: Array, every: int = 1
) -> Response:
    """The three quantities along some paths, at every so many steps back from the last two."""

    def respond(eigenvalues: Array, coordinates: Array) -> Array:
        policy = make(Oscillators(problem, eigenvalues, data.with_shapes(coordinates)))
        steps = enumerate(policy.march(increments))
        kept = [step[:3] for n, step in steps if (problem.steps - n) % every < 2]
        return np.concatenate(kept, axis=1)

    return respond
