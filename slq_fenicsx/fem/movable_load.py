"""The load of a device on a few fields, as a function of the device's position.

This serves the optimisation of placement. Every rank holds all cells in which the device may move,
so that the ranks can try different positions without communication.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from slq_fenicsx.fem.assembly import Assembly
from slq_fenicsx.fem.cells import Cells, cell_loads, facet_vertices, footprint_box
from slq_fenicsx.fem.coefficients import values_at
from slq_fenicsx.fem.reference_cell import basis_values
from slq_fenicsx.fem.simplices import any_facet_enters_box
from slq_fenicsx.model.fields.symbolic import UflField
from slq_fenicsx.model.places import Footprint, LocatedDevice
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError

#: A position of shape (3,), and the device's load there on each field.
type PositionAndLoad = tuple[Array, Array]

# Limits the work where the region fills little of its bounding box, such as a curve in space.
_MAX_LATTICE_POINTS = 200_000
# Keeps round-off from adding a point to a side that is an integer multiple of the spacing.
_LATTICE_ROUND_OFF = 1e-6
# By default, a position outside the region is moved into it over at most the spacing of a lattice
# with so many points. Empirical.
_SNAP_LATTICE_POINTS = 100
# A position within this fraction of that distance from a cell is inside it, up to round-off.
_INSIDE_TOLERANCE = 1e-9
# The user's position is feasible if it is moved by no more than this fraction of that distance.
_INITIAL_POSITION_TOLERANCE = 1e-3


class _PointInCell(NamedTuple):
    """A point of the region, with its cell and its reference coordinates in that cell."""

    x: Array
    cell: int
    reference: Array


class MovableLoad:
    """Evaluates the load of a point or footprint device anywhere in its allowed region.

    Only the constructor is collective.

    Attributes:
        size: The sides of the footprint, shape (3,), or None for a point.
        initial_position: The position that the user gave, shape (3,).
        low: The lowest corner of a box that holds all feasible positions, shape (3,).
        high: The highest corner of that box, shape (3,).
    """

    def __init__(
        self, assembly: Assembly, device: LocatedDevice, polynomials: Array, is_mean: bool
    ) -> None:
        """Gather the region's cells on every rank.

        Args:
            assembly: The assembled problem.
            device: A device with a region `within`.
            polynomials: The fields or their curvatures, from `DeviceLoads.cellwise_polynomials`.
            is_mean: Whether to divide the load by the footprint's measure, as for a sensor.
        """
        region = device.within
        place = device.place
        assert region is not None and isinstance(place, list | Footprint)
        if isinstance(device.shape, UflField):
            raise InputError(f"{device.shape.key}: must be a number or a formula, if it is to move")
        self._shape = device.shape
        self._is_mean = is_mean
        self._element = assembly.space.function_space.element.basix_element

        def gathered(local: Array) -> Array:
            return np.concatenate(assembly.space.comm.allgather(local))

        mesh = assembly.problem.mesh
        owned_cells = Cells.from_mesh(mesh, region)
        self._cells = replace(owned_cells, nodes=gathered(owned_cells.nodes))
        #: Shape (cells, nodes of a cell, fields).
        self._nodal_values = gathered(polynomials[:, region].transpose(1, 2, 0))
        self._outline = gathered(facet_vertices(mesh, assembly.problem.boundary.outline(region)))

        self.size: Array | None
        if isinstance(place, Footprint):
            self.size = place.size
            self.initial_position = place.centre
        else:
            self.size = None
            self.initial_position = np.pad(place, (0, 3 - len(place)))

        # A footprint may stick out of a curve or a surface across it, so its box gets no margin.
        margin = np.zeros(3)
        if self.size is not None and self._cells.dimension == mesh.geometry.dim:
            margin = np.nan_to_num(self.size / 2, posinf=0.0)
        boxes = self._cells.bounding_boxes
        self.low = boxes.low.min(axis=1) + margin
        self.high = np.maximum(boxes.high.max(axis=1) - margin, self.low)

        self._region_measure = float(self._cells.measures().sum())
        self._snap_distance = self.spacing(_SNAP_LATTICE_POINTS)

    def spacing(self, count: int) -> float:
        """Return the spacing of a uniform lattice with about `count` points in the region."""
        return float((self._region_measure / count) ** (1 / self._cells.dimension))

    def lattice(self, count: int) -> list[PositionAndLoad]:
        """Return about `count` evenly spread feasible positions, each with its load."""
        spacing = self.spacing(count)
        box_volume = np.prod(self.high - self.low + spacing)
        spacing = max(spacing, (box_volume / _MAX_LATTICE_POINTS) ** (1 / 3))

        axes = []
        for low, high in zip(self.low, self.high, strict=True):
            intervals = int(np.ceil((high - low) / spacing - _LATTICE_ROUND_OFF))
            axes.append(np.linspace(low, high, intervals + 1))
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
        candidates = (self.at(point, reach=spacing / 2) for point in points)
        return [candidate for candidate in candidates if candidate is not None]

    def at(self, wanted: Array, reach: float | None = None) -> PositionAndLoad | None:
        """Move a position into the region, and evaluate the load there.

        Args:
            wanted: The position, shape (3,). It is first clipped to the box from `low` to `high`.
            reach: How far it may then be moved. The default is a fraction of the region's size.

        Returns:
            The position in the region and the load, or None if the region is too far away or the
            footprint would cross its outline.
        """
        max_distance = self._snap_distance if reach is None else reach
        point = self._snap_to_region(wanted.clip(self.low, self.high), max_distance)
        if point is None:
            return None
        if self.size is None:
            return point.x, self._point_load(point)

        footprint = Footprint(point.x, self.size)
        box = footprint_box(footprint)
        if any_facet_enters_box(self._outline, box.low, box.high):
            return None
        return point.x, self._footprint_load(footprint)

    def load_at_initial_position(self) -> PositionAndLoad | None:
        """Return the user's position and the load there, or None if it is not feasible."""
        snapped = self.at(self.initial_position)
        if snapped is None:
            return None
        position, _ = snapped
        distance = np.linalg.norm(position - self.initial_position)
        return snapped if distance <= _INITIAL_POSITION_TOLERANCE * self._snap_distance else None

    def _point_load(self, point: _PointInCell) -> Array:
        (basis,) = basis_values(self._element, point.reference[None])
        (magnitude,) = values_at(self._shape, point.x[None])
        return (magnitude * basis) @ self._nodal_values[point.cell]

    def _footprint_load(self, footprint: Footprint) -> Array:
        rule = self._cells.load_quadrature(self._element.degree, footprint)
        cells, moments = cell_loads(
            rule, self._element, lambda points: values_at(self._shape, points.x)
        )
        load = np.tensordot(moments, self._nodal_values[cells], axes=2)
        return load / rule.weights.sum() if self._is_mean else load

    def _snap_to_region(self, x: Array, max_distance: float) -> _PointInCell | None:
        """Find the closest point of the region, if there is one within `max_distance`."""
        round_off = _INSIDE_TOLERANCE * self._snap_distance
        # Most points are inside, and then the first, narrow search has few cells to try.
        for radius in (round_off, max_distance):
            nearby = self._cells.overlapping(x - radius, x + radius)
            if len(nearby) == 0:
                continue
            reference, offsets = self._cells[nearby].closest_points(np.tile(x, (len(nearby), 1)))
            best = int(np.linalg.norm(offsets, axis=1).argmin())
            distance = np.linalg.norm(offsets[best])
            if distance <= radius:
                snapped = x + offsets[best] if distance > round_off else x
                return _PointInCell(snapped, int(nearby[best]), reference[best])
        return None
