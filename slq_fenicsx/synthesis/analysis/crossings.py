"""The factors on the frequencies at which two poles meet, and the loop can change abruptly.

A mode meets a sharp pole of the controller or of a filter. With a sample time h it also meets other
modes, and its own mirror image, wherever f(ωⱼ ± ωₖ)h is a multiple of 2π. The controller couples
the two, in a band of f as wide as their decay rates over |ωⱼ ± ωₖ|.

The loop moves the poles too. But with the peak M, it widens a pole by about 1/M of the way that it
moves it, so a grid that coarsens slowly enough away from the plant's own crossing resolves it.
"""

from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Indices, Mask
from slq_fenicsx.synthesis.analysis.closed_loop import Loop
from slq_fenicsx.synthesis.frequency.grids import around, folded
from slq_fenicsx.synthesis.tuning.sections import LEAST_DAMPING

#: Of the factors, where nothing crosses.
SPACING = LEAST_DAMPING / 4
# What changes a figure by less than this share of it is let pass.
_NOTICEABLE = 1e-3
_MOST_LISTED = 1_000_000


class Grid(NamedTuple):
    """Further factors, and whether they cover every crossing that could matter."""

    factors: list[float]
    is_whole: bool


class _Listed(NamedTuple):
    """For each crossing: its two poles, the factor, the width in it, and their folded rate."""

    poles: Indices
    factors: Array
    widths: Array
    rates: Array

    def only(self, chosen: Mask) -> "_Listed":
        return _Listed(
            self.poles[:, chosen], self.factors[chosen], self.widths[chosen], self.rates[chosen]
        )


class Crossings:
    """From the loop on the plant as given.

    Poles outside the diagonal, as the controller's and the filters' are, count as strong.
    """

    def __init__(self, loop: Loop, uncertainty: float, peak: float) -> None:
        self._loop = loop
        self._uncertainty = uncertainty
        self._peak = peak
        process = loop.process
        self._h = loop.process.timing.sample_time
        A, B, C = process.diagonal
        self._poles = np.append(process.poles, loop.controller_poles)
        self._moves = np.pad(process.decoupled.moves, (0, len(loop.controller.A)))
        self._modes = modes = len(A.diagonal)
        self._decays = 1 - np.abs(A.diagonal) if self._h else -A.diagonal.real
        self._reach = self._padded(np.linalg.norm(B[:modes], axis=1) / self._decays)
        self._seen = np.pad(np.abs(C[:, :modes]), ((0, 0), (0, len(self._poles) - modes)))
        self._rates = loop.grid(with_own_poles=False)
        self._gains = np.linalg.norm(loop.controller.response(process.points(self._rates)), axis=1)

    def _padded(self, of_modes: Array, of_others: float = 0.0) -> Array:
        return np.pad(of_modes, (0, len(self._poles) - self._modes), constant_values=of_others)

    def _heard(self, crossings: _Listed | None = None) -> Array:
        """The size of the control for a unit of each pole: at its crossings, or at the most."""
        if crossings is None:
            return np.asarray(self._gains.max(axis=0) @ self._seen)
        gains = np.array([np.interp(crossings.rates, self._rates, g) for g in self._gains.T])
        return np.asarray(np.sum(gains[:, None] * self._seen[:, crossings.poles], axis=0))

    def for_the_peak(self, rates: Array, background: Array, most: int) -> Grid:
        """`background` is the largest ‖S‖ at those rates so far."""
        strong = np.arange(len(self._poles)) >= self._modes
        found = self._listed(strong | (self._peak * self._heard() * self._reach > _NOTICEABLE))
        if found is None:
            return Grid([], False)
        gains = np.where(strong[found.poles], 1.0, self._heard(found) * self._reach[found.poles])
        there = np.interp(found.rates, rates, background).clip(min=1.0)
        could_pass = self._peak * (1 - there * gains.sum(axis=0)) < (1 - _NOTICEABLE) * there
        strengths = there * gains.min(axis=0) * could_pass
        return self._grid(found, strengths / 2, gains.max(axis=0), most)

    def for_the_figures(self, wanted: Mask, factors: Array, figures: Array, most: int) -> Grid:
        """`figures` are those of the loop at some factors, of which some are wanted."""
        process = self._loop.process
        model = self._loop.process.model
        p = len(model.to_controls)
        modes = self._modes
        least = figures.min(axis=0)
        # What a unit of each mode's mean square, and of the control's, adds to the wanted figures.
        squares = np.append(2 * least[0], least[1:] ** 2)
        squares = np.where(wanted & (squares > 0), squares, np.inf)
        of_control = model.alpha / squares[0] + np.diag(model.to_controls) ** 2 @ (
            1 / squares[1 : 1 + p]
        )
        of_modes = sum(
            np.abs(process.diagonal_square(k).Q.diagonal()[:modes]) / square
            for k, square in enumerate(np.delete(squares, np.s_[1 : 1 + p]))
            if square < np.inf
        )
        felt = self._padded(np.sqrt(2 * of_modes + np.zeros(modes)))
        sizes = self._padded(
            np.sqrt(np.abs(process.diagonal_noise.diagonal()[:modes]) / self._decays)
        )
        strong = np.arange(len(self._poles)) >= modes
        effort = np.linalg.norm(figures[:, 1 : 1 + p].max(axis=0) / np.diag(model.to_controls))

        def effects(heard: Array, poles: Indices) -> tuple[Array, Array, Array, Array]:
            """The control that a pole causes, its effect for a unit of control, gain and share."""
            gains = np.where(strong[poles], 1.0, heard * self._reach[poles])
            causes = np.where(
                strong[poles], effort, np.minimum(self._peak * heard * sizes[poles], effort)
            )
            shares = np.where(strong[poles], 1.0, np.minimum((felt * sizes)[poles], 1.0))
            return causes, (felt * self._reach)[poles] / (1 + gains), gains, shares

        causes, answers, gains, shares = effects(self._heard(), np.arange(len(self._poles)))
        driven = answers * effort
        utmost = driven * (driven + shares) + causes * (answers.max() + of_control * effort)
        utmost += np.minimum(gains, 1.0) * of_control * effort**2 + shares**2
        if (found := self._listed(strong | (utmost > _NOTICEABLE / 4))) is None:
            return Grid([], False)
        causes, answers, gains, shares = effects(self._heard(found), found.poles)
        # Of each pole's band, so much lies within the other's.
        decays = np.abs(self._poles[found.poles].real).clip(min=1e-300)
        overlap = decays[::-1] / decays.sum(axis=0)
        driven = causes * answers[::-1] * np.sqrt(overlap)
        strengths = driven * (driven + shares[::-1])
        through_gain = shares**2 * np.minimum(gains, 1.0) + of_control * causes * causes.sum(axis=0)
        strengths += through_gain * np.minimum(gains[::-1], 1.0) * overlap
        # A filter's pole drives or reads a mode without any controller.
        is_filter = strong & (np.arange(len(strong)) < len(process.poles))
        direct = is_filter[found.poles[1]] & (
            found.rates > 0.99 * self._poles[found.poles[0]].imag * found.factors
        )
        headroom = (
            np.min(figures.max(axis=0)[wanted] / figures[:, wanted].clip(min=1e-300), axis=1) - 1
        )
        strengths = strengths.sum(axis=0) + direct
        strengths *= 4 * strengths > np.interp(found.factors, factors, headroom)
        return self._grid(found, 2 * strengths, gains.max(axis=0), most)

    def _listed(self, matters: Mask) -> _Listed | None:
        """Those too narrow for the usual spacing. None if there are too many."""
        poles = self._poles
        speeds = self._poles.imag * self._moves
        j, k = np.meshgrid(np.flatnonzero(matters & (speeds > 0)), np.flatnonzero(matters))
        closing = speeds[j] - speeds[k]
        narrow = (np.abs(poles[j].real + poles[k].real) < 2 * SPACING * closing) & (
            speeds[j] >= -speeds[k]
        )
        j = j[narrow]
        k = k[narrow]
        closing = closing[narrow]
        standing = (poles.imag - speeds)[k]
        edge = self._uncertainty + SPACING
        turn = 2 * np.pi / self._h if self._h else 0.0
        low, high = (closing * (1 + side * edge) - standing for side in (-1, 1))
        first = np.ceil(low / turn) if turn else 0 * low
        counts = np.floor(high / turn) - first + 1 if turn else (low <= 0) & (high >= 0)
        if counts.sum() > _MOST_LISTED:
            return None
        counts = counts.astype(int)
        pair = np.repeat(np.arange(len(j)), counts)
        turns = first[pair] + np.arange(len(pair)) - (np.cumsum(counts) - counts)[pair]
        j = j[pair]
        k = k[pair]
        closing = closing[pair]
        factors = (turn * turns + standing[pair]) / closing
        widths = (np.abs(poles[j].real) + np.abs(poles[k].real)) / closing
        return _Listed(
            np.array([j, k]), factors, widths, folded(1j * factors * speeds[j], self._h).real
        )

    def _grid(self, found: _Listed, strengths: Array, gains: Array, most: int) -> Grid:
        """If there would be too many factors, it leaves out the weakest crossings."""
        least = _NOTICEABLE
        share = float(np.clip(1 / self._peak, 0.2, 0.5))
        while True:
            some = found.only(chosen := strengths > least)
            reaches = np.minimum(2 * (1 + gains[chosen]) * some.widths, SPACING / share)
            factors = around(some.factors, some.widths, reaches, share)
            factors = factors[np.abs(factors - 1) < self._uncertainty]
            if len(factors) <= most:
                return Grid(factors.tolist(), least == _NOTICEABLE)
            least *= 2
