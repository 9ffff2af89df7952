"""Validation of a list of devices, attachments or supports: its type, its length and its names."""

import unicodedata
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from slq_fenicsx.model.devices import Actuator, Disturbance, Goal
from slq_fenicsx.runtime import checks, limits
from slq_fenicsx.runtime.errors import InputError, InputErrorCollector
from slq_fenicsx.signals.channels import default_name

# The Unicode categories of control characters, surrogates, and line and paragraph separators.
_FORBIDDEN_IN_NAMES = ("Cc", "Cs", "Zl", "Zp")


class DeviceLabel(NamedTuple):
    """The identity of one item in a list of devices.

    Attributes:
        key: Its name in messages, such as "sensors[2]".
        position: Its index in the list.
        name: The user's name for it, or a default such as "sensor 2".
    """

    key: str
    position: int
    name: str


def check_device_list[T](
    device_class: type, given: object, check_device: Callable[[DeviceLabel, Any], T]
) -> list[T]:
    """Validate a list of devices of one class, and return the result of `check_device` for each.

    A single device counts as a list of one. The errors of all devices are raised together.
    """
    noun = device_class.__name__.lower()
    # An actuator can stand for a disturbance, which is placed and shaped in the same way.
    accepted = (Disturbance, Actuator) if device_class is Disturbance else device_class
    devices = [given] if isinstance(given, accepted) else given
    if not isinstance(devices, Sequence) or not all(isinstance(d, accepted) for d in devices):
        raise InputError(f"{noun}s: must be a list of slq.{device_class.__name__}")
    max_count = limits.GOALS if device_class is Goal else limits.DEVICES
    checks.integer(f"{noun}s (length)", len(devices), 0, max_count)

    errors = InputErrorCollector()
    results = []
    names = []
    for position, device in enumerate(devices):
        key = f"{noun}s[{position}]"
        name = getattr(device, "name", None)
        if name is None:
            name = default_name(noun, position)
        names.append(name)
        if not _is_valid_name(name):
            errors.add(f"{key}.name: must be text on one line, not {name!r}")
        with errors.collect():
            results.append(check_device(DeviceLabel(key, position, name), device))
    for name in names:
        if names.count(name) > 1:
            errors.add(f"{noun}s: the name {name!r} is given more than once")
    errors.raise_if_any()
    return results


def _is_valid_name(name: object) -> bool:
    if not isinstance(name, str) or not name.strip():
        return False
    return all(unicodedata.category(character) not in _FORBIDDEN_IN_NAMES for character in name)
