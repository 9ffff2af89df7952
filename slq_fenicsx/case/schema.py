"""The tables and keys of a case file, with their types and defaults.

docs/case-file.md says what each key means. The order of the fields is the order in which a case is
written, and in which its errors are reported. `validation.py` words those errors.
"""

from typing import Annotated, Any, Self, get_args

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from slq_fenicsx.case import values
from slq_fenicsx.case.values import (
    Boolean,
    Coefficient,
    FileName,
    Name,
    NonNegative,
    NonNegativeCoefficient,
    Number,
    NumberList,
    Positive,
    PositiveCoefficient,
    Region,
    SpaceExpression,
    SpaceTimeExpression,
    choice_reader,
    integer_reader,
    one_or_list,
)
from slq_fenicsx.linalg.ksp import checked_petsc_options
from slq_fenicsx.meshing.shapes import SHAPE_DIMENSIONS
from slq_fenicsx.model.devices import ACTUATOR_KINDS, DISTURBANCE_KINDS
from slq_fenicsx.model.mounts import ATTACHMENT_KINDS
from slq_fenicsx.model.noise import component_count, mentions_index
from slq_fenicsx.runtime import defaults, limits
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.signals.channels import QUANTITIES
from slq_fenicsx.solvers.settings import METHODS, MODE_SOLVERS, PROJECTIONS

# Only keeps the count within 64 bits. The estimate of memory sets the real limit.
_MAX_CELLS_PER_AXIS = 2**62

CellCounts = Annotated[
    int | list[int], BeforeValidator(one_or_list(integer_reader(1, _MAX_CELLS_PER_AXIS)))
]
MeshSize = Annotated[float | list[float], BeforeValidator(one_or_list(values.read_positive))]
FootprintSize = Annotated[
    float | list[float], BeforeValidator(one_or_list(values.read_non_negative))
]
QuantityName = Annotated[str, BeforeValidator(choice_reader(QUANTITIES))]


class CaseTable(BaseModel):
    """A table of a case file, in which an unknown key is an error."""

    # Validators are built on first use, which shortens the start-up.
    model_config = ConfigDict(extra="forbid", defer_build=True)


class MeshTable(CaseTable):
    """The [mesh] table: a built-in shape or a mesh file, and the degree of the elements."""

    shape: Annotated[str, BeforeValidator(choice_reader(SHAPE_DIMENSIONS))] | None = None
    cells: CellCounts | None = None
    size: MeshSize | None = None
    file: FileName | None = None
    tags: Annotated[list[str], BeforeValidator(values.read_file_names)] | None = None
    refine: Annotated[int, BeforeValidator(integer_reader(0, limits.REFINEMENTS))] = 0
    degree: Annotated[int, BeforeValidator(integer_reader(1, limits.DEGREE))] | None = None

    @model_validator(mode="after")
    def _require_shape_or_file(self) -> Self:
        if self.file is not None:
            if self.shape is not None or self.cells is not None or self.size is not None:
                raise InputError(".file: replaces shape, cells and size; give one or the other")
            return self
        if self.tags:
            raise InputError(".tags: needs mesh.file, whose tags they are")
        if self.shape is None:
            raise InputError(": needs a shape and cells, or a file")
        if self.cells is None:
            raise InputError(".cells: is required with a shape")
        if self.size is None:
            self.size = 1.0

        dimension = SHAPE_DIMENSIONS[self.shape]
        for key, per_axis in (("cells", self.cells), ("size", self.size)):
            if isinstance(per_axis, list) and len(per_axis) not in (1, dimension):
                raise InputError(
                    f".{key}: a {self.shape} takes one number or {dimension}, not {len(per_axis)}"
                )
        return self


class TimeTable(CaseTable):
    """The [time] table: the horizon T and the number N of steps."""

    final: Positive
    steps: Annotated[int, BeforeValidator(integer_reader(1, limits.STEPS))]


class InitialTable(CaseTable):
    """The [initial] table: the state at time 0."""

    displacement: SpaceExpression = 0.0
    velocity: SpaceExpression = 0.0


class NoiseTable(CaseTable):
    """The [noise] table: the coefficients in Σᵢ (σᵢ + γᵢX) dWᵢ, and any Q-Wiener process."""

    count: Annotated[int, BeforeValidator(integer_reader(1, limits.NOISE_COMPONENTS))] | None = None
    gamma: Annotated[float | list[float], BeforeValidator(one_or_list(values.read_number))] = 0.0
    sigma: float | str | list[float | str] = 0.0
    covariance: Annotated[float | str, BeforeValidator(values.read_covariance)] | None = None

    @field_validator("sigma", mode="before")
    @classmethod
    def _read_sigma(cls, sigma: Any, info: ValidationInfo) -> Any:
        """Read the formulas of σ, which may use W1 … Wm for the m components."""
        try:
            count = component_count(sigma, info.data["gamma"], info.data["count"])
        except (KeyError, InputError):
            # The bad count or gamma is reported on its own, so allow any component here.
            count = limits.NOISE_COMPONENTS
        read_expression = values.expression_reader(timed=True, components=count)
        return one_or_list(read_expression)(sigma)

    @model_validator(mode="after")
    def _fill_in_count(self) -> Self:
        count = component_count(self.sigma, self.gamma, self.count)
        # A count of 1 is not made up for a formula in i, so that `Problem` can warn of its lack.
        if count > 1 or not mentions_index(self.sigma):
            self.count = count
        return self


class CostTable(CaseTable):
    """The [cost] table: the weights, the target and the region of the quadratic cost."""

    alpha: Positive | None = None
    beta: NonNegative = 0.0
    beta_velocity: NonNegative = 0.0
    target: SpaceTimeExpression = 0.0
    region: Region | None = None
    energy: NonNegative = 0.0


class ForcingTable(CaseTable):
    """The [forcing] table: the deterministic force."""

    source: SpaceTimeExpression = 0.0


class ControlTable(CaseTable):
    """The [control] table: where a distributed control acts, or a controller to evaluate."""

    region: Region = "all"
    boundary: Region | None = None
    controller: FileName | None = None


class PatchTable(CaseTable):
    """The inline table `patch`: the size and material of a piezoelectric patch."""

    thickness: Positive
    young: Positive
    density: Positive
    poisson: Number | None = None
    d31: Number | None = None
    sides: Annotated[int, BeforeValidator(integer_reader(1, 2))] = 1
    width: Positive | None = None


class PointTable(CaseTable):
    """The keys of anything that has a name, and sits at a point or on a footprint around it."""

    name: Name | None = None
    point: NumberList | None = None
    size: FootprintSize | None = None


class DeviceTable(PointTable):
    """The keys that actuators, sensors, disturbances and goals have in common."""

    region: Region | None = None
    boundary: Region | None = None
    filter: Annotated[float | str, BeforeValidator(values.read_transfer_function)] | None = None


class DisturbanceTable(DeviceTable):
    """A [[disturbances]] table: a random load or base motion, white or coloured."""

    shape: SpaceExpression | None = None
    kind: Annotated[str, BeforeValidator(choice_reader(DISTURBANCE_KINDS))] = "force"
    rms: Positive | None = None
    spectrum: (
        Annotated[str | list[list[float]], BeforeValidator(values.read_rows_or_file_name)] | None
    ) = None
    column: Annotated[int | str, BeforeValidator(values.read_column)] | None = None


class MountedTable(DeviceTable):
    """The keys that actuators and sensors have in common."""

    on: Name | None = None
    patch: Annotated[PatchTable, BeforeValidator(values.read_inline_table)] | None = None
    within: Region | None = None


class ActuatorTable(MountedTable):
    """An [[actuators]] table: one control input."""

    shape: SpaceExpression | None = None
    kind: Annotated[str, BeforeValidator(choice_reader(ACTUATOR_KINDS))] = "force"
    weight: Positive = 1.0
    limit: Positive | None = None
    saturation: Positive | None = None


class SensorTable(MountedTable):
    """A [[sensors]] table: one noisy measurement."""

    quantity: QuantityName = "displacement"
    noise: Positive


class GoalTable(DeviceTable):
    """A [[goals]] table: one performance output, with a weight or a limit on its RMS."""

    on: Name | None = None
    quantity: QuantityName = "displacement"
    weight: NonNegative | None = None
    limit: Positive | None = None


class AttachmentTable(PointTable):
    """An [[attachments]] table: a lumped mass, spring and dashpot, or a tuned mass damper."""

    kind: Annotated[str, BeforeValidator(choice_reader(ATTACHMENT_KINDS))] = "direct"
    mass: NonNegative = 0.0
    stiffness: NonNegative = 0.0
    damping: NonNegative = 0.0
    within: Region | None = None


class SupportTable(CaseTable):
    """A [[supports]] table: a point, facets or cells at which the displacement is zero."""

    point: Annotated[list[float] | str, BeforeValidator(values.read_point_or_tag)] | None = None
    facets: Region | None = None
    region: Region | None = None
    clamped: Boolean = False


class BoundaryTable(CaseTable):
    """The [boundary] table: the facets of each boundary condition; `fixed` is Dirichlet."""

    fixed: Region | None = None
    clamped: Region | None = None
    guided: Region | None = None
    absorbing: Region | None = None


class MediumTable(CaseTable):
    """The [medium] table: the wave speed, the density and the Rayleigh damping."""

    speed: PositiveCoefficient = 1.0
    density: PositiveCoefficient = 1.0
    damping: NonNegativeCoefficient = 0.0
    viscosity: NonNegative = 0.0
    damping_ratio: NonNegative | None = None
    damping_frequencies: NumberList | None = None


class PlateTable(CaseTable):
    """The [plate] table: the material and thickness of a Kirchhoff plate."""

    young: PositiveCoefficient
    poisson: Coefficient
    density: PositiveCoefficient
    thickness: PositiveCoefficient
    tension: NonNegativeCoefficient = 0.0


class BeamTable(CaseTable):
    """The [beam] table: the material and cross-section of an Euler-Bernoulli beam."""

    young: PositiveCoefficient
    density: PositiveCoefficient
    area: PositiveCoefficient
    inertia: PositiveCoefficient
    tension: NonNegativeCoefficient = 0.0


class DesignTable(CaseTable):
    """The [design] table: the specification of a time-invariant controller."""

    order: (
        Annotated[int, BeforeValidator(integer_reader(1, limits.DESIGNED_CONTROLLER_ORDER))] | None
    ) = None
    peak: Positive = defaults.PEAK_SENSITIVITY
    uncertainty: NonNegative = defaults.UNCERTAINTY
    sample_time: NonNegative = 0.0
    delay: Annotated[int, BeforeValidator(integer_reader(0, limits.DELAY_SAMPLES))] = 0


class SolverTable(CaseTable):
    """The [solver] table, whose keys are passed by name to `Settings`."""

    method: Annotated[str, BeforeValidator(choice_reader(METHODS))] = defaults.AUTOMATIC
    tolerance: Positive = defaults.TOLERANCE
    iterations: Annotated[int, BeforeValidator(integer_reader(0, limits.ITERATIONS))] | None = None
    kappa: Positive | None = None
    projection: Annotated[str, BeforeValidator(choice_reader(PROJECTIONS))] = defaults.AUTOMATIC
    modes: Annotated[str, BeforeValidator(choice_reader(MODE_SOLVERS))] = defaults.AUTOMATIC
    memory: Positive | None = None
    petsc: dict[str, Any] = Field(default_factory=dict)

    @field_validator("petsc", mode="before")
    @classmethod
    def _check_petsc_options(cls, options: Any) -> Any:
        checked_petsc_options(options)
        return options


class SamplingTable(CaseTable):
    """The [sampling] table: the Monte Carlo paths, or the increments of a single path."""

    paths: Annotated[int, BeforeValidator(integer_reader(1, limits.PATHS))] = 1
    seed: Annotated[int, BeforeValidator(integer_reader(0))] = 0
    increments: FileName | None = None


class OutputTable(CaseTable):
    """The [output] table: what a run writes."""

    probes: Annotated[
        list[list[float]],
        BeforeValidator(values.read_points),
        Field(default_factory=list, max_length=limits.PROBES),
    ]
    fields: Boolean = True
    every: Annotated[int, BeforeValidator(integer_reader(1))] = 1
    statistics: Boolean = False
    uncontrolled: Boolean = False

    @property
    def needs_full_path(self) -> bool:
        """Whether the first Monte Carlo path is needed on the entire mesh, not only at probes."""
        return self.fields or self.uncontrolled


class Case(CaseTable):
    """A validated case file, with every default filled in."""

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
    actuators: Annotated[list[ActuatorTable], BeforeValidator(values.read_repeated_tables)]
    sensors: Annotated[list[SensorTable], BeforeValidator(values.read_repeated_tables)]
    disturbances: Annotated[list[DisturbanceTable], BeforeValidator(values.read_repeated_tables)]
    goals: Annotated[list[GoalTable], BeforeValidator(values.read_repeated_tables)]
    supports: Annotated[list[SupportTable], BeforeValidator(values.read_repeated_tables)]
    attachments: Annotated[list[AttachmentTable], BeforeValidator(values.read_repeated_tables)]

    @property
    def steps(self) -> int:
        """The number N of time steps, or 0 without a [time] table."""
        return self.time.steps if self.time else 0

    @property
    def noise_components(self) -> int:
        """The number of Wiener processes: those of σ, and one for each disturbance."""
        return (self.noise.count or 1) + len(self.disturbances)


def _table_model(annotation: Any) -> Any:
    """Return the class T from the annotation `T`, `T | None` or `list[T]`."""
    arguments = get_args(annotation)
    return arguments[0] if arguments else annotation


#: The class of each table by its name. A repeated table has the class of one entry.
TABLE_MODELS: dict[str, Any] = {
    name: _table_model(field.annotation) for name, field in Case.model_fields.items()
}
