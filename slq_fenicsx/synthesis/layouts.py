"""The places at which the bound is least: a wide search on few modes, then a polish on more."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple, Protocol

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import SolverError
from slq_fenicsx.synthesis.bound import Estimator, Regulator, allowance, bound, least_cost
from slq_fenicsx.synthesis.demands import Demands
from slq_fenicsx.synthesis.modal import ModalRig
from slq_fenicsx.synthesis.statespace import StateSpace

_MOST_SWEEPS, _GAIN, _MAP_GAP = 5, 1e-4, 0.01

#: A place, and the device's load there on the fields of the basis.
type Spot = tuple[Array, Array]


class Movable(Protocol):
    low: Array
    high: Array
    size: Array | None

    def spacing(self, count: int) -> float: ...
    def at(self, wanted: Array) -> Spot | None: ...


class Slot(NamedTuple):
    """A device that moves: which actuator or sensor it is, and for a sensor what it reads."""

    mover: Movable
    number: int
    reads: int | None


@dataclass(frozen=True, eq=False)
class Layout:
    """A spot for each slot. Moving an actuator leaves the estimator, and a sensor the regulator."""

    spots: tuple[Spot, ...]
    cost: float
    prices: Array
    regulator: Regulator
    estimator: Estimator

    def with_spot(self, slot: int, spot: Spot) -> tuple[Spot, ...]:
        return (*self.spots[:slot], spot, *self.spots[slot + 1 :])


class Search:
    """On one model, and one rank."""

    def __init__(
        self,
        model: ModalRig,
        rotation: Array,
        demands: Demands,
        slots: Sequence[Slot],
        obstacles: Sequence[tuple[Array, Array]],
    ) -> None:
        """`rotation` takes the basis to the modes. `obstacles` are footprints that stay."""
        self._model, self._rotation, self._demands = model, rotation, demands
        self._slots, self._obstacles = slots, obstacles
        self._medium = StateSpace(model, demands.timing)
        self._is_limited = bool(np.isfinite(demands.limits).any())

    def _process(self, spots: Sequence[Spot]) -> StateSpace:
        model = self._model
        actuators = model.actuators.copy()
        sensors = None if model.sensors is None else model.sensors.copy()
        for (_, k, reads), (_, load) in zip(self._slots, spots, strict=True):
            on_modes = self._rotation @ load[: self._rotation.shape[1]]
            if reads is None or sensors is None:
                actuators[:, k] = on_modes * model.to_controls[k, k]
            else:
                halves = np.zeros((2, len(on_modes)))
                halves[reads] = (
                    on_modes * model.from_readings[k, k] / (1.0 if reads else model.rates)
                )
                sensors[k] = halves.ravel()
        return self._medium.with_devices(actuators, sensors)

    def is_clear(self, spots: Sequence[Spot]) -> bool:
        """Whether no moving actuator's footprint overlaps another."""
        boxes = [
            (x, slot.mover.size)
            for slot, (x, _) in zip(self._slots, spots, strict=False)
            if slot.reads is None and slot.mover.size is not None
        ]
        pairs = [*combinations(boxes, 2), *((a, b) for a in boxes for b in self._obstacles)]
        return not any((np.abs(x - y) < (1 - 1e-9) * (a + b) / 2).all() for (x, a), (y, b) in pairs)

    def priced(self, spots: Sequence[Spot], guess: Array | None = None) -> Layout:
        """With the prices that just meet the limits there."""
        process = self._process(spots)
        cost, prices = bound(process, self._demands.limits, guess)
        return Layout(
            tuple(spots), cost, prices, Regulator.of(process, prices), Estimator.of(process)
        )

    def moved(self, layout: Layout, slot: int, spot: Spot | None) -> Layout | None:
        """At the same prices, which are right to first order."""
        if spot is None or not self.is_clear(spots := layout.with_spot(slot, spot)):
            return None
        process = self._process(spots)
        try:
            if self._slots[slot].reads is None:
                layout = replace(layout, regulator=Regulator.of(process, layout.prices))
            else:
                layout = replace(layout, estimator=Estimator.of(process))
        except SolverError:
            return None
        free = allowance(process, layout.prices, self._model.scaled_limits(self._demands.limits))
        return replace(
            layout, spots=spots, cost=least_cost(layout.regulator, layout.estimator) - free
        )

    def costs_if_moved(self, layout: Layout, slot: int, lattice: list[Spot]) -> Array:
        """For a picture, each with its own prices. NaN where it is not allowed."""
        costs, prices = np.full(len(lattice), np.nan), layout.prices
        for k, spot in enumerate(lattice):
            if not self._is_limited:
                costs[k] = (
                    np.nan if (moved := self.moved(layout, slot, spot)) is None else moved.cost
                )
            elif self.is_clear(spots := layout.with_spot(slot, spot)):
                with suppress(SolverError):
                    costs[k], prices = bound(
                        self._process(spots), self._demands.limits, prices, _MAP_GAP
                    )
        return costs

    def exchanged(self, spots: Sequence[Spot], lattices: Sequence[list[Spot]]) -> Layout:
        """Each device in turn goes to the best point of its lattice."""

        def jump(layout: Layout, slot: int) -> Layout:
            tried = (self.moved(layout, slot, spot) for spot in lattices[slot])
            return min([layout, *filter(None, tried)], key=lambda one: one.cost)

        return self._swept(spots, jump)

    def polished(self, spots: Sequence[Spot]) -> Layout:
        """Each in turn, by Nelder-Mead, which needs no slopes and keeps out of holes by itself."""
        from scipy.optimize import minimize

        def slide(layout: Layout, slot: int) -> Layout:
            mover, start, best = self._slots[slot].mover, layout.spots[slot][0], layout
            step = mover.spacing(400)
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
                    "xatol": 0.01,
                    "fatol": np.inf,
                    "maxfev": 40 * count,
                }
                with np.errstate(invalid="ignore"):
                    minimize(cost, simplex[0], method="Nelder-Mead", options=options)
            return best

        return self._swept(spots, slide)

    def _swept(self, spots: Sequence[Spot], improve: Callable[[Layout, int], Layout]) -> Layout:
        """Until every device has had its turn since the last gain."""
        best = layout = self.priced(spots)
        count = waiting = len(self._slots)
        for turn in range(_MOST_SWEEPS * count):
            before, layout = layout, improve(layout, turn % count)
            if self._is_limited and layout is not before:
                layout = self.priced(layout.spots, layout.prices)
            gained = layout.cost < (1 - _GAIN) * best.cost
            best = min(best, layout, key=lambda one: one.cost)
            # New prices may move the same device again.
            if not (waiting := count - (not self._is_limited) if gained else waiting - 1):
                break
        return best
