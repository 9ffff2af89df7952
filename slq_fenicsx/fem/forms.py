"""The forms of the wave equation."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from slq_fenicsx.model.boundary import Facets
from slq_fenicsx.runtime.jit import compile_form

type Weight = ufl.core.expr.Expr | float


def mass_form(
    trial: fem.FunctionSpace,
    test: fem.FunctionSpace,
    weight: Weight = 1.0,
    measure: ufl.Measure = ufl.dx,
) -> ufl.Form:
    """∫ w u v"""
    return weight * ufl.inner(ufl.TrialFunction(trial), ufl.TestFunction(test)) * measure


def stiffness_form(trial: fem.FunctionSpace, test: fem.FunctionSpace, speed: Weight) -> ufl.Form:
    """∫ c² ∇u·∇v"""
    u, v = ufl.TrialFunction(trial), ufl.TestFunction(test)
    return speed**2 * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx


def facet_measure(mesh: Mesh, facets: Facets) -> ufl.Measure:
    entities = np.column_stack(facets).astype(np.int32).ravel()
    return ufl.ds(1, domain=mesh, subdomain_data=[(1, entities)])


def measure(mesh: Mesh) -> float:
    """The length, area or volume."""
    form = compile_form(fem.Constant(mesh, 1.0) * ufl.dx, mesh.comm)
    return float(mesh.comm.allreduce(fem.assemble_scalar(form)))
