"""The method `feedback` for coupled modes: on all of them, or on grown bases."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import SolverError
from slq_fenicsx.runtime.memory import memory_fault
from slq_fenicsx.solvers.coupled import riccati
from slq_fenicsx.solvers.coupled.growth import ReducedOptimum, grow
from slq_fenicsx.solvers.coupled.memory import MemoryModel
from slq_fenicsx.solvers.coupled.projection import Reduction, control_count
from slq_fenicsx.solvers.coupled.riccati import CoupledRiccati, riccati_bytes
from slq_fenicsx.solvers.coupled.rounding import recursion_error
from slq_fenicsx.solvers.engine import Engine, Law, Report
from slq_fenicsx.solvers.modes import dense_bytes
from slq_fenicsx.solvers.reduced import ReducedEngine
from slq_fenicsx.solvers.route import (
    SECONDS_PER_FLOP,
    FeedbackRoute,
    ResourceEstimate,
    random_sigma_objections,
)
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.system.paths import Deferred, Trajectory, uncontrolled_cost
from slq_fenicsx.system.system import System

# Once a basis holds this share of all modes, its further rounds would cost more than the rest.
_WORTHWHILE_SHARE = 0.6


class CoupledFeedback(FeedbackRoute):
    name = "coupled Riccati recursion"

    def applies(self) -> bool:
        return not self.system.plant.decouples and self.system.sensors is None

    def objections(self) -> Iterator[str]:
        system = self.system
        settings = self.settings
        yield from random_sigma_objections(system)
        if not system.data.noise.has_shapes and not system.multiplicative:
            yield (
                'solver.method: with coupled modes, "feedback" needs a random σ written as a sum '
                'of a(t, W)*f(x); use "cg"'
            )
        advice = 'use "krylov" or "auto", or raise solver.memory'
        if settings.modes == "dense" and (
            fault := memory_fault(self._whole.memory, settings.budget, "solver.modes", advice)
        ):
            yield fault

    def _recursion_seconds(self, modes: float, controls: float) -> float:
        dense_step = self.system.body.nonproportional_damping is not None
        flops = modes**2 * (500 + 8 * controls + 8 * modes * dense_step) + 8 * modes * controls**2
        return self.system.steps * (SECONDS_PER_FLOP * flops / 2 + 2e-4)

    @cached_property
    def _whole(self) -> ResourceEstimate:
        system = self.system
        controls = control_count(self.system.control)
        unknowns = system.space.size
        ranks = system.space.comm.size
        memory = dense_bytes(unknowns) + ranks * riccati_bytes(system.steps, unknowns, controls)
        seconds = self._recursion_seconds(unknowns, controls) + 15 * SECONDS_PER_FLOP * unknowns**3
        return ResourceEstimate(memory, seconds if memory <= self.settings.budget else np.inf)

    @cached_property
    def _grown(self) -> ResourceEstimate:
        """The size is a fit to runs with a control region, and grows with the digits asked for."""
        system = self.system
        budget = self.settings.budget
        unknowns = self.system.space.size
        digits = np.log10(self.settings.tolerance) / -6
        modes = min(unknowns, 2.4 * digits**2 * (system.data.rank + 2) * (system.steps + 8))
        controls = min(control_count(system.control), modes / 4)
        snapshots = np.clip(modes, system.steps, 8 * system.steps)
        flops = unknowns * 10 * (modes + 3 * snapshots) ** 2
        seconds = 2 * self._recursion_seconds(modes, controls) + SECONDS_PER_FLOP * flops
        seconds += 8 * 2 * (snapshots + 4 * system.steps) * self.solvers.solve_seconds
        most = control_count(system.control)
        paths = int(np.ceil(snapshots / system.steps))
        last_round = MemoryModel(system, 0.6 * modes, controls, most).bytes(paths, 0.4 * modes)
        memory = self.solvers.factor_bytes + min(last_round, budget)
        fits = MemoryModel(system, modes / 2, controls / 2, most).bytes(1, modes / 20) <= budget
        return ResourceEstimate(memory, seconds if fits else np.inf)

    @property
    def _dense(self) -> bool:
        if self.settings.modes != "auto":
            return self.settings.modes == "dense"
        return self._whole.seconds < self._grown.seconds

    def estimate(self) -> ResourceEstimate:
        return self._whole if self._dense else self._grown

    def solve(self) -> Engine:
        system = self.system
        settings = self.settings
        optimum = None
        if not self._dense:
            may_switch = settings.modes == "auto" and self._whole.memory <= settings.budget
            enough = _WORTHWHILE_SHARE * system.space.size if may_switch else np.inf
            optimum = grow(system, settings, enough)
        optimum = _with_rounding(optimum or _on_all_modes(system, settings), settings)
        reduced = optimum.reduction.system
        report = Report(error=optimum.error, modes=reduced.space.size, shortfall=optimum.shortfall)
        if not system.data.noise.random:
            report.expected_cost = optimum.policy.expected_cost
            report.uncontrolled_cost = (
                riccati.uncontrolled_cost(reduced)
                if system.multiplicative
                else uncontrolled_cost(system)
            )
        return _CoupledEngine(system, report, optimum)

    def law(self) -> Law:
        system = self.system.for_law()
        silent = replace(self.settings, callback=None)
        if self._dense and self._whole.memory <= silent.budget:
            return partial(_control, _accurate(_on_all_modes(system, silent), silent))
        return partial(_first_control, system, silent)


class _CoupledEngine(ReducedEngine):
    def __init__(self, system: System, report: Report, optimum: ReducedOptimum) -> None:
        reduction = optimum.reduction
        self._riccati = optimum.policy
        super().__init__(system, report, optimum.policy, reduction.modes.basis, reduction.controls)
        if not optimum.shortfall and (report.modes, len(reduction.controls)) == (
            system.space.size,
            control_count(system.control),
        ):
            self.law = partial(_control, optimum)

    def _adjoint(self, path: Trajectory) -> Deferred:
        rotation = self._states.rotation
        return Deferred(lambda: self._riccati.adjoint(path) @ rotation, self._states.fields)


def _on_all_modes(system: System, settings: Settings) -> ReducedOptimum:
    def monitor(done: int) -> None:
        settings.report_progress(Progress("Riccati recursion", done, system.steps))

    reduction = Reduction.whole(system)
    return ReducedOptimum(reduction, CoupledRiccati(reduction.system, monitor))


def _control(optimum: ReducedOptimum, step: int, state: Array) -> Array:
    X, V = optimum.reduction.modes.coordinates(state)[:, None]
    return optimum.reduction.controls.lift(optimum.policy.control(step, X, V))


def _first_control(system: System, settings: Settings, step: int, state: Array) -> Array:
    """A grown basis holds only the states that optimal paths reach, so each state grows its own."""
    optimum = grow(system.since(step, state), settings, first_only=True)
    assert optimum is not None
    return _control(_accurate(optimum, settings), 0, state)


def _with_rounding(optimum: ReducedOptimum, settings: Settings) -> ReducedOptimum:
    error = settings.comm.bcast(recursion_error(optimum.policy, settings.tolerance))
    if error <= optimum.error:
        return optimum
    cause = "control is so cheap that rounding spoils the recursion; raise cost.alpha"
    return replace(optimum, error=error, shortfall=cause if error > settings.tolerance else None)


def _accurate(optimum: ReducedOptimum, settings: Settings) -> ReducedOptimum:
    if (optimum := _with_rounding(optimum, settings)).shortfall:
        raise SolverError(
            f"the feedback law is accurate to {optimum.error:.1e} only: {optimum.shortfall}"
        )
    return optimum
