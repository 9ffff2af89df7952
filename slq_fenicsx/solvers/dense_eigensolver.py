"""All eigenpairs of Kφ = λMφ by a dense eigendecomposition, for small meshes."""

from weakref import WeakKeyDictionary

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.parallel import shared_errors
from slq_fenicsx.solvers.basis import Basis
from slq_fenicsx.solvers.eigenpairs import (
    Eigenpairs,
    eigenvalues_from_resolvent,
    smallest_safe_shift,
)
from slq_fenicsx.system.dynamics import Dynamics

# About this many square matrices exist at once: M, K, factors, eigenvectors and LAPACK's work.
_SQUARE_MATRICES = 9

# The modes that were computed so far, each for as long as its system lives.
_known_modes: WeakKeyDictionary[Dynamics, Eigenpairs] = WeakKeyDictionary()


def dense_modes_bytes(unknowns: int) -> float:
    """Estimate the peak memory of `dense_modes`."""
    return 8.0 * _SQUARE_MATRICES * unknowns**2


def dense_modes(dynamics: Dynamics) -> Eigenpairs:
    """Return all eigenpairs, which are computed once for all variants of a system. Collective."""
    if dynamics not in _known_modes:
        _known_modes[dynamics] = _compute_modes(dynamics)
    return _known_modes[dynamics]


def _compute_modes(dynamics: Dynamics) -> Eigenpairs:
    """Compute all eigenpairs on rank 0, and give each rank its own unknowns of every mode."""
    body = dynamics.body
    space = body.space
    comm = space.comm
    mass = body.mass.dense()
    stiffness = body.stiffness.dense()
    rank_boundaries = np.cumsum(comm.allgather(space.local_size))[:-1]
    shift = min(dynamics.step_shift, body.highest_eigenvalue)
    local_rigid_modes = body.rigid_motions.fields if body.rigid_motions else space.zeros(0)
    rigid_modes = np.hstack(comm.allgather(local_rigid_modes))
    if len(rigid_modes):
        shift = max(shift, smallest_safe_shift(body))

    eigenvalues = None
    blocks = None
    with shared_errors(comm):
        if comm.rank == 0:
            eigenvalues, vectors = _shift_invert_eigh(mass, stiffness, shift, rigid_modes)
            blocks = [np.ascontiguousarray(rows.T) for rows in np.split(vectors, rank_boundaries)]
    basis = Basis(comm.scatter(blocks), np.eye(space.size))
    return Eigenpairs(comm.bcast(eigenvalues), basis, body.mass)


def _shift_invert_eigh(
    mass: Array, stiffness: Array, shift: float, rigid_modes: Array
) -> tuple[Array, Array]:
    """Return the eigenvalues, and the eigenvectors as columns, with the rigid-body modes first.

    With M = LLᵀ, this decomposes Lᵀ(K + shift·M)⁻¹L. The low modes dominate that matrix, so the
    tiny cells of a graded mesh do not cost them accuracy.
    """
    L = np.linalg.cholesky(mass)
    operator = L.T @ np.linalg.solve(stiffness + shift * mass, L)
    rigid_count = len(rigid_modes)
    if rigid_count:
        # Project the rigid-body modes out on both sides. Then give them a negative eigenvalue,
        # which sorts them before all others.
        null_basis = rigid_modes @ L
        for _ in range(2):
            operator = (operator - operator @ null_basis.T @ null_basis).T
        separation = np.trace(operator) if rigid_count < len(mass) else 1.0
        operator -= separation * null_basis.T @ null_basis
    inverse_eigenvalues, vectors = np.linalg.eigh(operator)
    eigenvalues = eigenvalues_from_resolvent(shift * inverse_eigenvalues, shift)
    vectors = np.linalg.solve(L.T, vectors)
    eigenvalues[:rigid_count] = 0.0
    vectors[:, :rigid_count] = rigid_modes.T
    return eigenvalues, vectors
