"""Checking all of a device but its place, which is the same on a mesh and for matrices."""

import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from slq_fenicsx.model.devices import (
    DISTURBANCE_KINDS,
    KINDS,
    Actuator,
    Disturbance,
    Sensor,
    Stated,
)
from slq_fenicsx.model.filters import as_filter
from slq_fenicsx.model.spectrum import fit_spectrum
from slq_fenicsx.runtime import checks, limits
from slq_fenicsx.runtime.errors import Complaints, InputError
from slq_fenicsx.runtime.parallel import Comm
from slq_fenicsx.signals.channels import QUANTITIES, Channel, Channels, default_name

# Control characters, halves of a pair, and the separators of lines and paragraphs.
_BREAKING = ("Cc", "Cs", "Zl", "Zp")


def each[T](kind: type, given: object, check: Callable[[str, Any, str], T]) -> list[T]:
    """`check` takes a device's key, the device and its name."""
    word = kind.__name__.lower()
    complaints = Complaints()
    found = []
    names = []
    # An actuator can stand for a disturbance, which is placed and shaped in the same way.
    kinds = (Disturbance, Actuator) if kind is Disturbance else kind
    listed = [given] if isinstance(given, kinds) else given
    if not isinstance(listed, Sequence) or not all(isinstance(d, kinds) for d in listed):
        raise InputError(f"{word}s: must be a list of slq.{kind.__name__}")
    checks.integer(
        f"{word}s (length)", len(listed), 0, limits.GOALS if word == "goal" else limits.DEVICES
    )
    for index, device in enumerate(listed):
        key = f"{word}s[{index}]"
        name = getattr(device, "name", None)
        names.append(name := default_name(word, index) if name is None else name)
        if not (isinstance(name, str) and name.strip()) or any(
            unicodedata.category(c) in _BREAKING for c in name
        ):
            complaints.add(f"{key}.name: must be text on one line, not {name!r}")
        with complaints.gather():
            found.append(check(key, device, name))
    for name in (name for name in names if names.count(name) > 1):
        complaints.add(f"{word}s: the name {name!r} is given more than once")
    complaints.raise_any()
    return found


def channel_of(key: str, device: Stated, name: str, comm: Comm) -> Channel:
    stated: Any = device
    complaints = Complaints()
    numbers = dict[str, Any]()
    for field in ("limit", "saturation"):
        with complaints.gather():
            if (value := getattr(device, field, None)) is not None:
                numbers[field] = checks.positive(f"{key}.{field}", value)
    with complaints.gather():
        numbers["filter"] = as_filter(f"{key}.filter", device.filter)
    with complaints.gather():
        if isinstance(device, Actuator | Disturbance):
            checks.one_of(
                f"{key}.kind",
                device.kind,
                KINDS if isinstance(device, Actuator) else DISTURBANCE_KINDS,
            )
            numbers["is_base"] = device.kind == "base"
        else:
            checks.one_of(f"{key}.quantity", stated.quantity, tuple(QUANTITIES))
            numbers["quantity"] = stated.quantity
    with complaints.gather():
        if isinstance(device, Actuator):
            numbers["weight"] = checks.positive(f"{key}.weight", device.weight)
        elif isinstance(device, Sensor):
            numbers["noise_density"] = checks.positive(f"{key}.noise", device.noise)
        elif not isinstance(device, Disturbance):
            weight = float(stated.limit is None) if stated.weight is None else stated.weight
            numbers["weight"] = checks.not_negative(f"{key}.weight", weight)
    complaints.raise_any()
    channel = Channel(name, **numbers)
    if channel.is_inertial and channel.filter.relative_degree < 2:
        raise InputError(
            f"{key}.filter: an acceleration has no finite variance without a filter that falls at "
            'least as 1/s²; give the band that counts, as in filter = "lowpass(500, 2)"'
        )
    return _coloured(key, device, channel, comm) if isinstance(device, Disturbance) else channel


def _coloured(key: str, device: Disturbance, channel: Channel, comm: Comm) -> Channel:
    if device.spectrum is not None:
        if device.filter is not None:
            raise InputError(f"{key}.spectrum: replaces the filter; give one or the other")
        fit = fit_spectrum(f"{key}.spectrum", device.spectrum, comm)
        channel = replace(channel, filter=fit.filter, fit=fit)
    if device.rms is None:
        return channel
    rms = checks.positive(f"{key}.rms", device.rms)
    if channel.filter.relative_degree < 1:
        raise InputError(
            f"{key}.rms: white noise has no finite RMS; give its band by a filter that falls, as "
            'in filter = "lowpass(100)", or its density by shape'
        )
    return replace(channel, filter=channel.filter.times(rms / channel.filter.rms()))


def within_limits(channels: Channels) -> Channels:
    states = sum(channel.filter.order for channel in channels.every)
    checks.integer("filters (order of all together)", states, 0, limits.FILTER_STATES)
    return channels
