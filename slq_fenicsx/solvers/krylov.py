"""Modes for large meshes: a block Krylov space of A = (M + τ²K/4)⁻¹M, grown from the data."""

from dataclasses import dataclass

import numpy as np

from slq_fenicsx.arrays import Array, Indices, quotient, row_dots
from slq_fenicsx.fem.basis import OrthonormalBasis
from slq_fenicsx.fem.operators import Operators
from slq_fenicsx.parallel import global_sum, on_root

_NEGLIGIBLE = 1e-13


@dataclass(frozen=True)
class RitzPairs:
    """A φᵢ = values[i] φᵢ + Σₐ residuals[i, a] Fₐ, where the Fₐ are the frontier's fields."""

    values: Array
    rotation: Array
    residuals: Array
    #: Of the shapes that the space was started from.
    coordinates: Array


class KrylovSpace:
    """An orthonormal basis in two parts. A has been applied to the *interior* fields, whose span
    holds the Ritz vectors. The *frontier* is the rest of their images. Its *active* fields are
    expanded next; the others wait, because little error flows through them.
    """

    def __init__(self, operators: Operators, shapes: Array, capacity: int) -> None:
        self._operators, self._comm = operators, operators.space.comm
        # Room for the first expansion, without which there would be no result at all.
        self._capacity = max(capacity, 2 * len(shapes))
        self.basis = OrthonormalBasis(operators.mass, self._capacity)
        norms = np.sqrt(operators.mass.squared_norms(shapes))[:, None]
        self._coordinates = np.zeros((len(shapes), 0))
        if norms.any():
            self._coordinates = norms * self.basis.extend(quotient(shapes, norms), _NEGLIGIBLE)
        #: Row i holds the coordinates of A applied to interior field i.
        self._images = np.zeros((self._capacity, self._capacity))
        self._is_interior = np.zeros(self._capacity, dtype=bool)
        self._active: Indices = np.arange(self.basis.size)
        self._recent = 0

    @property
    def size(self) -> int:
        return int(self._is_interior.sum())

    @property
    def can_grow(self) -> bool:
        return 0 < len(self._active) <= self._capacity - self.basis.size

    def _frontier(self) -> Indices:
        return np.flatnonzero(~self._is_interior[: self.basis.size])

    def expand(self) -> None:
        before = self.basis.size
        loads = self._operators.mass(self.basis.fields[self._active])
        images = self._operators.step_solver.solve(loads)
        scale = global_sum(self._comm, row_dots(loads, images)).max()
        coordinates = self.basis.extend(images, _NEGLIGIBLE * scale, self._recent)
        self._images[self._active, : self.basis.size] = coordinates
        self._is_interior[self._active] = True
        # By symmetry, an image lies mostly in its own block and the one before.
        self._recent = max(int(self._active.min()), before - 2 * len(self._active))
        self._active = np.arange(before, self.basis.size)

    def ritz_pairs(self) -> RitzPairs:
        interior = np.flatnonzero(self._is_interior)
        projected = self._images[np.ix_(interior, interior)]
        values, vectors = on_root(self._comm, lambda: np.linalg.eigh((projected + projected.T) / 2))
        rotation = np.zeros((len(interior), self.basis.size))
        rotation[:, interior] = vectors.T
        residuals = vectors.T @ self._images[np.ix_(interior, self._frontier())]
        coordinates = self._coordinates @ rotation[:, : self._coordinates.shape[1]].T
        return RitzPairs(values, rotation, residuals, coordinates)

    def steer(self, directions: Array, active: int) -> None:
        """Turn the frontier to new orthonormal directions, of which the last few are active."""
        frontier, size = self._frontier(), self.basis.size
        self.basis.fields[frontier] = directions.T @ self.basis.fields[frontier]
        self._images[:size, frontier] = self._images[:size, frontier] @ directions
        self._active = frontier[len(frontier) - active :]
