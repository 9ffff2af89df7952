"""What is asked of a controller."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from slq_fenicsx.runtime import checks, limits
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import Complaints

_MOST_UNCERTAINTY = 0.5


class Timing(NamedTuple):
    """The sample time h, which is 0 for a continuous controller, and the delay in samples."""

    sample_time: float = 0.0
    delay: int = 0


@dataclass(frozen=True, eq=False)
class Specification:
    """
    Attributes:
        order: None leaves it open.
    """

    order: int | None
    peak: float
    uncertainty: float
    timing: Timing

    @classmethod
    def of(
        cls, order: Any, peak: Any, uncertainty: Any, sample_time: Any, delay: Any
    ) -> "Specification":
        complaints = Complaints()
        with complaints.gather():
            order = (
                order if order is None else checks.integer("design.order", order, 1, limits.ORDER)
            )
        with complaints.gather():
            if (peak := checks.number("design.peak", peak)) <= 1:
                complaints.add("design.peak: must be above 1, which is the peak without control")
        with complaints.gather():
            uncertainty = checks.not_negative("design.uncertainty", uncertainty)
            if uncertainty > _MOST_UNCERTAINTY:
                complaints.add("design.uncertainty: is a share, such as 0.05, and at most 0.5")
        with complaints.gather():
            sample_time = checks.not_negative("design.sample_time", sample_time)
        with complaints.gather():
            if (
                delay := checks.integer("design.delay", delay, 0, limits.DELAY)
            ) and not sample_time:
                complaints.add("design.delay: counts samples, and so needs design.sample_time")
        complaints.raise_any()
        return cls(order, peak, uncertainty, Timing(sample_time, delay))

    def factors(self, spacing: float) -> Array:
        """On all natural frequencies, across the uncertainty. The middle one is 1."""
        each_side = int(np.ceil(self.uncertainty / spacing - 1e-9))
        return 1 + self.uncertainty * np.arange(-each_side, each_side + 1) / max(each_side, 1)
