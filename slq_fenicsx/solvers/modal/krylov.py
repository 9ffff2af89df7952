"""Modes for large meshes: a block Krylov space of A = (M + K/shift)⁻¹M, grown from the data."""

from dataclasses import dataclass

import numpy as np

from slq_fenicsx.linalg.basis import OrthonormalBasis
from slq_fenicsx.runtime.arrays import Array, quotient, row_dots
from slq_fenicsx.runtime.parallel import global_sum, on_root
from slq_fenicsx.system.dynamics import Dynamics

_NEGLIGIBLE = 1e-13


@dataclass(frozen=True)
class RitzPairs:
    """A φᵢ = values[i] φᵢ + Σₐ residuals[i, a] Fₐ, where the Fₐ are the frontier's fields."""

    values: Array
    #: Row i holds the coordinates of φᵢ in the basis.
    rotation: Array
    residuals: Array
    #: Of the shapes that the space was started from.
    coordinates: Array


class KrylovSpace:
    """An orthonormal basis by the block Lanczos process, with partial reorthogonalisation.

    A has been applied to the first `size` fields. The rest, the frontier, is what was new in their
    images. It narrows as directions turn out dependent, and is empty once the space is invariant.
    """

    def __init__(
        self, dynamics: Dynamics, shift: float, shapes: Array, capacity: int, slack: float
    ) -> None:
        self._mass, self._comm = dynamics.mass, dynamics.mass.space.comm
        self._solve = dynamics.resolvent(shift)
        # Room for the first expansion, without which there would be no result at all.
        self._capacity = max(capacity, 2 * len(shapes))
        self._basis = OrthonormalBasis(self._mass, self._capacity, slack)
        norms = np.sqrt(self._mass.squared_norms(shapes))[:, None]
        self._coordinates = np.zeros((len(shapes), 0))
        if norms.any():
            self._coordinates = norms * self._basis.extend(quotient(shapes, norms), _NEGLIGIBLE)
        #: For each block, the coordinates of its image under A.
        self._images: list[Array] = []
        self.size = 0

    @property
    def fields(self) -> Array:
        return self._basis.fields[: self.size]

    @property
    def can_grow(self) -> bool:
        return 0 < self._basis.size - self.size <= self._capacity - self._basis.size

    def expand(self) -> None:
        loads = self._mass(self._basis.fields[self.size :])
        images = self._solve(loads)
        scale = global_sum(self._comm, row_dots(loads, images)).max()
        # By symmetry, an image is orthogonal to all but its own block and the one before.
        recent = self.size - (len(self._images[-1]) if self._images else 0)
        self.size = self._basis.size
        self._images.append(self._basis.extend(images, _NEGLIGIBLE * scale, recent))

    def ritz_pairs(self) -> RitzPairs:
        size, images, row = self.size, np.zeros((self.size, self._basis.size)), 0
        for block in self._images:
            images[row : row + len(block), : block.shape[1]] = block
            row += len(block)
        # The upper triangle leaves out what reorthogonalisation took away. So it is the projection
        # of A to rounding, although the basis is orthogonal only to the slack.
        values, vectors = on_root(self._comm, lambda: np.linalg.eigh(images[:, :size], UPLO="U"))
        coordinates = self._coordinates @ vectors[: self._coordinates.shape[1]]
        return RitzPairs(values, vectors.T, vectors.T @ images[:, size:], coordinates)
