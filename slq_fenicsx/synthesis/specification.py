"""What is asked of a controller: its order, its robustness and its timing."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from slq_fenicsx.runtime import checks, limits
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputErrorCollector

# A larger value is most likely a percentage.
_MAX_UNCERTAINTY = 0.5
# Keeps round-off from adding a point where the spacing divides the uncertainty.
_ROUND_OFF = 1e-9


class Timing(NamedTuple):
    """When a controller reads and acts.

    Attributes:
        sample_time: The time h between two samples, or 0 for a continuous-time controller.
        delay: The number of samples from a reading to its control.
    """

    sample_time: float = 0.0
    delay: int = 0


@dataclass(frozen=True, eq=False)
class Specification:
    """The checked `design` keys.

    Attributes:
        order: The most states that the controller may have. None leaves that to tuning.
        peak: The bound on the peak sensitivity Mₛ = sup ‖(I − KG)⁻¹‖.
        uncertainty: All natural frequencies may be multiplied by one factor in 1 ± uncertainty.
        timing: The sample time and the delay.
    """

    order: int | None
    peak: float
    uncertainty: float
    timing: Timing

    @classmethod
    def from_arguments(
        cls, order: Any, peak: Any, uncertainty: Any, sample_time: Any, delay: Any
    ) -> "Specification":
        """Check a user's values, and report all that are bad in one `InputError`."""
        errors = InputErrorCollector()
        with errors.collect():
            if order is not None:
                order = checks.integer("design.order", order, 1, limits.DESIGNED_CONTROLLER_ORDER)
        with errors.collect():
            peak = checks.number("design.peak", peak)
            if peak <= 1:
                errors.add("design.peak: must be above 1, which is the peak without control")
        with errors.collect():
            uncertainty = checks.non_negative("design.uncertainty", uncertainty)
            if uncertainty > _MAX_UNCERTAINTY:
                errors.add("design.uncertainty: is a fraction, such as 0.05, and at most 0.5")
        with errors.collect():
            sample_time = checks.non_negative("design.sample_time", sample_time)
        with errors.collect():
            delay = checks.integer("design.delay", delay, 0, limits.DELAY_SAMPLES)
            if delay and not sample_time:
                errors.add("design.delay: counts samples, and so needs design.sample_time")
        errors.raise_if_any()
        return cls(order, peak, uncertainty, Timing(sample_time, delay))

    def frequency_factors(self, spacing: float) -> Array:
        """Equidistant factors in 1 ± uncertainty, with 1 and both ends, at most `spacing` apart."""
        per_side = int(np.ceil(self.uncertainty / spacing - _ROUND_OFF))
        return 1 + self.uncertainty * np.arange(-per_side, per_side + 1) / max(per_side, 1)
