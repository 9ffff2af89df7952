"""Finding the places of devices and attachments on a mesh."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from slq_fenicsx.meshing.tags import Tag
from slq_fenicsx.model.boundary import Boundary, Facets
from slq_fenicsx.model.devices import Actuator, Disturbance
from slq_fenicsx.model.fields.base import Field
from slq_fenicsx.model.fields.formula import Formula
from slq_fenicsx.model.fields.wrapping import as_field
from slq_fenicsx.model.mounts import Attachment, Layer, LumpedParameters
from slq_fenicsx.model.regions import select_cells
from slq_fenicsx.model.roles import channel_of, each
from slq_fenicsx.runtime import checks
from slq_fenicsx.runtime.arrays import Array, Indices, Mask
from slq_fenicsx.runtime.errors import Complaints, InputError, suggestion, warn
from slq_fenicsx.signals.channels import QUANTITIES, Channel

# Of the mesh's size: along an axis on which it extends less, it is flat.
_FLAT = 1e-5


class Footprint(NamedTuple):
    """A box along the axes. Both have three entries, and an axis that the mesh lacks is endless."""

    centre: Array
    size: Array


class OnAbsorber(NamedTuple):
    """Which of the attachments."""

    attachment: int


#: A point, a footprint, owned cells, or facets.
type Place = list[float] | Footprint | Indices | Facets


@dataclass(frozen=True, eq=False)
class Device:
    """An actuator, a sensor, a disturbance, a goal or an attachment, checked.

    Attributes:
        key: Names its place in messages.
        place: None for a moving base.
        curved: Whether it acts on the curvature, or reads it.
        within: The owned cells in which it may move, if it may.
        patch: What it adds to the structure on its footprint.
        in_volts: Whether that patch gives its shape.
        lumps: Those of an attachment.
    """

    key: str
    channel: Channel
    place: Place | OnAbsorber | None
    shape: Field
    curved: bool = False
    within: Indices | None = None
    patch: Layer | None = None
    in_volts: bool = False
    lumps: LumpedParameters = LumpedParameters(0.0, 0.0, 0.0, False)  # noqa: RUF009

    @property
    def name(self) -> str:
        return self.channel.name


class DeviceLocator:
    def __init__(self, mesh: Mesh, tags: list[Tag], boundary: Boundary, bends: bool) -> None:
        self._mesh = mesh
        self._tags = tags
        self._boundary = boundary
        self._bends = bends
        self._absorbers: dict[str, int] = {}

    def all(self, kind: type, given: object) -> list[Device]:
        """Attachments come first, since devices may sit on them."""
        return each(kind, given, self._one)

    def _one(self, key: str, device: Any, name: str) -> Device:
        complaints = Complaints()
        found = dict[str, Any]()
        with complaints.gather():
            if not isinstance(device, Attachment):
                found["channel"] = channel_of(key, device, name, self._mesh.comm)
            else:
                if device.kind == "absorber":
                    self._absorbers[str(name)] = int(key[key.index("[") + 1 : -1])
                found = {"channel": Channel(name), "lumps": LumpedParameters.of(key, device)}
        for check in (self._curvature, self._shape, self._patch, self._place, self._range):
            with complaints.gather():
                found |= check(key, device)
        complaints.raise_any()
        if isinstance(device, Attachment) and device.size is None:
            self.warn_of_bare_point(key, "give it a size")
        return Device(**found)

    def warn_of_bare_point(self, key: str, remedy: str) -> None:
        if not self._bends and (dimension := self._mesh.topology.dim) > 1:
            warn(
                f"{key}: a {dimension}D wave yields without limit to a force at a bare point, so "
                f"the result depends on the mesh; {remedy}"
            )

    def _curvature(self, key: str, device: Any) -> dict[str, Any]:
        field = "quantity" if hasattr(device, "quantity") else "kind"
        word = str(getattr(device, field))
        if curved := word == "piezo" or (word in QUANTITIES and QUANTITIES[word].curved):
            if not self._bends:
                raise InputError(f'{key}.{field}: "{word}" needs a plate or a beam')
            if getattr(device, "size", None) is None and getattr(device, "region", None) is None:
                raise InputError(f'{key}.{field}: "{word}" needs a region, or a point with a size')
        return {"curved": curved}

    def _shape(self, key: str, device: Any) -> dict[str, Any]:
        given = getattr(device, "shape", None)
        shape = as_field(f"{key}.shape", 1.0 if given is None else given, self._mesh)
        is_spread = any(
            getattr(device, n, None) is not None for n in ("size", "region", "boundary")
        )
        if not is_spread and not (isinstance(shape, Formula) and not shape.variables):
            raise InputError(
                f"{key}.shape: is for a region or a boundary, or a point with a size; at a bare "
                "point, on an absorber and for a base it must be a number"
            )
        return {"shape": shape}

    def _patch(self, key: str, device: Any) -> dict[str, Any]:
        if getattr(device, "patch", None) is None:
            return {}
        if not self._bends or device.size is None:
            raise InputError(f"{key}.patch: needs a point with a size, on a plate or a beam")
        patch = Layer.of(f"{key}.patch", device.patch, on_beam=self._mesh.topology.dim == 1)
        is_piezo = getattr(device, "kind", None) == "piezo"
        if is_piezo and bool(patch.d31) == (device.shape is not None):
            fault = (
                "replaces shape; give one or the other" if patch.d31 else "is required for a piezo"
            )
            raise InputError(f"{key}.patch.d31: {fault}")
        if isinstance(device, Actuator) and patch.d31 and not is_piezo:
            raise InputError(f'{key}.patch.d31: needs kind = "piezo"; a force has no use for it')
        return {"patch": patch, "in_volts": is_piezo and bool(patch.d31)}

    def _place(self, key: str, device: Any) -> dict[str, Any]:
        pushes = isinstance(device, Actuator | Disturbance)
        finders: dict[str, Callable[[str, Any], Any]] = {
            "point": self.point,
            "region": self._cells,
            "boundary": self._boundary.release if pushes else self._boundary.facets,
            "on": self._absorber,
        }
        possible = [name for name in finders if hasattr(device, name)]
        stated = [name for name in possible if getattr(device, name) is not None]
        if getattr(device, "vector", None) is not None:
            raise InputError(f"{key}.vector: is for a slq.Plant; on a mesh, give a place")
        if getattr(device, "kind", None) == "base":
            if stated or device.size is not None:
                raise InputError(f"{key}: a base moves all supports together, and takes no place")
            return {"key": key, "place": None}
        if len(stated) != 1:
            has = f"has {' and '.join(stated)}" if stated else "has no place"
            listed = "exactly one of point, region and boundary" if possible[1:] else "a point"
            raise InputError(f"{key}: {has}; give {listed}" + ", or else on" * ("on" in possible))
        where = f"{key}.{stated[0]}"
        if (place := finders[stated[0]](where, getattr(device, stated[0]))) is None:
            raise InputError(f"{where}: selects no facet")
        if device.size is not None:
            if device.point is None:
                raise InputError(f"{key}.size: needs a point, which is the footprint's centre")
            size = self._size(f"{key}.size", device.size)
            place = Footprint(np.pad(place, (0, 3 - len(place))), size)
        return {"key": where, "place": place}

    def _range(self, key: str, device: Any) -> dict[str, Any]:
        if getattr(device, "within", None) is None:
            return {}
        if device.point is None:
            raise InputError(f"{key}.within: is for a point or a footprint, which can move")
        return {"within": self._cells(f"{key}.within", device.within)}

    def _absorber(self, key: str, name: object) -> OnAbsorber:
        if not isinstance(name, str) or name not in self._absorbers:
            known = ", ".join(map(repr, self._absorbers)) or "none"
            hint = suggestion(str(name), self._absorbers)
            raise InputError(f"{key}: no absorber is named {name!r}; there are {known}{hint}")
        return OnAbsorber(self._absorbers[name])

    def point(self, key: str, given: Any) -> list[float]:
        dimension = self._mesh.geometry.dim
        listed = _listed(given)
        if not dimension <= len(listed) <= 3:
            raise InputError(f"{key}: must have {dimension} coordinate(s), not {len(listed)}")
        return [checks.number(key, coordinate) for coordinate in listed]

    def _size(self, key: str, given: Any) -> Array:
        """Across a flat mesh, a side may be left out or zero."""
        dimension = self._mesh.geometry.dim
        listed = _listed(given)
        along = self._extends()
        counts = sorted({1, int(along.sum()), dimension})
        if len(listed) not in counts:
            choices = " or ".join(["one number", *map(str, counts[1:])])
            raise InputError(f"{key}: must be {choices}, not {len(listed)}")
        sides = np.full(3, np.inf)
        axes = np.arange(dimension) if len(listed) == dimension else np.flatnonzero(along)
        for axis, side in zip(axes, list(listed) * (len(axes) // len(listed)), strict=True):
            sides[axis] = (checks.positive if along[axis] else checks.not_negative)(
                key, side
            ) or np.inf
        return sides

    def _extends(self) -> Mask:
        x = self._mesh.geometry.x
        bounds = np.array([-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
        self._mesh.comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
        extents = bounds.sum(axis=0)
        least = np.sort(extents)[-self._mesh.topology.dim]
        return (extents > _FLAT * extents.max()) | (extents >= least)

    def _cells(self, key: str, given: object) -> Indices:
        cells = select_cells(key, given, self._mesh, self._tags)
        owned = self._mesh.topology.index_map(self._mesh.topology.dim).size_local
        return np.arange(owned, dtype=np.int32) if cells is None else cells


def _listed(given: Any) -> Any:
    return given if isinstance(given, list | tuple) or np.ndim(given) else [given]
