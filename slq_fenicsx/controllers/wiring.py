"""What every kind of controller has: the names of its devices, and a file of plain numbers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from slq_fenicsx.controllers import matlab
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import Complaints, InputError
from slq_fenicsx.signals.channels import QUANTITIES, Channel, Channels, default_name

NAMES = ("actuator_names", "sensor_names", "sensor_quantities")
#: The quantity of a sensor of which a file says nothing.
ANY = "any"


class NamedDevices:
    def __init__(
        self, actuator_names: Sequence[str], sensor_names: Sequence[str], quantities: Sequence[str]
    ) -> None:
        self.actuator_names = list(actuator_names)
        self.sensor_names = list(sensor_names)
        self.sensor_quantities = list(quantities)

    def _check_quantities(self) -> None:
        is_known = {*self.sensor_quantities} <= {*QUANTITIES, ANY}
        if len(self.sensor_quantities) != len(self.sensor_names) or not is_known:
            raise InputError(
                f"sensor_quantities: must be {' or '.join(QUANTITIES)} for each sensor"
            )

    def _checked_readings(self, readings: ArrayLike) -> Array:
        if (values := real("readings", readings)).size != (q := len(self.sensor_names)):
            raise InputError(
                f"readings: must be {q} number(s), one for each sensor, not {values.size}"
            )
        return values.ravel()

    def _cells(self) -> dict[str, Any]:
        return {name: matlab.cells(getattr(self, name)) for name in NAMES}


def names_of(channels: Channels) -> list[list[str]]:
    actuators, sensors = ([d.name for d in kind] for kind in (channels.actuators, channels.sensors))
    return [actuators, sensors, [sensor.quantity for sensor in channels.sensors]]


def check_wiring(
    controller: NamedDevices, channels: Channels, complaints: Complaints, quantities: bool = True
) -> None:
    """Places may differ, since that is a way to try a controller. What goes where may not."""
    for kind, names, devices in (
        ("actuator", controller.actuator_names, channels.actuators),
        ("sensor", controller.sensor_names, channels.sensors),
    ):
        if not _same_devices(kind, names, devices):
            ours = [device.name for device in devices] or "none"
            complaints.add(f"controller: is for the {kind}s {names}, but this problem has {ours}")
    for quantity, sensor in zip(controller.sensor_quantities, channels.sensors, strict=False):
        if quantities and quantity not in (sensor.quantity, ANY):
            complaints.add(
                f"controller: expects the {quantity} from the sensor {sensor.name!r}, which "
                f"reads the {sensor.quantity}"
            )


def _same_devices(kind: str, names: list[str], devices: Sequence[Channel]) -> bool:
    """A device without a name goes by its position."""
    return len(names) == len(devices) and all(
        matlab.may_be(name, device.name) or default_name(kind, k) in (name, device.name)
        for k, (name, device) in enumerate(zip(names, devices, strict=True))
    )


def real(key: str, given: Any) -> Array:
    try:
        values = np.asarray(given)
    except ValueError:
        values = np.array("")
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise InputError(f"{key}: must be finite real numbers")
    return values.astype(np.float64, order="C")


def number(content: dict[str, Any], key: str) -> float:
    if (values := real(key, content[key])).size != 1:
        raise InputError(f"{key}: must be one number")
    return float(values.item())
