"""The signal side of the devices: their names, measured quantities, filters, weights and limits.

A *channel* is one scalar input or output of the structure. Where its device sits is no part of it.

    white noise → filter → disturbance ┐             ┌ sensor's quantity → filter → + ρŻ → y
                                       ├→ structure →┤
                    u → filter → force ┘             └ goal's quantity → filter → z

Here u is the control, y the measurement with white noise ρŻ, and z a performance output (a goal).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.signals.filters import ONE, Filter
from slq_fenicsx.signals.fitting import PsdFit
from slq_fenicsx.signals.lti import LTISystem


class Quantity(NamedTuple):
    """What a sensor or a performance output measures, in terms of the displacement.

    Attributes:
        time_derivatives: The number of derivatives in time.
        is_curvature: Whether it is the curvature of the displacement, and not its value.
    """

    time_derivatives: int
    is_curvature: bool = False


QUANTITIES = {
    "displacement": Quantity(time_derivatives=0),
    "velocity": Quantity(time_derivatives=1),
    "curvature": Quantity(time_derivatives=0, is_curvature=True),
    "acceleration": Quantity(time_derivatives=2),
}


def default_name(kind: str, index: int) -> str:
    """Return the name of a device that the user has not named, such as "sensor 0"."""
    return f"{kind} {index}"


@dataclass(frozen=True, eq=False)
class Channel:
    """One scalar input or output: an actuator, a noise component, a sensor or a goal.

    Attributes:
        name: What messages and output files call it.
        filter: Its transfer function: an actuator's or a sensor's dynamics, the shaping filter of
            a noise component, or the frequency weighting of a goal.
        quantity: What a sensor or a goal measures, as a key of `QUANTITIES`.
        weight: The weight of an actuator or a goal in the cost.
        noise_density: The amplitude ρ of a sensor's white noise, whose intensity (two-sided PSD)
            is ρ².
        limit: The largest root mean square (RMS) allowed for an actuator or a goal.
        saturation: The magnitude at which an actuator's control is clipped.
        is_base_excitation: Whether it is base excitation: noise that accelerates the supports.
        psd_fit: The tabulated PSD from which the filter was fitted, if there is one.
    """

    name: str
    filter: Filter = ONE
    quantity: str = "displacement"
    weight: float = 1.0
    noise_density: float = 1.0
    limit: float = np.inf
    saturation: float = np.inf
    is_base_excitation: bool = False
    psd_fit: PsdFit | None = None

    @property
    def state_variable(self) -> int:
        """The part of the state that is read: 0 for the displacement, and 1 for the velocity.

        An acceleration is made from the velocity, by its filter.
        """
        return min(QUANTITIES[self.quantity].time_derivatives, 1)

    @property
    def is_direct(self) -> bool:
        """Whether the channel has no filter and is not a base excitation."""
        return self.filter.is_one and not self.is_base_excitation

    @property
    def is_acceleration(self) -> bool:
        """Whether it measures an acceleration."""
        return QUANTITIES[self.quantity].time_derivatives == 2


class FilterStateChannels(NamedTuple):
    """The index of the channel to which each state of the filters belongs.

    Attributes:
        inputs: For the states of the input filters, counting actuators and then noise components.
        outputs: For the states of the output filters, counting sensors and then goals.
    """

    inputs: Indices
    outputs: Indices


@dataclass(frozen=True, eq=False)
class Channels:
    """All inputs and outputs of a plant, with their filters as two LTI systems.

    Attributes:
        actuators: The control inputs.
        noise: The disturbance inputs, one for each component of the noise.
        sensors: The measured outputs.
        goals: The performance outputs.
        base_acceleration: The matrix from the filtered noise to the acceleration of the supports,
            as each sensor and then each goal feels it. Its shape is (sensors + goals, noise), and
            it is zero without base excitation.
    """

    actuators: Sequence[Channel] = ()
    noise: Sequence[Channel] = ()
    sensors: Sequence[Channel] = ()
    goals: Sequence[Channel] = ()
    base_acceleration: Array = field(default_factory=lambda: np.zeros((0, 0)))

    @property
    def input_channels(self) -> tuple[Channel, ...]:
        """The actuators, and then the noise components."""
        return (*self.actuators, *self.noise)

    @property
    def output_channels(self) -> tuple[Channel, ...]:
        """The sensors, and then the goals."""
        return (*self.sensors, *self.goals)

    @property
    def all_channels(self) -> tuple[Channel, ...]:
        """All channels: actuators, noise components, sensors and goals, in that order."""
        return self.input_channels + self.output_channels

    @property
    def all_actuators_limited(self) -> bool:
        """Whether there are actuators, and each of them has an RMS limit."""
        has_limit = [np.isfinite(actuator.limit) for actuator in self.actuators]
        return bool(has_limit) and all(has_limit)

    @property
    def rms_limits(self) -> Array:
        """The RMS limits of the actuators and then of the goals, infinite where there is none."""
        return np.array([channel.limit for channel in (*self.actuators, *self.goals)])

    @property
    def goal_weights(self) -> Array:
        """The weight of each goal in the cost."""
        return np.array([goal.weight for goal in self.goals])

    @property
    def saturation(self) -> Array:
        """The saturation level of each actuator, infinite where there is none."""
        return np.array([actuator.saturation for actuator in self.actuators])

    @cached_property
    def input_filters(self) -> LTISystem:
        """The input filters: from controls and white noise to the amplitudes of their loads."""
        return _filter_bank(self.input_channels)

    @cached_property
    def output_filters(self) -> LTISystem:
        """The output filters, which give y without its noise, and then z.

        Their inputs are the displacement or velocity that each output channel reads, and then the
        filtered noise, through which accelerometers feel the base.

        An acceleration's filter H(s) = d + c(s − a)⁻¹b has sH(s) = ds + cb + c(s − a)⁻¹ab. It is
        therefore driven by the velocity, through ab. Using the displacement instead would cancel
        digits at low frequencies, and using the force would at high ones. The term in d is no part
        of this system: see `acceleration_feedthrough`.
        """
        A, B, C, D = _filter_bank(self.output_channels)
        is_acceleration = np.array(
            [channel.is_acceleration for channel in self.output_channels], dtype=bool
        )
        B_motion = np.where(is_acceleration, A @ B, B)
        B_base = (B * is_acceleration) @ self.base_acceleration
        D_motion = np.where(is_acceleration, C @ B, D)
        D_padded = np.pad(D_motion, ((0, 0), (0, len(self.noise))))
        return LTISystem(A, np.hstack([B_motion, B_base]), C, D_padded)

    @cached_property
    def acceleration_feedthrough(self) -> Array:
        """The factor by which each sensor and then each goal passes its acceleration on directly.

        That adds to the output of `output_filters`. It is zero for any other quantity, and for a
        filter that falls with the frequency.
        """
        return np.array(
            [
                channel.filter.realisation.D.item() if channel.is_acceleration else 0.0
                for channel in self.output_channels
            ]
        )

    @cached_property
    def filter_state_channels(self) -> FilterStateChannels:
        """The channel of each state of the input filters, and of the output filters."""
        return FilterStateChannels(
            _channel_of_each_state(self.input_channels),
            _channel_of_each_state(self.output_channels),
        )


def _filter_bank(channels: Sequence[Channel]) -> LTISystem:
    return LTISystem.block_diagonal([channel.filter.realisation for channel in channels])


def _channel_of_each_state(channels: Sequence[Channel]) -> Indices:
    orders = np.array([channel.filter.order for channel in channels], dtype=int)
    return np.repeat(np.arange(len(channels)), orders)
