"""A reduced basis, and the maps between its coordinates and fields on the mesh."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Indices

# Fields are expanded to all unknowns this many at a time, which keeps the work array small.
_ROWS_PER_CHUNK = 16
# Variances are summed for this many unknowns at a time, which keeps the temporaries small.
_COLUMNS_PER_CHUNK = 2**14


class StoredColumns(NamedTuple):
    """The unknowns at which a basis is stored: `indices`, out of this rank's `total`."""

    indices: Indices
    total: int


@dataclass(frozen=True)
class Basis:
    """A basis whose vectors are the rows of `rotation @ fields`.

    On a large mesh that product would double the memory, so it is formed only on request.

    Attributes:
        fields: A block that spans the basis, of shape (fields, this rank's unknowns).
        rotation: The coefficients of each basis vector, of shape (basis vectors, fields).
        columns: The unknowns at which `fields` is stored, or None for all.
        is_explicit: Whether `fields` is known to hold the basis vectors themselves.
    """

    fields: Array
    rotation: Array
    columns: StoredColumns | None = None
    is_explicit: bool = False

    @classmethod
    def from_vectors(cls, vectors: Array) -> "Basis":
        """Wrap a block whose rows are the basis vectors."""
        return cls(vectors, np.eye(len(vectors)), is_explicit=True)

    def __len__(self) -> int:
        return len(self.rotation)

    def vectors(self) -> Array:
        """Return the basis vectors as the rows of a block."""
        if self.is_explicit:
            return self.fields
        return self.rotation @ self.fields

    def local_coordinates(self, matrix_times_block: Array) -> Array:
        """Return this rank's term of a block's coordinates, which must be summed over the ranks.

        The argument is the block times the matrix in which the basis is orthonormal.
        """
        return matrix_times_block @ self.fields.T @ self.rotation.T

    def lift(self, coordinates: Array) -> Array:
        """Map coordinates along the last axis to fields on the mesh."""
        assert self.columns is None, "the fields were not kept"
        leading_shape = coordinates.shape[:-1]
        rows = coordinates.reshape(np.prod(leading_shape, dtype=int), len(self))
        return (rows @ self.rotation @ self.fields).reshape(*leading_shape, self.fields.shape[1])

    def mapped(self, linear_map: Callable[[Array], Array]) -> "Basis":
        """Return the image of the basis under a linear map, such as its values at probes."""
        if self.columns is None:
            return Basis(linear_map(self.fields), self.rotation)
        # The other columns are never written, and so take no physical memory.
        expanded = np.zeros((_ROWS_PER_CHUNK, self.columns.total))
        chunk_starts = range(_ROWS_PER_CHUNK, len(self.fields), _ROWS_PER_CHUNK)
        values = []
        for rows in np.split(self.fields, chunk_starts):
            expanded[: len(rows), self.columns.indices] = rows
            values.append(linear_map(expanded[: len(rows)]))
        return Basis(np.concatenate(values), self.rotation)

    def variance(self, covariance: Array) -> Array:
        """Return the pointwise variance of a field whose coordinates have this covariance.

        The covariance has low rank. With its pivoted Cholesky factor R, the variances are the
        squared column norms of R @ rotation @ fields.
        """
        from scipy.linalg.lapack import dpstrf

        points = self.fields.shape[1]
        variance = np.zeros(points)
        if not covariance.any():
            return variance
        upper, pivots, rank, _ = dpstrf(covariance)
        factor = np.triu(upper[:rank])[:, np.argsort(pivots)]
        # Associate the triple product in the cheaper way.
        if points < rank:
            left = factor
            right = self.vectors()
        else:
            left = factor @ self.rotation
            right = self.fields
        for first in range(0, points, _COLUMNS_PER_CHUNK):
            columns = slice(first, first + _COLUMNS_PER_CHUNK)
            deviations = left @ right[:, columns]
            variance[columns] = np.einsum("rp,rp->p", deviations, deviations)
        return variance
