"""Fields that are orthonormal in the norm of a matrix."""

from functools import partial
from typing import NamedTuple

import numpy as np

from slq_fenicsx.linalg.matrix import Matrix
from slq_fenicsx.runtime.arrays import Array, require_finite
from slq_fenicsx.runtime.errors import SolverError
from slq_fenicsx.runtime.parallel import on_root

_GRAM_RESOLUTION = 1e-14
_MOST_PASSES = 12
# A pass magnifies rounding by the ratio of a block's squared lengths before and after it.
# Against all earlier fields this compounds from block to block, so little of it is allowed.
ONCE = 1e3
COMPOUNDED = 2.0


class Extension(NamedTuple):
    """A block as `old @ fields + new @ added`, with the matrix times what is added."""

    old: Array
    new: Array
    added: Array
    norm_times_added: Array


def orthonormalise(
    norm: Matrix,
    block: Array,
    fields: Array,
    negligible: float,
    magnification: float = COMPOUNDED,
    weighed_fields: Array | None = None,
) -> Extension:
    """What is new in a block beside some orthonormal fields. The block is overwritten.

    Block Gram-Schmidt, repeated until a pass magnifies rounding by less than `magnification`.
    Directions that hold less than `negligible` of the block are dropped. The matrix times the
    fields saves a product, if it is at hand.
    """
    space = norm.space
    old = np.zeros((len(block), len(fields)))
    new = np.eye(len(block))
    weighed = norm(block) if weighed_fields is None else block
    for _ in range(_MOST_PASSES):
        local = weighed @ fields.T if weighed_fields is None else block @ weighed_fields.T
        overlap = space.sum(local)
        block -= overlap @ fields
        old += new @ overlap
        weighed = norm(block)
        gram = require_finite(space.sum(weighed @ block.T))
        squares, directions = on_root(space.comm, partial(np.linalg.eigh, gram))
        removed = np.sum(overlap**2, axis=1).max(initial=0.0)
        settled = squares[0] > squares[-1] / ONCE + removed / magnification
        # What a Gram matrix cannot resolve is magnified now, and measured in the next pass.
        lengths = np.sqrt(np.maximum(squares, _GRAM_RESOLUTION * max(squares[-1], 0.0)))
        new = new @ directions * lengths
        if settled:
            left, weights, right = on_root(space.comm, partial(_thin_svd, new))
            kept = weights > negligible
            new = (left * weights)[:, kept]
            mixing = right[kept] @ (directions / lengths).T
        else:
            kept = np.linalg.norm(new, axis=0) > negligible
            new = new[:, kept]
            mixing = (directions[:, kept] / lengths[kept]).T
        block = mixing @ block
        weighed = mixing @ weighed
        if settled or not kept.any():
            return Extension(old, new, block, weighed)
    raise SolverError("could not orthogonalise the basis; is the mesh badly distorted?")


class GrowingBlock:
    """Rows that are added over time. Those that are expected but never come take no memory."""

    def __init__(self, width: int, expected: int = 0) -> None:
        self._rows = np.empty((expected, width))
        self.size = 0

    @property
    def rows(self) -> Array:
        return self._rows[: self.size]

    def append(self, block: Array) -> None:
        end = self.size + len(block)
        if end > len(self._rows):
            larger = np.empty((max(end, int(1.25 * self.size)), self._rows.shape[1]))
            larger[: self.size] = self.rows
            self._rows = larger
        self._rows[self.size : end] = block
        self.size = end


class OrthonormalBasis:
    def __init__(self, norm: Matrix, expected: int = 0) -> None:
        self._norm = norm
        self._block = GrowingBlock(norm.space.local_size, expected)
        self._grams: dict[Matrix, Array] = {}

    @property
    def size(self) -> int:
        return self._block.size

    @property
    def fields(self) -> Array:
        return self._block.rows

    def extend(self, block: Array, negligible: float) -> Array:
        """Add what is new in a block, and return its coordinates in the enlarged basis."""
        old, new, added, _ = orthonormalise(self._norm, np.array(block), self.fields, negligible)
        self._block.append(added)
        return np.hstack([old, new])

    def gram(self, matrix: Matrix) -> Array:
        """A matrix's products between the fields. Only those of new fields are computed."""
        old = self._grams.get(matrix, np.zeros((0, 0)))
        new = matrix.inner(self.fields[len(old) :], self.fields)
        self._grams[matrix] = np.block([[old, new[:, : len(old)].T], [new]])
        return self._grams[matrix]


def _thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    return np.linalg.svd(matrix, full_matrices=False)


def compress(mass: Matrix, snapshots: Array, tolerance: float) -> tuple[Array, Array]:
    """Weights and few shapes, the most important first, whose product is the snapshots."""
    negligible = tolerance * np.sqrt(mass.squared_norms(snapshots).max())
    basis = OrthonormalBasis(mass, len(snapshots))
    # A block costs the cube of its width.
    parts = [basis.extend(snapshots[k : k + 64], negligible) for k in range(0, len(snapshots), 64)]
    coordinates = np.vstack([np.pad(p, ((0, 0), (0, basis.size - p.shape[1]))) for p in parts])
    left, sizes, right = on_root(mass.space.comm, lambda: _thin_svd(coordinates))
    return left * sizes, right @ basis.fields
