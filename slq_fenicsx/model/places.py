"""Checking devices, and finding their places on a mesh."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from dolfinx.mesh import Mesh

from slq_fenicsx.meshing.tags import Tag
from slq_fenicsx.model.boundary import Boundary, Facets
from slq_fenicsx.model.devices import KINDS, SENSED, Actuator, Disturbance, Sensor
from slq_fenicsx.model.fields.base import Field
from slq_fenicsx.model.fields.formula import Formula
from slq_fenicsx.model.fields.wrapping import as_field
from slq_fenicsx.model.regions import select_cells
from slq_fenicsx.runtime import checks, limits
from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.runtime.errors import Complaints, InputError

type Given = Actuator | Sensor | Disturbance


class Footprint(NamedTuple):
    """A box along the axes. Both have three entries, and an axis that the mesh lacks is endless."""

    centre: Array
    size: Array


#: A point, a footprint, owned cells, or facets.
type Place = list[float] | Footprint | Indices | Facets


@dataclass(frozen=True, eq=False)
class Device:
    """An actuator, a sensor or a disturbance, checked.

    Attributes:
        key: Names its place in messages.
        amount: An actuator's weight, or a sensor's noise.
        curved: Whether it acts on the curvature, or reads it.
        within: The owned cells in which it may move, if it may.
    """

    key: str
    name: str
    place: Place
    shape: Field
    amount: float = 1.0
    quantity: str = SENSED[0]
    curved: bool = False
    limit: float = np.inf
    within: Indices | None = None


def default_name(kind: str, index: int) -> str:
    return f"{kind} {index}"


class Placer:
    def __init__(self, mesh: Mesh, tags: list[Tag], boundary: Boundary, bends: bool) -> None:
        self._mesh, self._tags, self._boundary, self._bends = mesh, tags, boundary, bends

    def all(self, kind: type[Given], given: object) -> list[Device]:
        word, complaints, devices = kind.__name__.lower(), Complaints(), []
        # An actuator can stand for a disturbance, which is placed and shaped in the same way.
        kinds = (Disturbance, Actuator) if kind is Disturbance else kind
        listed = [given] if isinstance(given, kinds) else given
        if not isinstance(listed, Sequence) or not all(isinstance(d, kinds) for d in listed):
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

    def _one(self, key: str, device: Given, default: str) -> Device:
        complaints, name = Complaints(), default if device.name is None else device.name
        if not (isinstance(name, str) and name.strip() and name.isprintable()):
            complaints.add(f"{key}.name: must be text on one line, not {name!r}")
        found: dict[str, Any] = {}
        for check in (self._role, self._shape, self._place, self._range):
            with complaints.gather():
                found |= check(key, device)
        complaints.raise_any()
        return Device(name=name, **found)

    def _role(self, key: str, device: Given) -> dict[str, Any]:
        role: dict[str, Any] = {}
        if isinstance(device, Sensor):
            role = {"amount": checks.positive(f"{key}.noise", device.noise)}
            role["quantity"] = device.quantity
            checks.one_of(choice := f"{key}.quantity", word := device.quantity, SENSED)
        else:
            checks.one_of(choice := f"{key}.kind", word := device.kind, KINDS)
        if isinstance(device, Actuator):
            role = {"amount": checks.positive(f"{key}.weight", device.weight)}
            if device.limit is not None:
                role["limit"] = checks.positive(f"{key}.limit", device.limit)
        if curved := word in ("piezo", "curvature"):
            if not self._bends:
                raise InputError(f'{choice}: "{word}" needs a plate or a beam')
            if device.size is None and device.region is None:
                raise InputError(f'{choice}: "{word}" needs a region, or a point with a size')
        return role | {"curved": curved}

    def _shape(self, key: str, device: Given) -> dict[str, Any]:
        given = None if isinstance(device, Sensor) else device.shape
        shape = as_field(f"{key}.shape", 1.0 if given is None else given, self._mesh)
        is_number = isinstance(shape, Formula) and not shape.variables
        if device.point is not None and device.size is None and not is_number:
            raise InputError(
                f"{key}.shape: is for a region or a boundary, or a point with a size; at a bare "
                "point it must be a number"
            )
        return {"shape": shape}

    def _place(self, key: str, device: Given) -> dict[str, Any]:
        facets = self._boundary.facets if isinstance(device, Sensor) else self._boundary.release
        finders: dict[str, Callable[[str, Any], Any]] = {
            "point": self._point,
            "region": self._cells,
            "boundary": facets,
        }
        stated = [name for name in finders if getattr(device, name) is not None]
        if len(stated) != 1:
            has = f"has {' and '.join(stated)}" if stated else "has no place"
            raise InputError(f"{key}: {has}; give exactly one of point, region and boundary")
        where = f"{key}.{stated[0]}"
        if (place := finders[stated[0]](where, getattr(device, stated[0]))) is None:
            raise InputError(f"{where}: selects no facet")
        if device.size is not None:
            if device.point is None:
                raise InputError(f"{key}.size: needs a point, which is the footprint's centre")
            size = self._size(f"{key}.size", device.size)
            place = Footprint(np.pad(place, (0, 3 - len(place))), size)
        return {"key": where, "place": place}

    def _range(self, key: str, device: Given) -> dict[str, Any]:
        if isinstance(device, Disturbance) or device.within is None:
            return {}
        if device.point is None:
            raise InputError(f"{key}.within: is for a point or a footprint, which can move")
        return {"within": self._cells(f"{key}.within", device.within)}

    def _point(self, key: str, given: Any) -> list[float]:
        dimension, listed = self._mesh.geometry.dim, _listed(given)
        if not dimension <= len(listed) <= 3:
            raise InputError(f"{key}: must have {dimension} coordinate(s), not {len(listed)}")
        return [checks.number(key, coordinate) for coordinate in listed]

    def _size(self, key: str, given: Any) -> Array:
        dimension, listed = self._mesh.geometry.dim, _listed(given)
        if len(listed) not in (1, dimension):
            raise InputError(f"{key}: must be one number or {dimension}, not {len(listed)}")
        sides = np.resize([checks.positive(key, side) for side in listed], dimension)
        return np.pad(sides, (0, 3 - dimension), constant_values=np.inf)

    def _cells(self, key: str, given: object) -> Indices:
        cells = select_cells(key, given, self._mesh, self._tags)
        owned = self._mesh.topology.index_map(self._mesh.topology.dim).size_local
        return np.arange(owned, dtype=np.int32) if cells is None else cells


def _listed(given: Any) -> Any:
    return given if isinstance(given, list | tuple) or np.ndim(given) else [given]
