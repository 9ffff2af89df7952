"""Quadrature rules, basis functions and geometry of the reference cell, as plain arrays.

Basix annotates its results as `ArrayLike`. The wrappers here give them their true type.
"""

from itertools import product
from typing import NamedTuple

import basix
import numpy as np
from basix.finite_element import FiniteElement
from dolfinx.mesh import Mesh

from slq_fenicsx.runtime.arrays import Array

# The fraction of its distance to the centroid by which a point is moved off the facets. It is far
# above round-off, so that a jump along a facet is seen from the cell's own side.
_INWARD_SHIFT = 1e-3


class ReferenceQuadrature(NamedTuple):
    """A quadrature rule on the reference cell: points of shape (q, tdim), weights of shape (q,)."""

    points: Array
    weights: Array


def reference_quadrature(
    cell_type: basix.CellType,
    degree: int,
    family: basix.QuadratureType = basix.QuadratureType.default,
) -> ReferenceQuadrature:
    """Return a rule that integrates polynomials up to `degree` exactly."""
    points, weights = basix.make_quadrature(cell_type, degree, family)
    return ReferenceQuadrature(np.asarray(points), np.asarray(weights))


def reference_vertices(cell_type: basix.CellType) -> Array:
    """Return the vertices of the reference cell, shape (vertices, tdim)."""
    return np.asarray(basix.geometry(cell_type))


def lagrange_element(cell_type: basix.CellType, degree: int) -> FiniteElement:
    """Return the scalar Lagrange element of a degree, whose first nodes are the vertices."""
    variant = basix.LagrangeVariant.gll_warped
    return basix.create_element(basix.ElementFamily.P, cell_type, degree, variant)


def coordinate_element(mesh: Mesh) -> FiniteElement:
    """Return the scalar element that maps the reference cell to the cells of the mesh."""
    domain = mesh.ufl_domain()
    assert domain is not None
    return domain.ufl_coordinate_element().basix_element


def tabulate(element: FiniteElement, points: Array, derivatives: int = 0) -> Array:
    """Evaluate the basis of a scalar element, and its first derivatives if `derivatives` is 1.

    Returns:
        The values and then the derivative along each reference axis, shape
        (1 + derivatives · tdim, points, basis functions).
    """
    if len(points) == 0:
        return np.zeros((1 + derivatives * points.shape[1], 0, element.dim))
    table = np.asarray(element.tabulate(derivatives, np.ascontiguousarray(points)))
    return table[..., 0]


def basis_values(element: FiniteElement, points: Array) -> Array:
    """Evaluate the basis of a scalar element, shape (points, basis functions)."""
    return tabulate(element, points)[0]


def basis_gradients(element: FiniteElement, points: Array) -> Array:
    """Evaluate the reference gradients of a scalar basis, shape (tdim, points, basis functions)."""
    return tabulate(element, points, derivatives=1)[1:]


def shifted_inwards(points: Array) -> Array:
    """Move points of the reference cell slightly towards their centroid, off the facets."""
    return (1 - _INWARD_SHIFT) * points + _INWARD_SHIFT * points.mean(axis=0)


def polynomial_fit_residual(points: Array, degree: int = 2) -> Array:
    """Return the matrix that maps values at the points to the residual of their polynomial fit.

    It is the symmetric projector I − VV⁺, where V holds the monomials up to the total `degree`.
    """
    dimension = points.shape[1]
    all_powers = product(range(degree + 1), repeat=dimension)
    exponents = [powers for powers in all_powers if sum(powers) <= degree]
    monomials = np.prod(points[:, None] ** np.array(exponents), axis=2)
    return np.eye(len(points)) - monomials @ np.linalg.pinv(monomials)
