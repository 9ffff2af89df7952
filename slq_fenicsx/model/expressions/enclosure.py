"""Interval arithmetic on an expression tree: what a formula can do inside boxes of space.

No sampling can promise to find a narrow feature of a function, but bounds over a box can. Besides
the range of each subexpression, the arithmetic tracks how much of it a polynomial of low degree
may fail to follow. The ranges hold up to round-off, whereas that measure is a heuristic.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from slq_fenicsx.model.expressions.quadratics import as_quadratic, quadratic_range
from slq_fenicsx.model.expressions.tree import OPERATIONS, Call, Node, Number, Variable, variables

# A function is about as hard to approximate on an interval that is as long as its distance from a
# singularity, as a sine is over this many radians.
_PHASE_NEAR_SINGULARITY = 2.0
# Up to this exponent, a power of a linear function counts as a polynomial of low degree.
_LOW_DEGREE = 3


class Enclosure(NamedTuple):
    """Bounds of a function in each of some boxes. All attributes broadcast to their shape.

    Attributes:
        low: A lower bound of its values.
        high: An upper bound of its values.
        phase: How far its smooth part is from a polynomial, as the radians that an equally smooth
            sine would pass in the box.
        roughness: The amplitude of the remainder, which may hold jumps, kinks, peaks or fine waves.
    """

    low: Any
    high: Any
    phase: Any = 0.0
    roughness: Any = 0.0

    @property
    def width(self) -> Any:
        """The length of the range."""
        return self.high - self.low

    @property
    def magnitude(self) -> Any:
        """The largest absolute value in the range."""
        return np.maximum(-self.low, self.high)

    def distance_to(self, value: float) -> Any:
        """Return the distance of the range from a number."""
        return np.maximum(np.maximum(self.low - value, value - self.high), 0.0)


class _MonotoneFunction(NamedTuple):
    """Where a monotone function is defined, and where it is singular in the complex plane."""

    domain: tuple[float, float] = (-np.inf, np.inf)
    singularities: tuple[complex, ...] = ()


_POSITIVE = (0.0, np.inf)
_MONOTONE_FUNCTIONS = {
    "exp": _MonotoneFunction(),
    "sinh": _MonotoneFunction(),
    "erf": _MonotoneFunction(),
    "tanh": _MonotoneFunction(singularities=(0.5j * np.pi,)),
    "cbrt": _MonotoneFunction(singularities=(0,)),
    **dict.fromkeys(("sqrt", "log", "ln", "log2", "log10"), _MonotoneFunction(_POSITIVE, (0,))),
    **dict.fromkeys(("atan", "arctan", "asinh", "arcsinh"), _MonotoneFunction(singularities=(1j,))),
    **dict.fromkeys(("acosh", "arccosh"), _MonotoneFunction((1.0, np.inf), (1,))),
    **dict.fromkeys(
        ("asin", "arcsin", "acos", "arccos", "atanh", "arctanh"),
        _MonotoneFunction((-1.0, 1.0), (-1, 1)),
    ),
}


def enclose(node: Node, values: Mapping[str, Enclosure | float], max_phase: float) -> Enclosure:
    """Bound a formula over boxes.

    Args:
        node: The formula. It must hold no Bessel function.
        values: The range of each coordinate in the boxes, and the value of each other variable.
        max_phase: The largest phase at which a subexpression still counts as smooth.
    """
    with np.errstate(all="ignore"):
        result = _as_enclosure(_IntervalArithmetic(values, max_phase).evaluate(node))
        # An undefined roughness becomes infinite.
        return result._replace(roughness=np.fmin(result.roughness, np.inf))


class _IntervalArithmetic:
    """The operations of formulas on enclosures. Constant subexpressions stay plain numbers."""

    def __init__(self, values: Mapping[str, Enclosure | float], max_phase: float) -> None:
        self._values = values
        self._max_phase = max_phase

    def evaluate(self, node: Node) -> Enclosure | float:
        """Return the enclosure of a subexpression, or its value if it is constant in space."""
        match node:
            case Number(value):
                return value
            case Variable(name):
                return self._values[name]
            case Call("sum", terms):
                return self._sum(terms)
            case Call("product", factors):
                # As a product of independent factors, a square would seem to reach below zero.
                powers = [
                    factor if count == 1 else Call("pow", (factor, Number(count)))
                    for factor, count in Counter(factors).items()
                ]
                return reduce(self._multiply, map(self.evaluate, powers))

        arguments = [self.evaluate(argument) for argument in node.arguments]
        if not any(isinstance(argument, Enclosure) for argument in arguments):
            return float(OPERATIONS[node.function](*np.array(arguments, dtype=np.float64)))
        match node.function, arguments:
            case "pow", [Enclosure() as base, exponent] if not isinstance(exponent, Enclosure):
                return self._constant_power(base, float(exponent))
        return self._apply(node.function, *map(_as_enclosure, arguments))

    def _sum(self, terms: tuple[Node, ...]) -> Enclosure | float:
        """Enclose a sum, and sharpen the range of a quadratic whose terms share a coordinate."""
        total = reduce(_add, map(self.evaluate, terms))
        boxes = {name: box for name, box in self._values.items() if isinstance(box, Enclosure)}
        uses = [name for term in terms for name in variables(term) if name in boxes]
        if not isinstance(total, Enclosure) or len(uses) == len(set(uses)):
            return total
        parameters = {
            name: value for name, value in self._values.items() if not isinstance(value, Enclosure)
        }
        quadratic = as_quadratic(Call("sum", terms), parameters)
        if quadratic is None:
            return total
        centres = {name: (box.low + box.high) / 2 for name, box in boxes.items()}
        radii = {name: box.width / 2 for name, box in boxes.items()}
        low, high = quadratic_range(quadratic, centres, radii)
        # Where round-off has moved the new range outside the old, it must not turn inside out.
        return total._replace(
            low=np.clip(low, total.low, total.high), high=np.clip(high, total.low, total.high)
        )

    def _apply(self, function: str, a: Enclosure, *others: Enclosure) -> Enclosure:
        if function in _MONOTONE_FUNCTIONS:
            return self._monotone(OPERATIONS[function], _MONOTONE_FUNCTIONS[function], a)
        match function, others:
            case "negative", _:
                return _negative(a)
            case "reciprocal", _:
                return self._reciprocal(a)
            case "abs", _:
                return _absolute(a)
            case "sin", _:
                return self._wave(np.sin, a, crest=np.pi / 2)
            case "cos", _:
                return self._wave(np.cos, a, crest=0.0)
            case "tan", _:
                secant = self._reciprocal(self._apply("cos", a))
                return _as_enclosure(self._multiply(self._apply("sin", a), secant))
            case "cosh", _:
                return self._composed(a, np.cosh(a.distance_to(0)), np.cosh(a.magnitude), a.width)
            case (("sign" | "floor" | "ceil"), _):
                return _rough(OPERATIONS[function](a.low), OPERATIONS[function](a.high))
            case "max", _:
                return reduce(_maximum, others, a)
            case "min", _:
                return _negative(reduce(_maximum, map(_negative, others), _negative(a)))
            case "hypot", [b]:
                squares = _add(self._constant_power(a, 2), self._constant_power(b, 2))
                return self._apply("sqrt", _as_enclosure(squares))
            case "pow", [b]:
                return self._variable_power(a, b)
            case "mod", [b]:
                return self._remainder(a, b)
            case (("atan2" | "arctan2"), [b]):
                return self._angle(a, b)
            case "where", [if_true, if_false]:
                return _where(_truth(a), if_true, if_false)
        return _condition(function, a, *others)

    def _classified(self, low: Any, high: Any, phase: Any, roughness: Any) -> Enclosure:
        """Build an enclosure that is rough as a whole where its phase is too large."""
        # These two replace NaN by no bound at all.
        low = np.fmax(low, -np.inf)
        high = np.fmin(high, np.inf)
        is_smooth = phase <= self._max_phase
        roughness = np.fmin(np.where(is_smooth, roughness, np.inf), high - low)
        return Enclosure(low, high, np.where(is_smooth, phase, 0.0), roughness)

    def _composed(self, inner: Enclosure, low: Any, high: Any, phase: Any) -> Enclosure:
        """Enclose g(inner), given its range and the phase of g over the range of `inner`."""
        # Where g is smooth, it is roughly linear, and so keeps the rough fraction of its argument.
        roughness = np.fmax((high - low) * inner.roughness / inner.width, 0.0)
        return self._classified(low, high, inner.phase + phase, roughness)

    def _multiply(self, a: Enclosure | float, b: Enclosure | float) -> Enclosure | float:
        if not isinstance(a, Enclosure):
            return _scaled(b, a) if isinstance(b, Enclosure) else a * b
        if not isinstance(b, Enclosure):
            return _scaled(a, b)
        # `fmin` and `fmax` skip the NaN of 0 · ∞.
        corners = [a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high]
        roughness = np.fmax(a.roughness * b.magnitude, 0) + np.fmax(b.roughness * a.magnitude, 0)
        return self._classified(
            reduce(np.fmin, corners), reduce(np.fmax, corners), a.phase + b.phase, roughness
        )

    def _reciprocal(self, a: Enclosure) -> Enclosure:
        distance = a.distance_to(0)
        low = np.where(distance > 0, np.reciprocal(a.high), -np.inf)
        high = np.where(distance > 0, np.reciprocal(a.low), np.inf)
        return self._composed(a, low, high, _PHASE_NEAR_SINGULARITY * a.width / distance)

    def _monotone(
        self, function: Callable[..., Any], properties: _MonotoneFunction, a: Enclosure
    ) -> Enclosure:
        at_low = function(np.clip(a.low, *properties.domain))
        at_high = function(np.clip(a.high, *properties.domain))
        phase = a.width
        if properties.singularities:
            distances = [np.hypot(a.distance_to(z.real), z.imag) for z in properties.singularities]
            phase = _PHASE_NEAR_SINGULARITY * a.width / reduce(np.minimum, distances)
        return self._composed(a, np.minimum(at_low, at_high), np.maximum(at_low, at_high), phase)

    def _wave(self, function: np.ufunc, a: Enclosure, crest: float) -> Enclosure:
        """Enclose the sine or cosine, which has one of its maxima at `crest`."""
        start = (a.low - crest) / (2 * np.pi)
        end = (a.high - crest) / (2 * np.pi)
        has_crest = np.floor(end) >= start
        has_trough = np.floor(end - 0.5) >= start - 0.5
        at_low = function(a.low)
        at_high = function(a.high)
        low = np.where(has_trough, -1.0, np.minimum(at_low, at_high))
        high = np.where(has_crest, 1.0, np.maximum(at_low, at_high))
        return self._composed(a, low, high, a.width)

    def _constant_power(self, a: Enclosure, exponent: float) -> Enclosure:
        if exponent == 0:
            return Enclosure(np.float64(1), np.float64(1))
        if exponent < 0:
            return self._reciprocal(self._constant_power(a, -exponent))
        if exponent % 1 != 0:
            base = np.maximum(a.low, 0)
            phase = (_PHASE_NEAR_SINGULARITY + exponent) * a.width / base
            return self._composed(a, base**exponent, np.maximum(a.high, 0) ** exponent, phase)

        if exponent <= _LOW_DEGREE:
            phase = (exponent - 1) * a.phase
        else:
            phase = _LOW_DEGREE * a.phase + exponent * a.width / a.magnitude
        if exponent % 2 == 0:
            return self._composed(a, a.distance_to(0) ** exponent, a.magnitude**exponent, phase)
        return self._composed(a, a.low**exponent, a.high**exponent, phase)

    def _variable_power(self, base: Enclosure, exponent: Enclosure) -> Enclosure:
        logarithm = self._multiply(exponent, self._apply("log", _absolute(base)))
        size = self._apply("exp", _as_enclosure(logarithm))
        of_any_sign = _select(base.low >= 0, size, _rough(-size.high, size.high))
        # This is the case of (-1)^floor(x), between its jumps.
        value = np.power(base.low, exponent.low)
        is_constant = (base.width == 0) & (exponent.width == 0)
        return _select(is_constant, Enclosure(value, value), of_any_sign)

    def _remainder(self, a: Enclosure, b: Enclosure) -> Enclosure:
        quotient = self._apply("floor", _as_enclosure(self._multiply(a, self._reciprocal(b))))
        between_jumps = _as_enclosure(_add(a, self._multiply(_negative(quotient), b)))
        across_jumps = _rough(np.minimum(b.low, 0), np.maximum(b.high, 0))
        return _select(quotient.width == 0, between_jumps, across_jumps)

    def _angle(self, y: Enclosure, x: Enclosure) -> Enclosure:
        corners = [np.arctan2(b, a) for b in (y.low, y.high) for a in (x.low, x.high)]
        meets_branch_cut = (x.low <= 0) & (y.distance_to(0) == 0)
        low = np.where(meets_branch_cut, -np.pi, reduce(np.minimum, corners))
        high = np.where(meets_branch_cut, np.pi, reduce(np.maximum, corners))
        radius = np.hypot(x.distance_to(0), y.distance_to(0))
        phase = x.phase + y.phase + _PHASE_NEAR_SINGULARITY * (x.width + y.width) / radius
        phase = np.where(meets_branch_cut, np.inf, phase)
        return self._classified(low, high, phase, (x.roughness + y.roughness) / radius)


def _as_enclosure(value: Enclosure | float) -> Enclosure:
    if isinstance(value, Enclosure):
        return value
    return Enclosure(np.float64(value), np.float64(value))


def _rough(low: Any, high: Any) -> Enclosure:
    """Enclose a function of which only the range is known."""
    return Enclosure(low, high, roughness=high - low)


def _select(condition: Any, if_true: Enclosure, if_false: Enclosure) -> Enclosure:
    """Choose between two enclosures, box by box."""
    return Enclosure(*(np.where(condition, a, b) for a, b in zip(if_true, if_false, strict=True)))


def _negative(a: Enclosure) -> Enclosure:
    return Enclosure(-a.high, -a.low, a.phase, a.roughness)


def _scaled(a: Enclosure, factor: float) -> Enclosure | float:
    if factor == 0:
        return 0.0
    if factor < 0:
        return _scaled(_negative(a), -factor)
    return Enclosure(factor * a.low, factor * a.high, a.phase, factor * a.roughness)


def _add(a: Enclosure | float, b: Enclosure | float) -> Enclosure | float:
    if not isinstance(a, Enclosure) and not isinstance(b, Enclosure):
        return a + b
    a = _as_enclosure(a)
    b = _as_enclosure(b)
    phase = np.maximum(a.phase, b.phase)
    return Enclosure(a.low + b.low, a.high + b.high, phase, a.roughness + b.roughness)


def _absolute(a: Enclosure) -> Enclosure:
    has_kink = (a.low < 0) & (a.high > 0)
    roughness = np.where(has_kink, a.magnitude, a.roughness)
    return Enclosure(a.distance_to(0), a.magnitude, a.phase, roughness)


def _maximum(a: Enclosure, b: Enclosure) -> Enclosure:
    with_kink = _rough(np.maximum(a.low, b.low), np.maximum(a.high, b.high))
    return _select(a.low >= b.high, a, _select(b.low >= a.high, b, with_kink))


def _where(condition: Enclosure, if_true: Enclosure, if_false: Enclosure) -> Enclosure:
    either = _rough(np.fmin(if_true.low, if_false.low), np.fmax(if_true.high, if_false.high))
    return _select(condition.low == 1, if_true, _select(condition.high == 0, if_false, either))


def _truth_range(is_certain: Any, is_possible: Any) -> Enclosure:
    """Enclose a truth value, which is 1 or 0."""
    return _rough(np.where(is_certain, 1.0, 0.0), np.where(is_possible, 1.0, 0.0))


def _truth(a: Enclosure) -> Enclosure:
    return _truth_range(a.distance_to(0) > 0, a.magnitude != 0)


def _condition(function: str, *operands: Enclosure) -> Enclosure:
    """Enclose a comparison or a logical operation."""
    match function, operands:
        case "<", [a, b]:
            return _truth_range(a.high < b.low, a.low < b.high)
        case "<=", [a, b]:
            return _truth_range(a.high <= b.low, a.low <= b.high)
        case ">", [a, b]:
            return _condition("<", b, a)
        case ">=", [a, b]:
            return _condition("<=", b, a)
        case "==", [a, b]:
            return _condition("and", _condition("<=", a, b), _condition("<=", b, a))
        case "!=", [a, b]:
            return _condition("not", _condition("==", a, b))
        case "not", [a]:
            return _truth_range(a.magnitude == 0, ~(a.distance_to(0) > 0))
        case (("and" | "or"), _):
            combine = np.minimum if function == "and" else np.maximum
            truths = [_truth(operand) for operand in operands]
            low = reduce(combine, [truth.low for truth in truths])
            high = reduce(combine, [truth.high for truth in truths])
            return _rough(low, high)
    raise NotImplementedError(f"interval arithmetic has no rule for {function}")
