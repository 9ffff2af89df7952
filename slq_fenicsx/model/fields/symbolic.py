"""UFL expressions as fields, DOLFINx Functions included."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_type

from slq_fenicsx.model.expressions import tree
from slq_fenicsx.model.expressions.enclosure import Enclosure, enclose
from slq_fenicsx.model.expressions.from_ufl import TranslatedUfl, translate_ufl
from slq_fenicsx.model.expressions.jump_planes import AxisPlane, jump_planes
from slq_fenicsx.model.fields.base import Coordinates, EvaluationPoints, Field, ScatteredPoints
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.jit import compile_expression

# Test and trial functions, facet normals and the like have no value at a point inside a cell.
_UNDEFINED_IN_CELLS = (ufl.Argument, ufl.classes.GeometricFacetQuantity, ufl.classes.Restricted)
# Functions are tabulated with at least this degree, since data are compiled for its nodes anyway.
_MIN_TABLE_DEGREE = 3
# A Function of a higher degree than this may have a peak or a wave inside a cell.
_RESOLVED_DEGREE = 3


@dataclass(frozen=True, eq=False)
class UflField(Field):
    """A time-independent field given by a scalar UFL expression on the problem's mesh."""

    expression: ufl.core.expr.Expr
    mesh: Mesh
    # FFCx compiles an expression for fixed reference points, whose bytes are the key here.
    _compiled: dict[bytes, fem.Expression] = field(default_factory=dict)

    @property
    def may_jump_inside_cells(self) -> bool:
        """Whether the expression holds a conditional or an atan2, and so may jump inside a cell.

        Comparing the values of neighbouring cells would not reveal such a jump.
        """
        return bool(extract_type(self.expression, (ufl.classes.Conditional, ufl.classes.Atan2)))

    @property
    def is_cellwise_polynomial(self) -> bool:
        """Whether the expression is a constant, or a polynomial in Functions alone."""
        if tree.variables(self._translated.tree) & tree.SPATIAL_VARIABLES:
            return False
        has_polynomial_form = tree.functions(self._translated.tree) <= {"sum", "product"}
        return has_polynomial_form or not self._translated.cellwise

    @property
    def may_be_finer_than_mesh(self) -> bool:
        # A Function of a quadrature space has values at its own points only.
        functions = ufl.algorithms.extract_coefficients(self.expression)
        if any(function.ufl_element().is_quadrature for function in functions):
            return False
        if not self.is_cellwise_polynomial:
            return True
        degree = ufl.algorithms.estimate_total_polynomial_degree(self.expression)
        return self.needs_cells and degree > _RESOLVED_DEGREE

    @property
    def needs_cells(self) -> bool:
        return bool(self._translated.cellwise)

    @cached_property
    def has_enclosure(self) -> bool:
        has_bessel = not tree.functions(self._translated.tree).isdisjoint(tree.BESSEL_FUNCTIONS)
        return not self._translated.cellwise and not has_bessel

    def enclosure(
        self, coordinates: Coordinates, time: float, wiener: Array, max_phase: float
    ) -> Enclosure:
        return enclose(self._translated.tree, coordinates, max_phase)

    def jump_planes(self, coordinates: Coordinates, time: float, wiener: Array) -> list[AxisPlane]:
        return jump_planes(self._translated.tree, coordinates) if self.has_enclosure else []

    @cached_property
    def _translated(self) -> TranslatedUfl:
        return translate_ufl(self.expression)

    @cached_property
    def _cellwise_parts(self) -> dict[str, "_CellwisePolynomial"]:
        parts = self._translated.cellwise.items()
        return {
            name: _CellwisePolynomial(UflField(self.key, part, self.mesh)) for name, part in parts
        }

    def values_by_cell(self, points: EvaluationPoints) -> Array:
        """Evaluate the expression in each cell separately, as shape (cells, points per cell)."""
        assert points.reference_points is not None and points.cells is not None
        cache_key = points.reference_points.tobytes()
        if cache_key not in self._compiled:
            self._compiled[cache_key] = compile_expression(self.expression, points.reference_points)
        cells = points.cells.astype(np.int32, copy=False)
        return np.asarray(self._compiled[cache_key].eval(self.mesh, cells))

    def unchecked_values(self, points: EvaluationPoints, time: float, wiener: Array) -> Array:
        if points.reference_points is None:
            variables = dict(zip("xyz", points.x, strict=True))
            for name, polynomial in self._cellwise_parts.items():
                assert isinstance(points, ScatteredPoints)
                variables[name] = polynomial(points)
            return tree.evaluate(self._translated.tree, variables)
        if points.cell_point_indices is None:
            return self.values_by_cell(points).ravel()
        # A point that several cells share takes the value of the last of them.
        values = np.zeros(points.x.shape[1])
        values[points.cell_point_indices] = self.values_by_cell(points)
        return values


class _CellwisePolynomial:
    """A table of a field that is a polynomial in each cell, from which any point can be read."""

    def __init__(self, polynomial: UflField) -> None:
        mesh = polynomial.mesh
        degree = ufl.algorithms.estimate_total_polynomial_degree(polynomial.expression)
        self._element = basix.create_element(
            basix.ElementFamily.P,
            mesh.basix_cell(),
            max(degree, _MIN_TABLE_DEGREE),
            basix.LagrangeVariant.gll_warped,
        )
        cells = np.arange(len(mesh.geometry.dofmaps[0]))
        nodes = EvaluationPoints.in_cells(mesh, cells, np.asarray(self._element.points))
        values = polynomial.values_by_cell(nodes)
        # Apart from its first value, a cell's constant stays free of round-off, as conditions need.
        self._first_values = values[:, 0]
        self._differences = values - values[:, :1]

    def __call__(self, points: ScatteredPoints) -> Array:
        """Return the values at n points, shape (n,)."""
        values = self._first_values[points.point_cells]
        if len(values) == 0:
            return values
        basis = np.asarray(self._element.tabulate(0, points.point_references))[0, :, :, 0]
        return np.asarray(values + np.vecdot(basis, self._differences[points.point_cells]))


def ufl_field(key: str, expression: Any, mesh: Mesh) -> UflField:
    """Validate a UFL expression and wrap it as a field. A condition counts as 1 or 0.

    Collective, since it updates the ghost values of the Functions in the expression.
    """
    if isinstance(expression, ufl.classes.Condition):
        expression = ufl.conditional(expression, 1.0, 0.0)
    if expression.ufl_shape or expression.ufl_free_indices:
        raise InputError(f"{key}: must be scalar; take one component, as in f[0] or f.sub(0)")
    if extract_type(expression, _UNDEFINED_IN_CELLS):
        raise InputError(f"{key}: must hold no test or trial function, and nothing of facets")

    functions = ufl.algorithms.extract_coefficients(expression)
    constants = ufl.algorithms.analysis.extract_constants(expression)
    coefficients = [*functions, *constants]
    if not all(isinstance(part, fem.Function | fem.Constant) for part in coefficients):
        raise InputError(
            f"{key}: holds a symbol with no value; use dolfinx Functions and Constants"
        )
    if any(domain is not mesh.ufl_domain() for domain in ufl.domain.extract_domains(expression)):
        raise InputError(
            f"{key}: must live on the problem's mesh; Function.interpolate_nonmatching moves data"
        )
    has_complex_literal = bool(extract_type(expression, ufl.classes.ComplexValue))
    if has_complex_literal or any(part.dtype != np.float64 for part in coefficients):
        raise InputError(
            f"{key}: must be real, in float64; copy the values, or their real part, into a "
            "Function of that type"
        )

    for function in functions:
        function.x.scatter_forward()
    return UflField(key, expression, mesh)
