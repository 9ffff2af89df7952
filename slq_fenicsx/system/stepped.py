"""A controller that runs for ever, at the steps of a system."""

from typing import NamedTuple

from slq_fenicsx.runtime.arrays import Array


class SteppedController(NamedTuple):
    """At every so many steps: u ← Cx + Dy and x ← Ax + By. u acts `delay` such samples later."""

    A: Array
    B: Array
    C: Array
    D: Array
    every: int = 1
    delay: int = 0
