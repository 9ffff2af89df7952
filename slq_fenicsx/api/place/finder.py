"""The search for places on a mesh, shared out among the ranks."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from slq_fenicsx.fem.assembly import Assembly
from slq_fenicsx.fem.moving import MovableLoad
from slq_fenicsx.model.places import Device, Footprint, OnAbsorber
from slq_fenicsx.model.problem import Problem
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.machine import at_most_threads
from slq_fenicsx.runtime.parallel import on_root, shared_errors
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.solvers.spectrum import lowest_modes
from slq_fenicsx.synthesis.placement.search import Hanging, Layout, Search, Slot, Spot
from slq_fenicsx.synthesis.reduction.basis import GrowingBasis
from slq_fenicsx.synthesis.reduction.hierarchy import require_steady_modes
from slq_fenicsx.synthesis.specification import Specification
from slq_fenicsx.system.plant import SecondOrderPlant

_STARTS = 8
_POLISHED = 5
_CONFIRMED = 2
_MOST_DRAWS = 200
# By the dimension of the cells.
_SEARCH_POINTS = {1: 60, 2: 120, 3: 150}
_MAP_POINTS = {1: 120, 2: 200, 3: 300}
# Of the wide search and of the polish: the least number of modes, and that for each device.
_MODES = (14, 3), (30, 5)
_KINDS = {"actuator": "actuators", "sensor": "sensors", "absorber": "attachments"}


class CostMap(NamedTuple):
    """The bound as one device moves and the others keep their new places, or NaN on overlap."""

    kind: str
    name: str
    points: Array
    costs: Array
    old: Array
    new: Array


class Finder:
    """
    Attributes:
        given: The devices' own spots, if those are allowed.
    """

    def __init__(
        self,
        assembly: Assembly,
        plant: SecondOrderPlant,
        specification: Specification,
        settings: Settings,
    ) -> None:
        self._settings = settings
        problem = assembly.problem
        self._dimension = problem.mesh.geometry.dim
        self._cell_dimension = problem.mesh.topology.dim
        kinds = zip(_KINDS, (problem.actuators, problem.sensors, problem.attachments), strict=True)
        self._moving = [
            (kind, k, d) for kind, some in kinds for k, d in enumerate(some) if d.within is not None
        ]

        # The basis must not depend on the devices: the lowest modes, and what the noise deflects.
        assert plant.noise is not None
        counts = [
            max(least, each * len(self._moving)) + len(problem.absorbers) for least, each in _MODES
        ]
        basis = GrowingBasis(plant, plant.noise)
        basis.include(assembly.space.absorber_fields())
        shapes = lowest_modes(plant.body, counts[-1], 1e-4).shapes
        stages = []
        for modes in np.split(shapes, counts[:1]):
            basis.include(modes)
            stages.append(basis.modes()[:2])
        require_steady_modes(stages[-1][0], specification)

        fields = stages[-1][1].fields
        by_cell = {
            c: assembly.loads.by_cell(fields, c)
            for c in sorted({d.curved for *_, d in self._moving})
        }
        self._movers = [
            MovableLoad(assembly, d, by_cell[d.curved], kind != "actuator")
            for kind, _, d in self._moving
        ]
        slots = [
            Slot(mover, kind, k, _hanging(assembly, k, fields) if kind == "absorber" else None)
            for mover, (kind, k, _) in zip(self._movers, self._moving, strict=True)
        ]
        staying = [
            d.place
            for d in problem.actuators
            if d.within is None and isinstance(d.place, Footprint)
        ]
        self._wide, self._close = (
            Search(model, modes.rotation, specification, slots, staying) for model, modes in stages
        )
        own = [spot for mover in self._movers if (spot := mover.own())]
        self.given = own if len(own) == len(slots) and self._wide.is_clear(own) else None

    def _shared[T](self, stage: str, tasks: Sequence[Callable[[], T]]) -> list[T]:
        """The ranks take the tasks in turn. Threads only slow such small matrices down."""
        comm = self._settings.comm
        results = list[T]()
        for first in range(0, len(tasks), comm.size):
            self._settings.report_progress(Progress(stage, first, len(tasks)))
            with shared_errors(comm), at_most_threads(1):
                mine = [task() for task in tasks[first + comm.rank : first + comm.rank + 1]]
            results += [result for part in comm.allgather(mine) for result in part]
        return results

    def best(self, seed: int) -> list[Layout]:
        lattices = self._shared(
            "lattices",
            [partial(m.lattice, _SEARCH_POINTS[self._cell_dimension]) for m in self._movers],
        )
        for (_, _, device), lattice, mover in zip(
            self._moving, lattices, self._movers, strict=True
        ):
            lattice += [] if (own := mover.own()) is None else [own]
            if not lattice:
                raise InputError(
                    f"{device.key.removesuffix('.point')}.within: has no room for the footprint"
                )
        random = np.random.default_rng(seed)
        starts = [self.given] if self.given else []
        for _ in range(_MOST_DRAWS * _STARTS):
            drawn = [lattice[random.integers(len(lattice))] for lattice in lattices]
            starts += [drawn] if self._wide.is_clear(drawn) else []
            if len(starts) == _STARTS:
                break
        if not starts:
            raise InputError("actuators.within: has no room for all the footprints side by side")
        found = self._shared(
            "searching", [partial(self._wide.exchanged, s, lattices) for s in starts]
        )

        def roughly(layout: Layout) -> Layout:
            return self._close.priced(self._wide.polished(layout.spots, finely=False).spots)

        found = self._shared("polishing", [partial(roughly, f) for f in _leading(found, _POLISHED)])
        tasks = [partial(self._close.polished, f.spots, True) for f in _leading(found, _CONFIRMED)]
        return _leading(self._shared("polishing", tasks), _CONFIRMED)

    def with_places(self, problem: Problem, spots: Sequence[Spot]) -> Problem:
        devices: dict[str, Any] = {
            field: listed(getattr(problem, field)) for field in _KINDS.values()
        }
        for (kind, k, _), (x, _) in zip(self._moving, spots, strict=True):
            devices[_KINDS[kind]][k] = replace(
                devices[_KINDS[kind]][k], point=self._point(x).tolist()
            )
        return replace(problem, **devices)

    def _point(self, x: Array) -> Array:
        """Without the last digits, which are rounding."""
        return np.array([float(f"{coordinate:.13g}") for coordinate in x[: self._dimension]])

    def maps(self, spots: Sequence[Spot], confirmed: float) -> list[CostMap]:
        """The search lacks high modes and patches, so its costs are scaled to the confirmed one."""
        layout = on_root(self._settings.comm, lambda: self._close.priced(spots))

        def draw(slot: int) -> CostMap:
            (kind, _, device) = self._moving[slot]
            mover = self._movers[slot]
            axes = slice(self._dimension)
            lattice = mover.lattice(_MAP_POINTS[self._cell_dimension])
            costs = self._close.costs_if_moved(layout, slot, lattice)
            costs *= confirmed / layout.cost if layout.cost and not layout.bound.beyond else 1.0
            points = np.reshape([x for x, _ in lattice], (-1, 3))[:, axes]
            return CostMap(
                kind, device.name, points, costs, mover.given[axes], self._point(spots[slot][0])
            )

        return self._shared("maps", [partial(draw, slot) for slot in range(len(spots))])


def listed(devices: Any) -> list[Any]:
    """One device may stand for a list of it."""
    return list(devices) if isinstance(devices, Sequence) else [devices]


def _hanging(assembly: Assembly, number: int, fields: Array) -> Hanging:
    problem = assembly.problem
    attachments = assembly.operators.attachments
    seat, stroke = assembly.space.sum(
        np.array([attachments.seats[number], attachments.strokes[number]]) @ fields.T
    )

    def on_it(devices: Sequence[Device]) -> list[int]:
        return [
            k
            for k, d in enumerate(devices)
            if isinstance(d.place, OnAbsorber)
            and d.place.attachment == number
            and not d.channel.is_inertial
        ]

    pushers = {k: float(assembly.actuators.totals[k]) for k in on_it(problem.actuators)}
    energy = problem.energy * (problem.tracks and problem.cost_cells is None)
    lumps = problem.attachments[number].lumps
    readers = on_it([*problem.sensors, *problem.goals])
    return Hanging(lumps.stiffness, lumps.damping, seat, stroke, pushers, readers, energy)


def _leading(layouts: list[Layout], count: int) -> list[Layout]:
    """The best ones, less those that cost the same, as mirror images and repeats do."""
    kept: list[Layout] = []
    for layout in layouts:
        if all(abs(layout.cost / other.cost - 1) > 1e-5 for other in kept):
            kept.append(layout)
    return sorted(kept, key=lambda layout: layout.cost)[:count]
