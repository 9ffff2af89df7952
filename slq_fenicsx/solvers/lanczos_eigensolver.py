"""The lowest eigenpairs of Kφ = λMφ by shift-invert block Lanczos, on any mesh and in parallel.

A block method is needed because a single-vector one, such as those of SLEPc and SciPy, finds a
repeated eigenvalue more than once only by luck.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from slq_fenicsx.linalg.krylov import KrylovSpace, KrylovStorage
from slq_fenicsx.linalg.matrix import Solve
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.basis import Basis
from slq_fenicsx.solvers.eigenpairs import Eigenpairs, rigid_mode_count, smallest_safe_shift
from slq_fenicsx.system.body import Body

#: A frequency with a larger relative error than this is flagged as inaccurate.
FREQUENCY_TOLERANCE = 1e-4
# A block finds at most as many copies of an eigenvalue as it has vectors. With four, a triple
# eigenvalue needs no restart.
_INITIAL_BLOCK_SIZE = 4
# Ritz values within this relative distance may be copies of one repeated eigenvalue.
_MULTIPLICITY_TOLERANCE = 1e-6
# This residual gives an eigenvalue to about six digits, which is enough for an estimate.
_ROUGH_RESIDUAL = 1e-3
# Storage is reserved for so many vectors for each wanted mode, and so many blocks (empirical).
_RESERVED_VECTORS_PER_MODE = 4
_RESERVED_BLOCKS = 12
# Each convergence test solves an eigenproblem, so the space grows by 1/8 between two of them.
_GROWTH_DIVISOR = 8


def lowest_modes(
    body: Body,
    count: int,
    residual: float = 1e-7,
    monitor: Callable[[int], None] = lambda size: None,
    *,
    singular_mass: bool = False,
) -> Eigenpairs:
    """Compute the lowest `count` eigenpairs in ascending order, or all if there are fewer.

    Args:
        body: The mass and stiffness matrices.
        count: The number of modes, including the rigid-body modes.
        residual: The relative residual at which a Ritz pair is accepted. The error of its
            eigenvalue is about the square of that.
        monitor: Called with the size of the Krylov space as it grows.
        singular_mass: Whether M may have massless unknowns, whose values need one more solve.
    """
    rigid_modes = body.rigid_motions.fields[:count] if body.rigid_motions else body.space.zeros(0)
    elastic_count = min(count, body.space.size) - len(rigid_modes)
    if elastic_count == 0:
        return Eigenpairs(np.zeros(len(rigid_modes)), Basis.from_vectors(rigid_modes), body.mass)

    shift = smallest_safe_shift(body)
    solve = _elastic_solver(body, shift)
    block_size = min(_INITIAL_BLOCK_SIZE, elastic_count + 1)
    while True:
        values, shapes = _block_lanczos(body, solve, elastic_count, block_size, residual, monitor)
        has_all_copies = _largest_multiplicity(values) < block_size
        if block_size > elastic_count or (has_all_copies and len(values) == elastic_count):
            break
        block_size *= 2

    elastic_eigenvalues = (shift * (1 / values - 1)).clip(min=0.0)
    modes = Eigenpairs(
        eigenvalues=np.pad(elastic_eigenvalues, (len(rigid_modes), 0)),
        basis=Basis.from_vectors(np.concatenate([rigid_modes, shapes])),
        mass=body.mass,
    )
    del shapes
    if singular_mass:
        return _with_massless_unknowns(modes, body, solve, shift)
    return modes


def first_elastic_mode(body: Body) -> Eigenpairs:
    """Compute the rigid-body modes and, roughly, the lowest elastic mode, which comes last."""
    return lowest_modes(body, rigid_mode_count(body) + 1, residual=_ROUGH_RESIDUAL)


def _elastic_solver(body: Body, shift: float) -> Solve:
    """Factor M + K/shift, and return its inverse on the complement of the rigid-body modes."""
    solve = body.solver(1.0, 1 / shift, for_steps=False)
    rigid = body.rigid_motions
    if rigid is None:
        return solve
    return lambda loads: rigid.remove_from_fields(solve(rigid.remove_from_loads(loads)))


def _largest_multiplicity(values: Array) -> int:
    are_equal = np.abs(values[:, None] / values - 1) < _MULTIPLICITY_TOLERANCE
    return int(np.sum(are_equal, axis=1).max())


def _block_lanczos(
    body: Body,
    solve: Solve,
    count: int,
    block_size: int,
    residual: float,
    monitor: Callable[[int], None],
) -> tuple[Array, Array]:
    """Return the `count` largest Ritz values of (M + K/shift)⁻¹M, and their Ritz vectors."""
    space = body.space
    random = np.random.default_rng([space.comm.rank, block_size])
    start = random.standard_normal((block_size, space.local_size))
    if body.rigid_motions:
        start = body.rigid_motions.remove_from_fields(start)
    storage = KrylovStorage(
        loads=space.zeros(0),
        columns=None,
        reorthogonalise=True,
        expected=_RESERVED_VECTORS_PER_MODE * count + _RESERVED_BLOCKS * block_size,
    )
    unlimited_capacity = 2 * space.size + block_size
    krylov = KrylovSpace(body.mass, solve, start, unlimited_capacity, storage)

    largest_first = slice(None, -count - 1, -1)
    target_size = 2 * count
    while True:
        while krylov.can_grow and krylov.size < target_size:
            krylov.expand()
            monitor(krylov.size)
        ritz = krylov.ritz_pairs()
        values = ritz.values[largest_first]
        residual_norms = np.linalg.norm(ritz.residuals[largest_first], axis=1)
        if not krylov.can_grow or (residual_norms <= residual * values).all():
            return values, ritz.vectors[largest_first] @ krylov.fields
        target_size = krylov.size + max(1, krylov.size // _GROWTH_DIVISOR)


def _with_massless_unknowns(
    modes: Eigenpairs, body: Body, solve: Solve, shift: float
) -> Eigenpairs:
    """Correct the mode shapes at the massless unknowns, which the M inner product does not see.

    One step of inverse iteration, φ ← (1 + λ/shift)(M + K/shift)⁻¹Mφ, puts them in static
    equilibrium with the others.
    """
    rigid_count = rigid_mode_count(body)
    iterated = solve(body.mass(modes.shapes[rigid_count:]))
    iterated *= 1 + modes.eigenvalues[rigid_count:, None] / shift
    # The solve also amplifies the traces of lower modes in each shape, so orthonormalise again.
    gram_factor = np.linalg.cholesky(body.mass.inner(iterated, iterated))
    shapes = np.vstack([modes.shapes[:rigid_count], np.linalg.solve(gram_factor, iterated)])
    return replace(modes, basis=Basis.from_vectors(shapes))
