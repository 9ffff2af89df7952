"""UFL expressions as fields, DOLFINx Functions included."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_type

from slq_fenicsx.model.fields.base import EvaluationPoints, Field
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.jit import compile_expression

# Test and trial functions, facet normals and the like have no value at a point inside a cell.
_UNDEFINED_IN_CELLS = (ufl.Argument, ufl.classes.GeometricFacetQuantity, ufl.classes.Restricted)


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

    def values_by_cell(self, points: EvaluationPoints) -> Array:
        """Evaluate the expression in each cell separately, as shape (cells, points per cell)."""
        assert points.reference_points is not None and points.cells is not None
        cache_key = points.reference_points.tobytes()
        if cache_key not in self._compiled:
            self._compiled[cache_key] = compile_expression(self.expression, points.reference_points)
        cells = points.cells.astype(np.int32, copy=False)
        return np.asarray(self._compiled[cache_key].eval(self.mesh, cells))

    def unchecked_values(self, points: EvaluationPoints, time: float, wiener: Array) -> Array:
        if points.cell_point_indices is None:
            return self.values_by_cell(points).ravel()
        # A point that several cells share takes the value of the last of them.
        values = np.zeros(points.x.shape[1])
        values[points.cell_point_indices] = self.values_by_cell(points)
        return values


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
