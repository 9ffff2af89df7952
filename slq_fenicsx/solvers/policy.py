"""Control policies for a reduced system, whose coordinates every rank holds."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.system.paths import Trajectory
from slq_fenicsx.system.system import State, System

# The states of a batch of paths should hold about this many numbers, to stay in the CPU's cache.
_NUMBERS_PER_BATCH = 2**15
# With fewer paths in a batch, the overhead of each NumPy call would dominate.
_MIN_PATHS_PER_BATCH = 8


class Policy(ABC):
    """A rule that controls a reduced system.

    Attributes:
        system: The reduced system.
        states_per_coordinate: The numbers that a path carries for each coordinate: X and V,
            unless the policy has states of its own.
    """

    system: System
    states_per_coordinate = 2

    @property
    def paths_per_batch(self) -> int:
        """The number of paths that are best advanced together."""
        numbers_per_path = self.states_per_coordinate * max(self.system.space.size, 1)
        return max(_MIN_PATHS_PER_BATCH, _NUMBERS_PER_BATCH // numbers_per_path)

    @abstractmethod
    def march(self, increments: Array) -> Iterator[State]:
        """Yield the controlled states at steps 0 … N, for increments of shape (paths, N, m)."""

    def trajectory(self, increments: Array) -> Trajectory:
        """Compute one controlled path, for increments of shape (N, m)."""
        states = list(self.march(increments[None]))
        X = np.concatenate([state.displacement for state in states])
        V = np.concatenate([state.velocity for state in states])
        U = np.concatenate([state.control for state in states])
        return Trajectory(X, V, U[:-1])


class _StateCovariance(NamedTuple):
    """The blocks Cov(X, X), Cov(X, V) and Cov(V, V) of the covariance between coordinates."""

    xx: Array
    xv: Array
    vv: Array


class AffineFeedback(Policy):
    """An affine state feedback, uₙ = gain(n, Xₙ, Vₙ) + offsets[n]."""

    offsets: Array

    @abstractmethod
    def gain(self, step: int, X: Array, V: Array) -> Array:
        """Return the part of the control that is linear in X and V, as a new block."""

    def control(self, step: int, X: Array, V: Array) -> Array:
        """Return the control for each row of X and V."""
        controls = self.gain(step, X, V)
        controls += self.offsets[step]
        return controls

    def march(self, increments: Array) -> Iterator[State]:
        return self.system.march(self.control, increments)

    def moments(self) -> Iterator[tuple[State, State]]:
        """Yield the means and the covariance matrices of X, V and U at steps 0 … N.

        The covariance follows the Lyapunov recursion C ← FCFᵀ + GSGᵀ. F is the closed-loop step,
        G the response to an impulse, and S the covariance of the noise increment. No matrix F is
        formed: the step is applied to the rows of C, and then to the rows of the transposed result.
        """
        system = self.system
        step = system.dynamics.step
        load = system.control.load
        zero = system.space.zeros(system.space.size)
        C = _StateCovariance(zero, zero, zero)
        for n, mean in enumerate(self.march(system.wiener.zeros()[None])):
            if n == system.steps:
                no_control = mean.control.T @ mean.control
                yield mean, State(C.xx, C.vv, no_control)
                return
            xu = self.gain(n, C.xx, C.xv)
            vu = self.gain(n, C.xv.T, C.vv)
            uu = self.gain(n, xu.T, vu.T)
            yield mean, State(C.xx, C.vv, uu)

            impulses = system.data.noise.sigma(n) + system.gamma[:, None] * mean.displacement
            S = system.tau * (impulses.T @ impulses + system.gamma @ system.gamma * C.xx)
            # The covariances of X, V and the noise increment with the next X and the next V.
            x_with_next = step(C.xx, C.xv, load=load(xu))
            v_with_next = step(C.xv.T, C.vv, load=load(vu))
            noise_with_next = step(zero, zero, S)
            # Regroup and transpose them: those of the next X with the three, then of the next V.
            next_x_with, next_v_with = np.ascontiguousarray(
                np.transpose([x_with_next, v_with_next, noise_with_next], (1, 0, 3, 2))
            )
            xx, xv = self._step_deviations(n, *next_x_with)
            _, vv = self._step_deviations(n, *next_v_with)
            C = _StateCovariance(xx, xv, vv)

    def _step_deviations(self, n: int, X: Array, V: Array, impulse: Array) -> tuple[Array, Array]:
        """Advance deviations from the mean by one closed-loop step, to which no offset applies."""
        load = self.system.control.load(self.gain(n, X, V))
        return self.system.dynamics.step(X, V, impulse, load)
