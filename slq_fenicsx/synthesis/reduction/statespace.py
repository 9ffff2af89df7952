"""A rig as the controller meets it: in continuous time, or exactly from sample to sample.

In decoupled coordinates, all that happens within a sample has a closed form, which no stiff mode
can overflow.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Complex
from slq_fenicsx.signals.triangular import Triangular
from slq_fenicsx.synthesis.reduction.decoupling import Decoupled
from slq_fenicsx.synthesis.reduction.plant import ReducedPlant
from slq_fenicsx.synthesis.specification import Timing


class Diagonal(NamedTuple):
    """The members of a `StateSpace` in decoupled coordinates."""

    A: Triangular
    B: Complex
    C: Complex


class Quadratic(NamedTuple):
    """The mean of xᵀQx + 2xᵀNu + uᵀRu + constant, over the samples."""

    Q: Complex
    N: Complex
    R: Array
    constant: float


class StateSpace:
    """ẋ or xₙ₊₁ = Ax + Bu + noise of covariance W, and y = Cx + noise.

    Its *squares* are twice the cost, besides the price of u, and then each goal's mean square.

    Attributes:
        factor: On all natural frequencies.
    """

    def __init__(self, model: ReducedPlant, timing: Timing, factor: float = 1.0) -> None:
        self.model = model
        self.timing = timing
        self.factor = factor
        self._h = timing.sample_time
        #: For the equations of continuous time: a rate amid those of the modes.
        self.shift = None if self._h else model.modes.middle
        #: Of each reading: a density, or a variance.
        self.reading_noise = 1 / (self._h or 1.0)
        self._squares: dict[tuple[int, bool], Quadratic] = {}

    @cached_property
    def decoupled(self) -> Decoupled:
        return Decoupled.of(self.model, self.factor)

    @property
    def poles(self) -> Complex:
        """In continuous time, also for samples."""
        return self.decoupled.form.poles

    def points(self, rates: Array) -> Complex:
        """s or z."""
        return np.exp(1j * self._h * rates) if self._h else 1j * rates

    @cached_property
    def _rise(self) -> Triangular:
        return self.decoupled.form.expm1(self._h)

    @cached_property
    def _static(self) -> Complex:
        """Under a held u, the state decays towards this times u."""
        return -self.decoupled.form.solve(self.decoupled.left @ self.model.connected.B)

    @cached_property
    def diagonal(self) -> Diagonal:
        form, right, left, _ = self.decoupled
        if not self._h:
            return Diagonal(form, left @ self.model.connected.B, self.C @ right)
        return Diagonal(self._rise.plus(1.0), -self._rise.times(self._static), self.C @ right)

    @cached_property
    def _intensity(self) -> Complex:
        noise = self.decoupled.left @ self.model.connected.G
        return np.asarray(noise @ noise.conj().T)

    @cached_property
    def diagonal_noise(self) -> Complex:
        form = self.decoupled.form
        return form.integral(self._intensity, self._rise) if self._h else self._intensity

    @cached_property
    def _fresh_spread(self) -> Complex:
        """The mean covariance that the noise causes within the sample in which it arrives."""
        return self.decoupled.form.lyapunov(self.diagonal_noise / self._h - self._intensity)

    def _weighing(self, which: int) -> Array:
        model = self.model
        Z = self.model.connected.Z
        if which:
            return np.outer(Z[which - 1], Z[which - 1])
        total = Z.T * model.channels.weights @ Z
        total[: len(model.cost), : len(model.cost)] += model.cost
        return total

    def diagonal_square(self, which: int = 0) -> Quadratic:
        if (which, True) not in self._squares:
            right = self.decoupled.right
            square = self._over_a_sample(right.conj().T @ self._weighing(which) @ right)
            self._squares[which, True] = square
        return self._squares[which, True]

    def square(self, which: int = 0) -> Quadratic:
        if not self._h:
            return self._over_a_sample(self._weighing(which))
        if (which, False) not in self._squares:
            left = self.decoupled.left
            (Q, N, R, constant) = self.diagonal_square(which)
            back = left.conj().T
            self._squares[which, False] = Quadratic(
                _real(back @ Q @ left), _real(back @ N), R, constant
            )
        return self._squares[which, False]

    def _over_a_sample(self, weighing: Complex) -> Quadratic:
        if not (h := self._h):
            p = len(self.model.to_controls)
            return Quadratic(weighing, np.zeros((len(weighing), p)), np.zeros((p, p)), 0.0)
        adjoint = self.decoupled.form.conj().T
        rise = self._rise.conj().T
        static = self._static
        Q = adjoint.integral(weighing, rise) / h
        mixed = adjoint.solve(rise.times(weighing @ static)) / h
        R = (static.conj().T @ ((Q + weighing) @ static - 2 * mixed)).real
        constant = float(np.sum(weighing.T * self._fresh_spread).real)
        return Quadratic(Q, mixed - Q @ static, (R + R.T) / 2, constant)

    @cached_property
    def A(self) -> Array:
        if self._h:
            _, right, left, _ = self.decoupled
            moved = right @ self._rise.times(np.eye(left.shape[0], dtype=complex)) @ left
            return _real(moved) + np.eye(len(moved))
        (pushing, watching, filters, *_) = self.model.connected
        A = self.model.modes.matrix(self.factor)
        if not len(filters):
            return A
        return np.block([[A, np.vstack([0 * pushing, pushing])], [watching, filters]])

    @cached_property
    def B(self) -> Array:
        return _real(self.decoupled.right @ self.diagonal.B) if self._h else self.model.connected.B

    @property
    def C(self) -> Array:
        """With no rows if the whole state is seen."""
        return self.model.connected.C

    @cached_property
    def W(self) -> Array:
        if not self._h:
            return self.model.connected.G @ self.model.connected.G.T
        right = self.decoupled.right
        return _real(right @ self.diagonal_noise @ right.conj().T)

    def lag(self, rates: Array) -> Complex:
        """Of the delay, shaped to multiply a matrix for each rate."""
        return np.exp(-1j * self._h * self.timing.delay * rates)[:, None, None]

    def response(self, rates: Array) -> Complex:
        """G: from the controls to the readings, with the delay."""
        A, B, C = self.diagonal
        return A.response(C, B, self.points(rates)) * self.lag(rates)


def _real(matrix: Any) -> Array:
    return np.ascontiguousarray(matrix.real)
