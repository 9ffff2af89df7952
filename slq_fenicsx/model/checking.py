"""A problem in the one form that the rest of the package reads."""

from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh

from slq_fenicsx.meshing.tags import Tag, TagFinder, as_tags
from slq_fenicsx.model.boundary import Boundary
from slq_fenicsx.model.devices import Actuator, Disturbance, Goal, Sensor
from slq_fenicsx.model.expressions.tree import SPACE
from slq_fenicsx.model.fields.base import Field, Nodes
from slq_fenicsx.model.fields.formula import Formula, is_zero
from slq_fenicsx.model.fields.wrapping import as_field
from slq_fenicsx.model.medium import Medium
from slq_fenicsx.model.mounts import Attachment
from slq_fenicsx.model.places import Device, DeviceLocator
from slq_fenicsx.model.regions import is_everywhere, is_keyword, select_cells
from slq_fenicsx.model.roles import within_limits
from slq_fenicsx.model.statement import Statement
from slq_fenicsx.model.supports import Supports
from slq_fenicsx.runtime import checks, limits
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import Complaints, InputError, warn
from slq_fenicsx.runtime.parallel import Comm
from slq_fenicsx.signals.channels import Channel, Channels

_CELL_TYPES = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


class CheckedProblem:
    def __init__(self, given: Statement) -> None:
        self.mesh = mesh = _usable_mesh(given.mesh)
        tags = as_tags(mesh, given.tags)
        complaints = Complaints()
        #: Each is 0 if it is not given.
        self.final_time = 0.0
        self.steps = 0
        self.alpha = 0.0
        with complaints.gather():
            if given.final_time is not None:
                self.final_time = checks.positive("time.final", given.final_time)
                if not 1e-100 < self.final_time < 1e100:
                    raise InputError(
                        "time.final: its square is beyond floating point; change the unit"
                    )
        with complaints.gather():
            if given.steps is not None:
                self.steps = checks.integer("time.steps", given.steps, 1, limits.STEPS)
        with complaints.gather():
            if given.alpha is not None:
                self.alpha = checks.positive("cost.alpha", given.alpha)
        with complaints.gather():
            self.beta = checks.not_negative("cost.beta", given.beta)
        with complaints.gather():
            self.displacement = as_field("initial.displacement", given.displacement, mesh)
        with complaints.gather():
            self.velocity = as_field("initial.velocity", given.velocity, mesh)
        with complaints.gather():
            self.target = as_field("cost.target", given.target, mesh, timed=True)
        with complaints.gather():
            self.sigma, self.gamma = _noise(given)
        with complaints.gather():
            self.control_cells = select_cells("control.region", given.control_region, mesh, tags)
        with complaints.gather():
            self.source = as_field("forcing.source", given.source, mesh, timed=True)
        with complaints.gather():
            self.energy = checks.not_negative("cost.energy", given.energy)
        with complaints.gather():
            self.medium = Medium(given, tags)
        self.boundary = boundary = Boundary(mesh, tags)
        with complaints.gather():
            self.absorbing_facets = boundary.release("boundary.absorbing", given.absorbing)
        with complaints.gather():
            self.control_facets = boundary.release("control.boundary", given.control_boundary)
            if self.control_facets is not None and not is_everywhere(given.control_region):
                complaints.add("control.boundary: replaces control.region; give one or the other")
        placer = DeviceLocator(mesh, tags, boundary, given.structure is not None)
        with complaints.gather():
            self.attachments = placer.all(Attachment, given.attachments)
        with complaints.gather():
            self.actuators = placer.all(Actuator, given.actuators)
            if self.actuators and not (
                given.control_boundary is None and is_everywhere(given.control_region)
            ):
                complaints.add(
                    "actuators: replace control.region and control.boundary; give only one of them"
                )
        with complaints.gather():
            self.sensors = placer.all(Sensor, given.sensors)
        with complaints.gather():
            self.disturbances = placer.all(Disturbance, given.disturbances)
        self.goals = []
        with complaints.gather():
            self.goals = placer.all(Goal, given.goals)
        with complaints.gather():
            self._choose_cost_region(given.cost_region, tags)
        with complaints.gather():
            self.supports = Supports(given, tags, boundary, placer)
        if given.structure is not None and not boundary.has_ghosts():
            complaints.add(
                "mesh: on several ranks, a plate or beam needs ghost cells. Make the mesh with "
                "ghost_mode=dolfinx.mesh.GhostMode.shared_facet, or read it with slq.read_mesh"
            )
        complaints.raise_any()
        self.gamma = np.pad(self.gamma, (0, len(self.disturbances)))
        if self.sensors and self.steps:
            self._require_linear_gaussian()
        self._warn_of_missing_axes()
        self.channels = self._channels()
        if not self.tracks and (self.energy or self.beta or not is_zero(self.target)):
            warn('cost.energy, cost.beta, cost.target: have no effect while cost.region is "none"')

    def _choose_cost_region(self, region: object, tags: list[Tag]) -> None:
        is_tag = TagFinder(tags, self.mesh.topology.dim).has("none")
        is_weighted = any(goal.channel.weight for goal in self.goals)
        #: Whether there is a tracked region.
        self.tracks = (
            not is_weighted if region is None else is_tag or not is_keyword(region, "none")
        )
        self.cost_cells = select_cells(
            "cost.region", region if self.tracks else None, self.mesh, tags
        )

    def _channels(self) -> Channels:
        actuators, disturbances, sensors, goals = (
            [device.channel for device in devices]
            for devices in (self.actuators, self.disturbances, self.sensors, self.goals)
        )
        noise = [Channel(f"sigma {k + 1}") for k in range(len(self.sigma))] + disturbances
        bases = [
            d.shape.values(Nodes(np.zeros((3, 1))))[0] if d.place is None else 0.0
            for d in self.disturbances
        ]
        base_acceleration = np.outer(
            np.ones(len(sensors) + len(goals)), [0.0] * len(self.sigma) + bases
        )
        return within_limits(Channels(actuators, noise, sensors, goals, base_acceleration))

    @property
    def comm(self) -> Comm:
        return self.mesh.comm

    @property
    def absorbers(self) -> list[int]:
        """Which of the attachments."""
        return [k for k, device in enumerate(self.attachments) if device.lumps.is_absorber]

    @property
    def patched(self) -> list[Device]:
        return [device for device in (*self.actuators, *self.sensors) if device.patch]

    def require_plain_devices(self, what: str, remedy: str) -> None:
        """For whatever has no filters, goals or moving base."""
        keys = ["goals"] * bool(self.goals)
        for kind in ("actuators", "sensors", "disturbances"):
            for k, channel in enumerate(device.channel for device in getattr(self, kind)):
                keys += [f'{kind}[{k}].kind = "base"'] * channel.is_base
                keys += [f"{kind}[{k}].{'spectrum' if channel.fit else 'filter'}"] * (
                    not channel.filter.is_one
                )
        if keys:
            raise InputError(
                f"{', '.join(keys)}: {what} takes no filters, goals or moving base; {remedy}"
            )

    @property
    def tau(self) -> float:
        return self.final_time / self.steps

    @property
    def times(self) -> Array:
        return self.final_time * np.arange(self.steps + 1, dtype=np.float64) / self.steps

    @property
    def random_sigma(self) -> bool:
        return any(component.random for component in self.sigma)

    def require(self, *, horizon: bool, alpha: bool) -> None:
        needed = {"time.final": self.final_time, "time.steps": self.steps} if horizon else {}
        needed |= {"cost.alpha": self.alpha} if alpha else {}
        if missing := [key for key, value in needed.items() if not value]:
            raise InputError("\n".join(f"{key}: is required" for key in missing))

    def _require_linear_gaussian(self) -> None:
        complaints = Complaints()
        if not self.actuators:
            complaints.add("sensors: need actuators, to which their readings go")
        for fault, what in (
            (self.gamma.any(), "noise.gamma = 0"),
            (self.random_sigma, "a noise.sigma that is not random (without W)"),
        ):
            if fault:
                complaints.add(f"sensors: need {what}, or no linear controller would be optimal")
        complaints.raise_any()

    def _warn_of_missing_axes(self) -> None:
        missing = SPACE - set("xyz"[: self.mesh.geometry.dim])
        fields = [self.displacement, self.velocity, self.target, self.source, *self.sigma]
        fields += self.medium.fields
        fields += [device.shape for device in (*self.actuators, *self.disturbances)]
        uses = {(f.key, a) for f in fields if isinstance(f, Formula) for a in f.variables & missing}
        for key, axis in sorted(uses):
            warn(f"{key}: uses {axis}, which is 0 everywhere on this mesh")


def _usable_mesh(mesh: Any) -> Mesh:
    if not isinstance(mesh, Mesh):
        raise InputError(f"mesh: must be a dolfinx.mesh.Mesh, not {type(mesh).__name__}")
    if mesh.topology.cell_name() not in _CELL_TYPES:
        raise InputError(f"mesh: the cells must be one of {', '.join(_CELL_TYPES)}")
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("mesh: the coordinates must be float64")
    return mesh


def _is_list(value: object) -> bool:
    if isinstance(value, ufl.core.expr.Expr):
        return len(value.ufl_shape) == 1
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def component_count(sigma: Any, gamma: Any, count: int | None) -> int:
    """m, from whichever of the three states it."""
    lists = {"noise.sigma": sigma, "noise.gamma": gamma}
    sizes = {key: len(value) for key, value in lists.items() if _is_list(value)}
    for key, size in sizes.items():
        checks.integer(f"{key} (length)", size, 1, limits.NOISE_COMPONENTS)
    if count is not None:
        sizes["noise.count"] = checks.integer("noise.count", count, 1, limits.NOISE_COMPONENTS)
    if len(set(sizes.values())) > 1:
        stated = ", ".join(f"{key} gives {size}" for key, size in sizes.items())
        raise InputError(f"noise: the number of components is unclear: {stated}")
    return int(next(iter(sizes.values()), 1))


def _noise(given: Statement) -> tuple[list[Field], Array]:
    sigma: Any = given.sigma
    gamma: Any = given.gamma
    count = component_count(sigma, gamma, given.noise_count)
    keys = [f"noise.sigma[{i}]" for i in range(count)] if _is_list(sigma) else ["noise.sigma"]
    complaints = Complaints()
    fields = []
    for key, value in zip(keys, sigma if _is_list(sigma) else [sigma], strict=True):
        with complaints.gather():
            fields.append(as_field(key, value, given.mesh, timed=True, components=count))
    with complaints.gather():
        gamma = [checks.number("noise.gamma", g) for g in (gamma if _is_list(gamma) else [gamma])]
    complaints.raise_any()
    components = [
        replace(field, component=i) if isinstance(field, Formula) else field
        for i, field in enumerate(fields * (count // len(fields)), start=1)
    ]
    return components, np.resize(gamma, count).astype(np.float64)
