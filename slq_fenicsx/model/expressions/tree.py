"""The expression tree, and its evaluation with NumPy."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from slq_fenicsx.runtime.arrays import Array

SPACE = frozenset("xyz")


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Variable:
    name: str


@dataclass(frozen=True)
class Call:
    """An operator or a function. Sums and products take any number of arguments."""

    function: str
    arguments: tuple["Node", ...]


type Node = Number | Variable | Call


def _comparison(test: np.ufunc) -> Callable[..., Any]:
    # NaN compares as false, which would hide it.
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, test(a, b))


def _truth(value: Array) -> Array:
    return np.sign(np.abs(value))


def _both(a: Array, b: Array) -> Array:
    return np.where((a == 0) | (b == 0), 0.0, _truth(a) * _truth(b))


def _either(a: Array, b: Array) -> Array:
    return 1 - _both(1 - _truth(a), 1 - _truth(b))


def _where(condition: Array, a: Array, b: Array) -> Array:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, a, b))


_ONE_ARGUMENT = (
    *("sin", "cos", "tan", "sinh", "cosh", "tanh"),
    *("arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh"),
    *("exp", "log", "log2", "log10", "sqrt", "cbrt", "abs", "sign", "floor", "ceil"),
)

# What users may call, with the number of arguments. None stands for two or more.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    **{name: (getattr(np, name), 1) for name in _ONE_ARGUMENT},
    **{name.replace("arc", "a"): (getattr(np, name), 1) for name in _ONE_ARGUMENT},
    "ln": (np.log, 1),
    "atan2": (np.arctan2, 2),
    "arctan2": (np.arctan2, 2),
    "hypot": (np.hypot, 2),
    "mod": (np.mod, 2),
    "pow": (np.power, 2),
    "where": (_where, 3),
    "min": (lambda *values: reduce(np.minimum, values), None),
    "max": (lambda *values: reduce(np.maximum, values), None),
}

_LOGIC: dict[str, Callable[..., Any]] = {
    "<": _comparison(np.less),
    "<=": _comparison(np.less_equal),
    ">": _comparison(np.greater),
    ">=": _comparison(np.greater_equal),
    "==": _comparison(np.equal),
    "!=": _comparison(np.not_equal),
    "and": lambda *values: reduce(_both, values),
    "or": lambda *values: reduce(_either, values),
    "not": lambda value: 1 - _truth(value),
}

# With a quotient or a power, x/abs(x) is a jump too.
_MAY_JUMP = {
    *_LOGIC,
    *("where", "sign", "floor", "ceil", "mod", "atan2", "arctan2", "tan", "reciprocal", "pow"),
}

_OPERATIONS: dict[str, Callable[..., Any]] = {
    "negative": np.negative,
    "reciprocal": np.reciprocal,
    **_LOGIC,
    **{name: function for name, (function, _) in FUNCTIONS.items()},
}


def evaluate(node: Node, values: Mapping[str, Array | float]) -> Array:
    """The value in floating point. Overflow and domain errors give infinity and NaN."""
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
            product = _evaluate(factors[0], values)
            for factor in factors[1:]:
                # A true division keeps 3/10 equal to 0.3, which conditions rely on.
                if isinstance(factor, Call) and factor.function == "reciprocal":
                    product = product / _evaluate(factor.arguments[0], values)
                else:
                    product = product * _evaluate(factor, values)
            return product
        case Call(function, arguments):
            return _OPERATIONS[function](*(_evaluate(argument, values) for argument in arguments))


def variables(node: Node) -> frozenset[str]:
    if isinstance(node, Call):
        return frozenset().union(*map(variables, node.arguments))
    return frozenset([node.name] if isinstance(node, Variable) else [])


def may_jump(node: Node) -> bool:
    """Whether anything that varies in space passes through an operation that is not continuous."""
    if not isinstance(node, Call) or not variables(node) & SPACE:
        return False
    match node:
        case Call("pow", (base, Number(exponent))) if exponent > 0:
            return may_jump(base)
    return node.function in _MAY_JUMP or any(map(may_jump, node.arguments))


def is_condition(node: Node) -> bool:
    return isinstance(node, Call) and node.function in _LOGIC
