"""The moments of decoupled modes, which need no covariance between the modes."""

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.modal.riccati import ModalRiccati
from slq_fenicsx.solvers.norms import MomentNorms


def modal_mean_squares(policy: ModalRiccati, norms: MomentNorms) -> Array:
    """Return the table of `MOMENTS`, for any γ and for norms that are diagonal in the modes."""
    modes = policy.modes
    system = policy.system
    mean = policy.trajectory(system.wiener.zeros())
    gamma_squared = system.gamma @ system.gamma

    def impulse_variance(step: int) -> Array:
        """Return Σᵢ (σₙ,ᵢ + γᵢ EXₙ)² for each mode."""
        X = mean.displacement[step]
        return modes.sigma_squared[step] + 2 * modes.gamma_sigma(step) * X + gamma_squared * X**2

    l2_mass = norms.l2_mass.diagonal()
    stiffness = norms.stiffness.diagonal()
    effort = norms.effort.diagonal()
    deviations = [
        [l2_mass @ xx, l2_mass @ vv, (vv.sum() + stiffness @ xx) / 2, effort @ uu]
        for xx, vv, uu in policy.variances(impulse_variance)
    ]
    return norms.along_path(mean) + np.array(deviations)
