"""Conversion of a formula in s, or a system of SciPy or python-control, to a validated `Filter`."""

from typing import Any

import numpy as np

from slq_fenicsx.model.expressions.parse import parse
from slq_fenicsx.model.expressions.tree import Call, Node, Variable, evaluate, variables
from slq_fenicsx.runtime import checks, limits
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.signals.filters import ONE, Filter, S, bandpass, highpass, lowpass

_STANDARD_FILTERS = ("lowpass", "highpass", "bandpass")
_DEFAULT_BUTTERWORTH_ORDER = 2
# A pole with no more than this damping ratio counts as unstable, since rounding can move a pole
# that lies on the imaginary axis slightly to the left. The value is empirical.
_MIN_DAMPING_RATIO = 1e-9
# A Markov parameter C Aᵏ B below this fraction of |C| |A|ᵏ |B| counts as rounding error. The value
# is empirical.
_MARKOV_TOLERANCE = 1e-11
# Parts of a formula may exceed the limit on the final order by this factor. Some bound is needed
# to keep the work small.
_INTERMEDIATE_ORDER_FACTOR = 2


def as_filter(key: str, given: object) -> Filter:
    """Convert the user's transfer function to a `Filter`.

    Args:
        key: The name of the input, for messages.
        given: A formula in s, a number, a continuous-time single-input single-output system of
            SciPy or python-control, or None for 1.

    Raises:
        InputError: If the transfer function is zero, improper, unstable or of too high an order.
    """
    if given is None:
        return ONE
    with np.errstate(all="ignore"):
        if isinstance(given, str):
            transfer = _from_tree(key, parse(key, given, ["s"], _STANDARD_FILTERS))
        elif checks.is_number(given):
            transfer = Filter.constant(checks.number(key, given))
        else:
            transfer = _check_size(key, _from_system(key, given))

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
    poles = transfer.poles
    unstable_poles = poles[-poles.real <= _MIN_DAMPING_RATIO * np.abs(poles)]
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
    if max(len(transfer.zeros), transfer.order) > _INTERMEDIATE_ORDER_FACTOR * limits.FILTER_ORDER:
        raise InputError(f"{key}: its order is above the limit of {limits.FILTER_ORDER}")
    if not np.isfinite([transfer.gain, *transfer.zeros, *transfer.poles]).all():
        raise InputError(f"{key}: its numbers overflow floating point")
    return transfer


def _from_tree(key: str, node: Node) -> Filter:
    """Evaluate an expression tree in the arithmetic of rational functions of s."""
    if not variables(node):
        return Filter.constant(_constant_value(node))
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


def _constant_value(node: Node) -> float:
    return float(evaluate(node, {}))


def _is_integer_constant(node: Node) -> bool:
    return not variables(node) and _constant_value(node).is_integer()


def _power(key: str, base: Filter, exponent: int) -> Filter:
    if exponent < 0 and not base.gain:
        raise InputError(f"{key}: divides by zero")
    max_exponent = _INTERMEDIATE_ORDER_FACTOR * limits.FILTER_ORDER
    checks.integer(f"{key} (power)", abs(exponent), 0, max_exponent)
    factor = base if exponent > 0 else base.reciprocal()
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


def _from_system(key: str, system: Any) -> Filter:
    """Convert a system of SciPy or python-control, which is recognised by its attributes."""
    if getattr(system, "dt", None):
        raise InputError(f"{key}: must be continuous in time, also with a sample time")
    if hasattr(system, "A"):
        return _from_state_space(key, system)
    if hasattr(system, "num"):
        return _from_polynomials(key, system)
    if hasattr(system, "gain"):
        return _from_zeros_and_poles(key, system)
    raise InputError(
        f"{key}: must be a formula in s, or a continuous system of SciPy or python-control"
    )


def _not_siso_error(key: str) -> InputError:
    return InputError(f"{key}: must have one input and one output")


def _from_polynomials(key: str, system: Any) -> Filter:
    # python-control states its numbers of inputs and outputs. SciPy has a numerator per output.
    entry_count = getattr(system, "ninputs", 1) * getattr(system, "noutputs", 1)
    if entry_count != 1 or np.squeeze(system.num).ndim > 1:
        raise _not_siso_error(key)
    numerator = np.trim_zeros(np.ravel(system.num), "f")
    denominator = np.trim_zeros(np.ravel(system.den), "f")
    gain = numerator[0] / denominator[0] if len(numerator) else 0.0
    return Filter(
        zeros=np.roots(numerator) + 0j, poles=np.roots(denominator) + 0j, gain=float(gain)
    )


def _from_zeros_and_poles(key: str, system: Any) -> Filter:
    if np.ndim(system.zeros) != 1:
        raise _not_siso_error(key)
    zeros = np.asarray(system.zeros, dtype=complex)
    poles = np.asarray(system.poles, dtype=complex)
    if np.iscomplexobj(np.poly(zeros)) or np.iscomplexobj(np.poly(poles)):
        raise InputError(f"{key}: its complex roots must come in conjugate pairs")
    return Filter(zeros=zeros, poles=poles, gain=checks.number(key, system.gain))


def _from_state_space(key: str, system: Any) -> Filter:
    """Convert a state-space system, whose zeros are the finite eigenvalues of its system pencil.

    SciPy's ss2zpk would turn rounding errors into zeros, and so lose the relative degree.
    """
    A, B, C, D = (np.atleast_2d(getattr(system, name)).astype(float) for name in "ABCD")
    if D.size != 1:
        raise _not_siso_error(key)
    if not A.size:
        return Filter.constant(D.item())

    from scipy.linalg import eigvals, matrix_balance

    order = len(A)
    gain, relative_degree = _leading_markov_parameter(A, B, C, D)
    system_matrix, _ = matrix_balance(np.block([[A, B], [C, D]]), permute=False)
    eigenvalues = eigvals(system_matrix, np.diag([*np.ones(order), 0.0]))
    # The other eigenvalues are infinite, or huge through rounding.
    zero_count = order - relative_degree
    smallest_first = np.argsort(np.abs(eigenvalues))
    return Filter(zeros=eigenvalues[smallest_first][:zero_count], poles=eigvals(A), gain=gain)


def _leading_markov_parameter(A: Array, B: Array, C: Array, D: Array) -> tuple[float, int]:
    """Return the first nonzero one of D, CB, CAB, …, and its index, the relative degree."""
    if D.item():
        return D.item(), 0
    power_times_b = B
    magnitudes = np.abs(B)
    for relative_degree in range(1, len(A) + 1):
        parameter = (C @ power_times_b).item()
        rounding_level = _MARKOV_TOLERANCE * (np.abs(C) @ magnitudes).item()
        # An overflow is returned too, so that it is reported as such.
        if abs(parameter) > rounding_level or not np.isfinite(parameter):
            return parameter, relative_degree
        power_times_b = A @ power_times_b
        magnitudes = np.abs(A) @ magnitudes
    return 0.0, len(A)
