"""What is recorded of each path: values at probes, the actuators' controls, and the readings."""

import numpy as np
from numpy.typing import ArrayLike

from slq_fenicsx.api.records import Samples
from slq_fenicsx.fem.discretisation import Discretisation
from slq_fenicsx.fem.probes import Probes
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.engine import View


class PathRecorder:
    """Engines see all three as the points of one view."""

    def __init__(self, discrete: Discretisation, points: ArrayLike) -> None:
        self._system = discrete.system
        self._probes = Probes(discrete.space, points)
        self._actuators = len(discrete.problem.actuators)
        self.at_probes = View(self._probes, self._control_at_probes)
        self.view = View(self._state, self._control)
        self.columns = len(self._probes) + self._actuators + len(self._system.sensors or ())

    def _control_at_probes(self, controls: Array) -> Array:
        return self._probes(self._system.control.field(controls))

    def _state(self, block: Array) -> Array:
        values = np.zeros((len(block), self.columns))
        sensors = self._system.sensors
        values[:, : len(self._probes)] = self._probes(block)
        if sensors is not None:
            values[:, -len(sensors) :] = sensors.on(block)
        return values

    def _control(self, controls: Array) -> Array:
        values = np.zeros((len(controls), self.columns))
        probes = len(self._probes)
        values[:, :probes] = self._control_at_probes(controls)
        values[:, probes : probes + self._actuators] = controls[:, : self._actuators]
        return values

    def samples(self, costs: Array, values: Array, increments: Array) -> Samples:
        """From the view's values, shaped (paths, N+1, 3, columns)."""
        ends = np.cumsum([len(self._probes), self._actuators, len(self._system.sensors or ())])
        probed, driven, sensed, filtered = np.split(values[:, :-1], ends, axis=3)
        readings, goals = np.split(filtered[:, :, 0], [sensed.shape[3]], axis=2)
        if (sensors := self._system.sensors) is not None:
            readings = (
                readings if filtered.shape[3] else sensors.choose(sensed[:, :, 0], sensed[:, :, 1])
            )
            readings = readings + sensors.errors(increments, self._system.tau)
        X, V = (values[:, :, of, : len(self._probes)] for of in range(2))
        return Samples(costs, X, V, probed[:, :, 2], driven[:, :, 2], readings, goals)
