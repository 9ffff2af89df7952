"""The exact optimal feedback of each mode, for any γ, by the Riccati recursion.

The cost to go is ½ (xᵀPx + 2qᵀx + c). The symbols are those of "Exact feedback" in docs/method.md.
In every array the modes are the last axis, which is k in `einsum`.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.modal.oscillators import DecoupledModes
from slq_fenicsx.solvers.policy import AffineFeedback

# The search for an upper bound on the Lipschitz constant multiplies it by this in each round.
_BRACKET_GROWTH = 8
# That search stops here, short of overflow.
_LARGEST_BRACKET = 1e300
# The constant only sets a step size, so three digits are enough.
_LIPSCHITZ_TOLERANCE = 1e-3


class _RiccatiStep(NamedTuple):
    """The coefficients g = GᵀPG, b = AᵀPG and D = α + τg of one step of the recursion."""

    g: Array
    b: Array
    D: Array


class _CostToGoHessian:
    """The matrix P of the cost to go, of shape (2, 2, modes), on its way back from step N."""

    def __init__(self, modes: DecoupledModes, alpha: float, final_weights: Array) -> None:
        self._modes = modes
        self._alpha = alpha
        self.P = np.eye(2)[:, :, None] * final_weights

    def step_back(self, Q: Array) -> _RiccatiStep:
        """Update P ← AᵀPA − τbbᵀ/D + τg|γ|²eeᵀ + diag(Q), where e = (1, 0)."""
        A = self._modes.A
        G = self._modes.G
        system = self._modes.system
        PG = np.einsum("abk,bk->ak", self.P, G)
        g = np.einsum("ak,ak->k", G, PG)
        b = np.einsum("abk,ak->bk", A, PG)
        D = self._alpha + system.tau * g
        PA = np.einsum("abk,bck->ack", self.P, A)
        P = np.einsum("abk,ack->bck", A, PA)
        P -= system.tau * b[:, None] * (b / D)
        P[0, 0] += Q[0] + system.tau * g * (system.gamma @ system.gamma)
        P[1, 1] += Q[1]
        P[1, 0] = P[0, 1]
        self.P = P
        return _RiccatiStep(g, b, D)


class ModalRiccati(AffineFeedback):
    """The optimal feedback uₙ = gains[n] · xₙ + offsets[n] of decoupled modes.

    Args:
        modes: The oscillators to control.
        alpha: A control weight to use in place of the system's. With ∞ there is no control.

    Attributes:
        modes: The oscillators.
        gains: The gains on X and V, of shape (N, 2, modes).
        offsets: The feedforward terms, of shape (N, modes).
        impulse_costs: gₙ, of shape (N, modes). An impulse η at step n adds ½ gₙη² to the cost.
        noiseless_cost: The expected cost without the part that σ alone adds.
    """

    def __init__(self, modes: DecoupledModes, alpha: float | None = None) -> None:
        self.modes = modes
        self.system = modes.system
        tau = self.system.tau
        steps = self.system.steps
        self.gains = np.empty((steps, 2, modes.count))
        self.offsets = np.empty((steps, modes.count))
        self.impulse_costs = np.empty((steps, modes.count))

        if not self.system.control.exists:
            alpha = np.inf
        # The recursion is in the force su, whose weight is α/s.
        force_weight = (alpha or self.system.alpha) / modes.control_scale
        final = modes.state_cost(steps)
        hessian = _CostToGoHessian(modes, force_weight, final.weights)
        q = -final.weighted_target
        c = final.constant
        for n in reversed(range(steps)):
            stage = modes.state_cost(n)
            g, b, D = hessian.step_back(stage.weights)
            f = self.system.data.source[n]
            Gq = np.einsum("ak,ak->k", modes.G, q)
            h = Gq + tau * g * f
            divisor = self._gain_divisor(D)
            self.gains[n] = -b / divisor
            self.offsets[n] = -h / divisor
            self.impulse_costs[n] = g
            q = np.einsum("abk,ak->bk", modes.A, q) + tau * b * (f - h / D) - stage.weighted_target
            q[0] += tau * g * modes.gamma_sigma(n)
            c += stage.constant + tau * (f * (Gq + h) - h**2 / D)
        self.gains /= modes.control_scale
        self.offsets /= modes.control_scale

        x = self.system.data.initial[:]
        twice_cost = np.einsum("ak,abk,bk->", x, hessian.P, x) + 2 * np.sum(q * x) + c.sum()
        self.noiseless_cost = float(twice_cost) / 2

    def _gain_divisor(self, D: Array) -> Array | float:
        return D

    def expected_cost(self) -> float:
        """Return the exact expected cost, summed over the modes."""
        noise = np.vdot(self.impulse_costs, self.modes.sigma_squared)
        return self.noiseless_cost + self.system.tau * float(noise) / 2

    def gain(self, step: int, X: Array, V: Array) -> Array:
        displacement_gain, velocity_gain = self.gains[step]
        controls = displacement_gain * X
        controls += velocity_gain * V
        return controls

    def variances(self, impulse_variance: Callable[[int], Array]) -> Iterator[Array]:
        """Yield each mode's variances of X, V and U at steps 0 … N, with shape (3, modes).

        The covariance C of a mode's state follows C ← FCFᵀ + τ (S + |γ|²C₁₁) GGᵀ, where F is the
        closed-loop step and G the response to an impulse. `impulse_variance` maps a step to S,
        the variance over τ of each mode's impulse on the mean path.
        """
        modes = self.modes
        tau = self.system.tau
        gamma_squared = self.system.gamma @ self.system.gamma
        G = modes.G[:, None]
        G_Gt = G * modes.G
        C = np.zeros_like(modes.A)
        for n, gain in enumerate(self.gains):
            yield np.array([C[0, 0], C[1, 1], np.einsum("ak,abk,bk->k", gain, C, gain)])
            S = impulse_variance(n) + gamma_squared * C[0, 0]
            F = modes.A + tau * modes.control_scale * G * gain
            FC = np.einsum("abk,bck->ack", F, C)
            C = np.einsum("ack,dck->adk", FC, F) + tau * S * G_Gt
        yield np.array([C[0, 0], C[1, 1], np.zeros(modes.count)])


class UncontrolledAdjoint(ModalRiccati):
    """The policy of modes without a control, whose U stands for their adjoint state Y.

    At an optimum Y = αU, and as α → ∞ it tends to −(b · x + h). This policy returns that limit
    divided by the system's α. Its U has no load, so X and V are those of the uncontrolled modes.
    """

    def _gain_divisor(self, D: Array) -> float:
        return self.system.alpha


def lipschitz_constant(modes: DecoupledModes) -> float:
    """Return the norm of the cost's Hessian over adapted controls, from above and for any γ.

    The norm is below α + μ exactly if the cost with −μ in place of α is concave, that is, if every
    D of its Riccati recursion is negative. Bisection finds the least such μ.
    """
    alpha = modes.system.alpha
    steps = modes.system.steps
    running_weights = modes.state_cost(0).weights
    final_weights = modes.state_cost(steps).weights

    def is_concave(mu: float) -> bool:
        hessian = _CostToGoHessian(modes, -mu / modes.control_scale, final_weights)
        return all((hessian.step_back(running_weights).D < 0).all() for _ in range(steps))

    low = 0.0
    high = alpha
    while high < _LARGEST_BRACKET and not is_concave(high):
        low = high
        high = _BRACKET_GROWTH * high
    while high - low > _LIPSCHITZ_TOLERANCE * (alpha + low):
        middle = (low + high) / 2
        if is_concave(middle):
            high = middle
        else:
            low = middle
    return alpha + high
