"""Validation of the noise term Σᵢ (σᵢ + ργᵢX) dWᵢ of a problem."""

import re
import unicodedata
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh

from slq_fenicsx.model.fields.base import Field
from slq_fenicsx.model.fields.callables import (
    PythonField,
    doubtful_time_argument,
    index_with_default,
)
from slq_fenicsx.model.fields.formula import Formula
from slq_fenicsx.model.fields.wrapping import as_field
from slq_fenicsx.runtime import checks, limits
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError, InputErrorCollector, warn


def component_count(sigma: Any, gamma: Any, count: int | None) -> int:
    """Return the number m of noise components, which is 1 unless an argument says otherwise.

    The length of a list of σ, the length of a list of γ, and an explicit count must agree.
    """
    counts = {}
    for key, value in (("noise.sigma", sigma), ("noise.gamma", gamma)):
        if _is_list(value):
            counts[key] = checks.integer(f"{key} (length)", len(value), 1, limits.NOISE_COMPONENTS)
    if count is not None:
        counts["noise.count"] = checks.integer("noise.count", count, 1, limits.NOISE_COMPONENTS)

    distinct_counts = set(counts.values())
    if len(distinct_counts) > 1:
        listed = ", ".join(f"{key} gives {value}" for key, value in counts.items())
        raise InputError(f"noise: the number of components is unclear: {listed}")
    return distinct_counts.pop() if distinct_counts else 1


def check_noise(sigma: Any, gamma: Any, count: int | None, mesh: Mesh) -> tuple[list[Field], Array]:
    """Validate the noise coefficients, and repeat a single σ or γ for every component.

    Returns:
        The m fields σᵢ of the additive noise, and the γᵢ of the multiplicative noise, shape (m,).
    """
    has_count = count is not None or _is_list(sigma) or _is_list(gamma)
    count = component_count(sigma, gamma, count)
    if _is_list(sigma):
        sigma_by_key = {f"noise.sigma[{index}]": value for index, value in enumerate(sigma)}
    else:
        sigma_by_key = {"noise.sigma": sigma}
    gamma_values = gamma if _is_list(gamma) else [gamma]

    errors = InputErrorCollector()
    fields = []
    for key, value in sigma_by_key.items():
        with errors.collect():
            fields.append(as_field(key, value, mesh, timed=True, components=count))
            warn_of_state_in_formula(key, value)
    with errors.collect():
        gammas = [checks.number("noise.gamma", value) for value in gamma_values]
    errors.raise_if_any()

    if len(fields) == 1:
        _warn_of_doubtful_index(fields[0], count, has_count)
        fields = fields * count
    sigmas = [_with_component(field, number) for number, field in enumerate(fields, start=1)]
    return sigmas, np.resize(gammas, count).astype(np.float64)


def mentions_index(sigma: object) -> bool:
    """Tell whether σ is given as one formula that uses the index i."""
    return isinstance(sigma, str) and not _names_in(sigma).isdisjoint("iI")


def _names_in(formula: str) -> set[str]:
    """Return the names of the variables and functions in a formula, as they are spelt there."""
    return set(re.findall(r"\b[A-Za-z]\w*", unicodedata.normalize("NFKC", formula), re.ASCII))


def warn_of_state_in_formula(key: str, given: object) -> None:
    """Warn of an X in a formula, which is the state in the equation, but the coordinate x here.

    A formula that is all in capitals, such as SIN(PI*X), leaves no doubt.
    """
    if not isinstance(given, str):
        return
    names = _names_in(given)
    # The Wiener processes are capitals in any formula.
    others = [name for name in names if not re.fullmatch(r"X|W\d+", name)]
    is_in_capitals = bool(others) and all(name.isupper() for name in others)
    if "X" in names and not is_in_capitals:
        warn(
            f"{key}: X is read as the coordinate x, not as the displacement. For noise that is "
            "proportional to the displacement, use noise.gamma; for the coordinate, write x"
        )


def _warn_of_doubtful_index(field: Field, count: int, has_count: bool) -> None:
    """Warn if one σ for all components has an index but no count, or seems to lack its index."""
    if isinstance(field, PythonField):
        has_index = field.index_position is not None
        time_name = doubtful_time_argument(field)
        if count > 1 and time_name is not None:
            warn(
                f"{field.key}: the argument {time_name} gets the time, so all components are "
                "equal; name it i if it is their index, or t if it is the time"
            )
        index_name = index_with_default(field)
        if count > 1 and index_name is not None:
            warn(
                f"{field.key}: the argument {index_name} keeps its default, so all components are "
                "equal; remove the default if it is their index, or else use functools.partial"
            )
    else:
        has_index = isinstance(field, Formula) and "i" in field.variables
    if has_index and not has_count:
        warn(
            f"{field.key}: uses the index i, but noise.count is not given, so there is one "
            "component, with i = 1"
        )


def _with_component(field: Field, number: int) -> Field:
    """Set the index i of a formula or a callable. A UFL expression has none."""
    return replace(field, component=number) if isinstance(field, Formula | PythonField) else field


def _is_list(value: object) -> bool:
    """Tell whether a value has an entry per component: a list, an array or a UFL vector."""
    if isinstance(value, ufl.core.expr.Expr):
        return len(value.ufl_shape) == 1
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, list | tuple)
