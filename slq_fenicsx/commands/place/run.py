"""From a Problem to the same with its devices in the best places."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from slq_fenicsx.commands.context import working_with
from slq_fenicsx.commands.place.finder import CostMap, Finder
from slq_fenicsx.commands.steady import limits_of, require_steady, steady_rig
from slq_fenicsx.fem.assembly import Assembly
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.model.problem import Problem, checked
from slq_fenicsx.runtime import checks
from slq_fenicsx.runtime.errors import InputError, NotConverged, warn
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.synthesis.demands import Demands
from slq_fenicsx.synthesis.ladder import ACCURACY, Ladder
from slq_fenicsx.synthesis.layouts import Spot
from slq_fenicsx.system.rig import Rig


@dataclass(frozen=True, eq=False)
class Placement:
    """Costs are the LQG bound for each unit of time, as `Design.optimal_cost` is.

    Attributes:
        problem: With the new points.
        given_cost: At the old places.
        optimal_cost: At the new ones.
        uncontrolled_cost: With no control.
        error_estimate: Of those three, relative to them.
        maps: For each device that may move: its `kind` and `name`, some `points` with their
            `costs`, and its `old` and `new` place.
    """

    problem: Problem
    given_cost: float
    optimal_cost: float
    uncontrolled_cost: float
    error_estimate: float
    maps: list[CostMap]

    @property
    def shortfall(self) -> str | None:
        """Why the costs are not right to 0.1%, if they are not."""
        if self.error_estimate <= ACCURACY:
            return None
        return (
            f"the costs may be off by {min(self.error_estimate, 1.0):.1%}. Add medium.viscosity, "
            "give point devices and disturbances a size, or use a coarser mesh"
        )


def place(
    problem: Problem,
    *,
    sample_time: float = 0.0,
    delay: int = 0,
    seed: int = 0,
    callback: Callable[[Progress], object] | None = None,
) -> Placement:
    """Move every actuator and sensor that has `within` to where the LQG bound is least.

    Args:
        problem: With actuators. Without sensors, the control sees the whole state.
        sample_time: Of the controller to come, as for `design`.
        delay: Likewise.
        seed: Of the starts of the search.
        callback: Called with a `Progress` during long work.
    """
    given = checked(problem)
    demands = Demands.of(limits_of(given), None, 2.0, 0.0, sample_time, delay)
    with working_with(Settings(given.mesh.comm, callback=callback)) as settings:
        return run_placement(problem, given, demands, checks.whole("seed", seed, 0), settings)[0]


def run_placement(
    problem: Problem, given: CheckedProblem, demands: Demands, seed: int, settings: Settings
) -> tuple[Placement, Assembly]:
    """Also the assembly of the new problem."""
    require_steady(given, needs_sensors=False)
    if all(device.within is None for device in (*given.actuators, *given.sensors)):
        raise InputError(
            'actuators.within, sensors.within: no device may move; give one within = "all"'
        )
    assembly, rig = steady_rig(given, settings)
    before = _Confirmed.of(problem, assembly, rig, demands, settings)
    finder = Finder(assembly, rig, demands, settings)
    layouts = finder.best(seed)
    rivals: list[tuple[_Confirmed, Sequence[Spot]]] = []
    for layout in layouts:
        moved = finder.with_places(problem, layout.spots)
        confirmed = _Confirmed.of(moved, *steady_rig(checked(moved), settings), demands, settings)
        rivals.append((confirmed, layout.spots))
    rivals = [(before, finder.given), *rivals] if finder.given else rivals
    best, spots = min(rivals, key=lambda rival: rival[0].cost)
    if best.cost > before.cost:
        warn("the given places cost less, but overlap or lie outside `within`, and so are left")
    error = max(before.error, best.error)
    placement = Placement(
        best.problem, before.cost, best.cost, best.uncontrolled, error, finder.maps(spots)
    )
    if placement.shortfall:
        warn(placement.shortfall, NotConverged)
    return placement, best.assembly


class _Confirmed(NamedTuple):
    """The bound on the basis that `design` would use."""

    problem: Problem
    assembly: Assembly
    cost: float
    uncontrolled: float
    error: float

    @classmethod
    def of(
        cls, problem: Problem, assembly: Assembly, rig: Rig, demands: Demands, settings: Settings
    ) -> "_Confirmed":
        level, error = (ladder := Ladder(rig, demands, settings)).settled()
        nothing, best = ladder.costs(level)
        return cls(problem, assembly, best.cost, nothing, max(error, 2 * ladder[level].rounding))
