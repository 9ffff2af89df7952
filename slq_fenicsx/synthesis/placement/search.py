"""Block coordinate descent over the devices' places: on lattices first, and then continuously.

Both searches are heuristics, and end in a local minimum of the LQG lower bound.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.synthesis.placement.layout import Layout, LayoutEvaluator, Site

# Each device has at most this many turns.
_MAX_ROUNDS = 5
# A move counts if it saves a tenth of the accuracy of the costs.
_LEAST_SAVING = 1e-4
# The neighbours of this many of a lattice's best points are tried too.
_FOLLOWED_POINTS = 3
# Points within this many spacings are neighbours, which takes in the diagonals of a square.
_NEIGHBOUR_DISTANCE = 1.6
# Nelder-Mead's first simplex is measured by the spacing of a lattice with this many points.
_SIMPLEX_LATTICE = 400
# The most evaluations of Nelder-Mead, for each direction in which the device can move.
_EVALUATIONS_PER_AXIS = 40


class Precision(NamedTuple):
    """How closely a continuous search closes in on its minimum.

    Attributes:
        steps_per_spacing: The first simplex is the lattice's spacing over this.
        tolerance: The size of the last simplex, relative to the first.
        least_saving: The fraction of the cost that a move must save to count.
    """

    steps_per_spacing: int
    tolerance: float
    least_saving: float


#: Enough to rank layouts.
ROUGH = Precision(steps_per_spacing=1, tolerance=0.15, least_saving=1e-3)
#: For the final ones.
FINE = Precision(steps_per_spacing=3, tolerance=0.05, least_saving=_LEAST_SAVING)


class LatticeSearch:
    """Moves each device in turn to the best point of its lattice."""

    def __init__(self, evaluator: LayoutEvaluator, lattices: Sequence[list[Site]]) -> None:
        self._evaluator = evaluator
        self._lattices = lattices
        self._neighbourhoods = [_neighbourhoods(lattice) for lattice in lattices]
        #: The best move of a device, by the places of all others. Searches often run together.
        self._known_moves: dict[tuple[object, ...], Layout | None] = {}

    def descend(self, start: Sequence[Site]) -> Layout:
        return _coordinate_descent(self._evaluator, start, self._improve, _LEAST_SAVING)

    def _improve(self, layout: Layout, device: int) -> Layout:
        others = [site.point.tobytes() for k, site in enumerate(layout.sites) if k != device]
        key = (device, *others)
        # With limits, the multipliers depend on the way there, so no move can be reused.
        if self._evaluator.has_limits or key not in self._known_moves:
            self._known_moves[key] = self._best_move(layout, device)
        return _cheapest([layout, self._known_moves[key]]) or layout

    def _best_move(self, layout: Layout, device: int) -> Layout | None:
        """Try an evenly spread part of the lattice, and then all around the best points."""
        lattice = self._lattices[device]
        spread, neighbours = self._neighbourhoods[device]
        tried: dict[int, Layout | None] = {}
        waiting = spread
        while waiting:
            for index in waiting:
                tried[index] = self._evaluator.move(layout, device, lattice[index])
            costs = {index: moved.cost for index, moved in tried.items() if moved is not None}
            followed = sorted(costs, key=costs.__getitem__)[:_FOLLOWED_POINTS]
            if not followed:
                followed = list(range(len(lattice)))
            around = {index for best in followed for index in neighbours[best]}
            waiting = sorted(around - tried.keys())
        return _cheapest(tried.values())


def refine_places(
    evaluator: LayoutEvaluator, start: Sequence[Site], precision: Precision
) -> Layout:
    """Move each device in turn by Nelder-Mead, which needs no gradient, and keeps out of holes."""
    improve = partial(_nelder_mead, evaluator, precision)
    return _coordinate_descent(evaluator, start, improve, precision.least_saving)


def _coordinate_descent(
    evaluator: LayoutEvaluator,
    start: Sequence[Site],
    improve: Callable[[Layout, int], Layout],
    least_saving: float,
) -> Layout:
    """Improve one device after another, until each has had its turn since the last saving."""
    devices = len(evaluator.devices)
    # New multipliers may move the same device again.
    turns_after_saving = devices if evaluator.has_limits else devices - 1
    layout = evaluator.evaluate(start)
    best = layout
    turns_left = devices
    for turn in range(_MAX_ROUNDS * devices):
        improved = improve(layout, turn % devices)
        if evaluator.has_limits and improved is not layout:
            improved = evaluator.evaluate(improved.sites, improved.bound.weights)
        layout = improved
        if layout.cost < (1 - least_saving) * best.cost:
            turns_left = turns_after_saving
        else:
            turns_left -= 1
        if layout.cost < best.cost:
            best = layout
        if not turns_left:
            break
    return best


def _nelder_mead(
    evaluator: LayoutEvaluator, precision: Precision, layout: Layout, device: int
) -> Layout:
    """The best layout that Nelder-Mead meets as it moves one device."""
    from scipy.optimize import minimize

    sites = evaluator.devices[device].sites
    start = layout.sites[device].point
    step = sites.spacing(_SIMPLEX_LATTICE) / precision.steps_per_spacing
    # Inwards, since a simplex outside the box would see no change.
    inwards = np.diag(np.where(2 * start > sites.low + sites.high, -step, step))
    axes = inwards[sites.high - sites.low > 1e-9 * step]
    if not len(axes):
        return layout
    best = layout

    def relative_cost(offset: Array) -> float:
        nonlocal best
        nearest = sites.at(start + offset @ axes)
        moved = None if nearest is None else evaluator.move(layout, device, Site(*nearest))
        if moved is None:
            return np.inf
        if moved.cost < best.cost:
            best = moved
        return moved.cost / abs(layout.cost)

    origin = np.zeros(len(axes))
    options = {
        "initial_simplex": np.vstack([origin, np.eye(len(axes))]),
        "xatol": precision.tolerance,
        "fatol": np.inf,
        "maxfev": _EVALUATIONS_PER_AXIS * len(axes),
    }
    with np.errstate(invalid="ignore"):
        minimize(relative_cost, origin, method="Nelder-Mead", options=options)
    return best


class _Neighbourhoods(NamedTuple):
    """The indices of some points of which no two are neighbours, and each point's neighbours."""

    spread: list[int]
    neighbours: list[list[int]]


def _neighbourhoods(lattice: list[Site]) -> _Neighbourhoods:
    points = np.array([site.point for site in lattice])
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    # Each point is nearest to itself, and may be the only one.
    to_nearest = np.sort(distances, axis=1)[:, min(1, len(points) - 1)]
    are_neighbours = distances <= _NEIGHBOUR_DISTANCE * np.median(to_nearest)
    spread: list[int] = []
    for index in range(len(points)):
        if not are_neighbours[index, spread].any():
            spread.append(index)
    return _Neighbourhoods(spread, [np.flatnonzero(row).tolist() for row in are_neighbours])


def _cheapest(layouts: Iterable[Layout | None]) -> Layout | None:
    allowed = [layout for layout in layouts if layout is not None]
    return min(allowed, key=lambda layout: layout.cost, default=None)
