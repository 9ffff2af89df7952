"""Splitting cells into simplices that fit together."""

import numpy as np

from slq_fenicsx.meshing.elements import FACET_KIND, FACETS, SIMPLEX
from slq_fenicsx.runtime.arrays import Indices


def simplices(kind: str, cells: Indices) -> Indices:
    """Join each cell's lowest-numbered vertex to the split facets that do not hold it.

    A face is thereby cut through its own lowest vertex, so its two cells cut it alike.
    """
    if kind in SIMPLEX:
        return cells
    apex = cells.min(axis=1, keepdims=True)
    pieces = []
    for facet in FACETS[kind]:
        opposite = (cells[:, facet] != apex).all(axis=1)
        faces = cells[opposite][:, facet]
        tips = apex[opposite]
        if FACET_KIND[len(facet)] == "quad":
            ring = (faces.argmin(axis=1)[:, None] + np.arange(4)) % 4
            faces = np.take_along_axis(faces, ring, axis=1)
            pieces += [np.hstack([tips, faces[:, half]]) for half in ([0, 1, 2], [0, 2, 3])]
        else:
            pieces.append(np.hstack([tips, faces]))
    return np.concatenate(pieces)
