"""The exact optimal feedback of each mode, for any γ, by dynamic programming."""

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.modal.oscillators import DecoupledModes
from slq_fenicsx.solvers.policy import Feedback


class _Quadratic:
    """The matrix P of the cost to go, ½ (xᵀPx + 2qᵀx + c), on its way back from step N."""

    def __init__(self, modes: DecoupledModes, alpha: float, Q: Array) -> None:
        self._modes = modes
        self._alpha = alpha
        self.P = np.eye(2)[:, :, None] * Q

    def step_back(self, Q: Array) -> tuple[Array, Array, Array]:
        """P ← AᵀPA − τbbᵀ/D + τg|γ|²eeᵀ + Q. Returns g = GᵀPG, b = AᵀPG and D = α + τg."""
        A = self._modes.A
        G = self._modes.G
        system = self._modes.system
        PG = np.einsum("abk,bk->ak", self.P, G)
        g = np.einsum("ak,ak->k", G, PG)
        b = np.einsum("abk,ak->bk", A, PG)
        D = self._alpha + system.tau * g
        P = np.einsum("abk,ack->bck", A, np.einsum("abk,bck->ack", self.P, A))
        P -= system.tau * b[:, None] * (b / D)
        P[0, 0] += Q[0] + system.tau * g * (system.gamma @ system.gamma)
        P[1, 1] += Q[1]
        P[1, 0] = P[0, 1]
        self.P = P
        return g, b, D


class ModalRiccati(Feedback):
    """uₙ = gains[n] · xₙ + offsets[n]. With α = ∞ this is the uncontrolled system."""

    def __init__(self, modes: DecoupledModes, alpha: float | None = None) -> None:
        self._modes = modes
        self.system = modes.system
        tau = self.system.tau
        steps = self.system.steps
        self.gains = np.empty((steps, 2, modes.count))
        self.offsets = np.empty((steps, modes.count))
        #: gₙ: a kick η at step n adds ½ gₙη² to the cost to go.
        self.impulse_costs = np.empty((steps, modes.count))

        Q, load_adjoint, c = modes.state_cost(steps)
        # The recursion is in the force su, whose price is α/s.
        quadratic = _Quadratic(modes, (alpha or self.system.alpha) / modes.share, Q)
        q = -load_adjoint
        for n in reversed(range(steps)):
            Q, load_adjoint, rest = modes.state_cost(n)
            g, b, D = quadratic.step_back(Q)
            f = self.system.data.source[n]
            slope = np.einsum("ak,ak->k", modes.G, q)
            h = slope + tau * g * f
            self.gains[n] = -b / D
            self.offsets[n] = -h / D
            self.impulse_costs[n] = g
            q = np.einsum("abk,ak->bk", modes.A, q) + tau * b * (f - h / D) - load_adjoint
            q[0] += tau * g * modes.gamma_sigma(n)
            c += rest + tau * (f * (slope + h) - h**2 / D)
        self.gains /= modes.share
        self.offsets /= modes.share
        x = self.system.data.initial[:]
        value = np.einsum("ak,abk,bk->", x, quadratic.P, x) + 2 * np.sum(q * x) + c.sum()
        #: The expected cost, but for what σ alone adds.
        self.noiseless_cost = float(value) / 2

    def expected_cost(self) -> float:
        noise = sum(g @ self._modes.sigma_squared(n) for n, g in enumerate(self.impulse_costs))
        return self.noiseless_cost + self.system.tau * float(noise) / 2

    def gain(self, step: int, X: Array, V: Array) -> Array:
        controls = self.gains[step, 0] * X
        controls += self.gains[step, 1] * V
        return controls


def lipschitz_constant(modes: DecoupledModes) -> float:
    """The Hessian's norm over adapted controls, for any γ, to three digits and from above.

    It is below α + μ exactly if the cost with −μ for α is concave, that is, if every D < 0.
    """
    alpha = modes.system.alpha
    steps = modes.system.steps
    running = modes.state_cost(0)[0]
    final = modes.state_cost(steps)[0]

    def concave(shift: float) -> bool:
        quadratic = _Quadratic(modes, -shift / modes.share, final)
        return all((quadratic.step_back(running)[2] < 0).all() for _ in range(steps))

    low = 0.0
    high = alpha
    while high < 1e300 and not concave(high):
        low = high
        high = 8 * high
    while high - low > 1e-3 * (alpha + low):
        middle = (low + high) / 2
        low, high = (low, middle) if concave(middle) else (middle, high)
    return alpha + high
