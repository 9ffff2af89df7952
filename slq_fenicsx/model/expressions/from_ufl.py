"""Translation of a UFL expression into an expression tree.

A compiled UFL expression can only be evaluated at the same reference points in all cells. A tree
can be evaluated at any points, and bounded by interval arithmetic.
"""

from typing import Any, NamedTuple

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, expand_indices

from slq_fenicsx.model.expressions.tree import Call, Node, Number, Variable

_FUNCTION_OF_CLASS = {
    "Sum": "sum",
    "Product": "product",
    "Power": "pow",
    "MinValue": "min",
    "MaxValue": "max",
    "Conditional": "where",
    "LT": "<",
    "LE": "<=",
    "GT": ">",
    "GE": ">=",
    "EQ": "==",
    "NE": "!=",
    "AndCondition": "and",
    "OrCondition": "or",
    "NotCondition": "not",
    "BesselJ": "jv",
    "BesselY": "yv",
    "BesselI": "iv",
    "BesselK": "kv",
    **{name: name.lower() for name in ("Abs", "Sqrt", "Exp", "Ln", "Erf", "Atan2")},
    **{name: name.lower() for name in ("Sin", "Cos", "Tan", "Sinh", "Cosh", "Tanh")},
    **{name: name.lower() for name in ("Asin", "Acos", "Atan")},
}


class TranslatedUfl(NamedTuple):
    """A scalar UFL expression as a tree in x, y, z and further variables.

    Attributes:
        tree: The expression tree. Constants have their present values.
        cellwise: For each further variable, the part of the expression that it stands for. That is
            a polynomial in each cell, such as a Function, its derivative, or the cell's diameter.
    """

    tree: Node
    cellwise: dict[str, ufl.core.expr.Expr]


def translate_ufl(expression: ufl.core.expr.Expr) -> TranslatedUfl:
    """Translate a scalar UFL expression."""
    names: dict[Any, str] = {}

    def translate(part: Any) -> Node:
        kind = part._ufl_class_.__name__
        operands = part.ufl_operands
        if isinstance(part, ufl.classes.ScalarValue | ufl.classes.Zero | fem.Constant):
            return Number(float(part))
        if kind in _FUNCTION_OF_CLASS:
            return Call(_FUNCTION_OF_CLASS[kind], tuple(map(translate, operands)))
        if kind == "Division":
            numerator, denominator = map(translate, operands)
            return Call("product", (numerator, Call("reciprocal", (denominator,))))
        if kind in ("Variable", "Conj", "Real"):
            return translate(operands[0])
        if kind == "Indexed":
            tensor, indices = operands
            component = tuple(int(index) for index in indices)
            if isinstance(tensor, ufl.SpatialCoordinate):
                return Variable("xyz"[component[0]])
            if isinstance(tensor, fem.Constant):
                return Number(float(tensor.value[component]))
        return Variable(names.setdefault(part, f"u{len(names)}"))

    # This leaves scalar operations on single components of terminals and of their derivatives.
    tree = translate(expand_indices(expand_derivatives(expression)))
    return TranslatedUfl(tree, {name: part for part, name in names.items()})
