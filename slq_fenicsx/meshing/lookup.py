"""Finding labels and elements in a time that does not grow with the mesh, once it is sorted."""

from functools import cached_property
from typing import Any

import numpy as np

from slq_fenicsx.runtime.arrays import Indices


class Numbering:
    """The position of each label in a list, the last if it repeats, and −1 for any other."""

    def __init__(self, labels: Any) -> None:
        self._order = np.argsort(labels, kind="stable")
        self._sorted = np.asarray(labels)[self._order]

    def __call__(self, labels: Any) -> Indices:
        if len(self._sorted) == 0:
            return np.full(np.shape(labels), -1)
        at = np.searchsorted(self._sorted, labels, side="right") - 1
        return np.where(self._sorted[at] == labels, self._order[at], -1)

    def found(self, labels: Any) -> Indices:
        """The positions of those that are there, in ascending order."""
        positions = np.unique(self(labels))
        return positions[positions >= 0]


class Rows:
    """Distinct elements, each given by its vertices in whatever order."""

    def __init__(self, rows: Indices) -> None:
        self.rows = rows

    @cached_property
    def _numbering(self) -> Numbering:
        return Numbering(_as_keys(self.rows))

    @cached_property
    def _by_first_vertex(self) -> tuple[Indices, Indices]:
        order = np.argsort(self.rows[:, 0], kind="stable")
        return order, self.rows[order, 0]

    def among(self, wanted: Indices) -> Indices:
        """The indices of those rows that are among the wanted ones."""
        return self._numbering.found(_as_keys(wanted))

    def between(self, vertices: Indices) -> Indices:
        """The indices of the rows that have no other vertices than these distinct ones."""
        order, firsts = self._by_first_vertex
        ends = np.searchsorted(firsts, vertices, "right")
        counts = ends - np.searchsorted(firsts, vertices)
        near = order[np.repeat(ends - np.cumsum(counts), counts) + np.arange(counts.sum())]
        return np.sort(near[np.isin(self.rows[near], vertices).all(axis=1)])


def _as_keys(rows: Indices) -> Any:
    ordered = np.ascontiguousarray(np.sort(rows, axis=1), dtype=">i8")
    return ordered.view(f"S{8 * rows.shape[1]}").ravel()
