"""The iterates of Algorithm 5.1 under multiplicative noise, exactly and without regression.

In each mode, z = (X⁽⁰⁾ … X⁽ˡ⁾, V⁽⁰⁾ … V⁽ˡ⁾, 1) stacks the states of all iterates. Each iterate's
control and adjoint are linear in z, so their conditional expectations are products of matrices.
Modes are the first axis here, as NumPy's batched products want.
"""

from collections.abc import Iterator

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.artificial.optimisers import Outcome
from slq_fenicsx.solvers.modal.oscillators import ModalStep, Oscillators


def bytes_per_mode(steps: int, iterations: int) -> int:
    width = 2 * iterations + 3
    return 8 * width * (steps * (iterations + 2) + 8 * width)


class ModalGradient:
    def __init__(self, system: Oscillators, kappa: float, iterations: int) -> None:
        self.system, self._kappa = system, kappa
        self._iterates = count = iterations + 1
        self.width = 2 * count + 1
        self._X, self._V = np.arange(count), count + np.arange(count)
        self._A, self._G = system.A.transpose(2, 0, 1), system.G.T
        #: uₙ⁽ʲ⁾ = gains[n, :, j] · zₙ. One iterate more than asked for gives the last gradient.
        self._gains = np.zeros((system.problem.steps, system.count, count + 1, self.width))
        self._sweep_adjoints()

    def _misses(self, step: int) -> Array:
        """The rows that pick X⁽ʲ⁾ − rₙ from z, shaped (modes, iterates, width)."""
        rows = np.zeros((self.system.count, self._iterates, self.width))
        rows[:, self._X, self._X] = 1
        rows[:, :, -1] = -self.system.target[step, :, None]
        return rows

    def _sweep_adjoints(self) -> None:
        """Backwards for L, where L⁽ʲ⁾ zₙ is the derivative of iterate j's cost to go in xₙ."""
        problem, A, G = self.system.problem, self._A, self._G
        tau, count = problem.tau, self._iterates
        L = np.zeros((self.system.count, count, 2, self.width))
        L[:, :, 0] = problem.beta * self._misses(problem.steps)
        for n in reversed(range(problem.steps)):
            gains = self._gains[n]
            on_states = L[..., :-1].reshape(-1, count, 2, 2, count)
            on_forces = np.einsum("kjabi,kb->kjai", on_states, G)
            # L becomes L Fₙ: first through A, then through the controls as they become known.
            L[..., :-1] = np.einsum("kjabi,kbc->kjaci", on_states, A).reshape(L[..., :-1].shape)
            for j in range(count):
                L[:, j] += tau * on_forces[:, j, :, : j + 1] @ gains[:, : j + 1]
                gradient = problem.alpha * gains[:, j] + np.einsum("ka,kad->kd", G, L[:, j])
                gains[:, j + 1] = gains[:, j] - gradient / self._kappa
            # Multiplicative noise adds Σᵢ γᵢ GᵀL Cₙ,ᵢ to the running cost's derivative.
            noise_prices, source = np.einsum("ka,kjai->kji", G, on_forces), self._misses(n)
            source[:, :, :count] += problem.gamma @ problem.gamma * noise_prices
            source[:, :, -1] += self.system.gamma_sigma(n)[:, None] * noise_prices.sum(axis=2)
            L = A.transpose(0, 2, 1)[:, None] @ L
            L[:, :, 0] += tau * source

    def march(self, increments: Array) -> Iterator[ModalStep]:
        system = self.system
        shape = (self._iterates, len(increments), system.count)
        x, v = (np.broadcast_to(start, shape) for start in system.data.initial[:])
        force = system.forcing(increments)
        for n, gains in enumerate(self._gains):
            z = np.concatenate([x, v, np.ones_like(x[:1])]).transpose(2, 0, 1)
            u = (gains @ np.ascontiguousarray(z)).transpose(1, 2, 0)
            gradient = self._kappa * (u[-2] - u[-1])
            yield ModalStep(x[-1], v[-1], u[-2], system.problem.alpha * u[-2] - gradient)
            x, v = system.step(x, v, force(n, x, u[:-1]))
        nothing = np.zeros_like(x[-1])
        yield ModalStep(x[-1], v[-1], nothing, nothing)

    def outcome(self) -> Outcome:
        """Exact expectations, from the second moments Z = E[z zᵀ] of each mode."""
        system, problem = self.system, self.system.problem
        start = np.repeat(system.data.initial[:].T, self._iterates, axis=1)
        z = np.pad(start, ((0, 0), (0, 1)), constant_values=1.0)
        Z = z[:, :, None] * z[:, None, :]
        tracking, efforts, gradient = np.zeros(self._iterates), np.zeros(self._iterates), 0.0
        for n, weight in enumerate(problem.tracking_weights):
            tracking += weight * _mean_squares(self._misses(n), Z)
            if n < problem.steps:
                gains = self._gains[n]
                efforts += problem.tau * _mean_squares(gains[:, :-1], Z)
                last = self._kappa * (gains[:, -2:-1] - gains[:, -1:])
                gradient += problem.tau * _mean_squares(last, Z)[0]
                Z = self._advance_moments(n, Z)
        costs = (tracking + problem.alpha * efforts) / 2
        return Outcome(costs, max(gradient, 0.0), float(efforts[-1]))

    def _advance_moments(self, step: int, Z: Array) -> Array:
        """Z ← F Z Fᵀ + τ Σᵢ Cᵢ Z Cᵢᵀ"""
        system, problem, count = self.system, self.system.problem, self._iterates
        F, G = np.zeros_like(Z), np.zeros((system.count, self.width, count))
        F[:, -1, -1] = 1
        for a, rows in enumerate((self._X, self._V)):
            G[:, rows, self._X] = self._G[:, a, None]
            for b, columns in enumerate((self._X, self._V)):
                F[:, rows, columns] = self._A[:, a, b, None]
        F += problem.tau * G @ self._gains[step, :, :-1]
        mixed = system.gamma_sigma(step)[:, None] * Z[:, :count, -1]
        kicks = problem.gamma @ problem.gamma * Z[:, :count, :count]
        kicks += mixed[:, :, None] + mixed[:, None, :] + system.sigma_squared(step)[:, None, None]
        return F @ Z @ F.swapaxes(1, 2) + problem.tau * G @ kicks @ G.swapaxes(1, 2)


def _mean_squares(rows: Array, Z: Array) -> Array:
    """E[(row · z)²] for each row, summed over the modes."""
    return np.einsum("kjd,kjd->j", rows @ Z, rows)
