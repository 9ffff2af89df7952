"""All of a device but its place: a name, a quantity, a filter, and what it may cost.

white noise → filter → disturbance ┐              ┌ sensor's quantity → filter → + ρŻ → y
                                   ├→ structure →┤
                u → filter → force ┘              └ goal's quantity → filter → z
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.signals.filters import ONE, Filter
from slq_fenicsx.signals.fitting import Fit
from slq_fenicsx.signals.lti import LTISystem


class Quantity(NamedTuple):
    """What is read: the displacement or one of its derivatives in time, or their curvature."""

    derivatives: int
    curved: bool = False


QUANTITIES = {
    "displacement": Quantity(0),
    "velocity": Quantity(1),
    "curvature": Quantity(0, curved=True),
    "acceleration": Quantity(2),
}


def default_name(kind: str, index: int) -> str:
    return f"{kind} {index}"


@dataclass(frozen=True, eq=False)
class Channel:
    """
    Attributes:
        weight: The weight of an actuator or a goal in the cost.
        noise_density: The amplitude ρ of a sensor's white noise.
        limit: On the root mean square.
        is_base: Whether it is noise that accelerates the supports.
        fit: Of the table that its filter stands for.
    """

    name: str
    filter: Filter = ONE
    quantity: str = "displacement"
    weight: float = 1.0
    noise_density: float = 1.0
    limit: float = np.inf
    saturation: float = np.inf
    is_base: bool = False
    fit: Fit | None = None

    @property
    def state_variable(self) -> int:
        """0 for the displacement, and 1 for the velocity, from which accelerations are made."""
        return min(QUANTITIES[self.quantity].derivatives, 1)

    @property
    def is_plain(self) -> bool:
        return self.filter.is_one and not self.is_base

    @property
    def is_inertial(self) -> bool:
        return QUANTITIES[self.quantity].derivatives == 2


@dataclass(frozen=True, eq=False)
class Channels:
    """
    Attributes:
        noise: One for each component.
        base_acceleration: From the signals of the noise to the supports' acceleration, as each sensor and
            then each goal feels it. Without a moving base it is zero.
    """

    actuators: Sequence[Channel] = ()
    noise: Sequence[Channel] = ()
    sensors: Sequence[Channel] = ()
    goals: Sequence[Channel] = ()
    base_acceleration: Array = field(default_factory=lambda: np.zeros((0, 0)))

    @property
    def every(self) -> tuple[Channel, ...]:
        return *self.actuators, *self.noise, *self.sensors, *self.goals

    @property
    def all_limited(self) -> bool:
        return bool(self.actuators) and all(np.isfinite(a.limit) for a in self.actuators)

    @property
    def limits(self) -> Array:
        """Of the actuators, and then of the goals. They are infinite where there is none."""
        return np.array([channel.limit for channel in (*self.actuators, *self.goals)])

    @property
    def weights(self) -> Array:
        return np.array([goal.weight for goal in self.goals])

    @property
    def saturation(self) -> Array:
        return np.array([actuator.saturation for actuator in self.actuators])

    @cached_property
    def inputs(self) -> LTISystem:
        """From the controls and the white noise to the signals that multiply their loads."""
        return LTISystem.side_by_side([c.filter.realised for c in (*self.actuators, *self.noise)])

    @cached_property
    def outputs(self) -> LTISystem:
        """From each displacement or velocity, and then the signals of the noise, to y and z.

        With H = c(s − a)⁻¹b and cb = 0, the velocity enters by ab and gives H·Ẍ. The displacement
        would cancel digits at low frequencies, and the force at high ones.
        """
        channels = (*self.sensors, *self.goals)
        A, B, C, D = LTISystem.side_by_side([channel.filter.realised for channel in channels])
        inertial = np.array([channel.is_inertial for channel in channels], dtype=bool)
        moving = np.hstack([np.where(inertial, A @ B, B), B * inertial @ self.base_acceleration])
        return LTISystem(A, moving, C, np.pad(D, ((0, 0), (0, len(self.noise)))))

    @cached_property
    def state_channels(self) -> tuple[Indices, Indices]:
        """The channel of each state of `inputs`, and of `outputs`."""
        first, second = (
            np.repeat(np.arange(len(side)), np.array([c.filter.order for c in side], dtype=int))
            for side in ((*self.actuators, *self.noise), (*self.sensors, *self.goals))
        )
        return first, second
