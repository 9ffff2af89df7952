"""The artificial iterates of Algorithm 5.2, as independent deterministic problems.

The algorithm keeps a copy of the state for each k, which feels the noise of steps n < k only. The
difference of copies j + 1 and j starts with the kick of step j, has target zero, and may be
controlled from step j + 1 on. A path is the mean problem plus these differences, and conditional
expectations given Fₙ are the partial sums over j < n.
"""

from collections.abc import Iterator

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Indices, row_dots
from slq_fenicsx.system.cost import DISPLACEMENT
from slq_fenicsx.system.system import System

#: The step at which the mean problem starts, which is before every kick.
MEAN = -1


class SubproblemLayout:
    """Where the controls of subproblems lie in one block: step by step, and in each step one row
    for every subproblem that has started before it. Subproblems are ordered by their start.
    """

    def __init__(self, starts: Indices, steps: int) -> None:
        self.count = len(starts)
        self.first = max(int(starts[0]), 0)
        #: For n = 0 … N, how many have started before step n.
        self.started = np.searchsorted(starts, np.arange(steps + 1))
        self._offsets = np.concatenate([[0], np.cumsum(self.started[:-1])])
        self.size = int(self._offsets[-1])

    def rows(self, step: int) -> slice:
        return slice(int(self._offsets[step]), int(self._offsets[step + 1]))

    def owners(self) -> Indices:
        """The subproblem of each row."""
        return np.arange(self.size) - np.repeat(self._offsets[:-1], self.started[:-1])


class Subproblems:
    """The mean problem, or some kick problems, advanced together."""

    def __init__(self, system: System, starts: Indices, impulses: Array | None) -> None:
        self.system = system
        self._kicks = impulses
        self._at_rest = system.with_data(system.data.noise_only())
        self.layout = SubproblemLayout(starts, system.steps)
        self._owners = self.layout.owners()

    @classmethod
    def mean(cls, system: System) -> "Subproblems":
        return cls(system, np.array([MEAN]), None)

    def zeros(self) -> Array:
        return self.system.control.effort.space.zeros(self.layout.size)

    def for_rows(self, numbers: Array) -> Array:
        """One number per subproblem, as a column that scales their controls."""
        return numbers[self._owners, None]

    def inner(self, left: Array, right: Array) -> Array:
        """τ Σₙ UₙᵀEZₙ for each subproblem."""
        effort = self.system.control.effort
        local = np.zeros(self.layout.count)
        # Step by step, since a product of the whole block would not stay in the cache.
        for rows in map(self.layout.rows, range(self.layout.first, self.system.steps)):
            local[: rows.stop - rows.start] += row_dots(left[rows], effort(right[rows]))
        return self.system.tau * effort.space.sum(local)

    def gradient(self, controls: Array, adjoints: Array) -> Array:
        """αUₙ − Y2ₙ₊₁, as far as the control reaches."""
        gradient = self.system.alpha * controls
        gradient -= self.system.control.load_adjoint(adjoints)
        return gradient

    def descend(self, controls: Array, adjoints: Array, lengths: Array) -> None:
        """Take each subproblem's gradient times its length from the controls, a step at a time."""
        for rows in map(self.layout.rows, range(self.layout.first, self.system.steps)):
            gradient = self.gradient(controls[rows], adjoints[rows])
            gradient *= lengths[: len(gradient), None]
            controls[rows] -= gradient

    def evaluate(self, controls: Array, spent: Array | None = None) -> tuple[Array, Array]:
        """Each subproblem's cost, and the adjoints Y2ₙ₊₁ laid out like the controls.

        They overwrite `spent`, which are earlier adjoints.
        """
        system = self.system if self._kicks is None else self._at_rest
        costs, gradients = self._sweep_state(system, controls, self._kicks, spent)
        return costs, self._sweep_adjoint(gradients)

    def hessian(self, directions: Array) -> Array:
        """The gradient of the same problems without their data."""
        _, gradients = self._sweep_state(self._at_rest, directions, None)
        return self.gradient(directions, self._sweep_adjoint(gradients))

    def _sweep_state(
        self, system: System, controls: Array, impulses: Array | None, spent: Array | None = None
    ) -> tuple[Array, dict[int, Array]]:
        """The cost, and its derivatives in the state at each step's end, laid out like controls."""
        layout = self.layout
        costs = np.zeros(self.layout.count)
        gradients = {} if spent is None else {DISPLACEMENT: spent}
        for of in {term.of for term in system.terms} - gradients.keys():
            gradients[of] = system.space.zeros(layout.size)
        efforts = np.zeros(layout.count)
        X, V = system.data.initial[:][:, None][:, : layout.started[0]]
        costs[: len(X)] = system.stage_cost(0, X, V).values()
        for n in range(layout.first, system.steps):
            rows = layout.rows(n)
            (controlled, moving) = layout.started[n : n + 2]
            starting = (
                system.space.zeros(moving - controlled)
                if impulses is None
                else impulses[controlled:moving]
            )
            loads = system.control.load(controls[rows])
            efforts[:controlled] += system.control.squares(controls[rows], loads)
            X, V = advance(system, n, X, V, loads, starting)
            price = system.stage_cost(n + 1, X, V)
            costs[:moving] += price.values()
            price.write_gradients({of: block[rows] for of, block in gradients.items()})
        efforts = system.alpha * system.tau / 2 * system.control.effort.space.sum(efforts)
        return system.space.sum(costs) + efforts, gradients

    def _sweep_adjoint(self, gradients: dict[int, Array]) -> Array:
        """Proposition 5.1. The adjoints take the place of the slopes."""
        layout = self.layout
        adjoints = gradients[DISPLACEMENT]
        state = [self.system.space.zeros(layout.count) for _ in range(2)]
        for n in reversed(range(layout.first, self.system.steps)):
            rows = layout.rows(n)
            state = [part[: layout.started[n]] for part in state]
            for of, slope in gradients.items():
                state[of] -= slope[rows]
            *state, adjoints[rows] = self.system.dynamics.step_back(*state)
        return adjoints


def advance(
    system: System, step: int, X: Array, V: Array, loads: Array, impulses: Array
) -> tuple[Array, Array]:
    """One step of the subproblems that have started, and of new ones that these kicks start.

    If the system has a source, the first is the mean. The loads are overwritten.
    """
    if len(system.data.source.shapes):
        loads[:1] += system.body.mass(system.data.source[step][None])
    if len(impulses):
        rest = np.zeros_like(impulses)
        X = np.concatenate([X, rest])
        V = np.concatenate([V, rest])
        loads = np.concatenate([loads, system.body.mass(impulses / system.tau)])
    return system.dynamics.step(X, V, load=loads)


def chunk_slices(starts: Indices, steps: int, most_rows: float) -> Iterator[slice]:
    """Consecutive groups of kick problems with at most so many rows, and at least one problem."""
    rows = np.concatenate([[0], np.cumsum(steps - starts)])
    first = 0
    while first < len(starts):
        last = int(np.searchsorted(rows, rows[first] + most_rows, side="right")) - 1
        last = max(last, first + 1)
        yield slice(first, last)
        first = last
