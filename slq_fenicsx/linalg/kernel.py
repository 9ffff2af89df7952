"""Matrices and solves that treat a known null space exactly.

Rounding in an assembled stiffness matrix would give a rigid motion a frequency.
"""

from dataclasses import dataclass

import numpy as np

from slq_fenicsx.linalg.matrix import Distribution, Solve
from slq_fenicsx.linalg.sparse import SparseMatrix
from slq_fenicsx.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Kernel:
    """Fields Z that are orthonormal in M, and M times them."""

    space: Distribution
    fields: Array
    mass_times_fields: Array

    def __len__(self) -> int:
        return len(self.fields)

    def off_fields(self, block: Array) -> Array:
        """Without their parts along Z."""
        return block - self.space.sum(block @ self.mass_times_fields.T) @ self.fields

    def off_loads(self, block: Array) -> Array:
        """Without what would drive Z."""
        return block - self.space.sum(block @ self.fields.T) @ self.mass_times_fields

    def deflated(self, solve: Solve, images: Array) -> Solve:
        """For a matrix that takes Z to exactly these images, from a solve that is wrong along Z."""
        coarse = np.linalg.inv(self.space.sum(images @ self.fields.T))

        def exact(loads: Array) -> Array:
            along = self.space.sum(loads @ self.fields.T) @ coarse
            rest = solve(loads - along @ images)
            return rest + (along - self.space.sum(rest @ images.T) @ coarse) @ self.fields

        return exact


class Singular(SparseMatrix):
    def __init__(self, assembled: SparseMatrix, kernel: Kernel) -> None:
        super().__init__(assembled.space, assembled.matrix)
        self._kernel = kernel

    def __call__(self, block: Array) -> Array:
        return self._kernel.off_loads(super().__call__(self._kernel.off_fields(block)))
