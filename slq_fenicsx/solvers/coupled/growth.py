"""Greedy growth of the bases of states and controls, until the error bound meets the tolerance.

Each round solves the reduced problem, estimates its error on trial paths, and adds the leading
singular vectors of the error's snapshots to the bases. How many paths to try and how many vectors
to add are heuristics with empirical constants. A basis vector is also called a *field* here, and
one of the basis of states a *mode*.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from slq_fenicsx.solvers.artificial.curvature import ReferenceNorm
from slq_fenicsx.solvers.coupled.bases import GrowingBases
from slq_fenicsx.solvers.coupled.error_bound import (
    MAX_SNAPSHOTS,
    ErrorBound,
    estimate_reduction_error,
)
from slq_fenicsx.solvers.coupled.memory import MAX_TRIAL_PATHS, SNAPSHOTS_PER_FIELD, MemoryModel
from slq_fenicsx.solvers.coupled.projection import Reduction, control_count
from slq_fenicsx.solvers.coupled.riccati import CoupledRiccati
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.system.system import System

# Trial paths take consecutive seeds from here, so they are fresh and independent of the user's.
_FIRST_TRIAL_SEED = 20251028
# A first look at the error, on this many paths, decides how many more are needed.
_PILOT_PATHS = 2
# A result is accepted on about this many time steps of all trial paths together.
_ACCEPTANCE_STEPS = 480
# Long paths still need a few independent samples.
_MIN_ACCEPTANCE_PATHS = 4
# Short paths are not multiplied beyond this.
_MAX_ACCEPTANCE_PATHS = 16

# A round may add this many times the present number of fields.
_GROWTH_FACTOR = 2
# A small basis may grow by this many fields at once, which saves rounds.
_SMALL_BASIS_GROWTH = 100
# Above this error, the decay so far does not predict the size that is needed.
_ASYMPTOTIC_ERROR = 0.1
# The last round is taken to have divided the error by at least this, so that stagnation
# gives a finite prediction.
_MIN_ERROR_REDUCTION = 1.1
# The prediction aims at this fraction of the tolerance, so that a slight excess needs no new round.
_TARGET_FRACTION = 0.7

# The fraction of the tolerance that truncating the new control vectors may use up.
_CONTROL_TOLERANCE_FRACTION = 0.1
# One round does not try to leave less than this fraction of the gradient's error unresolved.
_MIN_UNRESOLVED_FRACTION = 0.005
# One round leaves no more than this fraction of it unresolved.
_MAX_UNRESOLVED_FRACTION = 0.5
# This stands in for an error of zero in a division.
_TINY_ERROR = 1e-300


@dataclass(frozen=True)
class ReducedOptimum:
    """The optimal feedback of a reduced system.

    Attributes:
        reduction: The reduced system and its bases.
        policy: Its optimal feedback.
        error: The estimated relative error against the full-order optimum.
        shortfall: Why that error exceeds the tolerance, if it does.
    """

    reduction: Reduction
    policy: CoupledRiccati
    error: float = 0.0
    shortfall: str | None = None


def solve_on_growing_bases(
    system: System,
    settings: Settings,
    max_modes: float = np.inf,
    first_control_only: bool = False,
) -> ReducedOptimum | None:
    """Grow the bases until the reduced optimum meets the tolerance, or they can grow no further.

    Args:
        system: The full-order system.
        settings: The tolerance, the memory budget and the progress callback.
        max_modes: The size of the basis of states beyond which to give up.
        first_control_only: Whether only the control of step 0 has to be accurate.

    Returns:
        The last reduced optimum, or None if the basis has exceeded `max_modes`.
    """
    growth = _Growth(system, settings, first_control_only)
    while growth.mode_count <= max_modes:
        optimum = growth.run_round()
        if optimum is not None:
            return optimum
    return None


class _Growth:
    """The state of the greedy iteration: the bases, and the size and error of the last round."""

    def __init__(self, system: System, settings: Settings, first_control_only: bool) -> None:
        self._system = system
        self._settings = settings
        self._first_control_only = first_control_only
        self._bases = GrowingBases(system)
        self._reference_norm = ReferenceNorm(system)
        self._max_controls = control_count(system.control)
        self._has_noise = len(system.data.noise.shapes) > 0 or system.has_multiplicative_noise
        self._seeds = itertools.count(_FIRST_TRIAL_SEED)
        self._previous_mode_count = 0
        self._previous_error = np.inf

    @property
    def mode_count(self) -> int:
        """The number of fields in the basis of states."""
        return self._bases.state_size

    def run_round(self) -> ReducedOptimum | None:
        """Solve the reduced problem. Return it if it is final, or else enlarge the bases."""
        settings = self._settings
        reduction = self._bases.reduction()
        sizes_before = self._bases.sizes
        modes = self.mode_count
        policy = CoupledRiccati(reduction.system)
        bound = self._estimate_error(reduction, policy)
        settings.report_progress(Progress("coupled modes", modes, error=bound.error))
        if bound.error <= settings.tolerance:
            return ReducedOptimum(reduction, policy, bound.error)

        self._extend(bound)
        self._previous_mode_count = modes
        self._previous_error = bound.error
        if self._bases.sizes != sizes_before:
            return None

        if self._fields_that_fit() > 0:
            shortfall = "rounding errors keep the error bound from falling; raise solver.tolerance"
        else:
            shortfall = settings.out_of_memory_message(modes)
        return ReducedOptimum(reduction, policy, bound.error, shortfall)

    def _estimate_error(self, reduction: Reduction, policy: CoupledRiccati) -> ErrorBound:
        """Run batches of trial paths until there are enough to accept the result or to grow."""
        system = self._system
        max_new_fields = self._max_new_fields()
        max_snapshots = int(SNAPSHOTS_PER_FIELD * max_new_fields) + system.steps
        batch_size = self._memory_model().paths_that_fit(self._settings.budget, max_new_fields)

        def run_batch(missing_paths: int) -> ErrorBound:
            paths = range(min(missing_paths, batch_size))
            return estimate_reduction_error(
                full=system,
                reduction=reduction,
                policy=policy,
                increments=system.wiener.draw(next(self._seeds), paths),
                reference_norm=self._reference_norm,
                first_control_only=self._first_control_only,
            )

        if not self._has_noise:
            return run_batch(1)
        bound = run_batch(_PILOT_PATHS)
        while True:
            missing_paths = self._paths_needed(bound.error) - bound.paths
            if missing_paths <= 0:
                return bound
            bound = bound.merged_with(run_batch(missing_paths), max_snapshots)

    def _paths_needed(self, error: float) -> int:
        """Return how many trial paths confirm this error, or give the snapshots to reduce it."""
        steps = self._system.steps
        if error <= self._settings.tolerance:
            paths = min(_ACCEPTANCE_STEPS // steps, _MAX_ACCEPTANCE_PATHS)
            return max(_MIN_ACCEPTANCE_PATHS, paths)
        snapshots = min(SNAPSHOTS_PER_FIELD * self._new_field_count(error), MAX_SNAPSHOTS)
        return min(round(snapshots / steps), MAX_TRIAL_PATHS)

    def _memory_model(self) -> MemoryModel:
        modes, controls = self._bases.sizes
        return MemoryModel(self._system, modes, controls, self._max_controls)

    def _fields_that_fit(self) -> int:
        return self._memory_model().fields_that_fit(self._settings.budget)

    def _max_new_fields(self) -> int:
        """Return the most fields that this round may add to each basis."""
        limit = max(_GROWTH_FACTOR * self.mode_count, _SMALL_BASIS_GROWTH)
        return min(limit, self._fields_that_fit())

    def _new_field_count(self, error: float) -> int:
        """Predict how many more fields bring this error down to the tolerance.

        The heuristic fits size ∝ error^(−exponent) through this round and the last.
        """
        modes = self.mode_count
        max_new_fields = self._max_new_fields()
        has_previous_round = self._previous_mode_count > 0 and self._previous_error != np.inf
        if error > _ASYMPTOTIC_ERROR or not has_previous_round:
            return max_new_fields

        error_reduction = max(self._previous_error / error, _MIN_ERROR_REDUCTION)
        exponent = np.log(modes / self._previous_mode_count) / np.log(error_reduction)
        target_error = _TARGET_FRACTION * self._settings.tolerance
        modes_needed = modes * (error / target_error) ** min(exponent, 1.0)
        # A round costs a whole recursion, so it adds at least a tenth of the basis and a few more.
        min_new_fields = min(4 + modes / 10, max_new_fields)
        return int(np.clip(modes_needed - modes, min_new_fields, max_new_fields))

    def _extend(self, bound: ErrorBound) -> None:
        """Add the leading directions of the errors to both bases."""
        count = self._new_field_count(bound.error)
        new_states = self._bases.new_states(bound.state_errors, count)

        # Control vectors are the most expensive, so no more are added than the tolerance needs.
        control_error = max(bound.control_errors[0].size, _TINY_ERROR)
        allowed_error = _CONTROL_TOLERANCE_FRACTION * self._settings.tolerance
        unresolved_fraction = np.clip(
            allowed_error / control_error, _MIN_UNRESOLVED_FRACTION, _MAX_UNRESOLVED_FRACTION
        )
        new_controls = self._bases.new_controls(bound.control_errors, count, unresolved_fraction)
        self._bases.extend(new_states, new_controls)
