"""The search for places on a mesh, with its starts distributed over the ranks."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from slq_fenicsx.fem.assembly import Assembly
from slq_fenicsx.fem.movable_load import MovableLoad
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.model.places import Footprint, LocatedDevice, OnAbsorber
from slq_fenicsx.model.problem import Problem
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.machine import limit_blas_threads
from slq_fenicsx.runtime.parallel import call_on_root, shared_errors
from slq_fenicsx.solvers.lanczos_eigensolver import lowest_modes
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.synthesis.placement.layout import (
    DeviceKind,
    FootprintBox,
    Layout,
    LayoutEvaluator,
    MovableDevice,
    Site,
    TunedMassDamper,
)
from slq_fenicsx.synthesis.placement.search import FINE, ROUGH, LatticeSearch, refine_places
from slq_fenicsx.synthesis.reduction.basis import MomentBasis, RitzModel
from slq_fenicsx.synthesis.reduction.hierarchy import require_stationary_modes
from slq_fenicsx.synthesis.specification import Timing
from slq_fenicsx.system.plant import SecondOrderPlant

# The numbers of starts on the lattices, of results that are refined roughly, and then finely.
# These and the sizes below are empirical, and trade the width of the search against its time.
_STARTS = 8
_ROUGHLY_REFINED = 5
_FINELY_REFINED = 2
# Footprints that overlap make a random start fail. This many draws are allowed for each start.
_DRAWS_PER_START = 200
# About how many points a device's lattice has, by the dimension of the cells.
_SEARCH_POINTS = {1: 60, 2: 120, 3: 150}
_MAP_POINTS = {1: 120, 2: 200, 3: 300}
# The modes serve as a basis only, so a larger residual than that of `modes` will do.
_MODE_RESIDUAL = 1e-4
# Layouts whose costs agree to this are mirror images or repeats of each other.
_SAME_COST = 1e-5
# The argument of `Problem` that lists each kind of device.
_ARGUMENTS: dict[DeviceKind, str] = {
    "actuator": "actuators",
    "sensor": "sensors",
    "absorber": "attachments",
}


class _BasisSize(NamedTuple):
    """The number of modes of a search: the larger of `least` and `per_device` · devices."""

    least: int
    per_device: int


_COARSE_BASIS = _BasisSize(least=14, per_device=3)
_FINE_BASIS = _BasisSize(least=30, per_device=5)


class CostMap(NamedTuple):
    """The LQG lower bound as one device moves, and the others keep their new places.

    Attributes:
        kind: "actuator", "sensor" or "absorber".
        name: The device's name.
        points: The places that were tried, shape (points, gdim).
        costs: The approximate bound at each, shape (points,). It is NaN where footprints would
            overlap.
        old: The device's given place, shape (gdim,).
        new: Its new place, shape (gdim,).
    """

    kind: str
    name: str
    points: Array
    costs: Array
    old: Array
    new: Array


class _Moving(NamedTuple):
    """A device of the problem that has `within`, and its number among those of its kind."""

    kind: DeviceKind
    number: int
    device: LocatedDevice


class PlaceFinder:
    """Searches for the places of all movable devices. All methods are collective.

    Attributes:
        given_sites: The devices' initial sites, or None if those are not allowed.
    """

    def __init__(
        self, assembly: Assembly, plant: SecondOrderPlant, timing: Timing, settings: Settings
    ) -> None:
        problem = assembly.problem
        self._settings = settings
        self._gdim = problem.mesh.geometry.dim
        self._tdim = problem.mesh.topology.dim
        self._moving = _moving_devices(problem)
        coarse, fine = _search_models(assembly, plant, len(self._moving))
        require_stationary_modes(fine.plant, timing)

        fields = fine.modes.fields
        self._loads = _movable_loads(assembly, self._moving, fields)
        devices = []
        for (kind, number, _), load in zip(self._moving, self._loads, strict=True):
            absorber = _tuned_mass_damper(assembly, number, fields) if kind == "absorber" else None
            devices.append(MovableDevice(load, kind, number, absorber))
        obstacles = [
            FootprintBox(actuator.place.centre, actuator.place.size)
            for actuator in problem.actuators
            if actuator.within is None and isinstance(actuator.place, Footprint)
        ]
        self._coarse = LayoutEvaluator(
            coarse.plant, coarse.modes.rotation, timing, devices, obstacles
        )
        self._fine = LayoutEvaluator(fine.plant, fine.modes.rotation, timing, devices, obstacles)

        self._initial_sites = [_initial_site(load) for load in self._loads]
        allowed = [site for site in self._initial_sites if site is not None]
        are_all_allowed = len(allowed) == len(devices) and self._coarse.is_allowed(allowed)
        self.given_sites = allowed if are_all_allowed else None

    def best_layouts(self, seed: int) -> list[Layout]:
        """The few best layouts that are found from random starts, in ascending order of cost."""
        lattices = self._lattices()
        search = LatticeSearch(self._coarse, lattices)
        tasks = [partial(search.descend, start) for start in self._starts(lattices, seed)]
        layouts = _best_distinct(self._map_over_ranks("searching", tasks), _ROUGHLY_REFINED)

        tasks = [partial(self._refine_roughly, layout) for layout in layouts]
        layouts = _best_distinct(self._map_over_ranks("refining", tasks), _FINELY_REFINED)

        tasks = [partial(refine_places, self._fine, layout.sites, FINE) for layout in layouts]
        return _best_distinct(self._map_over_ranks("refining", tasks), _FINELY_REFINED)

    def with_places(self, problem: Problem, sites: Sequence[Site]) -> Problem:
        """The user's problem with its movable devices at these sites."""
        arguments: dict[str, Any] = {
            name: as_list(getattr(problem, name)) for name in _ARGUMENTS.values()
        }
        for (kind, number, _), site in zip(self._moving, sites, strict=True):
            devices = arguments[_ARGUMENTS[kind]]
            devices[number] = replace(devices[number], point=self._rounded(site.point).tolist())
        return replace(problem, **arguments)

    def cost_maps(self, sites: Sequence[Site], confirmed_cost: float) -> list[CostMap]:
        """Map the bound over the places of each device, with the others at these sites.

        The search's model lacks the high modes and the moving patches. So the maps are scaled to
        give `confirmed_cost`, that of the converged model, at these sites.
        """
        layout = call_on_root(self._settings.comm, lambda: self._fine.evaluate(sites))
        scale = 1.0
        if layout.cost and layout.bound.infeasible is None:
            scale = confirmed_cost / layout.cost

        def cost_map(index: int) -> CostMap:
            load = self._loads[index]
            lattice = _lattice(load, _MAP_POINTS[self._tdim])
            return CostMap(
                kind=self._moving[index].kind,
                name=self._moving[index].device.name,
                points=np.reshape([site.point for site in lattice], (-1, 3))[:, : self._gdim],
                costs=self._fine.cost_map(layout, index, lattice) * scale,
                old=load.initial_position[: self._gdim],
                new=self._rounded(sites[index].point),
            )

        return self._map_over_ranks(
            "maps", [partial(cost_map, index) for index in range(len(sites))]
        )

    def _map_over_ranks[T](self, stage: str, tasks: Sequence[Callable[[], T]]) -> list[T]:
        """Let the ranks take the tasks in turn, and give each rank all results in order."""
        comm = self._settings.comm
        results: list[T] = []
        for first in range(0, len(tasks), comm.size):
            self._settings.report_progress(Progress(stage, first, len(tasks)))
            index = first + comm.rank
            # Threads only slow such small matrices down.
            with shared_errors(comm), limit_blas_threads(1):
                local_results = [tasks[index]()] if index < len(tasks) else []
            for part in comm.allgather(local_results):
                results.extend(part)
        return results

    def _lattices(self) -> list[list[Site]]:
        """The lattice of each device: evenly spread sites, and its initial one."""
        tasks = [partial(_lattice, load, _SEARCH_POINTS[self._tdim]) for load in self._loads]
        lattices = self._map_over_ranks("lattices", tasks)
        for moving, lattice, initial in zip(
            self._moving, lattices, self._initial_sites, strict=True
        ):
            if initial is not None:
                lattice.append(initial)
            if not lattice:
                key = moving.device.key.removesuffix(".point")
                raise InputError(f"{key}.within: has no room for the footprint")
        return lattices

    def _starts(self, lattices: list[list[Site]], seed: int) -> list[list[Site]]:
        """The given sites if they are allowed, and then random ones."""
        random = np.random.default_rng(seed)
        starts = [] if self.given_sites is None else [self.given_sites]
        for _ in range(_DRAWS_PER_START * _STARTS):
            sites = [lattice[random.integers(len(lattice))] for lattice in lattices]
            if self._coarse.is_allowed(sites):
                starts.append(sites)
            if len(starts) == _STARTS:
                break
        if not starts:
            raise InputError("actuators.within: has no room for all the footprints side by side")
        return starts

    def _refine_roughly(self, layout: Layout) -> Layout:
        """Refine on the coarse basis, and evaluate the result on the fine one."""
        return self._fine.evaluate(refine_places(self._coarse, layout.sites, ROUGH).sites)

    def _rounded(self, point: Array) -> Array:
        """The coordinates that the mesh has, without their last digits, which are round-off."""
        return np.array([float(f"{coordinate:.13g}") for coordinate in point[: self._gdim]])


def as_list(devices: Any) -> list[Any]:
    """A new list of a user's devices, where one device may stand for a list of it."""
    return list(devices) if isinstance(devices, Sequence) else [devices]


def _moving_devices(problem: CheckedProblem) -> list[_Moving]:
    return [
        _Moving(kind, number, device)
        for kind, argument in _ARGUMENTS.items()
        for number, device in enumerate(getattr(problem, argument))
        if device.within is not None
    ]


def _search_models(
    assembly: Assembly, plant: SecondOrderPlant, devices: int
) -> tuple[RitzModel, RitzModel]:
    """The plant on a coarse and a fine basis, of which the fine one extends the coarse one.

    Neither may depend on the devices' places. So they hold the lowest modes, the absorbers' own
    motions, and the static deflections under the noise.
    """
    assert plant.noise is not None
    coarse_count, fine_count = (
        max(size.least, size.per_device * devices) + len(assembly.problem.absorber_indices)
        for size in (_COARSE_BASIS, _FINE_BASIS)
    )
    basis = MomentBasis(plant, plant.noise)
    basis.include(assembly.space.absorber_fields())
    shapes = lowest_modes(plant.body, fine_count, _MODE_RESIDUAL).shapes
    basis.include(shapes[:coarse_count])
    coarse = basis.ritz_model()
    basis.include(shapes[coarse_count:])
    return coarse, basis.ritz_model()


def _movable_loads(assembly: Assembly, moving: list[_Moving], fields: Array) -> list[MovableLoad]:
    polynomials = {
        uses_curvature: assembly.device_loads.cellwise_polynomials(fields, uses_curvature)
        for uses_curvature in sorted({entry.device.uses_curvature for entry in moving})
    }
    # An actuator's load is an integral over its footprint, and that of any other device a mean.
    return [
        MovableLoad(
            assembly, device, polynomials[device.uses_curvature], is_mean=kind != "actuator"
        )
        for kind, _, device in moving
    ]


def _lattice(load: MovableLoad, count: int) -> list[Site]:
    return [Site(point, values) for point, values in load.lattice(count)]


def _initial_site(load: MovableLoad) -> Site | None:
    point_and_load = load.load_at_initial_position()
    return None if point_and_load is None else Site(*point_and_load)


def _tuned_mass_damper(assembly: Assembly, number: int, fields: Array) -> TunedMassDamper:
    """Describe the attachment with this number on a basis."""
    problem = assembly.problem
    attachments = assembly.operators.attachments
    rows = np.array([attachments.structure_rows[number], attachments.extension_rows[number]])
    structure_row, extension_row = assembly.space.sum_over_ranks(rows @ fields.T)

    def indices_across_spring(devices: Sequence[LocatedDevice]) -> list[int]:
        # An accelerometer on an absorber reads its mass alone, wherever it hangs.
        return [
            index
            for index, device in enumerate(devices)
            if isinstance(device.place, OnAbsorber)
            and device.place.attachment_index == number
            and not device.channel.is_acceleration
        ]

    lumped = problem.attachments[number].lumped_parameters
    shape_integrals = assembly.actuator_loads.shape_integrals
    counts_energy = problem.has_tracking_term and problem.cost_cells is None
    return TunedMassDamper(
        stiffness=lumped.stiffness,
        damping=lumped.damping,
        structure_row=structure_row,
        extension_row=extension_row,
        actuator_gains={
            index: float(shape_integrals[index])
            for index in indices_across_spring(problem.actuators)
        },
        outputs=indices_across_spring([*problem.sensors, *problem.goals]),
        energy_weight=problem.energy if counts_energy else 0.0,
    )


def _best_distinct(layouts: list[Layout], count: int) -> list[Layout]:
    """The cheapest layouts, with only the first of those that cost the same."""
    distinct: list[Layout] = []
    for layout in layouts:
        if all(abs(layout.cost / other.cost - 1) > _SAME_COST for other in distinct):
            distinct.append(layout)
    return sorted(distinct, key=lambda layout: layout.cost)[:count]
