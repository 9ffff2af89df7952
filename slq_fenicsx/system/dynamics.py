"""The implicit midpoint step and its transpose. A new term of the equation goes here."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from slq_fenicsx.linalg.matrix import Solve
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.system.body import Body


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The state equation (4.3), for each row of a block:

        X' − X = τ/2 (V' + V)
        M (V' − V) = −τ/2 K (X' + X) − τ/2 D (V' + V) + M kick + τ load

    The paper has no damping.
    """

    body: Body
    tau: float

    def step(
        self, X: Array, V: Array, impulse: Array | None = None, load: Array | None = None
    ) -> tuple[Array, Array]:
        """X' and V', by way of (V' + V)/2 = S (M (V + kick/2) + τ/2 (load − KX))."""
        # In place where it can be, since a pass over a block costs a fifth of a product.
        force = self.body.stiffness(X)
        np.subtract(0.0 if load is None else load, force, out=force)
        force *= self.tau / 2
        force += self.body.mass(V if impulse is None else V + impulse / 2)
        mean = self._solve(force)
        moved = np.multiply(mean, self.tau, out=force)
        moved += X
        mean += mean
        mean -= V
        return moved, mean

    def step_back(self, on_X: Array, on_V: Array) -> tuple[Array, Array, Array]:
        """The transpose: from derivatives in X' and V' to those in X, V and τ load.

        This is the adjoint equation of Proposition 5.1, and the third is its −Y2.
        """
        y = self.tau / 2 * on_X
        y += on_V
        y = self._solve(y)
        through_X = self.body.stiffness(y)
        through_V = self.body.mass(y)
        through_X *= -self.tau
        through_V *= 2.0
        through_X += on_X
        through_V -= on_V
        return through_X, through_V, y

    @property
    def _step_weights(self) -> tuple[float, float]:
        """Of M and K in the step's matrix."""
        body = self.body
        tau = self.tau
        return 1 + tau * body.rayleigh_mass / 2, tau * body.rayleigh_stiffness / 2 + tau**2 / 4

    @cached_property
    def _solve(self) -> Solve:
        """S = (M + τD/2 + τ²K/4)⁻¹, the one matrix of every state and adjoint step."""
        return self.body.solver(*self._step_weights, self.tau / 2)

    @property
    def step_shift(self) -> float:
        """But for the drag, the step's matrix is a multiple of M + K/shift."""
        of_mass, of_stiffness = self._step_weights
        return of_mass / of_stiffness

    def resolvent(self, shift: float) -> Solve:
        """(M + K/shift)⁻¹, which at the step's own shift needs no further factor."""
        if shift != self.step_shift or self.body.nonproportional_damping is not None:
            return self.body.solver(1.0, 1 / shift)
        multiple = self._step_weights[0]
        return self._solve if multiple == 1 else lambda loads: multiple * self._solve(loads)
