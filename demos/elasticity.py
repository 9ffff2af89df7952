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
    """Clamped unknowns stay in, with stiffness alone and no load, and so never move."""
    assembled = assemble_matrix(fem.form(form), bcs=[clamp], diag=diagonal)
    assembled.assemble()
    return assembled


def vector(form: ufl.Form) -> PETSc.Vec:
    assembled = assemble_vector(fem.form(form))
    assembled.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    clamp.set(assembled.array_w)
    return assembled


shear = young / (2 + 2 * poisson)
lame = young * poisson / ((1 + poisson) * (1 - 2 * poisson))
strains = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
elastic = (2 * shear * strains + lame * ufl.div(u) * ufl.div(v)) * ufl.dx
square = ufl.inner(u, v) * ufl.dx
M = matrix(density * square)
K = matrix(elastic, diagonal=young)
on_tip = [vector(v[k] / (width * height) * tip) for k in (1, 2)]

plant = slq.Plant(
    mass=M,
    stiffness=K,
    damping=1.0 * M + 1e-5 * K,
    actuators=on_tip,
    noise=[vector(100 * v[k] * ufl.dx) for k in (1, 2)],
    velocity_sensors=on_tip,
    sensor_noise=1e-5,
    # The mean square displacement. One newton costs as much as 10 µm.
    displacement_cost=matrix(1 / (length * width * height) * square),
    effort=1e-10,
)
design = slq.design(plant, order=4, sample_time=5e-4)

if arm.comm.rank == 0:
    costs = {"uncontrolled": design.uncontrolled_cost, "controlled": design.cost}
    for name, cost in (costs | {"best of any order": design.optimal_cost}).items():
        print(f"{name}, in µm²: {1e12 * cost:.4f}")
    print(f"peak of the sensitivity: {design.peak:.3f}")
