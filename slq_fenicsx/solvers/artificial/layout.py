"""How the controls of many subproblems, which start at different steps, share one array."""

from collections.abc import Iterator

import numpy as np

from slq_fenicsx.runtime.arrays import Indices

#: The step at which the mean problem is said to start: before every impulse problem.
MEAN_START = -1


class SubproblemLayout:
    """The order of the rows in a block of controls, or of adjoints, of several subproblems.

    A subproblem that starts at step j has controls at the steps j + 1 … N − 1. The rows are
    ordered by step, and within a step by subproblem. Subproblems are sorted by their start, so
    those with a control at a given step are always the first ones. For the mean problem a, and
    impulse problems b and c that start at steps 0 and 1, with N = 3:

        row          0 | 1 2 | 3 4 5
        step         0 | 1 1 | 2 2 2
        subproblem   a | a b | a b c

    Attributes:
        count: The number of subproblems.
        first_step: The first step at which any of them has to be advanced.
        started: For n = 0 … N, how many of them have started before step n.
        row_count: The number of rows in a block.
    """

    def __init__(self, starts: Indices, steps: int) -> None:
        self.count = len(starts)
        self.first_step = max(int(starts[0]), 0)
        self.started = np.searchsorted(starts, np.arange(steps + 1))
        self._rows_per_step = self.started[:-1]
        self._offsets = np.concatenate([[0], np.cumsum(self._rows_per_step)])
        self.row_count = int(self._offsets[-1])

    def rows(self, step: int) -> slice:
        """Return the rows of one step. There are `started[step]` of them."""
        return slice(int(self._offsets[step]), int(self._offsets[step + 1]))

    def subproblem_of_each_row(self) -> Indices:
        """Return the index of the subproblem that each row belongs to, shape (row_count,)."""
        first_row_of_step = np.repeat(self._offsets[:-1], self._rows_per_step)
        return np.arange(self.row_count) - first_row_of_step


def chunk_slices(starts: Indices, steps: int, max_rows: float) -> Iterator[slice]:
    """Split impulse problems into consecutive chunks whose blocks have at most `max_rows` rows.

    A chunk holds at least one problem, even if that alone exceeds the limit.
    """
    rows_before = np.concatenate([[0], np.cumsum(steps - starts)])
    first = 0
    while first < len(starts):
        row_limit = rows_before[first] + max_rows
        stop = int(np.searchsorted(rows_before, row_limit, side="right")) - 1
        stop = max(stop, first + 1)
        yield slice(first, stop)
        first = stop
