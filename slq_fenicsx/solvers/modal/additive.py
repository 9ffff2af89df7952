"""Optimal paths for γ = 0, by superposition of the mean and the responses to groups of σ's shapes.

With the noise increment ηₙ = Σᵢ σₙ,ᵢ ΔWₙ,ᵢ, and gₙ from the Riccati recursion, a path costs exactly

    the optimum without noise + Σₙ [ −α (Uₙ, ηₙ) + ½ (ηₙ, gₙηₙ) ].

So its cost needs only the control's inner products with σ's shapes. These are linear in the weights
of the shapes in ηₙ, as are the values at points. For many paths it pays to form that matrix.
"""

from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.solvers.basis import Basis
from slq_fenicsx.solvers.engine import QUANTITIES, Engine, Moments, OutputMap, Sampler, SolveReport
from slq_fenicsx.solvers.modal.riccati import ModalRiccati
from slq_fenicsx.solvers.reduced import ReducedEngine
from slq_fenicsx.system.data import FieldSeries
from slq_fenicsx.system.paths import Trajectory
from slq_fenicsx.system.system import State, System

# One mode's step, by elementwise operations, takes as long as so many flops in a matrix product.
_FLOPS_PER_MODE_STEP = 400
# A response matrix that takes fewer flops than this is formed however few the paths are.
_NEGLIGIBLE_FLOPS = 2e9
# Every rank holds the response matrices. They take at most a quarter of its part of the memory
# budget, and at most this many bytes.
_MATRIX_BUDGET_DIVISOR = 4
_MAX_MATRIX_BYTES = 2**29


@dataclass(frozen=True)
class GroupOptimum:
    """The optimal feedback for one group of the data, on that group's modal basis.

    Attributes:
        policy: The feedback of each mode.
        basis: The mode shapes.
        sigma_indices: The indices of the shapes of σ that belong to the group.
        sigma_products: The modes' inner products with all shapes of σ, of shape (modes, shapes).
    """

    policy: ModalRiccati
    basis: Basis
    sigma_indices: Indices
    sigma_products: Array


class AdditiveEngine(Engine):
    """An engine that adds up the optimal paths of several groups of the data.

    Args:
        groups: The optimum of each group.
        mean: The optimal path at full order for the data that no group has, if there are any.
        budget: The memory budget in bytes.

    Attributes:
        noiseless_cost: The optimal cost if every increment is zero.
    """

    def __init__(
        self,
        system: System,
        report: SolveReport,
        groups: list[GroupOptimum],
        mean: Trajectory | None,
        budget: float,
    ) -> None:
        super().__init__(system, report)
        self._groups = groups
        self._mean = mean
        matrix_budget = budget / (_MATRIX_BUDGET_DIVISOR * system.space.comm.size)
        self._matrix_bytes_per_group = min(matrix_budget, _MAX_MATRIX_BYTES) / len(groups)
        self._engines = [
            ReducedEngine(system, report, group.policy, states=group.basis, controls=group.basis)
            for group in groups
        ]
        self.noiseless_cost = sum(group.policy.noiseless_cost for group in groups)
        if mean is not None:
            self.noiseless_cost += mean.cost(system)

    def _partial_paths(self, increments: Array) -> Iterator[Trajectory]:
        """Yield the path of each group, and then the full-order mean."""
        for engine in self._engines:
            yield engine.trajectory(increments)
        if self._mean is not None:
            yield self._mean

    def trajectory(self, increments: Array) -> Trajectory:
        parts = self._partial_paths(increments)
        path = next(parts)
        for part in parts:
            path.displacement += part.displacement
            path.velocity += part.velocity
            path.control += part.control
        return path

    def sampler(self, output_map: OutputMap, paths: int) -> Sampler:
        system = self.system
        noise = system.data.noise
        noise_to_outputs = [
            _GroupOutputs(group, output_map).fastest_map(paths, self._matrix_bytes_per_group)
            for group in self._groups
        ]
        impulse_hessians = self._impulse_hessians()
        mean_outputs = self._mean_outputs(output_map)

        def sample(increments: Array) -> tuple[Array, Array]:
            weights = noise.impulse_weights(increments)
            outputs = mean_outputs
            for group, group_outputs in zip(self._groups, noise_to_outputs, strict=True):
                outputs = outputs + group_outputs(weights[..., group.sigma_indices])
            value_count = outputs.shape[2] - len(noise.shapes)
            values, control_products = np.split(outputs, [value_count], axis=2)

            # Step n adds (ηₙ, ½ gₙηₙ − αUₙ) to the cost.
            hessian_times_weights = (weights.swapaxes(0, 1) @ impulse_hessians).swapaxes(0, 1)
            cost_factors = hessian_times_weights / 2 - system.alpha * control_products[:, :-1]
            costs = self.noiseless_cost + np.einsum("pns,pns->p", cost_factors, weights)
            points = value_count // len(QUANTITIES)
            return costs, values.reshape(*values.shape[:2], len(QUANTITIES), points)

        return sample

    def _impulse_hessians(self) -> Array:
        """Return the products (σⱼ, gₙσₖ) of σ's shapes, with shape (N, shapes, shapes)."""
        shape_count = len(self.system.data.noise.shapes)
        hessians = np.zeros((self.system.steps, shape_count, shape_count))
        for group in self._groups:
            modal_shapes = group.policy.system.data.noise.shapes
            hessians[:, group.sigma_indices] = [
                g * modal_shapes @ group.sigma_products for g in group.policy.impulse_costs
            ]
        return hessians

    def _mean_outputs(self, output_map: OutputMap) -> Array:
        """Return the outputs of the full-order mean, laid out like those of `_GroupOutputs`."""
        if self._mean is None:
            return np.zeros(())
        system = self.system
        control_products = system.body.mass.inner(system.data.noise.shapes, self._mean.control).T
        values = output_map.along_path(self._mean).reshape(system.steps + 1, -1)
        return np.hstack([values, np.pad(control_products, ((0, 1), (0, 0)))])

    def moments(self, output_map: OutputMap, steps: Container[int]) -> Moments | None:
        if self.system.data.noise.is_random:
            return None
        # The groups have independent noise components, so their variances add, as their means do.
        parts = [engine.moments(output_map, steps) or iter(()) for engine in self._engines]
        if self._mean is not None:
            mean_values = output_map.along_path(self._mean)
            parts.append((mean, 0 * mean) for n, mean in enumerate(mean_values) if n in steps)
        return (tuple(np.sum(moments, axis=0)) for moments in zip(*parts, strict=True))


class _GroupOutputs:
    """The affine map from a group's noise to the outputs of its optimal path.

    The input holds the weights of the group's shapes in each noise increment, with shape
    (paths, N, shapes). The outputs have shape (paths, N + 1, outputs). They are X, V and U at the
    points, and then the inner products of U with all shapes of σ.
    """

    def __init__(self, group: GroupOptimum, output_map: OutputMap) -> None:
        self._policy = group.policy
        self._system = group.policy.system
        at_points = group.basis.mapped(output_map.state).vectors()
        # One matrix for each of X, V and U, which maps its modal coordinates to its outputs.
        self._output_matrices = at_points, at_points, np.hstack([at_points, group.sigma_products])
        self._output_count = sum(matrix.shape[1] for matrix in self._output_matrices)

    def fastest_map(self, paths: int, max_bytes: float) -> Callable[[Array], Array]:
        """Return the map as a matrix product if that saves flops and fits, or else as marching."""
        steps = self._system.steps
        shapes, modes = self._system.data.noise.shapes.shape
        outputs = self._output_count
        matrix_entries = steps**2 * shapes * outputs
        flops_to_march = steps * modes * (_FLOPS_PER_MODE_STEP + 2 * (shapes + outputs))
        flops_saved = paths * (flops_to_march - 2 * matrix_entries)
        flops_to_form = modes * (steps**2 * _FLOPS_PER_MODE_STEP / 2 + matrix_entries)
        matrix_bytes = 8 * (matrix_entries + modes * shapes * outputs)
        if flops_to_form < max(flops_saved, _NEGLIGIBLE_FLOPS) and matrix_bytes < max_bytes:
            return self._matrix_map()
        return self._march

    def _outputs(self, state: State) -> Array:
        pairs = zip(state, self._output_matrices, strict=True)
        return np.hstack([coordinates @ matrix for coordinates, matrix in pairs])

    def _march(self, weights: Array) -> Array:
        """Compute the outputs by stepping every mode of every path through time."""
        system = self._system
        batch_size = self._policy.paths_per_batch
        outputs = np.empty((len(weights), system.steps + 1, self._output_count))
        for first in range(0, len(weights), batch_size):
            batch = slice(first, first + batch_size)
            batch_weights = weights[batch]
            noise = FieldSeries(batch_weights.swapaxes(0, 1), system.data.noise.shapes)
            impulses = system.impulses_with_source(noise.__getitem__)
            states = system.march_with_impulses(self._policy.control, impulses, len(batch_weights))
            for n, state in enumerate(states):
                outputs[batch, n] = self._outputs(state)
        return outputs

    def _matrix_map(self) -> Callable[[Array], Array]:
        """Form the response matrix, and return the map that applies it."""
        steps = self._system.steps
        shape_count = len(self._system.data.noise.shapes)
        mean = self._march(np.zeros((1, steps, shape_count)))[0]
        matrix = self._response_matrix().reshape(steps * shape_count, mean.size)

        def apply(weights: Array) -> Array:
            paths = len(weights)
            outputs = (weights.reshape(paths, len(matrix)) @ matrix).reshape(paths, *mean.shape)
            outputs += mean
            return outputs

        return apply

    def _response_matrix(self) -> Array:
        """Return the closed-loop impulse responses, with shape (N, shapes, N + 1, outputs).

        Entry [j, s, n] holds the outputs at step n after a unit impulse of shape s at step j.
        """
        system = self._system
        shapes = system.data.noise.shapes
        steps = system.steps
        modes = system.space.size
        # For each mode, its coordinate in each shape times its part in each output.
        participations = []
        for output_matrix in self._output_matrices:
            outer = shapes.T[:, :, None] * output_matrix[:, None]
            participations.append(outer.reshape(modes, len(shapes) * output_matrix.shape[1]))

        matrix = np.zeros((steps, len(shapes), steps + 1, self._output_count))
        # Row j is each mode's response to a unit impulse at step j.
        X, V, U = np.zeros((3, steps, modes))
        for n in range(1, steps + 1):
            loads = system.control.load(U[:n])
            loads[n - 1] = 1 / system.tau
            X[:n], V[:n] = system.dynamics.step(X[:n], V[:n], load=loads)
            U[:n] = self._policy.gain(n, X[:n], V[:n]) if n < steps else 0.0
            outputs = []
            for quantity, responses in enumerate((X, V, U)):
                output_count = self._output_matrices[quantity].shape[1]
                product = responses[:n] @ participations[quantity]
                outputs.append(product.reshape(n, len(shapes), output_count))
            matrix[:n, :, n] = np.concatenate(outputs, axis=2)
        return matrix
