"""The cost as a quadratic form in all controls and all noise, and its causal minimum.

Let u stack the controls of all steps, and d the *drivers*: the Wiener increments of all steps, or
for a random σ the weights of its shapes in the noise increments. Factor the Hessian in the controls
as H = LᵀL, with L lower triangular. Then Lu uses no future noise exactly if u does not, and

    2J = ‖Lu + z + Zd‖² + terms without u.

So the optimal Lu cancels z, and the part of Zd that is known at each step.
"""

from typing import NamedTuple

import numpy as np

from slq_fenicsx.linalg.triangular import causal_mask, hessian_cholesky, solve_lower
from slq_fenicsx.runtime.arrays import EPSILON, Array
from slq_fenicsx.solvers.responses.impulses import FreeResponse
from slq_fenicsx.system.system import System


class AffineMap(NamedTuple):
    """The map x ↦ offset + gain · x, between vectors that hold one step after the other."""

    offset: Array
    gain: Array


class QuadraticCost:
    """The factored cost. Its methods take and give controls as affine maps of the drivers.

    Args:
        system: A system with actuators and additive noise.
        hessian: The Hessian of the state cost in all inputs, of shape (N, p + r, N, p + r).
        free: The motion with no input.

    Attributes:
        actuator_count: p.
        driver_to_weights: The map from each step's drivers to the weights of σ's shapes, of shape
            (N, r, drivers of a step).
        round_off_bound: A bound on the control's relative round-off error, from H's condition.
        L: The lower triangular factor, of shape (Np, Np).
        z: L⁻ᵀ times the gradient of the cost at u = 0 without noise.
        Z: L⁻ᵀ times the mixed second derivative of the cost in u and d.
    """

    def __init__(self, system: System, hessian: Array, free: FreeResponse) -> None:
        self.system = system
        self._hessian = hessian
        self._free = free
        steps = system.steps
        p = system.control.effort.space.size
        self.actuator_count = p
        self.driver_to_weights = _driver_to_weights(system)

        effort = np.tile(system.control.effort.diagonal(), steps)
        self._control_weights = system.alpha * system.tau * effort
        H = hessian[:, :p, :, :p].reshape(steps * p, steps * p) + np.diag(self._control_weights)
        # Scaled by the control weights, H is at least I, so its norm bounds its condition number.
        scaled = np.abs(H) / np.sqrt(np.outer(self._control_weights, self._control_weights))
        self.round_off_bound = float(EPSILON * scaled.sum(axis=1).max())
        # Cholesky in reversed order gives LᵀL in place of LLᵀ.
        self.L = np.ascontiguousarray(hessian_cholesky(H[::-1, ::-1]).T[::-1, ::-1])
        self.z = solve_lower(self.L, free.gradients[:, :p].ravel(), transposed=True)
        mixed_hessian = self.acting_on_drivers(hessian[:, :p, :, p:])
        self.Z = solve_lower(self.L, mixed_hessian, transposed=True)

    @property
    def drivers_per_step(self) -> int:
        """The number of drivers of one step."""
        return self.driver_to_weights.shape[2]

    def acting_on_drivers(self, blocks: Array) -> Array:
        """Turn a map of the shapes' weights, of shape (N, rows, N, r), into a matrix on d."""
        steps, rows, _, shapes = blocks.shape
        by_input_step = blocks.reshape(steps * rows, steps, shapes).swapaxes(0, 1)
        on_drivers = by_input_step @ self.driver_to_weights
        return on_drivers.swapaxes(0, 1).reshape(steps * rows, steps * self.drivers_per_step)

    def drivers(self, increments: Array) -> Array:
        """Return the vector d of each path, for increments of shape (paths, N, m)."""
        noise = self.system.data.noise
        drivers = noise.impulse_weights(increments) if noise.is_random else increments
        return drivers.reshape(len(drivers), self.Z.shape[1])

    def to_factored(self, controls: AffineMap) -> AffineMap:
        """Return Lu for the controls u."""
        return AffineMap(self.L @ controls.offset, self.L @ controls.gain)

    def from_factored(self, Lu: AffineMap) -> AffineMap:
        """Return the controls u for a given Lu."""
        return AffineMap(solve_lower(self.L, Lu.offset), solve_lower(self.L, Lu.gain))

    def full_state_optimum(self) -> AffineMap:
        """Return Lu of the optimal state feedback, which knows all increments before its step."""
        return AffineMap(-self.z, -self.Z * causal_mask(self.system.steps, self.Z.shape, delay=1))

    def uncontrolled_cost(self) -> float:
        """Return the expected cost of u = 0."""
        p = self.actuator_count
        system = self.system
        noise_cost = sum(
            system.data.noise.squared_norm(n, self._hessian[n, p:, n, p:])
            for n in range(system.steps)
        )
        return self._free.cost + system.tau * noise_cost / 2

    def expected_cost(self, Lu: AffineMap) -> float:
        """Return the expected cost of the controls with this Lu. Each driver has the variance τ."""
        from_offset = np.vdot(Lu.offset, Lu.offset + 2 * self.z)
        from_gain = self.system.tau * (np.vdot(Lu.gain, Lu.gain) + 2 * np.vdot(Lu.gain, self.Z))
        return self.uncontrolled_cost() + float(from_offset + from_gain) / 2

    def path_costs(self, inputs: Array) -> Array:
        """Return the cost of each path, from its inputs of shape (paths, N, p + r)."""
        paths = len(inputs)
        size = self._free.gradients.size
        stacked = inputs.reshape(paths, size)
        # The state cost is c + (g + ½ Hessian·x)ᵀx, for the stacked inputs x.
        factors = stacked @ self._hessian.reshape(size, size) / 2 + self._free.gradients.ravel()
        state_costs = self._free.cost + np.sum(factors * stacked, axis=1)
        controls = inputs[:, :, : self.actuator_count].reshape(paths, len(self._control_weights))
        return state_costs + controls**2 @ self._control_weights / 2

    def first_control(self, step: int, gradients: Array) -> Array:
        """Return the optimal control at a step, from the gradients of the problem that remains.

        The trailing blocks of L are the factors of the shorter horizons.
        """
        p = self.actuator_count
        L = self.L[step * p :, step * p :]
        z = solve_lower(L, gradients[:, :p].ravel(), transposed=True)
        return -solve_lower(L[:p, :p], z[:p])


def _driver_to_weights(system: System) -> Array:
    """Return the maps from each step's drivers to the weights of σ's shapes."""
    noise = system.data.noise
    if noise.is_random:
        return np.tile(np.eye(len(noise.shapes)), (system.steps, 1, 1))
    is_driven_by = noise.component[:, None] == np.arange(system.wiener.columns)
    return noise.weights[:, :, None] * is_driven_by
