"""Cells as plain arrays: the place of a point in them, and their parts inside a box."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, permutations
from math import factorial
from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx.mesh import Mesh

from slq_fenicsx.model.boundary import Facets
from slq_fenicsx.runtime.arrays import Array, Indices

_NEWTON_STEPS = 12
_SIMPLEX = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}


class Rule(NamedTuple):
    """Quadrature points, each with its cell, its place in the reference cell, and its weight."""

    cells: Indices
    reference: Array
    x: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class Cells:
    """
    Attributes:
        element: Of the geometry.
        nodes: Shaped (cells, nodes of a cell, 3), the corners first.
    """

    element: Any
    nodes: Array

    @classmethod
    def of(cls, mesh: Mesh, cells: Indices | None = None) -> "Cells":
        """By default, all that this rank owns."""
        nodes = mesh.geometry.dofmaps[0][: mesh.topology.index_map(mesh.topology.dim).size_local]
        element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        return cls(element, mesh.geometry.x[nodes if cells is None else nodes[cells]])

    def __len__(self) -> int:
        return len(self.nodes)

    def __getitem__(self, cells: Indices | slice) -> "Cells":
        return replace(self, nodes=self.nodes[cells])

    @cached_property
    def _reference(self) -> Array:
        return np.asarray(basix.geometry(self.element.cell_type))

    @property
    def dimension(self) -> int:
        return int(self._reference.shape[1])

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The lowest and the highest corner of each cell's box, with the axes first."""
        return np.ascontiguousarray(self.nodes.min(axis=1).T), np.ascontiguousarray(
            self.nodes.max(axis=1).T
        )

    def near(self, low: Array, high: Array) -> Indices:
        """The cells whose boxes meet this one."""
        return np.flatnonzero(
            ((self.bounds[0] <= high[:, None]) & (self.bounds[1] >= low[:, None])).all(axis=0)
        )

    def measures(self) -> Array:
        """With straight edges, as for the perimeters."""
        return _measures(self.nodes[:, _split(len(self._reference), self.dimension)]).sum(axis=1)

    def perimeters(self) -> Array:
        facets = basix.topology(self.element.cell_type)[self.dimension - 1]
        return sum((_measures(self.nodes[:, facet]) for facet in facets), np.zeros(len(self)))

    def mass_matrices(self, element: Any) -> Array:
        places, weights = basix.make_quadrature(element.cell_type, 2 * element.degree + 2)
        slopes = tabulate(self.element, places, 1)[1:]
        basis = tabulate(element, places)[0]
        tangents = np.einsum("dqv,cvx->cqdx", slopes, self.nodes - self.nodes[:, :1], optimize=True)
        return np.einsum("cq,qi,qj->cij", weights * _spans(tangents), basis, basis, optimize=True)

    def nearest(self, points: Array) -> tuple[Array, Array]:
        """For a point of each cell's own: the place in the cell next to it, and the way there."""
        sizes = np.linalg.norm(np.ptp(self.nodes, axis=1), axis=1)[:, None]
        # Centring and scaling make the search independent of the mesh's units and position.
        corners = (self.nodes - points[:, None]) / sizes[:, None]
        is_simplex = len(self._reference) == self.dimension + 1
        place = np.tile(self._reference.mean(axis=0), (len(self), 1))
        for _ in range(1 if self._is_affine else _NEWTON_STEPS):
            mapped = np.einsum("dcv,cvx->cxd", tabulate(self.element, place, 1), corners)
            step = (np.linalg.pinv(mapped[..., 1:]) @ mapped[..., :1])[..., 0]
            place = (place - step).clip(-1.0, 2.0)
            if np.abs(step).max(initial=0.0) < 1e-9:
                break
        place = place.clip(0.0, 1.0)
        if is_simplex:
            place /= np.maximum(place.sum(axis=1, keepdims=True), 1.0)
        return place, sizes * np.einsum("cv,cvx->cx", tabulate(self.element, place)[0], corners)

    @property
    def _is_affine(self) -> bool:
        return bool(self.element.dim == self.dimension + 1)

    def rule(self, degree: int, low: Array, high: Array, among: Indices | None = None) -> Rule:
        """For the parts of the cells inside a box. It is exact where their edges are straight."""
        cells = self.near(low, high)
        split = _split(len(self._reference), self.dimension)
        cells = cells if among is None else np.intersect1d(cells, among)
        corners = self.nodes[cells][:, split].reshape(-1, self.dimension + 1, 3)
        # The places in the reference cell go along as further coordinates.
        both = np.concatenate(
            [corners, np.tile(self._reference[split], (len(cells), 1, 1))], axis=2
        )
        pieces, parents = clipped(both, low, high)
        places, weights = basix.make_quadrature(_SIMPLEX[self.dimension], degree)
        points = np.column_stack([1 - places.sum(axis=1), places]) @ pieces
        x, reference = np.split(points.reshape(-1, both.shape[2]), [3], axis=1)
        owners = np.repeat(cells[parents // len(split)], len(places))
        if not self._is_affine:
            reference = self[owners].nearest(x)[0]
        sizes = _measures(pieces[:, :, :3])
        return Rule(owners, reference, x, np.outer(sizes, weights / weights.sum()).ravel())


def moments(rule: Rule, element: Any, weight: Callable[[Rule], Array]) -> tuple[Indices, Array]:
    """The cells of a rule, and in each of them ∫ weight φ for the basis of an element."""
    cells, position = np.unique(rule.cells, return_inverse=True)
    parts = tabulate(element, rule.reference)[0] * (rule.weights * weight(rule))[:, None]
    return cells, np.column_stack([np.bincount(position, part, len(cells)) for part in parts.T])


def facet_corners(mesh: Mesh, facets: Facets) -> Array:
    """Shaped (facets, corners, 3)."""
    vertices = np.array(basix.topology(mesh.basix_cell())[mesh.topology.dim - 1])[facets.sides]
    return np.asarray(mesh.geometry.x[mesh.geometry.dofmaps[0][facets.cells[:, None], vertices]])


def crosses(facets: Array, low: Array, high: Array) -> bool:
    """Whether one of some facets, given by their corners, reaches into a box."""
    margin = 1e-9 * np.where(np.isfinite(high), high - np.nan_to_num(low, neginf=0.0), 0.0)
    low = low + margin
    high = high - margin
    corners = facets.shape[1]
    facets = facets[((facets.min(axis=1) < high) & (facets.max(axis=1) > low)).all(axis=1)]
    split = _split(corners, min(corners - 1, 2))
    return bool(
        len(facets) and len(clipped(facets[:, split].reshape(-1, split.shape[1], 3), low, high)[0])
    )


def clipped(simplices: Array, low: Array, high: Array) -> tuple[Array, Indices]:
    """The parts inside a box, again as simplices, and the one that each came from."""
    parents = np.arange(len(simplices))
    sides = [(axis, low[axis], 1.0) for axis in range(3)] + [(k, high[k], -1.0) for k in range(3)]
    for axis, plane, inwards in (side for side in sides if np.isfinite(side[1])):
        # A simplex is cut in two at each of its edges that crosses the plane.
        for i, j in combinations(range(simplices.shape[1]), 2):
            first = simplices[:, i, axis] - plane
            second = simplices[:, j, axis] - plane
            cut = np.flatnonzero(first * second < 0)
            share = (first[cut] / (first[cut] - second[cut]))[:, None]
            halves = simplices[cut]
            crossing = halves[:, i] + share * (halves[:, j] - halves[:, i])
            crossing[:, axis] = plane
            halves[:, i] = crossing
            simplices = np.concatenate([simplices, halves])
            parents = np.append(parents, parents[cut])
            simplices[cut, j] = crossing
        inside = (inwards * (simplices[:, :, axis] - plane) >= 0).all(axis=1)
        simplices = simplices[inside]
        parents = parents[inside]
    return simplices, parents


def tabulate(element: Any, at: Array, derivatives: int = 0) -> Array:
    if len(at) == 0:
        return np.zeros((1 + derivatives * at.shape[1], 0, element.dim))
    return np.asarray(element.tabulate(derivatives, np.ascontiguousarray(at))[..., 0])


def _split(corners: int, dimension: int) -> Indices:
    """A cell as simplices. Those of a box each follow one way from its first corner to its last."""
    if corners == dimension + 1:
        return np.arange(corners)[None]
    return np.array([np.cumsum([0, *way]) for way in permutations(2 ** np.arange(dimension))])


def _spans(edges: Array) -> Array:
    return np.asarray(np.sqrt(np.abs(np.linalg.det(edges @ edges.swapaxes(-1, -2)))))


def _measures(simplices: Array) -> Array:
    edges = simplices[..., 1:, :] - simplices[..., :1, :]
    if edges.shape[-2] == 2:
        # A Gram matrix would give a sliver of no area the root of a rounding error.
        return np.asarray(np.linalg.norm(np.cross(edges[..., 0, :], edges[..., 1, :]), axis=-1) / 2)
    sizes = np.abs(np.linalg.det(edges)) if edges.shape[-2] == 3 else _spans(edges)
    return np.asarray(sizes / factorial(edges.shape[-2]))
