"""The load of a device on a few fields, wherever the device is put.

Every rank holds the cells in which it may move, so that ranks can try different places.
"""

from dataclasses import replace

import numpy as np

from slq_fenicsx.fem.assembly import Assembly
from slq_fenicsx.fem.cells import Cells, crosses, facet_corners, moments, tabulate
from slq_fenicsx.fem.devices import footprint_rule
from slq_fenicsx.model.fields.base import Nodes
from slq_fenicsx.model.fields.symbolic import UflField
from slq_fenicsx.model.places import Device, Footprint
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError

_MOST_LATTICE = 200_000


class MovableLoad:
    """
    Attributes:
        given: Where the device is, with three coordinates.
        low, high: The corners of a box that holds all places of its centre.
    """

    def __init__(self, assembly: Assembly, device: Device, by_cell: Array, is_mean: bool) -> None:
        """`by_cell` holds the fields, or their curvatures, as `DeviceLoads.by_cell` gives them."""
        assert device.within is not None and isinstance(device.place, list | Footprint)
        if isinstance(device.shape, UflField):
            raise InputError(f"{device.shape.key}: must be a number or a formula, if it is to move")
        problem = assembly.problem
        comm = assembly.space.comm
        place = device.place
        self._device = device
        self._is_mean = is_mean
        self._element = assembly.space.functions.element.basix_element
        mine = Cells.of(problem.mesh, device.within)
        self._cells = replace(mine, nodes=np.concatenate(comm.allgather(mine.nodes)))
        self._values = np.concatenate(comm.allgather(by_cell[:, device.within].transpose(1, 2, 0)))
        walls = facet_corners(problem.mesh, problem.boundary.outline(device.within))
        self._walls = np.concatenate(comm.allgather(walls))

        self.size = place.size if isinstance(place, Footprint) else None
        self.given = (
            place.centre if isinstance(place, Footprint) else np.pad(place, (0, 3 - len(place)))
        )
        low = self._cells.bounds[0].min(axis=1)
        high = self._cells.bounds[1].max(axis=1)
        # A footprint may stick out of a curve or a surface across it, but not along it.
        fills = self.size is not None and self._cells.dimension == problem.mesh.geometry.dim
        half = np.nan_to_num(self.size / 2, posinf=0.0) if fills and self.size is not None else 0.0
        self.low = low + half
        self.high = np.maximum(high - half, low + half)
        self._measure = float(self._cells.measures().sum())
        self._reach = self.spacing(100)

    def spacing(self, count: int) -> float:
        """Of a lattice with about so many points in the cells."""
        return float((self._measure / count) ** (1 / self._cells.dimension))

    def lattice(self, count: int) -> list[tuple[Array, Array]]:
        """About so many places that are allowed, evenly spread, each with its load."""
        spacing = self.spacing(count)
        sides = self.high - self.low
        spacing = max(spacing, (np.prod(sides + spacing) / _MOST_LATTICE) ** (1 / 3))
        axes = [
            np.linspace(a, b, 1 + int(np.ceil((b - a) / spacing - 1e-6)))
            for a, b in zip(self.low, self.high, strict=True)
        ]
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
        return [found for point in points if (found := self.at(point, reach=spacing / 2))]

    def at(self, wanted: Array, reach: float | None = None) -> tuple[Array, Array] | None:
        """The nearest place in the cells and the load there, or None if it is not allowed."""
        wanted = wanted.clip(self.low, self.high)
        if (found := self._nearest(wanted, self._reach if reach is None else reach)) is None:
            return None
        cell, reference, x = found
        if self.size is None:
            basis = tabulate(self._element, reference[None])[0, 0]
            return x, self._shape(x[None])[0] * basis @ self._values[cell]
        if crosses(self._walls, x - self.size / 2, x + self.size / 2):
            return None
        rule = footprint_rule(self._cells, Footprint(x, self.size), self._element.degree)
        cells, parts = moments(rule, self._element, lambda rule: self._shape(rule.x))
        load = np.tensordot(parts, self._values[cells], 2)
        return x, load / rule.weights.sum() if self._is_mean else load

    def own(self) -> tuple[Array, Array] | None:
        """The same at the given place, if that itself is allowed."""
        found = self.at(self.given)
        return (
            found if found and np.linalg.norm(found[0] - self.given) <= 1e-3 * self._reach else None
        )

    def _shape(self, x: Array) -> Array:
        return self._device.shape.values(Nodes(np.ascontiguousarray(x.T)))

    def _nearest(self, point: Array, reach: float) -> tuple[int, Array, Array] | None:
        for padding in (1e-9 * self._reach, reach):
            if len(near := self._cells.near(point - padding, point + padding)):
                places, ways = self._cells[near].nearest(np.tile(point, (len(near), 1)))
                best = int(np.linalg.norm(ways, axis=1).argmin())
                if (miss := np.linalg.norm(ways[best])) <= padding:
                    return (
                        int(near[best]),
                        places[best],
                        point + ways[best] * (miss > 1e-9 * self._reach),
                    )
        return None
