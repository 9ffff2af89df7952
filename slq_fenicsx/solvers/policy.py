"""Rules that control a system of a few coordinates."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.system.paths import Trajectory
from slq_fenicsx.system.system import State, System

_CACHED_NUMBERS = 2**15


class Policy(ABC):
    system: System
    #: Numbers that a path carries for each coordinate.
    width = 2

    @property
    def group(self) -> int:
        """How many paths should advance together."""
        return max(8, _CACHED_NUMBERS // (self.width * max(self.system.space.size, 1)))

    @abstractmethod
    def march(self, increments: Array) -> Iterator[State]:
        """Steps 0 … N of the paths with increments shaped (paths, N, m)."""

    def trajectory(self, increments: Array) -> Trajectory:
        X, V, U = map(np.concatenate, zip(*self.march(increments[None]), strict=True))
        return Trajectory(X, V, U[:-1])


class Feedback(Policy):
    """uₙ = gain(n, Xₙ, Vₙ) + offsets[n]"""

    offsets: Array

    @abstractmethod
    def gain(self, step: int, X: Array, V: Array) -> Array:
        """A new block, linear in X and V."""

    def control(self, step: int, X: Array, V: Array) -> Array:
        controls = self.gain(step, X, V)
        controls += self.offsets[step]
        return controls

    def march(self, increments: Array) -> Iterator[State]:
        return self.system.march(self.control, increments)

    def moments(self) -> Iterator[tuple[State, State]]:
        """At steps 0 … N, the means, and the covariances between coordinates."""
        system = self.system
        step = self.system.dynamics.step
        load = self.system.control.load
        rest = xx = xv = vv = system.space.zeros(system.space.size)
        for n, mean in enumerate(self.march(system.wiener.zeros()[None])):
            if n == system.steps:
                yield mean, State(xx, vv, mean.control.T @ mean.control)
                return
            # A linear map acts on a covariance first along the rows, then along the columns.
            xu = self.gain(n, xx, xv)
            vu = self.gain(n, xv.T, vv)
            yield mean, State(xx, vv, self.gain(n, xu.T, vu.T))
            impulses = system.data.noise.sigma(n) + system.gamma[:, None] * mean.displacement
            noise = system.tau * (impulses.T @ impulses + system.gamma @ system.gamma * xx)
            halves = (
                step(xx, xv, load=load(xu)),
                step(xv.T, vv, load=load(vu)),
                step(rest, rest, noise),
            )
            (xx, xv), (_, vv) = (
                step(X, V, impulse, load(self.gain(n, X, V)))
                for X, V, impulse in np.ascontiguousarray(np.transpose(halves, (1, 0, 3, 2)))
            )
