"""The expression tree of a formula, and its evaluation with NumPy.

Truth values are the floats 1 and 0. NaN stands for "undefined", and propagates through conditions
unless the other operand decides the result, as in `x > 0 and log(x) < 1`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array

SPATIAL_VARIABLES = frozenset("xyz")


@dataclass(frozen=True)
class Number:
    """A leaf of the tree that holds a constant."""

    value: float


@dataclass(frozen=True)
class Variable:
    """A leaf of the tree that names a variable, such as x, t or W1."""

    name: str


@dataclass(frozen=True)
class Call:
    """An operator or a function, applied to its arguments.

    "sum" and "product" take any number of arguments. A difference is a sum with a "negative", and
    a quotient is a product with a "reciprocal".
    """

    function: str
    arguments: tuple["Node", ...]


type Node = Number | Variable | Call


class BuiltinFunction(NamedTuple):
    """A function that a formula may call.

    Attributes:
        implementation: The elementwise function of NumPy arrays.
        arity: The number of arguments, or None for two or more.
    """

    implementation: Callable[..., Any]
    arity: int | None


def _comparison(compare: np.ufunc) -> Callable[..., Any]:
    """Wrap a comparison so that it propagates NaN, which NumPy would compare as false."""
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b))


def _truth_value(value: Array) -> Array:
    """Map 0 to 0, NaN to NaN, and any other number to 1."""
    return np.sign(np.abs(value))


def _logical_not(value: Array) -> Array:
    return 1 - _truth_value(value)


def _logical_and(a: Array, b: Array) -> Array:
    return np.where((a == 0) | (b == 0), 0.0, _truth_value(a) * _truth_value(b))


def _logical_or(a: Array, b: Array) -> Array:
    return 1 - _logical_and(_logical_not(a), _logical_not(b))


def _where(condition: Array, if_true: Array, if_false: Array) -> Array:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, if_true, if_false))


_UNARY_NUMPY_FUNCTIONS = (
    *("sin", "cos", "tan", "sinh", "cosh", "tanh"),
    *("arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh"),
    *("exp", "log", "log2", "log10", "sqrt", "cbrt", "abs", "sign", "floor", "ceil"),
)

#: The functions that users may call, by name.
FUNCTIONS: dict[str, BuiltinFunction] = {
    **{name: BuiltinFunction(getattr(np, name), 1) for name in _UNARY_NUMPY_FUNCTIONS},
    "asin": BuiltinFunction(np.arcsin, 1),
    "acos": BuiltinFunction(np.arccos, 1),
    "atan": BuiltinFunction(np.arctan, 1),
    "asinh": BuiltinFunction(np.arcsinh, 1),
    "acosh": BuiltinFunction(np.arccosh, 1),
    "atanh": BuiltinFunction(np.arctanh, 1),
    "ln": BuiltinFunction(np.log, 1),
    "atan2": BuiltinFunction(np.arctan2, 2),
    "arctan2": BuiltinFunction(np.arctan2, 2),
    "hypot": BuiltinFunction(np.hypot, 2),
    "mod": BuiltinFunction(np.mod, 2),
    "pow": BuiltinFunction(np.power, 2),
    "where": BuiltinFunction(_where, 3),
    "min": BuiltinFunction(lambda *values: reduce(np.minimum, values), None),
    "max": BuiltinFunction(lambda *values: reduce(np.maximum, values), None),
}

_LOGICAL_OPERATIONS: dict[str, Callable[..., Any]] = {
    "<": _comparison(np.less),
    "<=": _comparison(np.less_equal),
    ">": _comparison(np.greater),
    ">=": _comparison(np.greater_equal),
    "==": _comparison(np.equal),
    "!=": _comparison(np.not_equal),
    "and": lambda *values: reduce(_logical_and, values),
    "or": lambda *values: reduce(_logical_or, values),
    "not": _logical_not,
}

# Quotients and powers are among them, since x/abs(x) has a jump.
_POSSIBLY_DISCONTINUOUS = {
    *_LOGICAL_OPERATIONS,
    *("where", "sign", "floor", "ceil", "mod", "atan2", "arctan2", "tan", "reciprocal", "pow"),
}


def _special_function(name: str) -> Callable[..., Any]:
    """Return a function of `scipy.special`, which is imported only when it is called."""
    return lambda *values: getattr(import_module("scipy.special"), name)(*values)


#: The Bessel functions, which only a translated UFL expression can hold.
BESSEL_FUNCTIONS = ("jv", "yv", "iv", "kv")

#: The implementation of every `Call` but sums and products, by name.
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: _special_function(name) for name in ("erf", *BESSEL_FUNCTIONS)},
    "negative": np.negative,
    "reciprocal": np.reciprocal,
    **_LOGICAL_OPERATIONS,
    **{name: function.implementation for name, function in FUNCTIONS.items()},
}


def evaluate(node: Node, values: Mapping[str, Array | float]) -> Array:
    """Evaluate a tree in float64, for values of its variables that broadcast together.

    Overflow gives infinity and a domain error gives NaN, both without a warning.
    """
    with np.errstate(all="ignore"):
        return np.asarray(_evaluate(node, values), dtype=np.float64)


def _evaluate(node: Node, values: Mapping[str, Array | float]) -> Any:
    match node:
        case Number(value):
            return np.float64(value)
        case Variable(name):
            return np.asarray(values[name], dtype=np.float64)
        case Call("sum", terms):
            return reduce(np.add, (_evaluate(term, values) for term in terms))
        case Call("product", factors):
            return _evaluate_product(factors, values)
        case Call(function, arguments):
            return OPERATIONS[function](*(_evaluate(argument, values) for argument in arguments))


def _evaluate_product(factors: tuple[Node, ...], values: Mapping[str, Array | float]) -> Any:
    product = _evaluate(factors[0], values)
    for factor in factors[1:]:
        match factor:
            case Call("reciprocal", (divisor,)):
                # A true division keeps 3/10 equal to 0.3, which conditions rely on.
                product = product / _evaluate(divisor, values)
            case _:
                product = product * _evaluate(factor, values)
    return product


def variables(node: Node) -> frozenset[str]:
    """Return the names of the variables that occur in a tree."""
    if isinstance(node, Call):
        return frozenset().union(*map(variables, node.arguments))
    if isinstance(node, Variable):
        return frozenset([node.name])
    return frozenset()


def functions(node: Node) -> frozenset[str]:
    """Return the names of the functions and operators that occur in a tree."""
    if isinstance(node, Call):
        return frozenset([node.function]).union(*map(functions, node.arguments))
    return frozenset()


def may_be_discontinuous(node: Node) -> bool:
    """Tell whether a function of x, y or z enters an operation that is not continuous.

    The test is conservative: it returns True for 1/(1 + x²), for example.
    """
    if not isinstance(node, Call) or not variables(node) & SPATIAL_VARIABLES:
        return False
    match node:
        case Call("pow", (base, Number(exponent))) if exponent > 0:
            return may_be_discontinuous(base)
    if node.function in _POSSIBLY_DISCONTINUOUS:
        return True
    return any(map(may_be_discontinuous, node.arguments))


def is_condition(node: Node) -> bool:
    """Tell whether the outermost operation of a tree is a comparison, "and", "or" or "not"."""
    return isinstance(node, Call) and node.function in _LOGICAL_OPERATIONS
