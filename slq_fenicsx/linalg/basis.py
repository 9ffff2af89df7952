"""Bases that are orthonormal in the inner product (x, y) = xᵀMy of a positive definite matrix."""

from functools import partial
from typing import NamedTuple

import numpy as np

from slq_fenicsx.linalg.matrix import Matrix
from slq_fenicsx.runtime.arrays import Array, require_finite
from slq_fenicsx.runtime.errors import SolverError
from slq_fenicsx.runtime.parallel import call_on_root

# A pass of Gram-Schmidt amplifies round-off by the ratio of a block's squared lengths before and
# after it. This much is accepted where the error is made only once. The value is empirical.
ISOLATED_AMPLIFICATION = 1e3
# Against all earlier fields, the error compounds from block to block, so far less is accepted.
_COMPOUNDING_AMPLIFICATION = 2.0
# Eigenvalues of a Gram matrix below this fraction of the largest, some 50 ε, are round-off.
_GRAM_RESOLUTION = 1e-14
# A few passes normally suffice, so this many mean that the inner product is broken.
_MAX_PASSES = 12
# A full buffer grows by this factor. It is small, since a basis may take most of the memory.
_BUFFER_GROWTH = 1.25
# Snapshots are orthonormalised this many at a time, as a block costs the cube of its row count.
_SNAPSHOTS_PER_BLOCK = 64


class BasisExtension(NamedTuple):
    """A block of b fields, decomposed as `old @ fields + new @ added`.

    Attributes:
        old: Its coordinates in the k orthonormal fields that were given, shape (b, k).
        new: Its coordinates in the added fields, shape (b, a) with a ≤ b.
        added: A block of a orthonormal fields, which are orthogonal to the given ones.
        norm_times_added: The matrix of the inner product times each added field.
    """

    old: Array
    new: Array
    added: Array
    norm_times_added: Array


def orthonormalise(
    norm: Matrix,
    block: Array,
    fields: Array,
    negligible: float,
    max_amplification: float = _COMPOUNDING_AMPLIFICATION,
    norm_times_fields: Array | None = None,
) -> BasisExtension:
    """Orthonormalise a block against some orthonormal fields, and within itself.

    This is block Gram-Schmidt with reorthogonalisation. Each pass subtracts the projection on
    `fields`, and normalises the remainder by the eigendecomposition of its Gram matrix. Passes are
    repeated until one amplifies round-off little enough.

    Args:
        norm: The matrix of the inner product.
        block: The fields to be orthonormalised. It is overwritten.
        fields: A block of orthonormal fields, which may have no rows.
        negligible: A direction is dropped as dependent if the block's component along it has at
            most this norm. The threshold is absolute.
        max_amplification: The last pass may remove at most about this multiple of the squared
            length that it leaves.
        norm_times_fields: `norm(fields)`, if it is at hand. That saves one product.

    Raises:
        SolverError: If the passes do not converge, or the numbers overflow.
    """
    space = norm.space
    # Throughout, the original block equals `old @ fields + new @ block`.
    old = np.zeros((len(block), len(fields)))
    new = np.eye(len(block))
    if norm_times_fields is None:
        norm_times_block = norm(block)
    for _ in range(_MAX_PASSES):
        if norm_times_fields is None:
            overlap = space.sum_over_ranks(norm_times_block @ fields.T)
        else:
            overlap = space.sum_over_ranks(block @ norm_times_fields.T)
        block -= overlap @ fields
        old += new @ overlap

        # Small decompositions are made on one rank, so that all ranks get the same signs and sizes.
        norm_times_block = norm(block)
        gram = require_finite(space.sum_over_ranks(norm_times_block @ block.T))
        squared_lengths, directions = call_on_root(space.comm, partial(np.linalg.eigh, gram))
        # Round-off is amplified by longest / shortest within the block, and by removed / shortest
        # against `fields`. All three are squared lengths. The last pass keeps both ratios small.
        shortest = squared_lengths[0]
        longest = squared_lengths[-1]
        removed = np.sum(overlap**2, axis=1).max(initial=0.0)
        is_last_pass = shortest > longest / ISOLATED_AMPLIFICATION + removed / max_amplification

        # What the Gram matrix cannot resolve is scaled up now, and measured in the next pass.
        lengths = np.sqrt(np.maximum(squared_lengths, _GRAM_RESOLUTION * max(longest, 0.0)))
        new = new @ directions * lengths
        if is_last_pass:
            # The normalised block is now orthonormal, so the SVD of `new` reveals the rank.
            left, singular_values, right = call_on_root(space.comm, partial(_thin_svd, new))
            kept = singular_values > negligible
            new = (left * singular_values)[:, kept]
            transform = right[kept] @ (directions / lengths).T
        else:
            kept = np.linalg.norm(new, axis=0) > negligible
            new = new[:, kept]
            transform = (directions[:, kept] / lengths[kept]).T
        block = transform @ block
        norm_times_block = transform @ norm_times_block
        if is_last_pass or not kept.any():
            return BasisExtension(old=old, new=new, added=block, norm_times_added=norm_times_block)
    raise SolverError("could not orthogonalise the basis; is the mesh badly distorted?")


class GrowingBlock:
    """A block to which rows can be appended, like a list.

    Room for `expected` rows is reserved at the start. It takes no memory until it is written to.

    Attributes:
        size: The number of rows so far.
    """

    def __init__(self, width: int, expected: int = 0) -> None:
        self._buffer = np.empty((expected, width))
        self.size = 0

    @property
    def rows(self) -> Array:
        """A view of the rows so far, shape (size, width)."""
        return self._buffer[: self.size]

    def append(self, block: Array) -> None:
        """Copy the rows of a block to the end."""
        new_size = self.size + len(block)
        if new_size > len(self._buffer):
            capacity = max(new_size, int(_BUFFER_GROWTH * self.size))
            larger = np.empty((capacity, self._buffer.shape[1]))
            larger[: self.size] = self.rows
            self._buffer = larger
        self._buffer[self.size : new_size] = block
        self.size = new_size


class OrthonormalBasis:
    """A growing basis, orthonormal in the matrix `norm`, with room for `expected` fields."""

    def __init__(self, norm: Matrix, expected: int = 0) -> None:
        self._norm = norm
        self._fields = GrowingBlock(norm.space.local_size, expected)
        self._gram_cache: dict[Matrix, Array] = {}

    @property
    def size(self) -> int:
        """The number of fields in the basis."""
        return self._fields.size

    @property
    def fields(self) -> Array:
        """The basis, as a block."""
        return self._fields.rows

    def extend(self, block: Array, negligible: float) -> Array:
        """Enlarge the basis to span a block, but for components with a norm up to `negligible`.

        Returns:
            The block's coordinates in the enlarged basis, shape (len(block), size).
        """
        extension = orthonormalise(self._norm, np.array(block), self.fields, negligible)
        self._fields.append(extension.added)
        return np.hstack([extension.old, extension.new])

    def gram(self, matrix: Matrix) -> Array:
        """Return the Gram matrix φᵢᵀAφⱼ of the basis in a symmetric matrix A, shape (size, size).

        Only the rows of the fields added since the last call with this matrix are computed.
        """
        known = self._gram_cache.get(matrix, np.zeros((0, 0)))
        new_rows = matrix.inner(self.fields[len(known) :], self.fields)
        new_columns = new_rows[:, : len(known)].T
        gram = np.block([[known, new_columns], [new_rows]])
        self._gram_cache[matrix] = gram
        return gram


def compress_snapshots(mass: Matrix, snapshots: Array, tolerance: float) -> tuple[Array, Array]:
    """Compute the proper orthogonal decomposition (POD) of a block of snapshots.

    Components below `tolerance` times the norm of the largest snapshot are dropped.

    Returns:
        Weights of shape (snapshots, r), and a block of r fields that are orthonormal in `mass`,
        the most important first. The snapshots are approximately `weights @ fields`.
    """
    negligible = tolerance * np.sqrt(mass.squared_norms(snapshots).max())
    basis = OrthonormalBasis(mass, len(snapshots))
    parts = [
        basis.extend(snapshots[first : first + _SNAPSHOTS_PER_BLOCK], negligible)
        for first in range(0, len(snapshots), _SNAPSHOTS_PER_BLOCK)
    ]
    # Earlier snapshots have no component along the fields that were added later.
    coordinates = np.vstack([_pad_columns(part, basis.size) for part in parts])
    left, singular_values, right = call_on_root(mass.space.comm, partial(_thin_svd, coordinates))
    return left * singular_values, right @ basis.fields


def _pad_columns(matrix: Array, width: int) -> Array:
    return np.pad(matrix, ((0, 0), (0, width - matrix.shape[1])))


def _thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    return np.linalg.svd(matrix, full_matrices=False)
