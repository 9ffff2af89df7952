"""Snapshots of a user's field: the field at one time, as a function of points in space."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from slq_fenicsx.model.fields.base import EvaluationPoints, Field
from slq_fenicsx.runtime.arrays import Array

#: A function of space, which gives its values at n points, shape (n,).
type Snapshot = Callable[[EvaluationPoints], Array]


def snapshots_along(field: Field, times: Array, wiener: Array) -> Iterator[Snapshot]:
    """Yield a field's snapshots along one path of the Wiener process, shape (times, m)."""
    for time, wiener_now in zip(times, wiener, strict=True):
        yield partial(field.values, time=float(time), wiener=wiener_now)


def precomputed_snapshot(values: Array) -> Snapshot:
    """Wrap values as a snapshot, which is valid only for the points at which they were taken."""
    return lambda points: values


class SnapshotSum:
    """A weighted sum of a field's snapshots, which has the jumps of them all.

    So one search for jumps serves all times. The weights are pseudo-random numbers in [1, 2), which
    makes it unlikely that jumps cancel.

    Attributes:
        recorded: The sum of what the `recording_snapshots` have evaluated so far.
    """

    def __init__(self, field: Field, times: Array) -> None:
        self._field = field
        self._times = times
        self._weights = 1 + np.random.default_rng(0).random(len(times))
        self.recorded: Array = np.zeros(())

    def recording_snapshots(self, wiener: Array) -> Iterator[Snapshot]:
        """Yield the snapshots along one path. Evaluating one adds its values to `recorded`.

        A field that is known to be continuous records nothing.
        """
        snapshots = snapshots_along(self._field, self._times, wiener)
        for snapshot, weight in zip(snapshots, self._weights, strict=True):
            yield partial(self._evaluate_and_record, snapshot, weight)

    def _evaluate_and_record(
        self, snapshot: Snapshot, weight: float, points: EvaluationPoints
    ) -> Array:
        values = snapshot(points)
        if not self._field.is_known_continuous:
            self.recorded = self.recorded + weight * values
        return values

    def evaluate(self, paths: Array, points: EvaluationPoints) -> Array:
        """Sum over all times and over Wiener paths (paths, times, m), skipping NaN and infinity."""
        total = np.zeros(points.x.shape[1])
        for wiener in paths:
            for weight, time, wiener_now in zip(self._weights, self._times, wiener, strict=True):
                values = self._field.unchecked_values(points, float(time), wiener_now)
                total += weight * np.where(np.isfinite(values), values, 0.0)
        return total
