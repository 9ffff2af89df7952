"""The cost as a quadratic form in all controls and increments, and its causal minimum.

Let H = LᵀL be the Hessian in the controls, with L lower triangular. Then Lu uses no future noise
exactly if u does not, and for the drivers d, which are the increments,

    2J = ‖Lu + z + Zd‖² + terms without u.

So the optimum cancels as much of z + Zd as it may know at each step.
"""

from typing import NamedTuple

import numpy as np

from slq_fenicsx.linalg.triangular import causal, cholesky, solve_lower
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.responses.impulses import FreeMotion
from slq_fenicsx.system.system import System


class Affine(NamedTuple):
    """offset + gain · x, for the x of all steps, one step after the other."""

    offset: Array
    gain: Array


class QuadraticCost:
    def __init__(self, system: System, hessian: Array, free: FreeMotion) -> None:
        self.system = system
        self._hessian = hessian
        self._free = free
        self.controls = p = system.control.effort.space.size
        steps = system.steps
        noise = system.data.noise
        #: From each step's drivers to its kick's weights. A random σ is driven by those weights.
        self.spread: Array = np.tile(np.eye(len(noise.shapes)), (steps, 1, 1))
        if not noise.random:
            columns = np.arange(system.wiener.columns)
            self.spread = noise.weights[:, :, None] * (noise.component[:, None] == columns)

        self._efforts = system.alpha * system.tau * np.tile(system.control.effort.diagonal(), steps)
        H = hessian[:, :p, :, :p].reshape(steps * p, steps * p) + np.diag(self._efforts)
        scaled = np.abs(H) / np.sqrt(np.outer(self._efforts, self._efforts))
        #: What rounding may do to the control, by a bound on the condition of H.
        self.error = float(np.finfo(float).eps * scaled.sum(axis=1).max())
        self.L = np.ascontiguousarray(cholesky(H[::-1, ::-1]).T[::-1, ::-1])
        self.z = solve_lower(self.L, free.gradients[:, :p].ravel(), transposed=True)
        self.Z = solve_lower(self.L, self.in_drivers(hessian[:, :p, :, p:]), transposed=True)

    def in_drivers(self, in_kicks: Array) -> Array:
        """A matrix, from blocks shaped (N, rows, N, r) that act on the kicks' weights."""
        steps, rows, _, shapes = in_kicks.shape
        by_step = in_kicks.reshape(steps * rows, steps, shapes).swapaxes(0, 1) @ self.spread
        return by_step.swapaxes(0, 1).reshape(steps * rows, steps * self.spread.shape[2])

    def drivers(self, increments: Array) -> Array:
        noise = self.system.data.noise
        drivers = noise.impulse_weights(increments) if noise.random else increments
        return drivers.reshape(len(drivers), self.Z.shape[1])

    def uncontrolled_cost(self) -> float:
        p = self.controls
        system = self.system
        impulses = (
            system.data.noise.expected_square(n, self._hessian[n, p:, n, p:])
            for n in range(system.steps)
        )
        return self._free.cost + system.tau * sum(impulses) / 2

    def full_state(self) -> Affine:
        """Lu of the optimum that sees the state, and so all increments before its step."""
        return Affine(-self.z, -self.Z * causal(self.system.steps, self.Z.shape, delay=1))

    def expected_cost(self, Lu: Affine) -> float:
        change = np.vdot(Lu.offset, Lu.offset + 2 * self.z)
        change += self.system.tau * (np.vdot(Lu.gain, Lu.gain) + 2 * np.vdot(Lu.gain, self.Z))
        return self.uncontrolled_cost() + float(change) / 2

    def controls_of(self, Lu: Affine) -> Affine:
        return Affine(*(solve_lower(self.L, part) for part in Lu))

    def costs(self, inputs: Array) -> Array:
        """Of paths with inputs shaped (paths, N, p + r)."""
        size = self._free.gradients.size
        flat = inputs.reshape(len(inputs), size)
        half = flat @ self._hessian.reshape(size, size) / 2 + self._free.gradients.ravel()
        squares = inputs[:, :, : self.controls].reshape(len(inputs), len(self._efforts)) ** 2
        return self._free.cost + np.sum(half * flat, axis=1) + squares @ self._efforts / 2

    def first_control(self, step: int, gradients: Array) -> Array:
        """The trailing blocks of L are the factors of the shorter horizons."""
        p = self.controls
        L = self.L[step * p :, step * p :]
        return -solve_lower(
            L[:p, :p], solve_lower(L, gradients[:, :p].ravel(), transposed=True)[:p]
        )
