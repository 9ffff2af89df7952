"""The frequency factors at which two poles meet, so that the loop can change abruptly.

A mode meets a sharp pole of the controller or of a filter. With a sample time h it also meets other
modes, and its own mirror image, wherever f(ωⱼ ± ωₖ)h is a multiple of 2π. The controller couples
the two, in a band of factors f as wide as the sum of their decay rates over |ωⱼ ± ωₖ|.

This module lists the crossings, estimates the effect of each, and gives factors that resolve those
that matter. docs/synthesis.md has each estimate, and says which are heuristics.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Indices, Mask
from slq_fenicsx.synthesis.analysis.closed_loop import ClosedLoop
from slq_fenicsx.synthesis.analysis.performance import Performance
from slq_fenicsx.synthesis.frequency.grids import aliased_poles, enumerate_groups, graded_points
from slq_fenicsx.synthesis.tuning.sections import MIN_DAMPING_RATIO

#: The spacing of the factors where nothing crosses. It resolves the poles of tuned sections.
FACTOR_SPACING = MIN_DAMPING_RATIO / 4
# A crossing that changes a figure by less than the accuracy of the costs is not resolved.
_NOTICEABLE = 1e-3
# The estimates for the cost and the RMS are not bounds, so they get empirical safety factors: one
# in deciding which crossings are considered, and a smaller one in deciding which are resolved.
_SAFETY = 4
_RESOLVING_SAFETY = 2
# Aliasing lowers a frequency. One that keeps more than this fraction has not been aliased.
_UNALIASED = 0.99
# More crossings than this would not fit in memory, and could not be resolved anyway.
_MAX_CROSSINGS = 1_000_000
# The spacing near a crossing is 1/Mₛ of the distance to it, within this range.
_SPACING_RANGE = (0.2, 0.5)
_TINY = 1e-300


class FactorGrid(NamedTuple):
    """Further frequency factors, and whether they resolve every crossing that could matter."""

    factors: list[float]
    is_exhaustive: bool


class _Crossings(NamedTuple):
    """A list of crossings.

    Attributes:
        poles: The indices of the two poles, shaped (2, crossings). The first is a mode's.
        factors: The frequency factor at which they meet.
        widths: The half-width of the crossing, in that factor.
        omegas: The aliased frequency at which they meet.
    """

    poles: Indices
    factors: Array
    widths: Array
    omegas: Array


class _Effects(NamedTuple):
    """Estimates for some poles, of which docs/synthesis.md has the symbols.

    Attributes:
        loop_gains: g, the loop gain at resonance.
        controls: u, the RMS of the control that the pole's motion causes.
        responses: r, where r²/2 is the relative change of the figures for a control of unit RMS.
        contributions: s, where s²/2 is the fraction of the figures that the pole's mode causes.
    """

    loop_gains: Array
    controls: Array
    responses: Array
    contributions: Array


class CrossingSearch:
    """The crossings of a loop, from its poles and residues on the nominal plant.

    The poles are those of the plant's decoupled modes, then those of its triangular block, then the
    controller's. The last two kinds have no residue of their own. They are called strong, and are
    taken to have the loop gain 1 and to cause all of the control.

    `peak` is the highest sensitivity that has been found so far, and not its limit.
    """

    def __init__(self, loop: ClosedLoop, uncertainty: float, peak: float) -> None:
        system = loop.system
        A, B, C = system.decoupled
        self._system = system
        self._uncertainty = uncertainty
        self._peak = peak
        self._poles = np.append(system.poles, loop.controller_poles)
        self._modes = slice(len(A.diagonal))
        self._is_strong = np.arange(len(self._poles)) >= len(A.diagonal)
        self._is_structural = np.pad(system.decoupling.is_structural, (0, len(loop.controller.A)))
        if system.timing.sample_time:
            self._decays = 1 - np.abs(A.diagonal)
        else:
            self._decays = -A.diagonal.real
        #: The amplitude of each mode for a unit of control at its resonance.
        self._input_gains = self._per_pole(np.linalg.norm(B[self._modes], axis=1) / self._decays)
        #: The size of each sensor's reading for a unit of each mode.
        self._output_gains = np.pad(
            np.abs(C[:, self._modes]), ((0, 0), (0, len(self._poles) - len(A.diagonal)))
        )
        self._omegas = loop.frequency_grid()
        #: The controller's gain from each sensor, at those frequencies.
        self._sensor_gains = np.linalg.norm(loop.controller_response(self._omegas), axis=1)

    def factors_for_peak(self, omegas: Array, envelope: Array, max_factors: int) -> FactorGrid:
        """Resolve the crossings that could raise the peak sensitivity.

        Args:
            omegas: Ascending frequencies.
            envelope: The largest ‖S‖ at each of them, over the factors tried so far.
            max_factors: The most factors to return.
        """
        largest_effects = self._peak * self._largest_feedback_gains() * self._input_gains
        crossings = self._list(self._is_strong | (largest_effects > _NOTICEABLE))
        if crossings is None:
            return FactorGrid([], is_exhaustive=False)
        loop_gains = self._loop_gains(self._feedback_gains(crossings), crossings.poles)
        background = np.interp(crossings.omegas, omegas, envelope).clip(min=1.0)
        # By the Neumann series, ‖S‖ ≤ background / (1 − background · the sum of the loop gains).
        denominators = 1 - background * loop_gains.sum(axis=0)
        may_reach_peak = self._peak * denominators < (1 - _NOTICEABLE) * background
        # The change is of first order in the weaker pole. The ½ is a heuristic.
        effects = np.where(may_reach_peak, background * loop_gains.min(axis=0), 0.0) / 2
        return self._resolve(crossings, effects, loop_gains.max(axis=0), max_factors)

    def factors_for_performance(
        self, factors: Array, performances: Sequence[Performance], max_factors: int
    ) -> FactorGrid:
        """Resolve the crossings that could raise the worst cost, or an RMS that has a limit.

        Args:
            factors: The ascending factors that have been tried.
            performances: The loop's performance at each of them.
            max_factors: The most factors to return.
        """
        plant = self._system.plant
        control_weight, mode_weights = self._relative_weights(performances)
        noise = np.abs(self._system.decoupled_W.diagonal()[self._modes])
        mode_rms = self._per_pole(np.sqrt(noise / self._decays))
        largest = reduce(Performance.maximum, performances)
        effort = np.linalg.norm(largest.actuator_rms / np.diag(plant.control_scaling))

        def estimate(feedback_gains: Array, poles: Indices) -> _Effects:
            is_strong = self._is_strong[poles]
            loop_gains = self._loop_gains(feedback_gains, poles)
            controls = np.minimum(self._peak * feedback_gains * mode_rms[poles], effort)
            return _Effects(
                loop_gains=loop_gains,
                controls=np.where(is_strong, effort, controls),
                responses=(mode_weights * self._input_gains)[poles] / (1 + loop_gains),
                contributions=np.where(
                    is_strong, 1.0, np.minimum((mode_weights * mode_rms)[poles], 1.0)
                ),
            )

        each_pole = estimate(self._largest_feedback_gains(), np.arange(len(self._poles)))
        largest_effects = _effect_with_any_partner(each_pole, control_weight, effort)
        crossings = self._list(self._is_strong | (largest_effects > _NOTICEABLE / _SAFETY))
        if crossings is None:
            return FactorGrid([], is_exhaustive=False)

        pairs = estimate(self._feedback_gains(crossings), crossings.poles)
        decays = np.abs(self._poles[crossings.poles].real).clip(min=_TINY)
        effects = _effect_of_pair(pairs, decays, control_weight)
        # A filter's sharp pole on a mode may change the figures by their own size.
        effects = np.where(self._is_with_filter(crossings), effects + 1, effects)
        headroom = np.interp(crossings.factors, factors, self._headroom(performances, largest))
        effects = np.where(_SAFETY * effects > headroom, effects, 0.0)
        effects = _RESOLVING_SAFETY * effects
        return self._resolve(crossings, effects, pairs.loop_gains.max(axis=0), max_factors)

    def _per_pole(self, of_modes: Array) -> Array:
        """Extend values for the decoupled modes by zeros for the other poles."""
        return np.pad(of_modes, (0, len(self._poles) - len(of_modes)))

    def _largest_feedback_gains(self) -> Array:
        """A bound on the control for a unit of each mode, at any frequency."""
        return np.asarray(self._sensor_gains.max(axis=0) @ self._output_gains)

    def _feedback_gains(self, crossings: _Crossings) -> Array:
        """A bound on the control for a unit of each pole of each crossing, at its frequency."""
        gains = [np.interp(crossings.omegas, self._omegas, gain) for gain in self._sensor_gains.T]
        by_sensor = np.array(gains)[:, None] * self._output_gains[:, crossings.poles]
        return np.asarray(np.sum(by_sensor, axis=0))

    def _loop_gains(self, feedback_gains: Array, poles: Indices) -> Array:
        return np.where(self._is_strong[poles], 1.0, feedback_gains * self._input_gains[poles])

    def _relative_weights(self, performances: Sequence[Performance]) -> tuple[float, Array]:
        """The weights w_u of the control and wⱼ of each pole in the sum of the figures.

        A unit of the control's mean square adds w_u to that sum, and one of a pole's adds wⱼ². The
        figures are the cost and the mean squares with a limit, each over its least value.
        """
        system = self._system
        plant = system.plant
        least = reduce(Performance.minimum, performances)
        twice_cost = 2 * least.cost if least.cost > 0 else np.inf
        squares = least.rms**2
        squares = np.where(plant.is_limited & (squares > 0), squares, np.inf)
        control_squares, goal_squares = np.split(squares, [plant.actuator_count])
        control_weight = plant.alpha / twice_cost
        control_weight += float(np.diag(plant.control_scaling) ** 2 @ (1 / control_squares))

        mode_weights = np.zeros(len(self._decays))
        for goal, square in [(None, twice_cost), *enumerate(goal_squares)]:
            if square < np.inf:
                Q = system.decoupled_form(goal).Q
                mode_weights += np.abs(Q.diagonal()[self._modes]) / square
        # A mode has two conjugate poles.
        return control_weight, self._per_pole(np.sqrt(2 * mode_weights))

    def _is_with_filter(self, crossings: _Crossings) -> Mask:
        """Whether a mode meets a filter's pole without aliasing, which needs no controller."""
        modes, partners = crossings.poles
        is_filter = self._is_strong[partners] & (partners < len(self._system.poles))
        is_unaliased = crossings.omegas > _UNALIASED * self._poles[modes].imag * crossings.factors
        return np.asarray(is_filter & is_unaliased)

    def _headroom(self, performances: Sequence[Performance], largest: Performance) -> Array:
        """The least relative rise, at each factor, by which a figure would exceed its largest."""
        plant = self._system.plant
        figures = np.array([performance.decisive_figures(plant) for performance in performances])
        return np.min(largest.decisive_figures(plant) / figures.clip(min=_TINY), axis=1) - 1

    def _list(self, matters: Mask) -> _Crossings | None:
        """The crossings of these poles that the usual spacing misses. None if there are too many.

        With the factor f, a pole's frequency is f·speed + offset, and one of those two is zero.
        """
        poles = self._poles
        speeds = np.where(self._is_structural, poles.imag, 0.0)
        offsets = poles.imag - speeds
        j, k = np.meshgrid(np.flatnonzero(matters & (speeds > 0)), np.flatnonzero(matters))
        relative_speeds = speeds[j] - speeds[k]
        is_narrow = np.abs(poles[j].real + poles[k].real) < 2 * FACTOR_SPACING * relative_speeds
        # The mirror image of a pair meets at the same factor, so the faster mode comes first.
        is_listed = is_narrow & (speeds[j] >= -speeds[k])
        j = j[is_listed]
        k = k[is_listed]
        relative_speeds = relative_speeds[is_listed]

        # They meet where the difference of their frequencies is a multiple of the sampling one.
        reach = self._uncertainty + FACTOR_SPACING
        least_difference = relative_speeds * (1 - reach) - offsets[k]
        most_difference = relative_speeds * (1 + reach) - offsets[k]
        h = self._system.timing.sample_time
        if h:
            sampling_omega = 2 * np.pi / h
            first_multiples = np.ceil(least_difference / sampling_omega)
            counts = np.floor(most_difference / sampling_omega) - first_multiples + 1
        else:
            sampling_omega = 0.0
            first_multiples = np.zeros(len(j))
            counts = np.where((least_difference <= 0) & (most_difference >= 0), 1.0, 0.0)
        if counts.sum() > _MAX_CROSSINGS:
            return None

        pairs, positions = enumerate_groups(counts.astype(int))
        j = j[pairs]
        k = k[pairs]
        relative_speeds = relative_speeds[pairs]
        multiples = first_multiples[pairs] + positions
        factors = (sampling_omega * multiples + offsets[k]) / relative_speeds
        return _Crossings(
            poles=np.array([j, k]),
            factors=factors,
            widths=(np.abs(poles[j].real) + np.abs(poles[k].real)) / relative_speeds,
            omegas=aliased_poles(1j * factors * speeds[j], h).real,
        )

    def _resolve(
        self, crossings: _Crossings, effects: Array, loop_gains: Array, max_factors: int
    ) -> FactorGrid:
        """Grade factors around each noticeable crossing. If they are too many, drop the weakest.

        Feedback moves a pole by up to its loop gain times its width, which sets the radius. With
        the peak Mₛ it also widens the pole by about 1/Mₛ of that shift, which sets the spacing.
        Both are heuristics.
        """
        spacing = float(np.clip(1 / self._peak, *_SPACING_RANGE))
        threshold = _NOTICEABLE
        while True:
            chosen = effects > threshold
            widths = crossings.widths[chosen]
            radii = np.minimum(2 * (1 + loop_gains[chosen]) * widths, FACTOR_SPACING / spacing)
            factors = graded_points(crossings.factors[chosen], widths, radii, spacing)
            factors = factors[np.abs(factors - 1) < self._uncertainty]
            if len(factors) <= max_factors:
                return FactorGrid(factors.tolist(), is_exhaustive=threshold == _NOTICEABLE)
            threshold *= 2


def _effect_of_pair(pairs: _Effects, decays: Array, control_weight: float) -> Array:
    """A heuristic for the relative change of the figures where two poles meet.

    The arrays are shaped (2, crossings), so reversing the first axis gives each pole's partner.
    """
    partners = _Effects(*(values[::-1] for values in pairs))
    # The fraction of each pole's variance that lies in its partner's band.
    overlaps = decays[::-1] / decays.sum(axis=0)
    # Each pole's control drives its partner, and that motion adds to the partner's own.
    driven = pairs.controls * partners.responses * np.sqrt(overlaps)
    effects = driven * (driven + partners.contributions)
    # The partner also changes the feedback on the pole, and so its motion and its control.
    own_part = pairs.contributions**2 * np.minimum(pairs.loop_gains, 1.0)
    own_part = own_part + control_weight * pairs.controls * pairs.controls.sum(axis=0)
    effects += own_part * np.minimum(partners.loop_gains, 1.0) * overlaps
    return np.asarray(effects.sum(axis=0))


def _effect_with_any_partner(poles: _Effects, control_weight: float, effort: float) -> Array:
    """A heuristic for the largest `_effect_of_pair` of each pole, with any partner."""
    driven = poles.responses * effort
    effects = driven * (driven + poles.contributions)
    effects += poles.controls * (poles.responses.max() + control_weight * effort)
    effects += (
        np.minimum(poles.loop_gains, 1.0) * control_weight * effort**2 + poles.contributions**2
    )
    return effects
