"""The names of a controller's actuators and sensors, and the check that they match a plant's."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from slq_fenicsx.controllers import matlab
from slq_fenicsx.controllers.arrays import as_real_array
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError, InputErrorCollector
from slq_fenicsx.signals.channels import QUANTITIES, Channel, Channels, default_name

#: The variables of a controller's file that describe its devices.
NAME_VARIABLES = ("actuator_names", "sensor_names", "sensor_quantities")
#: The quantity of a sensor for which a file gives none. It matches every sensor.
ANY_QUANTITY = "any"


class DeviceNames(NamedTuple):
    """The description of a plant's devices, in the order of a controller's arguments."""

    actuator_names: list[str]
    sensor_names: list[str]
    sensor_quantities: list[str]


class NamedDevices:
    """The base class of both kinds of controller, which names their inputs and outputs.

    Attributes:
        actuator_names: The names of the p actuators, in the order of the controls.
        sensor_names: The names of the q sensors, in the order of the readings.
        sensor_quantities: The quantity that each sensor reads, such as "velocity".
    """

    def __init__(
        self,
        actuator_names: Sequence[str],
        sensor_names: Sequence[str],
        sensor_quantities: Sequence[str],
    ) -> None:
        self.actuator_names = list(actuator_names)
        self.sensor_names = list(sensor_names)
        self.sensor_quantities = list(sensor_quantities)

    def _check_quantities(self) -> None:
        are_known = set(self.sensor_quantities) <= {*QUANTITIES, ANY_QUANTITY}
        if len(self.sensor_quantities) != len(self.sensor_names) or not are_known:
            raise InputError(
                f"sensor_quantities: must be {' or '.join(QUANTITIES)} for each sensor"
            )

    def _check_readings(self, readings: ArrayLike) -> Array:
        """Validate the readings of one step, and return them with the shape (q,)."""
        values = as_real_array("readings", readings)
        sensor_count = len(self.sensor_names)
        if values.size != sensor_count:
            raise InputError(
                f"readings: must be {sensor_count} number(s), one for each sensor, "
                f"not {values.size}"
            )
        return values.ravel()

    def _name_variables(self) -> dict[str, Any]:
        """Return the names and the quantities as the variables of a MATLAB file."""
        return {name: matlab.cell_array(getattr(self, name)) for name in NAME_VARIABLES}

    def _describe_device_counts(self) -> str:
        """Return a text such as "2 sensors, 1 actuator"."""
        sensors = with_noun(len(self.sensor_names), "sensor")
        actuators = with_noun(len(self.actuator_names), "actuator")
        return f"{sensors}, {actuators}"


def with_noun(count: int, noun: str) -> str:
    """Format a count with a regular noun, as in "1 step" or "8 steps"."""
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def require_variables(variables: Mapping[str, Any], required: Iterable[str]) -> None:
    """Raise an `InputError` if the file of a controller lacks any of the required variables."""
    missing = [name for name in required if name not in variables]
    if missing:
        raise InputError(f"is not a controller of slq: it lacks {', '.join(missing)}")


def device_names(channels: Channels) -> DeviceNames:
    """Return the names of a plant's actuators and sensors, and the quantities that are read."""
    return DeviceNames(
        actuator_names=[actuator.name for actuator in channels.actuators],
        sensor_names=[sensor.name for sensor in channels.sensors],
        sensor_quantities=[sensor.quantity for sensor in channels.sensors],
    )


def check_wiring(
    controller: NamedDevices,
    channels: Channels,
    errors: InputErrorCollector,
    quantities: bool = True,
) -> None:
    """Report where the devices of a controller differ from those of a plant.

    Their number, order and names must match. Their locations and filters may differ, so that a
    controller can be evaluated on a plant other than that of its design.

    Args:
        controller: The controller.
        channels: The inputs and outputs of the plant.
        errors: The collector to which mismatches are added.
        quantities: Whether the quantities that the sensors read must match too.
    """
    _check_names("actuator", controller.actuator_names, channels.actuators, errors)
    _check_names("sensor", controller.sensor_names, channels.sensors, errors)
    if not quantities:
        return
    for expected, sensor in zip(controller.sensor_quantities, channels.sensors, strict=False):
        if expected not in (sensor.quantity, ANY_QUANTITY):
            errors.add(
                f"controller: expects the {expected} from the sensor {sensor.name!r}, which "
                f"reads the {sensor.quantity}"
            )


def _check_names(
    noun: str, names: list[str], devices: Sequence[Channel], errors: InputErrorCollector
) -> None:
    plant_names = [device.name for device in devices]
    if not _names_match(noun, names, plant_names):
        errors.add(
            f"controller: is for the {noun}s {names}, but this problem has {plant_names or 'none'}"
        )


def _names_match(noun: str, controller_names: list[str], plant_names: list[str]) -> bool:
    """Compare two lists of names. A default name on either side matches by position alone."""
    if len(controller_names) != len(plant_names):
        return False
    for position, (saved, name) in enumerate(zip(controller_names, plant_names, strict=True)):
        is_unnamed = default_name(noun, position) in (saved, name)
        if not (matlab.matches_saved_name(saved, name) or is_unnamed):
            return False
    return True
