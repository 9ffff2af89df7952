"""The route of the method "feedback" for coupled modes: on all modes, or on grown bases."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import SolverError
from slq_fenicsx.runtime.memory import memory_shortage_message
from slq_fenicsx.solvers.coupled.growth import ReducedOptimum, solve_on_growing_bases
from slq_fenicsx.solvers.coupled.projection import Reduction, control_count
from slq_fenicsx.solvers.coupled.resources import estimate_all_modes, estimate_grown_bases
from slq_fenicsx.solvers.coupled.riccati import CoupledRiccati, reduced_uncontrolled_cost
from slq_fenicsx.solvers.coupled.rounding import recursion_round_off
from slq_fenicsx.solvers.engine import Engine, FeedbackLaw, SolveReport
from slq_fenicsx.solvers.reduced import ReducedEngine
from slq_fenicsx.solvers.route import FeedbackRoute, ResourceEstimate, random_sigma_objections
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.system.paths import DeferredBlock, Trajectory, uncontrolled_cost
from slq_fenicsx.system.system import System

# Once a basis holds this fraction of all modes, further rounds cost more than taking all of them.
_MAX_BASIS_FRACTION = 0.6


class CoupledFeedback(FeedbackRoute):
    """Optimal state feedback by a matrix Riccati recursion, for modes that do not decouple."""

    name = "coupled Riccati recursion"

    def applies(self) -> bool:
        """Take problems with coupled modes whose control sees the whole state."""
        return not self.system.plant.decouples and self.system.sensors is None

    def objections(self) -> Iterator[str]:
        """Refuse a random σ that no basis can hold, and all modes if they do not fit in memory."""
        system = self.system
        settings = self.settings
        yield from random_sigma_objections(system)
        if not system.data.noise.is_separated and not system.has_multiplicative_noise:
            yield (
                'solver.method: with coupled modes, "feedback" needs a random σ written as a sum '
                'of a(t, W)*f(x); use "cg"'
            )
        if settings.modes == "dense":
            needed = self._all_modes_estimate.memory
            advice = 'use "krylov" or "auto", or raise solver.memory'
            message = memory_shortage_message(needed, settings.budget, "solver.modes", advice)
            if message:
                yield message

    def estimate(self) -> ResourceEstimate:
        """Estimate the memory and the time of the variant that `solve` would start with."""
        return self._all_modes_estimate if self._uses_all_modes else self._grown_bases_estimate

    def solve(self) -> Engine:
        """Find the optimal feedback, its error estimate and the expected costs."""
        system = self.system
        optimum = _with_round_off(self._find_optimum(), self.settings)
        reduced = optimum.reduction.system
        report = SolveReport(
            error=optimum.error, modes=reduced.space.size, shortfall=optimum.shortfall
        )
        if not system.data.noise.is_random:
            report.expected_cost = optimum.policy.expected_cost
            if system.has_multiplicative_noise:
                report.uncontrolled_cost = reduced_uncontrolled_cost(reduced)
            else:
                report.uncontrolled_cost = uncontrolled_cost(system)
        return _CoupledEngine(system, report, optimum)

    def law(self) -> FeedbackLaw:
        """Return the optimal control as a function of the step and of any full-order state."""
        system = self.system.for_feedback_law()
        silent_settings = replace(self.settings, callback=None)
        if self._uses_all_modes and self._all_modes_estimate.memory <= silent_settings.budget:
            optimum = _solve_on_all_modes(system, silent_settings)
            return partial(_control_from_gains, _require_accurate(optimum, silent_settings))
        return partial(_control_from_new_bases, system, silent_settings)

    def _find_optimum(self) -> ReducedOptimum:
        """Grow bases if that should be faster, and fall back on all modes if they get too large."""
        system = self.system
        settings = self.settings
        if not self._uses_all_modes:
            max_modes = np.inf
            if settings.modes == "auto" and self._all_modes_estimate.memory <= settings.budget:
                max_modes = _MAX_BASIS_FRACTION * system.space.size
            optimum = solve_on_growing_bases(system, settings, max_modes)
            if optimum is not None:
                return optimum
        return _solve_on_all_modes(system, settings)

    @property
    def _uses_all_modes(self) -> bool:
        if self.settings.modes != "auto":
            return self.settings.modes == "dense"
        return self._all_modes_estimate.seconds < self._grown_bases_estimate.seconds

    @cached_property
    def _all_modes_estimate(self) -> ResourceEstimate:
        return estimate_all_modes(self.system, self.settings)

    @cached_property
    def _grown_bases_estimate(self) -> ResourceEstimate:
        return estimate_grown_bases(self.system, self.settings, self.solvers)


class _CoupledEngine(ReducedEngine):
    """An engine that runs the reduced feedback, and computes an adjoint only when it is read."""

    def __init__(self, system: System, report: SolveReport, optimum: ReducedOptimum) -> None:
        reduction = optimum.reduction
        self._riccati = optimum.policy
        super().__init__(system, report, optimum.policy, reduction.modes.basis, reduction.controls)
        if not optimum.shortfall:
            has_all_controls = len(reduction.controls) == control_count(system.control)
            has_all_modes = report.modes == system.space.size
            # The gains hold for every state only if nothing was truncated.
            if has_all_modes and has_all_controls:
                self.law = partial(_control_from_gains, optimum)

    def _adjoint(self, path: Trajectory) -> DeferredBlock:
        """Defer the adjoint of a reduced path, since it costs a whole recursion."""
        rotation = self._states.rotation
        return DeferredBlock(lambda: self._riccati.adjoint(path) @ rotation, self._states.fields)


def _solve_on_all_modes(system: System, settings: Settings) -> ReducedOptimum:
    """Run the recursion in the complete eigenbasis, which has no truncation error."""

    def monitor(done: int) -> None:
        settings.report_progress(Progress("Riccati recursion", done, system.steps))

    reduction = Reduction.on_all_modes(system)
    return ReducedOptimum(reduction, CoupledRiccati(reduction.system, monitor))


def _control_from_gains(optimum: ReducedOptimum, step: int, state: Array) -> Array:
    """Apply the reduced feedback to a full-order state, whose two rows are X and V."""
    coordinates = optimum.reduction.modes.coordinates(state)
    X, V = coordinates[:, np.newaxis]
    return optimum.reduction.controls.lift(optimum.policy.control(step, X, V))


def _control_from_new_bases(system: System, settings: Settings, step: int, state: Array) -> Array:
    """Solve the problem that remains from a state, and return its first control.

    A grown basis holds only the states that optimal paths reach, so each state needs its own.
    """
    remaining_problem = system.starting_at(step, state)
    optimum = solve_on_growing_bases(remaining_problem, settings, first_control_only=True)
    assert optimum is not None
    return _control_from_gains(_require_accurate(optimum, settings), 0, state)


def _with_round_off(optimum: ReducedOptimum, settings: Settings) -> ReducedOptimum:
    """Replace the error estimate by that of the recursion's round-off, if that is larger."""
    # Ranks may round differently, but must all decide alike.
    round_off = settings.comm.bcast(recursion_round_off(optimum.policy, settings.tolerance))
    if round_off <= optimum.error:
        return optimum
    shortfall = None
    if round_off > settings.tolerance:
        shortfall = (
            "control is so cheap that rounding errors dominate the recursion; raise cost.alpha"
        )
    return replace(optimum, error=round_off, shortfall=shortfall)


def _require_accurate(optimum: ReducedOptimum, settings: Settings) -> ReducedOptimum:
    """Return the optimum with round-off accounted for, or raise if it exceeds the tolerance."""
    optimum = _with_round_off(optimum, settings)
    if optimum.shortfall:
        raise SolverError(
            f"the feedback law is accurate to {optimum.error:.1e} only: {optimum.shortfall}"
        )
    return optimum
