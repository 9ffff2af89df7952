"""Growing a Krylov space until a response is accurate.

A response is a function f of A applied to the data Σᵢ cᵢφᵢ. With the residuals of `RitzPairs`,

    error = Σₐ gₐ(A) Fₐ,    gₐ(s) = Σᵢ residuals[i, a] cᵢ (f(s) − f(θᵢ)) / (s − θᵢ).

This is exact. The estimate replaces the unknown spectrum of the frontier F with trial values s. It
compares no two basis sizes, so a stretch of slow convergence does not mislead it.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from slq_fenicsx.arrays import Array, require_finite
from slq_fenicsx.fem.discretisation import Discretisation
from slq_fenicsx.parallel import global_sum, on_root, shared_errors
from slq_fenicsx.settings import Progress, Settings
from slq_fenicsx.solvers.krylov import KrylovSpace, RitzPairs
from slq_fenicsx.solvers.modal import Response
from slq_fenicsx.solvers.modes import Modes, unshifted

_SAFETY = 2.0
_TRIAL_VALUES = 32
# A direction of the frontier waits while its share of the squared error is below this.
_WAITING_SHARE = 1e-2
_SQUARE_MATRICES = 6


def basis_bytes(size: float, unknowns: int, ranks: int, bytes_per_mode: float) -> float:
    """The fields are distributed; the square matrices and the policy are on every rank."""
    return size * (8 * unknowns + ranks * (8 * _SQUARE_MATRICES * size + bytes_per_mode))


def basis_capacity(budget: float, unknowns: int, ranks: int, bytes_per_mode: float) -> int:
    linear, square = 8 * unknowns + ranks * bytes_per_mode, 8 * _SQUARE_MATRICES * ranks
    return int(2 * budget / (linear + np.sqrt(linear**2 + 4 * square * budget)))


def krylov_modes(
    discrete: Discretisation,
    settings: Settings,
    shapes: Array,
    response_for: Callable[[Array], Response],
    bytes_per_mode: float,
) -> tuple[Modes, Array, float]:
    """Modes, the shapes' coordinates in them, and the estimated error of the response.

    `response_for` is given the present eigenvalues, from which it may choose a step size.
    """
    unknowns, shift = discrete.space.size, 4 / discrete.problem.tau**2
    capacity = basis_capacity(settings.budget, unknowns, discrete.comm.size, bytes_per_mode)
    space = KrylovSpace(discrete.operators, shapes, min(capacity, unknowns + len(shapes)))
    goal, error = 1.0, None
    while True:
        while space.can_grow and space.size < goal:
            space.expand()
            settings.tell(Progress("modes", space.size, error=error))
        ritz = space.ritz_pairs()
        eigenvalues = unshifted(ritz.values, shift)
        gram = _error_gram(discrete, ritz, response_for(eigenvalues), bytes_per_mode)
        error = float(np.sqrt(np.trace(gram)))
        if error > settings.tolerance:
            shares, directions = on_root(discrete.comm, partial(np.linalg.eigh, gram))
            space.steer(directions, int(np.sum(shares >= _WAITING_SHARE * shares[-1])))
        if error <= settings.tolerance or not space.can_grow:
            modes = Modes(eigenvalues, ritz.rotation, space.basis.fields, discrete.operators.mass)
            return modes, ritz.coordinates, error
        goal = _next_size(space.size, unknowns)


def _next_size(size: int, unknowns: int) -> float:
    """An estimate costs about size³, and a field unknowns · size, so large meshes check often."""
    return size + max(size * float(np.clip(8 * size / unknowns, 0.08, 0.3)), 3e5 / unknowns)


def _error_gram(
    discrete: Discretisation, ritz: RitzPairs, response: Response, bytes_per_mode: float
) -> Array:
    """∫ gₐ g_b over the trial values, relative to each quantity's size and summed over them."""
    count, width = ritz.residuals.shape
    gram = np.zeros((width, width))
    if not ritz.residuals.any():
        return gram
    comm, shift = discrete.comm, 4 / discrete.problem.tau**2
    most_modes = max(1, int(2**28 // bytes_per_mode))

    def respond(values: Array, coordinates: Array) -> Array:
        parts = [slice(k, k + most_modes) for k in range(0, len(values), most_modes)]
        eigenvalues = unshifted(values, shift)
        return np.concatenate([response(eigenvalues[k], coordinates[:, k]) for k in parts], axis=-1)

    trials = _trial_values(ritz, int(np.clip(2000 // width, 8, _TRIAL_VALUES)))
    mine = trials[comm.rank :: comm.size]
    with shared_errors(comm):
        mixing = (ritz.residuals.T / (mine[:, None, None] - ritz.values)).reshape(-1, count)
        values = np.concatenate([ritz.values, np.repeat(mine, width)])
        both = respond(values, np.hstack([ritz.coordinates, ritz.coordinates @ mixing.T]))
        for solution, at_trials in zip(both[..., :count], both[..., count:], strict=True):
            if size := np.linalg.norm(solution):
                errors = (at_trials - solution @ mixing.T).reshape(-1, width) / size
                gram += errors.T @ errors
    return require_finite(_SAFETY**2 * global_sum(comm, gram) / len(trials))


def _trial_values(ritz: RitzPairs, count: int) -> Array:
    """Quantiles of the spectrum that the frontier is coupled to, well between the Ritz values."""
    edges = np.concatenate([[min(ritz.values[0], 0.0)], ritz.values])
    coupling = np.sum(ritz.residuals**2, axis=1)
    weights = coupling * (np.diff(edges) > 1e-9 * ritz.values[-1])
    cumulative = np.cumsum(weights)
    gaps = np.searchsorted(cumulative, cumulative[-1] * (np.arange(count) + 0.5) / count)
    return (edges[gaps] + edges[gaps + 1]) / 2
