"""A model as the controller meets it: in continuous time, or exactly from sample to sample.

In the eigenvectors of the first-order system, all that happens within a sample has a closed form,
which no stiff mode can overflow.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from slq_fenicsx.runtime.arrays import Array, Complex
from slq_fenicsx.runtime.errors import SolverError
from slq_fenicsx.synthesis.demands import Timing
from slq_fenicsx.synthesis.modal import ModalRig

_NEAR_CRITICAL, _WORST_CONDITION = 1e-6, 1e6
_OF_THE_MEDIUM, _OF_ITS_SAMPLES = ("A", "W", "constant"), ("eigenvectors", "_pairs", "_state_cost")


class Eigenvectors(NamedTuple):
    """A = right · diag(poles) · left, where the two are each other's inverses."""

    poles: Complex
    right: Any
    left: Any

    @classmethod
    def of(cls, model: ModalRig, factor: float) -> "Eigenvectors":
        rates, damping, modes = model.rates, model.damping, len(model.rates)
        if damping.ndim == 2:
            poles, right = np.linalg.eig(_first_order(model, factor))
            left = np.linalg.inv(right)
            if np.linalg.norm(left, axis=1).max() > _WORST_CONDITION:
                raise SolverError("the damping all but merges two poles; change it a little")
            return cls(poles.astype(complex), right, left)
        # A mode at critical damping has only one eigenvector.
        critical = np.abs(damping / (2 * factor * rates) - 1) < _NEAR_CRITICAL
        half = damping / 2 * np.where(critical, 1 + 3 * _NEAR_CRITICAL, 1.0)
        fast = -half - np.sqrt(half**2 - (factor * rates) ** 2 + 0j)
        slow = (factor * rates) ** 2 / fast
        tops, bottoms = rates / np.abs([slow, fast]), np.array([slow, fast]) / np.abs([slow, fast])
        determinant = tops[0] * bottoms[1] - tops[1] * bottoms[0]

        def blocks(a: Any, b: Any, c: Any, d: Any) -> Any:
            return sparse.diags_array([c, np.append(a, d), b], offsets=[-modes, 0, modes]).tocsr()

        left = blocks(*np.array([bottoms[1], -tops[1], -bottoms[0], tops[0]]) / determinant)
        return cls(np.append(slow, fast), blocks(tops[0] + 0j, tops[1], *bottoms), left)


class Diagonal(NamedTuple):
    """The members of a `StateSpace` in its eigenvectors."""

    A: Complex
    B: Complex
    C: Complex


class StateSpace:
    """ẋ or xₙ₊₁ = Ax + Bu + noise of covariance W, and y = Cx + noise.

    It costs ½ (xᵀQx + 2xᵀNu + uᵀRu + constant) for each unit of time, besides the price of u.

    Attributes:
        factor: On all natural frequencies.
    """

    def __init__(self, model: ModalRig, timing: Timing, factor: float = 1.0) -> None:
        self.model, self.timing, self.factor = model, timing, factor
        self._h = timing.sample_time
        #: For the equations of continuous time: a rate amid those of the modes.
        self.shift = None if self._h else float(np.sqrt(model.rates[0] * model.rates[-1]))
        #: Of each reading: a density, or a variance.
        self.reading_noise = 1 / (self._h or 1.0)

    def with_devices(self, actuators: Array, sensors: Array | None) -> "StateSpace":
        """The same medium, which is not worked out again."""
        model = replace(self.model, actuators=actuators, sensors=sensors)
        other = StateSpace(model, self.timing, self.factor)
        shared = _OF_THE_MEDIUM + _OF_ITS_SAMPLES * bool(self._h)
        vars(other).update({name: getattr(self, name) for name in shared})
        return other

    @cached_property
    def eigenvectors(self) -> Eigenvectors:
        return Eigenvectors.of(self.model, self.factor)

    def points(self, rates: Array) -> Complex:
        """s or z."""
        return np.exp(1j * self._h * rates) if self._h else 1j * rates

    @cached_property
    def diagonal(self) -> Diagonal:
        (poles, right, left), h = self.eigenvectors, self._h
        B = left @ _on_velocity(self.model.actuators)
        C = np.zeros((0, len(poles))) if self.model.sensors is None else self.model.sensors @ right
        if not h:
            return Diagonal(poles, B, C)
        return Diagonal(np.exp(h * poles), _integral(poles, h)[:, None] * B, C)

    @cached_property
    def diagonal_noise(self) -> Complex:
        return self._intensity * self._pairs if self._h else self._intensity

    @cached_property
    def _pairs(self) -> Complex:
        """The integral of exp((λᵢ + λⱼ*) t) over a sample."""
        poles = self.eigenvectors.poles
        rises = np.expm1(self._h * poles)
        both = rises[:, None] + rises.conj() + rises[:, None] * rises.conj()
        return np.asarray(both / (poles[:, None] + poles.conj()))

    @cached_property
    def _intensity(self) -> Complex:
        noise = self.eigenvectors.left @ _on_velocity(self.model.noise)
        return np.asarray(noise @ noise.conj().T)

    @cached_property
    def _state_cost(self) -> Complex:
        right = self.eigenvectors.right
        return np.asarray(right.conj().T @ self.model.cost @ right)

    @cached_property
    def diagonal_cost(self) -> tuple[Complex, Complex, Array]:
        """Q, N and R. Under a held u, the state decays towards the static deflection."""
        (poles, _, left), h, cost = self.eigenvectors, self._h, self._state_cost
        static = -(left @ _on_velocity(self.model.actuators)) / poles[:, None]
        if not h:
            return cost, 0 * static, np.zeros((static.shape[1],) * 2)
        Q = cost * self._pairs.T / h
        mixed = _integral(poles.conj(), h)[:, None] / h * (cost @ static)
        R = static.conj().T @ ((Q + cost) @ static - 2 * mixed)
        return Q, mixed - Q @ static, (R.real + R.real.T) / 2

    @cached_property
    def constant(self) -> float:
        """What the noise costs within the sample in which it arrives."""
        if not self._h:
            return 0.0
        sums = self.eigenvectors.poles[:, None] + self.eigenvectors.poles.conj()
        spread = self._intensity * (self._pairs / self._h - 1) / sums
        return float(np.sum(self._state_cost.T * spread).real)

    @cached_property
    def A(self) -> Array:
        if not self._h:
            return _first_order(self.model, self.factor)
        _, right, left = self.eigenvectors
        return _real(right @ np.diag(self.diagonal.A) @ left)

    @cached_property
    def B(self) -> Array:
        if not self._h:
            return _on_velocity(self.model.actuators)
        return _real(self.eigenvectors.right @ self.diagonal.B)

    @cached_property
    def W(self) -> Array:
        if not self._h:
            return _on_velocity(self.model.noise) @ _on_velocity(self.model.noise).T
        right = self.eigenvectors.right
        return _real(right @ self.diagonal_noise @ right.conj().T)

    @cached_property
    def cost(self) -> tuple[Array, Array, Array]:
        """Q, N and R."""
        if not self._h:
            return self.model.cost, 0 * self.B, np.zeros((self.B.shape[1],) * 2)
        left, (Q, N, R) = self.eigenvectors.left, self.diagonal_cost
        return _real(left.conj().T @ Q @ left), _real(left.conj().T @ N), R

    def lag(self, rates: Array) -> Complex:
        """Of the delay, shaped to multiply a matrix for each rate."""
        return np.exp(-1j * self._h * self.timing.delay * rates)[:, None, None]

    def response(self, rates: Array) -> Complex:
        """G: from the controls to the readings, with the delay."""
        A, B, C = self.diagonal
        residues = (C.T[:, :, None] * B[:, None]).reshape(len(A), -1)
        G = 1 / (self.points(rates)[:, None] - A) @ residues
        return G.reshape(len(rates), len(C), B.shape[1]) * self.lag(rates)


def _first_order(model: ModalRig, factor: float) -> Array:
    rates, damping = np.diag(model.rates), model.damping
    damping = np.diag(damping) if damping.ndim == 1 else damping
    return np.block([[0 * rates, rates], [-(factor**2) * rates, -damping]])


def _on_velocity(loads: Array) -> Array:
    return np.vstack([0 * loads, loads])


def _integral(poles: Complex, time: float) -> Complex:
    """Of exp(pole · t), from 0 to the time."""
    return np.expm1(time * poles) / poles


def _real(matrix: Any) -> Array:
    return np.ascontiguousarray(matrix.real)
