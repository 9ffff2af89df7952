"""The optimal feedback of a projected system, for any γ, by dynamic programming."""

from collections.abc import Callable, Iterator

import numpy as np

from slq_fenicsx.linalg.triangular import cholesky
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.policy import Feedback
from slq_fenicsx.system.paths import Trajectory
from slq_fenicsx.system.system import System

# Elementwise work goes by tiles that stay in the cache, and products by bands of many rows.
_TILE_NUMBERS = 2**15
_BAND_ROWS = 256


def riccati_bytes(steps: int, modes: float, controls: float) -> float:
    """On one rank: the gains, the recursion's work, and the matrices of the system."""
    return 8.0 * (2 * (steps + 4) * modes * controls + 18 * modes**2)


class _CostToGo:
    """½ (xᵀPx + 2qᵀx + c) on its way back from step N, for x = (X, V) and

        xₙ₊₁ = A xₙ + G (τBuₙ + τfₙ + Σᵢ (σₙ,ᵢ + γᵢXₙ) ΔWₙ,ᵢ)

    A and G are never formed: the transposed step takes each row λ to λA and λG.
    """

    def __init__(self, system: System, controlled: bool) -> None:
        self._system = system
        self._modes = (modes := system.space.size)
        self.P = np.zeros((2 * modes, 2 * modes))
        self.q = np.zeros(2 * modes)
        self.c = 0.0
        self._AP = np.empty_like(self.P)
        self._GP = np.empty((modes, 2 * modes))
        B = system.control.load(np.eye(system.control.effort.space.size))
        forces = B if controlled else B[:0], system.data.source.shapes, system.data.noise.shapes
        self._forces = np.concatenate(forces)
        self._ends = np.cumsum([len(f) for f in forces[:2]])
        self._add_own_cost(system.steps)
        #: The most by which the state's cost has outweighed α in a step.
        self.condition = 1.0

    def step_back(self, step: int) -> tuple[Array, Array]:
        """Returns the step's gain and offset. With b = AᵀPG, g = GᵀPG and h = Gᵀq + τgf:

        D = α + τBᵀgB        u = −D⁻¹Bᵀ(bᵀx + h)
        P ← AᵀPA − τ bBD⁻¹Bᵀbᵀ + τ|γ|²g + Q
        """
        system = self._system
        tau = self._system.tau
        k = self._modes
        self._congruence()
        B, _, sigma = np.split(self._forces, self._ends)
        (bB, bf, _), (gB, gf, g_sigma) = (
            np.split(rows, self._ends) for rows in self._times_A_and_G(self._forces @ self._GP)
        )
        self.q, slope = (row[0] for row in self._times_A_and_G(self.q[None]))
        source = system.data.source.weights[step]
        h = slope + tau * source @ gf

        hessian = system.alpha * np.eye(len(B)) + tau * gB @ B.T
        self.condition = max(self.condition, np.diag(hessian).max(initial=0.0) / system.alpha)
        root = np.linalg.inv(cholesky(hessian))
        whitened = root @ bB
        offset = -(root @ (B @ h)) @ root
        self._subtract_square(np.sqrt(tau) * whitened)
        self.q += tau * (source @ bf + offset @ bB)
        self.q[:k] += tau * system.gamma_sigma(step) @ g_sigma
        self.c += tau * (system.data.source[step] @ (slope + h) + offset @ B @ h)
        self.c += tau * system.data.noise.expected_square(step, g_sigma @ sigma.T)
        self._add_own_cost(step)
        return -root.T @ whitened, offset

    def load_slope(self, state: Array) -> Array:
        """Gᵀ(Px + q)"""
        return self._times_A_and_G((self.P @ state + self.q)[None])[1][0]

    def _times_A_and_G(self, rows: Array) -> tuple[Array, Array]:
        k = self._modes
        step_back = self._system.dynamics.step_back
        times_A = np.empty_like(rows)
        times_G = np.empty((len(rows), k))
        height = _BAND_ROWS
        if self._system.body.nonproportional_damping is None:
            height = max(1, _TILE_NUMBERS // max(k, 1))
        for tile in _slices(len(rows), height):
            times_A[tile, :k], times_A[tile, k:], times_G[tile] = step_back(
                rows[tile, :k], rows[tile, k:]
            )
        return times_A, times_G

    def _congruence(self) -> None:
        """P ← AᵀPA + τ|γ|²g, and GᵀP on the way."""
        system = self._system
        P = self.P
        k = self._modes
        for band in _slices(2 * k):
            self._AP[:, band], self._GP[:, band] = (m.T for m in self._times_A_and_G(P[band]))
        for band in _slices(2 * k):
            P[band] = self._times_A_and_G(self._AP[band])[0]
        for band in _slices(k if system.multiplicative else 0):
            g = self._times_A_and_G(self._GP[band])[1]
            P[band, :k] += system.tau * (system.gamma @ system.gamma) * g

    def _subtract_square(self, rows: Array) -> None:
        """P ← P − rowsᵀrows in the lower triangle, whose mirror image keeps P symmetric."""
        P = self.P
        for band in _slices(len(P)):
            P[band, : band.stop] -= rows[:, band].T @ rows[:, : band.stop]
            P[: band.start, band] = P[band, : band.start].T
            P[band, band] = (P[band, band] + P[band, band].T) / 2

    def _add_own_cost(self, step: int) -> None:
        system = self._system
        k = self._modes
        for term in system.terms:
            part = slice(term.of * k, (term.of + 1) * k)
            term.matrix.add_to(self.P[part, part], term.weights[step])
        at_rest = system.stage_cost(step, system.space.zeros(1), system.space.zeros(1))
        self.c += 2 * at_rest.values()[0]
        for of, slope in at_rest.gradients().items():
            self.q[of * k : (of + 1) * k] += slope[0]

    def value(self) -> float:
        x = self._system.data.initial[:].ravel()
        return float(x @ self.P @ x + 2 * self.q @ x + self.c) / 2


class CoupledRiccati(Feedback):
    """For a system whose mass and effort are the identity."""

    def __init__(self, system: System, monitor: Callable[[int], None] = lambda done: None) -> None:
        self.system = system
        cost = _CostToGo(system, controlled=True)
        controls = system.control.effort.space.size
        self._gains = np.empty((system.steps, controls, 2 * system.space.size))
        self.offsets = np.empty((system.steps, controls))
        for n in reversed(range(system.steps)):
            self._gains[n], self.offsets[n] = cost.step_back(n)
            monitor(system.steps - n)
        self.expected_cost = cost.value()
        self.condition = cost.condition

    @property
    def group(self) -> int:
        return _BAND_ROWS

    def gain(self, step: int, X: Array, V: Array) -> Array:
        return np.hstack([X, V]) @ self._gains[step].T

    def adjoint(self, path: Trajectory) -> Array:
        """E[Y2ₙ₊₁ | Fₙ]. It needs P at every step, which is too large to keep, and so is redone."""
        system = self.system
        adjoint = np.empty_like(path.velocity[1:])
        cost = _CostToGo(system, controlled=True)
        loads = system.control.load(path.control)
        foreseen = system.dynamics.step(
            path.displacement[:-1], path.velocity[:-1], load=loads + system.data.source[:]
        )
        for n, state in reversed(list(enumerate(np.hstack(foreseen)))):
            adjoint[n] = -cost.load_slope(state)
            cost.step_back(n)
        return adjoint


def uncontrolled_cost(system: System) -> float:
    """The same recursion with no control."""
    cost = _CostToGo(system, controlled=False)
    for n in reversed(range(system.steps)):
        cost.step_back(n)
    return cost.value()


def _slices(rows: int, height: int = _BAND_ROWS) -> Iterator[slice]:
    return (slice(first, min(first + height, rows)) for first in range(0, rows, height))
