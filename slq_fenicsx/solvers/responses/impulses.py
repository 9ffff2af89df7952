"""The system does not change with time, so one sweep gives the response to every input.

The inputs of a step are its p controls, and the r weights of σ's shapes in its kick.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from slq_fenicsx.linalg.store import KeptBlock, OutOfCoreStore
from slq_fenicsx.runtime.arrays import Array, require_finite
from slq_fenicsx.system.paths import ForwardBackwardSweep
from slq_fenicsx.system.system import System

_CHUNK_ROWS = 512


class Chunk(NamedTuple):
    """Displacements and velocities: row l(p + r) + i is l + 1 steps after a unit of input i."""

    rows: slice
    states: tuple[KeptBlock, KeptBlock]

    def read(self, of: int) -> Array:
        return self.states[of][0 : self.rows.stop - self.rows.start]


class FreeMotion(NamedTuple):
    """With no control and no noise: the states, the cost, and its derivative in each input."""

    displacement: Array
    velocity: Array
    cost: float
    gradients: Array

    @classmethod
    def of(cls, system: System) -> "FreeMotion":
        quiet = system.with_data(system.data.without_noise())
        nothing = system.control.effort.space.zeros(1)
        sweep = ForwardBackwardSweep.of(quiet, lambda *_: nothing, quiet.wiener.zeros()[None])
        X, V, U, y = (part[:, 0] for part in sweep)
        gradients = system.space.sum(y @ input_loads(system).T) * system.tau
        return cls(X, V, float(system.running_costs(X, V, U).sum()), gradients)


def input_loads(system: System) -> Array:
    controls = system.control.load(np.eye(system.control.effort.space.size))
    return np.concatenate([controls, system.body.mass(system.data.noise.shapes) / system.tau])


class ImpulseResponses:
    """
    Attributes:
        hessian: Of the state's cost in the inputs, shaped (N, p + r, N, p + r).
        readings: The sensors' signals, shaped (N, p + r, q), at 1 … N steps after each input.
    """

    def __init__(self, system: System, room: float, monitor: Callable[[int], None]) -> None:
        self._system = system
        loads = input_loads(system)
        steps = system.steps
        self.inputs = len(loads)
        self.chunks: list[Chunk] = []
        self.readings = np.empty((steps, self.inputs, len(system.sensors or ())))
        # Half of the room keeps responses, and half is for the few chunks in use.
        shelf = OutOfCoreStore(system.space.comm, room / 2)
        rows = min(_CHUNK_ROWS, room / (2 * 5 * 8 * system.space.size))
        running, final = np.zeros((2, steps * self.inputs, steps * self.inputs))
        for lags, X, V in self._sweep(loads, max(1, int(rows / self.inputs))):
            span = slice(lags.start * self.inputs, lags.stop * self.inputs)
            self.chunks.append(Chunk(span, (shelf.keep(X), shelf.keep(V))))
            self._add_products((X, V), running, final)
            if system.sensors is not None:
                self.readings[lags] = system.sensors.signals(X, V).reshape(
                    self.readings[lags].shape
                )
            monitor(lags.stop)
        shape = (steps, self.inputs) * 2
        self.hessian = require_finite(
            _summed_over_steps(running.reshape(shape), final.reshape(shape))
        )

    def _sweep(self, loads: Array, lags_at_once: int) -> Iterator[tuple[slice, Array, Array]]:
        system = self._system
        X = np.zeros_like(loads)
        V = X
        for first in range(0, system.steps, lags_at_once):
            lags = slice(first, min(first + lags_at_once, system.steps))
            Xs, Vs = (system.space.zeros((lags.stop - first) * len(loads)) for _ in "XV")
            for k in range(lags.stop - first):
                X, V = system.dynamics.step(X, V, load=None if first + k else loads)
                rows = slice(k * len(loads), (k + 1) * len(loads))
                Xs[rows] = X
                Vs[rows] = V
            yield lags, Xs, Vs

    def _add_products(self, newest: tuple[Array, Array], running: Array, final: Array) -> None:
        """Of the newest responses with all so far, in the running and in the final cost."""
        rows = self.chunks[-1].rows
        for term in self._system.terms:
            weighed = term.matrix(newest[term.of])
            for chunk in self.chunks:
                products = self._system.space.sum(weighed @ chunk.read(term.of).T)
                for gram, weight in ((running, term.weights[0]), (final, term.weights[-1])):
                    gram[rows, chunk.rows] += weight * products
                    if chunk.rows != rows:
                        gram[chunk.rows, rows] += weight * products.T


def _summed_over_steps(running: Array, final: Array) -> Array:
    """Two inputs meet at every later step, so their product is a sum along a diagonal of lags."""
    for lag in range(1, len(running)):
        final[lag, :, 1:] += running[lag - 1, :, :-1]
        running[lag, :, 1:] += running[lag - 1, :, :-1]
    # The input of step n has the lag N − n at the end.
    return np.ascontiguousarray(final[::-1, :, ::-1])
