"""Closing the loop: the feedback law steers a simulation that is written here, in plain DOLFINx.

Halfway through, the membrane takes a blow that the model knows nothing of. The feedback law sees
it in the state and answers; a control that was computed beforehand cannot.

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
X, V, U, bump = (fem.Function(space) for _ in range(4))
bump.interpolate(lambda x: np.exp(-40 * ((x[0] - 0.3) ** 2 + (x[1] - 0.6) ** 2)))
dW = fem.Constant(mesh, 0.0)
blow = fem.Constant(mesh, 0.0)
w = ufl.TrialFunction(space)
v = ufl.TestFunction(space)
force = tau * U + gamma * X * dW + blow * bump
edge = fem.locate_dofs_topological(space, 1, exterior_facet_indices(mesh.topology))
step = LinearProblem(
    (w * v + tau**2 / 4 * ufl.inner(ufl.grad(w), ufl.grad(v))) * ufl.dx,
    ((V + force / 2) * v - tau / 2 * ufl.inner(ufl.grad(X), ufl.grad(v))) * ufl.dx,
    bcs=[fem.dirichletbc(0.0, edge, space)],
    petsc_options_prefix="plant_",
    petsc_options={"ksp_type": "cg", "ksp_rtol": 1e-12, "ksp_error_if_not_converged": True},
)
running_cost = fem.form(tau / 2 * (X**2 + alpha * U**2) * ufl.dx)


def simulate(control: Callable[[int], fem.Function], strength: float) -> float:
    X.x.array[:] = planned.displacement[0].x.array
    V.x.array[:] = 0.0
    cost = 0.0
    for n in range(options.steps):
        U.x.array[:] = control(n).x.array
        cost += mesh.comm.allreduce(fem.assemble_scalar(running_cost))
        dW.value = planned.increments[n, 0]
        blow.value = strength * (n == options.steps // 2)
        mean_velocity = step.solve().x.array
        X.x.array[:] += tau * mean_velocity
        V.x.array[:] = 2 * mean_velocity - V.x.array
    return cost


costs = {
    "planned cost": planned.cost,
    "closed loop, as planned": simulate(lambda n: solution.feedback(n, X, V), strength=0.0),
    "closed loop, with the blow": simulate(lambda n: solution.feedback(n, X, V), strength=30.0),
    "open loop, with the blow": simulate(lambda n: planned.control[n], strength=30.0),
}
if mesh.comm.rank == 0:
    for name, cost in costs.items():
        print(f"{name}: {cost:.9f}")
