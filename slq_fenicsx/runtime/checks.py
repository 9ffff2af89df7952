"""Checks on the scalar arguments of public functions.

Each check takes the `key` by which the user knows the argument, and raises an `InputError` that
starts with it. A number may also be given as a DOLFINx Constant, or a UFL expression of Constants.
"""

import math
from collections.abc import Collection
from numbers import Integral, Number, Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals

from slq_fenicsx.runtime.errors import InputError, spelling_hint

#: A number, or a DOLFINx Constant that holds one.
type NumberLike = float | fem.Constant

# The terminals of a UFL expression that do not vary in space.
_CONSTANT_TERMINALS = (fem.Constant, ufl.classes.ConstantValue, ufl.classes.MultiIndex)
# Numbers from this size on count as infinite. The largest float is 1.8·10³⁰⁸.
_EFFECTIVELY_INFINITE = 1e300


def is_number(value: object) -> bool:
    """Return whether the value is a number, or a scalar that is constant in space."""
    return isinstance(_unwrap_scalar(value), Number)


def number(key: str, value: Any) -> float:
    """Return the value as a float, if it is a finite real number and not a bool."""
    value = _unwrap_scalar(value)
    if not _is_finite_real(value):
        requirement = "real" if isinstance(value, complex) else "finite"
        raise InputError(f"{key}: must be a {requirement} number, not {value!r}")
    return float(value)


def positive(key: str, value: object) -> float:
    """Return the value as a float, if it is finite and greater than 0."""
    checked = number(key, value)
    if checked <= 0:
        raise InputError(f"{key}: must be greater than 0, not {checked:g}")
    return checked


def non_negative(key: str, value: object) -> float:
    """Return the value as a float, if it is finite and at least 0."""
    checked = number(key, value)
    if checked < 0:
        raise InputError(f"{key}: must be 0 or more, not {checked:g}")
    return checked


def integer(key: str, value: Any, least: int, most: float = math.inf) -> int:
    """Return the value as an int, if it is an integer from `least` to `most`. 3.0 counts as 3."""
    value = _unwrap_scalar(value)
    is_integral = isinstance(value, Integral) or (isinstance(value, Real) and value % 1 == 0)
    if isinstance(value, bool) or not is_integral:
        raise InputError(f"{key}: must be a whole number, not {value!r}")
    if int(value) < least:
        raise InputError(f"{key}: must be at least {least}, not {value}")
    if int(value) > most:
        raise InputError(f"{key}: {value} is above the limit of {most:,}")
    return int(value)


def one_of(key: str, value: object, choices: Collection[str]) -> None:
    """Check that the value is among the choices, and suggest the nearest one if it is not."""
    if value not in choices:
        hint = spelling_hint(str(value), choices)
        raise InputError(f"{key}: must be one of {', '.join(choices)}, not {value!r}{hint}")


def _is_finite_real(value: object) -> bool:
    if isinstance(value, bool) or not isinstance(value, Real):
        return False
    # float() would overflow on a huge int.
    magnitude = abs(value) if isinstance(value, int) else abs(float(value))
    return magnitude < _EFFECTIVELY_INFINITE


def _unwrap_scalar(value: Any) -> Any:
    """Return the number in a constant UFL scalar or a 0-d array, and anything else unchanged."""
    if _is_constant_ufl_scalar(value):
        value = _evaluate_constant(value)
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return value.item()
    return value


def _is_constant_ufl_scalar(value: Any) -> bool:
    if not isinstance(value, ufl.core.expr.Expr) or value.ufl_shape or value.ufl_free_indices:
        return False
    terminals = traverse_unique_terminals(value)
    return all(isinstance(terminal, _CONSTANT_TERMINALS) for terminal in terminals)


def _evaluate_constant(expression: Any) -> Any:
    """Evaluate with the current values of the Constants. An undefined result is NaN."""
    constants = {
        terminal: terminal.value.tolist()
        for terminal in traverse_unique_terminals(expression)
        if isinstance(terminal, fem.Constant)
    }
    try:
        if expression in constants:
            return constants[expression]
        return expression((), constants)
    except (ArithmeticError, ValueError):
        return math.nan
