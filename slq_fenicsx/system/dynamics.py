"""The implicit midpoint time step, and its adjoint. A new term of the state equation goes here."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from slq_fenicsx.linalg.matrix import Solve
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.system.body import Body


class StepGradients(NamedTuple):
    """The gradients of a function with respect to the inputs of a time step, as blocks.

    Attributes:
        displacement: The gradient with respect to X.
        velocity: The gradient with respect to V.
        load: The gradient with respect to τ · load. It is −Y2 in the paper's Proposition 5.1.
    """

    displacement: Array
    velocity: Array
    load: Array


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The discrete state equation (4.3), from (X, V) to (X', V'), for each row of a block:

        X' − X = τ/2 (V' + V)
        M (V' − V) = −τ/2 K (X' + X) − τ/2 D (V' + V) + M impulse + τ load

    The paper has no damping. Each step, forward or adjoint, takes one solve with

        S = (M + τD/2 + τ²K/4)⁻¹

    Attributes:
        body: M, D and K.
        tau: The length τ of a step.
    """

    body: Body
    tau: float

    def step(
        self, X: Array, V: Array, impulse: Array | None = None, load: Array | None = None
    ) -> tuple[Array, Array]:
        """Return X' and V' as new blocks. An impulse or a load of None is zero.

        The solve gives the mean velocity (V' + V)/2 = S (M (V + impulse/2) + τ/2 (load − KX)).
        """
        # The work is done in place, since a pass over a block costs a fifth of a sparse product.
        right_side = self.body.stiffness(X)
        np.subtract(0.0 if load is None else load, right_side, out=right_side)
        right_side *= self.tau / 2
        right_side += self.body.mass(V if impulse is None else V + impulse / 2)
        mean_velocity = self._solve(right_side)

        # X' = X + τ · mean_velocity
        next_X = np.multiply(mean_velocity, self.tau, out=right_side)
        next_X += X
        # V' = 2 · mean_velocity − V
        next_V = np.add(mean_velocity, mean_velocity, out=mean_velocity)
        next_V -= V
        return next_X, next_V

    def adjoint_step(self, next_X_gradient: Array, next_V_gradient: Array) -> StepGradients:
        """Apply the transpose of `step`, which is the adjoint equation of Proposition 5.1.

        From the gradients p and q of a function with respect to X' and V', it gives

            y = S (τp/2 + q)      with respect to τ · load
            p − τKy               with respect to X
            2My − q               with respect to V
        """
        y = self.tau / 2 * next_X_gradient
        y += next_V_gradient
        y = self._solve(y)

        X_gradient = self.body.stiffness(y)
        X_gradient *= -self.tau
        X_gradient += next_X_gradient

        V_gradient = self.body.mass(y)
        V_gradient *= 2.0
        V_gradient -= next_V_gradient
        return StepGradients(X_gradient, V_gradient, y)

    @property
    def _mass_weight(self) -> float:
        """The weight of M in S⁻¹, including Rayleigh damping."""
        return 1 + self.tau * self.body.rayleigh_mass / 2

    @property
    def _stiffness_weight(self) -> float:
        """The weight of K in S⁻¹, including Rayleigh damping."""
        return self.tau * self.body.rayleigh_stiffness / 2 + self.tau**2 / 4

    @cached_property
    def _solve(self) -> Solve:
        """The solver that applies S."""
        return self.body.solver(self._mass_weight, self._stiffness_weight, self.tau / 2)

    @property
    def step_shift(self) -> float:
        """The shift for which S⁻¹ is a multiple of M + K/shift, non-proportional damping aside."""
        return self._mass_weight / self._stiffness_weight

    def resolvent(self, shift: float) -> Solve:
        """Return a solver for M + K/shift. It reuses the step's factorisation if it can."""
        if shift != self.step_shift or self.body.nonproportional_damping is not None:
            return self.body.solver(1.0, 1 / shift)
        mass_weight = self._mass_weight
        if mass_weight == 1:
            return self._solve
        return lambda loads: mass_weight * self._solve(loads)
