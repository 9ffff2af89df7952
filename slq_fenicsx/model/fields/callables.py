"""Python callables as fields."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np

from slq_fenicsx.model.fields.base import EvaluationPoints, Field, TimeFactor
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError, warn

# Names of an argument or an attribute that suggest the time.
_TIME_NAMES = ("t", "time")
# Names of an argument that stand for the index of a noise component.
_INDEX_NAMES = ("i", "j", "k", "m", "n", "idx", "index", "component", "mode")


class CallForm(StrEnum):
    """The arguments with which a user's function is called."""

    SPACE = "f(x)"
    TIME_SPACE = "f(t, x)"
    TIME_SPACE_WIENER = "f(t, x, W)"


_FORM_BY_ARGUMENT_COUNT = {
    1: CallForm.SPACE,
    2: CallForm.TIME_SPACE,
    3: CallForm.TIME_SPACE_WIENER,
}


@dataclass(frozen=True, eq=False)
class PythonField(Field):
    """A field given by a callable f(x), f(t, x) or f(t, x, W), with x of shape (3, n).

    Attributes:
        function: The callable.
        form: Its arguments, apart from the index.
        index_position: For a σ, the position of a further argument that takes the index i, if any.
        component: The value of that index, which counts the components of σ from 1.
    """

    function: Callable[..., Any]
    form: CallForm
    index_position: int | None = None
    component: int = 0

    @property
    def is_random(self) -> bool:
        return self.form is CallForm.TIME_SPACE_WIENER

    @property
    def is_time_independent(self) -> bool:
        return self.form is CallForm.SPACE

    def separated_terms(self) -> list[tuple[TimeFactor, Field]] | None:
        return super().separated_terms() if self.is_time_independent else None

    def unchecked_values(self, points: EvaluationPoints, time: float, wiener: Array) -> Array:
        point_count = points.x.shape[1]
        if point_count == 0:
            return np.zeros(0)
        arguments = list(self._arguments(points, time, wiener))
        if self.index_position is not None:
            arguments.insert(self.index_position, self.component)
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self.function(*arguments))
        except Exception as error:
            raise InputError(f"{self.key}: the function raised {error!r}") from error
        is_real = values.dtype.kind in "biuf"
        if not is_real or values.shape not in ((), (point_count,), (1, point_count)):
            raise InputError(
                f"{self.key}: for x of shape (3, n) the function must return n real numbers, "
                f"not {values.dtype} values of shape {values.shape}"
            )
        return values.astype(np.float64).reshape(-1)

    def _arguments(
        self, points: EvaluationPoints, time: float, wiener: Array
    ) -> tuple[Array | float, ...]:
        """Return the function's arguments. Arrays are copied, since it may modify them."""
        x = points.x.copy()
        if self.form is CallForm.SPACE:
            return (x,)
        if self.form is CallForm.TIME_SPACE:
            return (time, x)
        return (time, x, wiener.copy())


def python_field(
    key: str, function: Callable[..., Any], *, may_use_time: bool, may_use_wiener: bool
) -> PythonField:
    """Wrap a callable, whose number of required arguments decides how it is called.

    A signature whose names suggest another form, such as f(x, t) or f(x, t=0), is rejected, since
    it would silently give a wrong field. A σ, which `may_use_wiener`, may also have an argument
    that is named as an index, as in f(i, x) or f(i, t, x).
    """
    allowed_forms = [CallForm.SPACE]
    if may_use_time:
        allowed_forms.append(CallForm.TIME_SPACE)
    if may_use_wiener:
        allowed_forms.append(CallForm.TIME_SPACE_WIENER)
    choices = " or ".join(allowed_forms)

    required, optional = _argument_names(function)
    index_position = None
    if may_use_wiener and len(required) > 1:
        index_position = next((k for k, name in enumerate(required) if name in _INDEX_NAMES), None)
    if index_position is not None:
        del required[index_position]
    form = _FORM_BY_ARGUMENT_COUNT.get(len(required))
    if form is None or form not in allowed_forms:
        raise InputError(f"{key}: a callable must be {choices}")
    if len(required) > 1 and required[1] in _TIME_NAMES:
        raise InputError(f"{key}: the time comes first; write f({required[1]}, x), as in f(t, x)")

    omits_time = may_use_time and form is CallForm.SPACE
    must_not_have_default: list[str] = []
    if omits_time:
        must_not_have_default.extend(_TIME_NAMES)
    if may_use_wiener:
        must_not_have_default.append("W")
    if required[-1] in _TIME_NAMES:
        must_not_have_default.append("x")
    for name in optional:
        if name in must_not_have_default:
            raise InputError(
                f"{key}: the argument {name} has a default, so it would never be passed. Write "
                f"{choices} with no defaults, or fix it with functools.partial"
            )

    # FEniCS programs often keep the time in an attribute, which their own time loop updates.
    owner = getattr(function, "__self__", function)
    if omits_time and any(hasattr(owner, name) for name in _TIME_NAMES):
        warn(f"{key}: is taken as constant in time, as slq never sets its t; else write f(t, x)")
    return PythonField(key, function, form, index_position)


def doubtful_time_argument(field: PythonField) -> str | None:
    """Return the name of the argument that gets the time, if it could be meant for an index."""
    if field.is_time_independent or field.index_position is not None:
        return None
    required, _ = _argument_names(field.function)
    name = required[0]
    return None if name.lower().startswith(("t", "_")) else name


def index_with_default(field: PythonField) -> str | None:
    """Return the name of an argument that is named as an index, but keeps its default."""
    if field.index_position is not None:
        return None
    _, optional = _argument_names(field.function)
    return next((name for name in optional if name in _INDEX_NAMES), None)


def _argument_names(function: Callable[..., Any]) -> tuple[list[str], list[str]]:
    """Return the names of the required positional arguments, and of those with a default.

    Keywords bound by `functools.partial` are in neither list. Both lists are empty if the
    signature cannot be inspected.
    """
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return [], []
    bound_by_partial = getattr(function, "keywords", ())
    required = []
    optional = []
    for parameter in parameters:
        if parameter.default is not parameter.empty:
            if parameter.name not in bound_by_partial:
                optional.append(parameter.name)
        elif parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            required.append(parameter.name)
    return required, optional
