"""The lowest modes of Kφ = λMφ, on any mesh and any number of ranks.

By the block Lanczos process of the solvers. One that goes a vector at a time, as those of SLEPc
and SciPy do, finds a repeated eigenvalue more than once only by luck.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from slq_fenicsx.linalg.krylov import KrylovSpace, KrylovStorage
from slq_fenicsx.linalg.matrix import Solve
from slq_fenicsx.runtime.arrays import EPSILON, Array, quotient
from slq_fenicsx.system.body import Body

#: Frequencies are right to this share, or flagged.
TOLERANCE = 1e-4
_FIRST_WIDTH = 4
# Eigenvalues this close may be one that is repeated.
_REPEATED = 1e-6


class Spectrum(NamedTuple):
    """In ascending order, with shapes that are orthonormal in M. Rigid motions have λ = 0."""

    eigenvalues: Array
    shapes: Array

    def rounding(self, body: Body) -> Array:
        """How far rounding in K may have moved each eigenvalue, but for those known to be 0."""
        moved = EPSILON * body.space.sum(self.shapes**2 @ body.stiffness.diagonal())
        moved[: len(body.rigid or ())] = 0.0
        return moved

    def error(self, body: Body) -> float:
        """The same for the worst frequency, relative to it."""
        return float(quotient(self.rounding(body), 2 * self.eigenvalues).max().clip(max=1.0))


def lowest_modes(
    body: Body,
    count: int,
    residual: float = 1e-7,
    monitor: Callable[[int], None] = lambda size: None,
) -> Spectrum:
    """So many, or all that there are. The error of an eigenvalue is about `residual` squared."""
    rigid = body.rigid.fields[:count] if body.rigid else body.space.zeros(0)
    if (wanted := min(count, body.space.size) - len(rigid)) == 0:
        return Spectrum(np.zeros(len(rigid)), rigid)
    shift = _shift(body)
    solve = _elastic_solver(body, shift)
    width = min(_FIRST_WIDTH, wanted + 1)
    while True:
        values, shapes = _leading(body, solve, wanted, width, residual, monitor)
        repeats = np.sum(np.abs(values[:, None] / values - 1) < _REPEATED, axis=1).max()
        if width > wanted or (repeats < width and len(values) == wanted):
            eigenvalues = (shift * (1 / values - 1)).clip(min=0.0)
            return Spectrum(np.pad(eigenvalues, (len(rigid), 0)), np.concatenate([rigid, shapes]))
        width *= 2


def with_massless_parts(body: Body, found: Spectrum) -> Spectrum:
    """The process is blind to what has no mass. One more solve gives that its static shape."""
    rigid = len(body.rigid or ())
    elastic = found.shapes[rigid:]
    if not len(elastic):
        return found
    shift = _shift(body)
    solved = _elastic_solver(body, shift)(body.mass(elastic))
    solved *= 1 + found.eigenvalues[rigid:, None] / shift
    # The solve also magnifies the rounding of the lower modes in each.
    factor = np.linalg.cholesky(body.mass.inner(solved, solved))
    return found._replace(shapes=np.vstack([found.shapes[:rigid], np.linalg.solve(factor, solved)]))


def first_elastic_mode(body: Body) -> Spectrum:
    """Roughly, after the rigid ones."""
    return lowest_modes(body, len(body.rigid or ()) + 1, residual=1e-3)


def _shift(body: Body) -> float:
    """Just enough for a factor, should there be a motion without strain that is not known."""
    return 1e4 * EPSILON * body.typical_eigenvalue


def _elastic_solver(body: Body, shift: float) -> Solve:
    solve = body.solver(1.0, 1 / shift, for_steps=False)
    rigid = body.rigid
    if rigid is None:
        return solve
    return lambda loads: rigid.off_fields(solve(rigid.off_loads(loads)))


def _leading(
    body: Body,
    solve: Solve,
    wanted: int,
    width: int,
    residual: float,
    monitor: Callable[[int], None],
) -> tuple[Array, Array]:
    space = body.space
    random = np.random.default_rng([body.space.comm.rank, width])
    start = random.standard_normal((width, space.local_size))
    start = body.rigid.off_fields(start) if body.rigid else start
    keeping = KrylovStorage(space.zeros(0), None, True, 4 * wanted + 12 * width)
    krylov = KrylovSpace(body.mass, solve, start, 2 * space.size + width, keeping)
    goal = 2 * wanted
    while True:
        while krylov.can_grow and krylov.size < goal:
            krylov.expand()
            monitor(krylov.size)
        ritz = krylov.ritz_pairs()
        leading = slice(None, -wanted - 1, -1)
        values = ritz.values[leading]
        misses = np.linalg.norm(ritz.residuals[leading], axis=1)
        if not krylov.can_grow or (misses <= residual * values).all():
            return values, ritz.rotation[leading] @ krylov.fields
        goal = krylov.size + max(1, krylov.size // 8)
