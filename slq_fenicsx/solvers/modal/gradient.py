"""The iterates of Algorithm 5.1 under multiplicative noise, exactly and without regression.

In each mode, z = (X⁽⁰⁾ … X⁽ˡ⁾, V⁽⁰⁾ … V⁽ˡ⁾, 1) stacks the states of all iterates. Each iterate's
control and adjoint are linear in z, so their conditional expectations are products of matrices.
Modes are the first axis here, as NumPy's batched products want.
"""

from collections.abc import Iterator

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.artificial.optimisers import Outcome
from slq_fenicsx.solvers.modal.oscillators import DecoupledModes
from slq_fenicsx.solvers.policy import Policy
from slq_fenicsx.system.paths import Trajectory
from slq_fenicsx.system.system import State


def bytes_per_mode(steps: int, iterations: int) -> int:
    width = 2 * iterations + 3
    return 8 * width * (steps * (iterations + 2) + 8 * width)


class ModalGradient(Policy):
    def __init__(self, modes: DecoupledModes, kappa: float, iterations: int) -> None:
        self._modes = modes
        self.system = modes.system
        self._kappa = kappa
        self._iterates = count = iterations + 1
        self.width = 2 * count + 1
        self._X = np.arange(count)
        self._V = count + np.arange(count)
        self._A = modes.A.transpose(2, 0, 1)
        self._G = modes.G.T
        #: uₙ⁽ʲ⁾ = gains[n, :, j] · zₙ. One iterate more than asked for gives the last gradient.
        self._gains = np.zeros((self.system.steps, modes.count, count + 1, self.width))
        self._sweep_adjoints()

    def _add_slopes(self, step: int, L: Array) -> None:
        """Add the derivative of the step's own cost."""
        Q, load_adjoint, _ = self._modes.state_cost(step)
        for a, columns in enumerate((self._X, self._V)):
            L[:, self._X, a, columns] += Q[a, :, None]
            L[:, :, a, -1] -= load_adjoint[a, :, None]

    def _sweep_adjoints(self) -> None:
        """Backwards for L, where L⁽ʲ⁾ zₙ is the derivative of iterate j's cost to go in xₙ."""
        system = self.system
        A = self._A
        G = self._G
        tau = system.tau
        count = self._iterates
        L = np.zeros((self._modes.count, count, 2, self.width))
        self._add_slopes(system.steps, L)
        for n in reversed(range(system.steps)):
            gains = self._gains[n]
            on_states = L[..., :-1].reshape(-1, count, 2, 2, count)
            on_forces = np.einsum("kjabi,kb->kjai", on_states, G)
            # L becomes L Fₙ: through A and the source, then the controls as they become known.
            L[..., :-1] = np.einsum("kjabi,kbc->kjaci", on_states, A).reshape(L[..., :-1].shape)
            L[..., -1] += tau * system.data.source[n][:, None, None] * on_forces.sum(axis=3)
            for j in range(count):
                L[:, j] += tau * self._modes.share * on_forces[:, j, :, : j + 1] @ gains[:, : j + 1]
                gradient = system.alpha * gains[:, j] + np.einsum("ka,kad->kd", G, L[:, j])
                gains[:, j + 1] = gains[:, j] - gradient / self._kappa
            L = A.transpose(0, 2, 1)[:, None] @ L
            self._add_slopes(n, L)
            # Multiplicative noise adds τ Σᵢ γᵢ GᵀL Cₙ,ᵢ.
            prices = tau * np.einsum("ka,kjai->kji", G, on_forces)
            L[:, :, 0, :count] += system.gamma @ system.gamma * prices
            L[:, :, 0, -1] += self._modes.gamma_sigma(n)[:, None] * prices.sum(axis=2)

    def _march_all(self, increments: Array) -> Iterator[tuple[State, Array]]:
        """The last iterate, and the control of the next."""
        system = self.system
        shape = (self._iterates, len(increments), self._modes.count)
        x, v = (np.broadcast_to(start, shape) for start in system.data.initial[:])
        impulses = system.impulses(increments)
        for n, gains in enumerate(self._gains):
            z = np.concatenate([x, v, np.ones_like(x[:1])]).transpose(2, 0, 1)
            u = (gains @ np.ascontiguousarray(z)).transpose(1, 2, 0)
            yield State(x[-1], v[-1], u[-2]), u[-1]
            x, v = system.dynamics.step(x, v, impulses(n, x), system.control.load(u[:-1]))
        nothing = np.zeros_like(x[-1])
        yield State(x[-1], v[-1], nothing), nothing

    def march(self, increments: Array) -> Iterator[State]:
        return (state for state, _ in self._march_all(increments))

    def trajectory(self, increments: Array) -> Trajectory:
        steps = [(*state, following) for state, following in self._march_all(increments[None])]
        X, V, U, following = np.concatenate(steps, axis=1)
        adjoint = self.system.alpha * U - self._kappa * (U - following)
        return Trajectory(X, V, U[:-1], adjoint[:-1])

    def outcome(self) -> Outcome:
        """Exact expectations, from the second moments Z = E[z zᵀ] of each mode."""
        system = self.system
        start = np.repeat(system.data.initial[:].T, self._iterates, axis=1)
        z = np.pad(start, ((0, 0), (0, 1)), constant_values=1.0)
        Z = z[:, :, None] * z[:, None, :]
        states = np.zeros(self._iterates)
        efforts = np.zeros(self._iterates)
        gradient = 0.0
        measure = system.tau * self._modes.share
        for n in range(system.steps + 1):
            Q, load_adjoint, rest = self._modes.state_cost(n)
            for a, rows in enumerate((self._X, self._V)):
                states += Q[a] @ Z[:, rows, rows] - 2 * load_adjoint[a] @ Z[:, rows, -1]
            states += rest.sum()
            if n < system.steps:
                gains = self._gains[n]
                efforts += measure * _mean_squares(gains[:, :-1], Z)
                last = self._kappa * (gains[:, -2:-1] - gains[:, -1:])
                gradient += measure * _mean_squares(last, Z)[0]
                Z = self._advance_moments(n, Z)
        return Outcome(
            (states + system.alpha * efforts) / 2, max(gradient, 0.0), float(efforts[-1])
        )

    def _advance_moments(self, step: int, Z: Array) -> Array:
        """Z ← F Z Fᵀ + τ Σᵢ Cᵢ Z Cᵢᵀ"""
        system = self.system
        modes = self._modes
        count = self._iterates
        F = np.zeros_like(Z)
        G = np.zeros((modes.count, self.width, count))
        F[:, -1, -1] = 1
        for a, rows in enumerate((self._X, self._V)):
            G[:, rows, self._X] = self._G[:, a, None]
            for b, columns in enumerate((self._X, self._V)):
                F[:, rows, columns] = self._A[:, a, b, None]
        F += system.tau * modes.share * G @ self._gains[step, :, :-1]
        F[:, :, -1] += system.tau * system.data.source[step][:, None] * G.sum(axis=2)
        mixed = modes.gamma_sigma(step)[:, None] * Z[:, :count, -1]
        impulses = system.gamma @ system.gamma * Z[:, :count, :count]
        impulses += mixed[:, :, None] + mixed[:, None, :] + modes.sigma_squared(step)[:, None, None]
        return F @ Z @ F.swapaxes(1, 2) + system.tau * G @ impulses @ G.swapaxes(1, 2)


def _mean_squares(rows: Array, Z: Array) -> Array:
    """E[(row · z)²] for each row, summed over the modes."""
    return np.einsum("kjd,kjd->j", rows @ Z, rows)
