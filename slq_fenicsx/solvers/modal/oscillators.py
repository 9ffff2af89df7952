"""The problem in modal coordinates, where each mode is an oscillator with two states."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from slq_fenicsx.linalg.matrix import ReplicatedMatrix
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.policy import Policy
from slq_fenicsx.system.control import Control, DistributedControl, NoControl
from slq_fenicsx.system.system import System

#: Maps eigenvalues (k,) and the modal coordinates of some shapes (shapes, k) to an array of shape
#: (quantities, rows, k). It treats each mode on its own and is linear in the coordinates, so it is
#: a function f(λ) of the operator M⁻¹K, applied to the shapes.
type Response = Callable[[Array, Array], Array]


class ModalStateCost(NamedTuple):
    """Each mode's cost of the state x = (X, V) at one step: ½ (Σₐ Qₐxₐ² − 2 Σₐ rₐxₐ + c).

    Attributes:
        weights: The diagonal Q, of shape (2, modes).
        weighted_target: The target times its weight, r, of shape (2, modes).
        constant: The weighted square of the target, c, of shape (modes,).
    """

    weights: Array
    weighted_target: Array
    constant: Array


class DecoupledModes:
    """A system that decouples, restricted to modes with given eigenvalues.

    With the state x = (X, V), each mode follows

        xₙ₊₁ = A xₙ + G (τsuₙ + τfₙ + Σᵢ (σₙ,ᵢ + γᵢXₙ) ΔWₙ,ᵢ).

    Args:
        full: The system on the mesh.
        eigenvalues: λ of each mode.
        coordinates: The modal coordinates of `full.data.shapes`, by default zero.

    Attributes:
        count: The number of modes.
        control_scale: The number s in B = E = sM.
        system: The system in modal coordinates.
        A: The state matrix, of shape (2, 2, modes).
        G: The response of the state to a unit impulse, of shape (2, modes).
    """

    def __init__(self, full: System, eigenvalues: Array, coordinates: Array | None = None) -> None:
        self.count = len(eigenvalues)
        if coordinates is None:
            coordinates = np.zeros((full.data.shape_count, self.count))
        self.control_scale = full.control.mass_multiple or 1.0
        effort = ReplicatedMatrix(np.full(self.count, self.control_scale))
        control: Control = NoControl(effort)
        if full.control.exists:
            control = DistributedControl(effort, mass_factor=self.control_scale)
        plant = full.plant.projected_on_modes(eigenvalues, control)
        self.system = full.with_plant(plant, full.data.with_shapes(coordinates))

        # One step of a unit displacement, a unit velocity and a unit impulse gives [A G].
        X, V, impulse = np.eye(3)[:, :, None] * np.ones(self.count)
        step_matrix = np.array(self.system.dynamics.step(X, V, impulse))
        self.A = step_matrix[:, :2]
        self.G = step_matrix[:, 2]

    def state_cost(self, step: int) -> ModalStateCost:
        """Return the coefficients of each mode's state cost at one of the steps 0 … N."""
        weights = np.zeros((2, self.count))
        weighted_target = np.zeros((2, self.count))
        constant = np.zeros(self.count)
        for term in self.system.terms:
            weight = term.weights[step] * term.matrix.diagonal()
            weights[term.state_variable] += weight
            if term.is_tracking:
                target = self.system.data.target[step]
                weighted_target[term.state_variable] += weight * target
                constant += weight * target**2
        return ModalStateCost(weights, weighted_target, constant)

    def gamma_sigma(self, step: int) -> Array:
        """Return Σᵢ γᵢσₙ,ᵢ for each mode."""
        return self.system.gamma_sigma(step) @ self.system.data.noise.shapes

    @cached_property
    def sigma_squared(self) -> Array:
        """Σᵢ σₙ,ᵢ², the variance of the additive impulse over τ, with shape (N, modes)."""
        return self.system.data.noise.summed_squares()


#: Builds the control policy of some modes.
type PolicyFactory = Callable[[DecoupledModes], Policy]


def path_response(
    full: System, make_policy: PolicyFactory, increments: Array, stride: int = 1
) -> Response:
    """Return the response that gives X, V and U on controlled paths.

    Its rows run over steps, and within a step over the paths. It keeps two consecutive steps in
    every `stride`, counted back from steps N − 1 and N.
    """

    def respond(eigenvalues: Array, coordinates: Array) -> Array:
        policy = make_policy(DecoupledModes(full, eigenvalues, coordinates))
        kept_states = [
            state
            for n, state in enumerate(policy.march(increments))
            if (full.steps - n) % stride < 2
        ]
        return np.concatenate(kept_states, axis=1)

    return respond
