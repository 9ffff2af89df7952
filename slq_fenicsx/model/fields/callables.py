"""Python callables as fields."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from slq_fenicsx.model.fields.base import Field, Nodes, TimeFactor
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError, warn

_FORMS = ("f(x)", "f(t, x)", "f(t, x, W)")
_TIME_NAMES = ("t", "time")


@dataclass(frozen=True, eq=False)
class PythonField(Field):
    """A callable f(x), f(t, x) or f(t, x, W)."""

    function: Callable[..., Any]
    arguments: int

    @property
    def random(self) -> bool:
        return self.arguments == 3

    @property
    def steady(self) -> bool:
        return self.arguments == 1

    def terms(self) -> list[tuple[TimeFactor, Field]] | None:
        return super().terms() if self.arguments == 1 else None

    def unchecked(self, nodes: Nodes, time: float, wiener: Array) -> Array:
        count = nodes.x.shape[1]
        if count == 0:
            return np.zeros(0)
        # Copies, since a callable may edit its arguments.
        x = nodes.x.copy()
        arguments = [(x,), (time, x), (time, x, wiener.copy())][self.arguments - 1]
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self.function(*arguments))
        except Exception as error:
            raise InputError(f"{self.key}: the function raised {error!r}") from error
        if values.dtype.kind not in "biuf" or values.shape not in ((), (count,), (1, count)):
            raise InputError(
                f"{self.key}: for x of shape (3, n) the function must return n real numbers, "
                f"not {values.dtype} values of shape {values.shape}"
            )
        return values.astype(np.float64).reshape(-1)


def python_field(key: str, function: Callable[..., Any], timed: bool, random: bool) -> PythonField:
    """The required arguments decide the form, so names that suggest another are refused."""
    forms = _FORMS[: 1 + timed + random]
    required, optional = _argument_names(function)
    if not 1 <= len(required) <= len(forms):
        raise InputError(f"{key}: a callable must be {' or '.join(forms)}")
    unpassed = [*(_TIME_NAMES if timed and len(required) == 1 else ()), *["W"] * random]
    unpassed += ["x"] if required[-1] in _TIME_NAMES else []
    if swapped := [name for name in required[1:2] if name in _TIME_NAMES]:
        raise InputError(f"{key}: the time comes first; write f({swapped[0]}, x), as in f(t, x)")
    if ignored := [name for name in optional if name in unpassed]:
        raise InputError(
            f"{key}: the argument {ignored[0]} has a default, so it would never be passed. Write "
            f"{' or '.join(forms)} with no defaults, or fix it with functools.partial"
        )
    owner = getattr(function, "__self__", function)
    if timed and len(required) == 1 and any(hasattr(owner, name) for name in _TIME_NAMES):
        warn(f"{key}: is taken as constant in time, as slq never sets its t; else write f(t, x)")
    return PythonField(key, function, len(required))


def _argument_names(function: Callable[..., Any]) -> tuple[list[str], list[str]]:
    """Those that are required by position, and those with a default that no partial has fixed."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return [], []
    fixed = getattr(function, "keywords", ())
    return (
        [p.name for p in parameters if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD],
        [p.name for p in parameters if p.default is not p.empty and p.name not in fixed],
    )
