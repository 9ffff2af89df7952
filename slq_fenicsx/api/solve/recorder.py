"""The outputs that are recorded of each path: probe values, actuator controls and readings."""

import numpy as np
from numpy.typing import ArrayLike

from slq_fenicsx.api.records import Samples
from slq_fenicsx.fem.discretisation import Discretisation
from slq_fenicsx.fem.probes import Probes
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.engine import CONTROL, OutputMap
from slq_fenicsx.system.cost import DISPLACEMENT, VELOCITY


class PathRecorder:
    """An adapter that shows probes, actuators and sensors to an engine as one set of points.

    Attributes:
        output_map: The map to one column for each probe, then each actuator, then each sensor.
        column_count: The number of those columns.
        probe_output_map: The map to the probes alone.
    """

    def __init__(self, discrete: Discretisation, points: ArrayLike) -> None:
        self._system = discrete.system
        self._probes = Probes(discrete.space, points)
        self._actuator_count = len(discrete.problem.actuators)
        self._sensor_count = len(self._system.sensors or ())

        first_actuator = len(self._probes)
        first_sensor = first_actuator + self._actuator_count
        self.column_count = first_sensor + self._sensor_count
        self._probe_columns = slice(0, first_actuator)
        self._actuator_columns = slice(first_actuator, first_sensor)
        self._sensor_columns = slice(first_sensor, self.column_count)

        self.output_map = OutputMap(state=self._state_columns, control=self._control_columns)
        self.probe_output_map = OutputMap(
            state=self._probes, control=self._control_at_probes, point_loads=self._probes.as_block
        )

    def _control_at_probes(self, controls: Array) -> Array:
        return self._probes(self._system.control.field(controls))

    def _state_columns(self, block: Array) -> Array:
        values = np.zeros((len(block), self.column_count))
        values[:, self._probe_columns] = self._probes(block)
        if self._system.sensors is not None:
            values[:, self._sensor_columns] = self._system.sensors.apply_rows(block)
        return values

    def _control_columns(self, controls: Array) -> Array:
        values = np.zeros((len(controls), self.column_count))
        values[:, self._probe_columns] = self._control_at_probes(controls)
        values[:, self._actuator_columns] = controls[:, : self._actuator_count]
        return values

    def samples(self, costs: Array, values: Array, increments: Array) -> Samples:
        """Sort a sampler's values into `Samples`, and add the measurement noise to the readings.

        `values` has the shape (paths, N + 1, 3, columns). Its third axis runs over displacement,
        velocity and control.
        """
        displacement = values[:, :, DISPLACEMENT]
        velocity = values[:, :, VELOCITY]
        # Controls, readings and goals exist at steps 0 … N−1 only.
        control = values[:, :-1, CONTROL]
        # An engine that simulates the filters appends the signals of the sensors and the goals.
        filtered = displacement[:, :-1, self.column_count :]
        readings, goals = np.split(filtered, [self._sensor_count], axis=2)
        sensors = self._system.sensors
        if sensors is not None:
            if filtered.shape[2] == 0:
                readings = sensors.select_readings(
                    displacement[:, :-1, self._sensor_columns],
                    velocity[:, :-1, self._sensor_columns],
                )
            readings = readings + sensors.measurement_noise(increments, self._system.tau)
        return Samples(
            costs=costs,
            displacement=displacement[..., self._probe_columns],
            velocity=velocity[..., self._probe_columns],
            control=control[..., self._probe_columns],
            actuators=control[..., self._actuator_columns],
            readings=readings,
            goals=goals,
        )
