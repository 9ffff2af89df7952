"""From a formula in s, or a system of SciPy or python-control, to a checked `Filter`."""

from functools import reduce
from operator import add, mul
from typing import Any

import numpy as np

from slq_fenicsx.model.expressions.parse import parse
from slq_fenicsx.model.expressions.tree import Call, Node, Variable, evaluate, variables
from slq_fenicsx.runtime import checks, limits
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.signals.filters import ONE, Filter, S, bandpass, highpass, lowpass

_BLOCKS = {"lowpass": lowpass, "highpass": highpass, "bandpass": bandpass}
_LEAST_DAMPING = 1e-9


def as_filter(key: str, given: object) -> Filter:
    if given is None:
        return ONE
    with np.errstate(all="ignore"):
        if isinstance(given, str):
            found = _of_tree(key, parse(key, given, ["s"], _BLOCKS))
        elif checks.is_number(given):
            found = Filter.constant(checks.number(key, given))
        else:
            found = _bounded(key, _of_system(key, given))
    if not found.gain:
        raise InputError(f"{key}: is zero, so nothing would pass it")
    if found.relative_degree < 0:
        raise InputError(
            f"{key}: is improper: it grows without end with the frequency. Multiply it by a "
            f"lowpass of order {-found.relative_degree} or more"
        )
    if len(wrong := found.poles[-found.poles.real <= _LEAST_DAMPING * np.abs(found.poles)]):
        raise InputError(
            f"{key}: is unstable, with a pole at s = {wrong[0] + 0:.4g}. Every pole must lie left "
            "of the axis: write an integrator as 1/(s + a) with a small a, and a tone as a "
            "bandpass"
        )
    checks.integer(f"{key} (order)", found.order, 0, limits.FILTER_ORDER)
    return found


def _bounded(key: str, found: Filter) -> Filter:
    if max(len(found.zeros), found.order) > 2 * limits.FILTER_ORDER:
        raise InputError(f"{key}: its order is above the limit of {limits.FILTER_ORDER}")
    if not np.isfinite([found.gain, *found.zeros, *found.poles]).all():
        raise InputError(f"{key}: its numbers overflow floating point")
    return found


def _of_tree(key: str, node: Node) -> Filter:
    if not variables(node):
        return Filter.constant(float(evaluate(node, {})))
    match node:
        case Variable():
            return S
        case Call("sum" | "product" as chain, terms):
            join = add if chain == "sum" else mul
            return reduce(lambda a, b: _bounded(key, join(a, b)), (_of_tree(key, t) for t in terms))
        case Call("negative", (term,)):
            return _of_tree(key, term).times(-1.0)
        case Call("reciprocal", (term,)):
            return _power(key, _of_tree(key, term), -1)
        case Call("pow", (base, power)) if not variables(power) and evaluate(power, {}) % 1 == 0:
            return _power(key, _of_tree(key, base), int(evaluate(power, {})))
        case Call(name, (_, *numbers)) if name in _BLOCKS and not any(map(variables, numbers)):
            return _bounded(key, _block(key, name, [float(evaluate(n, {})) for n in numbers]))
    raise InputError(
        f"{key}: is not rational in s. Use + - * /, whole powers, and {', '.join(_BLOCKS)} with "
        "numbers; for a delay use design.delay, or a Padé fraction"
    )


def _power(key: str, base: Filter, power: int) -> Filter:
    if power < 0 and not base.gain:
        raise InputError(f"{key}: divides by zero")
    checks.integer(f"{key} (power)", abs(power), 0, 2 * limits.FILTER_ORDER)
    return _bounded(key, reduce(mul, [base if power > 0 else base.reciprocal()] * abs(power), ONE))


def _block(key: str, name: str, numbers: list[float]) -> Filter:
    is_band = name == "bandpass"
    if not 1 + is_band <= len(numbers) <= 2:
        second = "a damping ratio" if is_band else "perhaps an order"
        raise InputError(f"{key}: {name} takes a frequency and {second}")
    frequency = checks.positive(f"{key}: the frequency of {name}", numbers[0])
    if is_band:
        return bandpass(
            frequency, checks.positive(f"{key}: the damping ratio of {name}", numbers[1])
        )
    order = checks.integer(f"{key}: the order of {name}", [*numbers, 2][1], 1, limits.FILTER_ORDER)
    return (lowpass if name == "lowpass" else highpass)(frequency, order)


def _of_system(key: str, given: Any) -> Filter:
    if getattr(given, "dt", None):
        raise InputError(f"{key}: must be continuous in time, also with a sample time")
    if hasattr(given, "A"):
        A, B, C, D = (np.atleast_2d(getattr(given, name)).astype(float) for name in "ABCD")
        if D.size == 1:
            return _of_matrices(A, B, C, D) if A.size else Filter.constant(D.item())
    elif hasattr(given, "num"):
        if (
            getattr(given, "ninputs", 1) * getattr(given, "noutputs", 1)
            == 1
            >= np.squeeze(given.num).ndim
        ):
            top, bottom = (np.trim_zeros(np.ravel(part), "f") for part in (given.num, given.den))
            gain = top[0] / bottom[0] if len(top) else 0.0
            return Filter(np.roots(top) + 0j, np.roots(bottom) + 0j, float(gain))
    elif hasattr(given, "gain"):
        if np.ndim(given.zeros) == 1:
            zeros, poles = (
                np.asarray(roots, dtype=complex) for roots in (given.zeros, given.poles)
            )
            if np.iscomplexobj(np.poly(zeros)) or np.iscomplexobj(np.poly(poles)):
                raise InputError(f"{key}: its complex roots must come in conjugate pairs")
            return Filter(zeros, poles, checks.number(key, given.gain))
    else:
        raise InputError(
            f"{key}: must be a formula in s, or a continuous system of SciPy or python-control"
        )
    raise InputError(f"{key}: must have one input and one output")


def _of_matrices(A: Any, B: Any, C: Any, D: Any) -> Filter:
    """SciPy's ss2zpk would make zeros out of rounding, and so hide how fast the filter falls."""
    from scipy.linalg import eigvals, matrix_balance

    gain = D.item()
    relative_degree = 0
    moved = B
    sizes = np.abs(B)
    while not gain and relative_degree < len(A):
        gain = (C @ moved).item() * (abs(C @ moved).item() > 1e-11 * (np.abs(C) @ sizes).item())
        relative_degree = relative_degree + 1
        moved = A @ moved
        sizes = np.abs(A) @ sizes
    whole = matrix_balance(np.block([[A, B], [C, D]]), permute=False)[0]
    zeros = eigvals(whole, np.diag([*np.ones(len(A)), 0.0]))
    return Filter(zeros[np.argsort(np.abs(zeros))][: len(A) - relative_degree], eigvals(A), gain)
