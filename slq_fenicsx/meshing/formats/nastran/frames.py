"""Nodes in rectangular, cylindrical and spherical coordinate systems, which may be chained."""

from typing import NamedTuple

import numpy as np

from slq_fenicsx.meshing.elements import MeshFileError
from slq_fenicsx.meshing.formats.nastran.cards import Card, real
from slq_fenicsx.runtime.arrays import Array


class _Frame(NamedTuple):
    kind: str
    origin: Array
    axes: Array

    def to_basic(self, local: Array) -> Array:
        radius = local[:, 0]
        (first, second) = np.radians(local[:, 1:]).T
        if self.kind == "C":
            local = np.column_stack([radius * np.cos(first), radius * np.sin(first), local[:, 2]])
        elif self.kind == "S":
            flat = radius * np.sin(first)
            local = np.column_stack(
                [flat * np.cos(second), flat * np.sin(second), radius * np.cos(first)]
            )
        return self.origin + local @ self.axes


class GridPoints:
    def __init__(self) -> None:
        #: By label: the system, or None where that is blank, and the coordinates in it.
        self.given: dict[int, tuple[int | None, list[float]]] = {}
        self._default = 0
        self._definitions: dict[int, Card] = {}
        self._frames: dict[int, _Frame | None] = {0: _Frame("R", np.zeros(3), np.eye(3))}

    def read(self, card: Card) -> bool:
        """Whether the card is about nodes."""
        name, *fields = card
        if name == "GRID":
            system = int(fields[1]) if fields[1] else None
            self.given[int(fields[0])] = system, [real(field) for field in fields[2:5]]
        elif name == "GRDSET":
            self._default = int(fields[1] or 0)
        elif name in ("CORD2R", "CORD2C", "CORD2S"):
            self._definitions[int(fields[0])] = [name, *fields[1:11]]
        elif name in ("CORD1R", "CORD1C", "CORD1S"):
            for number, *corners in (fields[:4], fields[4:8])[: 2 if fields[4] else 1]:
                self._definitions[int(number)] = [name, *corners]
        else:
            return False
        return True

    def points(self, labels: list[int]) -> Array:
        if missing := [label for label in labels if label not in self.given]:
            raise MeshFileError(f"a coordinate system refers to GRID {missing[0]}, which it lacks")
        entries = [self.given[label] for label in labels]
        systems = np.array([self._default if own is None else own for own, _ in entries])
        points = np.reshape([local for _, local in entries], (-1, 3))
        for number in np.unique(systems[systems != 0]).tolist():
            points[systems == number] = self._frame(number).to_basic(points[systems == number])
        return points

    def _frame(self, number: int) -> _Frame:
        if number not in self._frames:
            if number not in self._definitions:
                raise MeshFileError(
                    f"it uses the coordinate system {number}, which no CORD1 or CORD2 card defines"
                )
            self._frames[number] = None
            self._frames[number] = self._defined(number, *self._definitions[number])
        if (frame := self._frames[number]) is None:
            raise MeshFileError(f"its coordinate system {number} is defined by way of itself")
        return frame

    def _defined(self, number: int, name: str, *fields: str) -> _Frame:
        """By the origin, a point on the z axis, and one in the xz plane."""
        if name.startswith("CORD1"):
            origin, on_axis, in_plane = self.points(list(map(int, fields)))
        else:
            corners = np.reshape([real(field) for field in fields[1:]], (3, 3))
            origin, on_axis, in_plane = self._frame(int(fields[0] or 0)).to_basic(corners)
        z = on_axis - origin
        y = np.cross(z, in_plane - origin)
        axes = np.array([np.cross(y, z), y, z])
        if not (lengths := np.linalg.norm(axes, axis=1, keepdims=True)).all():
            raise MeshFileError(f"the points of its coordinate system {number} span no plane")
        return _Frame(name[-1], origin, axes / lengths)
