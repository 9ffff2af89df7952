"""One interface to every kind of data that users give: numbers, formulas, callables, Functions."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from slq_fenicsx import checks
from slq_fenicsx.arrays import Array
from slq_fenicsx.errors import InputError
from slq_fenicsx.expressions.parse import parse
from slq_fenicsx.expressions.separate import separate
from slq_fenicsx.expressions.tree import Node, Number, evaluate, variables

type FieldLike = float | str | Callable[..., Any] | fem.Function | fem.Constant
# From the times (N,) and the Wiener process (..., N, m) to a factor that broadcasts to (..., N).
type TimeFactor = Callable[[Array, Array], Array]

NO_WIENER = np.zeros(0)


@dataclass(frozen=True)
class Nodes:
    """Points, shaped (3, n), at which to evaluate: the nodes of `space`, if there is one."""

    x: Array
    space: fem.FunctionSpace | None = None

    @classmethod
    def of(cls, space: fem.FunctionSpace) -> "Nodes":
        return cls(np.ascontiguousarray(space.tabulate_dof_coordinates().T), space)


@dataclass(frozen=True)
class Field(ABC):
    """A scalar function of space, and perhaps of time and of the Wiener process."""

    key: str

    @property
    def random(self) -> bool:
        return False

    def terms(self) -> list[tuple[TimeFactor, "Field"]] | None:
        """The field as Σ a(t, W) f(x), where that is known."""
        return [(lambda times, wiener: np.ones(()), self)]

    @abstractmethod
    def unchecked(self, nodes: Nodes, time: float, wiener: Array) -> Array:
        """The values, which may be one number for all nodes, or not finite."""

    def values(self, nodes: Nodes, time: float | None = None, wiener: Array = NO_WIENER) -> Array:
        values = np.broadcast_to(self.unchecked(nodes, time or 0.0, wiener), nodes.x.shape[1])
        if not (finite := np.isfinite(values)).all():
            at = finite.argmin()
            place = ", ".join(f"{coordinate:.6g}" for coordinate in nodes.x[:, at])
            when = "" if time is None else f" and t = {time:.6g}"
            raise InputError(f"{self.key}: is {name_of(values[at])} at x = ({place}){when}")
        return values


def name_of(value: float) -> str:
    return "NaN" if np.isnan(value) else "infinite"


@dataclass(frozen=True)
class Formula(Field):
    tree: Node
    component: int = 0

    @cached_property
    def variables(self) -> frozenset[str]:
        return variables(self.tree)

    @property
    def random(self) -> bool:
        return any(name.startswith("W") for name in self.variables)

    def terms(self) -> list[tuple[TimeFactor, Field]] | None:
        pairs = separate(self.tree)
        if pairs is None:
            return None
        return [(replace(self, tree=a)._in_time, replace(self, tree=f)) for a, f in pairs]

    def unchecked(self, nodes: Nodes, time: float, wiener: Array) -> Array:
        x, y, z = nodes.x
        return self._evaluate({"x": x, "y": y, "z": z, "t": time}, wiener)

    def _in_time(self, times: Array, wiener: Array) -> Array:
        return self._evaluate({"t": times}, wiener)

    def _evaluate(self, values: Mapping[str, Array | float], wiener: Array) -> Array:
        noise = {name: wiener[..., int(name[1:]) - 1] for name in self.variables if name[0] == "W"}
        return evaluate(self.tree, {**values, **noise, "i": float(self.component)})


@dataclass(frozen=True)
class PythonField(Field):
    """A callable f(x), f(t, x) or f(t, x, W)."""

    function: Callable[..., Any]
    arguments: int

    @property
    def random(self) -> bool:
        return self.arguments == 3

    def terms(self) -> list[tuple[TimeFactor, Field]] | None:
        return super().terms() if self.arguments == 1 else None

    def unchecked(self, nodes: Nodes, time: float, wiener: Array) -> Array:
        count = nodes.x.shape[1]
        if count == 0:
            return np.zeros(0)
        x = nodes.x.view()
        x.flags.writeable = False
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
        return values.astype(np.float64, copy=False).reshape(-1)


@dataclass(frozen=True)
class FunctionField(Field):
    function: fem.Function

    def unchecked(self, nodes: Nodes, time: float, wiener: Array) -> Array:
        interpolant = fem.Function(nodes.space)
        interpolant.interpolate(self.function)
        return np.array(interpolant.x.array)


def formula_variables(*, timed: bool = False, components: int = 0) -> list[str]:
    noise = ["i", *(f"W{i + 1}" for i in range(components))] if components else []
    return ["x", "y", "z", *(["t"] if timed else []), *noise]


def as_field(
    key: str, value: object, mesh: Mesh, *, timed: bool = False, components: int = 0
) -> Field:
    """Wrap a user's value. With `components`, it is a σ and may depend on that many W."""
    if isinstance(value, fem.Constant) and value.value.shape == ():
        value = float(value.value)
    if isinstance(value, Real):
        return Formula(key, Number(checks.number(key, value)))
    if isinstance(value, str):
        names = formula_variables(timed=timed, components=components)
        return Formula(key, parse(key, value, names))
    if isinstance(value, fem.Function):
        if value.function_space.mesh.ufl_domain() is not mesh.ufl_domain() or value.ufl_shape:
            raise InputError(f"{key}: a Function must be scalar and live on the problem's mesh")
        return FunctionField(key, value)
    if callable(value) and not hasattr(value, "ufl_shape"):
        forms = ["f(x)", "f(t, x)", "f(t, x, W)"][: 1 + timed + bool(components)]
        count = _required_arguments(value)
        if not 1 <= count <= len(forms):
            raise InputError(f"{key}: a callable must be {' or '.join(forms)}")
        return PythonField(key, value, count)
    raise InputError(
        f"{key}: must be a number, an expression, a callable or a dolfinx Function, "
        f"not {type(value).__name__}"
    )


def _required_arguments(function: Callable[..., Any]) -> int:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 0
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)
