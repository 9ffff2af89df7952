"""The error that round-off in the stiffness matrix causes over the horizon, on every route."""

import numpy as np

from slq_fenicsx.runtime.arrays import EPSILON
from slq_fenicsx.solvers.lanczos_eigensolver import first_elastic_mode
from slq_fenicsx.system.system import System

#: A cheap bound on round-off below this fraction of the tolerance needs no sharper estimate.
NEGLIGIBLE_TOLERANCE_FRACTION = 0.01
#: A sharper estimate repeats a computation with different round-off. The difference is only one
#: sample of the error, so it is multiplied by this safety factor.
PERTURBATION_SAFETY_FACTOR = 3.0


def stiffness_error(system: System, tolerance: float) -> float:
    """Estimate the relative error of a path that is due to round-off in K.

    Round-off moves every eigenvalue by about the same δλ, so the lowest mode suffers the most.
    Over the horizon T its relative error is at most δλ·T²/2. Within that bound it is the larger
    of the phase drift δλ·T/2ω and the error δλ/λ of the static deflection.
    """
    body = system.body
    tau = system.tau
    horizon = tau * system.steps
    cheap_bound = EPSILON * body.highest_eigenvalue * horizon**2 / 2
    if cheap_bound <= NEGLIGIBLE_TOLERANCE_FRACTION * tolerance:
        return cheap_bound

    lowest = first_elastic_mode(body)
    eigenvalue = lowest.eigenvalues[-1]
    round_off = lowest.eigenvalue_round_off(body)[-1]
    if eigenvalue <= round_off:
        return float(round_off * horizon**2 / 2)
    # The phase drifts until the mode has decayed, and long midpoint steps slow the drift down.
    decay_rate = (body.rayleigh_mass + body.rayleigh_stiffness * eigenvalue) / 2
    ringing_time = horizon / max(1.0, decay_rate * horizon)
    phase_sensitivity = ringing_time / (2 * np.sqrt(eigenvalue) * (1 + tau**2 * eigenvalue / 4))
    sensitivity = max(phase_sensitivity, 1 / eigenvalue)
    return float(round_off * min(horizon**2 / 2, sensitivity))
