"""The two bilinear forms of the wave equation, and their coefficients."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from slq_fenicsx.model.fields.base import Field, Nodes
from slq_fenicsx.model.fields.formula import Formula
from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.jit import compile_form
from slq_fenicsx.runtime.parallel import shared_errors

type Coefficient = fem.Constant | fem.Function


def mass_form(
    trial: fem.FunctionSpace, test: fem.FunctionSpace, weight: Coefficient | float = 1.0
) -> ufl.Form:
    """∫ w u v"""
    return weight * ufl.inner(ufl.TrialFunction(trial), ufl.TestFunction(test)) * ufl.dx


def stiffness_form(
    trial: fem.FunctionSpace, test: fem.FunctionSpace, speed: Coefficient | float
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
        return fem.Constant(mesh, _positive(first.key, first.values(Nodes(np.zeros((3, 1)))))[0])

    element = basix.ufl.quadrature_element(mesh.basix_cell(), scheme="Gauss-Jacobi", degree=5)
    space = fem.functionspace(mesh, element)
    speed, places = fem.Function(space), space.element.interpolation_points
    for cells, field in pieces:
        with shared_errors(mesh.comm):
            values = field.values(Nodes.in_cells(mesh, cells, places))
            speed.x.array[space.dofmap.list[cells].ravel()] = _positive(field.key, values)
    return speed


def _positive(key: str, values: Array) -> Array:
    if (values <= 0).any():
        raise InputError(f"{key}: must be positive everywhere, but falls to {values.min():g}")
    return values
