"""Conversion of a formula in s, or a system of SciPy or python-control, to a validated `Filter`."""

from functools import partial, reduce

import numpy as np

from slq_fenicsx.model.expressions.parse import parse
from slq_fenicsx.model.expressions.tree import Call, Node, Variable, evaluate, variables
from slq_fenicsx.model.filter_systems import read_system
from slq_fenicsx.model.filter_verification import (
    GivenFilter,
    GivenResponse,
    matching_filter,
    require_accurate_realisation,
)
from slq_fenicsx.runtime import checks, limits
from slq_fenicsx.runtime.arrays import Complex
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.signals.filters import ONE, Filter, S, bandpass, highpass, lowpass

_STANDARD_FILTERS = ("lowpass", "highpass", "bandpass")
_DEFAULT_BUTTERWORTH_ORDER = 2
# Parts of a formula, and a system before its poles cancel, may exceed the limit on the final order
# by this factor. Some bound is needed to keep the work small.
_INTERMEDIATE_ORDER_FACTOR = 2
_MAX_INTERMEDIATE_ORDER = _INTERMEDIATE_ORDER_FACTOR * limits.FILTER_ORDER


def as_filter(key: str, given: object) -> Filter:
    """Convert the user's transfer function to a `Filter`.

    Args:
        key: The name of the input, for messages.
        given: A formula in s, a number, a continuous-time single-input single-output system of
            SciPy or python-control, or None for 1.

    Raises:
        InputError: If the transfer function is zero, improper, unstable, of too high an order, not
            real or not finite, or if its zeros and poles do not give back its frequency response.
    """
    if given is None:
        return ONE
    if checks.is_number(given):
        return _check_admissible(key, Filter.constant(checks.number(key, given)))
    with np.errstate(all="ignore"):
        try:
            transfer = _check_admissible(key, matching_filter(key, _read(key, given)))
            require_accurate_realisation(key, transfer)
        except (np.linalg.LinAlgError, OverflowError):
            raise _overflow_error(key) from None
    return transfer


def _read(key: str, given: object) -> GivenFilter:
    if not isinstance(given, str):
        return read_system(key, given, _MAX_INTERMEDIATE_ORDER)
    tree = parse(key, given, ["s"], _STANDARD_FILTERS)
    return GivenFilter([_from_tree(key, tree)], partial(_response_of_tree, key, tree))


def _check_admissible(key: str, transfer: Filter) -> Filter:
    """Return a filter, unless it is zero, improper, unstable or of too high an order."""
    if not transfer.gain:
        raise InputError(f"{key}: is zero, so it would block the signal")
    if transfer.relative_degree < 0:
        raise InputError(
            f"{key}: is improper: its gain grows without bound with the frequency. Multiply it by "
            f"a lowpass of order {-transfer.relative_degree} or more"
        )
    _check_stability(key, transfer)
    checks.integer(f"{key} (order)", transfer.order, 0, limits.FILTER_ORDER)
    return transfer


def _check_stability(key: str, transfer: Filter) -> None:
    unstable_poles = transfer.unstable_poles
    if len(unstable_poles):
        # Adding 0 turns −0 into 0 for the message.
        pole = unstable_poles[0] + 0
        raise InputError(
            f"{key}: is unstable, with a pole at s = {pole:.4g}. Every pole must lie in the open "
            "left half-plane: write an integrator as 1/(s + a) with a small a, and a tone as a "
            "bandpass"
        )


def _check_size(key: str, transfer: Filter) -> Filter:
    """Return an intermediate result, unless its order is far too high or its numbers overflow."""
    if max(len(transfer.zeros), transfer.order) > _MAX_INTERMEDIATE_ORDER:
        raise InputError(f"{key}: its order is above the limit of {limits.FILTER_ORDER}")
    if not np.isfinite([transfer.gain, *transfer.zeros, *transfer.poles]).all():
        raise _overflow_error(key)
    return transfer


def _overflow_error(key: str) -> InputError:
    return InputError(f"{key}: its numbers overflow floating point")


def _from_tree(key: str, node: Node) -> Filter:
    """Evaluate an expression tree in the arithmetic of rational functions of s."""
    if not variables(node):
        return _check_size(key, Filter.constant(_constant_value(node)))
    match node:
        case Variable():
            return S
        case Call("sum", (first, *others)):
            total = _from_tree(key, first)
            for term in others:
                total = _check_size(key, total + _from_tree(key, term))
            return total
        case Call("product", (first, *others)):
            product = _from_tree(key, first)
            for factor in others:
                product = _check_size(key, product * _from_tree(key, factor))
            return product
        case Call("negative", (operand,)):
            return _from_tree(key, operand).times(-1.0)
        case Call("reciprocal", (operand,)):
            return _power(key, _from_tree(key, operand), -1)
        case Call("pow", (base, exponent)) if _is_integer_constant(exponent):
            return _power(key, _from_tree(key, base), int(_constant_value(exponent)))
        # The parser has put s before the user's arguments.
        case Call(name, (_, *arguments)) if name in _STANDARD_FILTERS:
            if not any(variables(argument) for argument in arguments):
                values = [_constant_value(argument) for argument in arguments]
                return _check_size(key, _standard_filter(key, name, values))
    raise InputError(
        f"{key}: is not rational in s. Use + - * /, integer powers, and "
        f"{', '.join(_STANDARD_FILTERS)} with numbers; for a delay use design.delay, or a Padé "
        "approximant"
    )


def _response_of_tree(key: str, node: Node, points: Complex) -> GivenResponse:
    """Evaluate a valid formula as it is written, with a running error analysis."""
    match node:
        case Call("sum", terms) if variables(node):
            parts = [_response_of_tree(key, term, points) for term in terms]
            return reduce(GivenResponse.plus, parts)
        case Call("product", factors) if variables(node):
            parts = [_response_of_tree(key, factor, points) for factor in factors]
            return reduce(GivenResponse.times, parts)
        case Call("negative", (operand,)):
            response = _response_of_tree(key, operand, points)
            return response._replace(values=-response.values)
        case Call("reciprocal", (operand,)) if variables(node):
            return _response_of_tree(key, operand, points).power(-1)
        case Call("pow", (base, exponent)) if variables(node):
            return _response_of_tree(key, base, points).power(int(_constant_value(exponent)))
    # The roots of a constant, of s and of a standard filter are known in closed form.
    return GivenResponse.rounded(_from_tree(key, node).response(points))


def _constant_value(node: Node) -> float:
    return float(evaluate(node, {}))


def _is_integer_constant(node: Node) -> bool:
    return not variables(node) and _constant_value(node).is_integer()


def _power(key: str, base: Filter, exponent: int) -> Filter:
    if exponent < 0 and not base.gain:
        raise InputError(f"{key}: divides by zero")
    if exponent == 0 and not base.gain:
        raise InputError(f"{key}: raises zero to the power 0, which is undefined")
    checks.integer(f"{key} (power)", abs(exponent), 0, _MAX_INTERMEDIATE_ORDER)
    factor = base if exponent >= 0 else base.reciprocal()
    power = ONE
    for _ in range(abs(exponent)):
        power = power * factor
    return _check_size(key, power)


def _standard_filter(key: str, name: str, arguments: list[float]) -> Filter:
    """Build bandpass(f, ζ), lowpass(f, order) or highpass(f, order), with f in Hz."""
    match name, arguments:
        case "bandpass", [frequency, damping_ratio]:
            return bandpass(
                checks.positive(f"{key}: the frequency of {name}", frequency),
                checks.positive(f"{key}: the damping ratio of {name}", damping_ratio),
            )
        case "bandpass", _:
            raise InputError(f"{key}: {name} takes a frequency and a damping ratio")
        case _, [frequency]:
            return _butterworth(key, name, frequency, _DEFAULT_BUTTERWORTH_ORDER)
        case _, [frequency, order]:
            return _butterworth(key, name, frequency, order)
    raise InputError(f"{key}: {name} takes a frequency and perhaps an order")


def _butterworth(key: str, name: str, frequency: float, order: float) -> Filter:
    build = lowpass if name == "lowpass" else highpass
    return build(
        checks.positive(f"{key}: the frequency of {name}", frequency),
        checks.integer(f"{key}: the order of {name}", order, 1, limits.FILTER_ORDER),
    )
