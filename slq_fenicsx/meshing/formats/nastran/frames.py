"""Nastran's grid points, in rectangular, cylindrical and spherical coordinate systems.

A system is defined by three points: its origin, one on its z axis, and one in its xz plane. A CORD1
card gives them as grid points, and a CORD2 card as coordinates in another system. So systems may
be chained, and each chain ends in the *basic* system, which has the number 0.
"""

from typing import NamedTuple

import numpy as np

from slq_fenicsx.meshing.formats.nastran.cards import NastranCard, parse_real
from slq_fenicsx.meshing.records import MeshFileError
from slq_fenicsx.runtime.arrays import Array

_CORD1_CARDS = ("CORD1R", "CORD1C", "CORD1S")
_CORD2_CARDS = ("CORD2R", "CORD2C", "CORD2S")
#: The cards that `GridPoints.read` takes.
GRID_POINT_CARDS = ("GRID", "GRDSET", *_CORD1_CARDS, *_CORD2_CARDS)

_BASIC_SYSTEM = 0


class _GridPoint(NamedTuple):
    """The three coordinates of a GRID card, and their system, or None where that field is blank."""

    system: int | None
    coordinates: list[float]


class _CoordinateSystem(NamedTuple):
    """A coordinate system, placed in the basic one.

    Attributes:
        type_letter: R for (x, y, z), C for (r, θ, z), or S for (r, θ, φ) with θ measured from the
            z axis. Angles are in degrees.
        origin: The origin, shape (3,).
        axes: The unit vectors along x, y and z, as the rows of an array of shape (3, 3).
    """

    type_letter: str
    origin: Array
    axes: Array

    def to_basic(self, coordinates: Array) -> Array:
        """Convert coordinates in this system, shape (points, 3), to the basic system."""
        radius = coordinates[:, 0]
        theta, phi = np.radians(coordinates[:, 1:]).T
        if self.type_letter == "C":
            z = coordinates[:, 2]
            cartesian = np.column_stack([radius * np.cos(theta), radius * np.sin(theta), z])
        elif self.type_letter == "S":
            axis_distance = radius * np.sin(theta)
            cartesian = np.column_stack(
                [axis_distance * np.cos(phi), axis_distance * np.sin(phi), radius * np.cos(theta)]
            )
        else:
            cartesian = coordinates
        return self.origin + cartesian @ self.axes


class GridPoints:
    """The grid points and coordinate systems of a deck, whose cards may come in any order."""

    def __init__(self) -> None:
        self._points: dict[int, _GridPoint] = {}
        self._default_system = _BASIC_SYSTEM
        # Each system's card, with only the fields that follow the system's number.
        self._definitions: dict[int, NastranCard] = {}
        self._systems = {_BASIC_SYSTEM: _CoordinateSystem("R", np.zeros(3), np.eye(3))}
        self._systems_being_built: set[int] = set()

    def read(self, card: NastranCard) -> None:
        """Record a card whose name is among `GRID_POINT_CARDS`."""
        if card.name == "GRID":
            label, system_field, *coordinate_fields = card.fields[:5]
            system = int(system_field) if system_field else None
            coordinates = [parse_real(field) for field in coordinate_fields]
            self._points[int(label)] = _GridPoint(system, coordinates)
        elif card.name == "GRDSET":
            _, system_field = card.fields[:2]
            self._default_system = int(system_field or _BASIC_SYSTEM)
        elif card.name in _CORD2_CARDS:
            # The system's number, its reference system, and nine coordinates.
            self._add_definition(card.name, card.fields[:11])
        else:
            # One or two systems, each with its number and three grid points.
            first_system = card.fields[:4]
            second_system = card.fields[4:8]
            self._add_definition(card.name, first_system)
            if second_system[0]:
                self._add_definition(card.name, second_system)

    def labels(self) -> list[int]:
        """List the labels of all grid points, in the order of their cards."""
        return list(self._points)

    def basic_coordinates(self, labels: list[int]) -> Array:
        """Return the coordinates of grid points in the basic system, shape (labels, 3)."""
        for label in labels:
            if label not in self._points:
                raise MeshFileError(f"a coordinate system refers to GRID {label}, which it lacks")
        grid_points = [self._points[label] for label in labels]
        systems = np.array(
            [self._default_system if p.system is None else p.system for p in grid_points]
        )
        coordinates = np.reshape([point.coordinates for point in grid_points], (-1, 3))
        for number in np.unique(systems[systems != _BASIC_SYSTEM]).tolist():
            is_in_system = systems == number
            coordinates[is_in_system] = self._system(number).to_basic(coordinates[is_in_system])
        return coordinates

    def _add_definition(self, card_name: str, fields: list[str]) -> None:
        number, *defining_fields = fields
        self._definitions[int(number)] = NastranCard(card_name, defining_fields)

    def _system(self, number: int) -> _CoordinateSystem:
        """Return a coordinate system, building it and those that it depends on at the first use."""
        if number in self._systems:
            return self._systems[number]
        if number not in self._definitions:
            raise MeshFileError(
                f"it uses the coordinate system {number}, which no CORD1 or CORD2 card defines"
            )
        if number in self._systems_being_built:
            raise MeshFileError(f"its coordinate system {number} is defined in terms of itself")
        self._systems_being_built.add(number)
        self._systems[number] = self._build_system(number)
        self._systems_being_built.remove(number)
        return self._systems[number]

    def _build_system(self, number: int) -> _CoordinateSystem:
        card = self._definitions[number]
        if card.name in _CORD1_CARDS:
            defining_points = self.basic_coordinates([int(field) for field in card.fields])
        else:
            reference_field, *coordinate_fields = card.fields
            coordinates = np.reshape([parse_real(field) for field in coordinate_fields], (3, 3))
            reference = self._system(int(reference_field or _BASIC_SYSTEM))
            defining_points = reference.to_basic(coordinates)

        origin, point_on_z_axis, point_in_xz_plane = defining_points
        z_axis = point_on_z_axis - origin
        y_axis = np.cross(z_axis, point_in_xz_plane - origin)
        axes = np.array([np.cross(y_axis, z_axis), y_axis, z_axis])
        lengths = np.linalg.norm(axes, axis=1, keepdims=True)
        if not lengths.all():
            raise MeshFileError(f"the points of its coordinate system {number} span no plane")
        return _CoordinateSystem(type_letter=card.name[-1], origin=origin, axes=axes / lengths)
