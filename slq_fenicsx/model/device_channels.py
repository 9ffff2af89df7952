"""Validation of a device's `Channel`: its filter, weight, limits and all else but its location.

This part of a device is the same in a `Problem` and in a `Plant`.
"""

from dataclasses import replace

from slq_fenicsx.model.device_lists import DeviceLabel
from slq_fenicsx.model.devices import (
    ACTUATOR_KINDS,
    DISTURBANCE_KINDS,
    Actuator,
    Disturbance,
    Goal,
    Sensor,
)
from slq_fenicsx.model.filters import as_filter
from slq_fenicsx.model.psd import fit_psd
from slq_fenicsx.runtime import checks, limits
from slq_fenicsx.runtime.errors import InputError, InputErrorCollector
from slq_fenicsx.runtime.parallel import Comm
from slq_fenicsx.signals.channels import QUANTITIES, Channel, Channels

type InputOrOutput = Actuator | Disturbance | Sensor | Goal


def as_channel(label: DeviceLabel, device: InputOrOutput, comm: Comm) -> Channel:
    """Validate all of a device but its location. Collective if a filter is fitted to a PSD."""
    key = label.key
    channel = Channel(label.name)
    errors = InputErrorCollector()
    with errors.collect():
        if isinstance(device, Actuator | Goal) and device.limit is not None:
            channel = replace(channel, limit=checks.positive(f"{key}.limit", device.limit))
    with errors.collect():
        if isinstance(device, Actuator) and device.saturation is not None:
            saturation = checks.positive(f"{key}.saturation", device.saturation)
            channel = replace(channel, saturation=saturation)
    with errors.collect():
        channel = replace(channel, filter=as_filter(f"{key}.filter", device.filter))
    with errors.collect():
        channel = _with_kind_or_quantity(key, device, channel)
    with errors.collect():
        channel = _with_weight_or_noise(key, device, channel)
    errors.raise_if_any()

    if isinstance(device, Disturbance):
        return _with_shaping_filter(key, device, channel, comm)
    return channel


def check_total_filter_order(channels: Channels) -> None:
    """Raise an `InputError` if the filters of all channels together have too many states."""
    total_order = sum(channel.filter.order for channel in channels.all_channels)
    checks.integer("filters (order of all together)", total_order, 0, limits.FILTER_STATES)


def _with_kind_or_quantity(key: str, device: InputOrOutput, channel: Channel) -> Channel:
    if isinstance(device, Actuator | Disturbance):
        kinds = ACTUATOR_KINDS if isinstance(device, Actuator) else DISTURBANCE_KINDS
        checks.one_of(f"{key}.kind", device.kind, kinds)
        return replace(channel, is_base_excitation=device.kind == "base")
    checks.one_of(f"{key}.quantity", device.quantity, tuple(QUANTITIES))
    return replace(channel, quantity=device.quantity)


def _with_weight_or_noise(key: str, device: InputOrOutput, channel: Channel) -> Channel:
    if isinstance(device, Actuator):
        return replace(channel, weight=checks.positive(f"{key}.weight", device.weight))
    if isinstance(device, Sensor):
        return replace(channel, noise_density=checks.positive(f"{key}.noise", device.noise))
    if isinstance(device, Goal):
        weight = device.weight
        if weight is None:
            weight = 1.0 if device.limit is None else 0.0
        return replace(channel, weight=checks.non_negative(f"{key}.weight", weight))
    return channel


def _with_shaping_filter(key: str, device: Disturbance, channel: Channel, comm: Comm) -> Channel:
    """Fit the filter of a disturbance to its PSD and scale it to its RMS, where these are given."""
    if device.spectrum is not None:
        if device.filter is not None:
            raise InputError(f"{key}.spectrum: replaces the filter; give one or the other")
        fit = fit_psd(key, device.spectrum, comm, device.column)
        channel = replace(channel, filter=fit.filter, psd_fit=fit)
    elif device.column is not None:
        raise InputError(f"{key}.column: chooses a column of a file, but there is no spectrum")
    if device.rms is None:
        return channel

    rms = checks.positive(f"{key}.rms", device.rms)
    if channel.filter.relative_degree < 1:
        raise InputError(
            f"{key}.rms: white noise has no finite RMS; limit its band by a strictly proper "
            'filter, as in filter = "lowpass(100)", or give its amplitude by shape'
        )
    return replace(channel, filter=channel.filter.times(rms / channel.filter.rms()))
