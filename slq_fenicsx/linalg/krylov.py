"""The block Lanczos process for the operator A = S·M, which is self-adjoint in the M inner product.

S is a linear solver, typically (M + K/shift)⁻¹. The eigenvectors of A are then those of Kφ = λMφ,
with the eigenvalues 1/(1 + λ/shift).

Plain Lanczos orthogonalises each block against the two before it only. In floating point the basis
then loses its orthogonality altogether. Yet functions of A applied to the starting fields stay
accurate, as do their inner products: repeated Ritz values only delay convergence. So the basis need
not be stored, except where its values are wanted. Full reorthogonalisation is an option.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slq_fenicsx.linalg.basis import (
    ISOLATED_AMPLIFICATION,
    BasisExtension,
    GrowingBlock,
    orthonormalise,
)
from slq_fenicsx.linalg.matrix import Matrix, Solve
from slq_fenicsx.runtime.arrays import Array, Indices, safe_divide
from slq_fenicsx.runtime.parallel import call_on_root

# A direction of this relative size, a few hundred ε, is round-off and is dropped as dependent.
_DEFLATION_TOLERANCE = 1e-13


@dataclass(frozen=True)
class RitzPairs:
    """The k Ritz pairs (θᵢ, φᵢ) of A on a Krylov space.

    They satisfy Aφᵢ = θᵢφᵢ + Σₐ residuals[i, a] Fₐ, where the Fₐ are the fields of the next Lanczos
    block.

    Attributes:
        values: The Ritz values θᵢ in ascending order, shape (k,).
        vectors: Row i holds the coordinates of φᵢ in the Lanczos basis, shape (k, k).
        residuals: The coordinates of each residual in the next block, shape (k, its fields).
        start_coordinates: The coordinates of the starting fields in the φᵢ,
            shape (starting fields, k).
    """

    values: Array
    vectors: Array
    residuals: Array
    start_coordinates: Array


@dataclass(frozen=True)
class KrylovStorage:
    """What a `KrylovSpace` stores of each field of its basis.

    Attributes:
        loads: A block. The dot products of the field with its rows are stored.
        columns: The local unknowns at which the field's values are stored, or None for all.
        reorthogonalise: Whether to reorthogonalise against all earlier fields, which needs all
            columns. Only then does the process end when the space is exhausted.
        expected: The number of fields for which room is reserved at the start.
    """

    loads: Array
    columns: Indices | None
    reorthogonalise: bool
    expected: int = 0


class _BlockRow(NamedTuple):
    """A block row of the projected operator: zero but for `entries` at `first_column`."""

    first_column: int
    entries: Array


class KrylovSpace:
    """A block Krylov space span{F, AF, A²F, …}, which grows by one block with each `expand`.

    Beside the basis, it holds the *next block*: an orthonormal basis of the part of A times the
    last block that lies outside the space. That block narrows as directions turn out dependent
    (deflation), and is empty once the space is invariant.

    Args:
        mass: The matrix M.
        solve: The solver S.
        start: The starting fields F, as a block. They may be dependent, or zero.
        capacity: The largest number of fields in the basis and the next block together.
        storage: What to store of each field.

    Attributes:
        size: The number of fields in the basis, to all of which A has been applied.
    """

    def __init__(
        self, mass: Matrix, solve: Solve, start: Array, capacity: int, storage: KrylovStorage
    ) -> None:
        self._mass = mass
        self._solve = solve
        self._storage = storage
        self._stored_columns = slice(None) if storage.columns is None else storage.columns
        # There must be room for the first expansion, or there would be no result at all.
        self._capacity = max(capacity, 2 * len(start))
        expected = min(self._capacity, storage.expected)
        self._stored_values = GrowingBlock(start[:, self._stored_columns].shape[1], expected)
        self._load_products = GrowingBlock(len(storage.loads), expected)
        # The last two blocks, padded with zero rows, and M times them, each of shape (slots, rows,
        # unknowns). Block j goes to slot j % 2, so that neither is ever moved.
        recent_shape = (2, len(start), mass.space.local_size)
        self._recent, self._mass_times_recent = np.zeros((2, *recent_shape))
        self._block_rows: list[_BlockRow] = []
        self.size = 0
        self._next_block_size = 0

        self._start_coordinates = np.zeros((len(start), 0))
        norms = np.sqrt(mass.squared_norms(start))[:, None]
        if norms.any():
            no_fields = start[:0]
            first = orthonormalise(mass, safe_divide(start, norms), no_fields, _DEFLATION_TOLERANCE)
            self._start_coordinates = norms * first.new
            self._set_next_block(first)

    @property
    def fields(self) -> Array:
        """The values of the basis at the stored columns, shape (size, columns)."""
        return self._stored_values.rows[: self.size]

    @property
    def load_products(self) -> Array:
        """The dot products of the basis with the given loads, shape (size, loads). Collective."""
        return self._mass.space.sum_over_ranks(self._load_products.rows[: self.size])

    @property
    def can_grow(self) -> bool:
        """Whether the space is not yet invariant, and the capacity allows another expansion."""
        free = self._capacity - self.size - self._next_block_size
        return 0 < self._next_block_size <= free

    @property
    def _next_slot(self) -> int:
        """The slot of the next block among the two recent ones."""
        return len(self._block_rows) % 2

    def expand(self) -> None:
        """Take a Lanczos step: add the next block to the basis, and find its successor."""
        loads = self._mass_times_recent[self._next_slot, : self._next_block_size]
        images = self._solve(loads)
        # The largest Rayleigh quotient (x, Ax) in the block sets the scale of round-off.
        scale = self._mass.space.sum_over_ranks(np.einsum("fi,fi->f", loads, images)).max()
        negligible = _DEFLATION_TOLERANCE * scale
        if self._storage.reorthogonalise:
            extension, block_row = self._orthogonalise_against_all(images, negligible)
        else:
            extension, block_row = self._orthogonalise_against_recent(images, negligible)
        self._block_rows.append(block_row)
        self.size += self._next_block_size
        self._set_next_block(extension)

    def _orthogonalise_against_all(
        self, images: Array, negligible: float
    ) -> tuple[BasisExtension, _BlockRow]:
        extension = orthonormalise(self._mass, images, self._stored_values.rows, negligible)
        return extension, _BlockRow(0, np.hstack([extension.old, extension.new]))

    def _orthogonalise_against_recent(
        self, images: Array, negligible: float
    ) -> tuple[BasisExtension, _BlockRow]:
        """Use the three-term recurrence: by symmetry, the images are orthogonal to older blocks."""
        slots, rows_per_slot, unknowns = self._recent.shape
        as_one_block = (slots * rows_per_slot, unknowns)
        extension = orthonormalise(
            self._mass,
            images,
            self._recent.reshape(as_one_block),
            negligible,
            max_amplification=ISOLATED_AMPLIFICATION,
            norm_times_fields=self._mass_times_recent.reshape(as_one_block),
        )
        previous_size = len(self._block_rows[-1].entries) if self._block_rows else 0
        previous_slot = 1 - self._next_slot
        coordinates_by_slot = np.split(extension.old, slots, axis=1)
        subdiagonal = coordinates_by_slot[previous_slot][:, :previous_size]
        diagonal = coordinates_by_slot[self._next_slot][:, : self._next_block_size]
        entries = np.hstack([subdiagonal, diagonal, extension.new])
        return extension, _BlockRow(self.size - previous_size, entries)

    def _set_next_block(self, extension: BasisExtension) -> None:
        count = len(extension.added)
        slot = self._next_slot
        self._recent[slot, :count] = extension.added
        self._recent[slot, count:] = 0.0
        self._mass_times_recent[slot, :count] = extension.norm_times_added
        self._mass_times_recent[slot, count:] = 0.0
        self._next_block_size = count
        self._stored_values.append(extension.added[:, self._stored_columns])
        self._load_products.append(extension.added @ self._storage.loads.T)

    def ritz_pairs(self) -> RitzPairs:
        """Solve the eigenproblem of A projected on the basis (Rayleigh-Ritz). Collective."""
        images = self._image_coordinates()
        projected = images[:, : self.size]
        on_next_block = images[:, self.size :]
        comm = self._mass.space.comm
        values, vectors = call_on_root(comm, lambda: np.linalg.eigh(projected, UPLO="U"))
        first_block_size = self._start_coordinates.shape[1]
        return RitzPairs(
            values=values,
            vectors=vectors.T,
            residuals=vectors.T @ on_next_block,
            start_coordinates=self._start_coordinates @ vectors[:first_block_size],
        )

    def _image_coordinates(self) -> Array:
        """Return the matrix whose row i is A times field i, in the basis and the next block."""
        images = np.zeros((self.size, self.size + self._next_block_size))
        first_row = 0
        for first_column, entries in self._block_rows:
            height, width = entries.shape
            images[first_row : first_row + height, first_column : first_column + width] = entries
            first_row += height
        return images
