"""Models of a plant on ever larger bases, each with its bound."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array, quotient
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.parallel import on_root
from slq_fenicsx.solvers.reduced import Basis
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.synthesis.lqg.bound import Bound, bound, confirmed, uncontrolled_squares
from slq_fenicsx.synthesis.reduction.basis import GrowingBasis
from slq_fenicsx.synthesis.reduction.plant import ReducedPlant
from slq_fenicsx.synthesis.reduction.statespace import StateSpace
from slq_fenicsx.synthesis.specification import Specification
from slq_fenicsx.system.control import Actuators
from slq_fenicsx.system.plant import SecondOrderPlant

#: Costs are right to this share, or flagged. Two bases in a row must agree to half of it.
ACCURACY = 1e-3
_FIRST_SIZE = 48
_GROWTH = 1.5
_MOST_SIZE = 600
_UNDAMPED = 1e-9
_LOOSE = 0.2


@dataclass(frozen=True, eq=False)
class Level:
    """
    Attributes:
        exact: Whether the basis holds all that the devices and the noise can move.
        rounding: Of the first eigenvalue, relative to it.
    """

    model: ReducedPlant
    modes: Basis
    rounding: float
    exact: bool


class Optimum(NamedTuple):
    """The bound, which is None if it cannot be computed, and the same without control.

    Attributes:
        uncontrolled: The cost, and the RMS of each goal.
        error: Of all these, relative to them.
    """

    bound: float | None
    uncontrolled: Array
    error: float


def loads_of(plant: SecondOrderPlant) -> Array:
    assert isinstance(plant.control, Actuators) and plant.noise is not None
    rows = [part for some in (plant.sensors, plant.goals) if some for part in some.split_rows()]
    loads = np.concatenate([plant.control.loads, plant.noise, *rows])
    return loads[plant.body.space.sum(np.abs(loads).sum(axis=1)) > 0]


def strictness(model: ReducedPlant) -> Array:
    """The RMS of a device without a limit needs only a share of the accuracy of a cost."""
    return np.where(np.isfinite(model.scaled_limits), 1.0, _LOOSE)


class ModelHierarchy:
    def __init__(
        self, plant: SecondOrderPlant, specification: Specification, settings: Settings
    ) -> None:
        self._demands = specification
        self._settings = settings
        self._unknowns = plant.body.space.size
        settings.report_progress(Progress("basis", 0))
        self._basis = GrowingBasis(plant, loads_of(plant))
        self._first = max(_FIRST_SIZE, 4 * self._basis.size)
        #: The last rung. Two above the first are always there, to tune on one and judge on others.
        self.top = max(2, int(np.ceil(np.log(_MOST_SIZE / self._first) / np.log(_GROWTH))))
        self._rungs: list[Level] = []
        self._costs: list[tuple[Array, Bound]] = []

    def __getitem__(self, level: int) -> Level:
        while len(self._rungs) <= level and not (self._rungs and self._rungs[-1].exact):
            size = int(self._first * _GROWTH ** len(self._rungs))
            self._basis.grow(size if 1.25 * size < self._unknowns else self._unknowns)
            self._settings.report_progress(Progress("basis", self._basis.size))
            self._rungs.append(Level(*self._basis.modes(), self._basis.exhausted))
            on_root(
                self._settings.comm,
                lambda: require_steady_modes(self._rungs[-1].model, self._demands),
            )
        return self._rungs[min(level, len(self._rungs) - 1)]

    def pair(self, level: int) -> tuple[ReducedPlant, ReducedPlant]:
        """The model of a rung, and the one that it is checked against."""
        return self[level].model, self[level - (not self[level].exact)].model

    def uncontrolled(self, level: int) -> Array:
        """The cost, and the RMS of each goal."""
        return self._costs_at(level)[0]

    def bound(self, level: int) -> Bound:
        return self._costs_at(level)[1]

    def _costs_at(self, level: int) -> tuple[Array, Bound]:
        while len(self._costs) <= level:
            if self._costs and self[len(self._costs) - 1].exact:
                return self._costs[-1]
            process = StateSpace(self[len(self._costs)].model, self._demands.timing)
            self._costs.append(on_root(self._settings.comm, partial(self._costs_of, process)))
        return self._costs[level]

    def _costs_of(self, process: StateSpace) -> tuple[Array, Bound]:
        cost, *squares = uncontrolled_squares(process)
        goals = process.model.channels.goals
        if not (cost > 0 or any(s > g.limit**2 for s, g in zip(squares, goals, strict=True))):
            raise InputError("noise: moves nothing that the cost counts, so there is nothing to do")
        before = self._costs[-1][1] if self._costs else None
        guess = before.prices if before and before.is_exact else None
        return np.append(cost / 2, np.sqrt(squares)), bound(process, guess)

    def unreachable(self) -> str | None:
        """The complaint about a goal whose limit no controller can meet."""
        if not (self.bound(0).beyond and (beyond := self.bound(1).beyond)):
            return None
        goal = self[0].model.channels.goals[beyond[0]]
        return (
            f"goals[{beyond[0]}].limit: {goal.limit:g} is out of reach for {goal.name!r}: with "
            f"these devices and limits, no controller brings its RMS below {beyond[1]:.3g}"
        )

    def change(self, level: int) -> float:
        """Of the bound and of the figures without control, from this rung to the next."""
        if self[level].exact:
            return 0.0
        (ours, best) = self._costs_at(level)
        (finer, finer_best) = self._costs_at(level + 1)
        weights = np.append(1.0, np.full(len(ours) - 1, _LOOSE))
        change = float(np.max(weights * quotient(np.abs(ours - finer), finer)))
        if best.is_exact and finer_best.is_exact:
            change = max(change, abs(best.cost / finer_best.cost - 1))
        return change

    def optimum(self) -> Optimum:
        """On the first rung on which it is right, or else on the last."""
        for level in range(1, self.top + 1):
            error = 0.0 if self[level].exact else 2 * self.change(level - 1)
            if error <= ACCURACY:
                break
        process = StateSpace(self[level].model, self._demands.timing)
        found = self.bound(level)

        def cost() -> float | None:
            checked = confirmed(process, found, ACCURACY / 20)
            is_compared = self[level].exact or before.is_exact
            return checked.cost if checked.is_exact and is_compared else None

        before = self.bound(level - 1)
        error = max(error, 2 * self[level].rounding)
        return Optimum(on_root(self._settings.comm, cost), self.uncontrolled(level), error)


def require_steady_modes(model: ReducedPlant, specification: Specification) -> None:
    poles = model.modes.eigenvectors(1.0).poles
    h = specification.timing.sample_time
    if len(ringing := poles[-poles.real <= _UNDAMPED * np.abs(poles)]):
        raise InputError(
            f"damping: the mode at the frequency {np.abs(ringing).min() / (2 * np.pi):.4g} is "
            "undamped, so noise would shake it ever harder. Give medium.damping_ratio, or "
            "medium.viscosity, which reaches every mode"
        )
    if h * model.rates[0] >= np.pi:
        raise InputError(
            f"design.sample_time: {h:g} is too long for the first mode, whose period is "
            f"{2 * np.pi / model.rates[0]:.4g}; take a tenth of that period or less"
        )
