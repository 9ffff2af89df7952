"""The choice of linear solver for each matrix of a problem, and an estimate of what it costs.

The rules are heuristics with empirical thresholds. docs/parallel.md states them, and
`scripts/benchmark --only solvers` times the candidates.
"""

from typing import Any

import numpy as np

from slq_fenicsx.linalg.ksp import (
    DIRECT,
    JACOBI,
    MULTIGRID,
    PETSC_CHOLESKY,
    LinearSolver,
    PetscOptions,
    has_mumps,
)
from slq_fenicsx.linalg.matrix import Distribution, Solve
from slq_fenicsx.linalg.null_space import NullSpace
from slq_fenicsx.linalg.sparse import SparseMatrix
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import SolverError
from slq_fenicsx.runtime.memory import ElementMemoryModel, total_available_memory

# In 3D, beyond this size, CG finishes the few solves of an L² projection before a factorisation.
_MAX_DIRECT_MASS_UNKNOWNS_3D = 5_000
# The corresponding size for a Ritz projection, where CG needs multigrid.
_MAX_DIRECT_STIFFNESS_UNKNOWNS_3D = 50_000
# By dimension: up to these sizes, PETSc's own Cholesky solves a few loads sooner than MUMPS.
_MAX_PETSC_CHOLESKY_UNKNOWNS = {1: np.inf, 2: 25_000, 3: 2_000}
# MUMPS has a high cost for each call, but wins on a block with more loads than this on each rank,
_WIDE_BLOCK_LOADS = 12
# provided that one rank's loads have more entries than this together.
_WIDE_BLOCK_ENTRIES = 30_000
# Cholesky factors may take this fraction of the memory. The rest is for bases and paths.
_FACTOR_MEMORY_FRACTION = 0.25
# A factor below this size may be held by every rank.
_MAX_REPLICATED_FACTOR_BYTES = 1e9
# The time of a solve is modelled as one pass over the factor, plus a fixed overhead.
_SECONDS_PER_FACTOR_BYTE = 7e-11
_SECONDS_PER_SOLVE_OVERHEAD = 3e-6


class LinearSolverFactory:
    """A factory of linear solvers for the matrices on one space. Its methods are collective.

    It decides between a Cholesky factorisation and preconditioned CG, between PETSc's own Cholesky
    and MUMPS, and whether each rank holds the entire factor. The user's `petsc` options override
    the defaults.

    Attributes:
        factor_bytes: The estimated size of the time step's factors, on all ranks together.
        solve_seconds: A rough time for one solve, which serves only to compare methods.
        step_error: The largest relative error of the time-step solvers that were created so far.
    """

    def __init__(
        self, space: Distribution, elements: ElementMemoryModel, petsc: PetscOptions
    ) -> None:
        self._space = space
        self._dimension = elements.dimension
        self._user_options = petsc

        ranks = space.comm.size
        one_factor_bytes = elements.factor_bytes(space.size)
        budget = _FACTOR_MEMORY_FRACTION * total_available_memory(space.comm)
        fits_on_every_rank = one_factor_bytes < min(_MAX_REPLICATED_FACTOR_BYTES, budget / ranks)
        self._replicate = ranks > 1 and not petsc and fits_on_every_rank
        # PETSc's own factorisations are sequential, so a distributed factor needs MUMPS.
        is_sequential = ranks == 1 or self._replicate
        self._can_factorise = one_factor_bytes < budget and (is_sequential or has_mumps())
        is_small = space.size <= _MAX_PETSC_CHOLESKY_UNKNOWNS[self._dimension]
        self._prefer_petsc_cholesky = is_sequential and not petsc and is_small

        copies = ranks if self._replicate else 1
        if self._prefer_petsc_cholesky and self._dimension > 1:
            # Wide blocks get a second factor, from MUMPS.
            copies *= 2
        self.factor_bytes = one_factor_bytes * copies if self._can_factorise else 0.0
        self.solve_seconds = (
            _SECONDS_PER_FACTOR_BYTE * one_factor_bytes + _SECONDS_PER_SOLVE_OVERHEAD
        )
        self.step_error = 0.0

    def time_step_solver(self, matrix: SparseMatrix, null_space: NullSpace | None) -> Solve:
        """Return a solver for the matrix of a time step, which is factorised on first use.

        A small matrix may get two factors: PETSc's for narrow blocks, and MUMPS's for wide ones.
        """
        solvers: dict[str, LinearSolver] = {}

        def solve(loads: Array) -> Array:
            use_petsc_cholesky = self._suits_petsc_cholesky(len(loads), "default" in solvers)
            kind = "petsc" if use_petsc_cholesky else "default"
            if kind not in solvers:
                solvers[kind] = self._create_solver(
                    "the time-step matrix",
                    matrix,
                    JACOBI,
                    use_petsc_cholesky,
                    null_space=null_space,
                )
                self.step_error = max(self.step_error, solvers[kind].error)
            return solvers[kind](loads)

        return solve

    def _suits_petsc_cholesky(self, load_count: int, has_mumps_factor: bool) -> bool:
        """Return whether PETSc's own Cholesky should solve a block of this many loads."""
        loads_per_rank = load_count / self._space.comm.size
        if has_mumps_factor:
            # Once its factor exists, MUMPS pays for blocks half as wide.
            loads_per_rank *= 2
        is_wide = (
            loads_per_rank > _WIDE_BLOCK_LOADS
            and loads_per_rank * self._space.size > _WIDE_BLOCK_ENTRIES
        )
        return self._prefer_petsc_cholesky and (self._dimension == 1 or not is_wide)

    def shifted_stiffness_solver(self, matrix: SparseMatrix, null_space: NullSpace | None) -> Solve:
        """Return a solver for K plus a small multiple of M, as in a shift-invert eigensolver."""
        return self._create_solver(
            "the stiffness matrix",
            matrix,
            MULTIGRID,
            self._prefer_petsc_cholesky,
            null_space=null_space,
        )

    def static_solver(self, stiffness: Any) -> Solve:
        """Return a solver for many static responses K⁻¹f, where K is a `SparseMatrix`.

        Raises:
            SolverError: If K turns out to be indefinite, as a user's own matrix may.
        """
        solver = self._create_solver(
            "the stiffness matrix", stiffness, MULTIGRID, self._prefer_petsc_cholesky
        )
        negative_pivots = solver.negative_pivots()
        if negative_pivots:
            raise SolverError(f"its factor has {negative_pivots} negative pivot(s)")
        return solver

    def mass_solver(self, matrix: SparseMatrix) -> LinearSolver:
        """Return a solver for a mass matrix with few loads, as in an L² projection."""
        return self._create_solver(
            "the mass matrix",
            matrix,
            JACOBI,
            self._prefer_petsc_cholesky,
            max_direct_unknowns_3d=_MAX_DIRECT_MASS_UNKNOWNS_3D,
        )

    def stiffness_solver(self, matrix: SparseMatrix) -> LinearSolver:
        """Return a solver for a stiffness matrix with few loads, as in a Ritz projection."""
        return self._create_solver(
            "the stiffness matrix",
            matrix,
            MULTIGRID,
            self._prefer_petsc_cholesky,
            max_direct_unknowns_3d=_MAX_DIRECT_STIFFNESS_UNKNOWNS_3D,
        )

    def _create_solver(
        self,
        name: str,
        matrix: SparseMatrix,
        preconditioner: PetscOptions,
        use_petsc_cholesky: bool,
        max_direct_unknowns_3d: float = np.inf,
        null_space: NullSpace | None = None,
    ) -> LinearSolver:
        """Create a direct solver where that pays, and else CG with the given preconditioner."""
        is_large_3d = self._dimension >= 3 and self._space.size > max_direct_unknowns_3d
        is_direct = self._can_factorise and not is_large_3d
        if not is_direct:
            default_options = preconditioner
        elif use_petsc_cholesky:
            default_options = PETSC_CHOLESKY
        else:
            default_options = DIRECT
        return LinearSolver(
            name,
            matrix,
            self._dimension,
            default_options,
            self._user_options,
            replicate=is_direct and self._replicate,
            null_space=null_space,
        )
