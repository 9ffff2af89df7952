"""The zeros, poles and frequency response of a system of SciPy or python-control.

Such a system has usually been computed, and so holds round-off where a coefficient should be zero.
That shows as zeros far beyond all other roots, which would hide how fast the gain falls.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from slq_fenicsx.model.filter_verification import GivenFilter, GivenResponse
from slq_fenicsx.runtime import limits
from slq_fenicsx.runtime.arrays import Array, Complex
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.signals.filters import Filter
from slq_fenicsx.signals.lti import LTISystem
from slq_fenicsx.signals.roots import in_conjugate_pairs, is_zero_to_round_off, sample_points

# A Markov parameter C Aᵏ B below this fraction of |C| |A|ᵏ |B| counts as rounding error. The value
# is empirical.
_MARKOV_TOLERANCE = 1e-11
# An imaginary part, or the distance of a root from another's conjugate, is round-off up to this
# fraction of the number. The value is empirical.
_IMAGINARY_TOLERANCE = 1e-10
# Heuristic: far zeros are meant if the gain that they leave at high frequencies is above this, as
# in (s + 1)/(s + 10⁻¹³), which stands for 1 + 1/s.
_LARGEST_ROUND_OFF_GAIN = 1e-6


def read_system(key: str, system: Any, max_order: int) -> GivenFilter:
    """Read a system of SciPy or python-control, which is recognised by its attributes.

    Raises:
        InputError: If it is no such system, is discrete in time, has several inputs or outputs,
            has more than `max_order` zeros or poles, or has numbers that are not real and finite.
    """
    if getattr(system, "dt", None):
        raise InputError(f"{key}: must be continuous in time, also with a sample time")
    if all(hasattr(system, name) for name in "ABCD"):
        return _read_state_space(key, system, max_order)
    if hasattr(system, "num") and hasattr(system, "den"):
        return _read_polynomials(key, system, max_order)
    if all(hasattr(system, name) for name in ("zeros", "poles", "gain")):
        return _read_zeros_and_poles(key, system, max_order)
    raise InputError(
        f"{key}: must be a formula in s, a real number, or a continuous system of SciPy or "
        "python-control"
    )


def _read_polynomials(key: str, system: Any, max_order: int) -> GivenFilter:
    # python-control states its numbers of inputs and outputs. SciPy has a numerator per output.
    entry_count = getattr(system, "ninputs", 1) * getattr(system, "noutputs", 1)
    if entry_count != 1 or np.squeeze(system.num).ndim > 1:
        raise _not_siso_error(key)
    numerator = np.trim_zeros(_real(key, "numerator", np.ravel(system.num)), "f")
    denominator = np.trim_zeros(_real(key, "denominator", np.ravel(system.den)), "f")
    if not len(denominator):
        raise InputError(f"{key}: divides by zero")
    _check_order(key, max(len(numerator), len(denominator)) - 1, max_order)
    poles = np.roots(denominator) + 0j

    def response(points: Complex) -> GivenResponse:
        return _polynomial(numerator, points).times(_polynomial(denominator, points).power(-1))

    def forms() -> Iterator[Filter]:
        # Tiny leading coefficients spoil the other roots, so fewer and fewer of them are taken.
        for first in np.flatnonzero(numerator):
            gain = float(numerator[first] / denominator[0])
            yield Filter(np.roots(numerator[first:]) + 0j, poles, gain)
        if not len(numerator):
            yield Filter.constant(0.0)

    return _given_filter(forms(), response)


def _read_zeros_and_poles(key: str, system: Any, max_order: int) -> GivenFilter:
    if np.ndim(system.zeros) != 1 or np.size(system.gain) != 1:
        raise _not_siso_error(key)
    _check_order(key, max(len(system.zeros), len(system.poles)), max_order)
    transfer = Filter(
        zeros=_paired_roots(key, "zeros", system.zeros),
        poles=_paired_roots(key, "poles", system.poles),
        gain=_real(key, "gain", system.gain).item(),
    )
    return _given_filter(
        [transfer], lambda points: GivenResponse.rounded(transfer.response(points))
    )


def _read_state_space(key: str, system: Any, max_order: int) -> GivenFilter:
    A, B, C, D = (
        np.atleast_2d(_real(key, f"matrix {name}", getattr(system, name))) for name in "ABCD"
    )
    if D.size != 1:
        raise _not_siso_error(key)
    if not A.size:
        constant = Filter.constant(D.item())
        return GivenFilter(
            [constant], lambda points: GivenResponse.rounded(constant.response(points))
        )
    _check_order(key, len(A), max_order)

    from scipy.linalg import matrix_balance

    system_matrix, _ = matrix_balance(np.block([[A, B], [C, D]]), permute=False)
    response = partial(_state_space_response, system_matrix)
    return _given_filter(_state_space_forms(LTISystem(A, B, C, D), system_matrix), response)


def _given_filter(
    forms: Iterable[Filter], response: Callable[[Complex], GivenResponse]
) -> GivenFilter:
    """Offer each finite form, first without the zeros that round-off has made."""

    def candidates() -> Iterator[Filter]:
        for form in forms:
            if np.isfinite([form.gain, *form.roots]).all():
                yield _without_far_zeros(form)
                yield form

    return GivenFilter(candidates(), lambda points: response(points).with_stopband_round_off())


def _without_far_zeros(transfer: Filter) -> Filter:
    """Replace Π(s − z) by Π(−z), for zeros so large that the two differ only by round-off."""
    if not transfer.poles.any():
        return transfer
    zeros = transfer.zeros[np.argsort(np.abs(transfer.zeros))]
    for count in range(len(zeros)):
        near, far = np.split(zeros, [count])
        scale = np.abs(np.append(near, transfer.poles)).max()
        leading_gain = abs(transfer.gain) / scale**transfer.relative_degree
        if leading_gain <= _LARGEST_ROUND_OFF_GAIN and is_zero_to_round_off(scale / far):
            return Filter(near, transfer.poles, float(transfer.gain * np.prod(-far).real))
    return transfer


def _state_space_forms(system: LTISystem, system_matrix: Array) -> Iterator[Filter]:
    """Yield the form that the Markov parameters suggest, and then one for each number of zeros.

    The zeros are the finite eigenvalues of the system pencil. The others are infinite, or huge
    through rounding. SciPy's ss2zpk would take those for zeros too.
    """
    from scipy.linalg import eigvals, matrix_balance

    order = len(system.A)
    poles = eigvals(system.A)
    pencil = system_matrix.copy()
    # Scaling the output moves no zero, and keeps a large D from swamping A.
    excess = abs(system.D.item()) / np.abs(poles).max()
    if 1 < excess < np.inf:
        pencil[-1] /= excess
        pencil, _ = matrix_balance(pencil, permute=False)
    eigenvalues = eigvals(pencil, np.diag([*np.ones(order), 0.0]))
    eigenvalues = eigenvalues[np.argsort(np.abs(eigenvalues))]

    def are_zeros(count: int) -> bool:
        roots = eigenvalues[:count]
        return bool(np.isfinite(roots).all() and np.sign(roots.imag).sum() == 0)

    gain, relative_degree = _leading_markov_parameter(system)
    if are_zeros(order - relative_degree):
        yield Filter(eigenvalues[: order - relative_degree], poles, gain)

    # The gain is then fitted where the response is largest, and so most accurate.
    points = sample_points(poles[poles.real < -_MARKOV_TOLERANCE * np.abs(poles).max()])
    values = _state_space_response(system_matrix, points).values
    peak = np.argmax(np.nan_to_num(np.abs(values)))
    for count in filter(are_zeros, range(order, -1, -1)):
        monic = Filter(eigenvalues[:count], poles, 1.0)
        yield monic.times(float((values / monic.response(points))[peak].real))


def _leading_markov_parameter(system: LTISystem) -> tuple[float, int]:
    """Return the first nonzero one of D, CB, CAB, …, and its index, the relative degree."""
    A, B, C, D = system
    if D.item():
        return D.item(), 0
    power_times_b = B
    magnitudes = np.abs(B)
    for relative_degree in range(1, len(A) + 1):
        parameter = (C @ power_times_b).item()
        rounding_level = _MARKOV_TOLERANCE * (np.abs(C) @ magnitudes).item()
        if abs(parameter) > rounding_level:
            return parameter, relative_degree
        power_times_b = A @ power_times_b
        magnitudes = np.abs(A) @ magnitudes
    return 0.0, len(A)


def _state_space_response(system_matrix: Array, points: Complex) -> GivenResponse:
    """Evaluate C(s − A)⁻¹B + D, from the matrix [[A, B], [C, D]]."""
    A = system_matrix[:-1, :-1]
    B = system_matrix[:-1, -1:]
    C = system_matrix[-1, :-1]
    states = np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B[None])[..., 0]
    return GivenResponse.rounded(states @ C + system_matrix[-1, -1])


def _polynomial(coefficients: Array, points: Complex) -> GivenResponse:
    """Evaluate a polynomial by Horner's rule."""
    s = GivenResponse.rounded(points)
    value = GivenResponse.rounded(0 * points)
    for coefficient in coefficients:
        value = value.times(s).plus(GivenResponse.rounded(coefficient + 0 * points))
    return value


def _finite(key: str, name: str, given: Any) -> Complex:
    try:
        numbers = np.asarray(given, dtype=complex)
    except (TypeError, ValueError):
        raise InputError(f"{key}: its {name} must consist of numbers") from None
    if not np.isfinite(numbers).all():
        raise InputError(f"{key}: its {name} must be finite, without NaN or infinity")
    return numbers


def _real(key: str, name: str, given: Any) -> Array:
    numbers = _finite(key, name, given)
    if (np.abs(numbers.imag) > _IMAGINARY_TOLERANCE * np.abs(numbers)).any():
        raise InputError(f"{key}: its {name} must be real, not complex")
    return np.array(numbers.real)


def _paired_roots(key: str, name: str, given: Any) -> Complex:
    roots = _finite(key, name, given)
    paired = in_conjugate_pairs(roots)
    if (np.abs(paired - roots) > _IMAGINARY_TOLERANCE * np.abs(roots)).any():
        raise InputError(f"{key}: its complex roots must come in conjugate pairs")
    return paired


def _check_order(key: str, order: int, max_order: int) -> None:
    if order > max_order:
        raise InputError(f"{key}: its order is above the limit of {limits.FILTER_ORDER}")


def _not_siso_error(key: str) -> InputError:
    return InputError(f"{key}: must have one input and one output")
