"""Users' fields as coefficients of UFL forms.

Fields are sampled at points inside the cells, so that a jump along a facet stays sharp.
"""

from collections.abc import Callable

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from slq_fenicsx.fem.cells import MeshQuadrature, owned_cell_count
from slq_fenicsx.fem.reference_cell import (
    basis_values,
    reference_quadrature,
    reference_vertices,
    shifted_inwards,
)
from slq_fenicsx.model.boundary import Facets
from slq_fenicsx.model.fields.base import EvaluationPoints, Field
from slq_fenicsx.model.fields.formula import Formula
from slq_fenicsx.model.fields.symbolic import UflField
from slq_fenicsx.model.regions import PiecewiseField
from slq_fenicsx.runtime.arrays import Array, Indices, Mask
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.parallel import shared_errors

type Coefficient = fem.Constant | fem.Function
#: Takes a field's key and values, and raises an `InputError` if they are out of range.
type RangeCheck = Callable[[str, Array], None]

#: By the dimension of the cells, the degree of a rule with enough points to resolve a jump of a
#: coefficient inside a cell. The values are empirical.
JUMP_RESOLVING_DEGREE = {1: 255, 2: 25, 3: 11}

# Coefficients of facet integrals are fitted in this space, since a quadrature element has no values
# on the facets.
_PIECEWISE_QUADRATIC = ("DG", 2)


def require_positive(key: str, values: Array) -> None:
    """Raise an `InputError` unless all values are greater than zero."""
    if (values <= 0).any():
        raise InputError(f"{key}: must be positive everywhere, but falls to {values.min():g}")


def require_nonnegative(key: str, values: Array) -> None:
    """Raise an `InputError` if any value is negative."""
    if (values < 0).any():
        raise InputError(f"{key}: must be 0 or more everywhere, but falls to {values.min():g}")


def values_at(field: Field, x: Array) -> Array:
    """Evaluate a field that is not UFL at points of shape (n, 3)."""
    return field.values(EvaluationPoints(np.ascontiguousarray(x.T)))


def constant_value(field: Field) -> float:
    """Return the value of a field that is known to be constant."""
    origin = np.zeros((1, 3))
    return float(values_at(field, origin)[0])


def discontinuous_function(space: fem.FunctionSpace, values: Array) -> fem.Function:
    """Create a Function of a discontinuous space from a row of values for each owned cell."""
    function: fem.Function = fem.Function(space)
    owned_cell_nodes = space.dofmap.list[: len(values)]
    function.x.array[owned_cell_nodes] = values
    function.x.scatter_forward()
    return function


def piecewise_constant(mesh: Mesh, values: Array) -> fem.Function:
    """Create a Function from one value for each owned cell."""
    return discontinuous_function(fem.functionspace(mesh, ("DG", 0)), values[:, None])


def indicator(mesh: Mesh, cells: Indices) -> fem.Function:
    """Create the Function that is 1 on some owned cells and 0 elsewhere."""
    values = np.zeros(owned_cell_count(mesh))
    values[cells] = 1.0
    return piecewise_constant(mesh, values)


class FieldSampler:
    """Samples piecewise fields at the points of a quadrature rule, and makes coefficients.

    *Samples* are an array of shape (owned cells, quadrature points), or of shape () for a field
    that is constant on the whole mesh. All methods but `evaluate` are collective.

    Attributes:
        mesh: The mesh on which the fields are given.
        points: The quadrature points in the reference cell, shape (q, tdim).
        weights: Their weights, shape (q,).
    """

    def __init__(self, mesh: Mesh, element_degree: int) -> None:
        self.mesh = mesh
        # The rule is exact for a mass matrix with a cubic coefficient.
        self._element = basix.ufl.quadrature_element(
            mesh.basix_cell(), scheme="Gauss-Jacobi", degree=2 * element_degree + 3
        )
        points, weights = self._element.custom_quadrature()
        self.points: Array = np.asarray(points)
        self.weights: Array = np.asarray(weights)

    def sample(self, pieces: PiecewiseField, check: RangeCheck | None = None) -> Array:
        """Sample a piecewise field at the quadrature points. It is zero outside its pieces."""
        return self._sample_at(self.points, pieces, check)

    def sample_near_vertices(self, pieces: PiecewiseField) -> Array:
        """Sample a piecewise field just inside the vertices of each cell."""
        vertices = reference_vertices(self.mesh.basix_cell())
        return self._sample_at(shifted_inwards(vertices), pieces, check=None)

    def _sample_at(
        self, reference: Array, pieces: PiecewiseField, check: RangeCheck | None
    ) -> Array:
        mesh = self.mesh
        if _is_constant_everywhere(mesh, pieces):
            _, field = pieces[0]
            value = np.array(constant_value(field))
            if check is not None:
                check(field.key, value)
            return value

        samples = np.zeros((owned_cell_count(mesh), len(reference)))
        with shared_errors(mesh.comm):
            for cells, field in pieces:
                values = field.values(EvaluationPoints.in_cells(mesh, cells, reference))
                if check is not None:
                    check(field.key, values)
                samples[cells] = values.reshape(-1, len(reference))
        return samples

    def evaluate(self, pieces: PiecewiseField, rule: MeshQuadrature) -> Array:
        """Evaluate a piecewise field at the points of any rule in the owned cells, shape (q,)."""
        values = np.zeros(len(rule.cells))
        for cells, field in pieces:
            in_piece = np.flatnonzero(np.isin(rule.cells, cells))
            if len(in_piece) == 0:
                continue
            if isinstance(field, UflField):
                values[in_piece] = self._nearest_ufl_values(
                    field, rule.cells[in_piece], rule.reference[in_piece]
                )
            else:
                values[in_piece] = values_at(field, rule.x[in_piece])
        return values

    def _nearest_ufl_values(self, field: UflField, cells: Indices, reference: Array) -> Array:
        """Approximate UFL at arbitrary points by its value at the nearest point of a fine rule.

        A compiled expression can only be evaluated at the same reference points in all cells.
        """
        from scipy.spatial import KDTree

        mesh = self.mesh
        degree = JUMP_RESOLVING_DEGREE[mesh.topology.dim]
        fine_points = reference_quadrature(mesh.basix_cell(), degree).points
        distinct_cells, row_of_point = np.unique(cells, return_inverse=True)
        points = EvaluationPoints.in_cells(mesh, distinct_cells.astype(np.int32), fine_points)
        table = field.values(points).reshape(len(distinct_cells), -1)
        _, nearest_fine_point = KDTree(fine_points).query(reference)
        return table[row_of_point, nearest_fine_point]

    def collapse_if_uniform(self, samples: Array) -> Array:
        """Replace samples by one number if they are all equal, on all ranks."""
        comm = self.mesh.comm
        highest = comm.allreduce(float(samples.max(initial=-np.inf)), MPI.MAX)
        lowest = comm.allreduce(float(samples.min(initial=np.inf)), MPI.MIN)
        return np.array(highest) if highest == lowest else samples

    def cell_coefficient(self, samples: Array) -> Coefficient:
        """Turn samples into a coefficient that is valid in integrals over cells only."""
        if samples.ndim == 0:
            return fem.Constant(self.mesh, float(samples))
        return discontinuous_function(fem.functionspace(self.mesh, self._element), samples)

    def quadratic_coefficient(self, samples: Array, use_mean: Mask) -> Coefficient:
        """Turn samples into a coefficient that is valid on facets too.

        Each cell gets the L² fit of a quadratic, or the mean value where `use_mean` is set.
        """
        if samples.ndim == 0:
            return self.cell_coefficient(samples)
        space = fem.functionspace(self.mesh, _PIECEWISE_QUADRATIC)
        basis = basis_values(space.element.basix_element, self.points)
        root_weights = np.sqrt(self.weights)
        least_squares_fit = np.linalg.pinv(basis * root_weights[:, None])
        nodal = (samples * root_weights) @ least_squares_fit.T
        nodal[use_mean] = np.average(samples[use_mean], axis=1, weights=self.weights)[:, None]
        return discontinuous_function(space, nodal)


def facet_coefficient(mesh: Mesh, pieces: PiecewiseField, facets: Facets) -> Coefficient:
    """Turn a piecewise field into a coefficient for integrals over some facets.

    In each cell of the facets, a quadratic interpolates the field at points just inside the cell.
    """
    if len(pieces) == 1:
        _, field = pieces[0]
        if _is_constant(field):
            return fem.Constant(mesh, constant_value(field))

    space = fem.functionspace(mesh, _PIECEWISE_QUADRATIC)
    function: fem.Function = fem.Function(space)
    element = space.element.basix_element
    points = shifted_inwards(np.asarray(element.points))
    interpolation = np.linalg.inv(basis_values(element, points))
    for piece_cells, field in pieces:
        cells = np.intersect1d(piece_cells, facets.cells).astype(np.int32)
        with shared_errors(mesh.comm):
            values = field.values(EvaluationPoints.in_cells(mesh, cells, points))
        nodal = values.reshape(-1, len(points)) @ interpolation.T
        function.x.array[space.dofmap.list[cells]] = nodal
    return function


def _is_constant(field: Field) -> bool:
    return isinstance(field, Formula) and not field.variables


def _is_constant_everywhere(mesh: Mesh, pieces: PiecewiseField) -> bool:
    """Tell whether one constant covers the cells of all ranks. This is collective."""
    if len(pieces) != 1:
        return False
    cells, field = pieces[0]
    global_cell_count = mesh.topology.index_map(mesh.topology.dim).size_global
    covers_mesh = mesh.comm.allreduce(len(cells)) == global_cell_count
    return covers_mesh and _is_constant(field)
