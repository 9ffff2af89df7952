"""Baseline C: paper_2d without noise, by dolfinx-adjoint and L-BFGS.

The package is optional; docs/performance.md says how to install it.
"""

import time

from mpi4py import MPI

import h5py  # noqa: F401  (where Numba is installed, it must come before dolfinx.fem.petsc)

# isort: split
import dolfinx_adjoint as dxa
import numpy as np
import pyadjoint
import ufl
from baselines import ALPHA, BETA, Array
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.mesh import create_unit_square

# The matrix never changes, so its first factor serves every step.
FACTOR_ONCE = {"ksp_type": "preonly", "pc_type": "cholesky", "ksp_reuse_preconditioner": True}


def optimal_cost(cells: int, steps: int = 60) -> float:
    """Return the least cost on the unit square, with this many cells along each side."""
    mesh = create_unit_square(MPI.COMM_WORLD, cells, cells)
    tau = 1 / steps
    space = fem.functionspace(mesh, ("Lagrange", 1))
    w = ufl.TrialFunction(space)
    v = ufl.TestFunction(space)
    boundary_dofs = fem.locate_dofs_geometrical(
        space, lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 0.5 - 1e-9
    )
    dirichlet = [fem.dirichletbc(0.0, boundary_dofs, space)]

    def mass(u: ufl.core.expr.Expr) -> ufl.Form:
        return ufl.inner(u, v) * ufl.dx

    def stiffness(u: ufl.core.expr.Expr) -> ufl.Form:
        return ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx

    def implicit(u: ufl.core.expr.Expr) -> ufl.Form:
        return mass(u) + tau**2 / 4 * stiffness(u)

    def explicit(u: ufl.core.expr.Expr) -> ufl.Form:
        return mass(u) - tau**2 / 4 * stiffness(u)

    # As in the package, data are interpolated into P3 and enter by their Ritz projection.
    cubic = fem.Function(fem.functionspace(mesh, ("Lagrange", 3)))
    x, y, _ = cubic.function_space.tabulate_dof_coordinates().T
    ritz = LinearProblem(
        stiffness(w),
        stiffness(cubic),
        bcs=dirichlet,
        petsc_options_prefix="r",
        petsc_options=FACTOR_ONCE,
    )

    def function(values: Array | float = 0.0) -> dxa.Function:
        result = dxa.Function(space)
        result.x.array[:] = values
        return result

    def projected(profile: Array) -> Array:
        """Return the Ritz projection of profile(x) · sin(πy)."""
        cubic.x.array[:] = profile * np.sin(np.pi * y)
        return ritz.solve().x.array.copy()

    shape = projected(np.sin(3 * np.pi * x))
    targets = [function(shape * (0.5 + np.cos(2 * np.pi * n * tau))) for n in range(steps + 1)]
    controls = [function() for _ in range(steps)]
    X = function(projected(x**2 * (1 - x)))
    X_before = function()
    X_next = function()
    U = function()
    U_before = function()

    def step(load: ufl.Form) -> dxa.LinearProblem:
        options = {"petsc_options": FACTOR_ONCE, "adjoint_petsc_options": FACTOR_ONCE}
        return dxa.LinearProblem(implicit(w), load, bcs=dirichlet, u=X_next, **options)

    # With the velocity eliminated, the midpoint rule takes one solve a step.
    first_step = step(explicit(X) + tau**2 / 2 * mass(U))
    later_step = step(2 * explicit(X) - implicit(X_before) + tau**2 / 2 * mass(U + U_before))
    cost = 0.0
    for n, control in enumerate(controls):
        dxa.assign(control, U)
        cost += dxa.assemble_scalar(tau / 2 * ((X - targets[n]) ** 2 + ALPHA * U**2) * ufl.dx)
        if n == 0:
            first_step.solve()
        else:
            later_step.solve()
        # The source comes first, and the destination second.
        dxa.assign(X, X_before)
        dxa.assign(X_next, X)
        dxa.assign(U, U_before)
    cost += dxa.assemble_scalar(BETA / 2 * (X - targets[-1]) ** 2 * ufl.dx)

    reduced = pyadjoint.ReducedFunctional(cost, [pyadjoint.Control(u) for u in controls])
    # SciPy sees nodal values, so the cost is scaled to make its Hessian of order one.
    scale = cells**2 / tau
    options = {"ftol": 1e-10, "gtol": 0.0, "maxcor": 30}
    optimum = pyadjoint.minimize(reduced, "L-BFGS-B", scale, options=options)
    return float(reduced(optimum)) / reduced.scale


def seconds_and_cost(cells: int) -> tuple[float, float]:
    """Return the time that `optimal_cost` takes, and its result."""
    started = time.perf_counter()
    cost = optimal_cost(cells)
    return time.perf_counter() - started, cost
