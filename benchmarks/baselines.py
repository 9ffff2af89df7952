"""Two baselines for the paper's problem, as a competent user would write them in SciPy.

A is the paper's gradient method, and B a Riccati recursion on dense matrices. The formulas are in
docs/method.md, and tests/test_benchmarks.py checks both against the package. The paper is
A. Chaudhary's, arXiv:2510.24876.
"""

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

# The parameters of the paper's example.
ALPHA = 0.01
BETA = 9.0
KAPPA = 2.8
NOISE_COMPONENTS = 10
STEPS = 60
ITERATIONS = 10


@dataclass
class PaperProblem:
    """The paper's data, times sines in y and z, interpolated at the interior vertices.

    Attributes:
        M: Mass matrix.
        K: Stiffness matrix.
        tau: Time step.
        x: First coordinate of each vertex.
        initial_displacement: Shape (vertices,).
        target: Shape (steps + 1, vertices).
        sigma: Shape (steps, noise components, vertices).
    """

    M: csr_matrix
    K: csr_matrix
    tau: float
    x: Array
    initial_displacement: Array
    target: Array
    sigma: Array

    @classmethod
    def on_grid(cls, dimension: int, cells: int, steps: int = STEPS) -> "PaperProblem":
        """Assemble the problem on the unit interval, square or cube, with `cells` along a side."""
        create = (create_unit_interval, create_unit_square, create_unit_cube)[dimension - 1]
        space = fem.functionspace(create(MPI.COMM_SELF, *[cells] * dimension), ("Lagrange", 1))
        u = ufl.TrialFunction(space)
        v = ufl.TestFunction(space)
        points = space.tabulate_dof_coordinates()[:, :dimension]
        free = np.flatnonzero((np.abs(points - 0.5) < 0.5 - 1e-9).all(axis=1))

        def assemble(integrand: ufl.core.expr.Expr) -> csr_matrix:
            return fem.assemble_matrix(fem.form(integrand * ufl.dx)).to_scipy()[free][:, free]

        x = points[free, 0]
        transverse = np.sin(np.pi * points[free, 1:]).prod(axis=1)
        t = np.linspace(0, 1, steps + 1)[:, None]
        k = np.arange(2, NOISE_COMPONENTS + 2)[:, None, None]
        sigma = 2 * np.sin(k * np.pi * x) * (1 + x) * transverse * np.cos(k * np.pi * t[:-1] / 2)
        target = np.sin(3 * np.pi * x) * transverse * (0.5 + np.cos(2 * np.pi * t))
        return cls(
            M=assemble(u * v),
            K=assemble(ufl.inner(ufl.grad(u), ufl.grad(v))),
            tau=1 / steps,
            x=x,
            initial_displacement=x**2 * (1 - x) * transverse,
            target=target,
            sigma=sigma.swapaxes(0, 1),
        )


class ArtificialIterates:
    """Baseline A: Algorithm 5.2 for one path, one right-hand side at a time.

    Copy k of the state feels the noise of the steps before k only, so that its adjoint is the
    conditional expectation which the gradient at step k needs.

    Attributes:
        controls: The controls of each copy k, from step k on. Before that it uses the path's.
        path_controls: The current iterate along the path, of shape (steps, vertices).
        solves: Number of linear solves so far.
    """

    def __init__(self, problem: PaperProblem, increments: Array) -> None:
        self.problem = problem
        self.steps = len(increments)
        matrix = (problem.M + problem.tau**2 / 4 * problem.K).tocsc()
        self.factor = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        self.impulses = np.einsum("ni,niv->nv", increments, problem.sigma)
        self.controls = [np.zeros((self.steps - k, len(problem.x))) for k in range(self.steps + 1)]
        self.path_controls = np.zeros((self.steps, len(problem.x)))
        self.solves = 0

    def _step(self, x: Array, v: Array, impulse: Array) -> tuple[Array, Array]:
        """Return the displacement and the velocity after one implicit midpoint step."""
        problem = self.problem
        self.solves += 1
        load = problem.M @ (v + impulse / 2) - problem.tau / 2 * (problem.K @ x)
        mean_velocity = self.factor.solve(load)
        return x + problem.tau * mean_velocity, 2 * mean_velocity - v

    def update_copy(self, k: int) -> None:
        """Take one gradient step in the controls of copy k: a forward sweep, and an adjoint one."""
        problem = self.problem
        controls = self.controls[k]
        x = problem.initial_displacement
        v = np.zeros_like(x)
        displacements = [x]
        for n in range(self.steps):
            if n < k:
                impulse = problem.tau * self.path_controls[n] + self.impulses[n]
            else:
                impulse = problem.tau * controls[n - k]
            x, v = self._step(x, v, impulse)
            displacements.append(x)

        # The adjoint (Y1, Y2) obeys the same scheme backwards, with Y2 in the place of X.
        y1 = np.zeros_like(x)
        y2 = np.zeros_like(x)
        for n in range(self.steps, k, -1):
            weight = BETA if n == self.steps else problem.tau
            y2, y1 = self._step(y2, y1, weight * (problem.target[n] - displacements[n]))
            control = controls[n - 1 - k]
            control -= (ALPHA * control - y2) / KAPPA

    def iterate(self) -> None:
        """Update all copies. The path's control at step k is then the first one of copy k."""
        for k in range(self.steps + 1):
            self.update_copy(k)
        self.path_controls = np.array([controls[0] for controls in self.controls[:-1]])


def artificial_iterates_seconds(dimension: int, cells: int, every: int) -> float:
    """Estimate the time that baseline A takes for the paper's ten iterations.

    Only one copy in `every` is timed, for one iteration. That is scaled by the number of solves.
    """
    started = time.perf_counter()
    problem = PaperProblem.on_grid(dimension, cells)
    increments = np.random.default_rng(0).normal(0, np.sqrt(problem.tau), (STEPS, NOISE_COMPONENTS))
    algorithm = ArtificialIterates(problem, increments)
    ready = time.perf_counter()
    for k in range(0, STEPS + 1, every):
        algorithm.update_copy(k)
    seconds_per_solve = (time.perf_counter() - ready) / algorithm.solves
    # A copy takes all steps forwards, and on average half of them backwards.
    all_solves = ITERATIONS * (STEPS + 1) * STEPS * 3 / 2
    return ready - started + all_solves * seconds_per_solve


def dense_riccati(problem: PaperProblem, gamma: float) -> float:
    """Baseline B: return the optimal expected cost, with the same γ for every noise component.

    This is the recursion under "Exact feedback" in docs/method.md, with its letters, but on all
    nodal values at once. The state z = (X, V) obeys z′ = Az + G·impulse, and the cost to go is
    ½(zᵀPz + 2qᵀz + c).
    """
    M = problem.M.toarray()
    K = problem.K.toarray()
    tau = problem.tau
    size = len(problem.x)
    S = scipy.linalg.solve(M + tau**2 / 4 * K, M, assume_a="pos")
    diagonal_block = 2 * S - np.eye(size)
    A = np.block([[diagonal_block, tau * S], [4 / tau * (S - np.eye(size)), diagonal_block]])
    G = np.vstack([tau / 2 * S, S])
    P = scipy.linalg.block_diag(BETA * M, 0 * M)
    q = np.zeros(2 * size)
    r = problem.target[-1]
    q[:size] = -BETA * M @ r
    c = BETA * r @ M @ r
    for n in reversed(range(len(problem.sigma))):
        r = problem.target[n]
        sigma = problem.sigma[n]
        PG = P @ G
        g = G.T @ PG
        b = A.T @ PG
        h = G.T @ q
        D = scipy.linalg.cho_factor(ALPHA * M + tau * g)
        offset = scipy.linalg.cho_solve(D, h)
        P = A.T @ P @ A - tau * b @ scipy.linalg.cho_solve(D, b.T)
        P[:size, :size] += tau * (M + NOISE_COMPONENTS * gamma**2 * g)
        q = A.T @ q - tau * b @ offset
        q[:size] += tau * (gamma * g @ sigma.sum(axis=0) - M @ r)
        c += tau * (r @ M @ r + np.sum(sigma @ g * sigma) - h @ offset)
    x = problem.initial_displacement
    return float(x @ P[:size, :size] @ x + 2 * q[:size] @ x + c) / 2


def dense_riccati_seconds(cells: int, gamma: float) -> float:
    """Return the time that baseline B takes on the unit square, including assembly."""
    started = time.perf_counter()
    dense_riccati(PaperProblem.on_grid(2, cells), gamma)
    return time.perf_counter() - started
