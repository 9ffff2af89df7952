"""What is mounted on a structure: supports, lumped attachments and piezoelectric patches."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import NamedTuple

from numpy.typing import ArrayLike

from slq_fenicsx.model.regions import RegionLike
from slq_fenicsx.runtime import checks
from slq_fenicsx.runtime.checks import NumberLike
from slq_fenicsx.runtime.errors import InputError, InputErrorCollector

#: The choices for `Attachment.kind`.
ATTACHMENT_KINDS = ("direct", "absorber")


@dataclass(frozen=True, eq=False, kw_only=True)
class Support:
    """A homogeneous Dirichlet condition X = 0, on the boundary or inside the mesh.

    Give exactly one of `point`, `facets` and `region`.

    Args:
        point: The coordinates of a point, shape (gdim,), which need not be a vertex; or the name
            of a tagged set of nodes.
        facets: Tags, or a condition that is tested at the midpoints of all facets, interior ones
            included.
        region: Cells, given like `Problem.control_region`. On a plate or beam, a region is always
            clamped.
        clamped: Whether the slope of a plate or beam is zero too. A plate cannot be clamped at a
            point.

    Note:
        Construction checks nothing. An invalid argument raises an `InputError` when the
        `Problem` is constructed, or at the latest when it is first used.
    """

    point: ArrayLike | str | None = None
    facets: RegionLike | None = None
    region: RegionLike | None = None
    clamped: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Attachment:
    """A lumped mass, spring and dashpot that are attached to the structure.

    Args:
        point: The coordinates of the point of attachment, shape (gdim,).
        size: The side lengths of a footprint, which is an axis-aligned box centred at `point`.
            The attachment then follows the mean displacement of the footprint.
        name: A unique name, to which the `on` of a device can refer. The default is
            "attachment 0", "attachment 1", and so on.
        kind: With "direct", the mass moves with the structure, and the spring and the dashpot
            connect it to the ground. "absorber" is a tuned mass damper: the mass is a further
            degree of freedom, which the spring and the dashpot connect to the structure.
        mass: The mass, in kg. It must be positive for a tuned mass damper.
        stiffness: The spring constant, in N/m. It must be positive for a tuned mass damper.
        damping: The viscous damping coefficient of the dashpot, in N·s/m.
        within: The cells in which `place` may move a tuned mass damper.

    Note:
        Construction checks nothing. An invalid argument raises an `InputError` when the
        `Problem` is constructed, or at the latest when it is first used.
    """

    point: ArrayLike | None = None
    size: ArrayLike | None = None
    name: str | None = None
    kind: str = "direct"
    mass: NumberLike = 0.0
    stiffness: NumberLike = 0.0
    damping: NumberLike = 0.0
    within: RegionLike | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Patch:
    """A piezoelectric patch that is bonded to a plate or beam, as its data sheet describes it.

    It covers the footprint of the `Actuator` or `Sensor` to which it is given.

    Args:
        thickness: The thickness of one patch, in m.
        young: Young's modulus, in Pa.
        density: The mass density, in kg/m³.
        poisson: Poisson's ratio, above −1 and at most 0.5. It is required on a plate.
        d31: The piezoelectric strain coefficient, in m/V. Its sign is ignored, and a sensor needs
            none.
        sides: 1 for a single patch, or 2 for one on each face, driven in opposition.
        width: The width, in m. It is required on a beam, and not allowed on a plate.

    Note:
        Construction checks nothing. An invalid argument raises an `InputError` when the
        `Problem` is constructed, or at the latest when it is first used.
    """

    thickness: NumberLike
    young: NumberLike
    density: NumberLike
    poisson: NumberLike | None = None
    d31: NumberLike | None = None
    sides: int = 1
    width: NumberLike | None = None


class LumpedParameters(NamedTuple):
    """The validated mass, spring constant and damping coefficient of an `Attachment`.

    Attributes:
        is_absorber: Whether they form a tuned mass damper.
    """

    mass: float
    stiffness: float
    damping: float
    is_absorber: bool

    @classmethod
    def from_attachment(cls, key: str, attachment: Attachment) -> "LumpedParameters":
        """Validate all of an attachment but its location."""
        checks.one_of(f"{key}.kind", attachment.kind, ATTACHMENT_KINDS)
        mass = checks.non_negative(f"{key}.mass", attachment.mass)
        stiffness = checks.non_negative(f"{key}.stiffness", attachment.stiffness)
        damping = checks.non_negative(f"{key}.damping", attachment.damping)
        is_absorber = attachment.kind == "absorber"
        if is_absorber and mass == 0:
            raise InputError(f"{key}.mass: must be greater than 0 for an absorber")
        if is_absorber and stiffness == 0:
            raise InputError(f"{key}.stiffness: must be greater than 0 for an absorber")
        if mass == stiffness == damping == 0:
            raise InputError(f"{key}: needs a mass, a stiffness or a damping")
        if attachment.within is not None and not is_absorber:
            raise InputError(
                f'{key}.within: is for kind = "absorber"; other attachments are not moved'
            )
        return cls(mass=mass, stiffness=stiffness, damping=damping, is_absorber=is_absorber)


class CheckedPatch(NamedTuple):
    """A validated `Patch`.

    Attributes:
        key: The name of the input, for messages.
        poisson: Poisson's ratio, or 0 if it was not given.
        d31: The magnitude of the piezoelectric strain coefficient, or 0 if it was not given.
        width: The width on a beam. It is 1 on a plate, whose properties are per unit of width.
    """

    key: str
    thickness: float
    young: float
    density: float
    poisson: float
    d31: float
    sides: int
    width: float

    @classmethod
    def from_input(cls, key: str, given: object, *, on_beam: bool) -> "CheckedPatch":
        """Validate a `Patch`, or a mapping of its arguments, for a beam or for a plate."""
        patch = _as_patch(key, given)
        errors = InputErrorCollector()
        if on_beam and patch.width is None:
            errors.add(f"{key}.width: is required on a beam")
        if not on_beam and patch.poisson is None:
            errors.add(f"{key}.poisson: is required on a plate")
        if not on_beam and patch.width is not None:
            errors.add(f"{key}.width: is for a beam; on a plate, size gives both sides")

        with errors.collect():
            thickness = checks.positive(f"{key}.thickness", patch.thickness)
        with errors.collect():
            young = checks.positive(f"{key}.young", patch.young)
        with errors.collect():
            density = checks.positive(f"{key}.density", patch.density)
        with errors.collect():
            width = 1.0 if patch.width is None else checks.positive(f"{key}.width", patch.width)
        poisson = 0.0
        with errors.collect():
            if patch.poisson is not None:
                poisson = checks.number(f"{key}.poisson", patch.poisson)
        with errors.collect():
            d31 = 0.0 if patch.d31 is None else checks.number(f"{key}.d31", patch.d31)
        if not -1 < poisson <= 0.5:
            errors.add(f"{key}.poisson: must be above −1 and at most 0.5")
        with errors.collect():
            sides = checks.integer(f"{key}.sides", patch.sides, 1, 2)
        errors.raise_if_any()
        return cls(
            key=key,
            thickness=thickness,
            young=young,
            density=density,
            poisson=poisson,
            d31=abs(d31),
            sides=sides,
            width=width,
        )


def _as_patch(key: str, given: object) -> Patch:
    if isinstance(given, Mapping):
        try:
            given = Patch(**given)
        except TypeError:
            given = None
    if not isinstance(given, Patch):
        names = ", ".join(field.name for field in fields(Patch))
        raise InputError(f"{key}: must be a slq.Patch, which has {names}")
    return given
