"""Placement of labels beside the things that they name, clear of each other and inside a frame.

This is the greedy heuristic for map labels: each label in turn takes the best of a fixed set of
positions around its feature. All lengths are in points, and a box is (left, bottom, right, top).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array

# The clear space between a label and its feature, and the least between two labels side by side.
_GAP = 3.0
_SPACE_BETWEEN_LABELS = 8.0
# A label moves away from its feature in steps of half a line, by four lines at most.
_STEP = 6.0
_STEP_COUNT = 9
# The sides of a feature in the order of preference, as (rightwards, towards the preferred side).
# Half a step sideways aligns the label with an end of the feature.
_DIRECTIONS = (
    (0, 1),
    (0, -1),
    (0.5, 1),
    (-0.5, 1),
    (0.5, -1),
    (-0.5, -1),
    (1, 0),
    (-1, 0),
    (1, 1),
    (-1, 1),
    (1, -1),
    (-1, -1),
)
# The cost of a position, for each square point of the label that is outside the frame, on another
# label, on a feature or on a line, and for each point of distance. All are empirical.
_OUTSIDE_COST = 1000.0
_LABEL_COST = 100.0
_FEATURE_COST = 10.0
_LINE_COST = 3.0
_DISTANCE_COST = 2.0


class Label(NamedTuple):
    """A text that is to be placed.

    Attributes:
        size: Its width and height, shape (2,).
        feature: The box of what it names, shape (4,).
        prefers_above: Whether it goes above the feature or below it, if both sides are free.
    """

    size: Array
    feature: Array
    prefers_above: bool


class LabelPosition(NamedTuple):
    """The box of a placed label, and whether it is so far away that it needs a leader line."""

    box: Array
    needs_leader: bool


def place_labels(
    labels: list[Label], features: Array, lines: Array, frame: Array
) -> list[LabelPosition]:
    """Choose a position for each label.

    Args:
        labels: The labels. Earlier ones get the better positions.
        features: Boxes that no label should cover, shape (features, 4).
        lines: Boxes that a label may cover if it would else be far away, shape (lines, 4).
        frame: The box that holds all labels, shape (4,).
    """
    inner_frame = padded(frame, -_GAP, -_GAP)
    taken = np.zeros((0, 4))
    positions = []
    for label in labels:
        candidates = []
        costs = []
        for position, distance in _candidates(label):
            box = position.box
            outside = np.prod(label.size) - _overlap(box, inner_frame[None])
            cost = (
                _OUTSIDE_COST * outside
                + _LABEL_COST * _overlap(box, taken)
                + _FEATURE_COST * _overlap(box, features)
                + _LINE_COST * _overlap(box, lines)
                + _DISTANCE_COST * distance
            )
            candidates.append(position)
            # Rounding lets the order of preference decide between equally good positions.
            costs.append(round(cost))
        best = candidates[int(np.argmin(costs))]
        positions.append(best)
        taken = np.vstack([taken, padded(best.box, _SPACE_BETWEEN_LABELS, _GAP / 2)])
    return positions


def padded(boxes: Array, horizontal: float, vertical: float) -> Array:
    """Enlarge a box, or each row of an array of boxes, on all four sides."""
    return boxes + np.array([-horizontal, -vertical, horizontal, vertical])


def _candidates(label: Label) -> Iterator[tuple[LabelPosition, float]]:
    """Yield the positions of a label, best first, each with its distance beyond the gap."""
    lower_corner, upper_corner = label.feature.reshape(2, 2)
    centre = (lower_corner + upper_corner) / 2
    feature_size = upper_corner - lower_corner
    upwards = 1 if label.prefers_above else -1
    for distance in _STEP * np.arange(_STEP_COUNT):
        reach = (feature_size + label.size) / 2 + _GAP + distance
        for rightwards, outwards in _DIRECTIONS:
            offset = reach * [rightwards, upwards * outwards]
            if abs(rightwards) < 1:
                offset[0] = rightwards * abs(label.size[0] - feature_size[0])
            corner = centre + offset - label.size / 2
            box = np.concatenate([corner, corner + label.size])
            is_diagonal = abs(rightwards) == abs(outwards)
            yield LabelPosition(box, needs_leader=is_diagonal or distance > 0), float(distance)


def _overlap(box: Array, others: Array) -> float:
    """Return the sum of the areas that a box shares with each of some others."""
    sides = np.minimum(box[2:], others[:, 2:]) - np.maximum(box[:2], others[:, :2])
    return float(sides.clip(min=0.0).prod(axis=1).sum())
