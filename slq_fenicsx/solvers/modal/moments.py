"""The moments of decoupled modes, which need no covariance between the modes."""

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.modal.riccati import ModalRiccati
from slq_fenicsx.solvers.norms import MOMENTS, MomentNorms


def modal_mean_squares(policy: ModalRiccati, norms: MomentNorms) -> Array:
    """Return the table of `MOMENTS`, for any γ and for norms that are diagonal in the modes.

    Each mode has a covariance C of shape (2, 2), which follows C ← FCFᵀ + τ S GGᵀ. F is the
    closed-loop step, G the response to an impulse, and S = E Σᵢ (σₙ,ᵢ + γᵢXₙ)².
    """
    modes = policy.modes
    system = policy.system
    gamma_squared = system.gamma @ system.gamma
    l2_mass = norms.l2_mass.diagonal()
    stiffness = norms.stiffness.diagonal()
    effort = norms.effort.diagonal()
    G_Gt = modes.G[:, None] * modes.G

    table = np.empty((system.steps + 1, len(MOMENTS)))
    C = np.zeros((2, 2, modes.count))
    for n, mean in enumerate(policy.march(system.wiener.zeros()[None])):
        gains = policy.gains[n] if n < system.steps else np.zeros((2, modes.count))
        xx = C[0, 0]
        vv = C[1, 1]
        uu = np.einsum("ak,abk,bk->k", gains, C, gains)
        variances = [l2_mass @ xx, l2_mass @ vv, (vv.sum() + stiffness @ xx) / 2, effort @ uu]
        table[n] = norms.of_rows(*mean)[0] + variances
        if n == system.steps:
            break

        X = mean.displacement[0]
        S = modes.sigma_squared[n] + 2 * modes.gamma_sigma(n) * X + gamma_squared * (X**2 + xx)
        F = modes.A + system.tau * modes.control_scale * modes.G[:, None] * gains
        FC = np.einsum("abk,bck->ack", F, C)
        C = np.einsum("ack,dck->adk", FC, F) + system.tau * S * G_Gt
    return table
