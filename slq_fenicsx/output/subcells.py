"""Cells of higher degree as first-order cells on their own nodes.

VTK's Lagrange cells want evenly spaced nodes, and several of its filters keep only their corners.
"""

from itertools import permutations, product

import basix
import numpy as np

from slq_fenicsx.runtime.arrays import Indices


def subcells(cell: basix.CellType, degree: int) -> Indices:
    """Each row lists some of an element's nodes, in the order of a cell's vertices."""
    corners = basix.geometry(cell).astype(int)
    if degree == 1:
        return np.arange(len(corners))[None]
    dimension = corners.shape[1]
    spacing = basix.LagrangeVariant.equispaced
    element = basix.create_element(basix.ElementFamily.P, cell, degree, spacing)
    lattice = np.rint(degree * element.points).astype(int)
    patterns = [corners]
    if len(corners) == dimension + 1:
        # In running sums, a simplex is a part of a cube, and is filled by the cubes' own simplices.
        lattice = lattice.cumsum(axis=1)
        steps = np.eye(dimension, dtype=int)
        patterns = [np.cumsum([0 * steps[0], *way], axis=0) for way in permutations(steps)]
    node = {tuple(point): k for k, point in enumerate(lattice.tolist())}
    starts = product(range(degree), repeat=dimension)
    found = [
        [node.get(tuple(p)) for p in (pattern + start).tolist()]
        for start in starts
        for pattern in patterns
    ]
    return np.array([nodes for nodes in found if None not in nodes])
