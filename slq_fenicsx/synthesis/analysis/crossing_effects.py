"""Bounds on what each crossing of two poles can do to the peak sensitivity and to the cost.

A crossing is left out only if its bound is negligible. docs/synthesis.md derives the bounds.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Indices, Mask
from slq_fenicsx.synthesis.analysis.closed_loop import ClosedLoop
from slq_fenicsx.synthesis.analysis.crossings import (
    FACTOR_SPACING,
    NOTICEABLE,
    Crossings,
    FactorGrid,
    list_crossings,
    resolve_crossings,
)
from slq_fenicsx.synthesis.analysis.displaced_poles import PolePaths
from slq_fenicsx.synthesis.analysis.performance import Performance

_TINY = 1e-300


class _PoleBounds(NamedTuple):
    """Bounds for some poles. Amplitudes are roots of mean squares, relative to the figures.

    Attributes:
        loop_gains: Mₛg, which bounds the relative change of the control by the pole's resonance.
        controls: u, the RMS of the control that the pole's motion causes.
        responses: r, the amplitude that a control of unit RMS causes at the pole's resonance.
        amplitudes: s, the amplitude of the pole's own motion without control.
    """

    loop_gains: Array
    controls: Array
    responses: Array
    amplitudes: Array


class CrossingSearch:
    """Chooses frequency factors at the crossings of a loop, from its residues on the nominal plant.

    The poles are those of the plant's decoupled modes, then those of its triangular block, then the
    controller's, and then the displaced poles of the closed loop. All but the first kind have no
    residue of their own. They are called strong, and get the largest values that any pole can have.

    Args:
        loop: The loop on the nominal plant.
        uncertainty: The factors lie within this of 1.
        peak: The highest sensitivity that has been found so far, which is not its limit.
        displaced: The paths of the displaced poles.
    """

    def __init__(
        self, loop: ClosedLoop, uncertainty: float, peak: float, displaced: PolePaths
    ) -> None:
        system = loop.system
        A, B, C = system.decoupled
        self._system = system
        self._uncertainty = uncertainty
        self._peak = peak
        self._paths = PolePaths.concatenate([_open_loop_paths(loop, uncertainty), displaced])
        self._all = np.arange(len(self._paths.decays))
        self._modes = slice(len(A.diagonal))
        self._is_strong = self._all >= len(A.diagonal)
        if system.timing.sample_time:
            self._decays = 1 - np.abs(A.diagonal)
        else:
            self._decays = -A.diagonal.real
        #: The motion of each mode for a unit of control at its resonance.
        self._input_gains = self._per_pole(np.linalg.norm(B[self._modes], axis=1) / self._decays)
        #: The size of each sensor's reading for a unit of each mode.
        self._output_gains = np.array([self._per_pole(row) for row in np.abs(C[:, self._modes])])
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
        largest_gains = self._loop_gains(self._largest_feedback_gains(), self._all)
        crossings = self._list(self._peak * largest_gains > NOTICEABLE)
        if crossings is None:
            return FactorGrid([], is_exhaustive=False)
        loop_gains = self._loop_gains(self._feedback_gains(crossings), crossings.poles)
        # The envelope may have missed the sharp feature of a strong pole.
        background = np.where(
            self._is_strong[crossings.poles].any(axis=0),
            self._peak,
            np.interp(crossings.omegas, omegas, envelope).clip(min=1.0),
        )
        # By the Neumann series, ‖S‖ ≤ background / (1 − background · the sum of the loop gains).
        denominators = 1 - background * loop_gains.sum(axis=0)
        may_reach_peak = self._peak * denominators < (1 - NOTICEABLE) * background
        effects = np.where(may_reach_peak, background * loop_gains.min(axis=0), 0.0)
        effects[self._changes_residue(crossings)] = np.inf
        return self._resolve(crossings, effects, loop_gains, max_factors)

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
        control_weight, mode_weights = self._amplitude_weights(performances)
        noise = np.abs(self._system.decoupled_W.diagonal()[self._modes])
        mode_rms = self._per_pole(np.sqrt(noise / self._decays))
        largest = reduce(Performance.maximum, performances)
        effort = np.linalg.norm(largest.actuator_rms / np.diag(plant.control_scaling))
        responses = mode_weights * self._input_gains

        def bounds(feedback_gains: Array, poles: Indices) -> _PoleBounds:
            is_strong = self._is_strong[poles]
            controls = np.minimum(self._peak * feedback_gains * mode_rms[poles], effort)
            return _PoleBounds(
                loop_gains=self._peak * self._loop_gains(feedback_gains, poles),
                controls=np.where(is_strong, effort, controls),
                responses=np.where(is_strong, responses.max(), responses[poles]),
                amplitudes=np.where(is_strong, 1.0, (mode_weights * mode_rms)[poles]),
            )

        # Each pole is first paired with one that has the largest of every bound.
        each_pole = bounds(self._largest_feedback_gains(), self._all)
        with_worst = _PoleBounds(*(np.stack(np.broadcast_arrays(b, b.max())) for b in each_pole))
        crossings = self._list(_effect_of_pair(with_worst, 1.0, control_weight) > NOTICEABLE)
        if crossings is None:
            return FactorGrid([], is_exhaustive=False)

        pairs = bounds(self._feedback_gains(crossings), crossings.poles)
        decays = np.abs(self._paths.decays[crossings.poles]).clip(min=_TINY)
        overlaps = decays[::-1] / decays.sum(axis=0)
        effects = _effect_of_pair(pairs, overlaps, control_weight)
        headroom = np.interp(crossings.factors, factors, self._headroom(performances, largest))
        effects[effects < headroom] = 0.0
        effects[self._changes_residue(crossings)] = np.inf
        return self._resolve(crossings, effects, pairs.loop_gains / self._peak, max_factors)

    def _list(self, matters: Mask) -> Crossings | None:
        """The crossings among the poles that matter, and all that change a mode's residue."""
        sample_time = self._system.timing.sample_time
        relevant = np.flatnonzero(matters | self._is_strong)
        crossings = list_crossings(self._paths, relevant, relevant, sample_time)
        others = np.setdiff1d(self._all, relevant)
        with_filters = list_crossings(self._paths, others, self._block_poles, sample_time=0.0)
        if crossings is None or with_filters is None:
            return None
        pairs = zip(crossings, with_filters, strict=True)
        return Crossings(*(np.concatenate(pair, axis=-1) for pair in pairs))

    @property
    def _block_poles(self) -> Indices:
        """The filters' poles, and those of modes that are too near to be decoupled from them."""
        return np.arange(self._modes.stop, len(self._system.poles))

    def _changes_residue(self, crossings: Crossings) -> Mask:
        """Whether a pole meets a filter's before any sampling, where no bound of ours holds."""
        is_with_filter = np.isin(crossings.poles, self._block_poles).any(axis=0)
        return np.asarray(is_with_filter & ~crossings.is_aliased)

    def _resolve(
        self, crossings: Crossings, effects: Array, loop_gains: Array, max_factors: int
    ) -> FactorGrid:
        return resolve_crossings(
            crossings,
            effects,
            loop_gains.max(axis=0),
            peak=self._peak,
            uncertainty=self._uncertainty,
            max_factors=max_factors,
        )

    def _per_pole(self, of_modes: Array) -> Array:
        """Extend values for the decoupled modes by zeros for the other poles."""
        return np.pad(of_modes, (0, len(self._all) - len(of_modes)))

    def _largest_feedback_gains(self) -> Array:
        """A bound on the control for a unit of each mode, at any frequency."""
        return np.asarray(self._sensor_gains.max(axis=0) @ self._output_gains)

    def _feedback_gains(self, crossings: Crossings) -> Array:
        """A bound on the control for a unit of each pole of each crossing, at its frequency."""
        gains = [np.interp(crossings.omegas, self._omegas, gain) for gain in self._sensor_gains.T]
        by_sensor = np.array(gains)[:, None] * self._output_gains[:, crossings.poles]
        return np.asarray(np.sum(by_sensor, axis=0))

    def _loop_gains(self, feedback_gains: Array, poles: Indices) -> Array:
        """g, a bound on each pole's term of KG at resonance. A strong pole may change all of it."""
        return np.where(self._is_strong[poles], 1.0, feedback_gains * self._input_gains[poles])

    def _amplitude_weights(self, performances: Sequence[Performance]) -> tuple[float, Array]:
        """The amplitude that a unit RMS of the control, and of each mode, has in the figures.

        The figures are the cost and the mean squares with a limit, each over its least value.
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
        return float(np.sqrt(control_weight)), self._per_pole(np.sqrt(mode_weights))

    def _headroom(self, performances: Sequence[Performance], largest: Performance) -> Array:
        """Return, for each factor, the least relative rise that takes a figure to its largest."""
        plant = self._system.plant
        figures = np.array([performance.decisive_figures(plant) for performance in performances])
        return np.min(largest.decisive_figures(plant) / figures.clip(min=_TINY), axis=1) - 1


def _open_loop_paths(loop: ClosedLoop, uncertainty: float) -> PolePaths:
    """The poles of the plant and of the controller. Only the structure's move with the factor."""
    poles = np.append(loop.system.poles, loop.controller_poles)
    is_structural = np.pad(loop.system.decoupling.is_structural, (0, len(loop.controller.A)))
    speeds = np.where(is_structural, poles.imag, 0.0)
    # A crossing just outside the uncertainty reaches into it.
    radius = uncertainty + FACTOR_SPACING
    return PolePaths(
        decays=np.abs(poles.real),
        speeds=speeds,
        offsets=poles.imag - speeds,
        starts=np.full(len(poles), 1 - radius),
        ends=np.full(len(poles), 1 + radius),
    )


def _effect_of_pair(pairs: _PoleBounds, overlaps: Array | float, control_weight: float) -> Array:
    """A bound on the relative change of the figures where two poles meet.

    Args:
        pairs: Arrays shaped (2, crossings), so that reversing the first axis gives the partners.
        overlaps: The fraction of each pole's variance that lies in its partner's band.
        control_weight: The amplitude that a control of unit RMS has by its own cost.
    """
    partners = _PoleBounds(*(values[::-1] for values in pairs))
    response = control_weight + pairs.responses.sum(axis=0)
    # Each pole's control drives its partner, which feeds back and so changes that control.
    in_partners_band = pairs.controls * np.sqrt(overlaps)
    added = np.sum(in_partners_band * (partners.responses + partners.loop_gains * response), axis=0)
    # What is added may be in phase with what the two poles cause on their own.
    present = np.minimum(np.sum(pairs.amplitudes + pairs.controls * response, axis=0), 1.0)
    return np.asarray(added * (2 * present + added))
