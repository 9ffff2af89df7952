"""Any structure: 3D elasticity, assembled here in plain DOLFINx, and a controller for it.

A steel arm is clamped at one end and shaken sideways. Two shakers push on its tip, where two
sensors read its velocity.

python demos/elasticity.py [--cells 20]
"""

import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from petsc4py import PETSc

import slq_fenicsx as slq

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=20)
options = parser.parse_args()

length = 1.0
width = 0.05
height = 0.03
young = 210e9
poisson = 0.3
density = 7850.0
corners = [np.zeros(3), np.array([length, width, height])]
arm = mesh.create_box(MPI.COMM_WORLD, corners, [options.cells, 2, 2], mesh.CellType.hexahedron)
space = fem.functionspace(arm, ("Lagrange", 2, (3,)))
u = ufl.TrialFunction(space)
v = ufl.TestFunction(space)

root = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
clamp = fem.dirichletbc(np.zeros(3), root, space)
end = mesh.locate_entities_boundary(arm, 2, lambda x: np.isclose(x[0], length))
tip = ufl.ds(1, domain=arm, subdomain_data=mesh.meshtags(arm, 2, np.sort(end), 1))


def matrix(form: ufl.Form, diagonal: float = 0.0) -> PETSc.Mat:
    """Assemble a bilinear form, with `diagonal` in the rows of the clamped unknowns.

    Those unknowns stay in the plant. They get stiffness but neither mass nor load, so never move.
    """
    assembled = assemble_matrix(fem.form(form), bcs=[clamp], diag=diagonal)
    assembled.assemble()
    return assembled


def vector(form: ufl.Form) -> PETSc.Vec:
    """Assemble a linear form, with zeros at the clamped unknowns."""
    assembled = assemble_vector(fem.form(form))
    assembled.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    clamp.set(assembled.array_w)
    return assembled


shear_modulus = young / (2 + 2 * poisson)
lame_lambda = young * poisson / ((1 + poisson) * (1 - 2 * poisson))
strain_product = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
elasticity = (2 * shear_modulus * strain_product + lame_lambda * ufl.div(u) * ufl.div(v)) * ufl.dx
l2_product = ufl.inner(u, v) * ufl.dx
M = matrix(density * l2_product)
K = matrix(elasticity, diagonal=young)

# A unit force that is spread over the tip is also the row that reads the tip's mean motion.
sideways = (1, 2)  # the y and z components
on_tip = [vector(v[k] / (width * height) * tip) for k in sideways]

plant = slq.Plant(
    mass=M,
    stiffness=K,
    damping=1.0 * M + 1e-5 * K,  # Rayleigh damping
    actuators=on_tip,
    noise=[vector(100 * v[k] * ufl.dx) for k in sideways],
    velocity_sensors=on_tip,
    sensor_noise=1e-5,
    # The mean square displacement. One newton costs as much as 10 µm.
    displacement_cost=matrix(1 / (length * width * height) * l2_product),
    effort=1e-10,
)
design = slq.design(plant, order=4, sample_time=5e-4)

if arm.comm.rank == 0:
    costs = {
        "uncontrolled": design.uncontrolled_cost,
        "controlled": design.cost,
        "LQG lower bound": design.optimal_cost,
    }
    for name, cost in costs.items():
        print(f"{name}, in µm²: {1e12 * cost:.4f}")
    print(f"peak sensitivity: {design.peak:.3f}")
