"""Optimal paths for γ = 0, by superposition of the mean and the responses to groups of σ's shapes.

With the noise increment ηₙ = Σᵢ σₙ,ᵢ ΔWₙ,ᵢ, and gₙ from the Riccati recursion, a path costs exactly

    the optimum without noise + Σₙ [ −(Yₙ, ηₙ) + ½ (ηₙ, gₙηₙ) ].

Y is the adjoint state. It equals αU, and without a control `UncontrolledAdjoint` gives Y/α in place
of U. So a path's cost needs only the inner products of U with σ's shapes. These are linear in the
weights of the shapes in ηₙ, as are the values at points. For many paths, that matrix is formed.
"""

from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.solvers.basis import Basis
from slq_fenicsx.solvers.engine import (
    QUANTITIES,
    Engine,
    OutputMap,
    PointMoments,
    Sampler,
    SolveReport,
)
from slq_fenicsx.solvers.modal.engine import ModalEngine
from slq_fenicsx.solvers.modal.impulse_responses import FLOPS_PER_MODE_STEP, responses_at_outputs
from slq_fenicsx.solvers.modal.riccati import ModalRiccati, UncontrolledAdjoint
from slq_fenicsx.solvers.norms import MomentNorms
from slq_fenicsx.system.data import FieldSeries
from slq_fenicsx.system.paths import Trajectory
from slq_fenicsx.system.system import State, System

# A matrix that takes fewer flops and bytes than these is formed however few the paths are.
_NEGLIGIBLE_FLOPS = 2e9
_NEGLIGIBLE_BYTES = 2**24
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


@dataclass(frozen=True)
class _MatrixAllowance:
    """The memory that may go to a matrix which speeds up sampling.

    Attributes:
        max_bytes: The memory for all matrices of one kind.
        fraction: The part of it that this matrix may take.
    """

    max_bytes: float
    fraction: float = 1.0

    def admits(self, matrix_bytes: float, flops_to_form: float, flops_saved: float) -> bool:
        """Return whether a matrix fits, and either pays for itself or costs next to nothing."""
        is_negligible = (
            flops_to_form < _NEGLIGIBLE_FLOPS and matrix_bytes < self.fraction * _NEGLIGIBLE_BYTES
        )
        fits = matrix_bytes < self.fraction * self.max_bytes
        return fits and (is_negligible or flops_to_form < flops_saved)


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
        self._matrix_bytes = min(matrix_budget, _MAX_MATRIX_BYTES)
        self._engines = [ModalEngine(system, report, group.policy, group.basis) for group in groups]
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
        allowance = _MatrixAllowance(self._matrix_bytes, fraction=1 / len(self._groups))
        noise_to_outputs = [
            _GroupOutputs(group, output_map).fastest_map(paths, allowance) for group in self._groups
        ]
        apply_impulse_hessians = self._fastest_hessian_map(paths)
        mean_outputs = self._mean_outputs(output_map)

        def sample(increments: Array) -> tuple[Array, Array]:
            weights = noise.impulse_weights(increments)
            outputs = mean_outputs
            for group, group_outputs in zip(self._groups, noise_to_outputs, strict=True):
                outputs = outputs + group_outputs(weights[..., group.sigma_indices])
            value_count = outputs.shape[2] - len(noise.shapes)
            values, control_products = np.split(outputs, [value_count], axis=2)

            # Step n adds (ηₙ, ½ gₙηₙ − αUₙ) to the cost.
            hessian_times_weights = apply_impulse_hessians(weights)
            cost_factors = hessian_times_weights / 2 - system.alpha * control_products[:, :-1]
            costs = self.noiseless_cost + np.einsum("pns,pns->p", cost_factors, weights)
            points = value_count // len(QUANTITIES)
            return costs, values.reshape(*values.shape[:2], len(QUANTITIES), points)

        return sample

    def _fastest_hessian_map(self, paths: int) -> Callable[[Array], Array]:
        """Return the map from the shapes' weights in ηₙ to the products (σⱼ, gₙηₙ).

        Both have the shape (paths, N, shapes). The map's matrices grow as the square of the number
        of shapes, so they are formed only if that saves flops and fits.
        """
        steps = self.system.steps
        shapes = len(self.system.data.noise.shapes)
        modes = np.array([len(group.basis) for group in self._groups])
        own_shapes = np.array([len(group.sigma_indices) for group in self._groups])
        flops_in_modes = 2.0 * steps * modes @ (own_shapes + shapes)
        is_worth_forming = _MatrixAllowance(self._matrix_bytes).admits(
            matrix_bytes=8 * steps * shapes**2,
            flops_to_form=2.0 * steps * shapes * modes @ own_shapes,
            flops_saved=paths * (flops_in_modes - 2 * steps * shapes**2),
        )
        if not is_worth_forming:
            return self._apply_hessians_in_modes
        hessians = self._impulse_hessians()
        return lambda weights: (weights.swapaxes(0, 1) @ hessians).swapaxes(0, 1)

    def _apply_hessians_in_modes(self, weights: Array) -> Array:
        """Return the products (σⱼ, gₙηₙ) by way of the modes, in which gₙ is diagonal."""
        products = np.zeros(weights.shape)
        for group in self._groups:
            modal_shapes = group.policy.system.data.noise.shapes
            for path_weights, path_products in zip(weights, products, strict=True):
                impulses = path_weights[:, group.sigma_indices] @ modal_shapes
                path_products += (group.policy.impulse_costs * impulses) @ group.sigma_products
        return products

    def _impulse_hessians(self) -> Array:
        """Return the products (σⱼ, gₙσₖ) of σ's shapes, with shape (N, shapes, shapes)."""
        shape_count = len(self.system.data.noise.shapes)
        hessians = np.zeros((self.system.steps, shape_count, shape_count))
        for group in self._groups:
            modal_shapes = group.policy.system.data.noise.shapes
            for hessian, g in zip(hessians, group.policy.impulse_costs, strict=True):
                hessian[group.sigma_indices] = g * modal_shapes @ group.sigma_products
        return hessians

    def _mean_outputs(self, output_map: OutputMap) -> Array:
        """Return the outputs of the full-order mean, laid out like those of `_GroupOutputs`."""
        if self._mean is None:
            return np.zeros(())
        system = self.system
        adjoint = self._mean.adjoint
        control = adjoint / system.alpha if isinstance(adjoint, np.ndarray) else self._mean.control
        control_products = system.body.mass.inner(system.data.noise.shapes, control).T
        values = output_map.along_path(self._mean).reshape(system.steps + 1, -1)
        return np.hstack([values, np.pad(control_products, ((0, 1), (0, 0)))])

    def moments(self, output_map: OutputMap, steps: Container[int]) -> PointMoments | None:
        if self.system.data.noise.is_random:
            return None
        # The groups have independent noise components, so their variances add, as their means do.
        parts = [engine.moments(output_map, steps) or iter(()) for engine in self._engines]
        if self._mean is not None:
            mean_values = output_map.along_path(self._mean)
            parts.append((mean, 0 * mean) for n, mean in enumerate(mean_values) if n in steps)
        return (tuple(np.sum(moments, axis=0)) for moments in zip(*parts, strict=True))

    def mean_squares(self) -> Array | None:
        if self.system.data.noise.is_random:
            return None
        # The parts of a path are uncorrelated, and only one has a mean, so mean squares add up.
        tables = [engine.mean_squares() for engine in self._engines]
        return np.asarray(sum(table for table in tables if table is not None) + self._mean_table)

    def summed_squares(self, increments: Array) -> Array:
        # The products of different parts have the expectation zero, and are left out.
        tables = [engine.summed_squares(increments) for engine in self._engines]
        return np.asarray(sum(tables) + len(increments) * self._mean_table)

    @cached_property
    def _mean_table(self) -> Array:
        """The forms of `MOMENTS` on the full-order mean, or 0 if there is none."""
        if self._mean is None:
            return np.zeros(())
        return MomentNorms.on_mesh(self.system).along_path(self._mean)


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
        control_at_points = at_points
        if not self._system.control.exists:
            self._policy = UncontrolledAdjoint(group.policy.modes)
            control_at_points = np.zeros_like(at_points)
        # One matrix for each of X, V and U, which maps its modal coordinates to its outputs.
        of_control = np.hstack([control_at_points, group.sigma_products])
        self._output_matrices = at_points, at_points, of_control
        self._output_count = sum(matrix.shape[1] for matrix in self._output_matrices)

    def fastest_map(self, paths: int, allowance: _MatrixAllowance) -> Callable[[Array], Array]:
        """Return the map as a matrix product if that saves flops and fits, or else as marching."""
        steps = self._system.steps
        shapes, modes = self._system.data.noise.shapes.shape
        outputs = self._output_count
        matrix_entries = steps**2 * shapes * outputs
        flops_to_march = steps * modes * (FLOPS_PER_MODE_STEP + 2 * (shapes + outputs))
        flops_saved = paths * (flops_to_march - 2 * matrix_entries)
        flops_to_form = modes * (steps**2 * FLOPS_PER_MODE_STEP / 2 + matrix_entries)
        matrix_bytes = 8 * (matrix_entries + modes * shapes * outputs)
        if allowance.admits(matrix_bytes, flops_to_form, flops_saved):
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
        steps = self._system.steps
        shape_count = len(self._system.data.noise.shapes)
        matrix = np.zeros((steps, shape_count, steps + 1, self._output_count))
        by_step = responses_at_outputs(self._policy, self._output_matrices)
        for n, responses in enumerate(by_step, start=1):
            matrix[:n, :, n] = responses
        return matrix
