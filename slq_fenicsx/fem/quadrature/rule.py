"""One Gauss rule on panels, with an estimate of its error on each."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import basix
import numpy as np
from basix.finite_element import FiniteElement

from slq_fenicsx.fem.cells import Box
from slq_fenicsx.fem.quadrature.panels import Panels
from slq_fenicsx.fem.reference_cell import (
    basis_values,
    lagrange_element,
    polynomial_fit_residual,
    reference_quadrature,
    reference_vertices,
)
from slq_fenicsx.fem.snapshots import Snapshot
from slq_fenicsx.model.expressions.enclosure import Enclosure
from slq_fenicsx.model.fields.base import Coordinates, EvaluationPoints, coordinate_ranges
from slq_fenicsx.runtime.arrays import Array, Indices, Mask

# The rule integrates f φ exactly for polynomials f up to this degree.
_EXACT_DEGREE = 6
# It integrates a sine that passes so many radians in a panel to about 10⁻⁵.
_MAX_PHASE = 3.0
# The samples in a panel are fitted by a polynomial of this degree. The rule has twice the degree,
# so that for a smooth function its relative error is about the square of the fit's.
_FIT_DEGREE = 3
# A formula is smooth in a panel if the fit is off by less than this fraction of its values there.
_SMOOTH_RESIDUAL = 1e-2
# The same without an enclosure. A small residual may then be the only trace of a narrow peak.
_SMOOTH_RESIDUAL_WITHOUT_ENCLOSURE = 1e-3
# Samples and boxes keep this fraction of a panel's size from its boundary. That is far above
# round-off, so that a jump along a facet is seen from one side only.
_MARGIN = 1e-6


@dataclass(frozen=True)
class PanelIntegrals:
    """The integrals of a function f over each of n panels.

    Attributes:
        loads: ∫ f φ for the basis functions of the panel's cell, shape (n, basis functions).
        magnitudes: ∫|f|.
        squares: ∫f².
        errors: A pessimistic estimate of the error of ∫f. It is 0 where f is smooth.
        unseen: The integral of the amount by which f may exceed its range at the Gauss points.
    """

    loads: Array
    magnitudes: Array
    squares: Array
    errors: Array
    unseen: Array

    def __getitem__(self, panels: Mask) -> "PanelIntegrals":
        return PanelIntegrals(*(getattr(self, field.name)[panels] for field in fields(self)))

    @classmethod
    def concatenate(cls, parts: Sequence["PanelIntegrals"]) -> "PanelIntegrals":
        """Join the integrals over several sets of panels."""
        names = [field.name for field in fields(cls)]
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))


class PanelRule:
    """Integrates functions against the basis of a mesh's element, on panels of one type.

    Nothing here communicates.

    Attributes:
        point_count: The number of samples in each panel.
    """

    def __init__(self, panel_type: basix.CellType, element: FiniteElement) -> None:
        self._element = element
        # On a panel, each basis function of the cell is a polynomial of this element.
        local = lagrange_element(panel_type, _degree_on_panel(panel_type, element))
        self._local_nodes = np.asarray(local.points)
        # The default rules on tetrahedra have negative weights, and points on the facets.
        family = basix.QuadratureType.gauss_jacobi
        if panel_type in (basix.CellType.triangle, basix.CellType.tetrahedron):
            family = basix.QuadratureType.xiao_gimbutas
        rule = reference_quadrature(panel_type, _EXACT_DEGREE + local.degree, family)
        self._points = np.vstack([rule.points, _detection_points(panel_type)])
        self._weights = np.pad(rule.weights, (0, len(self._points) - len(rule.points)))
        self._local_basis = basis_values(local, self._points)
        self._fit_residual = polynomial_fit_residual(self._points, _FIT_DEGREE)
        self._gauss_point_count = len(rule.points)
        self.point_count = len(self._points)

    def integrate(self, snapshot: Snapshot, panels: Panels) -> PanelIntegrals:
        """Apply the rule to each panel."""
        count = len(panels)
        result = PanelIntegrals(np.zeros((count, self._element.dim)), *np.zeros((4, count)))
        sampled: Indices = np.arange(count)
        enclosure = None
        if snapshot.has_enclosure:
            enclosure = snapshot.enclosure(_without_margin(panels.bounding_boxes), _MAX_PHASE)
            sampled = sampled[np.broadcast_to(enclosure.magnitude != 0, count)]
        if len(sampled) == 0:
            return result

        panels = panels[sampled]
        values = self._sample(snapshot, panels)
        weights = self._weights * panels.jacobian_determinants(self._points)
        measures = weights.sum(axis=1)
        weighted = weights * values
        result.loads[sampled] = self._loads(panels, weighted)
        result.magnitudes[sampled] = np.abs(weighted).sum(axis=1)
        result.squares[sampled] = np.vecdot(weighted, values)

        # With the points on the first axis, the reductions are several times faster.
        by_point = np.ascontiguousarray(values.T)
        lowest = by_point.min(axis=0)
        highest = by_point.max(axis=0)
        residuals = np.abs(self._fit_residual @ by_point).max(axis=0)
        tolerance = _SMOOTH_RESIDUAL_WITHOUT_ENCLOSURE if enclosure is None else _SMOOTH_RESIDUAL
        residuals[residuals <= tolerance * np.maximum(highest, -lowest)] = 0.0
        if enclosure is None:
            bounds = Enclosure(lowest, highest, roughness=residuals)
        else:
            bounds = Enclosure(*(np.broadcast_to(part, count)[sampled] for part in enclosure))

        at_gauss_points = by_point[: self._gauss_point_count]
        above = bounds.high - at_gauss_points.max(axis=0)
        below = at_gauss_points.min(axis=0) - bounds.low
        excess = np.minimum(bounds.roughness, np.maximum(above, below))
        # Interval arithmetic has no bound for x/|x| near 0, so there the samples must be trusted.
        excess = np.where(np.isfinite(excess), excess.clip(min=0.0), 0.0)
        with np.errstate(over="ignore", invalid="ignore"):
            result.errors[sampled] = np.fmax(measures * np.maximum(residuals, bounds.roughness), 0)
            result.unseen[sampled] = measures * excess
        return result

    def _sample(self, snapshot: Snapshot, panels: Panels) -> Array:
        """Evaluate a function at the rule's points, shape (panels, points)."""
        if snapshot.field.needs_cells:
            points: EvaluationPoints = panels.scattered_points(self._points)
        else:
            points = EvaluationPoints(panels.physical_points(self._points))
        return snapshot(points).reshape(len(panels), self.point_count)

    def _loads(self, panels: Panels, weighted_values: Array) -> Array:
        """Integrate against the panels' own bases, and express the cells' bases in those."""
        local_loads = weighted_values @ self._local_basis
        at_local_nodes = basis_values(self._element, panels.points_in_cells(self._local_nodes))
        transfer = at_local_nodes.reshape(len(panels), len(self._local_nodes), self._element.dim)
        return np.einsum("pl,plb->pb", local_loads, transfer)


def _is_simplex(cell_type: basix.CellType) -> bool:
    vertex_count, dimension = reference_vertices(cell_type).shape
    return bool(vertex_count == dimension + 1)


def _degree_on_panel(panel_type: basix.CellType, element: FiniteElement) -> int:
    """Return the degree of an element's basis on a panel. A simplex sees the total degree."""
    if _is_simplex(panel_type) and not _is_simplex(element.cell_type):
        return int(element.degree * reference_vertices(panel_type).shape[1])
    return int(element.degree)


def _detection_points(cell_type: basix.CellType) -> Array:
    """Return points near the vertices and the midpoints of the edges.

    They have no weight, but show a jump that only clips the panel.
    """
    vertices = reference_vertices(cell_type)
    midpoints = vertices[basix.topology(cell_type)[1]].mean(axis=1)
    points = np.vstack([vertices, midpoints]) if len(midpoints) > 1 else vertices
    return np.asarray(points + _MARGIN * (vertices.mean(axis=0) - points))


def _without_margin(boxes: Box) -> Coordinates:
    margin = _MARGIN * (boxes.high - boxes.low)
    return coordinate_ranges(boxes.low + margin, boxes.high - margin)
