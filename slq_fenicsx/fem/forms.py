"""Forms and measures that every medium needs, and their assembly."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, meshtags

from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.linalg.sparse import SparseMatrix
from slq_fenicsx.model.boundary import Facets
from slq_fenicsx.runtime.arrays import Indices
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
    u = ufl.TrialFunction(trial)
    v = ufl.TestFunction(test)
    return weight * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx


def facet_measure(mesh: Mesh, facets: Facets) -> ufl.Measure:
    entities = np.column_stack(facets).astype(np.int32).ravel()
    return ufl.ds(1, domain=mesh, subdomain_data=[(1, entities)])


def inner_measure(mesh: Mesh, without: Indices) -> ufl.Measure:
    """All inner facets but some."""
    facets = mesh.topology.index_map(dimension := mesh.topology.dim - 1)
    kept = np.setdiff1d(np.arange(facets.size_local + facets.num_ghosts), without).astype(np.int32)
    return ufl.dS(1, domain=mesh, subdomain_data=meshtags(mesh, dimension, kept, 1))


def nodes_on(space: fem.FunctionSpace, entities: dict[int, Indices]) -> Indices:
    """The local nodes of some entities, which are listed by their dimension."""
    topology = space.mesh.topology
    nodes = [np.zeros(0, dtype=np.int32)]
    for dimension, some in entities.items():
        if space.mesh.comm.allreduce(len(some)):
            topology.create_connectivity(dimension, topology.dim)
            nodes.append(fem.locate_dofs_topological(space, dimension, some.astype(np.int32)))
    return np.unique(np.concatenate(nodes))


def measure(mesh: Mesh, weight: Weight | None = None) -> float:
    """The length, area or volume, or the integral of a weight."""
    form = compile_form((fem.Constant(mesh, 1.0) if weight is None else weight) * ufl.dx, mesh.comm)
    return float(mesh.comm.allreduce(fem.assemble_scalar(form)))


def assemble(space: FreeSpace, form: ufl.Form) -> SparseMatrix:
    """The matrix of a form, on the free unknowns."""
    assembled = fem.assemble_matrix(compile_form(form, space.comm))
    assembled.scatter_reverse()
    starts = assembled.indptr[: space.index_map.size_local + 1]
    columns = assembled.index_map(1).local_to_global(assembled.indices[: starts[-1]])
    values = assembled.data[: starts[-1]]
    owned = len(starts) - 1
    if space.ties:
        from scipy import sparse

        rows = sparse.csr_array((values, columns, starts), (owned, space.index_map.size_global))
        rows = space.ties.condensed(rows).sorted_indices()
        starts = rows.indptr
        columns = rows.indices
        values = rows.data
    starts = np.pad(starts, (0, space.own_absorbers), "edge")
    kept = np.append(space.free, owned + np.arange(space.own_absorbers))
    return SparseMatrix.of_rows(space, (starts, columns, values), kept)
