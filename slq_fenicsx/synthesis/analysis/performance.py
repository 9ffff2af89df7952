"""What a closed loop achieves: its cost, and the RMS of each control and goal."""

from typing import NamedTuple, Self

import numpy as np

from slq_fenicsx.runtime.arrays import Array, safe_divide
from slq_fenicsx.synthesis.reduction.hierarchy import UNLIMITED_RMS_WEIGHT
from slq_fenicsx.synthesis.reduction.plant import ReducedPlant


class Performance(NamedTuple):
    """Stationary figures in the user's units. All are infinite if there is no stationary state.

    Attributes:
        cost: The cost per unit of time.
        actuator_rms: The root mean square of each control.
        goal_rms: The root mean square of each goal.
    """

    cost: float
    actuator_rms: Array
    goal_rms: Array

    @classmethod
    def infinite(cls, plant: ReducedPlant) -> Self:
        goals = len(plant.channels.goals)
        return cls(np.inf, np.full(plant.actuator_count, np.inf), np.full(goals, np.inf))

    @property
    def rms(self) -> Array:
        """The RMS of the controls and then of the goals, in the order of `Channels.rms_limits`."""
        return np.append(self.actuator_rms, self.goal_rms)

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.cost) and np.isfinite(self.rms).all())

    def decisive_figures(self, plant: ReducedPlant) -> Array:
        """The figures whose worst case is searched for: the cost, and each RMS that has a limit."""
        return np.append(self.cost, self.rms[plant.is_limited])

    def maximum(self, other: "Performance") -> "Performance":
        """The larger of each figure."""
        return Performance(
            cost=float(np.maximum(self.cost, other.cost)),
            actuator_rms=np.maximum(self.actuator_rms, other.actuator_rms),
            goal_rms=np.maximum(self.goal_rms, other.goal_rms),
        )

    def minimum(self, other: "Performance") -> "Performance":
        """The smaller of each figure."""
        return Performance(
            cost=float(np.minimum(self.cost, other.cost)),
            actuator_rms=np.minimum(self.actuator_rms, other.actuator_rms),
            goal_rms=np.minimum(self.goal_rms, other.goal_rms),
        )

    def relative_distance(self, other: "Performance", plant: ReducedPlant) -> float:
        """The largest relative difference of a figure. An RMS without a limit counts less."""
        ours = np.append(self.cost, self.rms)
        theirs = np.append(other.cost, other.rms)
        weights = np.append(1.0, np.where(plant.is_limited, 1.0, UNLIMITED_RMS_WEIGHT))
        differences = safe_divide(np.abs(theirs - ours), np.where(ours > 0, ours, 1.0))
        return float(np.max(weights * differences))
