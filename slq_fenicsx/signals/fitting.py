"""A filter of least phase whose output has the spectral density of a table."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime import limits
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.signals.filters import Filter, quadratic_roots

#: In dB.
CLOSE_ENOUGH = 0.3
_DECIBELS = 10 / np.log(10)
# Beyond the table, the density falls as this power of the frequency.
_TAILS = 6
_DAMPINGS = (5e-4, 100.0)
_POINTS = 300
_MOST_ROWS = 1500
_PATIENCE = 4


class Fit(NamedTuple):
    """
    Attributes:
        table: Rows of a frequency and a one-sided density.
        error: The largest miss in dB, also beyond the table's ends.
    """

    table: Array
    filter: Filter
    error: float

    def density(self, frequencies: Array) -> Array:
        """Of the table."""
        return np.exp(_target(np.log(self.table), np.log(frequencies)))

    @property
    def table_rms(self) -> float:
        logs = np.log(self.table)
        ends = self.table.prod(axis=1)
        rises = np.diff(logs.sum(axis=1))
        means = np.where(
            np.abs(rises) > 1e-9, np.diff(ends) / np.where(rises, rises, 1.0), ends[1:]
        )
        inside = means @ np.diff(logs[:, 0])
        return float(np.sqrt(inside + ends[0] / (_TAILS + 1) + ends[-1] / (_TAILS - 1)))


@lru_cache(maxsize=16)
def fitted(rows: tuple[tuple[float, ...], ...]) -> Fit:
    """It starts from s³ over three quadratics, and adds a pair of them at the largest miss."""
    table = np.array(rows)
    logs = np.log(table)
    centre = (logs[0] + logs[-1]) / 2
    fitter = _Fitter(logs - centre)
    (low, high) = logs[[0, -1], 0] - centre[0]
    start = np.array([0.0, low, -0.5, (low + high) / 2, 0.0, high, -0.5])
    best = shape = fitter.refined(start, np.array([-1, -1, -1]))
    while best.error > 0.9 * CLOSE_ENOUGH and shape.order + 2 <= limits.FILTER_ORDER:
        signs = np.append(shape.signs, [1, -1])
        starts = (
            np.append(shape.numbers, [shape.worst, sharp] * 2) for sharp in (-0.7, -2.0, -3.5)
        )
        shape = min((fitter.refined(one, signs) for one in starts), key=lambda one: one.mean_square)
        levelled = fitter.levelled(shape) if shape.error < 4 * CLOSE_ENOUGH else shape
        if levelled.error < 0.97 * best.error or levelled.error <= 0.9 * CLOSE_ENOUGH:
            best = levelled
        elif shape.order > best.order + 2 * _PATIENCE:
            break
    unit = 2 * np.pi * np.exp(centre[0])
    (rates, dampings) = np.exp(best.numbers[1:].reshape(-1, 2).T)
    zeros, poles = (
        unit * quadratic_roots(rates[s], dampings[s]) for s in (best.signs > 0, best.signs < 0)
    )
    gain = np.sqrt(np.exp(best.numbers[0] + centre[1]) / 2) * unit**3
    return Fit(table, Filter(np.append(zeros, np.zeros(3)), poles, gain), best.error)


class _Shape(NamedTuple):
    """
    Attributes:
        numbers: The logarithm of a factor, and then log ω and log ζ of each quadratic.
        signs: 1 for a quadratic above the bar, and −1 for one below.
        worst: The log frequency of the largest miss.
    """

    numbers: Array
    signs: Array
    mean_square: float
    error: float
    worst: float

    @property
    def order(self) -> int:
        return 2 * int(np.sum(self.signs < 0))


class _Fitter:
    """All in logarithms."""

    def __init__(self, table: Array) -> None:
        self._table = table
        (low, high) = table[[0, -1], 0]
        rows = table[:: -(-len(table) // _MOST_ROWS), 0]
        steps = np.geomspace(0.005, 7, 40)
        evenly = np.linspace(low, high, _POINTS)
        self._points = np.concatenate(
            [evenly, rows, (rows[1:] + rows[:-1]) / 2, low - steps, high + steps]
        )
        self._finer = np.concatenate(
            [np.linspace(low - 3, high + 3, 40 * _POINTS), table[:, 0], self._points]
        )

    def refined(self, start: Array, signs: Array, weights: Array | float = 1.0) -> _Shape:
        from scipy.optimize import least_squares

        (low, high) = self._table[[0, -1], 0]
        points = self._points
        sides = [(low - 5, np.log(_DAMPINGS[0])), (high + 5, np.log(_DAMPINGS[1]))]
        lowest, highest = (
            np.append(end, side * len(signs))
            for end, side in zip((-np.inf, np.inf), sides, strict=True)
        )
        found = least_squares(
            lambda numbers: weights * self._misses(numbers, signs, points),
            start.clip(lowest, highest),
            lambda numbers: (weights * _slopes(numbers, signs, points)).T,
            (lowest, highest),
            ftol=1e-4,
            max_nfev=40,
        )
        # A sharp quadratic could hide between the points.
        rates = found.x[1::2, None]
        widths = np.exp(found.x[2::2, None]).clip(max=1.0)
        finer = np.append(self._finer, rates + widths * np.linspace(-3, 3, 49))
        misses = np.abs(self._misses(found.x, signs, finer))
        worst = float(finer[misses.argmax()])
        return _Shape(
            found.x, signs, float(np.mean(misses**2)), float(_DECIBELS * misses.max()), worst
        )

    def levelled(self, shape: _Shape) -> _Shape:
        """With the largest miss lowered, by Lawson's weights."""
        best = shape
        weights = np.ones(len(self._points))
        for _ in range(8):
            weights *= np.abs(self._misses(shape.numbers, shape.signs, self._points)) + 0.003
            weights = (weights / weights.mean()).clip(min=0.01)
            shape = self.refined(shape.numbers, shape.signs, np.sqrt(weights))
            best = min(best, shape, key=lambda one: one.error)
        return best

    def _misses(self, numbers: Array, signs: Array, points: Array) -> Array:
        apart, damped, _ = _terms(numbers, points)
        ours = numbers[0] + _TAILS * points + signs @ np.log(apart**2 + damped)
        return np.asarray(ours - _target(self._table, points))


def _terms(numbers: Array, points: Array) -> tuple[Array, Array, Array]:
    """ωₖ² − ω², (2ζωₖω)² and ωₖ², for each quadratic and point."""
    own = np.exp(2 * numbers[1::2, None])
    squares = np.exp(2 * points)
    return own - squares, 4 * np.exp(2 * numbers[2::2, None]) * own * squares, own


def _slopes(numbers: Array, signs: Array, points: Array) -> Array:
    apart, damped, own = _terms(numbers, points)
    slopes = np.stack([4 * apart * own + 2 * damped, 2 * damped], axis=1)
    slopes *= (signs[:, None] / (apart**2 + damped))[:, None]
    return np.vstack([np.ones(len(points)), slopes.reshape(-1, len(points))])


def _target(table: Array, points: Array) -> Array:
    beyond = np.abs(points - points.clip(*table[[0, -1], 0]))
    return np.asarray(np.interp(points, *table.T) - _TAILS * beyond)
