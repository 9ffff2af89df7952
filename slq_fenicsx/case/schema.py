"""The keys of a case file, with their types and defaults."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Self, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from slq_fenicsx.case import values
from slq_fenicsx.case.toml import Tables
from slq_fenicsx.case.values import (
    FileName,
    Name,
    NotNegative,
    Number,
    Positive,
    Region,
    SpaceField,
    Switch,
    TimeField,
)
from slq_fenicsx.linalg.ksp import checked_options
from slq_fenicsx.meshing.shapes import SHAPES
from slq_fenicsx.model.checking import component_count
from slq_fenicsx.model.devices import DISTURBANCE_KINDS, KINDS
from slq_fenicsx.model.mounts import ATTACHMENT_KINDS
from slq_fenicsx.runtime import checks, defaults, limits
from slq_fenicsx.runtime.errors import Complaints, InputError, suggestion
from slq_fenicsx.signals.channels import QUANTITIES
from slq_fenicsx.solvers.settings import METHODS, MODES, PROJECTIONS

Read = BeforeValidator
Piecewise = float | str | dict[str, float | str]
PositiveField = Annotated[Piecewise, Read(values.medium(checks.positive))]
NotNegativeField = Annotated[Piecewise, Read(values.medium(checks.not_negative))]


class CaseTable(BaseModel):
    model_config = ConfigDict(extra="forbid", defer_build=True)


class MeshTable(CaseTable):
    shape: Annotated[str, Read(values.choice(SHAPES))] | None = None
    cells: Annotated[int | list[int], Read(values.one_or_list(values.whole(1, 2**62)))] | None = (
        None
    )
    size: Annotated[float | list[float], Read(values.one_or_list(values.positive))] | None = None
    file: FileName | None = None
    tags: Annotated[list[str], Read(values.file_names)] | None = None
    refine: Annotated[int, Read(values.whole(0, limits.REFINEMENTS))] = 0
    degree: Annotated[int, Read(values.whole(1, limits.DEGREE))] | None = None

    @model_validator(mode="after")
    def _shape_or_file(self) -> Self:
        if self.file is not None:
            if (self.shape, self.cells, self.size) != (None, None, None):
                raise InputError(".file: replaces shape, cells and size; give one or the other")
        elif self.tags:
            raise InputError(".tags: needs mesh.file, whose tags they are")
        elif self.shape is None:
            raise InputError(": needs a shape and cells, or a file")
        elif self.cells is None:
            raise InputError(".cells: is required with a shape")
        else:
            self.size = 1.0 if self.size is None else self.size
            for name, given in (("cells", self.cells), ("size", self.size)):
                if isinstance(given, list) and len(given) not in (1, SHAPES[self.shape]):
                    raise InputError(
                        f".{name}: a {self.shape} takes one number or {SHAPES[self.shape]}, "
                        f"not {len(given)}"
                    )
        return self


class TimeTable(CaseTable):
    final: Positive
    steps: Annotated[int, Read(values.whole(1, limits.STEPS))]


class InitialTable(CaseTable):
    displacement: SpaceField = 0.0
    velocity: SpaceField = 0.0


class NoiseTable(CaseTable):
    count: Annotated[int, Read(values.whole(1, limits.NOISE_COMPONENTS))] | None = None
    gamma: Annotated[float | list[float], Read(values.one_or_list(values.number))] = 0.0
    sigma: float | str | list[float | str] = 0.0

    @field_validator("sigma", mode="before")
    @classmethod
    def _expressions(cls, sigma: Any, info: ValidationInfo) -> Any:
        try:
            count = component_count(sigma, info.data["gamma"], info.data["count"])
        except (KeyError, InputError):
            # That fault is reported on its own.
            count = limits.NOISE_COMPONENTS
        return values.one_or_list(values.expression(timed=True, components=count))(sigma)

    @model_validator(mode="after")
    def _counted(self) -> Self:
        self.count = component_count(self.sigma, self.gamma, self.count)
        return self


class CostTable(CaseTable):
    alpha: Positive | None = None
    beta: NotNegative = 0.0
    target: TimeField = 0.0
    region: Region | None = None
    energy: NotNegative = 0.0


class ForcingTable(CaseTable):
    source: TimeField = 0.0


class ControlTable(CaseTable):
    region: Region = "all"
    boundary: Region | None = None
    controller: FileName | None = None


class PatchTable(CaseTable):
    thickness: Positive
    young: Positive
    density: Positive
    poisson: Number | None = None
    d31: Number | None = None
    sides: Annotated[int, Read(values.whole(1, 2))] = 1
    width: Positive | None = None


class PointTable(CaseTable):
    name: Name | None = None
    point: Annotated[list[float], Read(values.point)] | None = None
    size: Annotated[float | list[float], Read(values.one_or_list(values.not_negative))] | None = (
        None
    )


class DeviceTable(PointTable):
    region: Region | None = None
    boundary: Region | None = None
    filter: Annotated[float | str, Read(values.rational)] | None = None


class DisturbanceTable(DeviceTable):
    shape: SpaceField | None = None
    kind: Annotated[str, Read(values.choice(DISTURBANCE_KINDS))] = "force"
    rms: Positive | None = None
    spectrum: Annotated[str | list[list[float]], Read(values.rows_or_file)] | None = None


class MountedTable(DeviceTable):
    on: Name | None = None
    patch: Annotated[PatchTable, Read(values.lower_keys)] | None = None
    within: Region | None = None


class ActuatorTable(MountedTable):
    shape: SpaceField | None = None
    kind: Annotated[str, Read(values.choice(KINDS))] = "force"
    weight: Positive = 1.0
    limit: Positive | None = None
    saturation: Positive | None = None


class SensorTable(MountedTable):
    quantity: Annotated[str, Read(values.choice(QUANTITIES))] = "displacement"
    noise: Positive


class GoalTable(DeviceTable):
    on: Name | None = None
    quantity: Annotated[str, Read(values.choice(QUANTITIES))] = "displacement"
    weight: NotNegative | None = None
    limit: Positive | None = None


class AttachmentTable(PointTable):
    kind: Annotated[str, Read(values.choice(ATTACHMENT_KINDS))] = "direct"
    mass: NotNegative = 0.0
    stiffness: NotNegative = 0.0
    damping: NotNegative = 0.0
    within: Region | None = None


class SupportTable(CaseTable):
    point: Annotated[list[float] | str, Read(values.point_or_tag)] | None = None
    facets: Region | None = None
    region: Region | None = None
    clamped: Switch = False


class BoundaryTable(CaseTable):
    fixed: Region | None = None
    clamped: Region | None = None
    guided: Region | None = None
    absorbing: Region | None = None


class MediumTable(CaseTable):
    speed: PositiveField = 1.0
    density: PositiveField = 1.0
    damping: NotNegativeField = 0.0
    viscosity: NotNegative = 0.0
    damping_ratio: NotNegative | None = None
    damping_frequencies: Annotated[list[float], Read(values.point)] | None = None


class PlateTable(CaseTable):
    young: PositiveField
    poisson: Annotated[Piecewise, Read(values.medium(checks.number))]
    density: PositiveField
    thickness: PositiveField
    tension: NotNegativeField = 0.0


class BeamTable(CaseTable):
    young: PositiveField
    density: PositiveField
    area: PositiveField
    inertia: PositiveField
    tension: NotNegativeField = 0.0


class DesignTable(CaseTable):
    order: Annotated[int, Read(values.whole(1, limits.ORDER))] | None = None
    peak: Positive = defaults.PEAK_SENSITIVITY
    uncertainty: NotNegative = defaults.UNCERTAINTY
    sample_time: NotNegative = 0.0
    delay: Annotated[int, Read(values.whole(0, limits.DELAY))] = 0


class SolverTable(CaseTable):
    method: Annotated[str, Read(values.choice(METHODS))] = defaults.AUTOMATIC
    tolerance: Positive = defaults.TOLERANCE
    iterations: Annotated[int, Read(values.whole(0, limits.ITERATIONS))] | None = None
    kappa: Positive | None = None
    projection: Annotated[str, Read(values.choice(PROJECTIONS))] = defaults.AUTOMATIC
    modes: Annotated[str, Read(values.choice(MODES))] = defaults.AUTOMATIC
    memory: Positive | None = None
    petsc: dict[str, Any] = Field(default_factory=dict)

    @field_validator("petsc", mode="before")
    @classmethod
    def _options(cls, options: Any) -> Any:
        checked_options(options)
        return options


class SamplingTable(CaseTable):
    paths: Annotated[int, Read(values.whole(1, limits.PATHS))] = 1
    seed: Annotated[int, Read(values.whole(0))] = 0
    increments: FileName | None = None


class OutputTable(CaseTable):
    probes: Annotated[
        list[list[float]],
        Read(values.points),
        Field(default_factory=list, max_length=limits.PROBES),
    ]
    fields: Switch = True
    every: Annotated[int, Read(values.whole(1))] = 1
    statistics: Switch = False
    uncontrolled: Switch = False

    @property
    def wants_path(self) -> bool:
        """Whether path 0 is needed on the whole mesh."""
        return self.fields or self.uncontrolled


class Case(CaseTable):
    mesh: MeshTable
    time: TimeTable | None = None
    initial: InitialTable
    noise: NoiseTable
    forcing: ForcingTable
    cost: CostTable
    control: ControlTable
    boundary: BoundaryTable
    medium: MediumTable
    plate: PlateTable | None = None
    beam: BeamTable | None = None
    design: DesignTable
    solver: SolverTable
    sampling: SamplingTable
    output: OutputTable
    actuators: Annotated[list[ActuatorTable], Read(values.tables)]
    sensors: Annotated[list[SensorTable], Read(values.tables)]
    disturbances: Annotated[list[DisturbanceTable], Read(values.tables)]
    goals: Annotated[list[GoalTable], Read(values.tables)]
    supports: Annotated[list[SupportTable], Read(values.tables)]
    attachments: Annotated[list[AttachmentTable], Read(values.tables)]

    @property
    def steps(self) -> int:
        return self.time.steps if self.time else 0

    @property
    def components(self) -> int:
        return (self.noise.count or 1) + len(self.disturbances)


#: The model of each table, also of those that are repeated.
TABLES: dict[str, Any] = {
    name: (get_args(field.annotation) or [field.annotation])[0]
    for name, field in Case.model_fields.items()
}


def validate(tables: Tables, complaints: Complaints, timed: bool) -> Case:
    """Raises for every fault at once, together with those already found."""
    defaults: Tables = {
        name: {} for name, field in Case.model_fields.items() if field.is_required()
    }
    if timed:
        defaults["time"] = {}
        cost = tables.get("cost", {})
        actuators = tables.get("actuators")
        # Limits can stand in for a price, which the problem decides.
        if isinstance(cost, dict) and "alpha" not in cost and not actuators:
            complaints.add("cost.alpha: is required")
    if "plate" in tables and "beam" in tables:
        complaints.add("plate, beam: give one or the other")
    try:
        case = Case.model_validate(defaults | tables)
    except ValidationError as error:
        for fault in error.errors():
            for line in _describe(fault):
                complaints.add(line)
    complaints.raise_any()
    return case


def _describe(fault: Mapping[str, Any]) -> list[str]:
    table, *inner = fault["loc"]
    entry = f"[{inner.pop(0)}]" if inner and isinstance(inner[0], int) else ""
    key = ".".join([table + entry, *map(str, inner[: 2 if inner[:1] == ["patch"] else 1])])
    match fault["type"]:
        case "missing":
            return [f"{key}: is required"]
        case "extra_forbidden":
            return [f"{key}: is not a known {'key' if '.' in key else 'table'}{_nearest(key)}"]
        case "model_type" if inner:
            return [f"{key}: must be a table, as in patch = {{ thickness = 2e-4, ... }}"]
        case "model_type":
            return [f"{key}: must be a table, written {f'[[{table}]]' if entry else f'[{table}]'}"]
        case "value_error":
            lines = str(fault["ctx"]["error"]).splitlines()
            return [key + line if line[0] in ":.[" else line for line in lines]
    return [f"{key}: {fault['msg']}"]


def _nearest(key: str) -> str:
    known = [f"{table}.{name}" for table, model in TABLES.items() for name in model.model_fields]
    table, _, name = re.sub(r"\[\d+\]", "", key).rpartition(".")
    if table.endswith(".patch"):
        return (
            suggestion(name, PatchTable.model_fields)
            or f"; it has {', '.join(PatchTable.model_fields)}"
        )
    if not table and name + "s" in TABLES:
        return f"; did you mean [[{name}s]]?"
    if misplaced := [other for other in known if other.endswith(f".{name}")]:
        return f"; did you mean {' or '.join(misplaced)}?"
    if not table:
        return suggestion(name, Case.model_fields) or f"; there are {', '.join(Case.model_fields)}"
    siblings = [other.partition(".")[2] for other in known if other.startswith(f"{table}.")]
    return suggestion(name, siblings) or f"; [{table}] has {', '.join(siblings)}"
