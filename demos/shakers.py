"""Two shakers and two noisy sensors damp a membrane, and their LQG controller is saved.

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
half_width = 0.1875
half_height = 0.25
patches = [f"abs(x - {c}) < {half_width} and abs(y - 0.5) < {half_height}" for c in centres]
force_density = 5
noises = np.array([0.005, 0.05])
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
    actuators=[slq.Actuator(region=patch, shape=force_density) for patch in patches],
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
indicators = [
    ufl.conditional(ufl.And(abs(x - centre) < half_width, abs(y - 0.5) < half_height), 1, 0)
    for centre in centres
]
impulse = sum(tau * force_density * indicators[k] * u[k] + gusts[k] * dW[k] for k in range(2))
mass_factor = 1 + tau * damping / 2
stiffness_factor = tau * viscosity / 2 + tau**2 / 4
boundary_dofs = fem.locate_dofs_topological(space, 1, exterior_facet_indices(mesh.topology))
step = LinearProblem(
    (mass_factor * w * v + stiffness_factor * ufl.inner(ufl.grad(w), ufl.grad(v))) * ufl.dx,
    ((V + impulse / 2) * v - tau / 2 * ufl.inner(ufl.grad(X), ufl.grad(v))) * ufl.dx,
    bcs=[fem.dirichletbc(0.0, boundary_dofs, space)],
    petsc_options_prefix="plant_",
    petsc_options={"ksp_type": "cg", "ksp_rtol": 1e-12, "ksp_error_if_not_converged": True},
)
area = 4 * half_width * half_height
sensor_forms = fem.form([indicators[0] * X / area * ufl.dx, indicators[1] * V / area * ufl.dx])
squared_displacement = fem.form(X**2 * ufl.dx)


def integrate(form: fem.Form) -> float:
    """Return the value of a functional, summed over all ranks."""
    return mesh.comm.allreduce(fem.assemble_scalar(form))


cost = 0.0
for increments in planned.increments:
    # The Wiener increments of the gusts come first, and then those of the sensors' noise.
    gust_increments, sensor_increments = np.split(increments, [len(gusts)])
    signals = np.array([integrate(form) for form in sensor_forms])
    u.value = controller.step(signals + noises * sensor_increments / tau)
    dW.value = gust_increments
    cost += tau / 2 * (integrate(squared_displacement) + alpha * u.value @ u.value)
    mean_velocity = step.solve().x.array
    X.x.array[:] += tau * mean_velocity
    V.x.array[:] = 2 * mean_velocity - V.x.array

# The same controller, evaluated on a plant that it was not designed for.
stiffer = slq.solve(replace(problem, speed=1.05), projection="l2", controller=controller)
costs = {
    "uncontrolled cost": solution.uncontrolled_cost,
    "optimal cost": solution.expected_cost,
    "cost of state feedback": solution.full_state_cost,
    "if the speed is 5% higher": stiffer.expected_cost,
    "path 0, as planned": planned.cost,
    "path 0, in our own loop": cost,
}
if mesh.comm.rank == 0:
    for name, value in costs.items():
        print(f"{name}: {value:.9f}")
