"""One controller in the loop with one plant: its poles, its exact cost and its sensitivity."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Complex, Mask
from slq_fenicsx.signals.lti import LTISystem
from slq_fenicsx.synthesis.frequency.grids import around, folded
from slq_fenicsx.synthesis.frequency.stacks import (
    inverse_and_determinant,
    norms,
    plus_diagonal,
    times,
)
from slq_fenicsx.synthesis.lqg.bound import mean_of
from slq_fenicsx.synthesis.lqg.riccati import covariance, covariance_error
from slq_fenicsx.synthesis.reduction.statespace import StateSpace

_SUMMITS = 12
_ZOOMS = 3
_LARGEST_TURN = 2.0
# A pole this near the unit circle is on it, for all that rounding can tell.
_ON_THE_EDGE = 1e-12
# A mode with less loop gain than this leaves no trace in the sensitivity.
_TRACELESS = 1e-5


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
    """Its state is that of the plant, that of the controller, and the controls on their way.

    Its *figures* are the cost, and the root mean squares of the user's controls and of the goals.
    """

    def __init__(self, process: StateSpace, controller: LTISystem) -> None:
        self.process = process
        self.controller = controller

    @cached_property
    def _closed(self) -> tuple[Array, Array, Array]:
        """Its matrix, the covariance of its noise, and the control that acts.

        That is in terms of the state, and then the readings' noise.
        """
        process = self.process
        (A, B, C, D) = self.controller
        (states, p) = process.B.shape
        delay = process.timing.delay
        sizes = np.cumsum([states, len(A), *[p] * delay])
        x, own, *waiting, errors = np.split(np.eye(sizes[-1] + B.shape[1]), sizes)
        readings = process.C @ x + errors
        acting, *waiting = *waiting, C @ own + D @ readings
        moved = np.pad(process.A, ((0, 0), (0, x.shape[1] - states))) + process.B @ acting
        step, into = np.hsplit(np.vstack([moved, A @ own + B @ readings, *waiting]), sizes[-1:])
        noise = process.reading_noise * into @ into.T
        noise[:states, :states] += process.W
        return step, noise, acting

    @cached_property
    def _multipliers(self) -> Complex:
        """Inside the unit circle if stable. Cayley's transform keeps the digits of slow poles."""
        step = self._closed[0]
        shift = self.process.shift
        if shift is not None:
            step = np.eye(len(step)) + 2 * shift * np.linalg.inv(step - shift * np.eye(len(step)))
        return np.linalg.eigvals(step).astype(complex)

    @cached_property
    def poles(self) -> Complex:
        """In continuous time, also for samples."""
        z = self._multipliers
        shift = self.process.shift
        if shift is None:
            return as_rates(z, self.process.timing.sample_time)
        return shift * (z + 1) / np.where(z == 1, _ON_THE_EDGE, z - 1)

    @property
    def lasting(self) -> Complex:
        """The poles of motions that do not die away."""
        return self.poles[np.abs(self._multipliers) > 1 - _ON_THE_EDGE]

    @property
    def stable(self) -> bool:
        return not len(self.lasting)

    @property
    def grows(self) -> bool:
        """A loop that is neither stable nor grows has a pole on the axis."""
        return bool(np.abs(self._multipliers).max() > 1 + _ON_THE_EDGE)

    @cached_property
    def covariance(self) -> Array | None:
        """Of its state, and None if that grows without end."""
        return covariance(*self._closed[:2], self.process.shift)

    def figures(self, goals: Mask | bool = True, X: Array | None = None) -> Array:
        """Infinite if the motion grows. Goals that are not asked for get 0."""
        process = self.process
        model = self.process.model
        acting = self._closed[2]
        wanted = np.broadcast_to(goals, len(model.channels.goals))
        if (X := self.covariance if X is None else X) is None:
            return np.full(1 + len(acting) + len(wanted), np.inf)
        states = len(process.A)
        (gain, direct) = np.hsplit(acting, [len(X)])
        U = gain @ X @ gain.T + process.reading_noise * direct @ direct.T
        moments = X[:states, :states], X[:states] @ gain.T, U
        cost = (mean_of(process.square(), *moments) + model.alpha * np.trace(U)) / 2
        of_goals = [
            mean_of(process.square(k), *moments) if w else 0 for k, w in enumerate(wanted, 1)
        ]
        squares = np.append(np.diag(model.to_controls @ U @ model.to_controls.T), of_goals)
        return np.append(cost, np.sqrt(squares.clip(min=0.0)))

    def checked_figures(self) -> tuple[Array, Array]:
        """Refined by the residual of the covariance, and how much that has changed each."""
        figures = self.figures()
        X = self.covariance
        if (
            X is None
            or (error := covariance_error(*self._closed[:2], self.process.shift, X)) is None
        ):
            return figures, np.full(len(figures), np.inf)
        better = self.figures(X=X + error)
        return better, np.abs(better - figures)

    def at(self, rates: Array) -> tuple[Complex, Complex, Complex]:
        """S, K and G."""
        K = self.controller.response(self.process.points(rates))
        G = self.process.response(rates)
        return inverse_and_determinant(plus_diagonal(-times(K, G), 1.0))[0], K, G

    @property
    def controller_poles(self) -> Complex:
        return as_rates(self.controller.poles, self.process.timing.sample_time)

    def grid(self, with_own_poles: bool, strongest: Array | None = None) -> Array:
        """Rates that resolve the poles of plant and controller, and perhaps those of the loop.

        Given the controller's largest gain from each sensor, it leaves out modes without a trace.
        """
        process = self.process
        (h, delay) = self.process.timing
        plant = self.process.poles
        if strongest is not None:
            A, B, C = process.diagonal
            decay = 1 - np.abs(A.poles) if h else -plant.real
            matters = strongest @ np.abs(C) * np.linalg.norm(B, axis=1) > _TRACELESS * decay
            plant = plant[matters | (np.arange(len(plant)) >= len(A.diagonal))]
        known = [plant, self.controller_poles, *([self.poles] if with_own_poles else [])]
        poles = folded(np.concatenate(known), h)
        first = process.model.rates[0]
        # A controller of a user's may have poles on the axis itself, and at zero.
        low = max(min(first, np.abs(poles).min(initial=first)) / 1e3, 1e-12 * first)
        widths = np.maximum(poles.imag, 1e-9 * poles.real + low)
        high = np.pi / h if h else 30 * max(np.abs(poles).max(initial=0.0), 10 * first)
        rates = [
            np.geomspace(low, high, int(20 * np.log(high / low)) + 2),
            np.linspace(low, high, 16 * (delay + 1) if h else 0),
            around(poles.real, widths, poles.real / 8, share=0.5),
        ]
        return np.unique(np.concatenate(rates).clip(low, high))

    def sensitivity(self, with_own_poles: bool, strongest: Array | None = None) -> Sensitivity:
        found = self._sensitivity_at(self.grid(with_own_poles, strongest))
        for _ in range(_ZOOMS):
            rates = found.rates
            sizes = found.sizes
            inner = 1 + np.flatnonzero((sizes[1:-1] >= sizes[:-2]) & (sizes[1:-1] > sizes[2:]))
            if not len(summits := inner[np.argsort(-sizes[inner])[:_SUMMITS]]):
                break
            closer = np.linspace(rates[summits - 1], rates[summits + 1], 8)[1:-1].ravel()
            order = np.unique(np.append(rates, closer), return_index=True)[1]
            pairs = zip(found, self._sensitivity_at(closer), strict=True)
            found = Sensitivity(*(np.concatenate(pair)[order] for pair in pairs))
        return found

    def _sensitivity_at(self, rates: Array) -> Sensitivity:
        K = self.controller.response(self.process.points(rates))
        G = self.process.response(rates)
        S, determinants = inverse_and_determinant(plus_diagonal(-times(K, G), 1.0))
        return Sensitivity(rates, norms(S), G, determinants)


def as_rates(poles: Complex, sample_time: float) -> Complex:
    poles = poles.astype(complex)
    return np.log(poles + 1e-300) / sample_time if sample_time else poles
