"""Eigenvectors of Kφ = λMφ, or Ritz vectors that stand for them."""

from dataclasses import dataclass

import numpy as np

from slq_fenicsx.fem.operators import Operators
from slq_fenicsx.linalg.sparse import Operator
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.parallel import global_sum, shared_errors
from slq_fenicsx.solvers.modal.oscillators import Response


@dataclass(frozen=True)
class Modes:
    """The modes are the rows of `rotation @ fields`, a product that is never formed."""

    eigenvalues: Array
    rotation: Array
    fields: Array
    mass: Operator

    def coordinates(self, block: Array) -> Array:
        overlaps = global_sum(self.mass.space.comm, self.mass(block) @ self.fields.T)
        return overlaps @ self.rotation.T

    def lift(self, coordinates: Array) -> Array:
        """From modal coordinates along the last axis to fields."""
        *leading, _ = coordinates.shape
        rows = coordinates.reshape(np.prod(leading, dtype=int), len(self.eigenvalues))
        return (rows @ self.rotation @ self.fields).reshape(*leading, self.fields.shape[1])

    def apply(self, shapes: Array, response: Response) -> tuple[Array, float]:
        """A response on the mesh, with its error: none, if the modes are complete."""
        return self.lift(response(self.eigenvalues, self.coordinates(shapes))), 0.0


def dense_bytes(unknowns: int) -> float:
    return 8.0 * 9 * unknowns**2


def dense_modes(operators: Operators) -> Modes:
    """All modes. Rank 0 finds them, and each rank keeps its own part of every one."""
    space, comm = operators.space, operators.space.comm
    mass, stiffness = operators.mass.dense_on_root(), operators.stiffness.dense_on_root()
    ends = np.cumsum(comm.allgather(space.local_size))[:-1]
    eigenvalues, parts = None, None
    with shared_errors(comm):
        if comm.rank == 0:
            shift = min(operators.step_shift, operators.highest_eigenvalue)
            eigenvalues, vectors = _eigenpairs(mass, stiffness, shift)
            parts = [np.ascontiguousarray(part.T) for part in np.split(vectors, ends)]
    return Modes(comm.bcast(eigenvalues), np.eye(space.size), comm.scatter(parts), operators.mass)


def _eigenpairs(mass: Array, stiffness: Array, shift: float) -> tuple[Array, Array]:
    # Shifted and inverted, so that the tiny cells of a graded mesh do not blur the low modes.
    root = np.linalg.cholesky(mass)
    inverse, vectors = np.linalg.eigh(root.T @ np.linalg.solve(stiffness + shift * mass, root))
    return unshifted(shift * inverse, shift), np.linalg.solve(root.T, vectors)


def unshifted(values: Array, shift: float) -> Array:
    """λ from s = 1/(1 + λ/shift). With shift = 4/τ², s is an eigenvalue of (M + τ²K/4)⁻¹M."""
    return shift * (1 / values.clip(1e-100, 1.0) - 1)
