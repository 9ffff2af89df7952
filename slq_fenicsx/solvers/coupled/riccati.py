"""The finite-horizon Riccati recursion of a reduced system, for any γ.

The system has k modes and p controls, and its mass and effort matrices are the identity. With the
state x = (X, V) of length 2k, the midpoint step is

    xₙ₊₁ = A xₙ + G (τBuₙ + τfₙ + Σᵢ (σₙ,ᵢ + γᵢXₙ) ΔWₙ,ᵢ)

Dynamic programming gives the cost to go ½ (xᵀPx + 2qᵀx + c), and the optimal control as an affine
function of x. This is the recursion under "Exact feedback" in docs/method.md, with matrices in
place of its scalars.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from slq_fenicsx.linalg.triangular import hessian_cholesky
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.policy import AffineFeedback
from slq_fenicsx.system.paths import Trajectory
from slq_fenicsx.system.system import System

# Elementwise work goes by tiles of about this many numbers, which stay in the cache.
_TILE_NUMBERS = 2**15
# Matrix products go by bands of this many rows: enough for BLAS, with small temporaries.
_BAND_ROWS = 256


def riccati_bytes(steps: int, modes: float, controls: float) -> float:
    """Estimate the memory of the recursion on one rank."""
    # A gain of shape (p, 2k) for each step, and about four more as temporaries.
    gain_entries = 2 * (steps + 4) * modes * controls
    # P, AᵀP and GᵀP take 10k² entries. The rest allows for the matrices of the system.
    matrix_entries = 18 * modes**2
    return 8.0 * (gain_entries + matrix_entries)


class _ForceGroups(NamedTuple):
    """A block with one row for each force that acts on the system, split by the kind of force."""

    controls: Array
    source: Array
    noise: Array


class _CostToGo:
    """The cost to go ½ (xᵀPx + 2qᵀx + c), which starts at step N and is stepped back in place.

    A and G are never formed. The transposed time step takes a row λ to λA and λG, at a cost that
    is linear in k unless the damping couples the modes.

    Attributes:
        P: The quadratic part, shape (2k, 2k).
        q: The linear part, shape (2k,).
        c: The constant part.
        condition: The largest diagonal entry of the control's Hessian D so far, over α. It
            indicates how much cancellation the updates of P suffer.
    """

    def __init__(self, system: System, controlled: bool) -> None:
        modes = system.space.size
        self._system = system
        self._modes = modes
        self.P = np.zeros((2 * modes, 2 * modes))
        self.q = np.zeros(2 * modes)
        self.c = 0.0
        self.condition = 1.0
        # Workspace for AᵀP and GᵀP.
        self._At_P = np.empty_like(self.P)
        self._Gt_P = np.empty((modes, 2 * modes))

        # All forces are stacked, so that one product in each step serves them all.
        control_loads = system.control.load(np.eye(system.control.effort.space.size))
        if not controlled:
            control_loads = control_loads[:0]
        source_shapes = system.data.source.shapes
        self._forces = np.concatenate([control_loads, source_shapes, system.data.noise.shapes])
        self._group_ends = np.cumsum([len(control_loads), len(source_shapes)])

        self._add_stage_cost(system.steps)

    def step_back(self, step: int) -> tuple[Array, Array]:
        """Go from the cost to go at step n + 1 to that at step n.

        With b = AᵀPG, g = GᵀPG and h = Gᵀq + τgf, and before the stage cost is added:

            D = α + τBᵀgB
            u = −D⁻¹Bᵀ(bᵀx + h)
            P ← AᵀPA − τ bBD⁻¹Bᵀbᵀ, plus τ|γ|²g in the displacement's block
            q ← Aᵀq + τb(f + B·offset), plus τg Σᵢγᵢσᵢ in the displacement's part
            c ← c + τfᵀ(Gᵀq + h) + τhᵀB·offset + τ Σᵢσᵢᵀgσᵢ

        Returns:
            The gain, shape (p, 2k), and the offset, shape (p,), of u = gain · x + offset.
        """
        system = self._system
        tau = system.tau
        self._propagate_quadratic_part()

        # Forces are rows, so `forces.controls` is Bᵀ, and `b_times.controls` is (bB)ᵀ.
        forces = self._split_by_force(self._forces)
        b_rows, g_rows = self._times_A_and_G(self._forces @ self._Gt_P)
        b_times = self._split_by_force(b_rows)
        g_times = self._split_by_force(g_rows)
        Bt = forces.controls

        self.q, Gt_q = self._vector_times_A_and_G(self.q)
        source_weights = system.data.source.weights[step]
        h = Gt_q + tau * source_weights @ g_times.source

        # With D = LLᵀ, the correction of P is the square of L⁻¹Bᵀbᵀ.
        D = system.alpha * np.eye(len(Bt)) + tau * g_times.controls @ Bt.T
        self.condition = max(self.condition, np.diag(D).max(initial=0.0) / system.alpha)
        L_inverse = np.linalg.inv(hessian_cholesky(D))
        whitened_gain = L_inverse @ b_times.controls
        offset = -(L_inverse @ (Bt @ h)) @ L_inverse

        self._subtract_gram_matrix(np.sqrt(tau) * whitened_gain)
        self.q += tau * (source_weights @ b_times.source + offset @ b_times.controls)
        self.q[: self._modes] += tau * system.gamma_sigma(step) @ g_times.noise
        self.c += tau * (system.data.source[step] @ (Gt_q + h) + offset @ Bt @ h)
        this_step = slice(step, step + 1)
        self.c += tau * system.data.noise.summed_products(g_times.noise, forces.noise, this_step)[0]
        self._add_stage_cost(step)
        return -L_inverse.T @ whitened_gain, offset

    def load_derivative(self, state: Array) -> Array:
        """Return Gᵀ(Px + q), the derivative with respect to τ·load in the step that ends in x."""
        _, derivative = self._vector_times_A_and_G(self.P @ state + self.q)
        return derivative

    def at_initial_state(self) -> float:
        """Evaluate the cost to go at the initial state. At step 0, this is the expected cost."""
        x = self._system.data.initial[:].ravel()
        return float(x @ self.P @ x + 2 * self.q @ x + self.c) / 2

    def _split_by_force(self, rows: Array) -> _ForceGroups:
        controls, source, noise = np.split(rows, self._group_ends)
        return _ForceGroups(controls, source, noise)

    def _times_A_and_G(self, rows: Array) -> tuple[Array, Array]:
        """Return rows · A and rows · G, for a block of shape (rows, 2k)."""
        k = self._modes
        adjoint_step = self._system.dynamics.adjoint_step
        if self._system.body.nonproportional_damping is None:
            # The step is diagonal in the modes, so the work is elementwise.
            height = max(1, _TILE_NUMBERS // max(k, 1))
        else:
            height = _BAND_ROWS

        times_A = np.empty_like(rows)
        times_G = np.empty((len(rows), k))
        for band in _bands(len(rows), height):
            for_X, for_V, for_load = adjoint_step(rows[band, :k], rows[band, k:])
            times_A[band, :k] = for_X
            times_A[band, k:] = for_V
            times_G[band] = for_load
        return times_A, times_G

    def _vector_times_A_and_G(self, vector: Array) -> tuple[Array, Array]:
        """Return Aᵀv and Gᵀv for one vector v of length 2k."""
        times_A, times_G = self._times_A_and_G(vector[np.newaxis])
        return times_A[0], times_G[0]

    def _propagate_quadratic_part(self) -> None:
        """Update P ← AᵀPA + τ|γ|²g, and leave GᵀP of the old P in its workspace."""
        system = self._system
        P = self.P
        k = self._modes
        # P is symmetric, so AᵀP is the transpose of PA.
        for band in _bands(2 * k):
            P_A, P_G = self._times_A_and_G(P[band])
            self._At_P[:, band] = P_A.T
            self._Gt_P[:, band] = P_G.T
        for band in _bands(2 * k):
            At_P_A, _ = self._times_A_and_G(self._At_P[band])
            P[band] = At_P_A
        if system.has_multiplicative_noise:
            for band in _bands(k):
                _, g = self._times_A_and_G(self._Gt_P[band])
                P[band, :k] += system.tau * (system.gamma @ system.gamma) * g

    def _subtract_gram_matrix(self, rows: Array) -> None:
        """Update P ← P − rowsᵀ·rows in the lower triangle, and mirror it to keep P symmetric."""
        P = self.P
        for band in _bands(len(P)):
            P[band, : band.stop] -= rows[:, band].T @ rows[:, : band.stop]
            P[: band.start, band] = P[band, : band.start].T
            P[band, band] = (P[band, band] + P[band, band].T) / 2

    def _add_stage_cost(self, step: int) -> None:
        """Add the state's cost at one step to P, q and c."""
        system = self._system
        for term in system.terms:
            part = self._part_of_state(term.state_variable)
            term.matrix.add_to(self.P[part, part], term.weights[step])
        # The target gives a constant and a linear part: the value and the gradient at x = 0.
        cost_at_zero = system.stage_cost(step, system.space.zeros(1), system.space.zeros(1))
        self.c += 2 * cost_at_zero.values()[0]
        for variable, gradient in cost_at_zero.gradients().items():
            self.q[self._part_of_state(variable)] += gradient[0]

    def _part_of_state(self, variable: int) -> slice:
        """Return where the DISPLACEMENT or the VELOCITY lies in x."""
        return slice(variable * self._modes, (variable + 1) * self._modes)


class CoupledRiccati(AffineFeedback):
    """The optimal state feedback of a system whose mass and effort matrices are the identity.

    Constructing it runs the recursion, and calls `monitor` with the number of steps done.

    Attributes:
        offsets: The control at zero state for each step, shape (N, p).
        expected_cost: The optimal expected cost from the system's initial state.
        condition: An indicator, at least 1, of how much the recursion amplifies round-off.
    """

    def __init__(self, system: System, monitor: Callable[[int], None] = lambda done: None) -> None:
        self.system = system
        cost_to_go = _CostToGo(system, controlled=True)
        controls = system.control.effort.space.size
        self._gains = np.empty((system.steps, controls, 2 * system.space.size))
        self.offsets = np.empty((system.steps, controls))
        for n in reversed(range(system.steps)):
            self._gains[n], self.offsets[n] = cost_to_go.step_back(n)
            monitor(system.steps - n)
        self.expected_cost = cost_to_go.at_initial_state()
        self.condition = cost_to_go.condition

    @property
    def paths_per_batch(self) -> int:
        """The number of paths to advance together, for an efficient product with the gains."""
        return _BAND_ROWS

    def gain(self, step: int, X: Array, V: Array) -> Array:
        """Return the part of the control that is linear in the state, shape (paths, p)."""
        return np.hstack([X, V]) @ self._gains[step].T

    def adjoint(self, path: Trajectory) -> Array:
        """Return E[Y2ₙ₊₁ | Fₙ] = −Gᵀ(P E[xₙ₊₁ | Fₙ] + q) along a reduced path, shape (N, k).

        This needs P at every step, which is too large to keep. So it repeats the recursion.
        """
        system = self.system
        loads = system.control.load(path.control) + system.data.source[:]
        # A step without noise gives the conditional mean of the next state.
        next_X, next_V = system.dynamics.step(
            path.displacement[:-1], path.velocity[:-1], load=loads
        )
        next_states = np.hstack([next_X, next_V])

        adjoint = np.empty_like(path.velocity[1:])
        cost_to_go = _CostToGo(system, controlled=True)
        for n in reversed(range(system.steps)):
            adjoint[n] = -cost_to_go.load_derivative(next_states[n])
            cost_to_go.step_back(n)
        return adjoint


def reduced_uncontrolled_cost(system: System) -> float:
    """Return the expected cost of U = 0 for any γ, by the recursion without controls."""
    cost_to_go = _CostToGo(system, controlled=False)
    for n in reversed(range(system.steps)):
        cost_to_go.step_back(n)
    return cost_to_go.at_initial_state()


def _bands(rows: int, height: int = _BAND_ROWS) -> Iterator[slice]:
    """Split range(rows) into consecutive slices of at most this height."""
    for first in range(0, rows, height):
        yield slice(first, min(first + height, rows))
