"""Look-up of labels and elements by binary search, so that many small groups stay cheap to find."""

from functools import cached_property
from typing import Any

import numpy as np

from slq_fenicsx.runtime.arrays import Indices


class LabelIndex:
    """A map from labels, such as the node numbers of a file, to their positions in a list."""

    def __init__(self, labels: Any) -> None:
        self._order = np.argsort(labels, kind="stable")
        self._sorted_labels = np.asarray(labels)[self._order]

    def positions(self, labels: Any) -> Indices:
        """Return each label's position, or −1 if it is absent, in the shape of `labels`.

        A label that occurs several times in the list gets its last position.
        """
        if len(self._sorted_labels) == 0:
            return np.full(np.shape(labels), -1)
        candidates = np.searchsorted(self._sorted_labels, labels, side="right") - 1
        is_present = self._sorted_labels[candidates] == labels
        return np.where(is_present, self._order[candidates], -1)

    def find(self, labels: Any) -> Indices:
        """Return the sorted, distinct positions of those labels that are in the list."""
        positions = np.unique(self.positions(labels))
        return positions[positions >= 0]


class ElementIndex:
    """A list of distinct elements that can be searched by their vertices, in whatever order.

    Attributes:
        elements: The vertices of each element, shape (elements, vertices per element).
    """

    def __init__(self, elements: Indices) -> None:
        self.elements = elements

    @cached_property
    def _key_index(self) -> LabelIndex:
        return LabelIndex(_search_keys(self.elements))

    @cached_property
    def _order_by_first_vertex(self) -> Indices:
        return np.argsort(self.elements[:, 0], kind="stable")

    @cached_property
    def _sorted_first_vertices(self) -> Indices:
        return self.elements[self._order_by_first_vertex, 0]

    def find(self, wanted: Indices) -> Indices:
        """Return the sorted indices of the elements that are among the rows of `wanted`."""
        return self._key_index.find(_search_keys(wanted))

    def spanned_by(self, vertices: Indices) -> Indices:
        """Return the sorted indices of the elements with all their vertices in a given set.

        `vertices` must not hold a vertex twice.
        """
        # Only elements whose first vertex is in the set can qualify, so test no others.
        starts = np.searchsorted(self._sorted_first_vertices, vertices, side="left")
        stops = np.searchsorted(self._sorted_first_vertices, vertices, side="right")
        candidates = self._order_by_first_vertex[_concatenated_ranges(starts, stops)]
        is_spanned = np.isin(self.elements[candidates], vertices).all(axis=1)
        return np.sort(candidates[is_spanned])


def _concatenated_ranges(starts: Indices, stops: Indices) -> Indices:
    """Concatenate `arange(start, stop)` over all pairs, without a Python loop."""
    lengths = stops - starts
    shifts = stops - np.cumsum(lengths)
    return np.repeat(shifts, lengths) + np.arange(lengths.sum())


def _search_keys(elements: Indices) -> Any:
    """Pack each element's sorted vertices into one byte string, which NumPy can sort and search."""
    sorted_vertices = np.ascontiguousarray(np.sort(elements, axis=1), dtype=">i8")
    key_bytes = sorted_vertices.itemsize * elements.shape[1]
    return sorted_vertices.view(f"S{key_bytes}").ravel()
