"""Validation of devices and attachments against a mesh, and the search for their locations."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from slq_fenicsx.meshing.tags import Tag
from slq_fenicsx.model.boundary import Boundary, Facets
from slq_fenicsx.model.device_channels import InputOrOutput, as_channel
from slq_fenicsx.model.device_lists import DeviceLabel, check_device_list
from slq_fenicsx.model.devices import Actuator, Disturbance, Goal, Sensor
from slq_fenicsx.model.fields.base import Field
from slq_fenicsx.model.fields.formula import is_constant
from slq_fenicsx.model.fields.wrapping import as_field
from slq_fenicsx.model.mounts import Attachment, CheckedPatch, LumpedParameters
from slq_fenicsx.model.places import (
    NO_LUMPED_PARAMETERS,
    Footprint,
    LocatedDevice,
    OnAbsorber,
    Place,
)
from slq_fenicsx.model.regions import owned_cells, select_cells
from slq_fenicsx.model.structures import FLATNESS_TOLERANCE
from slq_fenicsx.runtime import checks
from slq_fenicsx.runtime.arrays import Array, Indices, Mask
from slq_fenicsx.runtime.errors import InputError, InputErrorCollector, spelling_hint, warn
from slq_fenicsx.signals.channels import QUANTITIES, Channel

type _Locatable = InputOrOutput | Attachment

# The arguments that give a location. Not every class has all of them.
_LOCATION_ARGUMENTS = ("point", "region", "boundary", "on")


class DeviceLocator:
    """Converts the user's devices and attachments to validated `LocatedDevice` records on one mesh.

    Attachments must be located first, since other devices may be mounted on them. Facets that carry
    an actuator or a disturbance are released in the `Boundary`, so that they are not fixed.

    Attributes:
        has_ground_springs: Whether an attachment that has been located has a spring to the ground.
    """

    def __init__(self, mesh: Mesh, tags: list[Tag], boundary: Boundary, has_bending: bool) -> None:
        self._mesh = mesh
        self._tags = tags
        self._boundary = boundary
        self._has_bending = has_bending
        self.has_ground_springs = False
        # The index of each tuned mass damper among the attachments, by its name.
        self._absorber_indices: dict[str, int] = {}

    def locate_all(self, device_class: type, given: object) -> list[LocatedDevice]:
        """Validate and locate a list of devices of one class. Collective."""
        return check_device_list(device_class, given, self._locate)

    def check_point(self, key: str, given: Any) -> list[float]:
        """Validate the coordinates of a point, of which there may be from gdim to 3."""
        gdim = self._mesh.geometry.dim
        coordinates = _as_sequence(given)
        if not gdim <= len(coordinates) <= 3:
            raise InputError(f"{key}: must have {gdim} coordinate(s), not {len(coordinates)}")
        return [checks.number(key, coordinate) for coordinate in coordinates]

    def warn_if_point_is_singular(self, key: str, remedy: str) -> None:
        """Warn of a point force on a wave in 2D or 3D, where the Green's function is unbounded."""
        tdim = self._mesh.topology.dim
        if not self._has_bending and tdim > 1:
            warn(
                f"{key}: a {tdim}D wave has an unbounded displacement under a force at a bare "
                f"point, so the result depends on the mesh; {remedy}"
            )

    def _locate(self, label: DeviceLabel, device: _Locatable) -> LocatedDevice:
        key = label.key
        errors = InputErrorCollector()
        lumped_parameters = NO_LUMPED_PARAMETERS
        with errors.collect():
            if isinstance(device, Attachment):
                # It is recorded even if it is invalid, to spare the devices on it a second error.
                if device.kind == "absorber":
                    self._absorber_indices[str(label.name)] = label.position
                channel = Channel(label.name)
                lumped_parameters = LumpedParameters.from_attachment(key, device)
                if lumped_parameters.stiffness > 0 and not lumped_parameters.is_absorber:
                    self.has_ground_springs = True
            else:
                channel = as_channel(label, device, self._mesh.comm)
        with errors.collect():
            uses_curvature = self._uses_curvature(key, device)
        with errors.collect():
            shape = self._check_shape(key, device)
        with errors.collect():
            patch = self._check_patch(key, device)
        with errors.collect():
            location_key, location = self._find_location(key, device)
        with errors.collect():
            allowed_cells = self._find_allowed_cells(key, device)
        errors.raise_if_any()

        if isinstance(device, Attachment) and device.size is None:
            self.warn_if_point_is_singular(key, "give it a size")
        return LocatedDevice(
            key=location_key,
            channel=channel,
            place=location,
            shape=shape,
            uses_curvature=uses_curvature,
            within=allowed_cells,
            patch=patch,
            is_voltage_driven=_is_piezo(device) and patch is not None and patch.d31 != 0,
            lumped_parameters=lumped_parameters,
        )

    def _uses_curvature(self, key: str, device: _Locatable) -> bool:
        """Tell whether a device is a piezo or reads the curvature, and check that it can."""
        argument = "quantity" if isinstance(device, Sensor | Goal) else "kind"
        choice = str(getattr(device, argument))
        reads_curvature = choice in QUANTITIES and QUANTITIES[choice].is_curvature
        if choice != "piezo" and not reads_curvature:
            return False
        if not self._has_bending:
            raise InputError(f'{key}.{argument}: "{choice}" needs a plate or a beam')
        if not (_is_given(device, "size") or _is_given(device, "region")):
            raise InputError(f'{key}.{argument}: "{choice}" needs a region, or a point with a size')
        return True

    def _check_shape(self, key: str, device: _Locatable) -> Field:
        given = getattr(device, "shape", None)
        shape = as_field(f"{key}.shape", 1.0 if given is None else given, self._mesh)
        is_distributed = any(_is_given(device, name) for name in ("size", "region", "boundary"))
        if not is_distributed and not is_constant(shape):
            raise InputError(
                f"{key}.shape: is for a region or a boundary, or a point with a size; at a bare "
                "point, on an absorber and for a base it must be a number"
            )
        return shape

    def _check_patch(self, key: str, device: _Locatable) -> CheckedPatch | None:
        if not isinstance(device, Actuator | Sensor) or device.patch is None:
            return None
        if not self._has_bending or device.size is None:
            raise InputError(f"{key}.patch: needs a point with a size, on a plate or a beam")
        on_beam = self._mesh.topology.dim == 1
        patch = CheckedPatch.from_input(f"{key}.patch", device.patch, on_beam=on_beam)
        if isinstance(device, Sensor):
            return patch

        # The moment of a piezo comes from exactly one of d31 and shape.
        if _is_piezo(device):
            if patch.d31 and device.shape is not None:
                raise InputError(f"{key}.patch.d31: replaces shape; give one or the other")
            if not patch.d31 and device.shape is None:
                raise InputError(f"{key}.patch.d31: is required for a piezo")
        elif patch.d31:
            raise InputError(f'{key}.patch.d31: needs kind = "piezo"; a force has no use for it')
        return patch

    def _find_location(self, key: str, device: _Locatable) -> tuple[str, Place | OnAbsorber | None]:
        """Return the key of the argument that locates a device, and the location itself."""
        if _is_given(device, "vector"):
            raise InputError(f"{key}.vector: is for a slq.Plant; on a mesh, give a place")
        if _is_given(device, "base_share"):
            raise InputError(f"{key}.base_share: is for a slq.Plant; a mesh moves with its base")
        arguments = [name for name in _LOCATION_ARGUMENTS if _is_given(device, name)]
        if getattr(device, "kind", None) == "base":
            if arguments or device.size is not None:
                raise InputError(f"{key}: a base moves all supports together, and takes no place")
            return key, None
        if len(arguments) != 1:
            listed = " and ".join(arguments) or "no place"
            raise InputError(f"{key}: has {listed}; give {_describe_location_choices(device)}")

        (argument,) = arguments
        location_key = f"{key}.{argument}"
        value = getattr(device, argument)
        location: Place | OnAbsorber
        if argument == "point":
            point = self.check_point(location_key, value)
            if device.size is None:
                return location_key, point
            centre = np.pad(point, (0, 3 - len(point)))
            return location_key, Footprint(centre, self._check_size(f"{key}.size", device.size))
        if argument == "region":
            location = self._find_cells(location_key, value)
        elif argument == "boundary":
            is_load = isinstance(device, Actuator | Disturbance)
            location = self._find_facets(location_key, value, is_load)
        else:
            location = self._find_absorber(location_key, value)
        if device.size is not None:
            raise InputError(f"{key}.size: needs a point, which is the footprint's centre")
        return location_key, location

    def _find_allowed_cells(self, key: str, device: _Locatable) -> Indices | None:
        """Return the owned cells in which `place` may move a device, or None if it may not."""
        within = getattr(device, "within", None)
        if within is None:
            return None
        if device.point is None:
            raise InputError(f"{key}.within: is for a point or a footprint, which can move")
        return self._find_cells(f"{key}.within", within)

    def _find_cells(self, key: str, given: object) -> Indices:
        cells = select_cells(key, given, self._mesh, self._tags)
        return owned_cells(self._mesh) if cells is None else cells

    def _find_facets(self, key: str, given: object, is_load: bool) -> Facets:
        if is_load:
            facets = self._boundary.release(key, given)
        else:
            facets = self._boundary.select_exterior(key, given)
        if facets is None:
            raise InputError(f"{key}: selects no facet")
        return facets

    def _find_absorber(self, key: str, name: object) -> OnAbsorber:
        if not isinstance(name, str) or name not in self._absorber_indices:
            known = ", ".join(map(repr, self._absorber_indices)) or "none"
            hint = spelling_hint(str(name), self._absorber_indices)
            raise InputError(f"{key}: no absorber is named {name!r}; there are {known}{hint}")
        return OnAbsorber(self._absorber_indices[name])

    def _check_size(self, key: str, given: Any) -> Array:
        """Convert the size of a footprint to three side lengths.

        The user gives one length for all sides, one for each axis in which the mesh extends, or one
        for each of the gdim axes. Normal to a flat mesh, a side that is omitted or 0 is infinite.
        """
        gdim = self._mesh.geometry.dim
        lengths = list(_as_sequence(given))
        has_extent = self._axes_with_extent()
        allowed_counts = sorted({1, int(has_extent.sum()), gdim})
        if len(lengths) not in allowed_counts:
            choices = " or ".join(["one number", *map(str, allowed_counts[1:])])
            raise InputError(f"{key}: must be {choices}, not {len(lengths)}")

        axes = np.arange(gdim) if len(lengths) == gdim else np.flatnonzero(has_extent)
        if len(lengths) == 1:
            lengths = lengths * len(axes)
        sides = np.full(3, np.inf)
        for axis, length in zip(axes, lengths, strict=True):
            if has_extent[axis]:
                sides[axis] = checks.positive(key, length)
            else:
                sides[axis] = checks.non_negative(key, length) or np.inf
        return sides

    def _axes_with_extent(self) -> Mask:
        """Mark the coordinate axes in which the mesh is not flat, shape (3,). Collective."""
        x = self._mesh.geometry.x
        # The lower bounds are negated, so that one reduction by the maximum gives both.
        bounds = np.array([-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
        self._mesh.comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
        extents = bounds.sum(axis=0)
        # However slender the mesh is, its tdim longest axes count.
        longest_extents = np.sort(extents)[-self._mesh.topology.dim :]
        return (extents > FLATNESS_TOLERANCE * extents.max()) | (extents >= longest_extents.min())


def _is_given(device: _Locatable, argument: str) -> bool:
    """Tell whether a device's class has an argument, and the user has given it."""
    return getattr(device, argument, None) is not None


def _is_piezo(device: _Locatable) -> bool:
    return getattr(device, "kind", None) == "piezo"


def _describe_location_choices(device: _Locatable) -> str:
    if isinstance(device, Attachment):
        return "a point"
    if isinstance(device, Disturbance):
        return "exactly one of point, region and boundary"
    return "exactly one of point, region and boundary, or else on"


def _as_sequence(given: Any) -> Any:
    """Wrap a scalar in a list, and leave a list, a tuple or an array as it is."""
    if isinstance(given, list | tuple) or np.ndim(given) > 0:
        return given
    return [given]
