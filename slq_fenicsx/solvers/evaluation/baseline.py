"""The comparison of a controller's cost with that of the uncontrolled system."""

import numpy as np

from slq_fenicsx.runtime.errors import SolverError, warn

# A controller that does nothing must not count as harmful because of round-off.
_RELATIVE_ROUND_OFF = 1e-12


def check_against_uncontrolled(expected_cost: float, uncontrolled_cost: float) -> None:
    """Warn if a controller raises the cost, and raise `SolverError` if the cost overflows."""
    if not np.isfinite(expected_cost):
        raise SolverError(
            "the controller does worse than none: it makes this plant so unstable that the cost "
            "overflows floating point"
        )
    if expected_cost > (1 + _RELATIVE_ROUND_OFF) * uncontrolled_cost:
        warn(
            f"the controller does worse than none on this plant: it costs {expected_cost:.6g}, "
            f"against {uncontrolled_cost:.6g}"
        )
