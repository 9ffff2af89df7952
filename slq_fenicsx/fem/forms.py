"""Forms and measures that every medium needs, and their assembly."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.linalg.sparse import Sparse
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


def stiffness_form(trial: fem.FunctionSpace, test: fem.FunctionSpace, weight: Weight) -> ufl.Form:
    """∫ w ∇u·∇v"""
    u, v = ufl.TrialFunction(trial), ufl.TestFunction(test)
    return weight * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx


def facet_measure(mesh: Mesh, facets: Facets) -> ufl.Measure:
    entities = np.column_stack(facets).astype(np.int32).ravel()
    return ufl.ds(1, domain=mesh, subdomain_data=[(1, entities)])


def measure(mesh: Mesh, weight: Weight | None = None) -> float:
    """The length, area or volume, or the integral of a weight."""
    form = compile_form((fem.Constant(mesh, 1.0) if weight is None else weight) * ufl.dx, mesh.comm)
    return float(mesh.comm.allreduce(fem.assemble_scalar(form)))


def assemble(space: FreeSpace, form: ufl.Form) -> Sparse:
    """The matrix of a form, on the free unknowns."""
    assembled = fem.assemble_matrix(compile_form(form, space.comm))
    assembled.scatter_reverse()
    starts = assembled.indptr[: space.index_map.size_local + 1]
    columns = assembled.index_map(1).local_to_global(assembled.indices[: starts[-1]])
    return Sparse.of_rows(space, (starts, columns, assembled.data[: starts[-1]]), space.free)
