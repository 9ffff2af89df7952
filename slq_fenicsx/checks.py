"""Checks on the arguments of public functions."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from slq_fenicsx.errors import InputError, suggestion


def number(key: str, value: Any) -> float:
    real = isinstance(value, Real) and not isinstance(value, bool)
    if not (real and abs(value if isinstance(value, int) else float(value)) < 1e300):
        raise InputError(f"{key}: must be a finite number, not {value!r}")
    return float(value)


def positive(key: str, value: object) -> float:
    if (checked := number(key, value)) <= 0:
        raise InputError(f"{key}: must be greater than 0, not {value!r}")
    return checked


def not_negative(key: str, value: object) -> float:
    if (checked := number(key, value)) < 0:
        raise InputError(f"{key}: must be 0 or more, not {value!r}")
    return checked


def whole(key: str, value: object, least: int, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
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
