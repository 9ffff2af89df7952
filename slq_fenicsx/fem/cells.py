"""Mesh cells as plain arrays: their measures, the inverse map, and quadrature inside a box.

None of this communicates, so a rank can also work on cells that it has gathered from others.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import basix
import numpy as np
from basix.finite_element import FiniteElement
from dolfinx.mesh import Mesh

from slq_fenicsx.fem.reference_cell import (
    basis_gradients,
    basis_values,
    coordinate_element,
    reference_quadrature,
    reference_vertices,
    tabulate,
)
from slq_fenicsx.fem.simplices import (
    clip_to_box,
    parallelotope_measures,
    simplex_decomposition,
    simplex_measures,
)
from slq_fenicsx.model.boundary import Facets
from slq_fenicsx.model.places import Footprint
from slq_fenicsx.runtime.arrays import Array, Indices

#: The footprint that covers all of space, for integrals over entire cells.
UNBOUNDED_FOOTPRINT = Footprint(np.zeros(3), np.full(3, np.inf))

# The most Gauss-Newton steps that invert the map of a cell that is not affine. Empirical.
_MAX_NEWTON_STEPS = 12
# The iteration ends at a step of this length in reference coordinates.
_NEWTON_TOLERANCE = 1e-9
# Iterates stay within one cell width of the reference cell, since the map may fold further out.
_NEWTON_RANGE = (-1.0, 2.0)

#: The type of the simplex of each dimension.
SIMPLEX_OF_DIMENSION = {
    1: basix.CellType.interval,
    2: basix.CellType.triangle,
    3: basix.CellType.tetrahedron,
}


class Box(NamedTuple):
    """The lowest and the highest corner of one axis-aligned box, or of several."""

    low: Array
    high: Array


class MeshQuadrature(NamedTuple):
    """A quadrature rule whose q points may differ from cell to cell.

    Attributes:
        cells: The cell of each point, shape (q,).
        reference: The reference coordinates in that cell, shape (q, tdim).
        x: The physical coordinates, shape (q, 3).
        weights: The weights, which include the Jacobian determinant, shape (q,).
    """

    cells: Indices
    reference: Array
    x: Array
    weights: Array


#: A function that gives its values at the points of a rule, shape (q,).
type PointFunction = Callable[[MeshQuadrature], Array]


@dataclass(frozen=True, eq=False)
class Cells:
    """The geometry of some cells of one type.

    Attributes:
        element: The coordinate element, which maps the reference cell to each cell.
        nodes: The coordinates of the geometry nodes, shape (cells, nodes of a cell, 3). In each
            cell the vertices come first.
    """

    element: FiniteElement
    nodes: Array

    @classmethod
    def from_mesh(cls, mesh: Mesh, cells: Indices | None = None) -> "Cells":
        """Copy the geometry of some of this rank's owned cells, by default of all."""
        geometry_nodes = mesh.geometry.dofmaps[0][: owned_cell_count(mesh)]
        if cells is not None:
            geometry_nodes = geometry_nodes[cells]
        return cls(coordinate_element(mesh), mesh.geometry.x[geometry_nodes])

    def __len__(self) -> int:
        return len(self.nodes)

    def __getitem__(self, cells: Indices | slice) -> "Cells":
        return replace(self, nodes=self.nodes[cells])

    @cached_property
    def _reference_vertices(self) -> Array:
        return reference_vertices(self.element.cell_type)

    @property
    def dimension(self) -> int:
        """The topological dimension."""
        return int(self._reference_vertices.shape[1])

    @property
    def _is_simplex(self) -> bool:
        return len(self._reference_vertices) == self.dimension + 1

    @property
    def is_affine(self) -> bool:
        """Whether the cells are simplices with straight edges."""
        return self.element.dim == self.dimension + 1

    @property
    def _decomposition(self) -> Indices:
        """The simplices that make up a cell, as rows of its vertex numbers."""
        return simplex_decomposition(len(self._reference_vertices), self.dimension)

    @cached_property
    def bounding_boxes(self) -> Box:
        """The bounding box of each cell's nodes. Both corners have the shape (3, cells)."""
        return Box(
            low=np.ascontiguousarray(self.nodes.min(axis=1).T),
            high=np.ascontiguousarray(self.nodes.max(axis=1).T),
        )

    def overlapping(self, low: Array, high: Array) -> Indices:
        """Find the cells whose bounding boxes meet the box between two corners."""
        boxes = self.bounding_boxes
        overlaps_on_axis = (boxes.low <= high[:, None]) & (boxes.high >= low[:, None])
        return np.flatnonzero(overlaps_on_axis.all(axis=0))

    def diameters(self) -> Array:
        """Return the length of the diagonal of each cell's bounding box."""
        return np.asarray(np.linalg.norm(np.ptp(self.nodes, axis=1), axis=1))

    def measures(self) -> Array:
        """Return the length, area or volume of each cell, with its edges taken as straight."""
        return simplex_measures(self.nodes[:, self._decomposition]).sum(axis=1)

    def aspect_ratios(self) -> Array:
        """Return the ratio of each cell's longest edge to its shortest, taken as straight."""
        edges = np.array(basix.topology(self.element.cell_type)[1])
        lengths = np.linalg.norm(self.nodes[:, edges[:, 0]] - self.nodes[:, edges[:, 1]], axis=2)
        return np.asarray(lengths.max(axis=1) / lengths.min(axis=1))

    def perimeters(self) -> Array:
        """Return the summed measures of each 1D or 2D cell's facets, taken as straight."""
        perimeters = np.zeros(len(self))
        for facet in basix.topology(self.element.cell_type)[self.dimension - 1]:
            perimeters += simplex_measures(self.nodes[:, facet])
        return perimeters

    def jacobian_determinants(self, reference: Array) -> Array:
        """Return √det(JᵀJ) of the cell map at points of the reference cell, shape (cells, q)."""
        gradients = basis_gradients(self.element, reference)
        tangents = np.einsum(
            "dqv,cvx->cqdx", gradients, self.nodes - self.nodes[:, :1], optimize=True
        )
        return parallelotope_measures(tangents)

    def mass_matrices(self, element: FiniteElement) -> Array:
        """Return ∫ φᵢφⱼ over each cell for the basis of an element, shape (cells, n, n)."""
        # Two degrees more than φᵢφⱼ has allow for a Jacobian that varies.
        rule = reference_quadrature(element.cell_type, 2 * element.degree + 2)
        basis = basis_values(element, rule.points)
        weights = rule.weights * self.jacobian_determinants(rule.points)
        return np.einsum("cq,qi,qj->cij", weights, basis, basis, optimize=True)

    def closest_points(self, points: Array) -> tuple[Array, Array]:
        """Find in each cell a point close to the one that is given for that cell.

        The cell map is inverted by Gauss-Newton steps, and the result is clipped to the reference
        cell. For a point outside its cell, that only approximates the closest point.

        Args:
            points: One point for each cell, shape (cells, 3).

        Returns:
            The reference coordinates of the points found, shape (cells, tdim), and the vectors from
            the given points to them, shape (cells, 3).
        """
        diameters = self.diameters()[:, None]
        # Centring and scaling make the search independent of the mesh's units and position.
        scaled_nodes = (self.nodes - points[:, None]) / diameters[:, None]

        reference = np.tile(self._reference_vertices.mean(axis=0), (len(self), 1))
        max_steps = 1 if self.is_affine else _MAX_NEWTON_STEPS
        for _ in range(max_steps):
            table = tabulate(self.element, reference, derivatives=1)
            mapped = np.einsum("dcv,cvx->cxd", table, scaled_nodes)
            residual = mapped[..., :1]
            jacobian = mapped[..., 1:]
            step = (np.linalg.pinv(jacobian) @ residual)[..., 0]
            reference = (reference - step).clip(*_NEWTON_RANGE)
            if np.abs(step).max(initial=0.0) < _NEWTON_TOLERANCE:
                break

        reference = reference.clip(0.0, 1.0)
        if self._is_simplex:
            reference /= np.maximum(reference.sum(axis=1, keepdims=True), 1.0)
        basis = basis_values(self.element, reference)
        offsets = diameters * np.einsum("cv,cvx->cx", basis, scaled_nodes)
        return reference, offsets

    def clipped_simplices(
        self, footprint: Footprint, among: Indices | None = None
    ) -> tuple[Array, Indices]:
        """Split the parts of the cells, or of those `among`, inside a footprint into simplices.

        Returns:
            The physical and then the reference coordinates of their vertices, shape
            (simplices, tdim + 1, 3 + tdim), and the cell of each. The reference coordinates are
            exact only in affine cells.
        """
        box = footprint_box(footprint)
        cells = self.overlapping(box.low, box.high)
        if among is not None:
            cells = np.intersect1d(cells, among)

        decomposition = self._decomposition
        physical = self.nodes[cells][:, decomposition].reshape(-1, self.dimension + 1, 3)
        in_reference = np.tile(self._reference_vertices[decomposition], (len(cells), 1, 1))
        simplices = np.concatenate([physical, in_reference], axis=2)
        parts, parent_simplices = clip_to_box(simplices, box.low, box.high)
        return parts, np.repeat(cells, len(decomposition))[parent_simplices]

    def quadrature(
        self, degree: int, footprint: Footprint, among: Indices | None = None
    ) -> MeshQuadrature:
        """Build a rule for the parts of the cells that lie inside a footprint.

        The cells are split into simplices and clipped, so the rule is exact for polynomials up to
        `degree` where the edges are straight. If `among` is given, only those cells are used.
        """
        parts, cell_of_part = self.clipped_simplices(footprint, among)
        rule = reference_quadrature(SIMPLEX_OF_DIMENSION[self.dimension], degree)
        barycentric = np.column_stack([1 - rule.points.sum(axis=1), rule.points])
        points = (barycentric @ parts).reshape(-1, 3 + self.dimension)
        x, reference = np.split(points, [3], axis=1)
        cell_of_point = np.repeat(cell_of_part, len(rule.points))
        if not self.is_affine:
            reference, _ = self[cell_of_point].closest_points(x)

        part_measures = simplex_measures(parts[:, :, :3])
        weights = np.outer(part_measures, rule.weights / rule.weights.sum()).ravel()
        return MeshQuadrature(cell_of_point, reference, x, weights)

    def load_quadrature(
        self, element_degree: int, footprint: Footprint, among: Indices | None = None
    ) -> MeshQuadrature:
        """Build a rule for ∫ f φ over a footprint, where f is about quadratic.

        The basis functions φ have the degree `element_degree`.
        """
        # A tensor-product basis has that degree in each coordinate.
        total_degree = element_degree if self._is_simplex else element_degree * self.dimension
        return self.quadrature(total_degree + 2, footprint, among)


def owned_cell_count(mesh: Mesh) -> int:
    """Return the number of cells that this rank owns. They come before its ghost cells."""
    return mesh.topology.index_map(mesh.topology.dim).size_local


def footprint_box(footprint: Footprint) -> Box:
    """Return the two corners of a footprint."""
    half_size = footprint.size / 2
    return Box(footprint.centre - half_size, footprint.centre + half_size)


def cell_loads(
    rule: MeshQuadrature, element: FiniteElement, function: PointFunction
) -> tuple[Indices, Array]:
    """Integrate a function against the basis of an element, cell by cell.

    Returns:
        The cells that the rule has points in, and ∫ f φ in each, shape (cells, basis functions).
    """
    cells, row_of_point = np.unique(rule.cells, return_inverse=True)
    terms = basis_values(element, rule.reference) * (rule.weights * function(rule))[:, None]
    columns = [np.bincount(row_of_point, column, len(cells)) for column in terms.T]
    return cells, np.column_stack(columns)


def facet_vertices(mesh: Mesh, facets: Facets) -> Array:
    """Return the coordinates of the vertices of some facets, shape (facets, vertices, 3)."""
    vertices_of_facet = np.array(basix.topology(mesh.basix_cell())[mesh.topology.dim - 1])
    vertices_in_cell = vertices_of_facet[facets.local_facets]
    geometry_nodes = mesh.geometry.dofmaps[0][facets.cells[:, None], vertices_in_cell]
    return np.asarray(mesh.geometry.x[geometry_nodes])
