"""Adaptive quadrature of the loads ∫ f φ of functions with jumps.

All points lie inside the cells: one on a facet would see a jump from one side, and round-off would
decide which. UFL uses one rule in all cells, whereas here the few cells that a jump cuts get a much
finer one.
"""

import basix
import numpy as np

from slq_fenicsx.fem.cells import Cells, owned_cell_count
from slq_fenicsx.fem.jumps import SMALLEST_JUMP
from slq_fenicsx.fem.reference_cell import (
    ReferenceQuadrature,
    basis_values,
    quadratic_fit_residual,
    reference_quadrature,
    reference_vertices,
    shifted_inwards,
)
from slq_fenicsx.fem.snapshots import Snapshot
from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.model.fields.base import EvaluationPoints
from slq_fenicsx.runtime.arrays import Array, Indices, Mask
from slq_fenicsx.runtime.parallel import global_max_abs, shared_errors

# In cells without a jump, the load is exact for functions f up to this degree.
_SMOOTH_DEGREE = 4
# By the dimension of the cells, the degree of the rule in cut cells. The values are empirical.
_CUT_CELL_DEGREE = {1: 255, 2: 47, 3: 11}
# A cell is cut if a quadratic fit is off by more than this fraction of the range of the values in
# it. This is a heuristic.
_CUT_CELL_RESIDUAL = 1e-2
# Cut cells are integrated in batches of this size, which bounds the memory of their many points.
_CUT_CELLS_PER_BATCH = 1000


class JumpQuadrature:
    """Integrates functions that may have jumps against the basis of a space."""

    def __init__(self, space: FreeSpace) -> None:
        self._space = space
        mesh = space.mesh
        cell_type = mesh.basix_cell()
        coarse_rule = _rule_with_detection_points(cell_type, _SMOOTH_DEGREE + space.degree)
        self._coarse = _RuleInCells(space, np.arange(owned_cell_count(mesh)), coarse_rule)
        self._fit_residual = quadratic_fit_residual(coarse_rule.points)
        self._fine_rule = reference_quadrature(
            cell_type, _CUT_CELL_DEGREE[mesh.topology.dim], basix.QuadratureType.gauss_jacobi
        )

    def __call__(self, snapshot: Snapshot) -> Array:
        """Return ∫ f φ over this rank's cells, at all its local nodes. This is collective."""
        comm = self._space.comm
        with shared_errors(comm):
            values = self._coarse.sample(snapshot)
        is_cut = self._detect_cut_cells(values)
        load = self._coarse.integrate(np.where(is_cut[:, None], 0.0, values))

        cut_cells = np.flatnonzero(is_cut)
        with shared_errors(comm):
            for start in range(0, len(cut_cells), _CUT_CELLS_PER_BATCH):
                batch = cut_cells[start : start + _CUT_CELLS_PER_BATCH]
                fine = _RuleInCells(self._space, batch, self._fine_rule)
                load += fine.integrate(fine.sample(snapshot))
        return load

    def _detect_cut_cells(self, values: Array) -> Mask:
        """Mark the cells whose values, shape (cells, points), are far from any quadratic."""
        smallest_jump = SMALLEST_JUMP * global_max_abs(self._space.comm, values)
        thresholds = np.maximum(_CUT_CELL_RESIDUAL * np.ptp(values, axis=1), smallest_jump)
        return np.abs(values @ self._fit_residual).max(axis=1) > thresholds


def _rule_with_detection_points(cell_type: basix.CellType, degree: int) -> ReferenceQuadrature:
    """Extend a rule by points of weight zero near the vertices and the midpoints of the edges.

    They detect a jump that only clips the cell.
    """
    rule = reference_quadrature(cell_type, degree)
    vertices = reference_vertices(cell_type)
    edges = basix.topology(cell_type)[1]
    midpoints = vertices[edges].mean(axis=1)
    detection_points = shifted_inwards(np.vstack([vertices, midpoints]))
    return ReferenceQuadrature(
        points=np.vstack([rule.points, detection_points]),
        weights=np.pad(rule.weights, (0, len(detection_points))),
    )


class _RuleInCells:
    """One reference rule, mapped to some of the owned cells."""

    def __init__(self, space: FreeSpace, cells: Indices, rule: ReferenceQuadrature) -> None:
        self._local_node_count = len(space.coordinates)
        self._cell_nodes = space.cell_nodes[cells]
        self._points = EvaluationPoints.in_cells(space.mesh, cells, rule.points)
        basis = basis_values(space.function_space.element.basix_element, rule.points)
        self._weighted_basis = rule.weights[:, None] * basis

        geometry = Cells.from_mesh(space.mesh, cells)
        # The Jacobian of an affine cell is constant, so one point serves for all.
        jacobian_points = rule.points[:1] if geometry.is_affine else rule.points
        self._determinants = geometry.jacobian_determinants(jacobian_points)

    def sample(self, snapshot: Snapshot) -> Array:
        """Evaluate a function at the points, shape (cells, points of a cell)."""
        return snapshot(self._points).reshape(-1, len(self._weighted_basis))

    def integrate(self, values: Array) -> Array:
        """Turn the samples of f into ∫ f φ at all local nodes."""
        cell_loads = (values * self._determinants) @ self._weighted_basis
        load = np.bincount(self._cell_nodes.ravel(), cell_loads.ravel(), self._local_node_count)
        # Without any cells, `bincount` returns integers.
        return load.astype(np.float64)
