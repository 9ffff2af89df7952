"""The robustness analysis of a controller, on ever larger bases until two of them agree."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from slq_fenicsx.runtime.parallel import call_on_root
from slq_fenicsx.signals.lti import LTISystem
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.synthesis.analysis.closed_loop import ClosedLoop
from slq_fenicsx.synthesis.analysis.performance import Performance
from slq_fenicsx.synthesis.analysis.sensitivity_sweep import (
    STAGE,
    SensitivitySweep,
    sweep_sensitivity,
)
from slq_fenicsx.synthesis.analysis.worst_case import find_worst_cases
from slq_fenicsx.synthesis.frequency.stacks import product, spectral_norms
from slq_fenicsx.synthesis.reduction.hierarchy import ACCURACY, ModelHierarchy
from slq_fenicsx.synthesis.reduction.resolution import LevelPair, hidden_response, resolved_omega
from slq_fenicsx.synthesis.reduction.statespace import StateSpace
from slq_fenicsx.synthesis.root_rank import Task, run_on_root, threads_for
from slq_fenicsx.synthesis.specification import Specification, Timing

#: Why a search is not exhaustive.
TOO_MANY_CROSSINGS = (
    "sampling aliases too many lightly damped modes onto each other to check them all. Take a "
    "shorter sample time, or give the devices a filter"
)
# The small-gain theorem needs less than 1. The rest is a margin for the modes of neither basis.
_MAX_SPILLOVER = 0.7
# An unstable pole is the same on two bases if it agrees to this fraction of its size, plus this
# fraction of the first natural frequency.
_SAME_INSTABILITY = 0.01
_SAME_INSTABILITY_FLOOR = 1e-6


@dataclass(frozen=True, eq=False)
class RobustnessAnalysis:
    """What is known of a loop throughout the uncertainty.

    Attributes:
        level: The level of the model hierarchy that it holds for.
        checked_omega: Up to this angular frequency, the basis has the plant's own poles.
        nominal: The performance on the nominal plant.
        worst: The largest cost within the uncertainty, and the largest of each RMS with a limit.
        worst_factors: The frequency factor of the worst cost, and of each worst RMS with a limit.
        unstable_factors: The frequency factors at which the loop was found not to be stable.
        diverges: Whether a motion grows there. If not, a pole lies on the axis.
        spillover: sup ‖SK ΔG‖, where ΔG is the difference of the plants on the last two bases.
        truncation_error: The estimated relative error of the figures that the basis causes.
        round_off: The estimated relative error of the figures that round-off causes.
        peak: The peak sensitivity within the uncertainty.
        peak_is_exhaustive: Whether every crossing was resolved that could change the peak.
        worst_is_exhaustive: Whether every crossing was resolved that could change `worst`.
    """

    level: int
    checked_omega: float
    nominal: Performance
    worst: Performance
    worst_factors: tuple[float, ...] = ()
    unstable_factors: tuple[float, ...] = ()
    diverges: bool = False
    spillover: float = 0.0
    truncation_error: float = 0.0
    round_off: float = 0.0
    peak: float = np.inf
    peak_is_exhaustive: bool = True
    worst_is_exhaustive: bool = True

    @property
    def has_small_spillover(self) -> bool:
        """Whether a larger basis should not change the loop's stability."""
        return self.spillover <= _MAX_SPILLOVER

    @property
    def stability(self) -> str:
        """One of "stable", "unstable", "marginal" and "unknown"."""
        if not self.has_small_spillover:
            return "unknown"
        if self.unstable_factors:
            return "unstable" if self.diverges else "marginal"
        return "stable" if self.peak_is_exhaustive else "unknown"

    @property
    def stability_fault(self) -> str | None:
        """Why the loop is not known to be stable, or None if it is."""
        if not self.has_small_spillover:
            return (
                "the loop cannot be shown to be stable: its gain is still high above the frequency "
                f"{self.checked_omega / (2 * np.pi):.4g}, where the basis has not found the "
                "plant's modes"
            )
        if self.unstable_factors:
            factor = self.unstable_factors[0]
            where = "on this plant" if factor == 1 else f"with the frequencies times {factor:.6g}"
            if self.diverges:
                return f"the loop is unstable {where}"
            return f"the loop is not stable {where}: a pole lies on the axis, so noise drifts"
        if not self.peak_is_exhaustive:
            return f"the loop cannot be shown to be stable: {TOO_MANY_CROSSINGS}"
        return None


def analyse(
    hierarchy: ModelHierarchy,
    level: int,
    controller: LTISystem,
    specification: Specification,
    settings: Settings,
    sweep: SensitivitySweep | None = None,
) -> RobustnessAnalysis:
    """Analyse a normalised controller throughout the uncertainty, from a level up. Collective.

    `sweep` is that of this controller on that level, if it is known.
    """
    while True:
        nominal = analyse_nominal(hierarchy, level, controller, specification.timing, settings)
        if nominal.level != level:
            sweep = None
        loops = _LoopPair(hierarchy.pair(nominal.level), controller, specification.timing)
        with threads_for(loops.plants.fine):
            start = partial(_add_uncertainty, nominal, loops, specification, sweep)
            analysis = run_on_root(settings, start)
        if _is_final(analysis, hierarchy):
            return analysis
        level = analysis.level + 1
        sweep = None


def analyse_nominal(
    hierarchy: ModelHierarchy, level: int, controller: LTISystem, timing: Timing, settings: Settings
) -> RobustnessAnalysis:
    """Analyse a normalised controller on the nominal plant only, from a level up. Collective."""
    while True:
        loops = _LoopPair(hierarchy.pair(level), controller, timing)
        analysis = call_on_root(settings.comm, partial(_nominal_analysis, level, loops))
        if _is_final(analysis, hierarchy):
            return analysis
        level += 1


@dataclass(frozen=True, eq=False)
class _LoopPair:
    """One controller with the reduced plants of two successive levels."""

    plants: LevelPair
    controller: LTISystem
    timing: Timing

    @property
    def is_exact(self) -> bool:
        return self.plants.fine is self.plants.coarse

    def fine(self, factor: float) -> ClosedLoop:
        return ClosedLoop(StateSpace(self.plants.fine, self.timing, factor), self.controller)

    def coarse(self, factor: float) -> ClosedLoop:
        return ClosedLoop(StateSpace(self.plants.coarse, self.timing, factor), self.controller)


def _is_final(analysis: RobustnessAnalysis, hierarchy: ModelHierarchy) -> bool:
    if analysis.level >= hierarchy.top or hierarchy[analysis.level].is_exact:
        return True
    return analysis.has_small_spillover and analysis.truncation_error <= ACCURACY


def _nominal_analysis(level: int, loops: _LoopPair) -> RobustnessAnalysis:
    fine = loops.plants.fine
    checked_omega = resolved_omega(loops.plants)
    unknown = Performance.infinite(fine)
    empty = RobustnessAnalysis(level, checked_omega, nominal=unknown, worst=unknown)
    return _add_factor(empty, loops, factor=1.0)


def _add_uncertainty(
    analysis: RobustnessAnalysis,
    loops: _LoopPair,
    specification: Specification,
    sweep: SensitivitySweep | None,
) -> Task[RobustnessAnalysis]:
    """Extend the analysis of the nominal plant to all frequency factors."""
    if analysis.unstable_factors:
        return analysis
    if sweep is None:
        sweep = yield from sweep_sensitivity(loops.plants.fine, loops.controller, specification)
    if sweep.unstable_factors:
        unstable = sorted(sweep.unstable_factors, key=lambda factor: abs(factor - 1))
        analysis = replace(analysis, unstable_factors=tuple(unstable))
        # Of the nearest and the farthest, take the one at which the instability is the clearest.
        outcomes = [_add_factor(analysis, loops, factor) for factor in {unstable[0], unstable[-1]}]
        return min(outcomes, key=lambda outcome: (outcome.spillover, not outcome.diverges))

    # The smaller basis finds the worst plants, and the larger one gives their figures.
    worst_cases = yield from find_worst_cases(loops.coarse(1.0), specification, sweep)
    analysis = replace(
        analysis,
        worst_factors=tuple(worst_cases.factors),
        peak=sweep.peak,
        peak_is_exhaustive=sweep.is_exhaustive,
        worst_is_exhaustive=worst_cases.is_exhaustive,
    )
    for factor in sorted(set(worst_cases.factors) - {1.0}):
        yield Progress(STAGE, len(sweep.peaks))
        analysis = _add_factor(analysis, loops, factor)
        if analysis.unstable_factors:
            break
    return analysis


def _add_factor(
    analysis: RobustnessAnalysis, loops: _LoopPair, factor: float
) -> RobustnessAnalysis:
    """Add what the two bases say of one more plant. The nominal one must be the first."""
    plant = loops.plants.fine
    fine = loops.fine(factor)
    coarse = fine if loops.is_exact else loops.coarse(factor)
    needs_poles = factor == 1 or factor in analysis.unstable_factors or fine.covariance is None
    if needs_poles and not fine.is_stable:
        return replace(
            analysis,
            worst=Performance.infinite(plant),
            unstable_factors=analysis.unstable_factors or (factor,),
            diverges=fine.diverges,
            spillover=0.0 if _share_an_unstable_pole(fine, coarse) else np.inf,
            peak=np.inf,
        )

    performance, round_off = fine.refined_performance()
    if not performance.is_finite:
        return replace(analysis, worst=performance, round_off=np.inf)
    if factor == 1:
        analysis = replace(analysis, nominal=performance, worst=performance)
    analysis = replace(
        analysis,
        worst=analysis.worst.maximum(performance),
        round_off=max(analysis.round_off, round_off),
    )
    if loops.is_exact:
        return analysis
    # The loop's gain is low above the checked frequency, so a resonance there is not controlled.
    hidden = hidden_response(plant, analysis.checked_omega)
    with_hidden = performance._replace(
        cost=performance.cost + hidden.cost,
        goal_rms=np.hypot(performance.goal_rms, hidden.goal_rms),
    )
    truncation_error = max(
        2 * performance.relative_distance(coarse.performance(), plant),
        performance.relative_distance(with_hidden, plant),
    )
    return replace(
        analysis,
        spillover=max(analysis.spillover, _spillover(fine, coarse)),
        truncation_error=max(analysis.truncation_error, truncation_error),
    )


def _share_an_unstable_pole(fine: ClosedLoop, coarse: ClosedLoop) -> bool:
    """Whether both loops have the same unstable pole. If not, it may be a spurious Ritz mode's."""
    poles = fine.undecaying_poles[:, None]
    floor = _SAME_INSTABILITY_FLOOR * fine.system.plant.omegas[0]
    distances = np.abs(poles - coarse.undecaying_poles)
    return bool((distances <= _SAME_INSTABILITY * np.abs(poles) + floor).any())


def _spillover(fine: ClosedLoop, coarse: ClosedLoop) -> float:
    """sup ‖SK ΔG‖ for the difference ΔG of two plants. Below 1, ΔG cannot destabilise the loop."""
    omegas = np.union1d(fine.frequency_grid(), coarse.frequency_grid())
    K, G, S, _ = fine.frequency_responses(omegas)
    difference = G - coarse.system.frequency_response(omegas)
    return float(spectral_norms(product(S, K, difference)).max())
