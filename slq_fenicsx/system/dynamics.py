"""The implicit midpoint step and its transpose. A new term of the equation goes here."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from slq_fenicsx.linalg.matrix import Matrix, Small, Solve
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.parallel import global_peak


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The state equation (4.3), for each row of a block:

        X' − X = τ/2 (V' + V)
        M (V' − V) = −τ/2 K (X' + X) − τ/2 D (V' + V) + M kick + τ load

    The paper has no damping. Here D = friction M + viscosity K + drag.

    Attributes:
        drag: Whatever damping couples the modes.
        invert: Sets up the solves with a sum of the matrices.
    """

    tau: float
    mass: Matrix
    stiffness: Matrix
    invert: Callable[[Any], Solve] = Small.inverse
    friction: float = 0.0
    viscosity: float = 0.0
    drag: Matrix | None = None

    def step(
        self, X: Array, V: Array, kick: Array | None = None, load: Array | None = None
    ) -> tuple[Array, Array]:
        """X' and V', by way of V' + V = S (M (2V + kick) + τ (load − KX))."""
        momentum = V + V
        if kick is not None:
            momentum += kick
        force = -self.stiffness(X) if load is None else load - self.stiffness(X)
        force *= self.tau
        force += self.mass(momentum)
        both = self._solve(force)
        V = both - V
        both *= self.tau / 2
        both += X
        return both, V

    def step_back(self, on_X: Array, on_V: Array) -> tuple[Array, Array, Array]:
        """The transpose: from derivatives in X' and V' to those in X, V and τ load.

        This is the adjoint equation of Proposition 5.1, and the third is its −Y2.
        """
        y = self.tau / 2 * on_X
        y += on_V
        y = self._solve(y)
        through_X, through_V = self.stiffness(y) * -self.tau, self.mass(y) * 2.0
        through_X += on_X
        through_V -= on_V
        return through_X, through_V, y

    @property
    def _step_weights(self) -> tuple[float, float]:
        """Of M and K in the step's matrix."""
        return 1 + self.tau * self.friction / 2, self.tau * self.viscosity / 2 + self.tau**2 / 4

    @cached_property
    def _solve(self) -> Solve:
        """S = (M + τD/2 + τ²K/4)⁻¹, the one matrix of every state and adjoint step."""
        of_mass, of_stiffness = self._step_weights
        matrix = self.mass.plus(of_stiffness, self.stiffness)
        if self.friction:
            matrix = matrix.plus(of_mass - 1, self.mass)
        return self.invert(matrix if self.drag is None else matrix.plus(self.tau / 2, self.drag))

    @property
    def step_shift(self) -> float:
        """But for the drag, the step's matrix is a multiple of M + K/shift."""
        of_mass, of_stiffness = self._step_weights
        return of_mass / of_stiffness

    def resolvent(self, shift: float) -> Solve:
        """(M + K/shift)⁻¹, which at the step's own shift needs no further factor."""
        if shift != self.step_shift or self.drag is not None:
            return self.invert(self.mass.plus(1 / shift, self.stiffness))
        multiple = self._step_weights[0]
        return self._solve if multiple == 1 else lambda loads: multiple * self._solve(loads)

    @cached_property
    def highest_eigenvalue(self) -> float:
        """A rough bound on λ in Kφ = λMφ."""
        with np.errstate(all="ignore"):
            ratios = np.nan_to_num(self.stiffness.diagonal() / self.mass.diagonal(), nan=np.inf)
        return 4 * global_peak(self.mass.space.comm, ratios)

    def projected(self, project: Callable[[Matrix], Small]) -> "Dynamics":
        mass, stiffness = project(self.mass), project(self.stiffness)
        drag = None if self.drag is None else project(self.drag)
        return replace(self, mass=mass, stiffness=stiffness, drag=drag, invert=Small.inverse)
