"""What rounding in K does to a motion over the horizon, whichever route computes it."""

import numpy as np

from slq_fenicsx.runtime.arrays import EPSILON
from slq_fenicsx.solvers.spectrum import first_elastic_mode
from slq_fenicsx.system.system import System

#: Below this share of the tolerance, a cheap bound on rounding is not worth a closer look.
HARMLESS = 0.01
#: The closer look is a twin that rounds differently. Its distance is one sample of the error.
TWIN_MARGIN = 3.0


def stiffness_error(system: System, tolerance: float) -> float:
    """Rounding moves every eigenvalue by about as much, so the lowest mode suffers the most."""
    body = system.body
    tau = system.tau
    horizon = system.tau * system.steps
    if (bound := EPSILON * body.highest_eigenvalue * horizon**2 / 2) <= HARMLESS * tolerance:
        return bound
    lowest = first_elastic_mode(body)
    eigenvalue = lowest.eigenvalues[-1]
    moved = lowest.rounding(body)[-1]
    if eigenvalue <= moved:
        return float(moved * horizon**2 / 2)
    # The phase drifts for as long as the mode rings, and long steps slow that down.
    damping = (body.rayleigh_mass + body.rayleigh_stiffness * eigenvalue) / 2
    ringing = horizon / max(1.0, damping * horizon)
    drift = ringing / (2 * np.sqrt(eigenvalue) * (1 + tau**2 * eigenvalue / 4))
    return float(moved * min(horizon**2 / 2, max(drift, 1 / eigenvalue)))
