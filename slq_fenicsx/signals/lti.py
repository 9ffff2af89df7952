"""Small linear time-invariant (LTI) systems in state-space form."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Complex
from slq_fenicsx.signals.triangular import TriangularForm


class SchurDecomposition(NamedTuple):
    """A = right @ upper @ left, where `upper` is upper triangular and left @ right = I.

    A is balanced first, so `right` is a unitary matrix with scaled rows.
    """

    upper: Complex
    right: Complex
    left: Complex


@dataclass(frozen=True, eq=False)
class LTISystem:
    """The system ẋ = Ax + Bu, or xₙ₊₁ = Axₙ + Buₙ, with the output y = Cx + Du.

    Whether time is continuous or discrete is up to its user. It unpacks as `A, B, C, D = system`.

    Attributes:
        A: The state matrix, shape (states, states). There may be no states.
        B: The input matrix, shape (states, inputs).
        C: The output matrix, shape (outputs, states).
        D: The feedthrough, shape (outputs, inputs).
    """

    A: Array
    B: Array
    C: Array
    D: Array

    def __iter__(self) -> Iterator[Array]:
        return iter((self.A, self.B, self.C, self.D))

    @classmethod
    def static(cls, D: Array) -> "LTISystem":
        """Return the static gain y = Du, which has no states."""
        outputs, inputs = D.shape
        return cls(A=np.zeros((0, 0)), B=np.zeros((0, inputs)), C=np.zeros((outputs, 0)), D=D)

    @classmethod
    def block_diagonal(cls, parts: Sequence["LTISystem"]) -> "LTISystem":
        """Join independent systems into one, with their inputs, states and outputs concatenated."""
        return cls(
            A=_block_diagonal([part.A for part in parts]),
            B=_block_diagonal([part.B for part in parts]),
            C=_block_diagonal([part.C for part in parts]),
            D=_block_diagonal([part.D for part in parts]),
        )

    def followed_by(self, other: "LTISystem") -> "LTISystem":
        """Return the series connection in which this system's output drives `other`."""
        own_states = len(self.A)
        A = _block_diagonal([self.A, other.A])
        A[own_states:, :own_states] = other.B @ self.C
        B = np.vstack([self.B, other.B @ self.D])
        C = np.hstack([other.D @ self.C, other.C])
        return LTISystem(A, B, C, other.D @ self.D)

    def scaled(self, outputs: Array, inputs: Array) -> "LTISystem":
        """Return the system whose transfer matrix is `outputs @ G @ inputs`, if G is this one's."""
        return LTISystem(self.A, self.B @ inputs, outputs @ self.C, outputs @ self.D @ inputs)

    def balanced(self) -> "LTISystem":
        """Scale all states by one factor, so that ‖B‖ = ‖C‖ whatever the units.

        The transfer matrix is unchanged. This is not a balanced realisation in the Gramians' sense.
        """
        if not (self.B.any() and self.C.any()):
            return self
        factor = np.sqrt(_frobenius_norm(self.C) / _frobenius_norm(self.B))
        return LTISystem(self.A, factor * self.B, self.C / factor, self.D)

    def in_schur_form(self, origin: float = 0.0) -> "LTISystem":
        """Return an equivalent system whose A is in scaled real Schur form.

        A is then triangular but for 2 × 2 blocks, so rounding its entries moves each pole little.

        Args:
            origin: Where slow poles cluster: 0 in continuous time, and 1 in discrete time. It is
                subtracted during the decomposition, which keeps their distances from it accurate.
        """
        from scipy.linalg import schur

        if not len(self.A):
            return self
        shift = origin * np.eye(len(self.A))
        A, first_scales = _balance(self.A - shift)
        A, schur_vectors = schur(A)
        A, second_scales = _balance(A)
        B = schur_vectors.T @ (self.B / first_scales[:, None])
        C = (self.C * first_scales) @ schur_vectors
        transformed = LTISystem(A + shift, B / second_scales[:, None], C * second_scales, self.D)
        return transformed.balanced()

    def tustin(self, step: float) -> "LTISystem":
        """Discretise by the bilinear (Tustin) transform s = (2/step)(z − 1)/(z + 1)."""
        identity = np.eye(len(self.A))
        inverse = np.linalg.inv(identity - step / 2 * self.A)
        B = step * inverse @ self.B
        return LTISystem(
            A=2 * inverse - identity, B=B, C=self.C @ inverse, D=self.D + self.C @ B / 2
        )

    @cached_property
    def schur(self) -> SchurDecomposition:
        """The complex Schur decomposition of A, after balancing."""
        from scipy.linalg import schur

        if not len(self.A):
            empty = self.A.astype(complex)
            return SchurDecomposition(empty, empty, empty)
        A, scales = _balance(self.A)
        upper, unitary = schur(A, "complex")
        return SchurDecomposition(
            upper=upper, right=scales[:, None] * unitary, left=unitary.conj().T / scales
        )

    @property
    def poles(self) -> Complex:
        """The eigenvalues of A."""
        return self.schur.upper.diagonal()

    def response(self, points: Complex) -> Complex:
        """Return C(z − A)⁻¹B + D at each complex point z, shape (points, outputs, inputs)."""
        upper, right, left = self.schur
        triangular = TriangularForm.from_block(upper)
        return triangular.response(self.C @ right, left @ self.B, points) + self.D


def _balance(A: Array) -> tuple[Array, Array]:
    """Return T⁻¹AT with rows and columns of similar norms, and the diagonal of T."""
    from scipy.linalg import matrix_balance

    balanced, (scales, _) = matrix_balance(A, permute=False, separate=True)
    return balanced, scales


def _block_diagonal(blocks: Sequence[Array]) -> Array:
    """Return what SciPy's block_diag does, whose import would slow the start of every solve."""
    row_count = sum(block.shape[0] for block in blocks)
    column_count = sum(block.shape[1] for block in blocks)
    matrix = np.zeros((row_count, column_count))
    row = 0
    column = 0
    for block in blocks:
        height, width = block.shape
        matrix[row : row + height, column : column + width] = block
        row += height
        column += width
    return matrix


def _frobenius_norm(matrix: Array) -> float:
    """Return the norm, scaled exactly by a power of 2 so that no square leaves float64's range."""
    _, exponent = np.frexp(np.abs(matrix).max())
    return float(np.ldexp(np.linalg.norm(np.ldexp(matrix, -exponent)), exponent))
