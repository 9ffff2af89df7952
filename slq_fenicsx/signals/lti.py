"""A small system in state space."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Complex
from slq_fenicsx.signals.triangular import Triangular


@dataclass(frozen=True, eq=False)
class LTISystem:
    """ẋ or xₙ₊₁ = Ax + By, and u = Cx + Dy."""

    A: Array
    B: Array
    C: Array
    D: Array

    def __iter__(self) -> Iterator[Array]:
        return iter((self.A, self.B, self.C, self.D))

    @classmethod
    def static(cls, D: Array) -> "LTISystem":
        return cls(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D)

    @classmethod
    def side_by_side(cls, parts: Sequence["LTISystem"]) -> "LTISystem":
        return cls(*(_along_diagonal([getattr(part, name) for part in parts]) for name in "ABCD"))

    def then(self, other: "LTISystem") -> "LTISystem":
        A = _along_diagonal([self.A, other.A])
        A[len(self.A) :, : len(self.A)] = other.B @ self.C
        B = np.vstack([self.B, other.B @ self.D])
        C = np.hstack([other.D @ self.C, other.C])
        return LTISystem(A, B, C, other.D @ self.D)

    def scaled(self, outputs: Array, inputs: Array) -> "LTISystem":
        """For the outputs times a matrix, from inputs that are first multiplied by another."""
        return LTISystem(self.A, self.B @ inputs, outputs @ self.C, outputs @ self.D @ inputs)

    def balanced(self) -> "LTISystem":
        """With B and C of one size, whatever the units."""
        if not (self.B.any() and self.C.any()):
            return self
        factor = np.sqrt(np.linalg.norm(self.C) / np.linalg.norm(self.B))
        return LTISystem(self.A, factor * self.B, self.C / factor, self.D)

    def in_schur_form(self, origin: float = 0.0) -> "LTISystem":
        """Balanced and triangular but for 2×2 blocks, so that rounding stays near each pole.

        The origin is where slow poles gather: 0, or 1 for samples.
        """
        from scipy.linalg import matrix_balance, schur

        if not len(self.A):
            return self
        centre = origin * np.eye(len(self.A))
        A, (before, _) = matrix_balance(self.A - centre, permute=False, separate=True)
        A, basis = schur(A)
        A, (after, _) = matrix_balance(A, permute=False, separate=True)
        B = basis.T @ (self.B / before[:, None])
        C = self.C * before @ basis
        return LTISystem(A + centre, B / after[:, None], C * after, self.D).balanced()

    def tustin(self, step: float) -> "LTISystem":
        """With s = (2/h)(z − 1)/(z + 1)."""
        back = np.linalg.inv(np.eye(len(self.A)) - step / 2 * self.A)
        B = step * back @ self.B
        return LTISystem(2 * back - np.eye(len(back)), B, self.C @ back, self.D + self.C @ B / 2)

    @cached_property
    def schur(self) -> tuple[Complex, Complex, Complex]:
        """U, R and L, with A = RUL, LR = I, and U upper triangular."""
        from scipy.linalg import matrix_balance, schur

        if not len(self.A):
            return (self.A.astype(complex),) * 3
        A, (scales, _) = matrix_balance(self.A, permute=False, separate=True)
        upper, basis = schur(A, "complex")
        return upper, scales[:, None] * basis, basis.conj().T / scales

    @property
    def poles(self) -> Complex:
        return self.schur[0].diagonal()

    def response(self, points: Complex) -> Complex:
        """C (z − A)⁻¹ B + D at each point."""
        upper, right, left = self.schur
        form = Triangular(np.zeros(0), upper)
        return form.response(self.C @ right, left @ self.B, points) + self.D


def _along_diagonal(blocks: Sequence[Array]) -> Array:
    """As SciPy's block_diag, whose import would slow the start of every solve."""
    ends = np.cumsum([(0, 0), *(block.shape for block in blocks)], axis=0)
    whole = np.zeros(ends[-1])
    for block, start, end in zip(blocks, ends, ends[1:], strict=False):
        whole[start[0] : end[0], start[1] : end[1]] = block
    return whole
