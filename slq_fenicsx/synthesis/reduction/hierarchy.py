"""Reduced models of one plant on ever larger bases, each with its LQG lower bound.

A figure counts as converged when it is the same on two successive levels.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array, safe_divide
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.parallel import call_on_root
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.synthesis.lqg.bound import LowerBound, lower_bound, verify_bound
from slq_fenicsx.synthesis.lqg.uncontrolled import UncontrolledResponse, uncontrolled_response
from slq_fenicsx.synthesis.reduction.basis import MomentBasis, RitzModel
from slq_fenicsx.synthesis.reduction.plant import ReducedPlant
from slq_fenicsx.synthesis.reduction.resolution import LevelPair, hidden_response, resolved_omega
from slq_fenicsx.synthesis.reduction.statespace import StateSpace
from slq_fenicsx.synthesis.specification import Timing
from slq_fenicsx.system.control import ActuatorControl
from slq_fenicsx.system.plant import SecondOrderPlant

#: Costs have this relative accuracy, or are flagged. Two levels must agree to half of it.
ACCURACY = 1e-3
#: The RMS of a device without a limit decides nothing, so its error counts by this factor only.
UNLIMITED_RMS_WEIGHT = 0.2
# The bound's own round-off may take a small part of the accuracy.
_BOUND_TOLERANCE = ACCURACY / 20
# Smaller bases are so cheap that they are not worth a level.
_MIN_SIZE = 48
# The first level matches at least this many moments.
_MIN_BLOCKS = 4
# Dense work grows as the cube of the size, so each level takes about three times the last.
_GROWTH = 1.5
# The top level is the first of at least this size. Larger ones would take many minutes to analyse.
_MAX_SIZE = 600
# A basis that comes within this factor of all unknowns takes them all, and is then exact.
_NEARLY_ALL = 1.25
# A pole with a smaller damping ratio is on the imaginary axis.
_UNDAMPED = 1e-9
# This little of the stiffness makes a singular mass matrix definite, and changes no other.
_MASS_REGULARISATION = 1e-14


class ReferenceCosts(NamedTuple):
    """The two costs between which that of any useful controller lies.

    Attributes:
        lower_bound: The LQG lower bound, or None if it cannot be computed accurately.
        uncontrolled: The cost and the goals' RMS without control.
        error: The relative error estimate of all these.
    """

    lower_bound: float | None
    uncontrolled: UncontrolledResponse
    error: float


class _LevelCosts(NamedTuple):
    uncontrolled: UncontrolledResponse
    bound: LowerBound


class ModelHierarchy:
    """Levels 0, 1, … of reduced models, each built when it is first asked for.

    All levels above an exact one are that one. All methods are collective.

    Attributes:
        top: The highest level. It is at least 2, to tune on one level and analyse on two others.
    """

    def __init__(self, plant: SecondOrderPlant, timing: Timing, settings: Settings) -> None:
        self._timing = timing
        self._settings = settings
        self._unknowns = plant.body.space.size
        settings.report_progress(Progress("basis", 0))
        self._basis = MomentBasis(plant, _input_and_output_loads(plant))
        self._first_size = max(_MIN_SIZE, _MIN_BLOCKS * self._basis.size)
        self.top = max(2, int(np.ceil(np.log(_MAX_SIZE / self._first_size) / np.log(_GROWTH))))
        self._levels: list[RitzModel] = []
        self._costs: list[_LevelCosts] = []

    def __getitem__(self, level: int) -> RitzModel:
        while len(self._levels) <= level:
            if self._levels and self._levels[-1].is_exact:
                return self._levels[-1]
            self._levels.append(self._next_level())
        return self._levels[level]

    def pair(self, level: int) -> LevelPair:
        fine = self[level]
        coarse = fine if fine.is_exact else self[level - 1]
        return LevelPair(fine.plant, coarse.plant)

    def uncontrolled(self, level: int) -> UncontrolledResponse:
        return self._costs_at(level).uncontrolled

    def bound(self, level: int) -> LowerBound:
        return self._costs_at(level).bound

    def infeasibility(self) -> str | None:
        """The message about a goal whose limit no controller can meet, if two levels show one."""
        if self.bound(0).infeasible is None:
            return None
        infeasible = self.bound(1).infeasible
        if infeasible is None:
            return None
        goal = self[0].plant.channels.goals[infeasible.goal]
        return (
            f"goals[{infeasible.goal}].limit: {goal.limit:g} is out of reach for {goal.name!r}: "
            f"with these devices and limits, no controller brings its RMS below "
            f"{infeasible.least_rms:.3g}"
        )

    def change(self, level: int) -> float:
        """The relative change of the reference costs from this level to the next.

        It is at least half of what a resonance that both levels lack could add.
        """
        if self[level].is_exact:
            return 0.0
        coarse = self._costs_at(level)
        fine = self._costs_at(level + 1)
        change = max(
            _relative_change(coarse.uncontrolled, fine.uncontrolled),
            _relative_change(self._with_hidden_resonance(level + 1), fine.uncontrolled) / 2,
        )
        if coarse.bound.is_accurate and fine.bound.is_accurate:
            change = max(change, abs(coarse.bound.cost / fine.bound.cost - 1))
        return change

    def reference_costs(self) -> ReferenceCosts:
        """The reference costs on the first level on which they have converged, or on the top."""
        for level in range(1, self.top + 1):
            error = 0.0 if self[level].is_exact else 2 * self.change(level - 1)
            if error <= ACCURACY:
                break
        model = self[level]
        bound = self.bound(level)
        has_been_compared = model.is_exact or self.bound(level - 1).is_accurate

        def verified_cost() -> float | None:
            verified = verify_bound(StateSpace(model.plant, self._timing), bound, _BOUND_TOLERANCE)
            return verified.cost if verified.is_accurate and has_been_compared else None

        return ReferenceCosts(
            lower_bound=call_on_root(self._settings.comm, verified_cost),
            uncontrolled=self.uncontrolled(level),
            error=max(error, 2 * model.round_off),
        )

    def _with_hidden_resonance(self, level: int) -> UncontrolledResponse:
        uncontrolled = self.uncontrolled(level)
        if self[level].is_exact:
            return uncontrolled
        plants = self.pair(level)
        hidden = call_on_root(
            self._settings.comm, lambda: hidden_response(plants.fine, resolved_omega(plants))
        )
        return uncontrolled.plus(hidden)

    def _next_level(self) -> RitzModel:
        size = int(self._first_size * _GROWTH ** len(self._levels))
        self._basis.grow(size if _NEARLY_ALL * size < self._unknowns else self._unknowns)
        self._settings.report_progress(Progress("basis", self._basis.size))
        model = self._basis.ritz_model()
        call_on_root(
            self._settings.comm, lambda: require_stationary_modes(model.plant, self._timing)
        )
        return model

    def _costs_at(self, level: int) -> _LevelCosts:
        while len(self._costs) <= level:
            if self._costs and self[len(self._costs) - 1].is_exact:
                return self._costs[-1]
            system = StateSpace(self[len(self._costs)].plant, self._timing)
            self._costs.append(call_on_root(self._settings.comm, partial(self._next_costs, system)))
        return self._costs[level]

    def _next_costs(self, system: StateSpace) -> _LevelCosts:
        uncontrolled = uncontrolled_response(system)
        goal_limits = [goal.limit for goal in system.plant.channels.goals]
        if not (uncontrolled.cost > 0 or (uncontrolled.goal_rms > goal_limits).any()):
            raise InputError("noise: moves nothing that the cost counts, so there is nothing to do")
        first_weights = None
        if self._costs and self._costs[-1].bound.is_accurate:
            first_weights = self._costs[-1].bound.weights
        return _LevelCosts(uncontrolled, lower_bound(system, first_weights))


def require_stationary_modes(plant: ReducedPlant, timing: Timing) -> None:
    """Refuse a plant with an undamped mode, or whose first mode is above the Nyquist frequency."""
    poles = plant.modes.eigendecomposition(1.0).poles
    undamped = poles[-poles.real <= _UNDAMPED * np.abs(poles)]
    if len(undamped):
        raise InputError(
            f"damping: the mode at the frequency {np.abs(undamped).min() / (2 * np.pi):.4g} is "
            "undamped, so noise would shake it ever harder. Give medium.damping_ratio, or "
            "medium.viscosity, which reaches every mode"
        )
    if timing.sample_time * plant.omegas[0] >= np.pi:
        raise InputError(
            f"design.sample_time: {timing.sample_time:g} is too long for the first mode, whose "
            f"period is {2 * np.pi / plant.omegas[0]:.4g}; take a tenth of that period or less"
        )


def _input_and_output_loads(plant: SecondOrderPlant) -> Array:
    """The loads of the actuators and the noise, and the rows of the sensors and goals, if not 0."""
    assert isinstance(plant.control, ActuatorControl) and plant.noise is not None
    blocks = [plant.control.loads, plant.noise]
    for outputs in (plant.sensors, plant.goals):
        if outputs:
            blocks.extend(outputs.split_rows())
    blocks.append(_feedthrough_loads(plant))
    loads = np.concatenate(blocks)
    return loads[plant.body.space.sum_over_ranks(np.abs(loads).sum(axis=1)) > 0]


def _feedthrough_loads(plant: SecondOrderPlant) -> Array:
    """The loads KM⁻¹c, for the row c of each acceleration whose feedthrough must stay zero.

    With their static deflections in the basis, a reduced plant has the exact feedthrough cᵀM⁻¹f.
    That of a reduced plant is dropped from white noise, and from a control to a sensor.
    """
    channels = plant.channels
    body = plant.body
    is_needed = channels.acceleration_feedthrough != 0
    if all(noise.filter.relative_degree for noise in channels.noise):
        is_needed[len(channels.sensors) :] = False
        if all(actuator.filter.relative_degree for actuator in channels.actuators):
            is_needed[:] = False
    if not is_needed.any():
        return body.space.zeros(0)
    rows = np.concatenate([outputs.rows for outputs in (plant.sensors, plant.goals) if outputs])
    solve = body.solver(1.0, _MASS_REGULARISATION / body.typical_eigenvalue)
    return body.stiffness(solve(rows[is_needed]))


def _relative_change(coarse: UncontrolledResponse, fine: UncontrolledResponse) -> float:
    cost_change = float(safe_divide(np.abs(coarse.cost - fine.cost), np.array(fine.cost)))
    rms_changes = safe_divide(np.abs(coarse.goal_rms - fine.goal_rms), fine.goal_rms)
    return float(np.max(UNLIMITED_RMS_WEIGHT * rms_changes, initial=cost_change))
