"""The subdivision of a Lagrange cell of higher degree into linear cells on its own nodes.

VTK's Lagrange cells want evenly spaced nodes, and several of its filters keep only their corners.
"""

from itertools import permutations, product

import basix
import numpy as np

from slq_fenicsx.runtime.arrays import Indices


def linear_subcells(cell: basix.CellType, degree: int) -> Indices:
    """Return the local node numbers of each subcell, shape (degree^dim, vertices of the cell).

    The nodes are numbered as those of an equispaced element, which lie on an integer lattice once
    it is scaled by its degree. A quadrilateral or hexahedron is divided into the lattice's unit
    cubes, and a simplex into the simplices of those cubes (the Freudenthal-Kuhn triangulation).
    """
    corners = basix.geometry(cell).astype(int)
    corner_count, dimension = corners.shape
    if degree == 1:
        return np.arange(corner_count)[None]

    spacing = basix.LagrangeVariant.equispaced
    element = basix.create_element(basix.ElementFamily.P, cell, degree, spacing)
    lattice = np.rint(degree * np.asarray(element.points)).astype(int)
    is_simplex = corner_count == dimension + 1
    if is_simplex:
        # Cumulative sums map the simplex to 0 ≤ x₁ ≤ x₂ ≤ … ≤ degree, a union of Kuhn simplices.
        lattice = lattice.cumsum(axis=1)
        cells_of_unit_cube = _kuhn_simplices(dimension)
    else:
        cells_of_unit_cube = [corners]

    node_at = {tuple(point): node for node, point in enumerate(lattice.tolist())}
    subcells = []
    for cube_origin in product(range(degree), repeat=dimension):
        for offsets in cells_of_unit_cube:
            vertices = [tuple(point) for point in (offsets + cube_origin).tolist()]
            is_inside_cell = all(vertex in node_at for vertex in vertices)
            if is_inside_cell:
                subcells.append([node_at[vertex] for vertex in vertices])
    return np.array(subcells)


def _kuhn_simplices(dimension: int) -> list[Indices]:
    """Return the vertices of the simplices that fill the unit cube, each of shape (dim + 1, dim).

    Each one is a walk from the origin to the opposite corner, with the axes in one order.
    """
    origin = np.zeros(dimension, dtype=int)
    unit_steps = np.eye(dimension, dtype=int)
    return [np.cumsum([origin, *walk], axis=0) for walk in permutations(unit_steps)]
