"""The controller's parameterisation: a sum of stable, strictly proper sections.

    K(s) = Σ c (z − [[−2ζ, −κ], [κ, 0]])⁻¹ b = Σ (z·cb + c·adj·b) / (z² + 2ζz + κ)

Here z = s/ω and adj = [[0, −κ], [κ, 2ζ]]. κ is 1 for a section of second order, and 0 for one of
first order, whose second state is unused.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from slq_fenicsx.runtime.arrays import Array, Complex
from slq_fenicsx.signals.lti import LTISystem
from slq_fenicsx.synthesis.frequency.stacks import with_fast_layout

#: The least ζ of a section away from a tone. A sharper one would cancel a mode, and so rely on
#: its exact frequency. The grids in frequency and in the uncertainty are made to resolve this.
MIN_DAMPING_RATIO = 0.05
#: The largest ζ, at which the two real poles of a section are two decades apart.
MAX_DAMPING_RATIO = 5.0

#: The columns of a section's parameters.
LOG_OMEGA = 0
LOG_ZETA = 1
GAINS = slice(2, None)
#: A derivative of a section is a cubic in z over the squared denominator, and so has four terms.
BASIS_SIZE = 4


class Section(NamedTuple):
    """One section, with c shaped (actuators, 2) and b shaped (2, sensors)."""

    omega: float
    zeta: float
    c: Array
    b: Array
    kappa: float


class _Unpacked(NamedTuple):
    """The parameters of all sections, each array with the sections along its first axis."""

    omegas: Array
    zetas: Array
    c: Array
    b: Array
    adjugates: Array


@dataclass(frozen=True, eq=False)
class SectionSum:
    """A continuous-time controller from the normalised readings to the normalised controls.

    Attributes:
        actuators: The number of controls.
        sensors: The number of readings.
        parameters: A row for each section: log ω, log ζ, the entries of c, and those of b.
        kappas: κ for each section.
    """

    actuators: int
    sensors: int
    parameters: Array
    kappas: Array

    @classmethod
    def zero(cls, actuators: int, sensors: int) -> Self:
        """The controller K = 0, which has no section."""
        return cls(actuators, sensors, np.zeros((0, 2 + 2 * (actuators + sensors))), np.zeros(0))

    @property
    def count(self) -> int:
        return len(self.kappas)

    @property
    def order(self) -> int:
        return int(np.sum(1 + self.kappas))

    def with_section(self, section: Section) -> Self:
        poles = np.log([section.omega, section.zeta])
        row = np.concatenate([poles, section.c.ravel(), section.b.ravel()])
        return replace(
            self,
            parameters=np.vstack([self.parameters, row]),
            kappas=np.append(self.kappas, section.kappa),
        )

    def with_gain_times(self, factor: float, first_section: int = 0) -> Self:
        """Multiply the gain of all sections from a given one on."""
        parameters = self.parameters.copy()
        parameters[first_section:, GAINS] *= np.sqrt(factor)
        return replace(self, parameters=parameters)

    def frequency_response(self, omegas: Array) -> Complex:
        """K(iω), shaped (frequencies, actuators, sensors)."""
        _, _, c, b, adjugates = self._unpacked
        z, inverse_denominators = self._denominators(omegas)
        numerators = np.concatenate([c @ adjugates @ b, c @ b]).swapaxes(1, 2)
        numerators = numerators.reshape(len(numerators), self.actuators * self.sensors)
        entries = numerators.T @ np.concatenate([inverse_denominators, z * inverse_denominators])
        return with_fast_layout(entries.reshape(self.sensors, self.actuators, len(omegas)).T)

    def derivative_basis(self, omegas: Array) -> Complex:
        """zᵏ over the squared denominator for k = 0 … 3, shaped (sections, 4, frequencies)."""
        z, inverse_denominators = self._denominators(omegas)
        basis = np.empty((self.count, BASIS_SIZE, len(omegas)), dtype=complex)
        basis[:, 0] = inverse_denominators * inverse_denominators
        for power in range(1, BASIS_SIZE):
            np.multiply(basis[:, power - 1], z, out=basis[:, power])
        return basis

    def derivative_coefficients(self) -> Array:
        """The derivative of K in each parameter of each section, in its `derivative_basis`.

        With the numerator N = N₀ + zN₁ and the denominator d, that is (d·∂N − N·∂d)/d². The shape
        is (sections, 4, parameters of a section, actuators · sensors).
        """
        _, zetas, c, b, adjugates = self._unpacked
        N0 = c @ adjugates @ b
        N1 = c @ b
        two_zeta = 2 * zetas[:, None, None]
        kappa = self.kappas[:, None, None]

        # ∂N₀ and ∂N₁ along the second axis.
        shape = (self.parameters.shape[1], self.actuators, self.sensors)
        numerator_derivatives = np.zeros((self.count, 2, *shape))
        numerator_derivatives[:, 0, GAINS] = self._gain_derivatives(c @ adjugates, adjugates @ b)
        numerator_derivatives[:, 1, GAINS] = self._gain_derivatives(c, b)
        numerator_derivatives[:, 0, LOG_ZETA] = two_zeta * c[:, :, 1:] @ b[:, 1:]

        # d·∂N, as a product of polynomials.
        coefficients = np.zeros((self.count, BASIS_SIZE, *shape))
        for power, term in enumerate([kappa, two_zeta, np.ones_like(two_zeta)]):
            coefficients[:, power : power + 2] += term[..., None, None] * numerator_derivatives
        # ∂/∂log ω = −z ∂/∂z, and ∂d/∂log ζ = 2ζz.
        in_log_omega = [two_zeta * N0 - kappa * N1, 2 * N0, N1]
        coefficients[:, 1:, LOG_OMEGA] = np.stack(in_log_omega, axis=1)
        coefficients[:, 1:3, LOG_ZETA] -= two_zeta[:, None] * np.stack([N0, N1], axis=1)
        return coefficients.reshape(self.count, BASIS_SIZE, -1, self.actuators * self.sensors)

    def realise(self, sample_time: float) -> LTISystem:
        """A block-diagonal realisation in ascending ω, by Tustin's rule if it is sampled."""
        omegas, zetas, c, b, _ = self._unpacked
        A, B, C, D = LTISystem.static(np.zeros((self.actuators, self.sensors)))
        for k in np.argsort(omegas):
            kappa = self.kappas[k]
            states = slice(2 if kappa else 1)
            own_A = omegas[k] * np.array([[-2 * zetas[k], -kappa], [kappa, 0]])[states, states]
            own = LTISystem(own_A, omegas[k] * b[k, states], c[k, :, states], D).balanced()
            A = block_diag(A, own.A)
            B = np.vstack([B, own.B])
            C = np.hstack([C, own.C])
        continuous = LTISystem(A, B, C, D)
        return continuous.tustin(sample_time) if sample_time else continuous

    @cached_property
    def _unpacked(self) -> _Unpacked:
        omegas, zetas = np.exp(self.parameters[:, : GAINS.start]).T
        c, b = np.hsplit(self.parameters[:, GAINS], [2 * self.actuators])
        adjugates = np.array([[np.zeros(self.count), -self.kappas], [self.kappas, 2 * zetas]])
        return _Unpacked(
            omegas=omegas,
            zetas=zetas,
            c=c.reshape(self.count, self.actuators, 2),
            b=b.reshape(self.count, 2, self.sensors),
            adjugates=adjugates.transpose(2, 0, 1),
        )

    def _denominators(self, omegas: Array) -> tuple[Complex, Complex]:
        """z and 1/(z² + 2ζz + κ), each shaped (sections, frequencies)."""
        sections = self._unpacked
        z = 1j * (omegas / sections.omegas[:, None])
        return z, 1 / ((z + 2 * sections.zetas[:, None]) * z + self.kappas[:, None])

    def _gain_derivatives(self, c_times_matrix: Array, matrix_times_b: Array) -> Array:
        """The derivatives of c·matrix·b in each entry of c, and then in each entry of b."""
        p = self.actuators
        q = self.sensors
        in_c = np.einsum("ae,sjb->sajeb", np.eye(p), matrix_times_b)
        in_b = np.einsum("saj,be->sjbae", c_times_matrix, np.eye(q))
        return np.concatenate(
            [in_c.reshape(self.count, 2 * p, p, q), in_b.reshape(self.count, 2 * q, p, q)], axis=1
        )
