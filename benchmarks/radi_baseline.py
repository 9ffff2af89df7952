"""A baseline for the LQG lower bound alone: two sparse Riccati equations, by pyMOR's RADI.

pyMOR is optional; docs/performance.md says how to install it.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from pymor.core.logger import set_log_levels
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.solvers.matrix_equations.equations import RiccatiEquation
from pymor.solvers.matrix_equations.radi import RADIRiccatiSolver
from scipy import sparse
from scipy.io import loadmat
from scipy.sparse.linalg import eigsh

CASE = Path(__file__).parent / "cases/design_2d.toml"


def exported_plant(cells: int) -> dict[str, Any]:
    """Return the variables that `slq export` writes for the case, with this many cells a side."""
    settings = (f"mesh.cells={cells}", "time.final=1", "time.steps=1")
    with tempfile.TemporaryDirectory() as folder:
        file = f"{folder}/plant.mat"
        command = [sys.executable, "-m", "slq_fenicsx", "export", str(CASE), "-o", file]
        subprocess.run([*command, *(f"--set={setting}" for setting in settings)], check=True)
        return loadmat(file)


def seconds_and_bound(cells: int, modes: int = 20, tolerance: float = 1e-4) -> tuple[float, float]:
    """Return the time that the two Riccati equations take, and the LQG cost.

    The plant is Ex′ = Ax + Bu + Fw and y = Cᵀx + v, scaled so that the weight of u and the
    intensity of v are 1. RADI needs a cost ‖Qᵀx‖² of low rank, so only the lowest `modes` count.
    With the factors P and S of the regulator's and the filter's solutions, the LQG cost is
    ½(‖PᵀF‖² + ‖BᵀPPᵀES‖²) in the Frobenius norm.
    """
    plant = exported_plant(cells)
    M = plant["M"]
    D = plant["D"]
    K = plant["K"]
    actuators = plant["B"].toarray() / plant["alpha"].item() ** 0.5
    noise_loads = M @ (
        plant["noise_shapes"] * plant["noise_weights"][0] @ plant["noise_components"]
    )
    sensors = plant["C_displacement"].toarray() / plant["sensor_noise"].reshape(-1, 1)
    _, mode_shapes = eigsh(K, modes, M, sigma=0)

    identity = sparse.identity(M.shape[0])
    A = NumpyMatrixOperator(sparse.bmat([[None, identity], [-K, -D]], format="csc"))
    E = NumpyMatrixOperator(sparse.block_diag([identity, M], format="csc"))
    B = np.vstack([np.zeros_like(actuators), actuators])
    F = np.vstack([np.zeros_like(noise_loads), noise_loads])
    C = np.vstack([sensors.T, np.zeros_like(sensors.T)])
    Q = np.vstack([M @ mode_shapes, np.zeros_like(mode_shapes)])

    set_log_levels({"pymor": "ERROR"})
    started = time.perf_counter()
    solver = RADIRiccatiSolver(tolerance, radi_maxiter=400)

    def low_rank_factor(inputs: np.ndarray, outputs: np.ndarray, trans: bool) -> np.ndarray:
        to_pymor = A.source.from_numpy
        equation = RiccatiEquation(A, E, to_pymor(inputs), to_pymor(outputs), trans=trans)
        return equation.solve_lr(solver).to_numpy()

    P = low_rank_factor(B, Q, trans=True)
    S = low_rank_factor(F, C, trans=False)
    seconds = time.perf_counter() - started
    state_feedback_term = np.sum((P.T @ F) ** 2)
    estimation_term = np.sum((B.T @ P @ (P.T @ (E.matrix @ S))) ** 2)
    return seconds, float((state_feedback_term + estimation_term) / 2)
