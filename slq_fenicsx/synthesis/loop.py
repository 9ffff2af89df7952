"""One controller in the loop with one process: its poles, its exact cost and its sensitivity."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Complex
from slq_fenicsx.signals.linear import Linear
from slq_fenicsx.synthesis.doubling import covariance
from slq_fenicsx.synthesis.stacks import inverse_and_determinant, norms, plus_diagonal, times
from slq_fenicsx.synthesis.statespace import StateSpace
from slq_fenicsx.synthesis.table import folded, refined

_SUMMITS, _ZOOMS, _LARGEST_TURN = 12, 3, 2.0


class Steady(NamedTuple):
    """The cost, the root mean squares of the user's controls, and the state's covariance."""

    cost: float
    efforts: Array
    covariance: Array


class Sensitivity(NamedTuple):
    """‖S‖ and G at ascending rates that include its summits, and det(I − KG) there."""

    rates: Array
    sizes: Array
    G: Complex
    determinants: Complex

    @property
    def half_turns(self) -> float:
        """Of the determinant, which change by one as a pole crosses the axis. NaN if in doubt."""
        turns = np.angle(self.determinants[1:] * self.determinants[:-1].conj())
        return float(turns.sum() / np.pi) if np.abs(turns).max() < _LARGEST_TURN else np.nan


class Loop:
    """Its state is that of the process, that of the controller, and the controls on their way."""

    def __init__(self, process: StateSpace, controller: Linear) -> None:
        self.process, self.controller = process, controller

    @cached_property
    def _closed(self) -> tuple[Array, Array]:
        """The next state, and the control that acts, from the state and the readings' noise."""
        process, (A, B, C, D) = self.process, self.controller
        assert process.model.sensors is not None
        (states, p), delay = process.B.shape, process.timing.delay
        sizes = np.cumsum([states, len(A), *[p] * delay])
        x, own, *waiting, noise = np.split(np.eye(sizes[-1] + B.shape[1]), sizes)
        readings = process.model.sensors @ x + noise
        acting, *waiting = *waiting, C @ own + D @ readings
        moved = np.pad(process.A, ((0, 0), (0, x.shape[1] - states))) + process.B @ acting
        return np.vstack([moved, A @ own + B @ readings, *waiting]), acting

    @cached_property
    def poles(self) -> Complex:
        """In continuous time, also for samples."""
        step, h = self._closed[0], self.process.timing.sample_time
        return as_rates(np.linalg.eigvals(step[:, : len(step)]), h)

    @property
    def stable(self) -> bool:
        return bool(self.poles.real.max() < 0)

    @cached_property
    def steady(self) -> Steady | None:
        """None if the motion grows without end."""
        process, (step, acting) = self.process, self._closed
        states, (step, into) = len(process.A), np.hsplit(step, [len(step)])
        noise = process.reading_noise * into @ into.T
        noise[:states, :states] += process.W
        if (X := covariance(step, noise, process.shift)) is None:
            return None
        (Q, N, R), (gain, direct) = process.cost, np.hsplit(acting, [len(step)])
        U = gain @ X @ gain.T + process.reading_noise * direct @ direct.T
        cost = np.sum(Q * X[:states, :states]) + 2 * np.sum(N * (X[:states] @ gain.T))
        cost += np.sum(R * U) + process.model.alpha * np.trace(U) + process.constant
        squares = np.diag(process.model.to_controls @ U @ process.model.to_controls.T)
        return Steady(float(cost) / 2, np.sqrt(squares.clip(min=0.0)), X[:states, :states])

    def at(self, rates: Array) -> tuple[Complex, Complex, Complex]:
        """S, K and G."""
        K, G = self.controller.response(self.process.points(rates)), self.process.response(rates)
        return inverse_and_determinant(plus_diagonal(-times(K, G), 1.0))[0], K, G

    def grid(self, with_own_poles: bool) -> Array:
        """Rates that resolve the poles of plant and controller, and perhaps those of the loop."""
        h, delay = self.process.timing
        known = [self.process.eigenvectors.poles, as_rates(np.linalg.eigvals(self.controller.A), h)]
        poles = folded(np.concatenate([*known, self.poles] if with_own_poles else known), h)
        low = self.process.model.rates[0] / 1e3
        high = np.pi / h if h else 30 * max(np.abs(poles).max(), 1e4 * low)
        edges = np.geomspace(low, high, int(20 * np.log(high / low)) + 2)
        edges = np.union1d(edges, np.linspace(low, high, 16 * (delay + 1)) if h else [])
        # A controller of a user's may have poles on the axis itself.
        return refined(edges, poles + 1e-9j * (poles.real + low), share=0.4)

    def sensitivity(self, with_own_poles: bool) -> Sensitivity:
        found = self._sensitivity_at(self.grid(with_own_poles))
        for _ in range(_ZOOMS):
            rates, sizes = found.rates, found.sizes
            inner = 1 + np.flatnonzero((sizes[1:-1] >= sizes[:-2]) & (sizes[1:-1] > sizes[2:]))
            if not len(summits := inner[np.argsort(-sizes[inner])[:_SUMMITS]]):
                break
            closer = np.linspace(rates[summits - 1], rates[summits + 1], 8)[1:-1].ravel()
            order = np.unique(np.append(rates, closer), return_index=True)[1]
            pairs = zip(found, self._sensitivity_at(closer), strict=True)
            found = Sensitivity(*(np.concatenate(pair)[order] for pair in pairs))
        return found

    def _sensitivity_at(self, rates: Array) -> Sensitivity:
        K, G = self.controller.response(self.process.points(rates)), self.process.response(rates)
        S, determinants = inverse_and_determinant(plus_diagonal(-times(K, G), 1.0))
        return Sensitivity(rates, norms(S), G, determinants)


def as_rates(poles: Complex, sample_time: float) -> Complex:
    poles = poles.astype(complex)
    return np.log(poles + 1e-300) / sample_time if sample_time else poles
