"""Operations on connectivity arrays, which hold the vertices of one element in each row.

Two rows are the same element if they have the same vertices, in whatever order.
"""

import numpy as np

from slq_fenicsx.meshing.elements import FACET_VERTICES
from slq_fenicsx.runtime.arrays import Indices


def element_ids(elements: Indices) -> Indices:
    """Number the distinct elements from 0, and return the number of each row, shape (rows,)."""
    sorted_vertices = np.sort(elements, axis=1)
    order = np.lexsort(sorted_vertices.T)
    differs_from_previous = (np.diff(sorted_vertices[order], axis=0) != 0).any(axis=1)
    ids = np.zeros(len(elements), dtype=np.int64)
    ids[order[1:]] = np.cumsum(differs_from_previous)
    return ids


def unique_elements(elements: Indices) -> Indices:
    """Return the first row of each distinct element, in the original order."""
    _, first_rows = np.unique(element_ids(elements), return_index=True)
    return elements[np.sort(first_rows)]


def cell_facets(kind: str, cells: Indices) -> Indices:
    """Return the facets of every cell, so that a shared facet occurs once for each of its cells.

    All facets must be of one kind, which rules out wedges and pyramids.
    """
    local_facets = FACET_VERTICES[kind]
    vertices_per_facet = len(local_facets[0])
    return cells[:, local_facets].reshape(-1, vertices_per_facet)
