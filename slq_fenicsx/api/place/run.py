"""From a `Problem` to the same problem with its devices in the best places."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from slq_fenicsx.api.context import solver_context
from slq_fenicsx.api.place.finder import CostMap, PlaceFinder, as_list
from slq_fenicsx.api.stationary_plant import StationaryPlant, require_stationary_control_problem
from slq_fenicsx.fem.assembly import Assembly
from slq_fenicsx.model.problem import Problem, check_problem, without_repeated_warnings
from slq_fenicsx.runtime import checks, defaults
from slq_fenicsx.runtime.errors import InputError, NotConverged, warn
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.synthesis.placement.layout import Site
from slq_fenicsx.synthesis.reduction.hierarchy import ACCURACY, ModelHierarchy
from slq_fenicsx.synthesis.specification import Specification, Timing
from slq_fenicsx.system.plant import SecondOrderPlant


@dataclass(frozen=True, eq=False)
class Placement:
    """New places for the devices. Its costs are LQG lower bounds, as `Design.optimal_cost` is.

    Attributes:
        problem: The problem with the new points.
        given_cost: The bound per unit of time at the given places. It is infinite if a goal's limit
            is out of reach there.
        optimal_cost: The bound at the new places.
        uncontrolled_cost: The cost without control, at the new places.
        error_estimate: The estimated relative error of those three.
        maps: A `CostMap` for each device that may move, with its old and its new place.
    """

    problem: Problem
    given_cost: float
    optimal_cost: float
    uncontrolled_cost: float
    error_estimate: float
    maps: list[CostMap]

    def __repr__(self) -> str:
        return (
            f"<Placement of {len(self.maps)} device(s): LQG bound {self.optimal_cost:.6g}, "
            f"against {self.given_cost:.6g} at the given places>"
        )

    @property
    def shortfall(self) -> str | None:
        """Why the costs are not right to 0.1%, or None if they are."""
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

    The search has several starts, but is not exhaustive. The given places are kept unless better
    ones are found, provided that they are allowed themselves.

    Args:
        problem: A problem with actuators. Without sensors, the control sees the whole state.
        sample_time: The sample time of the controller to come, or 0 for continuous time.
        delay: The number of samples from a reading to its control.
        seed: The seed of the search's random starts.
        callback: A function that is called with a `Progress` during long work.

    Returns:
        The problem with the new points, and the bound before and after.

    Raises:
        InputError: The input is bad, no device may move, or a goal's limit is out of reach.

    Note:
        Collective over the mesh's communicator. If the result has a `shortfall`, it warns with
        `NotConverged`.

    Example:
        The noise excites the first mode of a string, so the actuator moves to its antinode:

        >>> from mpi4py import MPI
        >>> from dolfinx.mesh import create_unit_interval
        >>> mesh = create_unit_interval(MPI.COMM_WORLD, 16)
        >>> actuator = slq.Actuator(point=0.2, size=0.125, within="all")
        >>> problem = slq.Problem(
        ...     mesh,
        ...     damping=0.1,
        ...     viscosity=0.01,
        ...     sigma="sin(pi*x)",
        ...     alpha=1.0,
        ...     actuators=[actuator],
        ... )
        >>> placed = slq.place(problem).problem
        >>> round(placed.actuators[0].point[0], 2)
        0.5
    """
    comm = check_problem(problem).comm
    # Only its timing is used.
    specification = Specification.from_arguments(
        order=None,
        peak=defaults.PEAK_SENSITIVITY,
        uncertainty=0.0,
        sample_time=sample_time,
        delay=delay,
    )
    with solver_context(Settings(comm, callback=callback)) as settings:
        seed = checks.integer("seed", seed, 0)
        placement, _ = run_placement(problem, specification, seed, settings)
    return placement


class _Evaluation(NamedTuple):
    """A problem's reference costs, on the bases that `design` would use.

    Attributes:
        cost: The LQG lower bound, which is infinite if a goal's limit is out of reach.
        infeasibility: The message about such a goal.
    """

    problem: Problem
    assembly: Assembly
    plant: SecondOrderPlant
    cost: float
    uncontrolled_cost: float
    error: float
    infeasibility: str | None


class _EvaluatedSites(NamedTuple):
    """Sites for the movable devices, and the converged costs with the devices there."""

    evaluation: _Evaluation
    sites: Sequence[Site]


def run_placement(
    problem: Problem, specification: Specification, seed: int, settings: Settings
) -> tuple[Placement, Assembly]:
    """Do the work of `place`. Also return the assembly of the new problem."""
    given = check_problem(problem)
    require_stationary_control_problem(given, needs_sensors=False)
    devices = (*given.actuators, *given.sensors, *given.attachments)
    if all(device.within is None for device in devices):
        raise InputError(
            'actuators.within, sensors.within: no device may move; give one within = "all"'
        )
    timing = specification.timing
    before = _evaluate(problem, timing, settings)

    with without_repeated_warnings():
        assembly = before.assembly
        plant = before.plant
        if any(device.within is not None for device in given.devices_with_patch):
            assembly, plant = _assemble(_without_moving_patches(problem, assembly), settings)
        finder = PlaceFinder(assembly, plant, timing, settings)
        candidates = (
            [] if finder.given_sites is None else [_EvaluatedSites(before, finder.given_sites)]
        )
        for layout in finder.best_layouts(seed):
            moved = finder.with_places(problem, layout.sites)
            candidates.append(_EvaluatedSites(_evaluate(moved, timing, settings), layout.sites))

    best, sites = min(candidates, key=lambda candidate: candidate.evaluation.cost)
    if best.infeasibility:
        raise InputError(f"{best.infeasibility}, at the best places that were found")
    if best.cost > before.cost:
        warn("the given places cost less, but overlap or lie outside `within`, and so are left")
    placement = Placement(
        problem=best.problem,
        given_cost=before.cost,
        optimal_cost=best.cost,
        uncontrolled_cost=best.uncontrolled_cost,
        error_estimate=max(before.error, best.error),
        maps=finder.cost_maps(sites, best.cost),
    )
    if placement.shortfall:
        warn(placement.shortfall, NotConverged)
    return placement, best.assembly


def _assemble(problem: Problem, settings: Settings) -> tuple[Assembly, SecondOrderPlant]:
    plant, assembly = StationaryPlant.for_synthesis(check_problem(problem), settings)
    assert assembly is not None
    return assembly, plant


def _evaluate(problem: Problem, timing: Timing, settings: Settings) -> _Evaluation:
    assembly, plant = _assemble(problem, settings)
    hierarchy = ModelHierarchy(plant, timing, settings)
    infeasibility = hierarchy.infeasibility()
    if infeasibility:
        cost = np.inf
        uncontrolled = hierarchy.uncontrolled(1)
        error = 0.0
    else:
        lower_bound, uncontrolled, error = hierarchy.reference_costs()
        if lower_bound is None:
            cost = hierarchy.bound(1).cost
            error = np.inf
        else:
            cost = lower_bound
    return _Evaluation(
        problem=problem,
        assembly=assembly,
        plant=plant,
        cost=cost,
        uncontrolled_cost=uncontrolled.cost,
        error=error,
        infeasibility=infeasibility,
    )


def _without_moving_patches(problem: Problem, assembly: Assembly) -> Problem:
    """Let each moving patch keep its moment, but lose its mass and stiffness.

    Those would leave a dent in the search's modes, at the place where the patch started.
    """
    arguments: dict[str, Any] = {}
    for name in ("actuators", "sensors"):
        stated = as_list(getattr(problem, name))
        for number, device in enumerate(getattr(assembly.problem, name)):
            if device.patch and device.within is not None:
                moment = (
                    {"shape": assembly.device_loads.moment_per_volt(device)}
                    if device.is_voltage_driven
                    else {}
                )
                stated[number] = replace(stated[number], patch=None, **moment)
        arguments[name] = stated
    return replace(problem, **arguments)
