"""Closing the loop: the feedback law steers a simulation that is written here, in plain DOLFINx.

Halfway through, the membrane gets an impulse that is not in the model. The feedback law sees it
in the state and responds. An open-loop control, which was computed beforehand, cannot.

python demos/closed_loop.py [--cells 24] [--steps 60]
"""

import argparse
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.mesh import create_unit_square, exterior_facet_indices

import slq_fenicsx as slq

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=24)
parser.add_argument("--steps", type=int, default=60)
options = parser.parse_args()

mesh = create_unit_square(MPI.COMM_WORLD, options.cells, options.cells)
final_time = 2.0
alpha = 1e-3
gamma = 0.5
problem = slq.Problem(
    mesh,
    final_time=final_time,
    steps=options.steps,
    alpha=alpha,
    displacement="sin(pi*x)*sin(pi*y)",
    gamma=gamma,
)
solution = slq.solve(problem)
planned = solution.path(seed=0)

# Our own plant: one implicit midpoint step, solved for the mean velocity (V' + V)/2.
space = solution.space
tau = final_time / options.steps
X = fem.Function(space)  # displacement
V = fem.Function(space)  # velocity
U = fem.Function(space)  # control
bump = fem.Function(space)  # shape of the unmodelled impulse
bump.interpolate(lambda x: np.exp(-40 * ((x[0] - 0.3) ** 2 + (x[1] - 0.6) ** 2)))
dW = fem.Constant(mesh, 0.0)
amplitude = fem.Constant(mesh, 0.0)
w = ufl.TrialFunction(space)
v = ufl.TestFunction(space)
impulse = tau * U + gamma * X * dW + amplitude * bump
boundary_dofs = fem.locate_dofs_topological(space, 1, exterior_facet_indices(mesh.topology))
step = LinearProblem(
    (w * v + tau**2 / 4 * ufl.inner(ufl.grad(w), ufl.grad(v))) * ufl.dx,
    ((V + impulse / 2) * v - tau / 2 * ufl.inner(ufl.grad(X), ufl.grad(v))) * ufl.dx,
    bcs=[fem.dirichletbc(0.0, boundary_dofs, space)],
    petsc_options_prefix="plant_",
    petsc_options={"ksp_type": "cg", "ksp_rtol": 1e-12, "ksp_error_if_not_converged": True},
)
running_cost = fem.form(tau / 2 * (X**2 + alpha * U**2) * ufl.dx)


def simulate(control: Callable[[int], fem.Function], strength: float) -> float:
    """Return the cost of one path, under `control(n)` and with an impulse of this strength."""
    X.x.array[:] = planned.displacement[0].x.array
    V.x.array[:] = 0.0
    cost = 0.0
    for n in range(options.steps):
        U.x.array[:] = control(n).x.array
        cost += mesh.comm.allreduce(fem.assemble_scalar(running_cost))
        dW.value = planned.increments[n, 0]
        amplitude.value = strength if n == options.steps // 2 else 0.0
        mean_velocity = step.solve().x.array
        X.x.array[:] += tau * mean_velocity
        V.x.array[:] = 2 * mean_velocity - V.x.array
    return cost


def closed_loop(n: int) -> fem.Function:
    """Return the optimal control at step n, for the state that the simulation is in."""
    return solution.feedback(n, X, V)


def open_loop(n: int) -> fem.Function:
    """Return the control that was planned for step n."""
    return planned.control[n]


costs = {
    "planned cost": planned.cost,
    "closed loop, as planned": simulate(closed_loop, strength=0.0),
    "closed loop, with the impulse": simulate(closed_loop, strength=30.0),
    "open loop, with the impulse": simulate(open_loop, strength=30.0),
}
if mesh.comm.rank == 0:
    for name, cost in costs.items():
        print(f"{name}: {cost:.9f}")
