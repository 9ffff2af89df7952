"""A controller as a sum of sections, each of which is stable on its own and rolls off:

    K(s) = Σ c (s/ω − [[−2ζ, −κ], [κ, 0]])⁻¹ b

κ is 1, or 0 for a section of first order, whose second state is unused.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from slq_fenicsx.runtime.arrays import Array, Complex
from slq_fenicsx.signals.lti import LTISystem
from slq_fenicsx.synthesis.frequency.stacks import laid_out

LEAST_DAMPING = 0.05
MOST_DAMPING = 5.0


@dataclass(frozen=True, eq=False)
class Sections:
    """With z = s/ω, a section is c (z + rest) b / (z² + 2ζz + κ).

    Attributes:
        parameters: A row for each section: log ω, log ζ, c and b.
    """

    actuators: int
    sensors: int
    parameters: Array
    kappa: Array

    @classmethod
    def none(cls, actuators: int, sensors: int) -> "Sections":
        return cls(actuators, sensors, np.zeros((0, 2 + 2 * (actuators + sensors))), np.zeros(0))

    @property
    def order(self) -> int:
        return int(np.sum(1 + self.kappa))

    def plus(self, rate: float, damping: float, c: Array, b: Array, kappa: float) -> "Sections":
        row = np.concatenate([np.log([rate, damping]), c.ravel(), b.ravel()])
        return replace(
            self, parameters=np.vstack([self.parameters, row]), kappa=np.append(self.kappa, kappa)
        )

    def weakened(self, share: float, first: int = 0) -> "Sections":
        """With the gain of the sections from one on multiplied by a share."""
        parameters = self.parameters.copy()
        parameters[first:, 2:] *= np.sqrt(share)
        return replace(self, parameters=parameters)

    def _parts(self) -> tuple[Array, Array, Array, Array, Array]:
        """ω, ζ, c, b, and the rest."""
        count = len(self.kappa)
        (rates, damping) = np.exp(self.parameters[:, :2]).T
        c, b = np.hsplit(self.parameters[:, 2:], [2 * self.actuators])
        rest = np.array([[0 * rates, -self.kappa], [self.kappa, 2 * damping]]).transpose(2, 0, 1)
        return (
            rates,
            damping,
            c.reshape(count, self.actuators, 2),
            b.reshape(count, 2, self.sensors),
            rest,
        )

    def _quotients(self, rates: Array) -> tuple[Complex, Complex]:
        """z, and one over the denominator, shaped (sections, rates)."""
        own, damping, *_ = self._parts()
        z = 1j * (rates / own[:, None])
        return z, 1 / ((z + 2 * damping[:, None]) * z + self.kappa[:, None])

    def response(self, rates: Array) -> Complex:
        """At s = i·rate."""
        (*_, c, b, rest) = self._parts()
        (z, over) = self._quotients(rates)
        numerators = np.concatenate([c @ rest @ b, c @ b]).swapaxes(1, 2)
        numerators = numerators.reshape(len(numerators), self.actuators * self.sensors)
        entries = numerators.T @ np.concatenate([over, z * over])
        return laid_out(entries.reshape(self.sensors, self.actuators, len(rates)).T)

    def functions(self, rates: Array) -> Complex:
        """zᵏ over the squared denominator for k = 0 … 3, shaped (sections, 4, rates)."""
        z, over = self._quotients(rates)
        functions = np.empty((len(z), 4, len(rates)), dtype=complex)
        functions[:, 0] = over * over
        for k in range(1, 4):
            np.multiply(functions[:, k - 1], z, out=functions[:, k])
        return functions

    def patterns(self) -> Array:
        """The slope of K in each parameter of a section, as a sum of its `functions`.

        Shaped (sections, 4, parameters of a section, actuators · sensors).
        """
        (_, damping, c, b, rest) = self._parts()
        p = self.actuators
        q = self.sensors
        count = len(c)
        # The numerator N₀ + zN₁, and its slopes in c and b.
        N0 = c @ rest @ b
        N1 = c @ b
        slopes = np.zeros((count, 2, self.parameters.shape[1], p, q))
        for k, (left, right) in enumerate([(c @ rest, rest @ b), (c, b)]):
            in_c = np.einsum("ae,sjb->sajeb", np.eye(p), right).reshape(count, 2 * p, p, q)
            in_b = np.einsum("saj,be->sjbae", left, np.eye(q)).reshape(count, 2 * q, p, q)
            slopes[:, k, 2:] = np.concatenate([in_c, in_b], axis=1)
        twice = 2 * damping[:, None, None]
        kappa = self.kappa[:, None, None]
        slopes[:, 0, 1] = twice * c[:, :, 1:] @ b[:, 1:]

        patterns = np.zeros((count, 4, *slopes.shape[2:]))
        for k, coefficient in enumerate(
            np.array([kappa, twice, np.ones_like(twice)])[..., None, None]
        ):
            patterns[:, k : k + 2] += coefficient * slopes
        patterns[:, 1:, 0] = np.stack([twice * N0 - kappa * N1, 2 * N0, N1], axis=1)
        patterns[:, 1:3, 1] -= twice[:, None] * np.stack([N0, N1], axis=1)
        return patterns.reshape(count, 4, -1, p * q)

    def realised(self, sample_time: float) -> LTISystem:
        rates, damping, c, b, _ = self._parts()
        A, B, C, D = LTISystem.static(np.zeros((self.actuators, self.sensors)))
        for k in np.argsort(rates):
            kappa = self.kappa[k]
            states = slice(1 + int(self.kappa[k]))
            A = block_diag(
                A, rates[k] * np.array([[-2 * damping[k], -kappa], [kappa, 0]])[states, states]
            )
            own = LTISystem(A, rates[k] * b[k, states], c[k, :, states], D).balanced()
            B = np.vstack([B, own.B])
            C = np.hstack([C, own.C])
        return LTISystem(A, B, C, D).tustin(sample_time) if sample_time else LTISystem(A, B, C, D)
