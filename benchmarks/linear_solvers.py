"""Direct against iterative solves, for the thresholds in slq_fenicsx/linalg/solver_factory.py."""

import time
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np

import slq_fenicsx as slq
from slq_fenicsx.fem.operators import Operators
from slq_fenicsx.linalg.ksp import (
    DIRECT,
    JACOBI,
    MULTIGRID,
    PETSC_CHOLESKY,
    LinearSolver,
    PetscOptions,
)
from slq_fenicsx.linalg.sparse import SparseMatrix
from slq_fenicsx.meshing.shapes import create_shape_mesh
from slq_fenicsx.model.problem import check_problem
from slq_fenicsx.runtime.arrays import Array

HEADER = [
    "mesh",
    "M: MUMPS / Jacobi",
    "K: MUMPS / GAMG",
    "steps: MUMPS / Jacobi / PETSc's Cholesky",
]
# Beyond this, PETSc's own factorisation takes too long to be worth timing.
MAX_PETSC_CHOLESKY_UNKNOWNS = {2: 300_000, 3: 4_000}
# Pairs of a dimension and the number of cells along each side.
MESHES = [(2, 64), (2, 128), (2, 512), (3, 16), (3, 32), (3, 48)]
STEPS = 60
RIGHT_HAND_SIDES = 12
# Projecting data solves with M or K for one block of right-hand sides. Time stepping reuses its
# matrix M + τ²K/4, which is charged for this many blocks.
BLOCKS_OF_STEPS = 75


def timings(
    matrix: SparseMatrix, loads: Array, dimension: int, solvers: list[PetscOptions], blocks: int = 1
) -> str:
    """Return a table cell with each solver's seconds for its set-up and so many blocks of loads.

    One block is timed, and that time is multiplied.
    """
    seconds = []
    for options in solvers:
        started = time.perf_counter()
        solver = LinearSolver("a matrix", matrix, dimension, options, {})
        ready = time.perf_counter()
        solver(loads)
        seconds.append(ready - started + blocks * (time.perf_counter() - ready))
    return " / ".join(f"{value:.3g}" for value in seconds)


def compare() -> Iterator[list[str]]:
    """Yield a row of the table under `HEADER` for each mesh."""
    for dimension, cells in MESHES:
        mesh = create_shape_mesh(MPI.COMM_SELF, [cells] * dimension, [1.0] * dimension)
        operators = Operators(
            check_problem(slq.Problem(mesh, final_time=1, steps=STEPS, alpha=1)), {}
        )
        unknowns = operators.space.size
        step_matrix = operators.mass.plus((1 / STEPS) ** 2 / 4, operators.stiffness)
        loads = operators.mass(np.random.default_rng(0).random((RIGHT_HAND_SIDES, unknowns)))
        step_solvers = [DIRECT, JACOBI]
        if unknowns < MAX_PETSC_CHOLESKY_UNKNOWNS[dimension]:
            step_solvers.append(PETSC_CHOLESKY)
        yield [
            f"{cells}²" if dimension == 2 else f"{cells}³",
            timings(operators.mass, loads, dimension, [DIRECT, JACOBI]),
            timings(operators.stiffness, loads, dimension, [DIRECT, MULTIGRID]),
            timings(step_matrix, loads, dimension, step_solvers, BLOCKS_OF_STEPS),
        ]
