"""The a posteriori error estimate of a response that is computed on Ritz pairs.

A response is a function f of A = (M + K/shift)⁻¹M, applied to the data Σᵢ cᵢφᵢ. If the Ritz pairs
(θᵢ, φᵢ) have the residuals Σₐ ρᵢₐFₐ, then exactly

    error = Σₐ gₐ(A) Fₐ,    gₐ(s) = Σᵢ ρᵢₐ cᵢ (f(s) − f(θᵢ)) / (s − θᵢ).

The spectral content of the Fₐ is unknown, so the estimate takes the largest |g(s)| over trial
values s. It compares no two basis sizes, so a stretch of slow convergence does not mislead it.
"""

from typing import NamedTuple

import numpy as np

from slq_fenicsx.linalg.krylov import RitzPairs
from slq_fenicsx.runtime.arrays import Array, require_finite, safe_divide
from slq_fenicsx.runtime.parallel import shared_errors
from slq_fenicsx.solvers.eigenpairs import eigenvalues_from_resolvent
from slq_fenicsx.solvers.engine import QUANTITIES
from slq_fenicsx.solvers.modal.oscillators import (
    DecoupledModes,
    PolicyFactory,
    Response,
    path_response,
)
from slq_fenicsx.system.cost import DISPLACEMENT
from slq_fenicsx.system.system import System

#: No relative error below this is reported or aimed at, since round-off is about as large.
ROUND_OFF_FLOOR = 1e-13

# The error is measured for X, V and U on the mean path, and then for the three on trial paths.
_MEASURED_QUANTITIES = 2 * len(QUANTITIES)
# A mean that is small beside the noise, or zero, is measured against this fraction of a path.
_MIN_REFERENCE_FRACTION = 0.1
# The trial paths are fixed, so that the basis does not depend on the user's seed.
_TRIAL_SEED = 20251028
_TRIAL_PATHS = 2
# At most about this many steps of each are compared, which bounds the cost of an estimate.
_TRIAL_STEPS = 64
# The numbers of trial values that are evenly spaced in phase, and on a log scale (empirical).
_TRIALS_BY_PHASE = 24
_TRIALS_BY_DECADE = 12
# The logarithmic ones span at most eight decades.
_MIN_TRIAL_RATIO = 1e-8
# Divided differences cancel near a Ritz value. So no trial value lies in a gap between Ritz values
# whose relative width is below this.
_MIN_RELATIVE_GAP = 1e-9
# A trial value stays this fraction of its gap's width away from both ends.
_GAP_MARGIN = 0.05
# At the upper end, that margin is at most this fraction of the Ritz value there.
_MAX_RELATIVE_UPPER_MARGIN = 1e-3
# Responses are evaluated for as many modes at a time as fit into this many bytes.
_BYTES_PER_CHUNK = 2**28


class ErrorEstimate(NamedTuple):
    """The absolute errors and the norms of the six measured quantities."""

    errors: Array
    norms: Array

    def relative_error(self) -> float:
        """Return the largest relative error of a quantity."""
        # Pair each mean with the same quantity on the trial paths, and the other way round.
        partner_norms = np.roll(self.norms, len(QUANTITIES))
        references = np.maximum(self.norms, _MIN_REFERENCE_FRACTION * partner_norms)
        return max(float(safe_divide(self.errors, references).max()), ROUND_OFF_FLOOR)


class ErrorAccumulator:
    """The total error of several independent groups of data, whose squares add up."""

    def __init__(self, groups: int) -> None:
        self._groups = groups
        self._squared_errors = np.zeros(_MEASURED_QUANTITIES)
        self._squared_norms = np.zeros(_MEASURED_QUANTITIES)

    def group_error(self, estimate: ErrorEstimate) -> float:
        """Return a group's error, relative to a blend of its own norms and the finished groups'.

        This heuristic asks for fewer digits of a group that adds little to the total.
        """
        if self._groups == 1:
            return estimate.relative_error()
        norms = np.sqrt((estimate.norms**2 + self._squared_norms / self._groups) / 2)
        return ErrorEstimate(estimate.errors, norms).relative_error()

    def add(self, estimate: ErrorEstimate) -> None:
        """Include a finished group in the total."""
        self._squared_errors += np.square(estimate.errors)
        self._squared_norms += np.square(estimate.norms)

    @property
    def total_error(self) -> float:
        """The relative error of all finished groups together."""
        total = ErrorEstimate(np.sqrt(self._squared_errors), np.sqrt(self._squared_norms))
        return total.relative_error()


def trial_response(system: System, make_policy: PolicyFactory) -> Response:
    """Return the response whose error is estimated: X, V and U of the mean, then of trial paths.

    The mean is measured on its own because the noise of a path could hide its error.
    """
    trial_increments = system.wiener.draw(_TRIAL_SEED, range(_TRIAL_PATHS))
    # The first path has no noise, and so is the mean.
    increments = np.pad(trial_increments, ((1, 0), (0, 0), (0, 0)))
    stride = 1 + 2 * system.steps // _TRIAL_STEPS
    along_paths = path_response(system, make_policy, increments, stride)

    def respond(eigenvalues: Array, coordinates: Array) -> Array:
        modes = len(eigenvalues)
        paths = along_paths(eigenvalues, coordinates)
        paths = paths.reshape(len(QUANTITIES), -1, len(increments), modes)
        # Where the cost has the strain energy, the displacement must be right in that norm too.
        weights = DecoupledModes(system, eigenvalues).state_cost(0).weights
        paths[DISPLACEMENT] *= np.sqrt(weights[DISPLACEMENT] / system.tau)
        mean = paths[:, :, :1]
        trials = paths[:, :, 1:]
        measured = np.concatenate(np.broadcast_arrays(mean, trials))
        return measured.reshape(_MEASURED_QUANTITIES, -1, modes)

    return respond


def estimate_error(
    system: System, shift: float, ritz: RitzPairs, response: Response, bytes_per_mode: float
) -> ErrorEstimate:
    """Estimate the error of a `trial_response` on Ritz pairs. The ranks divide the trial values."""
    modes, residual_rank = ritz.residuals.shape
    if modes == 0:
        return ErrorEstimate(np.zeros(_MEASURED_QUANTITIES), np.zeros(_MEASURED_QUANTITIES))
    comm = system.space.comm
    chunk_size = max(1, int(_BYTES_PER_CHUNK // bytes_per_mode))

    def respond_in_chunks(values: Array, coordinates: Array) -> Array:
        eigenvalues = eigenvalues_from_resolvent(values, shift)
        chunks = [slice(first, first + chunk_size) for first in range(0, len(values), chunk_size)]
        responses = [response(eigenvalues[chunk], coordinates[:, chunk]) for chunk in chunks]
        return np.concatenate(responses, axis=-1)

    all_trials = _trial_values(ritz.values, system.body.highest_eigenvalue / shift)
    trials = all_trials[comm.rank :: comm.size]
    with shared_errors(comm):
        # wᵢ = ρᵢₐ/(s − θᵢ), with a row for each trial value s and each residual direction a.
        weights = ritz.residuals.T / (trials[:, None, None] - ritz.values)
        weights = weights.reshape(len(trials) * residual_rank, modes)
        # By linearity, Σᵢ wᵢcᵢ f(s) is the response of one more mode, which has the value s.
        responses = respond_in_chunks(
            values=np.concatenate([ritz.values, np.repeat(trials, residual_rank)]),
            coordinates=np.hstack([ritz.start_coordinates, ritz.start_coordinates @ weights.T]),
        )
        at_ritz_values = responses[..., :modes]
        at_trials = responses[..., modes:]
        g = at_trials - at_ritz_values @ weights.T
        g = g.reshape(*responses.shape[:2], len(trials), residual_rank)
        norms = require_finite(np.linalg.norm(at_ritz_values, axis=(1, 2)))
    errors = np.linalg.norm(g, axis=(1, 3)).max(axis=1, initial=0.0)
    # The norms are gathered too: every rank must take the same decision, to the last bit.
    errors, norms = np.max(comm.allgather((errors, norms)), axis=0)
    return ErrorEstimate(errors, norms)


def _trial_values(ritz_values: Array, highest_mu: float) -> Array:
    """Return trial values s = 1/(1 + μ) across the spectrum, where μ = λ/shift.

    Some are evenly spaced in arctan √μ, which is half the phase by which a midpoint step turns a
    mode, and the others in log μ.
    """
    lowest_mu = max(1 / ritz_values[-1] - 1, _MIN_TRIAL_RATIO * highest_mu)
    highest_angle = np.arctan(np.sqrt(highest_mu))
    angles = highest_angle * (np.arange(_TRIALS_BY_PHASE) + 0.5) / _TRIALS_BY_PHASE
    by_decade = np.geomspace(min(lowest_mu, highest_mu), highest_mu, _TRIALS_BY_DECADE)
    trials = 1 / (1 + np.concatenate([np.tan(angles) ** 2, by_decade]))
    return _moved_into_gaps(trials.clip(max=ritz_values[-1]), ritz_values)


def _moved_into_gaps(trials: Array, ritz_values: Array) -> Array:
    """Move each trial value to the interior of a gap between Ritz values, and drop duplicates."""
    edges = np.concatenate([[0.0], ritz_values.clip(min=0.0)])
    wide_gaps = np.flatnonzero(np.diff(edges) > _MIN_RELATIVE_GAP * edges[1:])
    positions = np.searchsorted(edges[wide_gaps + 1], trials).clip(max=len(wide_gaps) - 1)
    gaps = wide_gaps[positions]
    lower_edges = edges[gaps]
    upper_edges = edges[gaps + 1]
    margins = _GAP_MARGIN * (upper_edges - lower_edges)
    # The first gap starts at 0, which is no Ritz value and needs no margin.
    lowest = np.where(gaps == 0, 0.0, lower_edges + margins)
    highest = upper_edges - np.minimum(margins, _MAX_RELATIVE_UPPER_MARGIN * upper_edges)
    return np.unique(trials.clip(lowest, highest))
