"""Snapshots of a user's field: the field at one time, as a function of points in space."""

from collections.abc import Sequence
from dataclasses import dataclass
from dataclasses import field as dataclass_field

import numpy as np

from slq_fenicsx.model.expressions.enclosure import Enclosure
from slq_fenicsx.model.expressions.jump_planes import AxisPlane
from slq_fenicsx.model.fields.base import NO_WIENER, Coordinates, EvaluationPoints, Field
from slq_fenicsx.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A field at one time, and at one value of the Wiener process.

    Attributes:
        field: The field.
        time: The time, or None for a field that does not depend on it.
        wiener: The Wiener process at that time, shape (m,).
        is_strict: Whether a value that is not finite raises an `InputError`, or else counts as 0.
    """

    field: Field
    time: float | None = None
    wiener: Array = dataclass_field(default_factory=lambda: NO_WIENER)
    is_strict: bool = True

    def __call__(self, points: EvaluationPoints) -> Array:
        """Return the values at n points, shape (n,)."""
        if self.is_strict:
            return self.field.values(points, self.time, self.wiener)
        values = self.unchecked_values(points)
        return np.where(np.isfinite(values), values, 0.0)

    def unchecked_values(self, points: EvaluationPoints) -> Array:
        """Return the values at n points as they are, NaN and infinity included, shape (n,)."""
        values = self.field.unchecked_values(points, self.time or 0.0, self.wiener)
        return np.broadcast_to(values, points.x.shape[1])

    @property
    def has_enclosure(self) -> bool:
        """Whether the function can be bounded by interval arithmetic."""
        return self.field.has_enclosure

    def enclosure(self, coordinates: Coordinates, max_phase: float) -> Enclosure:
        """Bound the function over boxes, as `Field.enclosure` does."""
        return self.field.enclosure(coordinates, self.time or 0.0, self.wiener, max_phase)

    def jump_planes(self, coordinates: Coordinates) -> list[AxisPlane]:
        """Return planes in a box on which the function may jump, as `Field.jump_planes` does."""
        return self.field.jump_planes(coordinates, self.time or 0.0, self.wiener)


def snapshots_along(
    field: Field, times: Array, wiener: Array, is_strict: bool = True
) -> list[Snapshot]:
    """Return a field's snapshots along one path of the Wiener process, shape (times, m)."""
    return [
        Snapshot(field, float(time), wiener_now, is_strict)
        for time, wiener_now in zip(times, wiener, strict=True)
    ]


def sum_of_snapshots(snapshots: Sequence[Snapshot], points: EvaluationPoints) -> Array:
    """Evaluate a weighted sum of snapshots, which has the jumps of them all.

    So one search for jumps serves all times. The weights are pseudo-random numbers in [1, 2), which
    makes it unlikely that jumps cancel.
    """
    weights = 1 + np.random.default_rng(0).random(len(snapshots))
    total = np.zeros(points.x.shape[1])
    for weight, snapshot in zip(weights, snapshots, strict=True):
        total += weight * snapshot(points)
    return total
