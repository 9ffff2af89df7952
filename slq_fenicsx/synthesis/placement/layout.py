"""The LQG lower bound as a function of where the movable devices are, on one reduced plant."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import combinations, product
from typing import Literal, NamedTuple, Protocol

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import SolverError
from slq_fenicsx.synthesis.lqg.bound import LowerBound, dual_value, lower_bound
from slq_fenicsx.synthesis.lqg.gains import kalman_filter, optimal_regulator
from slq_fenicsx.synthesis.reduction.plant import ReducedPlant
from slq_fenicsx.synthesis.reduction.statespace import StateSpace
from slq_fenicsx.synthesis.specification import Timing

# A picture of the cost needs its values to no more than this relative duality gap.
_MAP_GAP = 0.01
# A layout at which a goal is out of reach costs this times the goal's least mean square. So it
# costs more than any other, and the less the nearer it comes.
_INFEASIBLE_COST = 1e150
# Footprints that overlap by only this fraction of their size touch, but for round-off.
_TOUCHING = 1e-9

type DeviceKind = Literal["actuator", "sensor", "absorber"]


class Site(NamedTuple):
    """A place for a device, and the device's load there on each field of the basis."""

    point: Array
    load: Array


class FootprintBox(NamedTuple):
    """A footprint along the axes."""

    centre: Array
    size: Array


class SiteSource(Protocol):
    """The places that one device may take.

    Attributes:
        low, high: The corners of a box that holds all of them.
        size: The size of the device's footprint, if it has one.
    """

    low: Array
    high: Array
    size: Array | None

    def spacing(self, count: int) -> float:
        """The spacing of a lattice with about this many allowed points."""
        ...

    def at(self, wanted: Array) -> tuple[Array, Array] | None:
        """The nearest allowed point and the load there, or None if there is none nearby."""
        ...


class TunedMassDamper(NamedTuple):
    """An absorber at its given place, with what moves along with it.

    Attributes:
        stiffness: The stiffness of its spring.
        damping: The coefficient of its damper.
        structure_row: The structure's displacement under it, for each field of the basis.
        extension_row: The extension of its spring, for each field of the basis.
        actuator_gains: The force of each actuator that acts across it, by the actuator's number.
        outputs: The numbers of the sensors and goals that read that extension.
        energy_weight: The weight of its spring's energy in the cost.
    """

    stiffness: float
    damping: float
    structure_row: Array
    extension_row: Array
    actuator_gains: dict[int, float]
    outputs: list[int]
    energy_weight: float


class MovableDevice(NamedTuple):
    """A device that may move, with its number among those of its kind."""

    sites: SiteSource
    kind: DeviceKind
    number: int
    absorber: TunedMassDamper | None = None


class Layout(NamedTuple):
    """A site for each movable device, and the lower bound with the devices there."""

    sites: tuple[Site, ...]
    bound: LowerBound

    @property
    def cost(self) -> float:
        return self.bound.cost

    def sites_with(self, device: int, site: Site) -> tuple[Site, ...]:
        """The sites, with one device's replaced."""
        return (*self.sites[:device], site, *self.sites[device + 1 :])


class LayoutEvaluator:
    """Evaluates layouts on one reduced plant, without communication.

    Attributes:
        devices: The movable devices.
        has_limits: Whether any RMS has a limit, so that the bound has Lagrange multipliers.
    """

    def __init__(
        self,
        plant: ReducedPlant,
        basis_to_modes: Array,
        timing: Timing,
        devices: Sequence[MovableDevice],
        obstacles: Sequence[FootprintBox],
    ) -> None:
        """`obstacles` are the footprints of the actuators that stay where they are."""
        self.devices = devices
        self.has_limits = bool(plant.is_limited.any())
        self._plant = plant
        self._basis_to_modes = basis_to_modes
        self._timing = timing
        self._obstacles = obstacles

    def is_allowed(self, sites: Sequence[Site]) -> bool:
        """Whether no moving actuator's footprint overlaps that of another actuator."""
        boxes = [
            FootprintBox(site.point, device.sites.size)
            for device, site in zip(self.devices, sites, strict=True)
            if device.kind == "actuator" and device.sites.size is not None
        ]
        pairs = [*combinations(boxes, 2), *product(boxes, self._obstacles)]
        return not any(_overlap(first, second) for first, second in pairs)

    def evaluate(self, sites: Sequence[Site], first_weights: Array | None = None) -> Layout:
        """The layout with the multipliers that just meet the limits at these sites."""
        bound = lower_bound(self._system(sites), first_weights)
        if bound.infeasible is not None:
            bound = bound._replace(cost=_INFEASIBLE_COST * bound.infeasible.least_rms**2)
        return Layout(tuple(sites), bound)

    def move(self, layout: Layout, device: int, site: Site) -> Layout | None:
        """Move one device and keep the multipliers, which is right to first order.

        An actuator leaves the Kalman filter as it is, and a sensor the regulator. The result is
        None if the move is not allowed.
        """
        sites = layout.sites_with(device, site)
        if not self.is_allowed(sites):
            return None
        system = self._system(sites)
        kind = self.devices[device].kind
        weights = layout.bound.weights
        regulator = layout.bound.regulator
        estimator = layout.bound.estimator
        try:
            if kind != "sensor":
                regulator = optimal_regulator(system, weights)
            if kind != "actuator":
                estimator = kalman_filter(system)
        except SolverError:
            return None
        return Layout(sites, dual_value(system, weights, regulator, estimator))

    def cost_map(self, layout: Layout, device: int, lattice: list[Site]) -> Array:
        """The bound with one device at each site, roughly. It is NaN where that is not allowed."""
        if not self.has_limits:
            layouts = [self.move(layout, device, site) for site in lattice]
            return np.array([np.nan if moved is None else moved.cost for moved in layouts])
        costs = np.full(len(lattice), np.nan)
        weights = layout.bound.weights
        estimator = layout.bound.estimator if self.devices[device].kind == "actuator" else None
        for index, site in enumerate(lattice):
            sites = layout.sites_with(device, site)
            if not self.is_allowed(sites):
                continue
            with suppress(SolverError):
                bound = lower_bound(self._system(sites), weights, _MAP_GAP, estimator)
                if bound.is_accurate:
                    costs[index] = bound.cost
                    weights = bound.weights
        return costs

    def _on_modes(self, load: Array) -> Array:
        # This plant's basis may be only the first fields of the one that the loads are for.
        return self._basis_to_modes @ load[: self._basis_to_modes.shape[1]]

    def _system(self, sites: Sequence[Site]) -> StateSpace:
        """The plant with its movable devices at these sites."""
        plant = self._plant
        outputs = (*plant.channels.sensors, *plant.channels.goals)
        loads = plant.loads.copy()
        output_rows = plant.output_rows.copy()
        state_cost = plant.state_cost
        added_stiffness = []
        added_damping = []
        for device, site in zip(self.devices, sites, strict=True):
            number = device.number
            absorber = device.absorber
            if device.kind == "actuator":
                loads[number] = self._on_modes(site.load)
            elif absorber is None:
                output_rows[number, outputs[number].state_variable] = self._on_modes(site.load)
            else:
                # The extension is the mass's displacement minus that of the structure.
                row_change = self._on_modes(site.load - absorber.structure_row)
                for actuator, gain in absorber.actuator_gains.items():
                    loads[actuator] += gain * row_change
                for output in absorber.outputs:
                    output_rows[output, outputs[output].state_variable] -= row_change
                old_row = self._on_modes(absorber.extension_row)
                new_row = old_row - row_change
                change = np.outer(new_row, new_row) - np.outer(old_row, old_row)
                added_stiffness.append(absorber.stiffness * change)
                added_damping.append(absorber.damping * change)
                energy = added_stiffness[-1] / np.outer(plant.omegas, plant.omegas)
                state_cost = state_cost + absorber.energy_weight * np.pad(energy, (0, len(energy)))
        plant = replace(plant, loads=loads, output_rows=output_rows, state_cost=state_cost)
        if added_stiffness:
            plant = plant.with_added_matrices(
                np.sum(added_stiffness, axis=0), np.sum(added_damping, axis=0)
            )
        return StateSpace(plant, self._timing)


def _overlap(first: FootprintBox, second: FootprintBox) -> bool:
    clearance = (1 - _TOUCHING) * (first.size + second.size) / 2
    return bool((np.abs(first.centre - second.centre) < clearance).all())
