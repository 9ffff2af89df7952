"""Direct against iterative solves, for the thresholds in slq_fenicsx/linalg/choice.py."""

import time
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np

import slq_fenicsx as slq
from slq_fenicsx.fem.operators import Operators
from slq_fenicsx.linalg.ksp import DIRECT, JACOBI, MULTIGRID, OWN_CHOLESKY, LinearSolver
from slq_fenicsx.meshing.shapes import shape_mesh
from slq_fenicsx.model.problem import checked

HEADER = [
    "mesh",
    "M: MUMPS / Jacobi",
    "K: MUMPS / GAMG",
    "steps: MUMPS / Jacobi / PETSc's Cholesky",
]
# Beyond this, PETSc's own factorisation takes too long to be worth timing.
OWN_UNKNOWNS = {2: 300_000, 3: 4_000}


def compare() -> Iterator[list[str]]:
    """Set-up and one block of 12 for the projections; for the steps, that block counts 75 times."""
    for dimension, cells in [(2, 64), (2, 128), (2, 512), (3, 16), (3, 32), (3, 48)]:
        mesh = shape_mesh(MPI.COMM_SELF, [cells] * dimension, [1.0] * dimension)
        operators = Operators(checked(slq.Problem(mesh, final_time=1, steps=60, alpha=1)), {})
        step = operators.mass.plus((1 / 60) ** 2 / 4, operators.stiffness)
        loads = operators.mass(np.random.default_rng(0).random((12, operators.space.size)))
        row = [f"{cells}{'²³'[dimension - 2]}"]
        own = [OWN_CHOLESKY] if operators.space.size < OWN_UNKNOWNS[dimension] else []
        for matrix, others, blocks in [
            (operators.mass, [JACOBI], 1),
            (operators.stiffness, [MULTIGRID], 1),
            (step, [JACOBI, *own], 75),
        ]:
            seconds = []
            for options in (DIRECT, *others):
                started = time.perf_counter()
                solver = LinearSolver("a matrix", matrix, dimension, options, {})
                ready = time.perf_counter()
                solver(loads)
                seconds.append(ready - started + blocks * (time.perf_counter() - ready))
            row.append(" / ".join(f"{value:.3g}" for value in seconds))
        yield row
