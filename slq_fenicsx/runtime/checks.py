"""Checks on the arguments of public functions."""

import math
from collections.abc import Collection
from numbers import Integral, Number, Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals

from slq_fenicsx.runtime.errors import InputError, suggestion

type NumberLike = float | fem.Constant

_WITHOUT_SPACE = (fem.Constant, ufl.classes.ConstantValue, ufl.classes.MultiIndex)


def is_number(value: object) -> bool:
    return isinstance(_present_value(value), Number)


def _present_value(value: Any) -> Any:
    """What a Constant, an expression of Constants or a NumPy scalar holds just now."""
    if isinstance(value, ufl.core.expr.Expr) and not (value.ufl_shape or value.ufl_free_indices):
        terminals = list(traverse_unique_terminals(value))
        if all(isinstance(terminal, _WITHOUT_SPACE) for terminal in terminals):
            held = {c: c.value.tolist() for c in terminals if isinstance(c, fem.Constant)}
            try:
                value = held[value] if value in held else value((), held)
            except (ArithmeticError, ValueError):
                return math.nan
    return value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value


def number(key: str, value: Any) -> float:
    value = _present_value(value)
    real = isinstance(value, Real) and not isinstance(value, bool)
    if not (real and abs(value if isinstance(value, int) else float(value)) < 1e300):
        kind = "real" if isinstance(value, complex) else "finite"
        raise InputError(f"{key}: must be a {kind} number, not {value!r}")
    return float(value)


def positive(key: str, value: object) -> float:
    if (checked := number(key, value)) <= 0:
        raise InputError(f"{key}: must be greater than 0, not {checked:g}")
    return checked


def not_negative(key: str, value: object) -> float:
    if (checked := number(key, value)) < 0:
        raise InputError(f"{key}: must be 0 or more, not {checked:g}")
    return checked


def integer(key: str, value: Any, least: int, most: float = math.inf) -> int:
    value = _present_value(value)
    integral = isinstance(value, Integral) or (isinstance(value, Real) and value % 1 == 0)
    if isinstance(value, bool) or not integral:
        raise InputError(f"{key}: must be a whole number, not {value!r}")
    if int(value) < least:
        raise InputError(f"{key}: must be at least {least}, not {value}")
    if int(value) > most:
        raise InputError(f"{key}: {value} is above the limit of {most:,}")
    return int(value)


def one_of(key: str, value: object, choices: Collection[str]) -> None:
    if value not in choices:
        hint = suggestion(str(value), choices)
        raise InputError(f"{key}: must be one of {', '.join(choices)}, not {value!r}{hint}")
