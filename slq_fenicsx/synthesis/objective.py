"""What tuning lowers: the mean cost over some plants, with penalties for passing a limit."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Complex
from slq_fenicsx.synthesis.bound import Bound, uncontrolled_cost
from slq_fenicsx.synthesis.demands import Demands
from slq_fenicsx.synthesis.modal import ModalRig
from slq_fenicsx.synthesis.sections import LEAST_DAMPING, Sections
from slq_fenicsx.synthesis.stacks import (
    adjoint,
    inverse_and_determinant,
    laid_out,
    norms,
    plus_diagonal,
    times,
    traces,
)
from slq_fenicsx.synthesis.statespace import StateSpace
from slq_fenicsx.synthesis.table import Table, folded, quadrature, refined

# Tuning aims this far within the limits, since a penalty lets it pass its aim a little.
_MARGIN = 0.004
# A mesh gets the shapes of high modes a little wrong. So from the first to the second of these
# modes, a growing share of the room for the peak is left unused.
_DOUBTED_MODES, _RESERVE = (10, 30), 0.15
# The width, in log ω, over which the slopes of any section count as constant.
_BIN = 0.03
_LARGEST_TURN, _MOST_ROWS, _EFFORT_STIFFNESS = 2.6, 600, 100.0


@dataclass(frozen=True, eq=False)
class Point:
    """A controller that keeps every plant stable.

    Attributes:
        value: In units of the bound.
        peaks: ‖S‖ beyond its aim, at each frequency.
        efforts: The mean squares beyond their aim, shaped (plants, actuators).
    """

    sections: Sections
    value: float
    S: Complex
    U: Complex
    peaks: Array
    efforts: Array


class Slopes(NamedTuple):
    """A change dK adds Σ Re tr(pull dK) over the frequencies, and Σ dKᴴ bend dK over the bins."""

    pull: Complex
    bend: Complex


class Objective:
    """
    Attributes:
        rates: Of the controller's own s, for all plants one after the other.
        bins: A rate for each group of them.
        band: The least and the greatest ω of a section.
        stiffness: Of the penalties.
    """

    def __init__(self, model: ModalRig, demands: Demands, bound: Bound, factors: Array) -> None:
        """The cost counts on the lowest factor, on 1 and on the highest, and the limits on all."""
        self.model, self._demands, self._bound, self.stiffness = model, demands, bound, 0.1
        self._h = h = demands.timing.sample_time
        first = model.rates[0]
        self.band = (
            first / 30,
            20 / h if h else np.clip(3 * model.rates[-1], 300 * first, 1e4 * first),
        )
        self._limits = model.scaled_limits(demands.limits) * (1 - _MARGIN / 2)
        self._peak = demands.peak - _MARGIN * (demands.peak - 1)

        shares = np.bincount([0, int(np.searchsorted(factors, 1.0)), len(factors) - 1]) / 3
        processes = [StateSpace(model, demands.timing, factor) for factor in factors]
        grids = [quadrature(self._panels(process)) for process in processes]
        tables = [Table.of(p, rates) for p, (rates, _) in zip(processes, grids, strict=True)]
        self._floor = shares @ [uncontrolled_cost(process) for process in processes] / bound.cost
        self._ends = np.cumsum([0, *(len(rates) for rates, _ in grids)])
        rates, self._measure = map(np.concatenate, zip(*grids, strict=True))
        self._weights = self._measure * np.repeat(shares, np.diff(self._ends)) / bound.cost
        G, Sigma, Pi, N = map(np.concatenate, zip(*tables, strict=True))
        self._table = Table(*map(laid_out, (G, Sigma, plus_diagonal(Pi, model.alpha), N)))
        self.rates, self._usable = self.warped(rates), self._usable_at(rates)

        labels = np.floor(np.log(self.rates.clip(self.band[0] / 30, self.band[1] * 1e3)) / _BIN)
        self._by_bin = np.argsort(labels, kind="stable")
        self._bin_ends = np.append(
            np.unique(labels[self._by_bin], return_index=True)[1], len(rates)
        )
        logs = np.add.reduceat(np.log(self.rates[self._by_bin]), self._bin_ends[:-1])
        self.bins = np.exp(logs / np.diff(self._bin_ends))

    def warped(self, rates: Array) -> Array:
        return 2 / self._h * np.tan(self._h * rates / 2) if self._h else rates

    def _usable_at(self, rates: Array) -> Array:
        modes = np.interp(rates, self.model.rates, np.arange(len(self.model.rates)))
        return 1 - np.interp(modes, _DOUBTED_MODES, (0.0, _RESERVE))

    @property
    def _room(self) -> Array:
        """How far ‖S‖ may rise above 1, at each frequency."""
        return (self._peak - 1) * self._usable

    def _panels(self, process: StateSpace) -> Array:
        """Narrow enough for the poles of the plant, and for those of any section."""
        (low, high), h, poles = self.band, self._h, process.eigenvectors.poles
        inner = np.exp(np.arange(np.log(low / 1.3), np.log(1.3 * high), LEAST_DAMPING))
        doublings = int(np.log2(max(np.abs(poles.imag).max() / high, 1.0))) + 12
        edges = np.concatenate(
            [
                [0],
                inner[0] / 2.0 ** np.arange(5, 0, -1),
                inner,
                inner[-1] * 2.0 ** np.arange(1, doublings),
            ]
        )
        if h:
            evenly = np.linspace(0, np.pi / h, 4 * process.timing.delay + 5)
            edges = np.union1d(2 / h * np.arctan(h * edges / 2), evenly)
        return refined(edges, folded(poles, h))

    def aim_lower(self, efforts: Array, peak: float) -> None:
        """By as much as the efforts, over their limits, and the peak have turned out too high."""
        self._limits = self._limits / np.where(efforts > 1, efforts * (1 + _MARGIN / 2), 1.0)
        self._peak -= min(2 * max(peak - self._demands.peak, 0.0), (self._peak - 1) / 10)

    def hold_peak_at(self, rates: Array, G: Complex) -> None:
        """Further frequencies, of any plant, at which only the peak counts."""
        more = ((0, len(rates)), (0, 0), (0, 0))
        rest = (laid_out(np.pad(part, more)) for part in self._table[1:])
        self._table = Table(laid_out(np.concatenate([self._table.G, G])), *rest)
        self.rates = np.append(self.rates, self.warped(rates))
        self._usable = np.append(self._usable, self._usable_at(rates))
        self._measure, self._weights = (np.pad(a, more[0]) for a in (self._measure, self._weights))

    def __call__(self, sections: Sections) -> Point | None:
        """None if det(I − KG) winds around zero on one of the plants."""
        (G, Sigma, Pi, N), K = self._table, sections.response(self.rates)
        with np.errstate(all="ignore"):
            S, determinant = inverse_and_determinant(plus_diagonal(-times(K, G), 1.0))
            for start, end in pairwise(self._ends):
                path = np.pad(determinant[start:end], 1, constant_values=1)
                turns = np.angle(path[1:] * path[:-1].conj())
                if not (np.abs(turns).max() < _LARGEST_TURN and abs(turns.sum()) < 1):
                    return None
        U = times(S, K)
        spectrum = times(U, Sigma, adjoint(U))
        cost = self._floor + self._weights @ (2 * traces(N, U) + traces(Pi, spectrum))
        squares = 2 * self._measure[:, None] * np.einsum("waa->wa", spectrum).real
        efforts = (np.add.reduceat(squares, self._ends[:-1]) / self._limits**2 - 1).clip(min=0.0)
        peaks = self._peaks(S)
        penalty = peaks @ peaks + _EFFORT_STIFFNESS * np.sum(efforts**2)
        return Point(sections, float(cost + self.stiffness * penalty), S, U, peaks, efforts)

    def _peaks(self, S: Complex) -> Array:
        change, peaks, room = plus_diagonal(S, -1.0), np.zeros(len(S)), self._room
        doubtful = np.flatnonzero(traces(change, adjoint(change)) > room**2)
        peaks[doubtful] = ((norms(S[doubtful]) - 1) / room[doubtful] - 1).clip(min=0.0)
        return peaks

    def slopes(self, point: Point) -> tuple[Slopes, list[tuple[Array, Complex, float]]]:
        """Also for each kind of penalty: the pulls of its terms, whose squares bend it further.

        A term is either one frequency's, or if there is no list of frequencies, the sum over all.
        """
        (G, Sigma, Pi, N), S, U = self._table, point.S, point.U
        # dU = S dK T
        T = plus_diagonal(times(G, U), 1.0)
        plants = np.repeat(np.arange(len(point.efforts)), np.diff(self._ends))
        plants = np.pad(plants, (0, len(S) - len(plants)))
        per_square = 2 * self._measure[:, None] / self._limits**2
        surcharge = 2 * self.stiffness * _EFFORT_STIFFNESS * point.efforts[plants] * per_square
        weights, spread = self._weights[:, None, None], times(T, Sigma)
        sensed = times(spread, adjoint(U))
        priced = plus_diagonal(weights * Pi, surcharge)
        pull = 2 * times(weights * times(T, N) + times(sensed, priced), S)

        # Without α nothing would hold back a step, until a limit is passed.
        least = self._weights[:, None] * (self._bound.prices - self.model.alpha)
        left = times(adjoint(S), plus_diagonal(priced, (least - surcharge).clip(min=0.0)), S)
        bend = self._binned(left, times(spread, adjoint(T)))

        terms = []
        for plant, a in np.argwhere(point.efforts):
            share = 2 * per_square[:, a] * (plants == plant)
            own = share[:, None, None] * sensed[:, :, a, None] * S[:, None, a]
            terms.append((np.zeros(0, dtype=int), own, self.stiffness * _EFFORT_STIFFNESS))
        if len(over := np.flatnonzero(point.peaks)):
            # d‖S‖ = Re uᴴ S dK G S v, with the leading singular vectors.
            u, _, v = np.linalg.svd(S[over])
            own = G[over] @ S[over] @ adjoint(v[:, :1]) @ adjoint(u[:, :, :1]) @ S[over]
            own /= self._room[over, None, None]
            pull[over] += 2 * self.stiffness * point.peaks[over, None, None] * own
            every = -(-len(over) // _MOST_ROWS)
            terms.append((over[::every], own[::every], self.stiffness * every))
        return Slopes(pull, bend), terms

    def _binned(self, left: Complex, right: Complex) -> Complex:
        """Σ tr(left dK right dKᴴ) over each bin, as a matrix between the entries of dK."""
        p, q = left.shape[1], right.shape[1]
        left, right = (part[self._by_bin].reshape(len(self._by_bin), -1) for part in (left, right))
        sums = np.array([left[a:b].T @ right[a:b] for a, b in pairwise(self._bin_ends)])
        return sums.reshape(-1, p, p, q, q).transpose(0, 1, 4, 2, 3).reshape(-1, p * q, p * q)

    def linearised(self, point: Point) -> tuple[Array, Array]:
        """g and H, such that a step θ in the parameters adds about gᵀθ + θᵀHθ."""
        (pull, bend), terms = self.slopes(point)
        sections = point.sections
        functions, patterns = sections.functions(self.rates), sections.patterns()

        def summed(pull: Complex) -> Array:
            along = (functions.reshape(-1, len(pull)) @ flat(pull)).real
            return np.einsum("skte,ske->st", patterns, along.reshape(len(patterns), 4, -1)).ravel()

        def changes(functions: Complex) -> Complex:
            """dK, shaped (rates, parameters, entries)."""
            each = functions.swapaxes(1, 2) @ patterns.reshape(len(patterns), 4, -1)
            return each.swapaxes(0, 1).reshape(functions.shape[2], -1, patterns.shape[3])

        binned = changes(sections.functions(self.bins))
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
