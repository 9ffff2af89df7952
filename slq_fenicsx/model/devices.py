"""Actuators, sensors and disturbances, as users state them."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from slq_fenicsx.model.fields.wrapping import FieldLike
from slq_fenicsx.model.regions import RegionLike
from slq_fenicsx.runtime.checks import NumberLike

SENSED = ("displacement", "velocity", "curvature")
KINDS = ("force", "piezo")


@dataclass(frozen=True, eq=False, kw_only=True)
class Actuator:
    """A force u(t) at a point, or u(t) · shape on a footprint, a region or part of the boundary.

    Attributes:
        point: Its coordinates. Give exactly one of `point`, `region` and `boundary`.
        region: Cells, chosen as for `Problem.control_region`.
        boundary: Facets, chosen as for `Problem.fixed`.
        size: With a point: the sides of a footprint around it, along the axes.
        shape: A field, which at a point must be a number. By default it is 1.
        kind: "force", or "piezo" on a plate or beam: then `shape` is the moment for a unit of u.
        weight: It costs α · weight · u².
        limit: For `design` and `place`: the largest root mean square of u.
        within: For `place`: the cells in which the point or the whole footprint may move.
    """

    point: ArrayLike | None = None
    region: RegionLike | None = None
    boundary: RegionLike | None = None
    shape: FieldLike | None = None
    weight: NumberLike = 1.0
    name: str | None = None
    size: ArrayLike | None = None
    kind: str = "force"
    limit: NumberLike | None = None
    within: RegionLike | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Disturbance:
    """White noise of unit density in place of an `Actuator`'s u: a further component of W."""

    point: ArrayLike | None = None
    region: RegionLike | None = None
    boundary: RegionLike | None = None
    size: ArrayLike | None = None
    shape: FieldLike | None = None
    kind: str = "force"
    name: str | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Sensor:
    """Reads a value at a point, or its mean over any other place, plus ρ ΔZ/τ.

    It is placed like an `Actuator`.

    Attributes:
        quantity: "displacement", "velocity", or on a plate or beam "curvature", which is −ΔX.
        noise: The density ρ > 0. A reading has the standard deviation ρ/√τ.
    """

    point: ArrayLike | None = None
    region: RegionLike | None = None
    boundary: RegionLike | None = None
    quantity: str = "displacement"
    noise: NumberLike
    name: str | None = None
    size: ArrayLike | None = None
    within: RegionLike | None = None
