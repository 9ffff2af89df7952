"""The LQG bound alone, from two sparse Riccati equations by pyMOR's RADI. It is optional."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from pymor.core.logger import set_log_levels
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.solvers.matrix_equations.equations import RiccatiEquation
from pymor.solvers.matrix_equations.radi import RADIRiccatiSolver
from scipy import sparse
from scipy.io import loadmat
from scipy.sparse.linalg import eigsh

CASE = Path(__file__).parent / "cases/design_2d.toml"


def seconds_and_bound(cells: int, modes: int = 20, tolerance: float = 1e-4) -> tuple[float, float]:
    """RADI needs a cost of low rank, so only so many modes count. Only the equations are timed."""
    with tempfile.TemporaryDirectory() as folder:
        settings = (f"mesh.cells={cells}", "time.final=1", "time.steps=1")
        command = [sys.executable, "-m", "slq_fenicsx", "export", CASE, "-o", f"{folder}/a.mat"]
        subprocess.run([*map(str, command), *(f"--set={one}" for one in settings)], check=True)
        plant = loadmat(f"{folder}/a.mat")
    M = plant["M"]
    D = plant["D"]
    K = plant["K"]
    alpha = plant["alpha"].item()
    noise = plant["noise_shapes"] * plant["noise_weights"][0] @ plant["noise_components"]
    sensors = plant["C_displacement"].toarray() / plant["sensor_noise"].reshape(-1, 1)
    identity = sparse.identity(M.shape[0])
    cost = M @ eigsh(K, modes, M, sigma=0)[1]
    A = NumpyMatrixOperator(sparse.bmat([[None, identity], [-K, -D]], format="csc"))
    E = NumpyMatrixOperator(sparse.block_diag([identity, M], format="csc"))
    B, F = (np.vstack([0 * f, f]) for f in (plant["B"].toarray() / alpha**0.5, M @ noise))
    C, Q = (np.vstack([rows, 0 * rows]) for rows in (sensors.T, cost))

    set_log_levels({"pymor": "ERROR"})
    started = time.perf_counter()
    solver = RADIRiccatiSolver(tolerance, radi_maxiter=400)
    P, S = (
        RiccatiEquation(A, E, *map(A.source.from_numpy, pair), trans=trans)
        .solve_lr(solver)
        .to_numpy()
        for pair, trans in (((B, Q), True), ((F, C), False))
    )
    seconds = time.perf_counter() - started
    bound = np.sum((P.T @ F) ** 2) + np.sum((B.T @ P @ (P.T @ (E.matrix @ S))) ** 2)
    return seconds, float(bound / 2)
