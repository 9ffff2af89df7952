"""The iterates of Algorithm 5.1 under multiplicative noise, exactly and without regression.

In each mode, z = (X⁽⁰⁾ … X⁽ˡ⁾, V⁽⁰⁾ … V⁽ˡ⁾, 1) stacks the states of all iterates. Each iterate's
control and adjoint are linear in z, so their conditional expectations are products of matrices.

The modes are the first axis here, as NumPy's batched products require. In `einsum`, k is the mode,
i and j are iterates, a, b and c choose between X and V, and d is an entry of z.
"""

from collections.abc import Iterator

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.artificial.optimisers import OptimisationSummary
from slq_fenicsx.solvers.modal.oscillators import DecoupledModes
from slq_fenicsx.solvers.policy import Policy
from slq_fenicsx.system.cost import DISPLACEMENT
from slq_fenicsx.system.paths import Trajectory
from slq_fenicsx.system.system import State

# The position of the constant 1 in z.
_CONSTANT = -1
# The adjoints and the second moments hold about this many square matrices for each mode.
_SQUARE_MATRICES = 8


def bytes_per_mode(steps: int, iterations: int) -> int:
    """Estimate the memory that `ModalGradient` takes for one mode."""
    stacked_size = 2 * iterations + 3
    gain_rows = steps * (iterations + 2)
    return 8 * stacked_size * (gain_rows + _SQUARE_MATRICES * stacked_size)


class ModalGradient(Policy):
    """The control after some steps of gradient descent from U = 0, as a feedback on z.

    Args:
        modes: The oscillators to control.
        kappa: The inverse step size.
        iterations: The number ℓ of descent steps.
    """

    def __init__(self, modes: DecoupledModes, kappa: float, iterations: int) -> None:
        self._modes = modes
        self.system = modes.system
        self._kappa = kappa
        self._iterate_count = iterations + 1
        self._stacked_size = 2 * self._iterate_count + 1
        self.states_per_coordinate = self._stacked_size
        self._iterates = np.arange(self._iterate_count)
        # The positions in z of the iterates' displacements, and those of their velocities.
        self._positions = (self._iterates, self._iterate_count + self._iterates)
        self._A = modes.A.transpose(2, 0, 1)
        self._G = modes.G.T
        # uₙ⁽ʲ⁾ = gains[n, :, j] · zₙ. One iterate more than asked for gives the last gradient.
        self._gains = np.zeros(
            (self.system.steps, modes.count, self._iterate_count + 1, self._stacked_size)
        )
        self._compute_gains()

    def _compute_gains(self) -> None:
        """Sweep the adjoints backwards in time, and fill in every iterate's gains.

        L has shape (modes, iterates, 2, size of z), and L⁽ʲ⁾zₙ is the derivative of iterate j's
        expected cost to go with respect to its state xₙ.
        """
        system = self.system
        A = self._A
        G = self._G
        tau = system.tau
        control_scale = self._modes.control_scale
        count = self._iterate_count
        L = np.zeros((self._modes.count, count, 2, self._stacked_size))
        self._add_stage_cost_gradient(system.steps, L)
        for n in reversed(range(system.steps)):
            gains = self._gains[n]
            by_state = L[..., :_CONSTANT].reshape(-1, count, 2, 2, count)
            by_force = np.einsum("kjabi,kb->kjai", by_state, G)

            # Express the expected Lzₙ₊₁ in zₙ: first through A and the source.
            through_A = np.einsum("kjabi,kbc->kjaci", by_state, A)
            L[..., :_CONSTANT] = through_A.reshape(*L.shape[:-1], 2 * count)
            del through_A
            source = system.data.source[n][:, None, None]
            L[..., _CONSTANT] += tau * source * by_force.sum(axis=3)
            # Then through the controls. Iterate j needs those up to its own, and gives the next.
            for j in range(count):
                known = slice(j + 1)
                L[:, j] += tau * control_scale * by_force[:, j, :, known] @ gains[:, known]
                gradient = system.alpha * gains[:, j] + np.einsum("ka,kad->kd", G, L[:, j])
                gains[:, j + 1] = gains[:, j] - gradient / self._kappa

            L = A.transpose(0, 2, 1)[:, None] @ L
            self._add_stage_cost_gradient(n, L)
            # Multiplicative noise adds τ GᵀLG Σᵢ γᵢ (σₙ,ᵢ + γᵢXₙ) to the derivative in X.
            GLG = tau * np.einsum("ka,kjai->kji", G, by_force)
            gamma_sigma = self._modes.gamma_sigma(n)[:, None]
            L[:, :, DISPLACEMENT, :count] += system.gamma @ system.gamma * GLG
            L[:, :, DISPLACEMENT, _CONSTANT] += gamma_sigma * GLG.sum(axis=2)

    def _add_stage_cost_gradient(self, step: int, L: Array) -> None:
        """Add the derivative of one step's state cost to each iterate's adjoint."""
        stage = self._modes.state_cost(step)
        for a, positions in enumerate(self._positions):
            L[:, self._iterates, a, positions] += stage.weights[a, :, None]
            L[:, :, a, _CONSTANT] -= stage.weighted_target[a, :, None]

    def _march_with_next_control(self, increments: Array) -> Iterator[tuple[State, Array]]:
        """Yield the state of iterate ℓ and the control of iterate ℓ + 1, at steps 0 … N."""
        system = self.system
        shape = (self._iterate_count, len(increments), self._modes.count)
        initial_displacement, initial_velocity = system.data.initial[:]
        X = np.broadcast_to(initial_displacement, shape)
        V = np.broadcast_to(initial_velocity, shape)
        impulses = system.impulses(increments)
        for n, gains in enumerate(self._gains):
            z = np.concatenate([X, V, np.ones_like(X[:1])]).transpose(2, 0, 1)
            controls = (gains @ np.ascontiguousarray(z)).transpose(1, 2, 0)
            U = controls[:-1]
            next_control = controls[-1]
            yield State(X[-1], V[-1], U[-1]), next_control
            X, V = system.dynamics.step(X, V, impulses(n, X), system.control.load(U))
        no_control = np.zeros_like(X[-1])
        yield State(X[-1], V[-1], no_control), no_control

    def march(self, increments: Array) -> Iterator[State]:
        return (state for state, _ in self._march_with_next_control(increments))

    def trajectory(self, increments: Array) -> Trajectory:
        steps = self._march_with_next_control(increments[None])
        rows = [(*state, next_control) for state, next_control in steps]
        X, V, U, next_U = np.concatenate(rows, axis=1)
        # The descent step is κ(U − next U) = gradient = αU − adjoint.
        adjoint = self.system.alpha * U - self._kappa * (U - next_U)
        return Trajectory(X, V, U[:-1], adjoint[:-1])

    def summary(self) -> OptimisationSummary:
        """Return the expected cost of each iterate, and the norms of the last gradient and control.

        They are exact, and come from the second moments Z = E[zzᵀ] of each mode.
        """
        system = self.system
        initial_states = np.repeat(system.data.initial[:].T, self._iterate_count, axis=1)
        z = np.pad(initial_states, ((0, 0), (0, 1)), constant_values=1.0)
        Z = z[:, :, None] * z[:, None, :]
        twice_state_costs = np.zeros(self._iterate_count)
        squared_controls = np.zeros(self._iterate_count)
        squared_gradient = 0.0
        norm_weight = system.tau * self._modes.control_scale
        for n in range(system.steps + 1):
            stage = self._modes.state_cost(n)
            for a, positions in enumerate(self._positions):
                quadratic = stage.weights[a] @ Z[:, positions, positions]
                linear = 2 * stage.weighted_target[a] @ Z[:, positions, _CONSTANT]
                twice_state_costs += quadratic - linear
            twice_state_costs += stage.constant.sum()
            if n < system.steps:
                gains = self._gains[n]
                squared_controls += norm_weight * _mean_squares(gains[:, :-1], Z)
                last_gradient = self._kappa * (gains[:, -2:-1] - gains[:, -1:])
                squared_gradient += norm_weight * _mean_squares(last_gradient, Z)[0]
                Z = self._advance_moments(n, Z)
        costs = (twice_state_costs + system.alpha * squared_controls) / 2
        return OptimisationSummary(costs, max(squared_gradient, 0.0), float(squared_controls[-1]))

    def _advance_moments(self, step: int, Z: Array) -> Array:
        """Return FZFᵀ + τGSGᵀ, the second moments one step later.

        F is the closed-loop step of z, G the response of z to an impulse on each iterate, and τS
        the second moment of those impulses, Σᵢ (σᵢ + γᵢX⁽ʲ⁾) ΔWᵢ.
        """
        system = self.system
        modes = self._modes
        count = self._iterate_count
        F = np.zeros_like(Z)
        G = np.zeros((modes.count, self._stacked_size, count))
        F[:, _CONSTANT, _CONSTANT] = 1
        for a, rows in enumerate(self._positions):
            G[:, rows, self._iterates] = self._G[:, a, None]
            for b, columns in enumerate(self._positions):
                F[:, rows, columns] = self._A[:, a, b, None]
        F += system.tau * modes.control_scale * G @ self._gains[step, :, :-1]
        F[:, :, _CONSTANT] += system.tau * system.data.source[step][:, None] * G.sum(axis=2)

        mean_X = Z[:, :count, _CONSTANT]
        cross = modes.gamma_sigma(step)[:, None] * mean_X
        S = system.gamma @ system.gamma * Z[:, :count, :count]
        S += cross[:, :, None] + cross[:, None, :] + modes.sigma_squared[step][:, None, None]
        return F @ Z @ F.swapaxes(1, 2) + system.tau * G @ S @ G.swapaxes(1, 2)


def _mean_squares(rows: Array, Z: Array) -> Array:
    """Return E[(row · z)²] for each row, summed over the modes."""
    return np.einsum("kjd,kjd->j", rows @ Z, rows)
