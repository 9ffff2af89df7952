"""The frequencies at which tuning looks at some plants, and their table there."""

from collections.abc import Sequence

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Complex
from slq_fenicsx.synthesis.analysis.closed_loop import Loop
from slq_fenicsx.synthesis.frequency.grids import around, folded, quadrature, refined
from slq_fenicsx.synthesis.frequency.stacks import plus_diagonal
from slq_fenicsx.synthesis.frequency.table import Integrand, Table
from slq_fenicsx.synthesis.reduction.plant import ReducedPlant
from slq_fenicsx.synthesis.reduction.statespace import StateSpace
from slq_fenicsx.synthesis.specification import Timing
from slq_fenicsx.synthesis.tuning.sections import LEAST_DAMPING, Sections

# The width, in log ω, over which the slopes of any section count as constant.
_BIN = 0.03
_MOST_SHARPENINGS = 8


class Frequencies:
    """Those of all plants one after the other, and then any at which only the peak counts.

    Attributes:
        tones: The rate and the damping ratio of each sharp pole of the noise's filters.
        band: The least and the greatest ω of a section.
        rates: Of the controller's own s, which sampling warps.
        true_rates: The same before that.
        measure: The weights of the quadrature.
        ends: Of each plant's part.
        bins: A rate for each group of them, of which `by_bin` and `bin_ends` give the members.
    """

    def __init__(
        self, model: ReducedPlant, timing: Timing, factors: Array, squares: Sequence[int]
    ) -> None:
        self._model = model
        self._h = timing.sample_time
        self._squares = squares
        sharp = folded(
            np.concatenate([channel.filter.poles for channel in model.channels.noise]), self._h
        )
        sharp = np.unique(sharp[sharp.imag < LEAST_DAMPING * sharp.real])
        self.tones = np.column_stack([self.warped(sharp.real), sharp.imag / sharp.real])
        first = model.rates[0]
        highest = (
            20 / self._h if self._h else np.clip(3 * model.rates[-1], 300 * first, 1e4 * first)
        )
        self.band = self.tones[:, 0].min(initial=first) / 30, max([highest, *3 * self.tones[:, 0]])

        self._processes = [StateSpace(model, timing, factor) for factor in factors]
        self._edges = [
            refined(self._panels(timing, one.poles), folded(one.poles, self._h))
            for one in self._processes
        ]
        self._held: list[tuple[Array, Complex]] = []
        self._sharpenings = 0
        self._tabulate()

    def warped(self, rates: Array) -> Array:
        return 2 / self._h * np.tan(self._h * rates / 2) if self._h else rates

    def least_damping(self, log_rates: Array) -> Array:
        """Of sections. One beside a tone may be as sharp as it is near, and as the tone is."""
        distances = np.abs(log_rates[:, None] - np.log(self.tones[:, 0]))
        return np.maximum(distances, self.tones[:, 1]).min(axis=1, initial=LEAST_DAMPING)

    def _panels(self, timing: Timing, poles: Complex) -> Array:
        """Narrow enough for the poles of any section."""
        (low, high) = self.band
        h = self._h
        inner = np.exp(np.arange(np.log(low / 1.3), np.log(1.3 * high), LEAST_DAMPING))
        doublings = int(np.log2(max(np.abs(poles.imag).max() / high, 1.0))) + 12
        below = inner[0] / 2.0 ** np.arange(5, 0, -1)
        above = inner[-1] * 2.0 ** np.arange(1, doublings)
        edges = np.concatenate([[0], below, inner, above])
        if not h:
            return edges
        return np.union1d(
            2 / h * np.arctan(h * edges / 2), np.linspace(0, np.pi / h, 4 * timing.delay + 5)
        )

    def _tabulate(self) -> None:
        grids = [quadrature(edges) for edges in self._edges]
        pairs = zip(self._processes, grids, strict=True)
        self.table = Table.joined(
            [Table.of(one, rates, self._squares) for one, (rates, _) in pairs]
        )
        cost = self.table.integrands[0]
        self.table.integrands[0] = cost._replace(Pi=plus_diagonal(cost.Pi, self._model.alpha))
        self.ends = np.cumsum([0, *(len(rates) for rates, _ in grids)])
        self.true_rates, self.measure = map(np.concatenate, zip(*grids, strict=True))
        self.rates = self.warped(self.true_rates)

        logs = np.log(self.rates.clip(self.band[0] / 30, self.band[1] * 1e3))
        centres = np.log(self.tones[:, 0])
        widths = self.tones[:, 1]
        finer = around(centres, widths, np.full(len(widths), 2 * _BIN), share=0.6)
        labels = np.floor(logs / _BIN) + np.searchsorted(finer, logs)
        self.by_bin = np.argsort(labels, kind="stable")
        self.bin_ends = np.append(np.unique(labels[self.by_bin], return_index=True)[1], len(logs))
        logs = np.add.reduceat(np.log(self.rates[self.by_bin]), self.bin_ends[:-1])
        self.bins = np.exp(logs / np.diff(self.bin_ends))
        held = self._held
        self._held = []
        for rates, G in held:
            self.hold_peak_at(rates, G)

    def hold_peak_at(self, rates: Array, G: Complex) -> None:
        """Further frequencies, of any plant."""

        def zeros(like: Complex) -> Complex:
            return np.zeros((len(rates), *like.shape[1:]), like.dtype)

        self._held.append((rates, G))
        nothing = [Integrand(*map(zeros, one)) for one in self.table.integrands]
        self.table = Table.joined([self.table, Table(G, zeros(self.table.Sigma), nothing)])
        self.true_rates = np.append(self.true_rates, rates)
        self.measure = np.pad(self.measure, (0, len(rates)))
        self.rates = self.warped(self.true_rates)

    def sharpen(self, sections: Sections) -> bool:
        """Resolve the loop's poles too: a high gain moves them to the plant's sharp zeros."""
        if self._sharpenings >= _MOST_SHARPENINGS:
            return False
        self._sharpenings += 1
        controller = sections.realised(self._h)
        before = sum(map(len, self._edges))
        self._edges = [
            refined(edges, folded(Loop(process, controller).poles, self._h))
            for process, edges in zip(self._processes, self._edges, strict=True)
        ]
        if is_finer := sum(map(len, self._edges)) > before:
            self._tabulate()
        return is_finer
