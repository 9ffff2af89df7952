"""What is mounted on a structure: supports, attachments and patches, as users state them."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import NamedTuple

from numpy.typing import ArrayLike

from slq_fenicsx.model.regions import RegionLike
from slq_fenicsx.runtime import checks
from slq_fenicsx.runtime.checks import NumberLike
from slq_fenicsx.runtime.errors import Complaints, InputError

ATTACHMENT_KINDS = ("direct", "absorber")


@dataclass(frozen=True, eq=False, kw_only=True)
class Support:
    """Holds the displacement, also inside the mesh. Give one of `point`, `facets` and `region`.

    Attributes:
        point: Its coordinates, which need not be a vertex's, or the tag of a set of nodes.
        facets: A condition, which is tested at the midpoints of all facets, or tags.
        region: Cells, chosen as for `Problem.control_region`.
        clamped: Whether it holds the slope too. At a point of a plate it cannot.
    """

    point: ArrayLike | str | None = None
    facets: RegionLike | None = None
    region: RegionLike | None = None
    clamped: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Attachment:
    """A mass on the structure, and a spring and a damper to the ground.

    Attributes:
        point: Its coordinates.
        size: The sides of a footprint around it, whose mean displacement it then follows.
        kind: "direct", or "absorber": then the mass hangs on the spring and the damper.
        within: For `place`: the cells in which an absorber may move.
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
    """A piezo patch, from its data sheet.

    Attributes:
        poisson: Needed on a plate.
        d31: In m/V. Its sign does not matter, and a sensor needs none.
        sides: 1, or 2 for one on each face, driven in opposition.
        width: Needed on a beam.
    """

    thickness: NumberLike
    young: NumberLike
    density: NumberLike
    poisson: NumberLike | None = None
    d31: NumberLike | None = None
    sides: int = 1
    width: NumberLike | None = None


class LumpedParameters(NamedTuple):
    """An attachment's numbers, checked."""

    mass: float
    stiffness: float
    damping: float
    is_absorber: bool

    @classmethod
    def of(cls, key: str, given: Attachment) -> "LumpedParameters":
        checks.one_of(f"{key}.kind", given.kind, ATTACHMENT_KINDS)
        numbers = [checks.not_negative(f"{key}.{n}", getattr(given, n)) for n in cls._fields[:3]]
        lumps = cls(numbers[0], numbers[1], numbers[2], given.kind == "absorber")
        if lumps.is_absorber and not (lumps.mass and lumps.stiffness):
            missing = "stiffness" if lumps.mass else "mass"
            raise InputError(f"{key}.{missing}: must be greater than 0 for an absorber")
        if not any(numbers):
            raise InputError(f"{key}: needs a mass, a stiffness or a damping")
        if given.within is not None and not lumps.is_absorber:
            raise InputError(f'{key}.within: is for kind = "absorber"; other attachments stay')
        return lumps


class Layer(NamedTuple):
    """A patch, checked. What it does not need is 0, but for the width, which is then 1."""

    key: str
    thickness: float
    young: float
    density: float
    poisson: float
    d31: float
    sides: int
    width: float

    @classmethod
    def of(cls, key: str, given: object, on_beam: bool) -> "Layer":
        if isinstance(given, Mapping):
            try:
                given = Patch(**given)
            except TypeError:
                given = None
        if not isinstance(given, Patch):
            names = ", ".join(field.name for field in fields(Patch))
            raise InputError(f"{key}: must be a slq.Patch, which has {names}")
        complaints = Complaints()
        found = {"poisson": 0.0, "d31": 0.0, "width": 1.0}
        needed = "width" if on_beam else "poisson"
        if getattr(given, needed) is None:
            complaints.add(f"{key}.{needed}: is required on a {'beam' if on_beam else 'plate'}")
        if given.width is not None and not on_beam:
            complaints.add(f"{key}.width: is for a beam; on a plate, size gives both sides")
        for name in ("thickness", "young", "density", "width", "poisson", "d31"):
            with complaints.gather():
                if (value := getattr(given, name)) is not None or name not in found:
                    check = checks.number if name in ("poisson", "d31") else checks.positive
                    found[name] = check(f"{key}.{name}", value)
        if not -1 < found["poisson"] <= 0.5:
            complaints.add(f"{key}.poisson: must be above −1 and at most 0.5")
        with complaints.gather():
            sides = checks.integer(f"{key}.sides", given.sides, 1, 2)
        complaints.raise_any()
        return cls(key, sides=sides, **found | {"d31": abs(found["d31"])})
