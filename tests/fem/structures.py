"""Structures, meshes and helpers that the tests of plates, beams and their mounts share."""

import numpy as np
from dolfinx.mesh import create_interval

import slq_fenicsx as slq
from support import WORLD

# Both have unit rigidity, and unit mass per area or length. So on a unit square or interval, ω is
# the dimensionless frequency that tables list, such as ωa²√(ρt/D).
PLATE = slq.Plate(young=10.92e6, poisson=0.3, density=100, thickness=0.01)
BEAM = slq.Beam(young=1e8, density=100, area=1e-2, inertia=1e-8)


def lowest_omegas(mesh, count, **problem):
    """Return the lowest angular eigenfrequencies of a problem."""
    return 2 * np.pi * slq.modes(slq.Problem(mesh, **problem), count).frequencies


def interval(cells, length=1.0):
    """Return a uniform mesh of (0, length)."""
    return create_interval(WORLD, cells, [0, length])


def point_supports(*points, clamped=False):
    """Return a support at each of the points."""
    return [slq.Support(point=point, clamped=clamped) for point in points]


def quadrilateral_grid(cells):
    """Return the x and y of the vertices of a grid on the unit square, and its quadrilaterals.

    The vertices are numbered row by row, and each cell lists its own counter-clockwise.
    """
    row_length = cells + 1
    y, x = np.indices((row_length, row_length)).reshape(2, -1) / cells
    numbers = np.arange(row_length**2).reshape(row_length, row_length)
    lower_left = numbers[:-1, :-1].reshape(-1, 1)
    return x, y, lower_left + np.array([0, 1, row_length + 1, row_length])
