"""Any number of paths from the responses to the N·m unit kicks, since all is linear in ΔW."""

from collections.abc import Container, Iterator
from dataclasses import dataclass, replace

import numpy as np

from slq_fenicsx.linalg.store import KeptBlock, OutOfCoreStore
from slq_fenicsx.runtime.arrays import Array, Indices, row_dots
from slq_fenicsx.solvers.artificial.optimisers import Iterate
from slq_fenicsx.solvers.artificial.subproblems import MEAN, SubproblemLayout, advance
from slq_fenicsx.solvers.engine import Engine, Moments, Report, Sampler, View
from slq_fenicsx.system.data import Noise, Series
from slq_fenicsx.system.paths import Trajectory, simulate
from slq_fenicsx.system.system import State, System


@dataclass(frozen=True)
class UnitImpulses:
    """The σᵢ(tⱼ) that are not zero, ordered by j."""

    steps: Indices
    components: Indices
    noise: Noise

    @classmethod
    def of(cls, noise: Noise) -> "UnitImpulses":
        present = (noise.weights != 0) @ (noise.component[:, None] == np.arange(noise.count))
        steps, components = np.nonzero(present)
        return cls(steps, components, noise)

    def __getitem__(self, chunk: slice) -> Array:
        own = self.components[chunk, None] == self.noise.component
        return Series(own * self.noise.weights[self.steps[chunk]], self.noise.shapes)[:]


@dataclass(frozen=True)
class _Chunk:
    layout: SubproblemLayout
    controls: KeptBlock
    adjoints: KeptBlock


class Superposition(Engine):
    """Keeps the controls only. States follow from them by one more sweep."""

    def __init__(self, system: System, report: Report, impulses: UnitImpulses, room: float) -> None:
        super().__init__(system, report)
        self._kicks = impulses
        self._shelf = OutOfCoreStore(system.space.comm, room)
        self._layout = SubproblemLayout(np.append(MEAN, impulses.steps), system.steps)
        self._chunks: list[_Chunk] = []

    def add(self, layout: SubproblemLayout, solved: Iterate) -> None:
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
        factors = self._factors(increments)
        started = self._layout.started[:-1]
        control = np.array([factors[:k] @ self._controls(n) for n, k in enumerate(started)])
        adjoint = np.array([factors[:k] @ self._adjoints(n) for n, k in enumerate(started)])
        return replace(simulate(self.system, control, increments), adjoint=adjoint)

    def _responses(self) -> Iterator[State]:
        """At each step, the three quantities of the subproblems that have started."""
        system = self.system
        started = self._layout.started
        X, V = system.data.initial[:][:, None]
        for n in range(system.steps):
            yield State(X, V, U := self._controls(n))
            impulses = self._kicks[started[n] - 1 : started[n + 1] - 1]
            X, V = advance(system, n, X, V, system.control.load(U), impulses)
        yield State(X, V, system.control.effort.space.zeros(len(X)))

    def sampler(self, view: View, paths: int) -> Sampler:
        system = self.system
        # A path's cost is a quadratic form in its factors.
        gram = np.zeros((self._layout.count, self._layout.count))
        seen = []
        for n, (X, V, U) in enumerate(self._responses()):
            part = gram[: len(U), : len(U)]
            part += system.space.sum(system.stage_cost(n, X, V, tracking=slice(1)).gram())
            part += system.alpha * system.tau * system.control.effort.inner(U, U)
            seen.append(view(X, V, U))

        def sample(increments: Array) -> tuple[Array, Array]:
            factors = self._factors(increments)
            values = np.array([factors[:, : step.shape[1]] @ step for step in seen])
            return row_dots(factors @ gram, factors) / 2, values.transpose(2, 0, 1, 3)

        return sample

    def moments(self, view: View, steps: Container[int]) -> Moments:
        for n, state in enumerate(self._responses()):
            if n in steps:
                values = view(*state)
                yield values[:, 0], self.system.tau * np.sum(values[:, 1:] ** 2, axis=1)
