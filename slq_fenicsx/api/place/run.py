"""From a Problem to the same with its devices in the best places."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from slq_fenicsx.api.context import working_with
from slq_fenicsx.api.place.finder import CostMap, Finder, listed
from slq_fenicsx.api.steady import StationaryPlant, require_controllable
from slq_fenicsx.fem.assembly import Assembly
from slq_fenicsx.model.problem import Problem, checked, without_repeated_warnings
from slq_fenicsx.runtime import checks, defaults
from slq_fenicsx.runtime.errors import InputError, NotConverged, warn
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.synthesis.placement.search import Spot
from slq_fenicsx.synthesis.reduction.hierarchy import ACCURACY, ModelHierarchy
from slq_fenicsx.synthesis.specification import Specification
from slq_fenicsx.system.plant import SecondOrderPlant


@dataclass(frozen=True, eq=False)
class Placement:
    """Costs are the LQG bound for each unit of time, as `Design.optimal_cost` is.

    Attributes:
        problem: With the new points.
        given_cost: At the old places, and infinite if a goal is out of reach there.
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
            "give point devices and disturbances a size, use a coarser mesh, or let the sensors "
            "have more noise"
        )


def place(
    problem: Problem,
    *,
    sample_time: float = 0.0,
    delay: int = 0,
    seed: int = 0,
    callback: Callable[[Progress], object] | None = None,
) -> Placement:
    """Move every actuator, sensor and absorber that has `within` to where the LQG bound is least.

    Args:
        problem: With actuators. Without sensors, the control sees the whole state.
        sample_time: Of the controller to come, as for `design`.
        delay: Likewise.
        seed: Of the starts of the search.
        callback: Called with a `Progress` during long work.
    """
    given = checked(problem)
    specification = Specification.of(None, defaults.PEAK_SENSITIVITY, 0.0, sample_time, delay)
    with working_with(Settings(given.comm, callback=callback)) as settings:
        return run_placement(problem, specification, checks.integer("seed", seed, 0), settings)[0]


def run_placement(
    problem: Problem, specification: Specification, seed: int, settings: Settings
) -> tuple[Placement, Assembly]:
    """Also the assembly of the new problem."""
    require_controllable(given := checked(problem), needs_sensors=False)
    if all(d.within is None for d in (*given.actuators, *given.sensors, *given.attachments)):
        raise InputError(
            'actuators.within, sensors.within: no device may move; give one within = "all"'
        )
    before = _Confirmed.of(problem, specification, settings)
    assembly = before.assembly
    plant = before.plant
    with without_repeated_warnings():
        if any(device.within is not None for device in given.patched):
            assembly, plant = _assembled(_without_moving_patches(problem, assembly), settings)
        finder = Finder(assembly, plant, specification, settings)
        rivals: list[tuple[_Confirmed, Sequence[Spot]]] = (
            [(before, finder.given)] if finder.given else []
        )
        for layout in finder.best(seed):
            moved = finder.with_places(problem, layout.spots)
            rivals.append((_Confirmed.of(moved, specification, settings), layout.spots))
    best, spots = min(rivals, key=lambda rival: rival[0].cost)
    if best.refusal:
        raise InputError(f"{best.refusal}, at the best places that were found")
    if best.cost > before.cost:
        warn("the given places cost less, but overlap or lie outside `within`, and so are left")
    placement = Placement(
        best.problem,
        before.cost,
        best.cost,
        best.uncontrolled,
        max(before.error, best.error),
        finder.maps(spots, best.cost),
    )
    if placement.shortfall:
        warn(placement.shortfall, NotConverged)
    return placement, best.assembly


def _assembled(problem: Problem, settings: Settings) -> tuple[Assembly, SecondOrderPlant]:
    plant, assembly = StationaryPlant.for_control(checked(problem), settings)
    assert assembly is not None
    return assembly, plant


def _without_moving_patches(problem: Problem, assembly: Assembly) -> Problem:
    """Each keeps its moment. Its own stiffness would leave a dent in the modes where it started."""
    devices: dict[str, Any] = {
        kind: listed(getattr(problem, kind)) for kind in ("actuators", "sensors")
    }
    for kind, stated in devices.items():
        for k, device in enumerate(getattr(assembly.problem, kind)):
            if device.patch and device.within is not None:
                moment = {"shape": assembly.loads.moment(device)} if device.in_volts else {}
                stated[k] = replace(stated[k], patch=None, **moment)
    return replace(problem, **devices)


class _Confirmed(NamedTuple):
    """The bound on the basis that `design` would use. It is infinite if a goal is out of reach."""

    problem: Problem
    assembly: Assembly
    plant: SecondOrderPlant
    cost: float
    uncontrolled: float
    error: float
    refusal: str | None

    @classmethod
    def of(cls, problem: Problem, specification: Specification, settings: Settings) -> "_Confirmed":
        assembly, plant = _assembled(problem, settings)
        hierarchy = ModelHierarchy(plant, specification, settings)
        if refusal := hierarchy.unreachable():
            return cls(
                problem, assembly, plant, np.inf, float(hierarchy.uncontrolled(1)[0]), 0.0, refusal
            )
        cost, uncontrolled, error = hierarchy.optimum()
        if cost is None:
            cost = hierarchy.bound(1).cost
            error = np.inf
        return cls(problem, assembly, plant, cost, float(uncontrolled[0]), error, None)
