"""The choice of linear solver for each matrix, and what it costs."""

from typing import Any

import numpy as np

from slq_fenicsx.linalg.kernel import Kernel
from slq_fenicsx.linalg.ksp import (
    DIRECT,
    JACOBI,
    MULTIGRID,
    OWN_CHOLESKY,
    LinearSolver,
    PetscOptions,
    has_mumps,
)
from slq_fenicsx.linalg.matrix import Distribution, Solve
from slq_fenicsx.linalg.sparse import SparseMatrix
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import SolverError
from slq_fenicsx.runtime.memory import Elements, machine_memory

# In 3D, beyond these sizes, an iteration is done before a factorisation: docs/performance.md.
_DIRECT_MASS_UNKNOWNS = 5_000
_DIRECT_STIFFNESS_UNKNOWNS = 50_000
# By dimension: up to these sizes, PETSc's own Cholesky solves a few fields sooner than MUMPS.
_OWN_UNKNOWNS = {1: np.inf, 2: 25_000, 3: 2_000}
# MUMPS has a high cost for each call, but wins on more fields and numbers than these.
_OWN_FIELDS = 12
_OWN_NUMBERS = 30_000
_FACTOR_SHARE_OF_MEMORY = 0.25
_REPLICATED_BYTES = 1e9
_SECONDS_PER_FACTOR_BYTE = 7e-11


class SolverChoice:
    """
    Attributes:
        factor_bytes: Of the time step's factors, on all ranks together.
        solve_seconds: A rough time for one field, which serves only to compare methods.
        step_error: The largest relative error of the solvers for time steps so far.
    """

    def __init__(self, space: Distribution, elements: Elements, petsc: PetscOptions) -> None:
        dimension = elements.dimension
        self._space = space
        self._dimension = dimension
        self._petsc = petsc
        factor = elements.factor_bytes(space.size)
        ranks = space.comm.size
        room = _FACTOR_SHARE_OF_MEMORY * machine_memory(space.comm)
        self._replicate = ranks > 1 and not petsc and factor < min(_REPLICATED_BYTES, room / ranks)
        self._direct = factor < room and (ranks == 1 or self._replicate or has_mumps())
        alone = self._replicate or (ranks == 1 and not petsc)
        self._own = alone and space.size <= _OWN_UNKNOWNS[dimension]
        copies = (ranks if self._replicate else 1) * (2 if self._own and dimension > 1 else 1)
        self.factor_bytes = self._direct * factor * copies
        self.solve_seconds = _SECONDS_PER_FACTOR_BYTE * factor + 3e-6
        self.step_error = 0.0

    def for_steps(self, matrix: SparseMatrix, kernel: Kernel | None) -> Solve:
        """A small matrix may get two factors: one for narrow blocks, and one for wide ones."""
        made: dict[bool, LinearSolver] = {}

        def solve(loads: Array) -> Array:
            # Once MUMPS has made its factor, it pays for narrower blocks too.
            fields = len(loads) / self._space.comm.size * (2 if False in made else 1)
            wide = fields > _OWN_FIELDS and fields * self._space.size > _OWN_NUMBERS
            if (own := self._own and (self._dimension == 1 or not wide)) not in made:
                made[own] = self._solver("the time-step matrix", matrix, JACOBI, own, kernel=kernel)
                self.step_error = max(self.step_error, made[own].error)
            return made[own](loads)

        return solve

    def for_modes(self, matrix: SparseMatrix, kernel: Kernel | None) -> Solve:
        """K with a small shift, and many loads."""
        return self._solver("the stiffness matrix", matrix, MULTIGRID, self._own, kernel=kernel)

    def for_statics(self, stiffness: Any) -> Solve:
        """K itself, which may be a user's, and so need not be definite."""
        solver = self._solver("the stiffness matrix", stiffness, MULTIGRID, self._own)
        if count := solver.negative_pivots():
            raise SolverError(f"its factor has {count} negative pivot(s)")
        return solver

    def for_mass(self, matrix: SparseMatrix) -> LinearSolver:
        return self._solver("the mass matrix", matrix, JACOBI, self._own, _DIRECT_MASS_UNKNOWNS)

    def for_stiffness(self, matrix: SparseMatrix) -> LinearSolver:
        name = "the stiffness matrix"
        return self._solver(name, matrix, MULTIGRID, self._own, _DIRECT_STIFFNESS_UNKNOWNS)

    def _solver(
        self,
        name: str,
        matrix: SparseMatrix,
        iterative: PetscOptions,
        own: bool,
        direct_in_3d: float = np.inf,
        kernel: Kernel | None = None,
    ) -> LinearSolver:
        direct = self._direct and (self._dimension < 3 or self._space.size <= direct_in_3d)
        default = (OWN_CHOLESKY if own else DIRECT) if direct else iterative
        replicate = direct and self._replicate
        return LinearSolver(name, matrix, self._dimension, default, self._petsc, replicate, kernel)
