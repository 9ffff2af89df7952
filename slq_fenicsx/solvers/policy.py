"""Control policies for a reduced system, whose coordinates every rank holds."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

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
