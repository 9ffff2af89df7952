"""Two shakers and two noisy sensors calm a membrane, and their controller is taken away.

The saved controller then steers a simulation that is written here, in plain DOLFINx.

python demos/shakers.py [--cells 32] [--steps 240] [-o results/shakers]
"""

import argparse
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.mesh import create_rectangle, exterior_facet_indices

import slq_fenicsx as slq

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=32, help="across; a multiple of 8")
parser.add_argument("--steps", type=int, default=240)
parser.add_argument("-o", "--output", type=Path, default=Path("results/shakers"))
options = parser.parse_args()

mesh = create_rectangle(MPI.COMM_WORLD, [[0, 0], [1.5, 1]], [options.cells * 3 // 2, options.cells])
x, y = ufl.SpatialCoordinate(mesh)
gusts = [ufl.sin(k * ufl.pi * x / 1.5) * ufl.sin(ufl.pi * y) for k in (1, 2)]
centres = (0.4375, 1.0625)
noises = (0.005, 0.05)
patches = [f"abs(x - {centre}) < 0.1875 and abs(y - 0.5) < 0.25" for centre in centres]
tau = 0.05
alpha = 1e-3
damping = 0.02
viscosity = 0.002

# Each sensor reads the mean over a shaker's patch.
problem = slq.Problem(
    mesh,
    final_time=tau * options.steps,
    steps=options.steps,
    alpha=alpha,
    damping=damping,
    viscosity=viscosity,
    sigma=gusts,
    actuators=[slq.Actuator(region=patch, shape=5) for patch in patches],
    sensors=[
        slq.Sensor(region=patches[0], quantity="displacement", noise=noises[0]),
        slq.Sensor(region=patches[1], quantity="velocity", noise=noises[1]),
    ],
)
solution = slq.solve(problem, projection="l2")
planned = solution.path(seed=0)
slq.write_paraview(
    options.output / "shakers.pvd",
    planned,
    every=4,
    uncontrolled=solution.path(0, controlled=False),
)
solution.controller().save(options.output / "controller.mat")
controller = slq.Controller.load(options.output / "controller.mat")

# Our own plant: one implicit midpoint step, solved for the mean velocity w = (V' + V)/2.
space = solution.space
X = fem.Function(space)
V = fem.Function(space)
u = fem.Constant(mesh, np.zeros(2))
dW = fem.Constant(mesh, np.zeros(2))
w = ufl.TrialFunction(space)
v = ufl.TestFunction(space)
inside = [ufl.conditional(ufl.And(abs(x - c) < 0.1875, abs(y - 0.5) < 0.25), 1, 0) for c in centres]
push = sum(tau * 5 * inside[k] * u[k] + gusts[k] * dW[k] for k in range(2))
stiff = tau * viscosity / 2 + tau**2 / 4
step = LinearProblem(
    ((1 + tau * damping / 2) * w * v + stiff * ufl.inner(ufl.grad(w), ufl.grad(v))) * ufl.dx,
    ((V + push / 2) * v - tau / 2 * ufl.inner(ufl.grad(X), ufl.grad(v))) * ufl.dx,
    bcs=[
        fem.dirichletbc(
            0.0, fem.locate_dofs_topological(space, 1, exterior_facet_indices(mesh.topology)), space
        )
    ],
    petsc_options_prefix="plant_",
    petsc_options={"ksp_type": "cg", "ksp_rtol": 1e-12, "ksp_error_if_not_converged": True},
)
area = 0.375 * 0.5
meters = fem.form([inside[0] * X / area * ufl.dx, inside[1] * V / area * ufl.dx, X**2 * ufl.dx])

cost = 0.0
for increments in planned.increments:
    *signals, square = (mesh.comm.allreduce(fem.assemble_scalar(meter)) for meter in meters)
    u.value = controller.step(signals + np.array(noises) * increments[2:] / tau)
    dW.value = increments[:2]
    cost += tau / 2 * (square + alpha * u.value @ u.value)
    mean_velocity = step.solve().x.array
    X.x.array[:] += tau * mean_velocity
    V.x.array[:] = 2 * mean_velocity - V.x.array

stiffer = slq.solve(replace(problem, speed=1.05), projection="l2", controller=controller)
costs = {
    "uncontrolled cost": solution.uncontrolled_cost,
    "optimal cost": solution.expected_cost,
    "if the whole state were seen": solution.full_state_cost,
    "if the speed is 5% higher": stiffer.expected_cost,
    "path 0, as planned": planned.cost,
    "path 0, in our own loop": cost,
}
if mesh.comm.rank == 0:
    for name, value in costs.items():
        print(f"{name}: {value:.9f}")
