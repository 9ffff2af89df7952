"""What a competent user would write in SciPy. The tests check both against the package."""

import time
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem
from dolfinx.mesh import create_unit_cube, create_unit_interval, create_unit_square
from numpy.typing import NDArray
from scipy.sparse import csr_matrix
from scipy.sparse.linalg import splu

type Array = NDArray[np.float64]

ALPHA = 0.01
BETA = 9.0
KAPPA = 2.8
COMPONENTS = 10


@dataclass
class PaperProblem:
    """The paper's data, times sines in y and z, interpolated at the interior vertices."""

    M: csr_matrix
    K: csr_matrix
    tau: float
    x: Array
    start: Array
    target: Array
    sigma: Array

    @classmethod
    def on_grid(cls, dimension: int, cells: int, steps: int = 60) -> "PaperProblem":
        create = (create_unit_interval, create_unit_square, create_unit_cube)[dimension - 1]
        space = fem.functionspace(create(MPI.COMM_SELF, *[cells] * dimension), ("Lagrange", 1))
        u = ufl.TrialFunction(space)
        v = ufl.TestFunction(space)
        points = space.tabulate_dof_coordinates()[:, :dimension]
        free = np.flatnonzero((np.abs(points - 0.5) < 0.5 - 1e-9).all(axis=1))
        M, K = (
            fem.assemble_matrix(fem.form(integrand * ufl.dx)).to_scipy()[free][:, free]
            for integrand in (u * v, ufl.inner(ufl.grad(u), ufl.grad(v)))
        )
        x = points[free, 0]
        across = np.sin(np.pi * points[free, 1:]).prod(axis=1)
        t = np.linspace(0, 1, steps + 1)[:, None]
        k = np.arange(2, COMPONENTS + 2)[:, None, None]
        sigma = 2 * np.sin(k * np.pi * x) * (1 + x) * across * np.cos(k * np.pi * t[:-1] / 2)
        target = np.sin(3 * np.pi * x) * across * (0.5 + np.cos(2 * np.pi * t))
        return cls(M, K, 1 / steps, x, x**2 * (1 - x) * across, target, sigma.swapaxes(0, 1))


class ArtificialIterates:
    """Baseline A: Algorithm 5.2 for one path, one right-hand side at a time."""

    def __init__(self, problem: PaperProblem, increments: Array) -> None:
        self.problem = problem
        self.steps = len(increments)
        matrix = (problem.M + problem.tau**2 / 4 * problem.K).tocsc()
        self.factor = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        self.impulses = np.einsum("ni,niv->nv", increments, problem.sigma)
        # Copy k has its own controls from step k on, and the path's before that.
        self.controls = [np.zeros((self.steps - k, len(problem.x))) for k in range(self.steps + 1)]
        self.path = np.zeros((self.steps, len(problem.x)))
        self.solves = 0

    def _step(self, x: Array, v: Array, force: Array) -> tuple[Array, Array]:
        problem = self.problem
        self.solves = self.solves + 1
        mean = self.factor.solve(problem.M @ (v + force / 2) - problem.tau / 2 * (problem.K @ x))
        return x + problem.tau * mean, 2 * mean - v

    def update_copy(self, k: int) -> None:
        problem = self.problem
        own = self.controls[k]
        x = problem.start
        v = 0 * problem.start
        states = [problem.start]
        for n in range(self.steps):
            force = (
                problem.tau * self.path[n] + self.impulses[n] if n < k else problem.tau * own[n - k]
            )
            x, v = self._step(x, v, force)
            states.append(x)
        y2 = y1 = 0 * x
        for n in range(self.steps, k, -1):
            weight = BETA if n == self.steps else problem.tau
            y2, y1 = self._step(y2, y1, weight * (problem.target[n] - states[n]))
            own[n - 1 - k] -= (ALPHA * own[n - 1 - k] - y2) / KAPPA

    def iterate(self) -> None:
        for k in range(self.steps + 1):
            self.update_copy(k)
        self.path = np.array([own[0] for own in self.controls[:-1]])


def seconds_of_a(dimension: int, cells: int, every: int) -> float:
    """For ten iterations. Every so many copies of one iteration are timed, and scaled by solves."""
    started = time.perf_counter()
    steps = 60
    problem = PaperProblem.on_grid(dimension, cells, steps)
    increments = np.random.default_rng(0).normal(0, np.sqrt(problem.tau), (steps, COMPONENTS))
    algorithm = ArtificialIterates(problem, increments)
    ready = time.perf_counter()
    for k in range(0, steps + 1, every):
        algorithm.update_copy(k)
    solves = 10 * (steps + 1) * steps * 3 / 2
    return ready - started + (time.perf_counter() - ready) * solves / algorithm.solves


def dense_riccati(problem: PaperProblem, gamma: float) -> float:
    """Baseline B: the optimal expected cost, with the same γ for every component."""
    M = problem.M.toarray()
    K = problem.K.toarray()
    tau = problem.tau
    size = len(problem.x)
    S = scipy.linalg.solve(M + tau**2 / 4 * K, M, assume_a="pos")
    turn = 2 * S - np.eye(size)
    A = np.block([[turn, tau * S], [4 / tau * (S - np.eye(size)), turn]])
    G = np.vstack([tau / 2 * S, S])
    P = scipy.linalg.block_diag(BETA * M, 0 * M)
    q = np.zeros(2 * size)
    r = problem.target[-1]
    q[:size] = -BETA * M @ r
    c = BETA * r @ M @ r
    for r, sigma in zip(problem.target[-2::-1], problem.sigma[::-1], strict=True):
        PG = P @ G
        g = G.T @ PG
        b = A.T @ PG
        h = G.T @ q
        D = scipy.linalg.cho_factor(ALPHA * M + tau * g)
        offset = scipy.linalg.cho_solve(D, h)
        P = A.T @ P @ A - tau * b @ scipy.linalg.cho_solve(D, b.T)
        P[:size, :size] += tau * (M + COMPONENTS * gamma**2 * g)
        q = A.T @ q - tau * b @ offset
        q[:size] += tau * (gamma * g @ sigma.sum(axis=0) - M @ r)
        c += tau * (r @ M @ r + np.sum(sigma @ g * sigma) - h @ offset)
    x = problem.start
    return float(x @ P[:size, :size] @ x + 2 * q[:size] @ x + c) / 2


def seconds_of_b(cells: int, gamma: float) -> float:
    started = time.perf_counter()
    dense_riccati(PaperProblem.on_grid(2, cells), gamma)
    return time.perf_counter() - started
