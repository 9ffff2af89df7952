"""The quadrature on which tuning integrates the cost of several plants, with their tables.

The panels resolve the plants' poles, and the poles of any section that tuning may choose.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Complex, Indices
from slq_fenicsx.synthesis.analysis.closed_loop import ClosedLoop
from slq_fenicsx.synthesis.frequency.grids import (
    aliased_poles,
    gauss_quadrature,
    graded_points,
    refine_near_poles,
)
from slq_fenicsx.synthesis.frequency.stacks import plus_diagonal
from slq_fenicsx.synthesis.frequency.table import FrequencyTable, concatenate_tables, tabulate
from slq_fenicsx.synthesis.reduction.plant import ReducedPlant
from slq_fenicsx.synthesis.reduction.statespace import StateSpace
from slq_fenicsx.synthesis.specification import Timing
from slq_fenicsx.synthesis.tuning.sections import MIN_DAMPING_RATIO, SectionSum

# This far below the lowest mode or tone, a section acts as an integrator, so none need lie lower.
_BAND_BELOW = 30
# The band reaches this factor above the highest mode and tone, so that sections can roll off there.
_BAND_ABOVE = 3
# In continuous time it ends between these multiples of the first mode. They are empirical.
_BAND_TOP_RANGE = (300, 1e4)
# With samples it ends at this multiple of 1/h, which Tustin's rule maps to 94% of Nyquist's.
_SAMPLED_BAND_TOP = 20
# The panels that resolve any section reach this factor beyond both ends of the band.
_BAND_MARGIN = 1.3
# Further panels of an octave each, below the band and above the highest pole, take in the tails.
_OCTAVES_BELOW = 5
_OCTAVES_ABOVE = 12
# The width, in log ω, over which the derivatives of any section count as constant.
_BIN_WIDTH = 0.03
# Near a tone, the width of a bin relative to its distance from the tone's pole.
_TONE_BIN_WIDTH = 0.6
# All frequencies that lie this far below or above the band share one bin.
_LAST_BIN_BELOW = 30
_LAST_BIN_ABOVE = 1e3
# Each refinement tabulates all plants anew, so their number is bounded.
_MAX_REFINEMENTS = 8


class PoleRegion(NamedTuple):
    """Where the poles of sections may lie. Frequencies are warped, if there is a sample time.

    Attributes:
        lowest: The least ω.
        highest: The greatest ω.
        tone_omegas: The frequencies of the tones, which are the sharp poles of the noise's filters.
        tone_zetas: Their damping ratios.
    """

    lowest: float
    highest: float
    tone_omegas: Array
    tone_zetas: Array

    def least_zetas(self, log_omegas: Array) -> Array:
        """The least ζ at each ω. Near a tone it is their relative distance, or the tone's own ζ."""
        distances = np.abs(log_omegas[:, None] - np.log(self.tone_omegas))
        return np.maximum(distances, self.tone_zetas).min(axis=1, initial=MIN_DAMPING_RATIO)


class PeakSamples(NamedTuple):
    """Frequencies of any plant at which only the sensitivity counts, and that plant's G there."""

    omegas: Array
    G: Complex


class Bins(NamedTuple):
    """Groups of neighbouring frequencies, over which the Gauss-Newton Hessian is summed first.

    Attributes:
        omegas: The geometric mean of each bin's warped frequencies.
        members: The indices of the quadrature points, bin after bin.
        starts: Where each bin starts in `members`, and then their total number.
    """

    omegas: Array
    members: Indices
    starts: Indices


class _Quadrature(NamedTuple):
    """The points of all plants, one plant after the other. `starts` ends with their number."""

    omegas: Array
    weights: Array
    starts: Indices
    table: FrequencyTable
    bins: Bins


@dataclass(frozen=True, eq=False)
class FrequencyGrid:
    """The quadrature points of each plant in turn, followed by any peak samples.

    Attributes:
        systems: The plants, which differ in the factor on their natural frequencies.
        region: Where the controller's poles may lie.
        edges: For each plant, the edges of its panels.
        quadrature: The points in those panels, with the plants' data there.
        peak_samples: Further points, whose weight is zero.
        refinements: How often the panels have been adapted to a closed loop.
    """

    systems: list[StateSpace]
    region: PoleRegion
    edges: list[Array]
    quadrature: _Quadrature
    peak_samples: tuple[PeakSamples, ...] = ()
    refinements: int = 0

    @classmethod
    def for_plants(cls, plant: ReducedPlant, timing: Timing, factors: Array) -> Self:
        """The grid for a plant with its natural frequencies multiplied by each factor."""
        systems = [StateSpace(plant, timing, factor) for factor in factors]
        region = _pole_region(plant, timing.sample_time)
        edges = [_panel_edges(system, region) for system in systems]
        return cls(systems, region, edges, _quadrature(systems, edges, region))

    def with_peak_samples(self, samples: PeakSamples) -> Self:
        return replace(self, peak_samples=(*self.peak_samples, samples))

    @property
    def can_be_refined(self) -> bool:
        return self.refinements < _MAX_REFINEMENTS

    def refined_for(self, sections: SectionSum) -> Self:
        """Resolve the closed loop's poles too: a high gain moves them to sharp zeros of G."""
        controller = sections.realise(self.sample_time)
        edges = []
        for system, old_edges in zip(self.systems, self.edges, strict=True):
            poles = aliased_poles(ClosedLoop(system, controller).poles, self.sample_time)
            edges.append(refine_near_poles(old_edges, poles))
        quadrature = self.quadrature
        if sum(map(len, edges)) > sum(map(len, self.edges)):
            quadrature = _quadrature(self.systems, edges, self.region)
        return replace(self, edges=edges, quadrature=quadrature, refinements=self.refinements + 1)

    def __len__(self) -> int:
        return len(self.omegas)

    @property
    def sample_time(self) -> float:
        return self.systems[0].timing.sample_time

    @property
    def bins(self) -> Bins:
        return self.quadrature.bins

    @property
    def plant_starts(self) -> Indices:
        """Where each plant's points start, and then where the peak samples do."""
        return self.quadrature.starts

    @cached_property
    def omegas(self) -> Array:
        further = [samples.omegas for samples in self.peak_samples]
        return np.concatenate([self.quadrature.omegas, *further])

    @cached_property
    def warped_omegas(self) -> Array:
        """The frequencies at which to evaluate the continuous-time sections."""
        return tustin_warp(self.omegas, self.sample_time)

    @cached_property
    def weights(self) -> Array:
        """The quadrature weights, which include the factor 1/2π."""
        return np.pad(self.quadrature.weights, (0, len(self) - len(self.quadrature.weights)))

    @cached_property
    def plant_indices(self) -> Indices:
        """The plant of each point. Peak samples, which have no weight, count with the first."""
        indices = np.repeat(np.arange(len(self.systems)), np.diff(self.plant_starts))
        return np.pad(indices, (0, len(self) - len(indices)))

    @cached_property
    def table(self) -> FrequencyTable:
        """The data at all points. The cost includes α‖u‖², and the goals are those with limits."""
        table = self.quadrature.table
        for samples in self.peak_samples:
            table = table.with_zero_cost_rows(samples.G)
        return table


def tustin_warp(omegas: Array, sample_time: float) -> Array:
    """The frequencies at which a controller responds as its Tustin discretisation does at ω."""
    if not sample_time:
        return omegas
    return 2 / sample_time * np.tan(sample_time * omegas / 2)


def _pole_region(plant: ReducedPlant, sample_time: float) -> PoleRegion:
    noise_poles = np.concatenate([channel.filter.poles for channel in plant.channels.noise])
    noise_poles = aliased_poles(noise_poles, sample_time)
    tones = np.unique(noise_poles[noise_poles.imag < MIN_DAMPING_RATIO * noise_poles.real])
    tone_omegas = tustin_warp(tones.real, sample_time)
    first_mode = plant.omegas[0]
    if sample_time:
        top = _SAMPLED_BAND_TOP / sample_time
    else:
        least, most = _BAND_TOP_RANGE
        top = np.clip(_BAND_ABOVE * plant.omegas[-1], least * first_mode, most * first_mode)
    return PoleRegion(
        lowest=tone_omegas.min(initial=first_mode) / _BAND_BELOW,
        highest=(_BAND_ABOVE * tone_omegas).max(initial=top),
        tone_omegas=tone_omegas,
        tone_zetas=tones.imag / tones.real,
    )


def _panel_edges(system: StateSpace, region: PoleRegion) -> Array:
    """Panels that are narrow enough for the poles of any section, and for the plant's own."""
    log_low = np.log(region.lowest / _BAND_MARGIN)
    log_high = np.log(_BAND_MARGIN * region.highest)
    in_band = np.exp(np.arange(log_low, log_high, MIN_DAMPING_RATIO))
    highest_pole = np.abs(system.poles.imag).max()
    octaves = int(np.log2(max(highest_pole / region.highest, 1.0))) + _OCTAVES_ABOVE
    below = in_band[0] / 2.0 ** np.arange(_OCTAVES_BELOW, 0, -1)
    above = in_band[-1] * 2.0 ** np.arange(1, octaves)
    edges = np.concatenate([[0], below, in_band, above])
    h, delay = system.timing
    if h:
        unwarped = 2 / h * np.arctan(h * edges / 2)
        # The delay and the hold turn the phase by at most π/4 in each of these panels.
        even = np.linspace(0, np.pi / h, 4 * (delay + 1) + 1)
        edges = np.union1d(unwarped, even)
    return refine_near_poles(edges, aliased_poles(system.poles, h))


def _quadrature(
    systems: Sequence[StateSpace], edges: Sequence[Array], region: PoleRegion
) -> _Quadrature:
    plant = systems[0].plant
    points, weights = zip(*map(gauss_quadrature, edges), strict=True)
    table = concatenate_tables(
        [
            tabulate(system, omegas, plant.limited_goals)
            for system, omegas in zip(systems, points, strict=True)
        ]
    )
    cost = table.cost._replace(Pi=plus_diagonal(table.cost.Pi, plant.alpha))
    omegas = np.concatenate(points)
    return _Quadrature(
        omegas=omegas,
        weights=np.concatenate(weights),
        starts=np.cumsum([0, *map(len, points)]),
        table=table._replace(cost=cost),
        bins=_bins(tustin_warp(omegas, systems[0].timing.sample_time), region),
    )


def _bins(omegas: Array, region: PoleRegion) -> Bins:
    """Group warped frequencies into bins of equal width in log ω, and narrower ones near tones."""
    logs = np.log(omegas.clip(region.lowest / _LAST_BIN_BELOW, region.highest * _LAST_BIN_ABOVE))
    radii = np.full(len(region.tone_omegas), 2 * _BIN_WIDTH)
    cuts = graded_points(np.log(region.tone_omegas), region.tone_zetas, radii, _TONE_BIN_WIDTH)
    labels = np.floor(logs / _BIN_WIDTH) + np.searchsorted(cuts, logs)
    members = np.argsort(labels, kind="stable")
    _, firsts = np.unique(labels[members], return_index=True)
    starts = np.append(firsts, len(omegas))
    log_sums = np.add.reduceat(np.log(omegas[members]), firsts)
    return Bins(np.exp(log_sums / np.diff(starts)), members, starts)
