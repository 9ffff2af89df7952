"""The places at which the bound is least: a wide search on few modes, then a polish on more."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple, Protocol

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import SolverError
from slq_fenicsx.synthesis.lqg.bound import Bound, Estimator, Regulator, bound
from slq_fenicsx.synthesis.reduction.plant import ReducedPlant
from slq_fenicsx.synthesis.reduction.statespace import StateSpace
from slq_fenicsx.synthesis.specification import Specification

_MOST_SWEEPS = 5
_GAIN = 1e-4
_MAP_GAP = 0.01
_FOLLOWED = 3
_ROUGH_GAIN = 1e-3
_BEYOND = 1e150

#: A place, and the device's load there on the fields of the basis.
type Spot = tuple[Array, Array]


class Movable(Protocol):
    low: Array
    high: Array
    size: Array | None

    def spacing(self, count: int) -> float: ...
    def at(self, wanted: Array) -> Spot | None: ...


class Hanging(NamedTuple):
    """An absorber where it is given, with rows on the fields of the basis.

    Attributes:
        pushers: The shape of each actuator on it, by the actuator's number.
        readers: The numbers of the sensors and goals that read its stroke.
        energy: The weight of its spring's energy in the cost.
    """

    stiffness: float
    damping: float
    seat: Array
    stroke: Array
    pushers: dict[int, float]
    readers: list[int]
    energy: float


class Slot(NamedTuple):
    """What moves: an "actuator" or a "sensor" with its number, or an "absorber"."""

    mover: Movable
    kind: str
    number: int
    hanging: Hanging | None = None


class Layout(NamedTuple):
    """A spot for each slot, and the bound there."""

    spots: tuple[Spot, ...]
    bound: Bound

    @property
    def cost(self) -> float:
        return self.bound.cost

    def with_spot(self, slot: int, spot: Spot) -> tuple[Spot, ...]:
        return (*self.spots[:slot], spot, *self.spots[slot + 1 :])


class Search:
    """On one model and rank. Moving an actuator leaves the estimator, a sensor the regulator."""

    def __init__(
        self,
        model: ReducedPlant,
        rotation: Array,
        specification: Specification,
        slots: Sequence[Slot],
        obstacles: Sequence[tuple[Array, Array]],
    ) -> None:
        """`rotation` takes the basis to the modes. `obstacles` are footprints that stay."""
        self._model = model
        self._rotation = rotation
        self._timing = specification.timing
        self._slots = slots
        self._obstacles = obstacles
        self._jumps: dict[tuple[object, ...], Layout | None] = {}
        self._is_limited = bool(np.isfinite(model.scaled_limits).any())

    def _on_modes(self, load: Array) -> Array:
        return self._rotation @ load[: self._rotation.shape[1]]

    def _process(self, spots: Sequence[Spot]) -> StateSpace:
        model = self._model
        readers = (*self._model.channels.sensors, *self._model.channels.goals)
        loads = model.loads.copy()
        rows = model.rows.copy()
        cost = model.cost
        changes = []
        for (_, kind, number, hanging), (_, load) in zip(self._slots, spots, strict=True):
            if kind == "actuator":
                loads[number] = self._on_modes(load)
            elif hanging is None:
                rows[number, readers[number].state_variable] = self._on_modes(load)
            else:
                shift = self._on_modes(load - hanging.seat)
                old = self._on_modes(hanging.stroke)
                for k, shape in hanging.pushers.items():
                    loads[k] += shape * shift
                for k in hanging.readers:
                    rows[k, readers[k].state_variable] -= shift
                change = np.outer(old - shift, old - shift) - np.outer(old, old)
                changes.append((hanging.stiffness * change, hanging.damping * change))
                cost = cost + hanging.energy * np.pad(
                    changes[-1][0] / np.outer(model.rates, model.rates), (0, len(old))
                )
        model = replace(model, loads=loads, rows=rows, cost=cost)
        return StateSpace(
            model.stiffened(*np.sum(changes, axis=0)) if changes else model, self._timing
        )

    def is_clear(self, spots: Sequence[Spot]) -> bool:
        """Whether no moving actuator's footprint overlaps another."""
        boxes = [
            (x, slot.mover.size)
            for slot, (x, _) in zip(self._slots, spots, strict=False)
            if slot.kind == "actuator" and slot.mover.size is not None
        ]
        pairs = [*combinations(boxes, 2), *((a, b) for a in boxes for b in self._obstacles)]
        return not any((np.abs(x - y) < (1 - 1e-9) * (a + b) / 2).all() for (x, a), (y, b) in pairs)

    def priced(self, spots: Sequence[Spot], guess: Array | None = None) -> Layout:
        """With the prices that just meet the limits there."""
        return Layout(tuple(spots), _unless_beyond(bound(self._process(spots), guess)))

    def moved(self, layout: Layout, slot: int, spot: Spot | None) -> Layout | None:
        """At the same prices, which are right to first order."""
        if spot is None or not self.is_clear(spots := layout.with_spot(slot, spot)):
            return None
        process = self._process(spots)
        kind = self._slots[slot].kind
        (_, prices, regulator, estimator, *_) = layout.bound
        try:
            regulator = regulator if kind == "sensor" else Regulator.of(process, prices)
            estimator = estimator if kind == "actuator" else Estimator.of(process)
        except SolverError:
            return None
        return Layout(spots, Bound.at(process, prices, regulator, estimator))

    def costs_if_moved(self, layout: Layout, slot: int, lattice: list[Spot]) -> Array:
        """For a picture, each with its own prices. NaN where it is not allowed."""
        costs = np.full(len(lattice), np.nan)
        prices = layout.bound.prices
        estimator = layout.bound.estimator if self._slots[slot].kind == "actuator" else None
        for k, spot in enumerate(lattice):
            if not self._is_limited:
                costs[k] = (
                    np.nan if (moved := self.moved(layout, slot, spot)) is None else moved.cost
                )
            elif self.is_clear(spots := layout.with_spot(slot, spot)):
                with suppress(SolverError):
                    if (found := bound(self._process(spots), prices, _MAP_GAP, estimator)).is_exact:
                        costs[k] = found.cost
                        prices = found.prices
        return costs

    def exchanged(self, spots: Sequence[Spot], lattices: Sequence[list[Spot]]) -> Layout:
        """Each device in turn goes to the best point of its lattice.

        It tries an evenly spread part of them, and then all around the best of those.
        """
        neighbours = [_Neighbours.of(np.array([x for x, _ in lattice])) for lattice in lattices]

        def jump(layout: Layout, slot: int) -> Layout:
            # Starts run into each other. With limits, the prices depend on the way there.
            others = slot, *(x.tobytes() for k, (x, _) in enumerate(layout.spots) if k != slot)
            if self._is_limited or others not in self._jumps:
                self._jumps[others] = best_jump(layout, slot)
            return min(filter(None, [layout, self._jumps[others]]), key=lambda one: one.cost)

        def best_jump(layout: Layout, slot: int) -> Layout | None:
            (coarse, near) = neighbours[slot]
            tried = dict[int, Layout | None]()
            waiting = coarse
            while waiting:
                tried |= {k: self.moved(layout, slot, lattices[slot][k]) for k in waiting}
                costs = {k: one.cost for k, one in tried.items() if one}
                leading = sorted(costs, key=costs.__getitem__)[:_FOLLOWED] or range(len(near))
                waiting = sorted({k for best in leading for k in near[best]} - tried.keys())
            return min(filter(None, tried.values()), key=lambda one: one.cost, default=None)

        return self._swept(spots, jump, _GAIN)

    def polished(self, spots: Sequence[Spot], finely: bool) -> Layout:
        """Each in turn, by Nelder-Mead, which needs no slopes and keeps out of holes by itself."""
        from scipy.optimize import minimize

        def slide(layout: Layout, slot: int) -> Layout:
            mover = self._slots[slot].mover
            start = layout.spots[slot][0]
            best = layout
            step = mover.spacing(400) / (3 if finely else 1)
            # Inwards, since a simplex outside the box would see no change.
            inwards = np.diag(np.where(2 * start > mover.low + mover.high, -step, step))
            axes = inwards[mover.high - mover.low > 1e-9 * step]

            def cost(offset: Array) -> float:
                nonlocal best
                if (trial := self.moved(layout, slot, mover.at(start + offset @ axes))) is None:
                    return np.inf
                best = min(best, trial, key=lambda one: one.cost)
                return trial.cost / abs(layout.cost)

            if count := len(axes):
                simplex = np.vstack([np.zeros(count), np.eye(count)])
                options = {
                    "initial_simplex": simplex,
                    "xatol": 0.05 if finely else 0.15,
                    "fatol": np.inf,
                    "maxfev": 40 * count,
                }
                with np.errstate(invalid="ignore"):
                    minimize(cost, simplex[0], method="Nelder-Mead", options=options)
            return best

        return self._swept(spots, slide, _GAIN if finely else _ROUGH_GAIN)

    def _swept(
        self, spots: Sequence[Spot], improve: Callable[[Layout, int], Layout], gain: float
    ) -> Layout:
        """Until every device has had its turn since the last gain."""
        best = layout = self.priced(spots)
        count = waiting = len(self._slots)
        for turn in range(_MOST_SWEEPS * count):
            before = layout
            layout = improve(layout, turn % count)
            if self._is_limited and layout is not before:
                layout = self.priced(layout.spots, layout.bound.prices)
            gained = layout.cost < (1 - gain) * best.cost
            best = min(best, layout, key=lambda one: one.cost)
            # New prices may move the same device again.
            if not (waiting := count - (not self._is_limited) if gained else waiting - 1):
                break
        return best


class _Neighbours(NamedTuple):
    """Of a lattice: some points that are not next to each other, and those next to each point."""

    coarse: list[int]
    near: list[list[int]]

    @classmethod
    def of(cls, points: Array) -> "_Neighbours":
        distances = np.linalg.norm(points[:, None] - points, axis=2)
        spacing = np.median(np.sort(distances, axis=1)[:, min(1, len(points) - 1)])
        is_near = distances <= 1.6 * spacing
        coarse = list[int]()
        for k in range(len(points)):
            coarse += [] if is_near[k, coarse].any() else [k]
        return cls(coarse, [np.flatnonzero(row).tolist() for row in is_near])


def _unless_beyond(found: Bound) -> Bound:
    """Places at which a goal is out of reach cost more than any others, and the less the nearer."""
    return found._replace(cost=_BEYOND * found.beyond[1] ** 2) if found.beyond else found
