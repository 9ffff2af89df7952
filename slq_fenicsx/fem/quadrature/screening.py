"""A quick test that a function is smooth on the scale of the cells, so that a fixed rule will do.

Most data pass, and never need the adaptive quadrature. Failing the test only costs time.
"""

from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from slq_fenicsx.fem.cells import owned_cell_count
from slq_fenicsx.fem.quadrature.panels import Panels
from slq_fenicsx.fem.reference_cell import polynomial_fit_residual
from slq_fenicsx.fem.snapshots import Snapshot
from slq_fenicsx.model.fields.base import (
    Coordinates,
    EvaluationPoints,
    ScatteredPoints,
    coordinate_ranges,
)
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.parallel import global_max_abs, shared_errors

# A sine that passes so many radians in a cell has about three cells for each wavelength.
_MAX_PHASE = 2.0
# A rough part below this fraction of a function's maximum does not matter.
_NEGLIGIBLE_ROUGHNESS = 1e-6
# A function is smooth if a quadratic fits it in each cell, up to this fraction of its maximum.
_SMOOTH_RESIDUAL = 1e-3
# A point inside every reference cell, and on none of its lines of symmetry.
_GENERIC_POINT = (0.1547, 0.3183, 0.4142)
# Cells may exceed a box of the grid by this fraction, which allows for round-off.
_SIZE_TOLERANCE = 1e-6


class SmoothnessScreen:
    """Tests functions on one mesh. All methods are collective."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh

    @cached_property
    def cells(self) -> Panels:
        """The owned cells, as panels."""
        return Panels.from_cells(self._mesh, np.arange(owned_cell_count(self._mesh)))

    def passes_by_enclosure(self, snapshot: Snapshot, maximum: float) -> bool:
        """Test a function that has an enclosure, and whose samples reach `maximum` in size."""
        enclosure = snapshot.enclosure(self._covering_boxes, _MAX_PHASE)
        is_smooth = np.max(enclosure.roughness, initial=0.0) <= _NEGLIGIBLE_ROUGHNESS * maximum
        return bool(self._mesh.comm.allreduce(bool(is_smooth), MPI.LAND))

    def passes_by_samples(self, snapshot: Snapshot, nodes: EvaluationPoints, values: Array) -> bool:
        """Test any function, given its values at the nodes of a space of degree 3 or more.

        One more point in each cell reveals a wave whose period is that of the nodes.
        """
        assert nodes.cell_point_indices is not None and nodes.reference_points is not None
        comm = self._mesh.comm
        with shared_errors(comm):
            at_generic_points = snapshot(self._generic_points)
        at_nodes = values[nodes.cell_point_indices[: len(at_generic_points)]]
        points = np.vstack([nodes.reference_points, self._generic_point])
        residuals = np.column_stack([at_nodes, at_generic_points]) @ polynomial_fit_residual(points)
        return global_max_abs(comm, residuals) <= _SMOOTH_RESIDUAL * global_max_abs(comm, values)

    @property
    def _generic_point(self) -> Array:
        return np.array([_GENERIC_POINT[: self._mesh.topology.dim]])

    @cached_property
    def _generic_points(self) -> ScatteredPoints:
        return self.cells.scattered_points(self._generic_point)

    @cached_property
    def _covering_boxes(self) -> Coordinates:
        """This rank's share of boxes that cover the mesh, and are about as large as its cells.

        They form a grid, since a factor such as sin(πx) then takes only one row of work. Where
        most of a grid would be empty, they are the cells' own bounding boxes.
        """
        comm = self._mesh.comm
        boxes = self.cells.bounding_boxes
        low = np.min(comm.allgather(boxes.low.min(axis=1, initial=np.inf)), axis=0)
        high = np.max(comm.allgather(boxes.high.max(axis=1, initial=-np.inf)), axis=0)
        sides = np.max(comm.allgather((boxes.high - boxes.low).max(axis=1, initial=0.0)), axis=0)
        ratios = np.divide(high - low, sides, out=np.ones(3), where=sides > 0)
        counts = np.ceil((1 - _SIZE_TOLERANCE) * ratios).astype(int)
        if counts.prod(dtype=np.float64) > comm.allreduce(len(self.cells)):
            return coordinate_ranges(boxes.low, boxes.high)

        edges = [np.linspace(low[axis], high[axis], counts[axis] + 1) for axis in range(3)]
        shares = [slice(comm.rank, None, comm.size), slice(None), slice(None)]
        starts = [axis[:-1][share] for axis, share in zip(edges, shares, strict=True)]
        ends = [axis[1:][share] for axis, share in zip(edges, shares, strict=True)]
        return coordinate_ranges(np.ix_(*starts), np.ix_(*ends))
