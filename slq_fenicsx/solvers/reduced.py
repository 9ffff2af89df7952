"""The engine of a reduced model: paths are computed in coordinates, and lifted only on request."""

from collections.abc import Container

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.basis import Basis
from slq_fenicsx.solvers.covariance import StepCovariances, closed_loop_covariances
from slq_fenicsx.solvers.engine import QUANTITIES, Engine, Moments, OutputMap, Sampler, SolveReport
from slq_fenicsx.solvers.policy import AffineFeedback, Policy
from slq_fenicsx.system.paths import DeferredBlock, Trajectory
from slq_fenicsx.system.system import State, System


class ReducedEngine(Engine):
    """An engine that runs a policy on the Galerkin projection of the system.

    Args:
        system: The full-order system.
        policy: The control of the reduced system.
        states: The basis of displacements and velocities.
        controls: The basis of controls.
    """

    def __init__(
        self, system: System, report: SolveReport, policy: Policy, states: Basis, controls: Basis
    ) -> None:
        super().__init__(system, report)
        self._policy = policy
        self._states = states
        self._controls = controls

    def trajectory(self, increments: Array) -> Trajectory:
        path = self._policy.trajectory(increments)
        control = self._controls.lift(path.control)
        displacement = self._states.lift(path.displacement)
        velocity = self._states.lift(path.velocity)
        return Trajectory(displacement, velocity, control, self._adjoint(path))

    def _adjoint(self, path: Trajectory) -> Array | DeferredBlock | None:
        """Lift the adjoint of a reduced path, if it has one."""
        if isinstance(path.adjoint, np.ndarray):
            return self._states.lift(path.adjoint)
        return None

    def _bases_at_points(self, output_map: OutputMap) -> list[Basis]:
        """Evaluate the basis of each of `QUANTITIES` at the output points."""
        states = self._states.mapped(output_map.state)
        controls = self._controls.mapped(output_map.control)
        return [states, states, controls]

    def sampler(self, output_map: OutputMap, paths: int) -> Sampler:
        output_matrices = [basis.vectors() for basis in self._bases_at_points(output_map)]
        points = output_matrices[0].shape[1]
        batch_size = self._policy.paths_per_batch

        def sample(increments: Array) -> tuple[Array, Array]:
            costs = np.empty(len(increments))
            values = np.empty((len(increments), self.system.steps + 1, len(QUANTITIES), points))
            for first in range(0, len(increments), batch_size):
                batch = slice(first, first + batch_size)
                costs[batch] = self._sample_batch(increments[batch], output_matrices, values[batch])
            return costs, values

        return sample

    def _sample_batch(self, increments: Array, output_matrices: list[Array], out: Array) -> Array:
        """Return the costs of some paths, and write their values at the points into `out`."""
        reduced = self._policy.system
        costs = np.zeros(len(increments))
        for n, state in enumerate(self._policy.march(increments)):
            for quantity, coordinates in enumerate(state):
                out[:, n, quantity] = coordinates @ output_matrices[quantity]
            state_costs = reduced.stage_cost(n, state.displacement, state.velocity).values()
            costs += state_costs + reduced.control_costs(state.control)
        return costs

    def moments(self, output_map: OutputMap, steps: Container[int]) -> Moments | None:
        if not isinstance(self._policy, AffineFeedback) or self.system.data.noise.is_random:
            return None
        bases = self._bases_at_points(output_map)
        mean_path = self._policy.march(self.system.wiener.zeros()[None])
        by_step = zip(mean_path, closed_loop_covariances(self._policy), strict=True)
        return (
            _moments_at_points(bases, means, covariances)
            for n, (means, covariances) in enumerate(by_step)
            if n in steps
        )


def _moments_at_points(
    bases: list[Basis], means: State, covariances: StepCovariances
) -> tuple[Array, Array]:
    """Turn the means and covariances of coordinates into means and variances at the points."""
    point_means = []
    point_variances = []
    for basis, mean, covariance in zip(bases, means, covariances, strict=True):
        point_means.append(basis.lift(mean))
        point_variances.append(covariance.pointwise_variance(basis))
    return np.concatenate(point_means), np.array(point_variances)
