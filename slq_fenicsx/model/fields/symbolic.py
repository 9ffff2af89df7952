"""UFL expressions as fields, among them dolfinx Functions."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms.analysis import extract_type

from slq_fenicsx.model.fields.base import Field, Nodes
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.jit import compile_expression

_NOT_IN_CELLS = (ufl.Argument, ufl.classes.GeometricFacetQuantity, ufl.classes.Restricted)


@dataclass(frozen=True, eq=False)
class UflField(Field):
    expression: ufl.core.expr.Expr
    mesh: Mesh
    _compiled: dict[bytes, fem.Expression] = field(default_factory=dict)

    @property
    def branches(self) -> bool:
        """Whether it may jump inside a cell, where no comparison between cells would show it."""
        return bool(extract_type(self.expression, (ufl.classes.Conditional, ufl.classes.Atan2)))

    def in_cells(self, nodes: Nodes) -> Array:
        """As each cell sees it, shaped (cells, places)."""
        assert nodes.reference is not None and nodes.cells is not None
        if (places := nodes.reference.tobytes()) not in self._compiled:
            self._compiled[places] = compile_expression(self.expression, nodes.reference)
        return np.asarray(self._compiled[places].eval(self.mesh, nodes.cells))

    def unchecked(self, nodes: Nodes, time: float, wiener: Array) -> Array:
        if nodes.numbers is None:
            return self.in_cells(nodes).ravel()
        values = np.zeros(nodes.x.shape[1])
        values[nodes.numbers] = self.in_cells(nodes)
        return values


def ufl_field(key: str, expression: Any, mesh: Mesh) -> UflField:
    """Collective: it brings the ghost values of the expression's Functions up to date."""
    if isinstance(expression, ufl.classes.Condition):
        expression = ufl.conditional(expression, 1.0, 0.0)
    if expression.ufl_shape or expression.ufl_free_indices:
        raise InputError(f"{key}: must be scalar; take one component, as in f[0] or f.sub(0)")
    if extract_type(expression, _NOT_IN_CELLS):
        raise InputError(f"{key}: must hold no test or trial function, and nothing of facets")
    functions = ufl.algorithms.extract_coefficients(expression)
    constants = ufl.algorithms.analysis.extract_constants(expression)
    if not all(isinstance(part, fem.Function | fem.Constant) for part in [*functions, *constants]):
        raise InputError(
            f"{key}: holds a symbol with no value; use dolfinx Functions and Constants"
        )
    if any(domain is not mesh.ufl_domain() for domain in ufl.domain.extract_domains(expression)):
        raise InputError(
            f"{key}: must live on the problem's mesh; Function.interpolate_nonmatching moves data"
        )
    if extract_type(expression, ufl.classes.ComplexValue) or any(
        part.dtype != np.float64 for part in [*functions, *constants]
    ):
        raise InputError(
            f"{key}: must be real, in float64; copy the values, or their real part, into a "
            "Function of that type"
        )
    for function in functions:
        function.x.scatter_forward()
    return UflField(key, expression, mesh)
