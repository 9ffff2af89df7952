"""A controller in state space."""

from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Complex


class Linear(NamedTuple):
    """ẋ or xₙ₊₁ = Ax + By, and u = Cx + Dy."""

    A: Array
    B: Array
    C: Array
    D: Array

    @classmethod
    def nothing(cls, actuators: int, sensors: int) -> "Linear":
        shapes = (0, 0), (0, sensors), (actuators, 0), (actuators, sensors)
        return cls(*map(np.zeros, shapes))

    def scaled(self, controls: Array, readings: Array) -> "Linear":
        """For the controls times a matrix, from readings that are first multiplied by another."""
        return Linear(self.A, self.B @ readings, controls @ self.C, controls @ self.D @ readings)

    def balanced(self) -> "Linear":
        """With B and C of one size, whatever the units."""
        if not (self.B.any() and self.C.any()):
            return self
        factor = np.sqrt(np.linalg.norm(self.C) / np.linalg.norm(self.B))
        return self._replace(B=factor * self.B, C=self.C / factor)

    def tustin(self, step: float) -> "Linear":
        """With s = (2/h)(z − 1)/(z + 1)."""
        back = np.linalg.inv(np.eye(len(self.A)) - step / 2 * self.A)
        B = step * back @ self.B
        return Linear(2 * back - np.eye(len(back)), B, self.C @ back, self.D + self.C @ B / 2)

    def response(self, points: Complex) -> Complex:
        """C (z − A)⁻¹ B + D at each point, by substitution in the Schur form."""
        from scipy.linalg import matrix_balance, schur

        if len(self.A) == 0:
            return np.tile(self.D.astype(complex), (len(points), 1, 1))
        A, (scales, _) = matrix_balance(self.A, permute=False, separate=True)
        upper, basis = schur(A, "complex")
        inputs = basis.conj().T @ (self.B / scales[:, None])
        states = np.zeros((len(A), len(points), inputs.shape[1]), dtype=complex)
        for row in reversed(range(len(A))):
            known = np.tensordot(upper[row, row + 1 :], states[row + 1 :], 1)
            states[row] = (inputs[row] + known) / (points - upper[row, row])[:, None]
        return np.tensordot(self.C * scales @ basis, states, 1).swapaxes(0, 1) + self.D
