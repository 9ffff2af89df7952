"""A controller throughout the uncertainty, on one basis."""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Complex
from slq_fenicsx.signals.linear import Linear
from slq_fenicsx.solvers.settings import Progress
from slq_fenicsx.synthesis.demands import Demands
from slq_fenicsx.synthesis.loop import Loop, Sensitivity, as_rates
from slq_fenicsx.synthesis.modal import ModalRig
from slq_fenicsx.synthesis.sections import LEAST_DAMPING
from slq_fenicsx.synthesis.stacks import norms, times
from slq_fenicsx.synthesis.statespace import StateSpace

_MOST_PLANTS, _SUMMIT_HALVINGS, _SUMMITS = 400, 5, 3
# A mode that cannot reach this loop gain cannot upset the loop, wherever it is folded to.
_HARMLESS_GAIN = 0.2
# Of the peak: how far it may still rise between the plants that were tried.
_SETTLED = 1e-3


def spacing_for(model: ModalRig, controller: Linear, demands: Demands) -> float:
    """Of the factors on the frequencies, so that the loop changes little from one to the next.

    A plant's response shifts as a whole, so the loop changes no faster than the controller does.
    But sampling folds a high mode, which then sweeps past the controller's poles many times faster.
    """
    h, loop = demands.timing.sample_time, Loop(StateSpace(model, demands.timing), controller)
    poles = as_rates(np.linalg.eigvals(controller.A), h)
    ringing = poles[poles.imag > 0]
    spacing = float(np.min(np.abs(ringing.real) / np.abs(ringing), initial=LEAST_DAMPING)) / 4
    if h:
        (A, B, C), modes = loop.process.diagonal, loop.process.eigenvectors.poles
        strongest = norms(controller.response(loop.process.points(loop.grid(False)))).max()
        gains = strongest * np.linalg.norm(B, axis=1) * np.linalg.norm(C, axis=0) / (1 - np.abs(A))
        folds = modes[
            (gains > _HARMLESS_GAIN) & ((1 + demands.uncertainty) * modes.imag > np.pi / h)
        ]
        widths = np.abs(poles.real).min(initial=1 / (h * (1 + demands.timing.delay))) - folds.real
        spacing = float(np.min(widths / folds.imag / 2, initial=spacing))
    return spacing


@dataclass(frozen=True)
class Sweep:
    """
    Attributes:
        unstable: The factors on the frequencies at which the loop was found unstable.
        curves: ‖S‖ for each factor that was tried.
        thorough: Whether those lie as close as they should.
    """

    unstable: list[float]
    curves: dict[float, Sensitivity]
    thorough: bool

    def worst(self, count: int) -> list[float]:
        """The factors with the highest peaks."""
        return sorted(self.curves, key=lambda factor: -self.curves[factor].sizes.max())[:count]

    @property
    def peak(self) -> float:
        return float(max(1.0, *(curve.sizes.max() for curve in self.curves.values())))

    def above(self, size: float) -> tuple[Array, Complex]:
        """The rates at which ‖S‖ is larger on some plant, and G there."""
        curves = self.curves.values()
        parts = [(rates[sizes > size], G[sizes > size]) for rates, sizes, G, _ in curves]
        rates, G = map(np.concatenate, zip(*parts, strict=True))
        return rates, G


def sweep(
    model: ModalRig, controller: Linear, demands: Demands
) -> Generator[Progress, None, Sweep]:
    """The peak and the stability.

    Poles decide on the given plant, at both ends, at the peak, and wherever the Nyquist curve winds
    otherwise than on the given plant. ‖S‖ is infinite at the edge of any unstable range, so the
    search closes in on its summits.
    """
    spacing, finest = (
        spacing_for(model, controller, demands),
        2 * demands.uncertainty / _MOST_PLANTS,
    )
    found, decided = Sweep([], {}, spacing >= finest), set[float]()
    factors = demands.factors(max(spacing, finest, 1e-12)).tolist()

    def look(factor: float, by_poles: bool) -> None:
        loop = Loop(StateSpace(model, demands.timing, factor), controller)
        if not by_poles:
            found.curves[factor] = curve = loop.sensitivity(with_own_poles=False)
            if abs(curve.half_turns - found.curves[1.0].half_turns) < 0.5:
                return
        if factor not in decided:
            decided.add(factor)
            found.unstable.extend([] if loop.stable else [factor])
            found.curves[factor] = loop.sensitivity(with_own_poles=True)

    for factor in (1.0, factors[0], factors[-1]):
        look(factor, by_poles=True)
    for _ in range(_SUMMIT_HALVINGS + 1):
        for factor in (factor for factor in factors if factor not in found.curves):
            if len(found.unstable) >= _SUMMITS:
                return found
            yield Progress("checking the loop", len(found.curves))
            look(factor, by_poles=False)
        factors = _around_summits(found)
    look(found.worst(1)[0], by_poles=True)
    return found


def _around_summits(found: Sweep) -> list[float]:
    factors = np.sort(list(found.curves))
    peaks = np.pad([found.curves[factor].sizes.max() for factor in factors], 1, "edge")
    higher = np.maximum(peaks[:-2], peaks[2:])
    rise = peaks[1:-1] - np.minimum(peaks[:-2], peaks[2:])
    # On a parabola, the summit is at most an eighth of that rise above the best sample.
    doubtful = (peaks[1:-1] >= higher) & (peaks[1:-1] + rise / 8 > (1 + _SETTLED) * peaks.max())
    summits = np.flatnonzero(doubtful)[np.argsort(-peaks[1:-1][doubtful])[:_SUMMITS]]
    middles = (factors[1:] + factors[:-1]) / 2
    return sorted({float(m) for k in summits for m in middles[max(k - 1, 0) : k + 1]})


def spillover(fine: Loop, coarse: StateSpace) -> float:
    """The loop gain of what two bases disagree on. Below 1, that cannot destabilise it."""
    rates = np.union1d(fine.grid(False), Loop(coarse, fine.controller).grid(False))
    S, K, G = fine.at(rates)
    return float(norms(times(S, K, G - coarse.response(rates))).max())


def agreed_up_to(fine: StateSpace, coarse: StateSpace) -> float:
    """The rate below which every pole on the smaller basis is one on the larger too."""
    ours, theirs = fine.eigenvectors.poles, coarse.eigenvectors.poles
    theirs = theirs[np.argsort(np.abs(theirs))]
    misses = np.abs(theirs[:, None] - ours).min(axis=1)
    agree = np.logical_and.accumulate(misses <= 1e-3 * np.abs(theirs) + 0.1 * np.abs(theirs.real))
    return float(min(np.abs(theirs[agree]).max(initial=0.0), coarse.model.rates[-1]))
