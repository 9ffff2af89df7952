"""The mean at full order, so that the modes need carry only the additive noise."""

from collections.abc import Container

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.engine import Engine, Moments, Sampler, View
from slq_fenicsx.system.sweeps import Trajectory
from slq_fenicsx.system.system import System


class AroundMean(Engine):
    """The optimal path without noise, plus an engine's for the noise alone."""

    def __init__(self, system: System, mean: Trajectory, deviation: Engine) -> None:
        super().__init__(system, deviation.report)
        self._mean, self._deviation = mean, deviation

    def trajectory(self, increments: Array) -> Trajectory:
        path = self._deviation.trajectory(increments)
        path.displacement += self._mean.displacement
        path.velocity += self._mean.velocity
        path.control += self._mean.control
        return path

    def sampler(self, view: View) -> Sampler:
        system, noise = self.system, self.system.data.noise
        deviations, seen = self._deviation.sampler(view), view.along(self._mean)
        mean_cost = self._mean.cost(system)
        # The two costs add up, but for the mean's derivative in each kick: its adjoint, −αUₙ.
        slopes = -system.alpha * system.dynamics.mass.inner(noise.shapes, self._mean.control).T

        def sample(increments: Array) -> tuple[Array, Array]:
            costs, values = deviations(increments)
            costs += mean_cost + np.tensordot(noise.kick_weights(increments), slopes)
            return costs, values + seen

        return sample

    def moments(self, view: View, steps: Container[int]) -> Moments | None:
        if (deviations := self._deviation.moments(view, steps)) is None:
            return None
        means = (mean for n, mean in enumerate(view.along(self._mean)) if n in steps)
        return ((mean, variance) for mean, (_, variance) in zip(means, deviations, strict=True))
