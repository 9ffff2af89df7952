"""The free motion of a structure's modes, as a first-order system with the state (ωq, q̇).

Both halves of that state are square roots of energies, so the system is well scaled in any units.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from slq_fenicsx.runtime.arrays import Array, Complex
from slq_fenicsx.runtime.errors import SolverError

# Two poles that merge have only one eigenvector. A relative change this small parts them.
_POLE_SEPARATION = 1e-6
# Worse eigenvectors would leave covariances, which depend on their square, too few digits.
_MAX_CONDITION = 1e6
# Below this many modes, SciPy takes longer over a sparse product than NumPy over a dense one.
_MIN_SPARSE_MODES = 50


class Eigendecomposition(NamedTuple):
    """A = right · diag(poles) · left, where the dense or sparse `left` inverts `right`."""

    poles: Complex
    right: Any
    left: Any


@dataclass(frozen=True, eq=False)
class ModalDynamics:
    """q̈ + damping q̇ + (factor · ω)² q = 0, where the factor stands for the uncertainty.

    Attributes:
        omegas: The natural angular frequencies ω, in ascending order.
        damping: The modal damping matrix, or its diagonal if it does not couple the modes.
    """

    omegas: Array
    damping: Array

    @property
    def central_omega(self) -> float:
        """The geometric mean of the lowest and the highest ω."""
        return float(np.sqrt(self.omegas[0] * self.omegas[-1]))

    @property
    def is_proportionally_damped(self) -> bool:
        return self.damping.ndim == 1

    @property
    def damping_matrix(self) -> Array:
        return np.diag(self.damping) if self.is_proportionally_damped else self.damping

    def state_matrix(self, factor: float) -> Array:
        """A = [[0, ω], [−factor² ω, −damping]]."""
        count = len(self.omegas)
        displacements = np.arange(count)
        velocities = count + displacements
        A = np.zeros((2 * count, 2 * count))
        A[displacements, velocities] = self.omegas
        A[velocities, displacements] = -(factor**2) * self.omegas
        A[count:, count:] = -self.damping_matrix
        return A

    def eigendecomposition(self, factor: float) -> Eigendecomposition:
        """Diagonalise `state_matrix`. The result for the nominal plant is kept."""
        return self._nominal if factor == 1 else self._diagonalise(factor)

    @cached_property
    def _nominal(self) -> Eigendecomposition:
        return self._diagonalise(1.0)

    def _diagonalise(self, factor: float) -> Eigendecomposition:
        if self.is_proportionally_damped:
            return self._diagonalise_each_mode(factor)
        return self._diagonalise_coupled(factor)

    def _diagonalise_coupled(self, factor: float) -> Eigendecomposition:
        """Shift and invert, or round-off in the fastest poles would swamp the slowest."""
        shift = self.central_omega
        for perturbed in (factor, factor * (1 + _POLE_SEPARATION)):
            A = self.state_matrix(perturbed)
            inverses, right = np.linalg.eig(np.linalg.inv(A - shift * np.eye(len(A))))
            left = np.linalg.inv(right)
            if np.linalg.norm(left, axis=1).max() <= _MAX_CONDITION:
                return Eigendecomposition(shift + 1 / inverses + 0j, right + 0j, left + 0j)
        raise SolverError("the damping all but merges two poles; change it a little")

    def _diagonalise_each_mode(self, factor: float) -> Eigendecomposition:
        """Use the closed form: a mode's pole λ has the eigenvector (ω, λ)/|λ|."""
        omegas = self.omegas
        is_critical = np.abs(self.damping / (2 * factor * omegas) - 1) < _POLE_SEPARATION
        decay = self.damping / 2 * np.where(is_critical, 1 + 3 * _POLE_SEPARATION, 1.0)
        fast = -decay - np.sqrt(decay**2 - (factor * omegas) ** 2 + 0j)
        # By Vieta's formula, since the other sign would cancel for an overdamped mode.
        slow = (factor * omegas) ** 2 / fast

        poles = np.array([slow, fast])
        slow_top, fast_top = omegas / np.abs(poles)
        slow_bottom, fast_bottom = poles / np.abs(poles)
        determinant = slow_top * fast_bottom - fast_top * slow_bottom
        adjugate = np.array([fast_bottom, -fast_top, -slow_bottom, slow_top])
        return Eigendecomposition(
            poles=np.append(slow, fast),
            right=_diagonal_blocks(slow_top + 0j, fast_top, slow_bottom, fast_bottom),
            left=_diagonal_blocks(*adjugate / determinant),
        )


def _diagonal_blocks(a: Any, b: Any, c: Any, d: Any) -> Any:
    """The matrix [[diag a, diag b], [diag c, diag d]]."""
    count = len(a)
    if count < _MIN_SPARSE_MODES:
        return np.diag(np.append(a, d)) + np.diag(b, count) + np.diag(c, -count)
    return sparse.diags_array([c, np.append(a, d), b], offsets=[-count, 0, count]).tocsr()
