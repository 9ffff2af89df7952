"""The frequency factors at which a stable loop's cost, and each RMS with a limit, are largest."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.settings import Progress
from slq_fenicsx.synthesis.analysis.closed_loop import ClosedLoop
from slq_fenicsx.synthesis.analysis.crossing_effects import CrossingSearch
from slq_fenicsx.synthesis.analysis.crossings import FACTOR_SPACING
from slq_fenicsx.synthesis.analysis.performance import Performance
from slq_fenicsx.synthesis.analysis.sensitivity_sweep import (
    BISECTIONS,
    STAGE,
    SensitivitySweep,
    factor_budget,
)
from slq_fenicsx.synthesis.analysis.spectral_performance import PerformanceCurve
from slq_fenicsx.synthesis.frequency.grids import points_towards_maximum
from slq_fenicsx.synthesis.root_rank import Task
from slq_fenicsx.synthesis.specification import Specification

# Up to this many modes, a Lyapunov equation or a quadrature is cheap enough for the most factors.
_CHEAP_MODES = 60


class WorstCases(NamedTuple):
    """The factor at which each decisive figure is largest.

    Attributes:
        is_exhaustive: Whether the search resolved every crossing that could matter.
    """

    factors: list[float]
    is_exhaustive: bool


def find_worst_cases(
    nominal: ClosedLoop, specification: Specification, sweep: SensitivitySweep
) -> Task[WorstCases]:
    """Search equidistant factors, those of the highest peaks, and the crossings. Then bisect."""
    plant = nominal.system.plant
    curve = PerformanceCurve(nominal, plant.limited_goals)
    performances: dict[float, Performance] = {}

    def evaluate(factors: Iterable[float]) -> Task[None]:
        for factor in sorted(set(factors) - performances.keys()):
            yield Progress(STAGE, len(sweep.peaks) + len(performances))
            performances[factor] = curve.at(factor)

    def decisive_figures() -> tuple[Array, Array]:
        """The ascending factors so far, and a row over them for each decisive figure."""
        factors = sorted(performances)
        figures = [performances[factor].decisive_figures(plant) for factor in factors]
        return np.array(factors), np.transpose(figures)

    yield from evaluate(specification.frequency_factors(FACTOR_SPACING).tolist())
    yield from evaluate(sweep.worst_factors(2))

    is_exhaustive = True
    are_all_finite = all(performance.is_finite for performance in performances.values())
    if specification.uncertainty and are_all_finite:
        crossings = CrossingSearch(nominal, specification.uncertainty, sweep.peak, sweep.displaced)
        tried = sorted(performances)
        grid = crossings.factors_for_performance(
            np.array(tried),
            [performances[factor] for factor in tried],
            factor_budget(plant, _CHEAP_MODES, power=curve.complexity),
        )
        is_exhaustive = grid.is_exhaustive
        yield from evaluate(grid.factors)

    for _ in range(BISECTIONS):
        factors, figures = decisive_figures()
        for values in figures:
            yield from evaluate(points_towards_maximum(factors, values))

    factors, figures = decisive_figures()
    return WorstCases(factors[figures.argmax(axis=1)].tolist(), is_exhaustive)
