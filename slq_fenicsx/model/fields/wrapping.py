"""Conversion of any kind of data that a user may give into a `Field`."""

from collections.abc import Callable
from typing import Any

import ufl
from dolfinx.mesh import Mesh

from slq_fenicsx.model.expressions.parse import parse
from slq_fenicsx.model.expressions.tree import Number
from slq_fenicsx.model.fields.base import Field
from slq_fenicsx.model.fields.callables import python_field
from slq_fenicsx.model.fields.formula import Formula, formula_variables
from slq_fenicsx.model.fields.symbolic import ufl_field
from slq_fenicsx.runtime import checks
from slq_fenicsx.runtime.errors import InputError

#: A number, a formula as text, a callable, a DOLFINx Function or any scalar UFL expression.
type FieldLike = checks.NumberLike | str | Callable[..., Any] | ufl.core.expr.Expr


def as_field(
    key: str, value: object, mesh: Mesh, *, timed: bool = False, components: int = 0
) -> Field:
    """Validate a number, a formula, a UFL expression or a callable, and wrap it as a field.

    Args:
        key: The name of the input, for messages.
        value: The user's data.
        mesh: The mesh on which a UFL expression must be defined.
        timed: Whether the field may depend on time.
        components: The number m of noise components, if the field is a σ and may depend on W.
    """
    if isinstance(value, str):
        names = formula_variables(timed=timed, components=components)
        return Formula(key, parse(key, value, names))
    if checks.is_number(value):
        return Formula(key, Number(checks.number(key, value)))
    if isinstance(value, ufl.core.expr.Expr):
        return ufl_field(key, value, mesh)
    if callable(value) and not isinstance(value, ufl.Form):
        return python_field(key, value, may_use_time=timed, may_use_wiener=components > 0)
    raise InputError(
        f"{key}: must be a number, a formula, a callable, a dolfinx Function or a UFL expression, "
        f"not {type(value).__name__}; put nodal values into a Function"
    )
