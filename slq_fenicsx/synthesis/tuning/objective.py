"""What tuning lowers: the mean cost over some plants, with penalties for passing a limit."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Complex, Indices
from slq_fenicsx.synthesis.frequency.stacks import (
    adjoint,
    inverse_and_determinant,
    norms,
    plus_diagonal,
    times,
    traces,
)
from slq_fenicsx.synthesis.lqg.bound import Bound
from slq_fenicsx.synthesis.reduction.plant import ReducedPlant
from slq_fenicsx.synthesis.specification import Specification
from slq_fenicsx.synthesis.tuning.frequency_grid import Frequencies
from slq_fenicsx.synthesis.tuning.sections import Sections

# Tuning aims this far within the limits, since a penalty lets it pass its aim a little.
_MARGIN = 0.004
# A mesh gets the shapes of high modes a little wrong. So from the first to the second of these
# modes, a growing share of the room for the peak is left unused.
_DOUBTED_MODES = (10, 30)
_RESERVE = 0.15
# Of det(I − KG) between two frequencies: beyond the first, the grid is too coarse for the loop.
_SHARP_TURN = 2.0
_LARGEST_TURN = 2.6
_MOST_ROWS = 600
_EFFORT_STIFFNESS = 100.0


@dataclass(frozen=True, eq=False)
class Point:
    """A controller that keeps every plant stable.

    Attributes:
        value: In units of the bound.
        peaks: ‖S‖ beyond its aim, at each frequency.
        efforts: The mean squares beyond their aim, shaped (plants, actuators and limited goals).
        turn: The largest of det(I − KG) between two frequencies.
    """

    sections: Sections
    value: float
    S: Complex
    U: Complex
    peaks: Array
    efforts: Array
    turn: float


class Slopes(NamedTuple):
    """A change dK adds Σ Re tr(pull dK) over the frequencies, and Σ dKᴴ bend dK over the bins."""

    pull: Complex
    bend: Complex


class Objective:
    """
    Attributes:
        stiffness: Of the penalties.
        is_wary: Whether steps allow for the curvature of ‖S‖. They are shorter, but never stall.
    """

    def __init__(
        self, model: ReducedPlant, specification: Specification, bound: Bound, factors: Array
    ) -> None:
        """The cost counts on the lowest factor, on 1 and on the highest, and the limits on all."""
        self.model = model
        self._demands = specification
        self._bound = bound
        self.stiffness = 0.1
        self.is_wary = False
        self._limits = model.scaled_limits * (1 - _MARGIN / 2)
        self._peak = specification.peak - _MARGIN * (specification.peak - 1)
        goals = np.flatnonzero(np.isfinite(self._limits[(p := len(model.to_controls)) :]))
        #: The controls, and the goals that have a limit.
        self._limited = np.append(np.arange(p), p + goals)
        self._shares = np.bincount([0, int(np.searchsorted(factors, 1.0)), len(factors) - 1]) / 3
        self.grid = Frequencies(model, specification.timing, factors, [0, *1 + goals])
        self._weigh()

    def _weigh(self) -> None:
        grid = self.grid
        rates = self.model.rates
        plants = np.repeat(np.arange(len(self._shares)), np.diff(grid.ends))
        self._plants = np.pad(plants, (0, len(grid.rates) - len(plants)))
        self._weights = grid.measure * self._shares[self._plants] / abs(self._bound.cost)
        modes = np.interp(grid.true_rates, rates, np.arange(len(rates)))
        self._usable = 1 - np.interp(modes, _DOUBTED_MODES, (0.0, _RESERVE))

    @property
    def _room(self) -> Array:
        """How far ‖S‖ may rise above 1, at each frequency."""
        return (self._peak - 1) * self._usable

    def aim_lower(self, efforts: Array, peak: float) -> None:
        """By as much as the efforts, over their limits, and the peak have turned out too high."""
        self._limits = self._limits / np.where(efforts > 1, efforts * (1 + _MARGIN / 2), 1.0)
        self._peak -= min(2 * max(peak - self._demands.peak, 0.0), (self._peak - 1) / 10)

    def hold_peak_at(self, rates: Array, G: Complex) -> None:
        self.grid.hold_peak_at(rates, G)
        self._weigh()

    def nearest(self, sections: Sections) -> Point:
        """These, or if a finer grid has shown them to be unstable, the same with less gain."""
        while (point := self(sections)) is None:
            sections = sections.weakened(0.7)
        return point

    def resolved(self, point: Point) -> Point:
        """On a grid that follows its loop, and that may have changed since it was made."""
        if (
            point.turn > _SHARP_TURN
            and len(point.S) == len(self._weights)
            and self.grid.sharpen(point.sections)
        ):
            self._weigh()
        return point if len(point.S) == len(self._weights) else self.nearest(point.sections)

    def __call__(self, sections: Sections) -> Point | None:
        """None if det(I − KG) winds around zero on one of the plants."""
        (G, Sigma, (of_cost, *of_goals)) = self.grid.table
        K = sections.response(self.grid.rates)
        turn = 0.0
        with np.errstate(all="ignore"):
            S, determinant = inverse_and_determinant(plus_diagonal(-times(K, G), 1.0))
            for start, end in pairwise(self.grid.ends):
                path = np.pad(determinant[start:end], 1, constant_values=1)
                turns = np.angle(path[1:] * path[:-1].conj())
                if not (np.abs(turns).max() < _LARGEST_TURN and abs(turns.sum()) < 1):
                    return None
                turn = max(turn, np.abs(turns).max())
        U = times(S, K)
        spectrum = times(U, Sigma, adjoint(U))
        cost = self._weights @ of_cost(U, spectrum)
        squares = np.column_stack(
            [np.einsum("waa->wa", spectrum).real, *(goal(U, spectrum) for goal in of_goals)]
        )
        squares = np.add.reduceat(2 * self.grid.measure[:, None] * squares, self.grid.ends[:-1])
        efforts = (squares / self._limits[self._limited] ** 2 - 1).clip(min=0.0)
        peaks = self._peaks(S)
        penalty = peaks @ peaks + _EFFORT_STIFFNESS * np.sum(efforts**2)
        return Point(sections, float(cost + self.stiffness * penalty), S, U, peaks, efforts, turn)

    def _peaks(self, S: Complex) -> Array:
        change = plus_diagonal(S, -1.0)
        peaks = np.zeros(len(S))
        room = self._room
        doubtful = np.flatnonzero(traces(change, adjoint(change)) > room**2)
        peaks[doubtful] = ((norms(S[doubtful]) - 1) / room[doubtful] - 1).clip(min=0.0)
        return peaks

    def slopes(self, point: Point) -> tuple[Slopes, list[tuple[Array, Complex, float]]]:
        """Also for each kind of penalty: the pulls of its terms, whose squares bend it further.

        A term is either one frequency's, or if there is no list of frequencies, the sum over all.
        """
        (G, Sigma, (of_cost, *of_goals)) = self.grid.table
        S = point.S
        U = point.U
        # dU = S dK T
        T = plus_diagonal(times(G, U), 1.0)
        p = U.shape[1]
        plants = self._plants
        per_square = 2 * self.grid.measure[:, None] / self._limits[self._limited] ** 2
        surcharge = 2 * self.stiffness * _EFFORT_STIFFNESS * point.efforts[plants] * per_square

        def priced(extra: Array) -> Complex:
            """Π, with further prices on the controls and the goals."""
            parts = (extra[:, k, None, None] * goal.Pi for k, goal in enumerate(of_goals, p))
            return plus_diagonal(sum(parts, weights * of_cost.Pi), extra[:, :p])

        weights = self._weights[:, None, None]
        spread = times(T, Sigma)
        sensed = times(spread, adjoint(U))
        parts = (surcharge[:, k, None, None] * goal.N for k, goal in enumerate(of_goals, p))
        N = sum(parts, weights * of_cost.N)
        pull = 2 * times(times(T, N) + times(sensed, priced(surcharge)), S)

        # Without α nothing would hold back a step, until a limit is passed.
        raised = self._bound.prices[self._limited] - self.model.alpha * (self._limited < p)
        left = times(adjoint(S), priced(np.maximum(self._weights[:, None] * raised, surcharge)), S)
        bend = self._binned(left, times(spread, adjoint(T)))

        terms = []
        for plant, a in np.argwhere(point.efforts):
            if a < p:
                own = sensed[:, :, a, None] * S[:, None, a]
            else:
                own = times(times(T, of_goals[a - p].N) + times(sensed, of_goals[a - p].Pi), S)
            own *= (2 * per_square[:, a] * (plants == plant))[:, None, None]
            terms.append((np.zeros(0, dtype=int), own, self.stiffness * _EFFORT_STIFFNESS))
        if len(over := np.flatnonzero(point.peaks)):
            # d‖S‖ = Re uᴴ S dK G S v, with the leading singular vectors.
            u, _, v = np.linalg.svd(S[over])
            own = G[over] @ S[over] @ adjoint(v[:, :1]) @ adjoint(u[:, :, :1]) @ S[over]
            own /= self._room[over, None, None]
            pull[over] += 2 * self.stiffness * point.peaks[over, None, None] * own
            every = -(-len(over) // _MOST_ROWS)
            terms.append((over[::every], own[::every], self.stiffness * every))
            if self.is_wary:
                self._add_bend_of_peaks(bend, point, over[::every], every)
        return Slopes(pull, bend), terms

    def _add_bend_of_peaks(self, bend: Complex, point: Point, at: Indices, every: int) -> None:
        """‖S‖ also rises as ‖dS‖²/2‖S‖, and for an idle actuator that is all that it does."""
        S = point.S[at]
        GS = self.grid.table.G[at] @ point.S[at]
        weights = every * self.stiffness * point.peaks[at] / (self._room[at] * norms(S))
        parts = np.einsum("w,wab,wcd->wadbc", weights, adjoint(S) @ S, GS @ adjoint(GS))
        bins = np.searchsorted(self.grid.bins, self.grid.rates[at]).clip(max=len(bend) - 1)
        np.add.at(bend, bins, parts.reshape(len(at), *bend.shape[1:]))

    def _binned(self, left: Complex, right: Complex) -> Complex:
        """Σ tr(left dK right dKᴴ) over each bin, as a matrix between the entries of dK."""
        p = left.shape[1]
        q = right.shape[1]
        left, right = (
            part[self.grid.by_bin].reshape(len(self.grid.by_bin), -1) for part in (left, right)
        )
        sums = np.array([left[a:b].T @ right[a:b] for a, b in pairwise(self.grid.bin_ends)])
        return sums.reshape(-1, p, p, q, q).transpose(0, 1, 4, 2, 3).reshape(-1, p * q, p * q)

    def linearised(self, point: Point) -> tuple[Array, Array]:
        """g and H, such that a step θ in the parameters adds about gᵀθ + θᵀHθ."""
        (pull, bend), terms = self.slopes(point)
        sections = point.sections
        functions = sections.functions(self.grid.rates)
        patterns = sections.patterns()

        def summed(pull: Complex) -> Array:
            along = (functions.reshape(-1, len(pull)) @ flat(pull)).real
            return np.einsum("skte,ske->st", patterns, along.reshape(len(patterns), 4, -1)).ravel()

        def changes(functions: Complex) -> Complex:
            """dK, shaped (rates, parameters, entries)."""
            each = functions.swapaxes(1, 2) @ patterns.reshape(len(patterns), 4, -1)
            return each.swapaxes(0, 1).reshape(functions.shape[2], -1, patterns.shape[3])

        binned = changes(sections.functions(self.grid.bins))
        bent = (binned.conj() @ bend).swapaxes(0, 1).reshape(binned.shape[1], -1)
        binned = binned.swapaxes(0, 1).reshape(bent.shape)
        H = bent.real @ binned.real.T - bent.imag @ binned.imag.T
        for at, own, stiffness in terms:
            rows = (
                (changes(functions[:, :, at]) @ flat(own)[..., None])[..., 0].real
                if len(at)
                else summed(own)[None]
            )
            H += stiffness * rows.T @ rows
        return summed(pull), H


def flat(pull: Complex) -> Complex:
    """In the order of the entries of dK."""
    return pull.swapaxes(1, 2).reshape(len(pull), -1)
