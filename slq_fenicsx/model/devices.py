"""Actuators and sensors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from slq_fenicsx.meshing.tags import Tag
from slq_fenicsx.model.boundary import Boundary, Facets
from slq_fenicsx.model.fields.base import Field
from slq_fenicsx.model.fields.wrapping import FieldLike, as_field
from slq_fenicsx.model.regions import RegionLike, select_cells
from slq_fenicsx.runtime import checks, limits
from slq_fenicsx.runtime.arrays import Indices
from slq_fenicsx.runtime.checks import NumberLike
from slq_fenicsx.runtime.errors import Complaints, InputError

SENSED = ("displacement", "velocity")


@dataclass(frozen=True, eq=False, kw_only=True)
class Actuator:
    """A force u(t) at a point, or u(t) · shape on a region or on part of the boundary.

    Attributes:
        point: Its coordinates. Give exactly one of `point`, `region` and `boundary`.
        region: Cells, chosen as for `Problem.control_region`.
        boundary: Facets, chosen as for `Problem.fixed`.
        shape: A field, for a region or a boundary. By default it is 1.
        weight: It costs α · weight · u².
    """

    point: ArrayLike | None = None
    region: RegionLike | None = None
    boundary: RegionLike | None = None
    shape: FieldLike | None = None
    weight: NumberLike = 1.0
    name: str | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Sensor:
    """Reads a value at a point, or the mean over a region or part of the boundary, plus ρ ΔZ/τ.

    Attributes:
        quantity: "displacement" or "velocity".
        noise: The density ρ > 0. A reading has the standard deviation ρ/√τ.
    """

    point: ArrayLike | None = None
    region: RegionLike | None = None
    boundary: RegionLike | None = None
    quantity: str = "displacement"
    noise: NumberLike
    name: str | None = None


#: A point, owned cells, or facets.
type Place = list[float] | Indices | Facets


@dataclass(frozen=True, eq=False)
class Device:
    """An actuator or a sensor, checked.

    Attributes:
        key: Names its place in messages.
        amount: An actuator's weight, or a sensor's noise.
    """

    key: str
    name: str
    place: Place
    shape: Field
    amount: float
    quantity: str = SENSED[0]


def default_name(kind: str, index: int) -> str:
    return f"{kind} {index}"


class Placer:
    """Checks devices, and finds their places on a mesh."""

    def __init__(self, mesh: Mesh, tags: list[Tag], boundary: Boundary) -> None:
        self._mesh, self._tags, self._boundary = mesh, tags, boundary

    def all(self, kind: type[Actuator | Sensor], given: object) -> list[Device]:
        word, complaints, devices = kind.__name__.lower(), Complaints(), []
        listed = [given] if isinstance(given, kind) else given
        if not isinstance(listed, Sequence) or not all(isinstance(d, kind) for d in listed):
            raise InputError(f"{word}s: must be a list of slq.{kind.__name__}")
        checks.whole(f"{word}s (length)", len(listed), 0, limits.DEVICES)
        for index, device in enumerate(listed):
            with complaints.gather():
                devices.append(self._one(f"{word}s[{index}]", device, default_name(word, index)))
        names = [device.name for device in devices]
        for name in dict.fromkeys(name for name in names if names.count(name) > 1):
            complaints.add(f"{word}s: the name {name!r} is given more than once")
        complaints.raise_any()
        return devices

    def _one(self, key: str, device: Actuator | Sensor, default: str) -> Device:
        complaints, name = Complaints(), default if device.name is None else device.name
        if not (isinstance(name, str) and name.strip() and name.isprintable()):
            complaints.add(f"{key}.name: must be text on one line, not {name!r}")
        shape: object = 1.0
        quantity = SENSED[0]
        with complaints.gather():
            if isinstance(device, Sensor):
                amount = checks.positive(f"{key}.noise", device.noise)
                checks.one_of(f"{key}.quantity", quantity := device.quantity, SENSED)
            else:
                shape = shape if device.shape is None else device.shape
                amount = checks.positive(f"{key}.weight", device.weight)
                if device.shape is not None and device.point is not None:
                    complaints.add(f"{key}.shape: is for a region or a boundary, not for a point")
        with complaints.gather():
            field = as_field(f"{key}.shape", shape, self._mesh)
        with complaints.gather():
            key, place = self._place(key, device)
        complaints.raise_any()
        return Device(key, name, place, field, amount, quantity)

    def _place(self, key: str, device: Actuator | Sensor) -> tuple[str, Place]:
        facets = self._boundary.release if isinstance(device, Actuator) else self._boundary.facets
        finders: dict[str, Callable[[str, Any], Place | None]] = {
            "point": self._point,
            "region": self._cells,
            "boundary": facets,
        }
        stated = [name for name in finders if getattr(device, name) is not None]
        if len(stated) != 1:
            has = f"has {' and '.join(stated)}" if stated else "has no place"
            raise InputError(f"{key}: {has}; give exactly one of point, region and boundary")
        key = f"{key}.{stated[0]}"
        if (place := finders[stated[0]](key, getattr(device, stated[0]))) is None:
            raise InputError(f"{key}: selects no facet")
        return key, place

    def _point(self, key: str, given: Any) -> list[float]:
        dimension = self._mesh.geometry.dim
        listed = given if isinstance(given, list | tuple) or np.ndim(given) else [given]
        if not dimension <= len(listed) <= 3:
            raise InputError(f"{key}: must have {dimension} coordinate(s), not {len(listed)}")
        return [checks.number(key, coordinate) for coordinate in listed]

    def _cells(self, key: str, given: object) -> Indices:
        cells = select_cells(key, given, self._mesh, self._tags)
        owned = self._mesh.topology.index_map(self._mesh.topology.dim).size_local
        return np.arange(owned, dtype=np.int32) if cells is None else cells
