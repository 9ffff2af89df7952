"""Products and solves that treat a known null space exactly, by projection and deflation.

The null space is that of the stiffness matrix: the rigid-body motions. Round-off in the assembled
matrix would otherwise give them a spurious natural frequency.
"""

from dataclasses import dataclass

import numpy as np

from slq_fenicsx.linalg.matrix import Distribution, Solve
from slq_fenicsx.linalg.sparse import SparseMatrix
from slq_fenicsx.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class NullSpace:
    """A basis Z of a null space with ZᵀMZ = I, and the projector P = I − ZZᵀM that removes it.

    Attributes:
        space: The distribution of the unknowns over the ranks.
        fields: The columns of Z, as a block.
        mass_times_fields: The columns of MZ, as a block.
    """

    space: Distribution
    fields: Array
    mass_times_fields: Array

    def __len__(self) -> int:
        """Return the dimension of the null space."""
        return len(self.fields)

    def remove_from_fields(self, block: Array) -> Array:
        """Return Px for each field x, which is x without its component in the null space."""
        coordinates = self.space.sum_over_ranks(block @ self.mass_times_fields.T)
        return block - coordinates @ self.fields

    def remove_from_loads(self, block: Array) -> Array:
        """Return Pᵀf for each load f, which is f without the part that excites the null space."""
        resultants = self.space.sum_over_ranks(block @ self.fields.T)
        return block - resultants @ self.mass_times_fields

    def deflated_solver(self, solve: Solve, images: Array) -> Solve:
        """Correct a solver for a symmetric matrix A that is inaccurate along Z.

        With the coarse matrix E = ZᵀAZ and Q = I − AZE⁻¹Zᵀ, the result applies

            A⁻¹ = QᵀA⁻¹Q + ZE⁻¹Zᵀ

        in which Qᵀ removes any error of the inner solve that lies along Z.

        Args:
            solve: The solver for A.
            images: The exact columns of AZ, as a block.
        """
        coarse_inverse = np.linalg.inv(self.space.sum_over_ranks(images @ self.fields.T))

        def deflated_solve(loads: Array) -> Array:
            coarse_solution = self.space.sum_over_ranks(loads @ self.fields.T) @ coarse_inverse
            remainder = solve(loads - coarse_solution @ images)
            coarse_error = self.space.sum_over_ranks(remainder @ images.T) @ coarse_inverse
            return remainder + (coarse_solution - coarse_error) @ self.fields

        return deflated_solve


class SingularMatrix(SparseMatrix):
    """An assembled matrix K with a known null space, whose products are computed as PᵀKPx."""

    def __init__(self, assembled: SparseMatrix, null_space: NullSpace) -> None:
        super().__init__(assembled.space, assembled.matrix)
        self._null_space = null_space

    def __call__(self, block: Array) -> Array:
        product = super().__call__(self._null_space.remove_from_fields(block))
        return self._null_space.remove_from_loads(product)
