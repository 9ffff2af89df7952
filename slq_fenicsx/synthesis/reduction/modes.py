"""The modes of a structure as a first-order system, with the state (ωq, q̇)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from slq_fenicsx.runtime.arrays import Array, Complex
from slq_fenicsx.runtime.errors import SolverError

_NEAR_CRITICAL = 1e-6
_WORST_CONDITION = 1e6
# Below this many modes, SciPy takes longer over a sparse product than NumPy over a dense one.
_FEW = 50


class Eigenvectors(NamedTuple):
    """A = right · diag(poles) · left, where the two are each other's inverses."""

    poles: Complex
    right: Any
    left: Any


@dataclass(frozen=True, eq=False)
class Oscillators:
    """q̈ + damping q̇ + (factor · ω)² q = 0

    Attributes:
        rates: ω, in ascending order.
        damping: A matrix, or its diagonal if that is all.
    """

    rates: Array
    damping: Array

    @property
    def middle(self) -> float:
        """A rate amid those of the modes."""
        return float(np.sqrt(self.rates[0] * self.rates[-1]))

    @property
    def damping_matrix(self) -> Array:
        return np.diag(self.damping) if self.damping.ndim == 1 else self.damping

    def matrix(self, factor: float) -> Array:
        size = len(self.rates)
        A = np.zeros((2 * len(self.rates),) * 2)
        modes = np.arange(size)
        A[modes, size + modes] = self.rates
        A[size + modes, modes] = -(factor**2) * self.rates
        A[size:, size:] = -self.damping_matrix
        return A

    def eigenvectors(self, factor: float) -> Eigenvectors:
        return self._nominal if factor == 1 else self._eigenvectors(factor)

    @cached_property
    def _nominal(self) -> Eigenvectors:
        return self._eigenvectors(1.0)

    def _eigenvectors(self, factor: float) -> Eigenvectors:
        return self._one_by_one(factor) if self.damping.ndim == 1 else self._coupled(factor)

    def _coupled(self, factor: float) -> Eigenvectors:
        """By way of an inverse, or rounding in the fastest poles would swamp the slowest."""
        # Two poles that merge have only one eigenvector.
        for nudged in (factor, factor * (1 + _NEAR_CRITICAL)):
            A = self.matrix(nudged)
            inverses, right = np.linalg.eig(np.linalg.inv(A - self.middle * np.eye(len(A))))
            left = np.linalg.inv(right)
            if np.linalg.norm(left, axis=1).max() <= _WORST_CONDITION:
                return Eigenvectors(self.middle + 1 / inverses + 0j, right + 0j, left + 0j)
        raise SolverError("the damping all but merges two poles; change it a little")

    def _one_by_one(self, factor: float) -> Eigenvectors:
        rates = self.rates
        damping = self.damping
        modes = len(self.rates)
        # A mode at critical damping has only one eigenvector.
        critical = np.abs(damping / (2 * factor * rates) - 1) < _NEAR_CRITICAL
        half = damping / 2 * np.where(critical, 1 + 3 * _NEAR_CRITICAL, 1.0)
        fast = -half - np.sqrt(half**2 - (factor * rates) ** 2 + 0j)
        slow = (factor * rates) ** 2 / fast
        tops = rates / np.abs([slow, fast])
        bottoms = np.array([slow, fast]) / np.abs([slow, fast])
        determinant = tops[0] * bottoms[1] - tops[1] * bottoms[0]

        def blocks(a: Any, b: Any, c: Any, d: Any) -> Any:
            if modes < _FEW:
                return np.diag(np.append(a, d)) + np.diag(b, modes) + np.diag(c, -modes)
            return sparse.diags_array([c, np.append(a, d), b], offsets=[-modes, 0, modes]).tocsr()

        left = blocks(*np.array([bottoms[1], -tops[1], -bottoms[0], tops[0]]) / determinant)
        return Eigenvectors(np.append(slow, fast), blocks(tops[0] + 0j, tops[1], *bottoms), left)
