"""The exact optimal feedback of each mode, for any γ, by dynamic programming."""

from collections.abc import Iterator

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.modal.oscillators import ModalStep, Oscillators


class _Quadratic:
    """The matrix P of the cost to go, ½ (xᵀPx + 2qᵀx + c), on its way back from step N."""

    def __init__(self, system: Oscillators, alpha: float) -> None:
        self._system, self._alpha = system, alpha
        self.P = np.zeros((2, 2, system.count))
        self.P[0, 0] = system.problem.beta

    def step_back(self) -> tuple[Array, Array, Array]:
        """P ← AᵀPA − τbbᵀ/D + τ(1 + g|γ|²)eeᵀ. Returns g = GᵀPG, b = AᵀPG and D = α + τg."""
        A, G, problem = self._system.A, self._system.G, self._system.problem
        PG = np.einsum("abk,bk->ak", self.P, G)
        g, b = np.einsum("ak,ak->k", G, PG), np.einsum("abk,ak->bk", A, PG)
        D = self._alpha + problem.tau * g
        P = np.einsum("abk,ack->bck", A, np.einsum("abk,bck->ack", self.P, A))
        P -= problem.tau * b[:, None] * (b / D)
        P[0, 0] += problem.tau * (1 + g * (problem.gamma @ problem.gamma))
        P[1, 0] = P[0, 1]
        self.P = P
        return g, b, D


class Riccati:
    """uₙ = gains[n] · xₙ + offsets[n]. With α = ∞ this is the uncontrolled system."""

    width = 2

    def __init__(self, system: Oscillators, alpha: float | None = None) -> None:
        self.system, problem, r = system, system.problem, system.target
        tau, steps = problem.tau, problem.steps
        self.gains = np.empty((steps, 2, system.count))
        self.offsets = np.empty((steps, system.count))
        self._noise_prices = np.empty((steps, system.count))

        quadratic = _Quadratic(system, problem.alpha if alpha is None else alpha)
        q = np.array([-problem.beta * r[steps], np.zeros(system.count)])
        c = problem.beta * r[steps] ** 2
        for n in reversed(range(steps)):
            g, b, D = quadratic.step_back()
            h = np.einsum("ak,ak->k", system.G, q)
            self.gains[n], self.offsets[n], self._noise_prices[n] = -b / D, -h / D, g
            q = np.einsum("abk,ak->bk", system.A, q) - tau * b * (h / D)
            q[0] += tau * (g * system.gamma_sigma(n) - r[n])
            c += tau * (r[n] ** 2 - h**2 / D)
        x = system.data.initial[:]
        self._value = np.einsum("ak,abk,bk->", x, quadratic.P, x) + 2 * np.sum(q * x) + c.sum()

    def expected_cost(self) -> float:
        system = self.system
        noise = sum(g @ system.sigma_squared(n) for n, g in enumerate(self._noise_prices))
        return float(self._value + system.problem.tau * noise) / 2

    def march(self, increments: Array) -> Iterator[ModalStep]:
        x, v = np.repeat(self.system.data.initial[:][:, None], len(increments), axis=1)
        force = self.system.forcing(increments)
        for n, (on_x, on_v) in enumerate(self.gains):
            u = on_x * x
            u += on_v * v
            u += self.offsets[n]
            yield ModalStep(x, v, u)
            x, v = self.system.step(x, v, force(n, x, u))
        yield ModalStep(x, v, np.zeros_like(x))

    def moments(self) -> Iterator[tuple[Array, tuple[Array, Array, Array]]]:
        """At steps 0 … N, the means (3, k) and the covariances between modes, each (k, k)."""
        system, problem = self.system, self.system.problem
        means = self.march(np.zeros((1, problem.steps, len(problem.gamma))))
        xx = xv = vv = np.zeros((system.count, system.count))
        for n, gains in enumerate(self.gains):
            mean = np.concatenate(next(means)[:3])
            yield mean, (xx, vv, _covariance(gains, gains, xx, xv, vv))
            # All modes feel the same ΔW, which is what couples them.
            kicks = system.data.noise.sigma(n) + problem.gamma[:, None] * mean[0]
            noise = problem.tau * (kicks.T @ kicks + problem.gamma @ problem.gamma * xx)
            G, F = system.G, system.A + problem.tau * system.G[:, None] * gains
            xx, xv, vv = (
                _covariance(F[a], F[b], xx, xv, vv) + G[a][:, None] * noise * G[b]
                for a, b in [(0, 0), (0, 1), (1, 1)]
            )
        yield np.concatenate(next(means)[:3]), (xx, vv, np.zeros_like(xx))


def _covariance(left: Array, right: Array, xx: Array, xv: Array, vv: Array) -> Array:
    """Between left · x in one mode and right · x in another."""
    on_x, on_v = left[:, :, None]
    return (on_x * xx + on_v * xv.T) * right[0] + (on_x * xv + on_v * vv) * right[1]


def lipschitz_constant(system: Oscillators) -> float:
    """The Hessian's norm over adapted controls, for any γ, to three digits and from above.

    It is below α + μ exactly if the cost with −μ for α is concave, that is, if every D < 0.
    """

    def concave(shift: float) -> bool:
        quadratic = _Quadratic(system, -shift)
        return all((quadratic.step_back()[2] < 0).all() for _ in range(system.problem.steps))

    alpha = system.problem.alpha
    low, high = 0.0, alpha
    while high < 1e300 and not concave(high):
        low, high = high, 8 * high
    while high - low > 1e-3 * (alpha + low):
        middle = (low + high) / 2
        low, high = (low, middle) if concave(middle) else (middle, high)
    return alpha + high
