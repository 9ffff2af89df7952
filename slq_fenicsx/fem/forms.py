"""The bilinear forms and integration measures that all media share, and their assembly."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, meshtags

from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.linalg.sparse import SparseMatrix
from slq_fenicsx.model.boundary import Facets
from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.runtime.jit import compile_form

#: A scalar factor of an integrand.
type Weight = ufl.core.expr.Expr | float

# The tag of the one subdomain that a restricted measure has.
_SUBDOMAIN = 1


def mass_form(
    trial: fem.FunctionSpace,
    test: fem.FunctionSpace,
    weight: Weight = 1.0,
    measure: ufl.Measure = ufl.dx,
) -> ufl.Form:
    """Return the bilinear form ∫ weight u v, by default over all cells."""
    return weight * ufl.inner(ufl.TrialFunction(trial), ufl.TestFunction(test)) * measure


def stiffness_form(trial: fem.FunctionSpace, test: fem.FunctionSpace, weight: Weight) -> ufl.Form:
    """Return the bilinear form ∫ weight ∇u·∇v dx."""
    u = ufl.TrialFunction(trial)
    v = ufl.TestFunction(test)
    return weight * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx


def facet_measure(mesh: Mesh, facets: Facets) -> ufl.Measure:
    """Return the measure ds on some facets, each seen from the cell that it is listed with."""
    cell_facet_pairs = np.column_stack([facets.cells, facets.local_facets]).astype(np.int32).ravel()
    return ufl.ds(_SUBDOMAIN, domain=mesh, subdomain_data=[(_SUBDOMAIN, cell_facet_pairs)])


def interior_facet_measure(mesh: Mesh, excluded: Indices) -> ufl.Measure:
    """Return the measure dS on all interior facets but the excluded ones."""
    dimension = mesh.topology.dim - 1
    index_map = mesh.topology.index_map(dimension)
    local_facets = np.arange(index_map.size_local + index_map.num_ghosts)
    included = np.setdiff1d(local_facets, excluded).astype(np.int32)
    tags = meshtags(mesh, dimension, included, _SUBDOMAIN)
    return ufl.dS(_SUBDOMAIN, domain=mesh, subdomain_data=tags)


def integrate(mesh: Mesh, weight: Weight | None = None) -> float:
    """Integrate a weight over the mesh on all ranks. Without one, give the mesh's measure."""
    integrand = fem.Constant(mesh, 1.0) if weight is None else weight
    form = compile_form(integrand * ufl.dx, mesh.comm)
    return float(mesh.comm.allreduce(fem.assemble_scalar(form)))


def assemble_local_load(space: FreeSpace, form: ufl.Form) -> Array:
    """Assemble a linear form over this rank's cells, at all its local nodes."""
    return np.array(fem.assemble_vector(compile_form(form, space.comm)).array)


def assemble_matrix(space: FreeSpace, form: ufl.Form) -> SparseMatrix:
    """Assemble a symmetric bilinear form on the unknowns. The rows of the absorbers are zero."""
    assembled = fem.assemble_matrix(compile_form(form, space.comm))
    assembled.scatter_reverse()

    # The owned rows in CSR form, with global column numbers.
    owned_count = space.index_map.size_local
    row_starts = assembled.indptr[: owned_count + 1]
    entry_count = row_starts[-1]
    columns = assembled.index_map(1).local_to_global(assembled.indices[:entry_count])
    values = assembled.data[:entry_count]

    if space.constraints is not None:
        from scipy import sparse

        shape = (owned_count, space.index_map.size_global)
        rows = sparse.csr_array((values, columns, row_starts), shape)
        rows = space.constraints.condense_matrix(rows).sorted_indices()
        row_starts = rows.indptr
        columns = rows.indices
        values = rows.data

    # Repeating the last start appends an empty row for each absorber.
    row_starts = np.pad(row_starts, (0, space.owned_absorber_count), "edge")
    absorber_rows = owned_count + np.arange(space.owned_absorber_count)
    unknown_rows = np.append(space.free_nodes, absorber_rows)
    return SparseMatrix.from_csr(space, (row_starts, columns, values), unknown_rows)
