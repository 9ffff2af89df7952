"""Symmetric matrices that act on blocks, whether of finite elements or of a few modes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Self

from mpi4py import MPI

import numpy as np

from slq_fenicsx.runtime.arrays import Array, row_dots
from slq_fenicsx.runtime.parallel import Comm, global_peak, global_sum

#: From a block of loads to a new block of solutions.
type Solve = Callable[[Array], Array]


class Distribution:
    """How the columns of a block are spread over ranks."""

    def __init__(self, comm: Comm, local_size: int) -> None:
        self.comm = comm
        self.local_size = local_size
        self.size: int = comm.allreduce(local_size)

    @classmethod
    def replicated(cls, size: int) -> "Distribution":
        """Every rank holds every column."""
        return Distribution(MPI.COMM_SELF, size)

    def zeros(self, rows: int) -> Array:
        return np.zeros((rows, self.local_size))

    def sum(self, local: Array) -> Array:
        return global_sum(self.comm, local)


class Matrix(ABC):
    space: Distribution

    @abstractmethod
    def __call__(self, block: Array) -> Array:
        """The matrix times each field. The result is a new block."""

    @abstractmethod
    def plus(self, factor: float, other: Self) -> Self: ...

    @abstractmethod
    def diagonal(self) -> Array: ...

    @abstractmethod
    def dense(self) -> Array:
        """The whole matrix, on the first rank of its space."""

    @cached_property
    def typical_entry(self) -> float:
        return global_peak(self.space.comm, self.diagonal())

    def add_to(self, dense: Array, factor: float) -> None:
        dense += factor * self.dense()

    def squared_norms(self, block: Array) -> Array:
        return self.space.sum(row_dots(block, self(block)))

    def inner(self, left: Array, right: Array) -> Array:
        """Of each row of one block with each of the other. The left should be the shorter."""
        return self.space.sum(self(left) @ right.T)


class ReplicatedMatrix(Matrix):
    """A matrix that every rank holds. With values in one dimension, it is diagonal."""

    def __init__(self, values: Array) -> None:
        self.space = Distribution.replicated(len(values))
        self.values = values
        self.is_diagonal = values.ndim == 1

    @classmethod
    def identity(cls, size: int) -> "ReplicatedMatrix":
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
        return ReplicatedMatrix(1 / self.values if self.is_diagonal else np.linalg.inv(self.values))
