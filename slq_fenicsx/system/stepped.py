"""A time-invariant controller on the time grid of a system."""

from typing import NamedTuple

from slq_fenicsx.signals.lti import LTISystem


class SteppedController(NamedTuple):
    """A discrete-time controller with a zero-order hold, sampled at every few time steps.

    Attributes:
        lti: At each sample, u ← Cx + Dy and x ← Ax + By.
        steps_per_sample: The number of time steps between two samples.
        delay: The number of samples from a reading to its control.
    """

    lti: LTISystem
    steps_per_sample: int = 1
    delay: int = 0
