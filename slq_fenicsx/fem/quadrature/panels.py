"""The panels of a composite quadrature rule: parts of cells or facets, and their subdivision."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import product

import basix
import numpy as np
from basix.finite_element import FiniteElement
from dolfinx.mesh import Mesh

from slq_fenicsx.fem.cells import SIMPLEX_OF_DIMENSION, Box, Cells
from slq_fenicsx.fem.reference_cell import (
    basis_gradients,
    basis_values,
    lagrange_element,
    reference_vertices,
)
from slq_fenicsx.fem.simplices import simplex_decomposition, split_at_plane
from slq_fenicsx.model.boundary import Facets
from slq_fenicsx.model.expressions.jump_planes import AxisPlane
from slq_fenicsx.model.fields.base import ScatteredPoints
from slq_fenicsx.model.places import Footprint
from slq_fenicsx.runtime.arrays import Array, Indices, Mask

#: By the dimension of a panel, into how many parts a subdivision cuts each edge. Intervals are
#: cheap, so that fewer and larger steps are faster.
EDGE_DIVISIONS = {1: 16, 2: 2, 3: 2}

# A facet is moved into its cell by this fraction, so that a jump along it is seen from that side.
_FACET_SHIFT = 1e-8
# A panel is affine if no node is further from its place than this fraction of the panel's size.
_AFFINE_TOLERANCE = 1e-10
# A plane that cuts off less than this fraction of a panel only touches it.
_TOUCHING_FRACTION = 1e-8
# A curved panel may bulge beyond its nodes. Its box is widened by this fraction of its size.
_BULGE = 0.1


@dataclass(frozen=True, eq=False)
class Panels:
    """Images of one reference cell, each of which lies in one cell of the mesh.

    Attributes:
        element: The Lagrange element that maps the reference cell to each panel.
        cells: The cell of each panel, shape (n,).
        nodes: For each node of that element, its three physical coordinates and then its reference
            coordinates in the mesh's cell, shape (n, nodes, 3 + tdim).
        is_affine: Whether all the maps to physical coordinates are affine.
    """

    element: FiniteElement
    cells: Indices
    nodes: Array
    is_affine: bool

    @classmethod
    def from_cells(cls, mesh: Mesh, cells: Indices) -> "Panels":
        """Make a panel of each of some owned cells."""
        geometry = Cells.from_mesh(mesh, cells)
        points = np.asarray(geometry.element.points)
        reference = np.broadcast_to(points, (len(cells), *points.shape))
        return cls._from_nodes(geometry.element, cells, geometry.nodes, reference)

    @classmethod
    def from_facets(cls, mesh: Mesh, facets: Facets) -> "Panels":
        """Make a panel of each of some facets of a mesh of dimension 2 or 3."""
        geometry = Cells.from_mesh(mesh, facets.cells)
        facet_type = basix.cell.subentity_types(mesh.basix_cell())[mesh.topology.dim - 1][0]
        element = lagrange_element(facet_type, geometry.element.degree)
        vertex_weights = basis_values(lagrange_element(facet_type, 1), np.asarray(element.points))
        reference = vertex_weights @ shifted_facet_vertices(mesh)
        node_weights = np.array([basis_values(geometry.element, points) for points in reference])
        physical = node_weights[facets.local_facets] @ geometry.nodes
        return cls._from_nodes(element, facets.cells, physical, reference[facets.local_facets])

    @classmethod
    def from_footprint(cls, geometry: Cells, footprint: Footprint) -> "Panels":
        """Cover with simplices the parts of some cells that lie inside a footprint."""
        simplices, cells = geometry.clipped_simplices(footprint)
        simplex_type = SIMPLEX_OF_DIMENSION[geometry.dimension]
        linear = lagrange_element(simplex_type, 1)
        if geometry.is_affine:
            return cls(linear, cells, simplices, is_affine=True)

        # The inverse of the cell's map is not linear, so it is interpolated by a quadratic.
        quadratic = lagrange_element(simplex_type, 2)
        physical = basis_values(linear, np.asarray(quadratic.points)) @ simplices[..., :3]
        cell_of_node = np.repeat(cells, quadratic.dim)
        reference, _ = geometry[cell_of_node].closest_points(physical.reshape(-1, 3))
        reference = reference.reshape(len(cells), quadratic.dim, geometry.dimension)
        return cls._from_nodes(quadratic, cells, physical, reference)

    @classmethod
    def _from_nodes(
        cls, element: FiniteElement, cells: Indices, physical: Array, reference: Array
    ) -> "Panels":
        is_affine = _is_affine(element, physical)
        return cls(element, cells, np.concatenate([physical, reference], axis=2), is_affine)

    @classmethod
    def concatenate(cls, parts: Sequence["Panels"]) -> "Panels":
        """Join panels that stem from the same ones."""
        cells = np.concatenate([part.cells for part in parts])
        nodes = np.concatenate([part.nodes for part in parts])
        return replace(parts[0], cells=cells, nodes=nodes)

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, panels: Indices | Mask | slice) -> "Panels":
        return replace(self, cells=self.cells[panels], nodes=self.nodes[panels])

    @property
    def dimension(self) -> int:
        """The topological dimension."""
        return int(np.shape(self.element.points)[1])

    @property
    def child_count(self) -> int:
        """The number of panels into which a subdivision cuts each."""
        return int(EDGE_DIVISIONS[self.dimension] ** self.dimension)

    @cached_property
    def bounding_boxes(self) -> Box:
        """The bounding box of each panel. Both corners have the shape (3, n)."""
        by_node = np.ascontiguousarray(self.nodes[..., :3].transpose(1, 2, 0))
        low = by_node.min(axis=0)
        high = by_node.max(axis=0)
        if self.is_affine or self.element.degree == 1:
            return Box(low, high)
        bulge = _BULGE * (high - low).max(axis=0)
        return Box(low - bulge, high + bulge)

    def subdivided(self) -> "Panels":
        """Cut each panel into `child_count` smaller ones, which follow one another."""
        points = np.asarray(self.element.points)
        maps = _child_maps(self.element.cell_type)
        child_points = maps[:, :1] + points @ maps[:, 1:]
        weights = basis_values(self.element, child_points.reshape(-1, self.dimension))
        nodes = (weights @ self.nodes).reshape(-1, *self.nodes.shape[1:])
        return replace(self, cells=np.repeat(self.cells, self.child_count), nodes=nodes)

    def split_at(self, plane: AxisPlane) -> "Panels":
        """Cut the panels that a plane crosses, where the parts are panels of the same type.

        That holds for straight simplices, and for other cells with sides parallel to the plane.
        """
        if self.element.degree > 1:
            return self
        low = self.bounding_boxes.low[plane.axis]
        high = self.bounding_boxes.high[plane.axis]
        clearance = np.minimum(plane.position - low, high - plane.position)
        is_crossed = clearance > _TOUCHING_FRACTION * (high - low)
        if not is_crossed.any():
            return self
        crossed = self[is_crossed]
        split = split_at_plane if self.element.dim == self.dimension + 1 else _split_tensor_cells
        nodes, cells = split(crossed.nodes, crossed.cells, plane.axis, plane.position)
        return Panels.concatenate([self[~is_crossed], replace(self, cells=cells, nodes=nodes)])

    def physical_points(self, points: Array) -> Array:
        """Map q points of the reference cell into every panel, shape (3, n · q)."""
        # One small product for each panel rounds alike on every partition of the mesh, so that a
        # point stays on its side of a discontinuity.
        x = basis_values(self.element, points) @ self.nodes[..., :3]
        return np.ascontiguousarray(x.reshape(-1, 3).T)

    def points_in_cells(self, points: Array) -> Array:
        """Return where q points of each panel lie in its mesh cell, shape (n · q, tdim)."""
        reference = basis_values(self.element, points) @ self.nodes[..., 3:]
        return reference.reshape(-1, reference.shape[-1])

    def scattered_points(self, points: Array) -> ScatteredPoints:
        """Map q points of the reference cell into every panel, with their places in the cells."""
        return ScatteredPoints(
            self.physical_points(points),
            point_cells=np.repeat(self.cells, len(points)),
            point_references=self.points_in_cells(points),
        )

    def jacobian_determinants(self, points: Array) -> Array:
        """Return √det(JᵀJ) at q points of each panel, shape (n, q), or (n, 1) if it is constant."""
        gradients = basis_gradients(self.element, points[:1] if self.is_affine else points)
        offsets = self.nodes[..., :3] - self.nodes[:, :1, :3]
        tangents = [gradient @ offsets for gradient in gradients]
        if self.dimension == 1:
            return np.asarray(np.linalg.norm(tangents[0], axis=-1))
        normals = np.cross(tangents[0], tangents[1])
        if self.dimension == 2:
            return np.asarray(np.linalg.norm(normals, axis=-1))
        return np.asarray(np.abs(np.vecdot(normals, tangents[2])))


def shifted_facet_vertices(mesh: Mesh) -> Array:
    """Return the vertices of the reference cell's facets, moved just inside the cell.

    The shape is (facets, vertices of a facet, tdim).
    """
    vertices = reference_vertices(mesh.basix_cell())
    shifted = vertices + _FACET_SHIFT * (vertices.mean(axis=0) - vertices)
    return shifted[np.array(basix.topology(mesh.basix_cell())[mesh.topology.dim - 1])]


def _split_tensor_cells(
    nodes: Array, cells: Indices, axis: int, position: float
) -> tuple[Array, Indices]:
    """Cut those quadrilaterals or hexahedra in two that have two sides parallel to a plane."""
    vertices = np.arange(nodes.shape[1])
    # In Basix's numbering, a step along reference axis k adds 2ᵏ to the number of the vertex.
    for step in 2 ** np.arange(len(vertices).bit_length() - 1):
        first_side = vertices[vertices & step == 0]
        second_side = first_side + step
        start = nodes[:, first_side]
        end = nodes[:, second_side]
        with np.errstate(all="ignore"):
            fractions = (position - start[..., axis]) / (end - start)[..., axis]
            is_parallel = np.ptp(fractions, axis=1) < _TOUCHING_FRACTION
        is_inside = np.abs(fractions[:, 0] - 0.5) < 0.5 - _TOUCHING_FRACTION
        cut = np.flatnonzero(is_parallel & is_inside)
        crossings = start[cut] + fractions[cut, :, None] * (end - start)[cut]

        halves = nodes[cut]
        halves[:, first_side] = crossings
        nodes = np.concatenate([nodes, halves])
        nodes[cut[:, None], second_side] = crossings
        cells = np.append(cells, cells[cut])
    return nodes, cells


def _is_affine(element: FiniteElement, physical: Array) -> bool:
    """Tell whether the nodes (n, nodes, 3) of all panels are affine images of the element's."""
    linear = np.column_stack([np.ones(element.dim), np.asarray(element.points)])
    if linear.shape[0] == linear.shape[1]:
        return True
    offsets = physical - physical[:, :1]
    residuals = offsets - (linear @ np.linalg.pinv(linear)) @ offsets
    sizes = np.abs(offsets).max(axis=(1, 2), keepdims=True)
    return bool((np.abs(residuals) <= _AFFINE_TOLERANCE * sizes).all())


@cache
def _child_maps(cell_type: basix.CellType) -> Array:
    """Return the affine maps from the reference cell to its children.

    Simplices are cut by Freudenthal's rule, under which they do not degenerate.

    Returns:
        For each child, the image of the origin and then of each axis, shape (children, 1 + d, d).
    """
    vertex_count, dimension = reference_vertices(cell_type).shape
    divisions = EDGE_DIVISIONS[dimension]
    corners = np.array(list(product(range(divisions), repeat=dimension)), dtype=np.float64)
    if vertex_count > dimension + 1:
        axes = np.broadcast_to(np.eye(dimension), (len(corners), dimension, dimension))
        return np.concatenate([corners[:, None], axes], axis=1) / divisions

    # The simplex 1 ≥ u₁ ≥ u₂ ≥ … ≥ 0 consists of Kuhn simplices of the grid's cubes.
    cube = np.array(list(product((0, 1), repeat=dimension)))
    kuhn_simplices = cube[simplex_decomposition(len(cube), dimension)]
    candidates = (corners[:, None, None] + kuhn_simplices).reshape(-1, dimension + 1, dimension)
    # The differences uₖ − uₖ₊₁ are the coordinates of the reference simplex.
    vertices = -np.diff(candidates, axis=2, append=0.0) / divisions
    children = vertices[(vertices >= 0).all(axis=(1, 2))]
    return np.concatenate([children[:, :1], children[:, 1:] - children[:, :1]], axis=1)
