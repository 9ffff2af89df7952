"""All eigenvectors of Kφ = λMφ, for small meshes."""

from dataclasses import dataclass

import numpy as np

from slq_fenicsx.linalg.matrix import Matrix
from slq_fenicsx.runtime.arrays import EPSILON, Array
from slq_fenicsx.runtime.parallel import shared_errors
from slq_fenicsx.solvers.reduced import Basis
from slq_fenicsx.system.dynamics import Dynamics


@dataclass(frozen=True)
class Modes:
    """A basis that is orthonormal in M and makes K diagonal."""

    eigenvalues: Array
    basis: Basis
    mass: Matrix

    def coordinates(self, block: Array) -> Array:
        return self.mass.space.sum(self.basis.coordinates(self.mass(block)))


def dense_bytes(unknowns: int) -> float:
    return 8.0 * 9 * unknowns**2


def dense_modes(dynamics: Dynamics) -> Modes:
    """Rank 0 finds them, and each rank keeps its own part of every one."""
    body = dynamics.body
    space = body.space
    comm = body.space.comm
    mass = body.mass.dense()
    stiffness = body.stiffness.dense()
    ends = np.cumsum(comm.allgather(space.local_size))[:-1]
    shift = min(dynamics.step_shift, body.highest_eigenvalue)
    rigid = np.hstack(comm.allgather(body.rigid.fields if body.rigid else space.zeros(0)))
    if len(rigid):
        shift = max(shift, 1e4 * EPSILON * body.typical_eigenvalue)
    eigenvalues = None
    parts = None
    with shared_errors(comm):
        if comm.rank == 0:
            eigenvalues, vectors = _eigenpairs(mass, stiffness, shift, rigid)
            parts = [np.ascontiguousarray(part.T) for part in np.split(vectors, ends)]
    basis = Basis(comm.scatter(parts), np.eye(space.size))
    return Modes(comm.bcast(eigenvalues), basis, body.mass)


def _eigenpairs(mass: Array, stiffness: Array, shift: float, rigid: Array) -> tuple[Array, Array]:
    # Shifted and inverted, so that the tiny cells of a graded mesh do not blur the low modes.
    root = np.linalg.cholesky(mass)
    operator = root.T @ np.linalg.solve(stiffness + shift * mass, root)
    if count := len(rigid):
        # The rigid motions are cut loose, and put below all others.
        known = rigid @ root
        for _ in range(2):
            operator = (operator - operator @ known.T @ known).T
        operator -= (np.trace(operator) if count < len(mass) else 1.0) * known.T @ known
    inverse, vectors = np.linalg.eigh(operator)
    eigenvalues = unshifted(shift * inverse, shift)
    vectors = np.linalg.solve(root.T, vectors)
    eigenvalues[:count] = 0.0
    vectors[:, :count] = rigid.T
    return eigenvalues, vectors


def unshifted(values: Array, shift: float) -> Array:
    """λ from s = 1/(1 + λ/shift). With shift = 4/τ², s is an eigenvalue of (M + τ²K/4)⁻¹M."""
    return shift * (1 / values.clip(1e-100, 1.0) - 1)
