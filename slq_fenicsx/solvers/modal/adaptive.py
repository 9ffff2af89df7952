"""Growing a Krylov space until a response is accurate.

A response is a function f of A applied to the data Σᵢ cᵢφᵢ. With the residuals of `RitzPairs`,

    error = Σₐ gₐ(A) Fₐ,    gₐ(s) = Σᵢ residuals[i, a] cᵢ (f(s) − f(θᵢ)) / (s − θᵢ).

This is exact. The estimate replaces the unknown spectrum of the frontier F with trial values s. It
compares no two basis sizes, so a stretch of slow convergence does not mislead it.
"""

from bisect import bisect
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slq_fenicsx.linalg.krylov import KrylovSpace, KrylovStorage, RitzPairs
from slq_fenicsx.runtime.arrays import Array, Indices, quotient, require_finite
from slq_fenicsx.runtime.parallel import shared_errors
from slq_fenicsx.solvers.modal.oscillators import Response
from slq_fenicsx.solvers.modes import unshifted
from slq_fenicsx.solvers.reduced import Basis
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.system.system import System

_TRIAL_VALUES = 24
_SPREAD = 6.0
_SMALLEST_PART = 0.1
_SQUARE_MATRICES = 6
_WORK_BLOCKS = 10
ROUNDING = 1e-13


@dataclass(frozen=True)
class Sizing:
    """How large a Krylov basis gets, and what it takes. The squares are on every rank."""

    system: System
    settings: Settings
    bytes_per_mode: float

    @property
    def expected(self) -> int:
        """The error falls fast after about N blocks."""
        return min(self.system.space.size, self.system.data.rank * (self.system.steps + 8))

    @property
    def may_exhaust(self) -> bool:
        return 2 * self.expected > self.system.space.size

    @property
    def columns(self) -> Indices | None:
        return None if self.may_exhaust else self.settings.watched

    def next_size(self, size: int, excess: float) -> float:
        """When to estimate again: soon if the error is near the tolerance, unless the basis is so
        large beside the mesh that the eigenvalues cost more than further fields would.
        """
        least = np.clip(2 * size / self.system.space.size, 0.06, 0.35)
        goal = size + max(max(0.12 * np.log(excess), least) * size, min(3 * size, 64))
        return (
            self.expected
            if 1.1 * size < self.expected < 1.15 * goal and not self.may_exhaust
            else float(goal)
        )

    def bytes(self, size: float) -> float:
        space = self.system.space
        ranks = self.settings.comm.size
        fields = _WORK_BLOCKS * self.system.data.rank + (size if self.columns is None else 0)
        return 8 * space.size * fields + ranks * size * (
            8 * _SQUARE_MATRICES * size + self.bytes_per_mode
        )

    def capacity(self, budget: float) -> int:
        most = self.system.space.size + self.system.data.rank if self.may_exhaust else 10**6
        return bisect(range(1, most + 1), budget, key=self.bytes)


class KrylovModes(NamedTuple):
    eigenvalues: Array
    basis: Basis
    #: Of the data's shapes.
    coordinates: Array
    #: The modes' products with some loads.
    products: Array


class ErrorBudget:
    """The errors and sizes of six quantities, over groups whose squares add up."""

    def __init__(self, groups: int) -> None:
        self._groups = groups
        self._squares = np.zeros((2, 6))

    def share(self, errors: Array, sizes: Array) -> float:
        """A group's relative error. One that adds little to those before it needs few digits."""
        if self._groups > 1:
            sizes = np.sqrt((sizes**2 + self._squares[1] / self._groups) / 2)
        return _relative(errors, sizes)

    def add(self, errors: Array, sizes: Array) -> None:
        self._squares += np.square([errors, sizes])

    @property
    def error(self) -> float:
        return _relative(*np.sqrt(self._squares))


def _relative(errors: Array, sizes: Array) -> float:
    # A mean that is small beside the noise, or even zero, is measured against that.
    sizes = np.maximum(sizes, _SMALLEST_PART * np.roll(sizes, 3))
    return max(float(quotient(errors, sizes).max()), ROUNDING)


def krylov_modes(
    sizing: Sizing,
    budget: float,
    response_for: Callable[[Array], Response],
    loads: Array,
    tally: ErrorBudget,
) -> KrylovModes:
    """`response_for` is given the present eigenvalues, from which it may choose a step size.

    Its response has six quantities: three means, then the same three with noise.
    """
    system = sizing.system
    settings = sizing.settings
    dynamics = sizing.system.dynamics
    # With the time step's own shift, N blocks hold a free wave exactly. But where the step resolves
    # even the highest mode, a lower shift spreads the spectrum better.
    shift = min(dynamics.step_shift, system.body.highest_eigenvalue / _SPREAD)
    keeping = KrylovStorage(loads, sizing.columns, sizing.may_exhaust, 2 * sizing.expected)
    space = KrylovSpace(
        system.body.mass,
        dynamics.resolvent(shift),
        system.data.shapes,
        sizing.capacity(budget),
        keeping,
    )
    goal = 1.0
    error = None
    while True:
        while space.can_grow and space.size < goal:
            space.expand()
            settings.report_progress(Progress("modes", space.size, error=error))
        ritz = space.ritz_pairs()
        eigenvalues = unshifted(ritz.values, shift)
        estimate = _estimate(system, shift, ritz, response_for(eigenvalues), sizing.bytes_per_mode)
        error = tally.share(*estimate)
        if error <= max(settings.tolerance, ROUNDING) or not space.can_grow:
            tally.add(*estimate)
            columns = (
                None if keeping.columns is None else (keeping.columns, system.space.local_size)
            )
            basis = Basis(space.fields, ritz.rotation, columns)
            products = ritz.rotation @ space.products
            return KrylovModes(eigenvalues, basis, ritz.coordinates, products)
        goal = sizing.next_size(space.size, error / settings.tolerance)


def _estimate(
    system: System,
    shift: float,
    ritz: RitzPairs,
    response: Response,
    bytes_per_mode: float,
) -> tuple[Array, Array]:
    """For each quantity, the largest |g(s)| over the trial values, and the size of the solution."""
    count, width = ritz.residuals.shape
    if count == 0:
        return np.zeros(6), np.zeros(6)
    comm = system.space.comm
    most_modes = max(1, int(2**28 // bytes_per_mode))

    def respond(values: Array, coordinates: Array) -> Array:
        parts = [slice(k, k + most_modes) for k in range(0, len(values), most_modes)]
        eigenvalues = unshifted(values, shift)
        return np.concatenate([response(eigenvalues[k], coordinates[:, k]) for k in parts], axis=-1)

    trials = _trial_values(ritz.values, system.body.highest_eigenvalue / shift)
    trials = trials[comm.rank :: comm.size]
    with shared_errors(comm):
        # By linearity, Σᵢ mixingᵢ cᵢ f(s) is the response of one more mode, which has the value s.
        mixing = (ritz.residuals.T / (trials[:, None, None] - ritz.values)).reshape(
            len(trials) * width, count
        )
        values = np.concatenate([ritz.values, np.repeat(trials, width)])
        both = respond(values, np.hstack([ritz.coordinates, ritz.coordinates @ mixing.T]))
        solution = both[..., :count]
        at_trials = both[..., count:]
        errors = (at_trials - solution @ mixing.T).reshape(*both.shape[:2], len(trials), width)
        sizes = require_finite(np.linalg.norm(solution, axis=(1, 2)))
    worst = np.linalg.norm(errors, axis=(1, 3)).max(axis=1, initial=0.0)
    # Every rank must come to the same verdict, to the last bit.
    worst, sizes = np.max(comm.allgather((worst, sizes)), axis=0)
    return worst, sizes


def _trial_values(ritz_values: Array, highest: float) -> Array:
    """Values of s = 1/(1 + μ) up to the highest μ, spread by turning angle and by decade."""
    lowest = max(1 / ritz_values[-1] - 1, 1e-8 * highest)
    angles = np.arctan(np.sqrt(highest)) * (np.arange(_TRIAL_VALUES) + 0.5) / _TRIAL_VALUES
    decades = np.geomspace(min(lowest, highest), highest, _TRIAL_VALUES // 2)
    wanted = 1 / (1 + np.concatenate([np.tan(angles) ** 2, decades]))
    wanted = wanted.clip(max=ritz_values[-1])
    # Divided differences need distance, so each keeps to the middle part of a gap.
    edges = np.concatenate([[0.0], ritz_values.clip(min=0.0)])
    wide = np.flatnonzero(np.diff(edges) > 1e-9 * edges[1:])
    gaps = wide[np.searchsorted(edges[wide + 1], wanted).clip(max=len(wide) - 1)]
    margin = 0.05 * (edges[gaps + 1] - edges[gaps])
    low = np.where(gaps == 0, 0.0, edges[gaps] + margin)
    return np.unique(wanted.clip(low, edges[gaps + 1] - np.minimum(margin, 1e-3 * edges[gaps + 1])))
