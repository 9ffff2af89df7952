"""A block Krylov space of A = (M + K/shift)⁻¹M, grown from some shapes.

The Lanczos process orthogonalises each block against the two before it only. In floating point the
basis then loses its orthogonality altogether. Yet functions of A applied to the starting shapes
stay accurate, as do their inner products: repeated Ritz values only delay convergence. So the basis
need not be kept, except where its fields are wanted.
"""

from dataclasses import dataclass

import numpy as np

from slq_fenicsx.linalg.basis import ONCE, Extension, GrowingBlock, orthonormalise
from slq_fenicsx.linalg.matrix import Matrix, Solve
from slq_fenicsx.runtime.arrays import Array, Indices, quotient
from slq_fenicsx.runtime.parallel import on_root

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


@dataclass(frozen=True)
class KrylovStorage:
    """What is kept of each field of the basis.

    Attributes:
        loads: Its products with the rows of this block.
        columns: Its values at these unknowns, or None for all.
        orthogonal: Whether it is kept orthogonal to all fields before it, which needs all columns.
            Only then does the process end when the space is exhausted.
        expected: For so many fields there is room from the start.
    """

    loads: Array
    columns: Indices | None
    orthogonal: bool
    expected: int = 0


class KrylovSpace:
    """A has been applied to the first `size` fields. The rest, the frontier, is what was new in
    their images. It narrows as directions turn out dependent, and is empty in an invariant space.
    """

    def __init__(
        self, mass: Matrix, solve: Solve, shapes: Array, capacity: int, keeping: KrylovStorage
    ) -> None:
        self._mass = mass
        self._solve = solve
        self._keeping = keeping
        space = self._mass.space
        self._columns = slice(None) if keeping.columns is None else keeping.columns
        # Room for the first expansion, without which there would be no result at all.
        self._capacity = max(capacity, 2 * len(shapes))
        expected = min(self._capacity, keeping.expected)
        self._rows = GrowingBlock(shapes[:, self._columns].shape[1], expected)
        self._products = GrowingBlock(len(keeping.loads), expected)
        #: The last two blocks, and M times them. They take turns, so that neither is ever moved.
        self._recent = np.zeros((2, 2, len(shapes), space.local_size))
        #: For each block: the first field in its image, and the image's coordinates from there.
        self._images: list[tuple[int, Array]] = []
        self.size = self._end = 0
        self._coordinates = np.zeros((len(shapes), 0))
        if (norms := np.sqrt(self._mass.squared_norms(shapes))[:, None]).any():
            start = orthonormalise(self._mass, quotient(shapes, norms), shapes[:0], _NEGLIGIBLE)
            self._coordinates = norms * start.new
            self._append(start)

    @property
    def fields(self) -> Array:
        return self._rows.rows[: self.size]

    @property
    def products(self) -> Array:
        return self._mass.space.sum(self._products.rows[: self.size])

    @property
    def can_grow(self) -> bool:
        return 0 < self._end - self.size <= self._capacity - self._end

    def expand(self) -> None:
        turn = len(self._images) % 2
        width = self._end - self.size
        loads = self._recent[1, turn, :width]
        images = self._solve(loads)
        negligible = _NEGLIGIBLE * self._mass.space.sum(np.einsum("fi,fi->f", loads, images)).max()
        if self._keeping.orthogonal:
            found = orthonormalise(self._mass, images, self._rows.rows, negligible)
            self._images.append((0, np.hstack([found.old, found.new])))
        else:
            # By symmetry, an image is orthogonal to all but its own block and the one before.
            fields, weighed = self._recent.reshape(2, 2 * self._recent.shape[2], images.shape[1])
            found = orthonormalise(self._mass, images, fields, negligible, ONCE, weighed)
            before = len(self._images[-1][1]) if self._images else 0
            old = np.split(found.old, 2, axis=1)
            coordinates = [old[1 - turn][:, :before], old[turn][:, :width], found.new]
            self._images.append((self.size - before, np.hstack(coordinates)))
        self.size = self._end
        self._append(found)

    def _append(self, found: Extension) -> None:
        count = len(found.added)
        place = self._recent[:, len(self._images) % 2]
        place[0, :count] = found.added
        place[1, :count] = found.norm_times_added
        place[:, count:] = 0.0
        self._end += count
        self._rows.append(found.added[:, self._columns])
        self._products.append(found.added @ self._keeping.loads.T)

    def ritz_pairs(self) -> RitzPairs:
        size = self.size
        images = np.zeros((self.size, self._end))
        row = 0
        for first, block in self._images:
            images[row : row + len(block), first : first + block.shape[1]] = block
            row += len(block)
        comm = self._mass.space.comm
        values, vectors = on_root(comm, lambda: np.linalg.eigh(images[:, :size], UPLO="U"))
        coordinates = self._coordinates @ vectors[: self._coordinates.shape[1]]
        return RitzPairs(values, vectors.T, vectors.T @ images[:, size:], coordinates)
