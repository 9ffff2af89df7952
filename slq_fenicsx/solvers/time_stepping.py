"""The route of a simulation without control under a random σ: plain time stepping on the mesh."""

from collections.abc import Iterator

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.engine import Engine, OutputMap, Sampler, SolveReport
from slq_fenicsx.solvers.norms import MomentNorms
from slq_fenicsx.solvers.route import ResourceEstimate, Route
from slq_fenicsx.system.paths import Trajectory
from slq_fenicsx.system.system import State, System

# Paths advance together, in blocks of about this many numbers, which stay in the cache.
_NUMBERS_PER_BLOCK = 2**16
# A time step holds about this many blocks at once.
_WORK_BLOCKS = 8


class TimeStepping(Route):
    """The simulation of each path at full order, which needs nothing of σ and γ.

    It gives no exact cost or statistics. So it is offered only for a random σ, where no route does.
    """

    method = "feedback"
    name = "time stepping"

    def applies(self) -> bool:
        system = self.system
        noise = system.data.noise
        if system.control.exists or not noise.is_random:
            return False
        # A choice of `solver.modes` asks for a basis, if one can hold this noise.
        has_basis = noise.is_separated and not system.has_multiplicative_noise
        return self.settings.modes == "auto" or not has_basis

    def estimate(self) -> ResourceEstimate:
        system = self.system
        block_bytes = 8.0 * _paths_per_block(system) * system.space.size
        solves = system.steps * (self.settings.paths or 1)
        return ResourceEstimate(
            memory=self.solvers.factor_bytes + _WORK_BLOCKS * block_bytes,
            seconds=solves * self.solvers.solve_seconds,
        )

    def solve(self) -> Engine:
        return _TimeSteppingEngine(self.system)


class _TimeSteppingEngine(Engine):
    """An engine that steps the uncontrolled system through time, for a block of paths at once."""

    samples_locally = False

    def __init__(self, system: System) -> None:
        super().__init__(system, SolveReport())
        self.max_paths_per_batch = _paths_per_block(system)

    def trajectory(self, increments: Array) -> Trajectory:
        return self.uncontrolled_trajectory(increments)

    def sampler(self, output_map: OutputMap, paths: int) -> Sampler:
        system = self.system

        def sample(increments: Array) -> tuple[Array, Array]:
            local_costs = np.zeros(len(increments))
            values = []
            for n, (X, V, U) in enumerate(self._march(increments)):
                local_costs += system.stage_cost(n, X, V).values()
                values.append(output_map(X, V, U))
            # From (steps, 3, paths, points) to (paths, steps, 3, points).
            return system.space.sum_over_ranks(local_costs), np.transpose(values, (2, 0, 1, 3))

        return sample

    def summed_squares(self, increments: Array) -> Array:
        return MomentNorms.on_mesh(self.system).summed_over_paths(self._march(increments))

    def _march(self, increments: Array) -> Iterator[State]:
        no_control = self.system.control.effort.space.zeros(len(increments))
        return self.system.march(lambda *_: no_control, increments)


def _paths_per_block(system: System) -> int:
    """Return how many paths advance together."""
    if not system.data.noise.is_separated:
        # Such a σ is projected anew for each path, and takes a field for each of its steps.
        return 1
    return max(1, _NUMBERS_PER_BLOCK // system.space.size)
