"""What tuning minimises: the mean H₂ cost over several plants, plus quadratic penalties.

    value = mean cost / LQG bound + penalty · (Σ peak excess² + RMS_PENALTY · Σ RMS excess²)

The cost counts on the plants with the lowest, the nominal and the highest frequencies, and the
limits count on all. docs/synthesis.md states the problem.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Complex, Indices
from slq_fenicsx.synthesis.frequency.stacks import (
    adjoint,
    diagonals,
    phase_steps,
    plus_diagonal,
    product,
    real_traces,
    sensitivity_and_determinant,
    spectral_norms,
)
from slq_fenicsx.synthesis.lqg.bound import LowerBound
from slq_fenicsx.synthesis.reduction.plant import ReducedPlant
from slq_fenicsx.synthesis.specification import Specification
from slq_fenicsx.synthesis.tuning.frequency_grid import FrequencyGrid, PeakSamples
from slq_fenicsx.synthesis.tuning.sections import SectionSum

#: A soft penalty, while sections are being added. It lets the search cut across the limits.
SOFT_PENALTY = 0.1
#: An RMS has one term for each plant, and the peak one for each frequency. This evens that out.
RMS_PENALTY = 100.0
# A quadratic penalty is exceeded a little at its minimum, so tuning aims this far within a limit.
_MARGIN = 0.004
# A mesh gets the shapes of high modes a little wrong. So between the modes with these indices, the
# fraction of Mₛ − 1 that is left unused grows from 0 to the reserve. This is a heuristic.
_RESERVE_MODES = (10, 30)
_RESERVE = 0.15
# If the phase of det(I − KG) steps by more than this between two points, the grid is refined.
_COARSE_PHASE_STEP = 2.0
# A step this near to π could go either way round the origin, so stability is in doubt.
_MAX_PHASE_STEP = 2.6
# The total change of that phase is a multiple of 2π, so anything below this is zero.
_MAX_WINDING = 1.0
# A controller that a finer grid shows to be unstable has its gain multiplied by this, repeatedly.
_BACK_OFF = 0.7


@dataclass(frozen=True, eq=False)
class Iterate:
    """A controller that keeps every plant stable, with what the objective computed of it.

    Attributes:
        sections: The controller.
        value: The objective's value.
        S: The sensitivity (I − KG)⁻¹ at each frequency.
        U: The control sensitivity SK at each frequency.
        peak_excess: At each frequency, by how much ‖S‖ − 1 exceeds its target, relative to that.
        rms_excess: By how much each mean square exceeds its target, relative to that. The shape is
            (plants, actuators and then goals with a limit).
        phase_step: The largest step of the phase of det(I − KG) between two frequencies.
    """

    sections: SectionSum
    value: float
    S: Complex
    U: Complex
    peak_excess: Array
    rms_excess: Array
    phase_step: float


@dataclass(frozen=True, eq=False)
class Objective:
    """The function to minimise. It is immutable: each change gives a new objective.

    Attributes:
        plant: The nominal reduced plant.
        bound: Its LQG lower bound, whose cost is the unit of the value.
        grid: The plants, and the frequencies at which they are evaluated.
        plant_weights: The weight of each plant in the mean cost.
        peak_target: What the peak sensitivity should stay under.
        rms_targets: What the RMS of each control, and then of each goal, should stay under.
        penalty: The weight of the penalties.
        has_peak_curvature: Whether the Hessian includes the curvature of ‖S‖. The steps are then
            shorter, but do not stall at the peak's limit.
    """

    plant: ReducedPlant
    bound: LowerBound
    grid: FrequencyGrid
    plant_weights: Array
    peak_target: float
    rms_targets: Array
    penalty: float = SOFT_PENALTY
    has_peak_curvature: bool = False

    @classmethod
    def for_plants(
        cls, plant: ReducedPlant, specification: Specification, bound: LowerBound, factors: Array
    ) -> Self:
        """The objective over the plants with these ascending frequency factors, which include 1."""
        nominal = int(np.searchsorted(factors, 1.0))
        return cls(
            plant=plant,
            bound=bound,
            grid=FrequencyGrid.for_plants(plant, specification.timing, factors),
            plant_weights=np.bincount([0, nominal, len(factors) - 1]) / 3,
            peak_target=specification.peak - _MARGIN * (specification.peak - 1),
            rms_targets=plant.normalised_limits * (1 - _MARGIN / 2),
        )

    def with_penalty(self, penalty: float) -> Self:
        return replace(self, penalty=penalty)

    def with_peak_curvature(self) -> Self:
        return replace(self, has_peak_curvature=True)

    def with_peak_samples(self, samples: PeakSamples) -> Self:
        return replace(self, grid=self.grid.with_peak_samples(samples))

    def with_lower_targets(self, rms_over_limits: Array, peak_over_limit: float) -> Self:
        """Aim lower, where an analysis has found a limit exceeded.

        Args:
            rms_over_limits: The ratio of each worst RMS to its limit.
            peak_over_limit: The peak sensitivity minus its limit. The target falls by twice that,
                but by at most a tenth of its distance to 1.
        """
        rms_divisors = np.where(rms_over_limits > 1, rms_over_limits * (1 + _MARGIN / 2), 1.0)
        peak_reduction = min(2 * max(peak_over_limit, 0.0), (self.peak_target - 1) / 10)
        return replace(
            self,
            rms_targets=self.rms_targets / rms_divisors,
            peak_target=self.peak_target - peak_reduction,
        )

    def adapted_to(self, iterate: Iterate) -> Self:
        """Refine the grid, if it is too coarse for the closed loop of an iterate on it."""
        is_too_coarse = iterate.phase_step > _COARSE_PHASE_STEP
        if is_too_coarse and self._is_on_grid(iterate) and self.grid.can_be_refined:
            return replace(self, grid=self.grid.refined_for(iterate.sections))
        return self

    @cached_property
    def cost_weights(self) -> Array:
        """The weight of the cost's integrand at each frequency."""
        plant_weights = self.plant_weights[self.grid.plant_indices]
        return self.grid.weights * plant_weights / abs(self.bound.cost)

    @cached_property
    def peak_allowance(self) -> Array:
        """How far ‖S‖ may rise above 1, at each frequency."""
        omegas = self.plant.omegas
        mode_numbers = np.interp(self.grid.omegas, omegas, np.arange(len(omegas)))
        reserve = np.interp(mode_numbers, _RESERVE_MODES, (0.0, _RESERVE))
        return (self.peak_target - 1) * (1 - reserve)

    @cached_property
    def monitored(self) -> Indices:
        """The index among all controls and goals of each column of `rms_excess`."""
        actuators = self.plant.actuator_count
        goals = actuators + np.array(self.plant.limited_goals, dtype=int)
        return np.append(np.arange(actuators), goals)

    def evaluate(self, sections: SectionSum) -> Iterate | None:
        """Evaluate a controller. Return None unless it keeps every plant stable."""
        grid = self.grid
        table = grid.table
        K = sections.frequency_response(grid.warped_omegas)
        with np.errstate(all="ignore"):
            S, determinants = sensitivity_and_determinant(K, table.G)
            phase_step = self._phase_step_if_stable(determinants)
        if phase_step is None:
            return None

        U = product(S, K)
        control_spectrum = product(U, table.Sigma, adjoint(U))
        cost = self.cost_weights @ table.cost.density(U, control_spectrum)
        goal_densities = [goal.density(U, control_spectrum) for goal in table.goals]
        densities = np.column_stack([diagonals(control_spectrum).real, *goal_densities])
        mean_squares = np.add.reduceat(
            2 * grid.weights[:, None] * densities, grid.plant_starts[:-1]
        )
        rms_excess = (mean_squares / self.rms_targets[self.monitored] ** 2 - 1).clip(min=0.0)
        peak_excess = self._peak_excess(S)
        violation = peak_excess @ peak_excess + RMS_PENALTY * np.sum(rms_excess**2)
        return Iterate(
            sections=sections,
            value=float(cost + self.penalty * violation),
            S=S,
            U=U,
            peak_excess=peak_excess,
            rms_excess=rms_excess,
            phase_step=phase_step,
        )

    def evaluate_stabilised(self, sections: SectionSum) -> Iterate:
        """Evaluate a controller, with as much less gain as it takes to keep every plant stable."""
        iterate = self.evaluate(sections)
        while iterate is None:
            sections = sections.with_gain_times(_BACK_OFF)
            iterate = self.evaluate(sections)
        return iterate

    def on_present_grid(self, iterate: Iterate) -> Iterate:
        """The iterate itself, or if it belongs to a coarser grid, its controller on this one."""
        return iterate if self._is_on_grid(iterate) else self.evaluate_stabilised(iterate.sections)

    def _is_on_grid(self, iterate: Iterate) -> bool:
        # Grids only ever gain points.
        return len(iterate.S) == len(self.grid)

    def _phase_step_if_stable(self, determinants: Complex) -> float | None:
        """Apply Nyquist's criterion to each plant: det(I − KG) must not wind round the origin."""
        largest = 0.0
        for start, end in pairwise(self.grid.plant_starts):
            # The determinant of a stable loop is positive at both ends of the frequency axis.
            steps = phase_steps(np.pad(determinants[start:end], 1, constant_values=1))
            step = np.abs(steps).max()
            if not (step < _MAX_PHASE_STEP and abs(steps.sum()) < _MAX_WINDING):
                return None
            largest = max(largest, step)
        return largest

    def _peak_excess(self, S: Complex) -> Array:
        allowance = self.peak_allowance
        # ‖S‖ ≤ 1 + ‖S − I‖ in the Frobenius norm, which spares most singular values.
        deviation = plus_diagonal(S, -1.0)
        suspects = np.flatnonzero(real_traces(deviation, adjoint(deviation)) > allowance**2)
        excess = np.zeros(len(S))
        excess[suspects] = (spectral_norms(S[suspects]) - 1) / allowance[suspects] - 1
        return excess.clip(min=0.0)
