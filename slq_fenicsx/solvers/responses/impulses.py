"""The impulse responses of a time-invariant system, and the Hessian of the cost that they give.

The *inputs* of a step are its p controls, and then the r weights of σ's shapes in its noise
increment. A response depends only on the lag since its input, so one sweep gives all of them.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from slq_fenicsx.linalg.store import OutOfCoreStore, StoredBlock
from slq_fenicsx.runtime.arrays import Array, require_finite
from slq_fenicsx.system.cost import DISPLACEMENT
from slq_fenicsx.system.paths import ForwardBackwardSweep
from slq_fenicsx.system.system import System

# A chunk of this many responses is large enough for efficient matrix products.
_MAX_ROWS_PER_CHUNK = 512
# About this many blocks of a chunk's size are in use at once.
_WORK_BLOCKS = 5


class ResponseChunk(NamedTuple):
    """Consecutive impulse responses, in memory or on disk.

    Attributes:
        rows: Their numbers. Response l(p + r) + i is the state l + 1 steps after a unit input i.
        displacement: Their displacements, one in each row.
        velocity: Their velocities, one in each row.
    """

    rows: slice
    displacement: StoredBlock
    velocity: StoredBlock

    def read(self, variable: int) -> Array:
        """Return the block of the `DISPLACEMENT` or of the `VELOCITY`."""
        stored = self.displacement if variable == DISPLACEMENT else self.velocity
        return stored[0 : self.rows.stop - self.rows.start]


class FreeResponse(NamedTuple):
    """The motion from the initial state and the source, with no control and no noise.

    Attributes:
        displacement: X₀ … X_N.
        velocity: V₀ … V_N.
        cost: The cost of that motion.
        gradients: The derivative of the cost with respect to each input, of shape (N, p + r).
    """

    displacement: Array
    velocity: Array
    cost: float
    gradients: Array

    @classmethod
    def from_system(cls, system: System) -> "FreeResponse":
        """Compute it by one forward and one adjoint sweep."""
        noiseless = system.with_data(system.data.without_noise())
        no_control = system.control.effort.space.zeros(1)
        no_increments = noiseless.wiener.zeros()[None]
        sweep = ForwardBackwardSweep.run(noiseless, lambda *_: no_control, no_increments)
        X = sweep.displacement[:, 0]
        V = sweep.velocity[:, 0]
        U = sweep.control[:, 0]
        adjoint = sweep.adjoint[:, 0]
        gradients = system.space.sum_over_ranks(adjoint @ input_loads(system).T) * system.tau
        cost = float(system.running_costs(X, V, U).sum())
        return cls(X, V, cost, gradients)


def input_loads(system: System) -> Array:
    """Return the load that a unit of each input applies during its step, as p + r rows."""
    control_loads = system.control.load(np.eye(system.control.effort.space.size))
    noise_loads = system.body.mass(system.data.noise.shapes) / system.tau
    return np.concatenate([control_loads, noise_loads])


class ImpulseResponses:
    """The responses to every input at the lags 1 … N.

    Args:
        system: A system with actuators and additive noise.
        budget: The bytes that the responses may take in memory. The rest go to a file.
        monitor: Called with the number of lags that are done.

    Attributes:
        input_count: p + r.
        chunks: The responses on the mesh.
        readings: The sensors' signals for each lag and input, of shape (N, p + r, q).
        hessian: The Hessian of the state cost in all inputs, of shape (N, p + r, N, p + r).
    """

    def __init__(self, system: System, budget: float, monitor: Callable[[int], None]) -> None:
        self._system = system
        loads = input_loads(system)
        steps = system.steps
        inputs = len(loads)
        self.input_count = inputs
        self.chunks: list[ResponseChunk] = []
        self.readings = np.empty((steps, inputs, len(system.sensors or ())))

        # Half of the budget stores responses, and half is for the few blocks in use.
        store = OutOfCoreStore(system.space.comm, budget / 2)
        rows_that_fit = budget / (2 * _WORK_BLOCKS * 8 * system.space.size)
        lags_per_chunk = max(1, int(min(_MAX_ROWS_PER_CHUNK, rows_that_fit) / inputs))
        running_gram, final_gram = np.zeros((2, steps * inputs, steps * inputs))
        for lags, X, V in self._sweep(loads, lags_per_chunk):
            rows = slice(lags.start * inputs, lags.stop * inputs)
            self.chunks.append(ResponseChunk(rows, store.keep(X), store.keep(V)))
            self._extend_gram_matrices(X, V, running_gram, final_gram)
            if system.sensors is not None:
                signals = system.sensors.noise_free_readings(X, V)
                self.readings[lags] = signals.reshape(self.readings[lags].shape)
            monitor(lags.stop)

        by_lag = (steps, inputs, steps, inputs)
        hessian = _hessian_from_grams(running_gram.reshape(by_lag), final_gram.reshape(by_lag))
        self.hessian = require_finite(hessian)

    def _sweep(self, loads: Array, lags_per_chunk: int) -> Iterator[tuple[slice, Array, Array]]:
        """Step from rest, and yield each chunk's lags, displacements and velocities."""
        system = self._system
        inputs = len(loads)
        X = np.zeros_like(loads)
        V = X
        for first in range(0, system.steps, lags_per_chunk):
            stop = min(first + lags_per_chunk, system.steps)
            displacements = system.space.zeros((stop - first) * inputs)
            velocities = system.space.zeros((stop - first) * inputs)
            for position, lag in enumerate(range(first, stop)):
                X, V = system.dynamics.step(X, V, load=loads if lag == 0 else None)
                rows = slice(position * inputs, (position + 1) * inputs)
                displacements[rows] = X
                velocities[rows] = V
            yield slice(first, stop), displacements, velocities

    def _extend_gram_matrices(
        self, X: Array, V: Array, running_gram: Array, final_gram: Array
    ) -> None:
        """Add the products of the newest chunk with all so far, in the running and final cost."""
        new_rows = self.chunks[-1].rows
        for term in self._system.terms:
            matrix_times_new = term.matrix(X if term.state_variable == DISPLACEMENT else V)
            running_weight = term.weights[0]
            final_weight = term.weights[-1]
            for chunk in self.chunks:
                products = self._system.space.sum_over_ranks(
                    matrix_times_new @ chunk.read(term.state_variable).T
                )
                for gram, weight in ((running_gram, running_weight), (final_gram, final_weight)):
                    gram[new_rows, chunk.rows] += weight * products
                    if chunk.rows != new_rows:
                        gram[chunk.rows, new_rows] += weight * products.T


def _hessian_from_grams(running_gram: Array, final_gram: Array) -> Array:
    """Sum the Gram matrices of the responses over time, overwriting both.

    The responses to two inputs meet in the cost of every later step, with a constant difference
    of lags. So an entry of the Hessian is a cumulative sum along a diagonal of the Gram matrix.
    """
    for lag in range(1, len(running_gram)):
        final_gram[lag, :, 1:] += running_gram[lag - 1, :, :-1]
        running_gram[lag, :, 1:] += running_gram[lag - 1, :, :-1]
    # At the final time, the input of step n has the lag N − n.
    return np.ascontiguousarray(final_gram[::-1, :, ::-1])
