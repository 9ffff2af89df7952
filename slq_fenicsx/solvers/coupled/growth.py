"""Growing the bases of states and controls until the error bound meets the tolerance."""

from dataclasses import dataclass
from itertools import count

import numpy as np

from slq_fenicsx.solvers.artificial.curvature import ReferenceNorm
from slq_fenicsx.solvers.coupled.bases import Bases
from slq_fenicsx.solvers.coupled.bound import MOST_SNAPSHOTS, ErrorBound, judge
from slq_fenicsx.solvers.coupled.memory import SNAPSHOTS_PER_FIELD, MemoryModel
from slq_fenicsx.solvers.coupled.projection import Reduction, control_count
from slq_fenicsx.solvers.coupled.riccati import CoupledRiccati
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.system.system import System

# The trial paths do not depend on the user's seed, and none is used twice.
_SEED = 20251028
# No result is accepted on fewer paths, or on fewer steps of all paths together.
_JUDGING_PATHS = 4
_JUDGING_STEPS = 480


@dataclass(frozen=True)
class ReducedOptimum:
    reduction: Reduction
    policy: CoupledRiccati
    error: float = 0.0
    shortfall: str | None = None


def grow(
    system: System, settings: Settings, enough: float = np.inf, first_only: bool = False
) -> ReducedOptimum | None:
    """None if the basis would pass `enough` fields, beyond which all modes serve better."""
    growth = _Growth(system, settings, first_only)
    while growth.bases.sizes[0] <= enough:
        if optimum := growth.round():
            return optimum
    return None


class _Growth:
    def __init__(self, system: System, settings: Settings, first_only: bool) -> None:
        self._system = system
        self._settings = settings
        self._first_only = first_only
        self.bases = Bases(system)
        self._yardstick = ReferenceNorm(system)
        self._most_controls = control_count(system.control)
        self._seeds = count(_SEED)
        #: The size and the error of the round before.
        self._last = 0, np.inf

    def round(self) -> ReducedOptimum | None:
        """Solve, judge, and either end or grow."""
        reduction = self.bases.reduction()
        before = self.bases.sizes
        policy = CoupledRiccati(reduction.system)
        verdict = self._judge(reduction, policy)
        self._settings.report_progress(Progress("coupled modes", before[0], error=verdict.error))
        if verdict.error <= self._settings.tolerance:
            return ReducedOptimum(reduction, policy, verdict.error)
        self._extend(verdict)
        self._last = before[0], verdict.error
        if self.bases.sizes != before:
            return None
        cause = "rounding errors keep the error bound from falling; raise solver.tolerance"
        shortfall = cause if self._room() else self._settings.out_of_memory(before[0])
        return ReducedOptimum(reduction, policy, verdict.error, shortfall)

    def _judge(self, reduction: Reduction, policy: CoupledRiccati) -> ErrorBound:
        """Two paths show how many are needed: to accept the result, or to grow from."""
        system = self._system
        verdict = None
        wanted = 2 if _is_noisy(self._system) else 1
        most = self._growth(np.inf)
        at_once = self._footprint.paths(self._settings.budget, most)
        while True:
            paths = range(min(wanted - (verdict.paths if verdict else 0), at_once))
            increments = system.wiener.draw(next(self._seeds), paths)
            further = judge(
                system, reduction, policy, increments, self._yardstick, self._first_only
            )
            kept = int(SNAPSHOTS_PER_FIELD * most) + system.steps
            verdict = verdict.plus(further, kept) if verdict else further
            if verdict.error <= self._settings.tolerance:
                wanted = max(_JUDGING_PATHS, min(_JUDGING_STEPS // system.steps, 16))
            else:
                snapshots = min(SNAPSHOTS_PER_FIELD * self._growth(verdict.error), MOST_SNAPSHOTS)
                wanted = min(round(snapshots / system.steps), 64)
            if verdict.paths >= wanted or not _is_noisy(system):
                return verdict

    @property
    def _footprint(self) -> MemoryModel:
        return MemoryModel(self._system, *self.bases.sizes, self._most_controls)

    def _room(self) -> int:
        return self._footprint.room(self._settings.budget)

    def _growth(self, error: float) -> int:
        """How many fields to add. The error falls about as a power of their number."""
        size = self.bases.sizes[0]
        (last_size, last_error) = self._last
        most = min(max(2 * size, 100), self._room())
        if error > 0.1 or not last_size or last_error == np.inf:
            return most
        power = np.log(size / last_size) / np.log(max(last_error / error, 1.1))
        goal = size * (error / (0.7 * self._settings.tolerance)) ** min(power, 1.0)
        return int(np.clip(goal - size, min(4 + size / 10, most), most))

    def _extend(self, verdict: ErrorBound) -> None:
        most = self._growth(verdict.error)
        states = self.bases.new_states(verdict.states, most)
        # Control shapes cost the most, and the bound needs only a small part of the tolerance.
        wanted = 0.1 * self._settings.tolerance / max(verdict.controls[0].size, 1e-300)
        controls = self.bases.new_controls(verdict.controls, most, np.clip(wanted, 0.005, 0.5))
        self.bases.extend(states, controls)


def _is_noisy(system: System) -> bool:
    return bool(len(system.data.noise.shapes)) or system.multiplicative
