"""Samples and statistics as convolutions of the inputs with the impulse responses."""

from collections.abc import Callable, Container, Iterable, Iterator
from functools import partial

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.engine import (
    CONTROL,
    QUANTITIES,
    Engine,
    OutputMap,
    PointMoments,
    Sampler,
    SolveReport,
)
from slq_fenicsx.solvers.norms import MomentNorms
from slq_fenicsx.solvers.responses.impulses import FreeResponse, ImpulseResponses
from slq_fenicsx.solvers.responses.moments import variance_table
from slq_fenicsx.solvers.responses.quadratic import AffineMap, QuadraticCost
from slq_fenicsx.system.cost import DISPLACEMENT, VELOCITY
from slq_fenicsx.system.paths import Trajectory, simulate

# Variances are summed over this many drivers at a time, each of which takes a field of memory.
_DRIVERS_PER_BATCH = 512


class ResponseEngine(Engine):
    """An engine for controls that are an affine function of the drivers."""

    def __init__(
        self,
        report: SolveReport,
        responses: ImpulseResponses,
        free: FreeResponse,
        cost: QuadraticCost,
        controls: AffineMap,
    ) -> None:
        super().__init__(cost.system, report)
        self._chunks = responses.chunks
        self._input_count = responses.input_count
        self._actuator_count = cost.actuator_count
        self._free = free
        self._cost = cost
        self._controls = controls

    def _inputs(self, increments: Array) -> Array:
        """Return the controls and the weights of σ's shapes, with shape (paths, N, p + r)."""
        controls = self._controls.offset + self._cost.drivers(increments) @ self._controls.gain.T
        controls = controls.reshape(len(increments), self.system.steps, self._actuator_count)
        noise_weights = self.system.data.noise.impulse_weights(increments)
        return np.concatenate([controls, noise_weights], axis=2)

    def trajectory(self, increments: Array) -> Trajectory:
        inputs = self._inputs(increments[None])[0]
        return simulate(self.system, inputs[:, : self._actuator_count], increments)

    def _responses_at_points(self, output_map: OutputMap, variable: int) -> Array:
        """Evaluate all responses of one state variable, with shape (N(p + r), points)."""
        return np.concatenate([output_map.state(chunk.read(variable)) for chunk in self._chunks])

    def sampler(self, output_map: OutputMap, paths: int) -> Sampler:
        steps = self.system.steps
        p = self._actuator_count
        responses_of = partial(self._responses_at_points, output_map)
        responses = np.hstack([responses_of(DISPLACEMENT), responses_of(VELOCITY)])
        free_states = (self._free.displacement, self._free.velocity)
        free = np.stack([output_map.state(block) for block in free_states], axis=1)
        points = free.shape[2]
        unit_controls = output_map.control(np.eye(p))

        def sample(increments: Array) -> tuple[Array, Array]:
            count = len(increments)
            inputs = self._inputs(increments)
            # Reversed in time, the inputs before a step line up with the lags 1, 2, ….
            latest_first = inputs[:, ::-1].reshape(count, steps * self._input_count)
            values = np.zeros((count, steps + 1, len(QUANTITIES), points))
            for n in range(steps + 1):
                past_inputs = latest_first[:, (steps - n) * self._input_count :]
                forced = past_inputs @ responses[: n * self._input_count]
                values[:, n, :CONTROL] = free[n] + forced.reshape(count, *free[n].shape)
            values[:, :-1, CONTROL] = inputs[:, :, :p] @ unit_controls
            return self._cost.path_costs(inputs), values

        return sample

    def moments(self, output_map: OutputMap, steps: Container[int]) -> PointMoments | None:
        if self.system.data.noise.is_random:
            return None
        return self._exact_moments(output_map, steps)

    def mean_squares(self) -> Array | None:
        if self.system.data.noise.is_random:
            return None
        expansion = self._input_expansion()[:-1]
        deviations = expansion.reshape(-1, expansion.shape[2])[:, 1:]
        covariance = deviations @ deviations.T
        del expansion, deviations
        return self._mean_squares_from_covariance(covariance)

    def sampled_mean_squares(self, batches: Iterable[Array]) -> Array:
        """Estimate the covariance of the inputs about their exact mean, which needs no fields."""
        size = self.system.steps * self._input_count
        mean_inputs = self._inputs(self.system.wiener.zeros()[None])
        covariance = np.zeros((size, size))
        paths = 0
        for increments in batches:
            deviations = (self._inputs(increments) - mean_inputs).reshape(len(increments), size)
            covariance += deviations.T @ deviations
            paths += len(increments)
        covariance /= paths
        return self._mean_squares_from_covariance(covariance)

    def _mean_squares_from_covariance(self, input_covariance: Array) -> Array:
        """Return the table of `MOMENTS`, given the covariance of the inputs of all steps."""
        system = self.system
        by_step = input_covariance.reshape(2 * (system.steps, self._input_count))
        mean_path = self.trajectory(system.wiener.zeros())
        of_mean = MomentNorms.on_mesh(system).along_path(mean_path)
        return of_mean + variance_table(system, self._chunks, by_step)

    def _input_expansion(self) -> Array:
        """Return the inputs at steps 0 … N, with shape (N + 1, p + r, 1 + drivers).

        Column 0 is their mean. Each other column is their response to one standard deviation of
        one driver. The drivers are independent, so the squares of those add up to the variance.
        """
        steps = self.system.steps
        p = self._actuator_count
        drivers = self._cost.drivers_per_step
        expansion = np.zeros((steps + 1, self._input_count, 1 + steps * drivers))
        expansion[:-1, :p, 0] = self._controls.offset.reshape(steps, p)
        expansion[:-1, :p, 1:] = self._controls.gain.reshape(steps, p, -1)
        for n in range(steps):
            own_drivers = slice(1 + n * drivers, 1 + (n + 1) * drivers)
            expansion[n, p:, own_drivers] = self._cost.driver_to_weights[n]
        expansion[:, :, 1:] *= np.sqrt(self.system.tau)
        return expansion

    def _exact_moments(self, output_map: OutputMap, steps: Container[int]) -> PointMoments:
        p = self._actuator_count
        expansion = self._input_expansion()
        unit_controls = output_map.control(np.eye(p))
        points = unit_controls.shape[1]
        forced_displacement = self._convolution(output_map, DISPLACEMENT)
        forced_velocity = self._convolution(output_map, VELOCITY)
        for n in range(self.system.steps + 1):
            if n not in steps:
                continue
            latest_first = expansion[:n][::-1].reshape(n * self._input_count, expansion.shape[2])
            means, variances = np.zeros((2, len(QUANTITIES), points))
            # The drivers of later steps have no effect yet.
            active_columns = 1 + (n + 1) * self._cost.drivers_per_step
            for first in range(0, active_columns, _DRIVERS_PER_BATCH):
                columns = slice(first, min(first + _DRIVERS_PER_BATCH, active_columns))
                past_inputs = latest_first[:, columns].T
                X = forced_displacement(past_inputs)
                V = forced_velocity(past_inputs)
                U = expansion[n, :p, columns].T @ unit_controls
                for quantity, values in enumerate((X, V, U)):
                    deviations = values
                    if first == 0:
                        means[quantity] = values[0]
                        deviations = values[1:]
                    variances[quantity] += np.einsum("dp,dp->p", deviations, deviations)
            free_state = np.array([self._free.displacement[n], self._free.velocity[n]])
            means[:CONTROL] += output_map.state(free_state)
            yield means, variances

    def _convolution(self, output_map: OutputMap, variable: int) -> Callable[[Array], Array]:
        """Return the map from rows of past inputs, latest first, to one forced state variable."""
        if not output_map.is_on_mesh:
            at_points = self._responses_at_points(output_map, variable)
            return lambda inputs: inputs @ at_points[: inputs.shape[1]]

        # On the mesh the responses may not fit into memory, so they are read chunk by chunk.
        def chunk_contributions(inputs: Array) -> Iterator[Array]:
            for chunk in self._chunks:
                chunk_inputs = inputs[:, chunk.rows]
                # The first chunk gives the sum its shape, even if there are no inputs yet.
                if chunk_inputs.size or chunk.rows.start == 0:
                    yield chunk_inputs @ chunk.read(variable)[: chunk_inputs.shape[1]]

        return lambda inputs: np.asarray(sum(chunk_contributions(inputs)))
