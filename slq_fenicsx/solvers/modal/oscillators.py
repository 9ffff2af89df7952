"""The problem in eigenvectors of Kφ = λMφ, where each mode is a problem in two unknowns."""

from collections.abc import Callable

import numpy as np

from slq_fenicsx.linalg.matrix import ReplicatedMatrix
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.policy import Policy
from slq_fenicsx.system.control import Distributed
from slq_fenicsx.system.system import System

#: From eigenvalues (k,) and the coordinates of some shapes (shapes, k) to (quantities, rows, k).
#: It treats each mode on its own, and is linear in the coordinates.
type Response = Callable[[Array, Array], Array]


class DecoupledModes:
    """A system that decouples, for modes with these eigenvalues. They are the last axis:

        xₙ₊₁ = A xₙ + G (τsuₙ + τfₙ + Σᵢ (σₙ,ᵢ + γᵢXₙ) ΔWₙ,ᵢ)        x = (X, V)

    The state costs ½ Σₙ Σₐ (Qₙ,ₐ xₐ² − 2 pullₙ,ₐ xₐ) + ½ restₙ.
    """

    def __init__(self, full: System, eigenvalues: Array, coordinates: Array | None = None) -> None:
        self.count = count = len(eigenvalues)
        if coordinates is None:
            coordinates = np.zeros((full.data.rank, count))
        #: s in B = E = sM.
        self.share = share = full.control.mass_multiple or 1.0
        control = Distributed(ReplicatedMatrix(np.full(count, share)), share=share)
        plant = full.plant.in_modes(eigenvalues, control)
        self.system = full.on(plant, full.data.with_shapes(coordinates))
        images = np.array(self.system.dynamics.step(*np.eye(3)[:, :, None] * np.ones(count)))
        self.A = images[:, :2]
        self.G = images[:, 2]

    def state_cost(self, step: int) -> tuple[Array, Array, Array]:
        """Q, pull and rest."""
        (Q, load_adjoint) = np.zeros((2, 2, self.count))
        rest = np.zeros(self.count)
        for term in self.system.terms:
            weight = term.weights[step] * term.matrix.diagonal()
            Q[term.of] += weight
            if term.tracks:
                target = self.system.data.target[step]
                load_adjoint[term.of] += weight * target
                rest += weight * target**2
        return Q, load_adjoint, rest

    def gamma_sigma(self, step: int) -> Array:
        """Σᵢ γᵢσₙ,ᵢ"""
        return self.system.gamma_sigma(step) @ self.system.data.noise.shapes

    def sigma_squared(self, step: int) -> Array:
        """Σᵢ σₙ,ᵢ²"""
        return np.sum(self.system.data.noise.sigma(step) ** 2, axis=0)


type PolicyMaker = Callable[[DecoupledModes], Policy]


def path_response(full: System, make: PolicyMaker, increments: Array, every: int = 1) -> Response:
    """The three quantities along some paths, at every so many steps back from the last two."""

    def respond(eigenvalues: Array, coordinates: Array) -> Array:
        steps = enumerate(make(DecoupledModes(full, eigenvalues, coordinates)).march(increments))
        return np.concatenate([state for n, state in steps if (full.steps - n) % every < 2], axis=1)

    return respond
