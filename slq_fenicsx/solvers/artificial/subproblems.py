"""The artificial iterates of Algorithm 5.2, as independent deterministic problems.

The algorithm keeps a copy of the state for each k, which feels the noise of steps n < k only. The
difference of copies j + 1 and j starts with the kick of step j, has target zero, and may be
controlled from step j + 1 on. A path is the mean problem plus these differences, and conditional
expectations given Fₙ are the partial sums over j < n.
"""

from collections.abc import Iterator

import numpy as np

from slq_fenicsx.fem.discretisation import Discretisation
from slq_fenicsx.runtime.arrays import Array, Indices, row_dots
from slq_fenicsx.runtime.parallel import global_sum
from slq_fenicsx.system.sweeps import Waves

#: The step at which the mean problem starts, which is before every kick.
MEAN = -1


class Layout:
    """Where the controls of subproblems lie in one block: step by step, and in each step one row
    for every subproblem that has started before it. Subproblems are ordered by their start.
    """

    def __init__(self, starts: Indices, steps: int) -> None:
        self.count, self.first = len(starts), max(int(starts[0]), 0)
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

    def __init__(self, discrete: Discretisation, starts: Indices, kicks: Array | None) -> None:
        self.discrete, self._problem = discrete, discrete.problem
        self._operators = discrete.operators
        self.layout = Layout(starts, self._problem.steps)
        self._owners = self.layout.owners()
        self._kick_loads = None if kicks is None else self._operators.mass(kicks)

    @classmethod
    def mean(cls, discrete: Discretisation) -> "Subproblems":
        return cls(discrete, np.array([MEAN]), None)

    def zeros(self) -> Array:
        return self.discrete.space.zeros(self.layout.size)

    def for_rows(self, numbers: Array) -> Array:
        """One number per subproblem, as a column that scales their controls."""
        return numbers[self._owners, None]

    def inner(self, left: Array, right: Array) -> Array:
        """τ Σₙ (Uₙ, Zₙ) over the controlled region, for each subproblem."""
        rows = row_dots(left, self._operators.effort(right))
        local = np.bincount(self._owners, rows, minlength=self.layout.count).astype(np.float64)
        return self._problem.tau * global_sum(self.discrete.comm, local)

    def gradient(self, controls: Array, adjoints: Array) -> Array:
        """αUₙ − Y2ₙ₊₁, on the unknowns that carry a control."""
        gradient = self._problem.alpha * controls
        gradient -= adjoints
        if self._operators.controlled is not None:
            gradient *= self._operators.controlled
        return gradient

    def evaluate(self, controls: Array) -> tuple[Array, Array]:
        """Each subproblem's cost, and the adjoints Y2ₙ₊₁ laid out like the controls."""
        costs, misfits = self._sweep_state(controls, with_data=True)
        return costs, self._sweep_adjoint(misfits)

    def hessian(self, directions: Array) -> Array:
        """The gradient of the same problems without their data."""
        _, misfits = self._sweep_state(directions, with_data=False)
        return self.gradient(directions, self._sweep_adjoint(misfits))

    def _sweep_state(self, controls: Array, with_data: bool) -> tuple[Array, Array]:
        """The state equation (4.3) and cost (4.2). Also returns the loads of the adjoint."""
        problem, layout, data = self._problem, self.layout, self.discrete.data
        weights, tracking = problem.tracking_weights, self._operators.tracking
        waves, costs = Waves(self.discrete, layout.count), np.zeros(layout.count)
        misfits = np.empty_like(controls)
        tracks_target = with_data and self._kick_loads is None
        if tracks_target:
            waves.start_first(data.initial[:])
            miss = waves.displacement - data.target[0]
            costs += weights[0] * row_dots(miss, tracking(miss))

        for n in range(layout.first, problem.steps):
            rows, (controlled, moving) = layout.rows(n), layout.started[n : n + 2]
            efforts = self._operators.effort(controls[rows])
            costs[:controlled] += problem.alpha * problem.tau * row_dots(controls[rows], efforts)
            loads = self.discrete.space.zeros(moving)
            np.multiply(efforts, problem.tau, out=loads[:controlled])
            if with_data and self._kick_loads is not None:
                loads[controlled:] = self._kick_loads[controlled:moving]
            miss = waves.step(loads)
            if tracks_target:
                miss = miss - data.target[n + 1]
            weighed = tracking(miss)
            costs[:moving] += weights[n + 1] * row_dots(miss, weighed)
            np.multiply(weighed[:controlled], -weights[n + 1], out=misfits[rows])
        return global_sum(self.discrete.comm, costs) / 2, misfits

    def _sweep_adjoint(self, misfits: Array) -> Array:
        """Proposition 5.1, in place. Its terminal condition is a step from rest."""
        waves = Waves(self.discrete, self.layout.count)
        for n in reversed(range(self.layout.first, self._problem.steps)):
            rows = self.layout.rows(n)
            misfits[rows] = waves.step(misfits[rows])
        return misfits


def chunk_slices(starts: Indices, steps: int, most_rows: float) -> Iterator[slice]:
    """Consecutive groups of kick problems with at most so many rows, and at least one problem."""
    rows = np.concatenate([[0], np.cumsum(steps - starts)])
    first = 0
    while first < len(starts):
        last = int(np.searchsorted(rows, rows[first] + most_rows, side="right")) - 1
        last = max(last, first + 1)
        yield slice(first, last)
        first = last
