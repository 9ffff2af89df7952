"""Actuators, sensors, disturbances and goals, as users state them: a place, a role and a filter."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from slq_fenicsx.model.fields.wrapping import FieldLike
from slq_fenicsx.model.mounts import Patch
from slq_fenicsx.model.regions import RegionLike
from slq_fenicsx.runtime.checks import NumberLike

KINDS = ("force", "piezo")
DISTURBANCE_KINDS = (*KINDS, "base")


@dataclass(frozen=True, eq=False, kw_only=True)
class Stated:
    """What all four have. Each takes exactly one place."""

    point: ArrayLike | None = None
    size: ArrayLike | None = None
    region: RegionLike | None = None
    boundary: RegionLike | None = None
    vector: Any = None
    name: str | None = None
    filter: Any = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Actuator(Stated):
    """A force u(t) at a point, or u(t) · shape on a footprint, a region or part of the boundary.

    Attributes:
        point: Its coordinates. Give exactly one of `point`, `region`, `boundary` and `on`.
        size: With a point: the sides of a footprint around it, along the axes.
        region: Cells, chosen as for `Problem.control_region`.
        boundary: Facets, chosen as for `Problem.fixed`.
        on: The name of an absorber. It pushes the structure by u, and that mass by −u.
        vector: For a `Plant`, instead of a place: its load.
        filter: From u to the force: a formula in s, or a system of SciPy or python-control.
        shape: A field, which at a point must be a number. By default it is 1.
        kind: "force", or "piezo" on a plate or beam: then `shape` is the moment for a unit of u.
        patch: On a footprint: it adds mass and stiffness, and gives a piezo's moment for a volt.
        weight: It costs α · weight · u².
        limit: For `design` and `place`: the largest root mean square of u.
        saturation: The size at which the C code and runs in time clip u.
        within: For `place`: the cells in which the point or the whole footprint may move.
    """

    on: str | None = None
    shape: FieldLike | None = None
    kind: str = "force"
    patch: Patch | Mapping[str, Any] | None = None
    weight: NumberLike = 1.0
    limit: NumberLike | None = None
    saturation: NumberLike | None = None
    within: RegionLike | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Disturbance(Stated):
    """White noise of unit density in place of an `Actuator`'s u: a further component of W.

    Attributes:
        kind: Also "base", with no place: the supports' acceleration is `shape` times the signal.
            Its `vector` is the displacement of all unknowns for a unit shift of the supports.
        rms: Scales the filtered noise to this root mean square.
        spectrum: Instead of a filter: rows of a frequency and a one-sided density, or their file.
    """

    shape: FieldLike | None = None
    kind: str = "force"
    rms: NumberLike | None = None
    spectrum: ArrayLike | str | os.PathLike[str] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Sensor(Stated):
    """Reads a value at a point, or its mean over any other place, through its filter, plus ρ ΔZ/τ.

    It is placed like an `Actuator`. On an absorber it reads the stroke, or the mass's acceleration.

    Attributes:
        quantity: "displacement", "velocity", "acceleration", which is absolute and needs a filter
            that falls as 1/s², or on a plate or beam "curvature", which is −ΔX.
        noise: The density ρ > 0. A reading has the standard deviation ρ/√τ.
    """

    on: str | None = None
    quantity: str = "displacement"
    noise: NumberLike
    patch: Patch | Mapping[str, Any] | None = None
    within: RegionLike | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Goal(Stated):
    """What is to be kept small: the z that a `Sensor` without noise would read.

    Attributes:
        weight: It costs ½ weight · z². By default 1, or 0 beside a limit.
        limit: Its largest root mean square.
    """

    on: str | None = None
    quantity: str = "displacement"
    weight: NumberLike | None = None
    limit: NumberLike | None = None
