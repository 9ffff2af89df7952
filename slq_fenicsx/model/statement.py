"""Mesh, data and cost, as users state them. A `Problem` is this, checked as it is made."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from dolfinx.mesh import Mesh

from slq_fenicsx.meshing.tags import TagsLike
from slq_fenicsx.model.boundary import UNSTATED
from slq_fenicsx.model.devices import Actuator, Disturbance, Goal, Sensor
from slq_fenicsx.model.fields.wrapping import FieldLike
from slq_fenicsx.model.mounts import Attachment, Support
from slq_fenicsx.model.regions import RegionLike
from slq_fenicsx.model.structures import Beam, Plate, Property
from slq_fenicsx.runtime.checks import NumberLike


@dataclass(frozen=True, eq=False)
class Statement:
    """Minimise ½ E[∫ ‖X − R‖² + e ρ (‖V‖² + ‖c∇X‖²) + α‖U‖² dt + β‖X(T) − R(T)‖²] over controls U
    that use no future noise, where dX = V dt and

        ρ dV = (∇·(ρc²∇(X + νV)) − ρd·V + f + U) dt + Σᵢ (σᵢ + ργᵢX) dWᵢ,

    or the same for a plate or beam. Only `solve` needs the times, and `modes` needs no cost.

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
        cost_region: Where the target is tracked, given in the same ways, or "none".
            That is the default if a goal has a weight.
        fixed: The boundary on which X = 0: "all", "none", or facets given in the same ways.
            "all" leaves out the facets that absorb, or carry a control or a load.
            It is the default unless `clamped`, `guided` or `supports` is given. On a plate or beam
            it is a simple support.
        speed: The wave speed c: a field, or a mapping from cell tags to fields.
        tags: What tag names and numbers refer to: MeshTags, a list of them, or `read_mesh`'s tags.
        damping: d ≥ 0, given like the speed. It is 0 on cells that a mapping leaves out.
        viscosity: The number ν ≥ 0.
        absorbing: The facets through which waves leave, where the flux is −ρcV.
        source: The known force f.
        energy: The weight e ≥ 0 of the energy in the tracked region.
        control_boundary: Facets on which the control is the flux, instead of a force in cells.
        actuators: With any of these, there is no other control.
        sensors: With any of these, the control sees their readings instead of the state.
        degree: Of the elements: 1 to 3. By default 1, and 3 for a plate or beam.
        density: ρ, given like the speed.
        structure: A `Plate` or a `Beam`, instead of the speed and the density.
        clamped: On these, the facets without displacement or slope, given like `fixed`.
        disturbances: Further components of the noise, after those of σ.
        damping_ratio: Instead of d and ν: the ζ that they are to give at two frequencies.
        damping_frequencies: Those two, in cycles per unit of time.
        supports: Points, facets and regions that are held, inside the mesh too.
        guided: The facets without slope that are free to move, as on a line of symmetry.
        attachments: Masses, springs, dampers and absorbers.
        goals: What is to be kept small, by a controller that runs for ever.
    """

    mesh: Mesh
    _: KW_ONLY
    final_time: NumberLike | None = None
    steps: NumberLike | None = None
    alpha: NumberLike | None = None
    beta: NumberLike = 0.0
    displacement: FieldLike = 0.0
    velocity: FieldLike = 0.0
    target: FieldLike = 0.0
    sigma: FieldLike | Sequence[FieldLike] = 0.0
    noise_count: int | None = None
    gamma: NumberLike | Sequence[NumberLike] = 0.0
    control_region: RegionLike | None = None
    cost_region: RegionLike | None = None
    fixed: RegionLike = UNSTATED
    speed: Property = 1.0
    tags: TagsLike = ()
    damping: Property = 0.0
    viscosity: NumberLike = 0.0
    absorbing: RegionLike | None = None
    source: FieldLike = 0.0
    energy: NumberLike = 0.0
    control_boundary: RegionLike | None = None
    actuators: Sequence[Actuator] = ()
    sensors: Sequence[Sensor] = ()
    degree: int | None = None
    density: Property = 1.0
    structure: Plate | Beam | None = None
    clamped: RegionLike | None = None
    disturbances: Sequence[Disturbance] = ()
    damping_ratio: NumberLike | None = None
    damping_frequencies: Sequence[NumberLike] | None = None
    supports: Sequence[Support] = ()
    guided: RegionLike | None = None
    attachments: Sequence[Attachment] = ()
    goals: Sequence[Goal] = ()
