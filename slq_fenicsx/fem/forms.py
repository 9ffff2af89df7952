"""The two bilinear forms of the wave equation, and their coefficients."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from slq_fenicsx.arrays import Array, Indices
from slq_fenicsx.errors import InputError
from slq_fenicsx.fem.jit import compile_form
from slq_fenicsx.fields import Field, Formula, FunctionField, Nodes
from slq_fenicsx.parallel import shared_errors

type Coefficient = fem.Constant | fem.Function


def mass_form(
    trial: fem.FunctionSpace, test: fem.FunctionSpace, weight: Coefficient | float = 1.0
) -> ufl.Form:
    """∫ w u v"""
    return weight * ufl.inner(ufl.TrialFunction(trial), ufl.TestFunction(test)) * ufl.dx


def stiffness_form(
    trial: fem.FunctionSpace, test: fem.FunctionSpace, speed: Coefficient
) -> ufl.Form:
    """∫ c² ∇u·∇v"""
    u, v = ufl.TrialFunction(trial), ufl.TestFunction(test)
    return speed**2 * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx


def measure(mesh: Mesh) -> float:
    """The length, area or volume."""
    form = compile_form(fem.Constant(mesh, 1.0) * ufl.dx, mesh.comm)
    return float(mesh.comm.allreduce(fem.assemble_scalar(form)))


def indicator(mesh: Mesh, cells: Indices) -> fem.Function:
    space = fem.functionspace(mesh, ("DG", 0))
    function = fem.Function(space)
    function.x.array[space.dofmap.list[cells]] = 1.0
    return function


def speed_coefficient(mesh: Mesh, pieces: list[tuple[Indices, Field]]) -> Coefficient:
    """The speed at quadrature points inside the cells, so that jumps between cells stay sharp."""
    first = pieces[0][1]
    if len(pieces) == 1 and isinstance(first, Formula) and not first.variables:
        return fem.Constant(mesh, float(_positive_values(first, Nodes(np.zeros((3, 1))))[0]))

    element = basix.ufl.quadrature_element(mesh.basix_cell(), scheme="Gauss-Jacobi", degree=5)
    space = fem.functionspace(mesh, element)
    speed, nodes = fem.Function(space), Nodes.of(space)
    for cells, field in pieces:
        dofs = space.dofmap.list[cells].ravel()
        with shared_errors(mesh.comm):
            if isinstance(field, FunctionField):
                speed.x.array[dofs] = _positive_values(field, nodes, dofs)
            else:
                speed.x.array[dofs] = _positive_values(field, Nodes(nodes.x[:, dofs]))
    return speed


def _positive_values(field: Field, nodes: Nodes, chosen: Indices | slice = slice(None)) -> Array:
    values = field.values(nodes)[chosen]
    if (values <= 0).any():
        raise InputError(f"{field.key}: must be positive everywhere, but falls to {values.min():g}")
    return values
