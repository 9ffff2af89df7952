"""Eigenpairs of Kφ = λMφ, as the dense, the Lanczos and the Rayleigh-Ritz solvers return them."""

from dataclasses import dataclass

from slq_fenicsx.linalg.matrix import Matrix
from slq_fenicsx.runtime.arrays import EPSILON, Array, safe_divide
from slq_fenicsx.solvers.basis import Basis
from slq_fenicsx.system.body import Body

# A shift must exceed the round-off in λ this many times for K + shift·M to be safely definite.
_SHIFT_OVER_ROUND_OFF = 1e4
# Round-off can make an eigenvalue of the resolvent zero or negative. This keeps its λ finite.
_SMALLEST_RESOLVENT_EIGENVALUE = 1e-100


@dataclass(frozen=True)
class Eigenpairs:
    """Eigenpairs or Ritz pairs of Kφ = λMφ: a basis that is M-orthonormal and makes K diagonal.

    Attributes:
        eigenvalues: λ = ω² of each mode, of shape (modes,). Rigid-body modes have λ = 0.
        basis: The mode shapes φ.
        mass: The mass matrix M.
    """

    eigenvalues: Array
    basis: Basis
    mass: Matrix

    @property
    def shapes(self) -> Array:
        """The mode shapes, as a block of shape (modes, this rank's unknowns)."""
        return self.basis.vectors()

    def coordinates(self, block: Array) -> Array:
        """Return the modal coordinates φᵀMx of each row x, with shape (rows, modes)."""
        return self.mass.space.sum_over_ranks(self.basis.local_coordinates(self.mass(block)))

    def eigenvalue_round_off(self, body: Body) -> Array:
        """Estimate how far round-off in K moves each eigenvalue: δλ = ε Σᵢ Kᵢᵢφᵢ².

        The rigid-body modes must come first. They are known exactly, so their δλ is 0.
        """
        round_off = EPSILON * body.space.sum_over_ranks(self.shapes**2 @ body.stiffness.diagonal())
        round_off[: rigid_mode_count(body)] = 0.0
        return round_off

    def frequency_error(self, body: Body) -> float:
        """Estimate the largest relative round-off error of a frequency, δλ/2λ, up to 1."""
        relative = safe_divide(self.eigenvalue_round_off(body), 2 * self.eigenvalues)
        return float(relative.max().clip(max=1.0))


def rigid_mode_count(body: Body) -> int:
    """Return the number of known rigid-body modes."""
    return len(body.rigid_motions or ())


def smallest_safe_shift(body: Body) -> float:
    """Return a shift for which K + shift·M can be factored even if K is singular."""
    return _SHIFT_OVER_ROUND_OFF * EPSILON * body.typical_eigenvalue


def eigenvalues_from_resolvent(values: Array, shift: float) -> Array:
    """Recover λ from the eigenvalues s = 1/(1 + λ/shift) of (M + K/shift)⁻¹M."""
    return shift * (1 / values.clip(_SMALLEST_RESOLVENT_EIGENVALUE, 1.0) - 1)
