"""Models of a plant on ever larger bases, each with its bound."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.parallel import on_root
from slq_fenicsx.solvers.reduced import Basis
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.synthesis.basis import GrowingBasis
from slq_fenicsx.synthesis.bound import Bound, bound, uncontrolled_cost
from slq_fenicsx.synthesis.demands import Demands
from slq_fenicsx.synthesis.modal import ModalRig
from slq_fenicsx.synthesis.statespace import StateSpace
from slq_fenicsx.system.control import Actuators
from slq_fenicsx.system.rig import Rig

#: Costs are right to this share, or flagged. Two bases in a row must agree to half of it.
ACCURACY = 1e-3
_FIRST_SIZE, _GROWTH, _MOST_SIZE = 48, 1.5, 600
_UNDAMPED = 1e-9


@dataclass(frozen=True, eq=False)
class Rung:
    """
    Attributes:
        exact: Whether the basis holds all that the devices and the noise can move.
        rounding: Of the first eigenvalue, relative to it.
    """

    model: ModalRig
    modes: Basis
    rounding: float
    exact: bool


def loads_of(rig: Rig) -> Array:
    assert isinstance(rig.control, Actuators) and rig.noise is not None
    sensors = rig.sensors.parted() if rig.sensors else ()
    loads = np.concatenate([rig.control.loads, rig.noise, *sensors])
    return loads[rig.body.space.sum(np.abs(loads).sum(axis=1)) > 0]


class Ladder:
    def __init__(self, rig: Rig, demands: Demands, settings: Settings) -> None:
        self._demands, self._settings, self._unknowns = demands, settings, rig.body.space.size
        settings.tell(Progress("basis", 0))
        self._basis = GrowingBasis(rig, loads_of(rig))
        self._first = max(_FIRST_SIZE, 4 * self._basis.size)
        #: The last rung. Two above the first are always there, to tune on one and judge on others.
        self.top = max(2, int(np.ceil(np.log(_MOST_SIZE / self._first) / np.log(_GROWTH))))
        self._rungs: list[Rung] = []
        self._costs: list[tuple[float, Bound]] = []

    def __getitem__(self, level: int) -> Rung:
        while len(self._rungs) <= level and not (self._rungs and self._rungs[-1].exact):
            size = int(self._first * _GROWTH ** len(self._rungs))
            self._basis.grow(size if 1.25 * size < self._unknowns else self._unknowns)
            self._settings.tell(Progress("basis", self._basis.size))
            self._rungs.append(Rung(*self._basis.modes(), self._basis.exhausted))
            on_root(
                self._settings.comm,
                lambda: require_steady_modes(self._rungs[-1].model, self._demands),
            )
        return self._rungs[min(level, len(self._rungs) - 1)]

    def costs(self, level: int) -> tuple[float, Bound]:
        """The cost without control, and the bound."""
        while len(self._costs) <= level:
            if self._costs and self[len(self._costs) - 1].exact:
                return self._costs[-1]
            process = StateSpace(self[len(self._costs)].model, self._demands.timing)
            self._costs.append(on_root(self._settings.comm, partial(self._costs_of, process)))
        return self._costs[level]

    def _costs_of(self, process: StateSpace) -> tuple[float, Bound]:
        if not (nothing := uncontrolled_cost(process)) > 0:
            raise InputError("noise: moves nothing that the cost counts, so there is nothing to do")
        prices = self._costs[-1][1].prices if self._costs else None
        return nothing, bound(process, self._demands.limits, prices)

    def change(self, level: int) -> float:
        """Of those two costs, from this rung to the next."""
        if self[level].exact:
            return 0.0
        (nothing, best), (finer_nothing, finer_best) = self.costs(level), self.costs(level + 1)
        return max(abs(nothing / finer_nothing - 1), abs(best.cost / finer_best.cost - 1))

    def settled(self) -> tuple[int, float]:
        """The first rung on which they are right, or else the last, and their error there."""
        for level in range(1, self.top + 1):
            error = 0.0 if self[level].exact else 2 * self.change(level - 1)
            if error <= ACCURACY:
                break
        return level, error


def require_steady_modes(model: ModalRig, demands: Demands) -> None:
    poles, h = StateSpace(model, demands.timing).eigenvectors.poles, demands.timing.sample_time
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
    if np.linalg.eigvalsh(model.cost)[0] < -1e-9 * np.abs(model.cost).max():
        raise InputError("displacement_cost, velocity_cost: must be positive semidefinite")
