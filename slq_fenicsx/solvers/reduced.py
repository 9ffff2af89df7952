"""The engine of a reduced model: paths are computed in coordinates, and lifted only on request."""

from collections.abc import Container, Iterator
from functools import cached_property

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.basis import Basis
from slq_fenicsx.solvers.covariance import StepCovariances, closed_loop_covariances
from slq_fenicsx.solvers.engine import (
    QUANTITIES,
    Engine,
    OutputMap,
    PointMoments,
    Sampler,
    SolveReport,
)
from slq_fenicsx.solvers.norms import ENERGY, MOMENTS, MomentNorms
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
        self._mean_squares: Array | None = None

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

    def moments(self, output_map: OutputMap, steps: Container[int]) -> PointMoments | None:
        if not isinstance(self._policy, AffineFeedback) or self.system.data.noise.is_random:
            return None
        bases = self._bases_at_points(output_map)
        return (
            _moments_at_points(bases, means, covariances)
            for n, (means, covariances) in enumerate(self._means_and_covariances(self._policy))
            if n in steps
        )

    def _means_and_covariances(
        self, policy: AffineFeedback
    ) -> Iterator[tuple[State, StepCovariances]]:
        """Yield both at steps 0 … N. The sweep is costly, so it also records the mean squares."""
        norms = self._norms
        mean_path = policy.march(self.system.wiener.zeros()[None])
        rows = []
        for means, covariances in zip(mean_path, closed_loop_covariances(policy), strict=True):
            rows.append(norms.of_rows(*means)[0] + covariances.traces(norms))
            yield means, covariances
        self._mean_squares = np.array(rows)

    def mean_squares(self) -> Array | None:
        if not isinstance(self._policy, AffineFeedback) or self.system.data.noise.is_random:
            return None
        if self._mean_squares is None:
            for _ in self._means_and_covariances(self._policy):
                pass
        assert self._mean_squares is not None
        return self._mean_squares + self._beyond_the_basis

    def summed_squares(self, increments: Array) -> Array:
        total = len(increments) * self._beyond_the_basis
        batch_size = self._policy.paths_per_batch
        for first in range(0, len(increments), batch_size):
            states = self._policy.march(increments[first : first + batch_size])
            total += self._norms.summed_over_paths(states)
        return total

    @cached_property
    def _norms(self) -> MomentNorms:
        return MomentNorms.on_basis(self.system, self._policy.system, self._states)

    @cached_property
    def _beyond_the_basis(self) -> Array:
        """The part of the table of `MOMENTS` that a Krylov basis of decoupled modes misses.

        Sums over its Ritz pairs are a Gauss rule in θ = 1/(1 + λ/shift). The strain energy of X₀
        has a pole at θ = 0, and a rough X₀ has most of that energy near it. So the pole's term is
        integrated exactly: as λ → ∞, a step multiplies X by (2b − τ)/(2b + τ), where b is the
        Rayleigh coefficient of the stiffness.
        """
        full = self.system
        reduced = self._policy.system
        table = np.zeros((full.steps + 1, len(MOMENTS)))
        has_initial_state = len(reduced.data.initial.shapes) > 0
        if full.plant.decouples and has_initial_state and reduced.space.size < full.space.size:
            (exact,) = full.body.stiffness.squared_norms(full.data.initial[:1])
            (in_basis,) = reduced.body.stiffness.squared_norms(reduced.data.initial[:1])
            b = full.body.rayleigh_stiffness
            decay = ((2 * b - full.tau) / (2 * b + full.tau)) ** 2
            table[:, ENERGY] = (exact - in_basis) / 2 * decay ** np.arange(full.steps + 1)
        return table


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
