"""Paths and exact statistics by superposition of the responses to unit noise increments.

With additive noise and a deterministic σ, every iterate is affine in the increments. So the
impulse problems are solved once, for each step j and component i with ΔWⱼ,ᵢ = 1. Then

    path = mean problem + Σⱼ Σᵢ ΔWⱼ,ᵢ · impulse problem (j, i)
"""

from collections.abc import Container, Iterator
from dataclasses import dataclass, replace

import numpy as np

from slq_fenicsx.linalg.store import OutOfCoreStore, StoredBlock
from slq_fenicsx.runtime.arrays import Array, Indices, row_dots
from slq_fenicsx.solvers.artificial.layout import MEAN_START, SubproblemLayout
from slq_fenicsx.solvers.artificial.optimisers import DescentIterate
from slq_fenicsx.solvers.artificial.subproblems import advance, initial_state
from slq_fenicsx.solvers.engine import Engine, OutputMap, PointMoments, Sampler, SolveReport
from slq_fenicsx.solvers.norms import MomentNorms
from slq_fenicsx.system.data import FieldSeries, Noise
from slq_fenicsx.system.paths import Trajectory, simulate
from slq_fenicsx.system.system import State, System


@dataclass(frozen=True)
class UnitImpulses:
    """The impulses σᵢ(tⱼ) that unit increments cause, ordered by j, without those that are zero.

    Attributes:
        steps: The step j of each impulse.
        components: The component i of each impulse.
        noise: The noise from which slicing forms the fields, as they are needed.
    """

    steps: Indices
    components: Indices
    noise: Noise

    @classmethod
    def from_noise(cls, noise: Noise) -> "UnitImpulses":
        """List the pairs (j, i) for which a shape of σᵢ has a nonzero weight at step j."""
        step_uses_shape = noise.weights != 0
        shape_is_in_component = noise.component[:, None] == np.arange(noise.count)
        # The product of Boolean matrices is true where any shape links a step to a component.
        step_uses_component = step_uses_shape @ shape_is_in_component
        steps, components = np.nonzero(step_uses_component)
        return cls(steps, components, noise)

    def __getitem__(self, chunk: slice) -> Array:
        """Return the fields of consecutive impulses, shape (impulses, unknowns)."""
        shape_is_in_impulse = self.components[chunk, None] == self.noise.component
        weights_at_step = self.noise.weights[self.steps[chunk]]
        impulses = FieldSeries(shape_is_in_impulse * weights_at_step, self.noise.shapes)
        return impulses[:]


@dataclass(frozen=True)
class _StoredChunk:
    """The solution of some consecutive subproblems, held in memory or in a temporary file."""

    layout: SubproblemLayout
    controls: StoredBlock
    adjoints: StoredBlock

    def controls_at(self, step: int) -> Array:
        return self.controls[self.layout.rows(step)]

    def adjoints_at(self, step: int) -> Array:
        return self.adjoints[self.layout.rows(step)]


class Superposition(Engine):
    """An engine that combines the solved mean and unit impulse problems into any path.

    Only their controls and adjoints are stored. The states follow by one more forward sweep.

    Args:
        system: The discrete problem.
        report: The report of the solve.
        impulses: The unit impulses whose solutions will be added.
        memory_bytes: How much may stay in memory, on all ranks together. The rest goes to a file.
    """

    def __init__(
        self, system: System, report: SolveReport, impulses: UnitImpulses, memory_bytes: float
    ) -> None:
        super().__init__(system, report)
        self._impulses = impulses
        self._store = OutOfCoreStore(system.space.comm, memory_bytes)
        self._layout = SubproblemLayout(np.append(MEAN_START, impulses.steps), system.steps)
        self._chunks: list[_StoredChunk] = []

    def add(self, layout: SubproblemLayout, solved: DescentIterate) -> None:
        """Store the next solved subproblems: first the mean, then the impulses in their order."""
        controls = self._store.keep(solved.controls)
        adjoints = self._store.keep(solved.adjoints)
        self._chunks.append(_StoredChunk(layout, controls, adjoints))

    def trajectory(self, increments: Array) -> Trajectory:
        """Return the path with these increments, shape (N, m)."""
        coefficients = self._coefficients(increments)
        control = self.system.control.effort.space.zeros(self.system.steps)
        adjoint = self.system.space.zeros(self.system.steps)
        for n in range(self.system.steps):
            # Only earlier increments enter, which makes the sums conditional expectations.
            known = coefficients[: self._layout.started[n]]
            control[n] = known @ self._controls_at(n)
            adjoint[n] = known @ self._adjoints_at(n)
        return replace(simulate(self.system, control, increments), adjoint=adjoint)

    def sampler(self, output_map: OutputMap, paths: int) -> Sampler:
        """Return a function that gives paths' costs and values at points by matrix products.

        A path with the coefficients c costs ½ cᵀGc, where G is the Gram matrix of the subproblems'
        solutions in the inner product of the cost.
        """
        system = self.system
        mean_row = slice(1)
        gram = np.zeros((self._layout.count, self._layout.count))
        # For each step, an array of shape (3, started subproblems, points).
        responses_at_points = []
        for n, (X, V, U) in enumerate(self._responses()):
            started = len(U)
            gram_of_started = gram[:started, :started]
            gram_of_started += system.space.sum_over_ranks(
                system.stage_cost(n, X, V, tracking=mean_row).gram()
            )
            gram_of_started += system.alpha * system.tau * system.control.effort.inner(U, U)
            responses_at_points.append(output_map(X, V, U))

        def sample(increments: Array) -> tuple[Array, Array]:
            coefficients = self._coefficients(increments)
            by_step = zip(self._layout.started, responses_at_points, strict=True)
            values = np.array([coefficients[:, :count] @ responses for count, responses in by_step])
            costs = row_dots(coefficients @ gram, coefficients) / 2
            # From (steps, 3, paths, points) to (paths, steps, 3, points).
            return costs, values.transpose(2, 0, 1, 3)

        return sample

    def moments(self, output_map: OutputMap, steps: Container[int]) -> PointMoments:
        """Yield the exact mean and variance at each of the given steps.

        The increments are independent with variance τ, so the variance is τ times the sum of the
        squared responses to the unit impulses.
        """
        for n, state in enumerate(self._responses()):
            if n in steps:
                values = output_map(*state)
                mean = values[:, 0]
                impulse_responses = values[:, 1:]
                yield mean, self.system.tau * np.sum(impulse_responses**2, axis=1)

    def mean_squares(self) -> Array:
        """Return the forms of the mean, plus τ times those of the responses to unit impulses."""
        norms = MomentNorms.on_mesh(self.system)
        table = []
        for state in self._responses():
            squares = norms.of_rows(*state)
            table.append(squares[0] + self.system.tau * squares[1:].sum(axis=0))
        return np.array(table)

    def _coefficients(self, increments: Array) -> Array:
        """Return each subproblem's factor in a path: 1 for the mean, and ΔWⱼ,ᵢ for an impulse.

        Increments of shape (..., N, m) give coefficients of shape (..., subproblems).
        """
        of_impulses = increments[..., self._impulses.steps, self._impulses.components]
        of_mean = np.ones((*of_impulses.shape[:-1], 1))
        return np.concatenate([of_mean, of_impulses], axis=-1)

    def _controls_at(self, step: int) -> Array:
        """Return the control of each subproblem that has started before a step."""
        return np.concatenate([chunk.controls_at(step) for chunk in self._chunks])

    def _adjoints_at(self, step: int) -> Array:
        """Return the adjoint of each subproblem that has started before a step."""
        return np.concatenate([chunk.adjoints_at(step) for chunk in self._chunks])

    def _responses(self) -> Iterator[State]:
        """Yield X, V and U at the steps 0 … N, with a row for each subproblem that has started."""
        system = self.system
        # The layout counts the mean problem too.
        impulses_before = self._layout.started - 1
        X, V = initial_state(system)
        for n in range(system.steps):
            U = self._controls_at(n)
            yield State(X, V, U)
            new_impulses = self._impulses[impulses_before[n] : impulses_before[n + 1]]
            X, V = advance(system, n, X, V, system.control.load(U), new_impulses)
        no_control = system.control.effort.space.zeros(len(X))
        yield State(X, V, no_control)
