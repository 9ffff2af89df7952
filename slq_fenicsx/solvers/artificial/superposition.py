"""Any number of paths from the responses to the N·m unit kicks, since all is linear in ΔW."""

from collections.abc import Container, Iterator
from dataclasses import dataclass

import numpy as np

from slq_fenicsx.fem.discretisation import Discretisation
from slq_fenicsx.linalg.shelf import KeptBlock, Shelf
from slq_fenicsx.runtime.arrays import Array, Indices, row_dots
from slq_fenicsx.runtime.parallel import global_sum
from slq_fenicsx.solvers.artificial.optimisers import Iterate
from slq_fenicsx.solvers.artificial.subproblems import MEAN, Layout
from slq_fenicsx.solvers.engine import Engine, Moments, Report, Sampler, Trajectory, View
from slq_fenicsx.system.data import Noise, Series
from slq_fenicsx.system.sweeps import Waves, simulate


@dataclass(frozen=True)
class UnitKicks:
    """The σᵢ(tⱼ) that are not zero, ordered by j."""

    steps: Indices
    components: Indices
    noise: Noise

    @classmethod
    def of(cls, noise: Noise) -> "UnitKicks":
        present = (noise.weights != 0) @ (noise.component[:, None] == np.arange(noise.count))
        steps, components = np.nonzero(present)
        return cls(steps, components, noise)

    def __getitem__(self, chunk: slice) -> Array:
        own = self.components[chunk, None] == self.noise.component
        return Series(own * self.noise.weights[self.steps[chunk]], self.noise.shapes)[:]


@dataclass(frozen=True)
class _Chunk:
    layout: Layout
    controls: KeptBlock
    adjoints: KeptBlock


class Superposition(Engine):
    """Keeps the controls only. States follow from them by one more sweep."""

    def __init__(
        self, discrete: Discretisation, report: Report, kicks: UnitKicks, room: float
    ) -> None:
        super().__init__(discrete, report)
        self._kicks, self._shelf = kicks, Shelf(discrete.space, room)
        self._layout = Layout(np.append(MEAN, kicks.steps), discrete.problem.steps)
        self._chunks: list[_Chunk] = []

    def add(self, layout: Layout, solved: Iterate) -> None:
        """Take the next subproblems, the mean first."""
        keep = self._shelf.keep
        self._chunks.append(_Chunk(layout, keep(solved.controls), keep(solved.adjoints)))

    def _factors(self, increments: Array) -> Array:
        """How much of each subproblem is in a path: 1 of the mean, and ΔW of each kick."""
        drawn = increments[..., self._kicks.steps, self._kicks.components]
        return np.concatenate([np.ones((*drawn.shape[:-1], 1)), drawn], axis=-1)

    def _controls(self, step: int) -> Array:
        return np.concatenate([c.controls[c.layout.rows(step)] for c in self._chunks])

    def _adjoints(self, step: int) -> Array:
        return np.concatenate([c.adjoints[c.layout.rows(step)] for c in self._chunks])

    def trajectory(self, increments: Array) -> Trajectory:
        factors, started = self._factors(increments), self._layout.started[:-1]
        control = np.array([factors[:k] @ self._controls(n) for n, k in enumerate(started)])
        adjoint = np.array([factors[:k] @ self._adjoints(n) for n, k in enumerate(started)])
        return driven(self.discrete, control, adjoint, self.discrete.kicks(increments))

    def _responses(self) -> Iterator[tuple[Array, Array, Array]]:
        """At each step, the three quantities of the subproblems that have started."""
        discrete, started = self.discrete, self._layout.started
        waves = Waves(discrete, self._layout.count, with_velocity=True)
        waves.start_first(discrete.data.initial[:])
        for n in range(discrete.problem.steps):
            count, controls = started[n], self._controls(n)
            yield waves.displacement[:count], waves.velocity[:count], controls
            kicks = discrete.operators.mass(self._kicks[count - 1 : started[n + 1] - 1])
            efforts = discrete.problem.tau * discrete.operators.effort(controls)
            waves.step(np.concatenate([efforts, kicks]))
        yield waves.displacement, waves.velocity, np.zeros_like(waves.velocity)

    def sampler(self, probes: View) -> Sampler:
        problem, operators = self.discrete.problem, self.discrete.operators
        # A path's cost is a quadratic form in its factors.
        gram = np.zeros((self._layout.count, self._layout.count))
        seen = []
        for n, (displacement, velocity, control) in enumerate(self._responses()):
            miss, part = displacement.copy(), gram[: len(control), : len(control)]
            miss[0] -= self.discrete.data.target[n]
            part += problem.tracking_weights[n] * operators.tracking(miss) @ miss.T
            part += problem.alpha * problem.tau * operators.effort(control) @ control.T
            seen.append(np.array([probes(block) for block in (displacement, velocity, control)]))
        gram = global_sum(self.discrete.comm, gram)

        def sample(increments: Array) -> tuple[Array, Array]:
            factors = self._factors(increments)
            values = np.array([factors[:, : step.shape[1]] @ step for step in seen])
            return row_dots(factors @ gram, factors) / 2, values.transpose(2, 0, 1, 3)

        return sample

    def moments(self, view: View, steps: Container[int]) -> Moments:
        for n, blocks in enumerate(self._responses()):
            if n in steps:
                values = np.array([view(block) for block in blocks])
                yield values[:, 0], self.discrete.problem.tau * np.sum(values[:, 1:] ** 2, axis=1)


def driven(discrete: Discretisation, control: Array, adjoint: Array, kicks: Series) -> Trajectory:
    """The path that a control and the noise produce."""
    operators = discrete.operators
    loads = discrete.problem.tau * operators.effort(control) + operators.mass(kicks[:])
    return Trajectory(*simulate(discrete, loads), control, adjoint)
