"""The planes x = c, y = c or z = c on which a formula may jump, as a box or a strip does."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from slq_fenicsx.model.expressions.enclosure import Enclosure, enclose
from slq_fenicsx.model.expressions.tree import SPATIAL_VARIABLES, Call, Node, variables
from slq_fenicsx.runtime.arrays import Array

# The operations whose values are constant between their jumps.
_STEP_FUNCTIONS = frozenset(("<", "<=", ">", ">=", "sign", "floor", "ceil"))
# Each round cuts the intervals that may hold a jump into so many parts.
_DIVISIONS = 256
# After so many rounds, an interval is 10⁻¹² of the first.
_ROUNDS = 5
# An axis with more jumps gives no planes, since cells that are cut too often fall into very many
# pieces. Empirical.
_MAX_PLANES_PER_AXIS = 6
# Jumps that are closer than this fraction of the range count as one.
_SAME_PLANE = 1e-10


class AxisPlane(NamedTuple):
    """The plane on which the coordinate with the number `axis` equals `position`."""

    axis: int
    position: float


def jump_planes(node: Node, values: Mapping[str, Enclosure | float]) -> list[AxisPlane]:
    """Locate the jumps of those parts of a formula that depend on one coordinate only.

    Args:
        node: The formula.
        values: The range of each coordinate in which to search, and the other variables' values.
    """
    planes = []
    for axis, name in enumerate("xyz"):
        extent = values[name]
        steps = set(_steps_along(node, name))
        if not steps or not isinstance(extent, Enclosure) or extent.width == 0:
            continue
        positions = np.sort(np.concatenate([_jumps(step, name, extent, values) for step in steps]))
        positions = positions[np.diff(positions, prepend=-np.inf) > _SAME_PLANE * extent.width]
        if len(positions) <= _MAX_PLANES_PER_AXIS:
            planes += [AxisPlane(axis, position) for position in positions.tolist()]
    return planes


def _steps_along(node: Node, name: str) -> Iterator[Node]:
    """Yield the step functions in a formula that depend on no other coordinate than one."""
    if not isinstance(node, Call):
        return
    if node.function in _STEP_FUNCTIONS and variables(node) & SPATIAL_VARIABLES == {name}:
        yield node
    for argument in node.arguments:
        yield from _steps_along(argument, name)


def _jumps(
    step: Node, name: str, extent: Enclosure, values: Mapping[str, Enclosure | float]
) -> Array:
    """Locate the jumps of one step function by subdivision. If there are many, none is returned."""
    starts = np.array([extent.low])
    length = extent.width
    for _ in range(_ROUNDS):
        length = length / _DIVISIONS
        starts = (starts[:, None] + length * np.arange(_DIVISIONS)).ravel()
        # The intervals overlap, so that round-off loses no jump between two of them.
        intervals = Enclosure(starts - length / 2, starts + 3 * length / 2)
        enclosure = enclose(step, {**values, name: intervals}, max_phase=0.0)
        starts = starts[np.broadcast_to(enclosure.width != 0, len(starts))]
        if len(starts) > _DIVISIONS:
            return np.zeros(0)
    return starts
