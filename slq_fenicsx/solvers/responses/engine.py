"""Paths and statistics as sums of impulse responses."""

from collections.abc import Callable, Container, Iterator

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.engine import Engine, Moments, Report, Sampler, View
from slq_fenicsx.solvers.responses.impulses import FreeMotion, ImpulseResponses
from slq_fenicsx.solvers.responses.quadratic import Affine, QuadraticCost
from slq_fenicsx.system.paths import Trajectory, simulate

_DRIVERS_AT_ONCE = 512


class ResponseEngine(Engine):
    """For controls that are affine in the drivers."""

    def __init__(
        self,
        report: Report,
        responses: ImpulseResponses,
        free: FreeMotion,
        cost: QuadraticCost,
        controls: Affine,
    ) -> None:
        super().__init__(cost.system, report)
        self._chunks = responses.chunks
        self._inputs = responses.inputs
        self._free = free
        self._cost = cost
        self._controls = controls

    def _inputs_of(self, increments: Array) -> Array:
        """Shaped (paths, N, p + r)."""
        controls = self._controls.offset + self._cost.drivers(increments) @ self._controls.gain.T
        controls = controls.reshape(len(increments), self.system.steps, self._cost.controls)
        return np.concatenate(
            [controls, self.system.data.noise.impulse_weights(increments)], axis=2
        )

    def trajectory(self, increments: Array) -> Trajectory:
        controls = self._inputs_of(increments[None])[0, :, : self._cost.controls]
        return simulate(self.system, controls, increments)

    def _seen(self, view: View, of: int) -> Array:
        return np.concatenate([view.state(chunk.read(of)) for chunk in self._chunks])

    def sampler(self, view: View, paths: int) -> Sampler:
        steps = self.system.steps
        width = self._inputs
        p = self._cost.controls
        responses = np.hstack([self._seen(view, of) for of in range(2)])
        free = np.stack([view.state(block) for block in self._free[:2]], axis=1)
        of_controls = view.control(np.eye(p))

        def sample(increments: Array) -> tuple[Array, Array]:
            inputs = self._inputs_of(increments)
            latest_first = inputs[:, ::-1].reshape(len(inputs), steps * width)
            values = np.zeros((len(inputs), steps + 1, 3, free.shape[2]))
            for n in range(steps + 1):
                caused = latest_first[:, (steps - n) * width :] @ responses[: n * width]
                values[:, n, :2] = free[n] + caused.reshape(len(inputs), *free[n].shape)
            values[:, :-1, 2] = inputs[:, :, :p] @ of_controls
            return self._cost.costs(inputs), values

        return sample

    def moments(self, view: View, steps: Container[int]) -> Moments | None:
        return None if self.system.data.noise.random else self._moments(view, steps)

    def _moments(self, view: View, wanted: Container[int]) -> Moments:
        system = self.system
        p = self._cost.controls
        spread = self._cost.spread
        steps = system.steps
        drivers = spread.shape[2]
        # The inputs of the mean, and then those of one standard deviation of each driver.
        inputs = np.zeros((steps + 1, self._inputs, 1 + steps * drivers))
        inputs[:-1, :p, 0] = self._controls.offset.reshape(steps, p)
        inputs[:-1, :p, 1:] = self._controls.gain.reshape(steps, p, -1)
        for n in range(steps):
            inputs[n, p:, 1 + n * drivers : 1 + (n + 1) * drivers] = spread[n]
        inputs[:, :, 1:] *= np.sqrt(system.tau)
        of_controls = view.control(np.eye(p))
        responses = [self._response(view, of) for of in range(2)]
        for n in filter(wanted.__contains__, range(steps + 1)):
            latest_first = inputs[:n][::-1].reshape(n * self._inputs, inputs.shape[2])
            means, variances = np.zeros((2, 3, of_controls.shape[1]))
            for first in range(0, 1 + (n + 1) * drivers, _DRIVERS_AT_ONCE):
                some = slice(first, min(first + _DRIVERS_AT_ONCE, 1 + (n + 1) * drivers))
                caused = [respond(latest_first[:, some].T) for respond in responses]
                for quantity, values in enumerate([*caused, inputs[n, :p, some].T @ of_controls]):
                    if first == 0:
                        means[quantity] = values[0]
                        values = values[1:]
                    variances[quantity] += np.einsum("dp,dp->p", values, values)
            means[:2] += view.state(np.array([self._free.displacement[n], self._free.velocity[n]]))
            yield means, variances

    def _response(self, view: View, of: int) -> Callable[[Array], Array]:
        """From the inputs so far, the latest first, to what they cause."""
        at_points = None if view.on_mesh else self._seen(view, of)

        def parts(inputs: Array) -> Iterator[Array]:
            for chunk in self._chunks:
                if (own := inputs[:, chunk.rows]).size or chunk.rows.start == 0:
                    yield own @ chunk.read(of)[: own.shape[1]]

        if at_points is None:
            return lambda inputs: np.asarray(sum(parts(inputs)))
        return lambda inputs: inputs @ at_points[: inputs.shape[1]]
