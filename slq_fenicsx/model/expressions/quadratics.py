"""Sharp bounds of a quadratic polynomial in x, y and z over boxes.

Interval arithmetic takes the terms of a sum for independent, so its range of x² − x + ¼ is far
wider than that of (x − ½)². The Taylor expansion about a box's centre does not depend on how the
polynomial is written.
"""

from collections import defaultdict
from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np

from slq_fenicsx.model.expressions.tree import (
    SPATIAL_VARIABLES,
    Call,
    Node,
    Number,
    Variable,
    evaluate,
    variables,
)

#: The coefficient of each monomial, which is named by its sorted factors: "", "x", "xx" or "xy".
type Quadratic = dict[str, float]

_MAX_DEGREE = 2


def as_quadratic(node: Node, parameters: Mapping[str, float]) -> Quadratic | None:
    """Multiply out a formula, or return None if it is no polynomial of at most second degree.

    `parameters` holds the values of the variables that are constant in space.
    """
    if variables(node).issubset(parameters):
        return {"": float(evaluate(node, parameters))}
    match node:
        case Variable(name) if name in SPATIAL_VARIABLES:
            return {name: 1.0}
        case Call("negative", (operand,)):
            return as_quadratic(Call("product", (Number(-1.0), operand)), parameters)
        case Call("pow", (base, Number(2))):
            return as_quadratic(Call("product", (base, base)), parameters)
        case Call("sum" | "product" as function, operands):
            parts = [as_quadratic(operand, parameters) for operand in operands]
            quadratics = [part for part in parts if part is not None]
            if len(quadratics) == len(parts):
                result = reduce(_add if function == "sum" else _multiply, quadratics)
                return result if max(map(len, result)) <= _MAX_DEGREE else None
    return None


def quadratic_range(
    quadratic: Quadratic, centres: Mapping[str, Any], radii: Mapping[str, Any]
) -> tuple[Any, Any]:
    """Return a lower and an upper bound over boxes, which are exact if there is no mixed term.

    Args:
        quadratic: The polynomial.
        centres: Each coordinate at the centres of the boxes.
        radii: Half the sides of the boxes along each coordinate.
    """
    at_centre: Any = 0.0
    slopes: dict[str, Any] = defaultdict(float)
    mixed_terms: Any = 0.0
    for monomial, coefficient in quadratic.items():
        at_centre = at_centre + coefficient * _product_over(monomial, centres)
        for name in monomial:
            others = monomial.replace(name, "", 1)
            slopes[name] = slopes[name] + coefficient * _product_over(others, centres)
        if len(set(monomial)) > 1:
            mixed_terms = mixed_terms + abs(coefficient) * _product_over(monomial, radii)

    low = at_centre - mixed_terms
    high = at_centre + mixed_terms
    for name, slope in slopes.items():
        radius = radii[name]
        coefficient = quadratic.get(name + name, 0.0)
        vertex = np.clip(-slope / (2 * coefficient), -radius, radius) if coefficient else radius
        extremes = [step * (slope + coefficient * step) for step in (-radius, vertex, radius)]
        low = low + reduce(np.minimum, extremes)
        high = high + reduce(np.maximum, extremes)
    return low, high


def _product_over(monomial: str, values: Mapping[str, Any]) -> Any:
    return reduce(np.multiply, (values[name] for name in monomial), 1.0)


def _add(a: Quadratic, b: Quadratic) -> Quadratic:
    return {monomial: a.get(monomial, 0.0) + b.get(monomial, 0.0) for monomial in a | b}


def _multiply(a: Quadratic, b: Quadratic) -> Quadratic:
    product: Quadratic = defaultdict(float)
    for first, first_coefficient in a.items():
        for second, second_coefficient in b.items():
            product["".join(sorted(first + second))] += first_coefficient * second_coefficient
    return dict(product)
