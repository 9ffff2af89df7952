"""The interface of symmetric matrices that act on blocks, and its small dense implementation.

Solvers are written against `Matrix`, so they serve finite elements and reduced models alike.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Self

from mpi4py import MPI

import numpy as np

from slq_fenicsx.runtime.arrays import Array, row_dots
from slq_fenicsx.runtime.parallel import Comm, global_max_abs, global_sum

#: A linear solver: from a block of loads (right-hand sides) to a new block of solutions.
type Solve = Callable[[Array], Array]


class Distribution:
    """How the unknowns, which are the columns of a block, are divided among MPI ranks.

    Attributes:
        comm: The ranks.
        local_size: The number of unknowns that this rank owns.
        size: The number of unknowns on all ranks together.
    """

    def __init__(self, comm: Comm, local_size: int) -> None:
        self.comm = comm
        self.local_size = local_size
        self.size: int = comm.allreduce(local_size)

    @classmethod
    def replicated(cls, size: int) -> "Distribution":
        """Return the distribution in which every rank holds all the unknowns."""
        return Distribution(MPI.COMM_SELF, size)

    def zeros(self, rows: int) -> Array:
        """Return a block of zero fields, shape (rows, local_size)."""
        return np.zeros((rows, self.local_size))

    def sum_over_ranks(self, local: Array) -> Array:
        """Sum an array elementwise over the ranks, as to complete dot products. Collective."""
        return global_sum(self.comm, local)


class Matrix(ABC):
    """A symmetric matrix A. Its methods are collective over the ranks of its space.

    Attributes:
        space: The distribution of its rows and columns.
    """

    space: Distribution

    @abstractmethod
    def __call__(self, block: Array) -> Array:
        """Return Ax for each field x, as a new block."""

    @abstractmethod
    def plus(self, factor: float, other: Self) -> Self:
        """Return the new matrix A + factor · other."""

    @abstractmethod
    def diagonal(self) -> Array:
        """Return the diagonal entries that this rank owns, shape (local_size,)."""

    @abstractmethod
    def dense(self) -> Array:
        """Return A as an array on the first rank of its space. Other ranks get no rows."""

    @cached_property
    def largest_diagonal_entry(self) -> float:
        """The largest absolute value on the diagonal, which serves as the scale of A."""
        return global_max_abs(self.space.comm, self.diagonal())

    def add_to(self, dense: Array, factor: float) -> None:
        """Add factor · A to an array, in place."""
        dense += factor * self.dense()

    def squared_norms(self, block: Array) -> Array:
        """Return xᵀAx for each field x, shape (len(block),)."""
        return self.space.sum_over_ranks(row_dots(block, self(block)))

    def inner(self, left: Array, right: Array) -> Array:
        """Return xᵀAy for all fields x of `left` and y of `right`, shape (len(left), len(right)).

        A is applied to `left`, which should therefore be the block with fewer rows.
        """
        return self.space.sum_over_ranks(self(left) @ right.T)


class ReplicatedMatrix(Matrix):
    """A small dense or diagonal matrix, of which every rank holds a copy.

    Attributes:
        values: The entries, shape (n, n), or only the diagonal, shape (n,).
        is_diagonal: Whether `values` is only the diagonal.
    """

    def __init__(self, values: Array) -> None:
        self.space = Distribution.replicated(len(values))
        self.values = values
        self.is_diagonal = values.ndim == 1

    @classmethod
    def identity(cls, size: int) -> "ReplicatedMatrix":
        """Return the identity matrix, stored as a diagonal."""
        return cls(np.ones(size))

    def __call__(self, block: Array) -> Array:
        return block * self.values if self.is_diagonal else block @ self.values

    def plus(self, factor: float, other: "ReplicatedMatrix") -> "ReplicatedMatrix":
        if self.is_diagonal and other.is_diagonal:
            return ReplicatedMatrix(self.values + factor * other.values)
        return ReplicatedMatrix(self.dense() + factor * other.dense())

    def diagonal(self) -> Array:
        return self.values if self.is_diagonal else np.diag(self.values)

    def dense(self) -> Array:
        return np.diag(self.values) if self.is_diagonal else self.values

    def add_to(self, dense: Array, factor: float) -> None:
        if self.is_diagonal:
            dense[np.diag_indices(len(dense))] += factor * self.values
        else:
            super().add_to(dense, factor)

    def inverse(self) -> "ReplicatedMatrix":
        """Return the explicit inverse, which can serve as a `Solve`."""
        if self.is_diagonal:
            return ReplicatedMatrix(1 / self.values)
        return ReplicatedMatrix(np.linalg.inv(self.values))
