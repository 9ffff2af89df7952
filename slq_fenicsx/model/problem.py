"""What to solve: mesh, data and cost."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import Mesh

from slq_fenicsx.meshing.tags import TagsLike, as_tags
from slq_fenicsx.model.boundary import Boundary
from slq_fenicsx.model.devices import Actuator, Placer, Sensor
from slq_fenicsx.model.expressions.tree import SPACE
from slq_fenicsx.model.fields.base import Field
from slq_fenicsx.model.fields.formula import Formula
from slq_fenicsx.model.fields.wrapping import FieldLike, as_field
from slq_fenicsx.model.regions import RegionLike, is_everywhere, piecewise, select_cells
from slq_fenicsx.runtime import checks, limits
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.checks import NumberLike
from slq_fenicsx.runtime.errors import Complaints, InputError, SlqWarning, warn

_CELL_TYPES = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise ½ E[∫ ‖X − R‖² + e (‖V‖² + ‖c∇X‖²) + α‖U‖² dt + β‖X(T) − R(T)‖²] over controls U
    that use no future noise, where dX = V dt and

        dV = (∇·(c²∇(X + νV)) − d·V + f + U) dt + Σᵢ (σᵢ + γᵢX) dWᵢ.

    Data may be numbers, formulas, UFL expressions, dolfinx Functions, or callables f(x) with x of
    shape (3, n). The target, the source and σ may also be f(t, x), and σ may be f(t, x, W).
    Numbers may be Constants. All are read anew by each `solve`. `dataclasses.replace` varies them.

    Attributes:
        mesh: Any mesh of dimension 1 to 3, on any communicator.
        final_time: T.
        steps: The number N of time steps.
        alpha: The price α > 0 of control effort.
        beta: The weight β ≥ 0 of the miss at the final time.
        displacement: X at time 0.
        velocity: V at time 0.
        target: R.
        sigma: The additive noise: a list of components, or one field for all of them.
        noise_count: The number m of components, if no list gives it. Formulas see i = 1 … m.
        gamma: The multiplicative noise: a list, or one number for every component.
        control_region: Where the control acts: a condition, MeshTags, or a list of tags.
        cost_region: Where the target is tracked, given in the same ways.
        fixed: The boundary on which X = 0: "all", "none", or facets given in the same ways.
            "all" leaves out the facets that absorb, or carry a control or an actuator.
        speed: The wave speed c: a field, or a mapping from cell tags to fields.
        tags: What tag names and numbers refer to: MeshTags, a list of them, or `read_mesh`'s tags.
        damping: d ≥ 0, given like the speed. It is 0 on cells that a mapping leaves out.
        viscosity: The number ν ≥ 0.
        absorbing: The facets through which waves leave, where the flux is −cV.
        source: The known force f.
        energy: The weight e ≥ 0 of the energy in the tracked region.
        control_boundary: Facets on which the control is the flux, instead of a force in cells.
        actuators: With any of these, there is no other control.
        sensors: With any of these, the control sees their readings instead of the state.
    """

    mesh: Mesh
    _: KW_ONLY
    final_time: NumberLike
    steps: NumberLike
    alpha: NumberLike
    beta: NumberLike = 0.0
    displacement: FieldLike = 0.0
    velocity: FieldLike = 0.0
    target: FieldLike = 0.0
    sigma: FieldLike | Sequence[FieldLike] = 0.0
    noise_count: int | None = None
    gamma: NumberLike | Sequence[NumberLike] = 0.0
    control_region: RegionLike | None = None
    cost_region: RegionLike | None = None
    fixed: RegionLike = "all"
    speed: FieldLike | Mapping[Any, FieldLike] = 1.0
    tags: TagsLike = ()
    damping: FieldLike | Mapping[Any, FieldLike] = 0.0
    viscosity: NumberLike = 0.0
    absorbing: RegionLike | None = None
    source: FieldLike = 0.0
    energy: NumberLike = 0.0
    control_boundary: RegionLike | None = None
    actuators: Sequence[Actuator] = ()
    sensors: Sequence[Sensor] = ()

    def __post_init__(self) -> None:
        CheckedProblem(self)


def checked(problem: Problem) -> "CheckedProblem":
    """The problem as it is now: its Constants and Functions may have changed since it was made."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem: must be a Problem, not {type(problem).__name__}")
    with warnings.catch_warnings(action="ignore", category=SlqWarning):
        return CheckedProblem(problem)


class CheckedProblem:
    """A problem in the one form that the rest of the package reads."""

    def __init__(self, given: Problem) -> None:
        self.mesh = mesh = _usable_mesh(given.mesh)
        tags = as_tags(mesh, given.tags)
        complaints = Complaints()
        with complaints.gather():
            self.final_time = checks.positive("time.final", given.final_time)
            if not 1e-100 < self.final_time < 1e100:
                complaints.add("time.final: its square is beyond floating point; change the unit")
        with complaints.gather():
            self.steps = checks.whole("time.steps", given.steps, 1, limits.STEPS)
        with complaints.gather():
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
            self.cost_cells = select_cells("cost.region", given.cost_region, mesh, tags)
        with complaints.gather():
            self.source = as_field("forcing.source", given.source, mesh, timed=True)
        with complaints.gather():
            self.energy = checks.not_negative("cost.energy", given.energy)
        with complaints.gather():
            self.speed = piecewise("medium.speed", given.speed, mesh, tags, complete=True)
        with complaints.gather():
            self.damping = piecewise("medium.damping", given.damping, mesh, tags, complete=False)
        with complaints.gather():
            self.viscosity = checks.not_negative("medium.viscosity", given.viscosity)
        self.boundary = boundary = Boundary(mesh, tags)
        with complaints.gather():
            self.absorbing_facets = boundary.release("boundary.absorbing", given.absorbing)
        with complaints.gather():
            self.control_facets = boundary.release("control.boundary", given.control_boundary)
            if self.control_facets is not None and not is_everywhere(given.control_region):
                complaints.add("control.boundary: replaces control.region; give one or the other")
        placer = Placer(mesh, tags, boundary)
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
            self.fixed_facets = boundary.fixed(given.fixed)
        complaints.raise_any()
        if self.sensors:
            self._require_linear_gaussian()
        self._warn_of_missing_axes()

    @property
    def tau(self) -> float:
        return self.final_time / self.steps

    @property
    def times(self) -> Array:
        return self.final_time * np.arange(self.steps + 1, dtype=np.float64) / self.steps

    @property
    def random_sigma(self) -> bool:
        return any(component.random for component in self.sigma)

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
        fields += [field for _, field in (*self.speed, *self.damping)]
        fields += [actuator.shape for actuator in self.actuators]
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
        checks.whole(f"{key} (length)", size, 1, limits.NOISE_COMPONENTS)
    if count is not None:
        sizes["noise.count"] = checks.whole("noise.count", count, 1, limits.NOISE_COMPONENTS)
    if len(set(sizes.values())) > 1:
        stated = ", ".join(f"{key} gives {size}" for key, size in sizes.items())
        raise InputError(f"noise: the number of components is unclear: {stated}")
    return int(next(iter(sizes.values()), 1))


def _noise(given: Problem) -> tuple[list[Field], Array]:
    sigma: Any = given.sigma
    gamma: Any = given.gamma
    count = component_count(sigma, gamma, given.noise_count)
    keys = [f"noise.sigma[{i}]" for i in range(count)] if _is_list(sigma) else ["noise.sigma"]
    complaints, fields = Complaints(), []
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
