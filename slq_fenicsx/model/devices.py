"""The public classes for the inputs and outputs of a plant.

Actuators and disturbances are its control and noise inputs. Sensors and goals are its measured and
performance outputs. The classes only store their arguments, which are validated when they are
passed to a `Problem` or a `Plant`. Units are SI in the docstrings, but any consistent ones do, and
Hz stands for cycles per unit of the user's time.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from slq_fenicsx.model.fields.wrapping import FieldLike
from slq_fenicsx.model.mounts import Patch
from slq_fenicsx.model.regions import RegionLike
from slq_fenicsx.runtime.checks import NumberLike

#: The choices for `Actuator.kind`.
ACTUATOR_KINDS = ("force", "piezo")
#: The choices for `Disturbance.kind`.
DISTURBANCE_KINDS = (*ACTUATOR_KINDS, "base")


@dataclass(frozen=True, eq=False, kw_only=True)
class DeviceBase:
    """The arguments that actuators, disturbances, sensors and goals have in common."""

    point: ArrayLike | None = None
    size: ArrayLike | None = None
    region: RegionLike | None = None
    boundary: RegionLike | None = None
    vector: Any = None
    name: str | None = None
    filter: Any = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Actuator(DeviceBase):
    """A control input: a scalar signal u(t) that drives the load u(t) · shape.

    The load is a force at a point, and a force density on a footprint, a region or a boundary.
    In a `Problem`, give exactly one of `point`, `region`, `boundary` and `on`. In a `Plant`, give
    `vector`. In discrete time, u is applied through a zero-order hold.

    Args:
        point: The coordinates of a point, shape (gdim,).
        size: The side lengths of a footprint, which is an axis-aligned box centred at `point`:
            one number, or one for each axis.
        region: Cells, given as a condition, tags or MeshTags, like `Problem.control_region`.
        boundary: Boundary facets, given like `Problem.fixed`.
        on: The name of a tuned mass damper (an `Attachment` of the kind "absorber"). This makes a
            proof-mass actuator, which pushes the structure by u and the mass by −u.
        vector: The load vector for u = 1 in a `Plant` with n unknowns, shape (n,).
        name: A unique name. The default is "actuator 0", "actuator 1", and so on.
        filter: The actuator's dynamics, as a stable and proper transfer function from u to the
            force: a formula in s such as "lowpass(400, 2)", or a continuous-time system of SciPy
            or python-control. The default is 1.
        shape: The spatial distribution of the load, as a field. At a point without a `size`, on a
            tuned mass damper and in a `Plant`, it must be a number. The default is 1.
        kind: "force", or "piezo" for a bending moment on a region or a footprint of a plate or
            beam. Then `shape` is the moment for u = 1.
        patch: A `Patch`, or a mapping of its arguments, which adds its mass and stiffness on the
            footprint. For a piezo, its `d31` replaces `shape`, and u is in volts.
        weight: The control weight, > 0. The actuator adds ½ α · weight · u² to the running cost.
        limit: An upper bound on the RMS of u, for `design` and `place`.
        saturation: The magnitude at which the controller clips u, in its `step` method, its C code
            and in simulations.
        within: The cells in which `place` may move the point, or the entire footprint. By default
            the actuator is not moved.

    Note:
        Construction checks nothing. An invalid argument raises an `InputError` when the
        `Problem` or `Plant` is constructed, or at the latest when it is first used.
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
class Disturbance(DeviceBase):
    """A process noise input: filtered white noise w(t) that drives the load w(t) · shape.

    The white noise has unit intensity, and is a further component of the Wiener process.
    In a `Problem`, give exactly one of `point`, `region` and `boundary`, or none for a base
    excitation. In a `Plant`, give `vector`.

    Args:
        point: The coordinates of a point, shape (gdim,).
        size: The side lengths of a footprint, which is an axis-aligned box centred at `point`:
            one number, or one for each axis.
        region: Cells, given as a condition, tags or MeshTags, like `Problem.control_region`.
        boundary: Boundary facets, given like `Problem.fixed`.
        vector: The load vector for w = 1 in a `Plant` with n unknowns, shape (n,). For a base
            excitation it is the influence vector: the displacement of all unknowns when the
            supports move by 1. In a table of modes, those are the participation factors.
        name: A unique name. The default is "disturbance 0", "disturbance 1", and so on.
        filter: The shaping filter, given like `Actuator.filter`. By default w is white.
        shape: The spatial distribution of the load, as a field. At a point without a `size`, for a
            base excitation and in a `Plant`, it must be a number. The default is 1.
        kind: "force", "piezo" for a bending moment on a plate or beam, or "base" for a base
            excitation, in which all supports have the acceleration w(t) · shape.
        rms: The RMS to which w is scaled. It needs a `spectrum` or a strictly proper `filter`.
        spectrum: The one-sided power spectral density (PSD) of w, instead of `filter`: rows of a
            frequency in Hz and a PSD per Hz, shape (rows, 2), or the name of a file that holds
            them. A minimum-phase shaping filter is fitted to it.
        column: The heading of the PSD in a file with more than two columns, or the number of its
            column, counting all the file's columns from 1.

    Note:
        Construction checks nothing. An invalid argument raises an `InputError` when the
        `Problem` or `Plant` is constructed, or at the latest when it is first used.
    """

    shape: FieldLike | None = None
    kind: str = "force"
    rms: NumberLike | None = None
    spectrum: ArrayLike | str | os.PathLike[str] | None = None
    column: int | str | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Sensor(DeviceBase):
    """A measured output: y = filter(quantity) + white measurement noise.

    The quantity is taken at a point, or averaged over a footprint, a region or a boundary.
    In a `Problem`, give exactly one of `point`, `region`, `boundary` and `on`. In a `Plant`, give
    `vector`.

    Args:
        point: The coordinates of a point, shape (gdim,).
        size: The side lengths of a footprint, which is an axis-aligned box centred at `point`:
            one number, or one for each axis.
        region: Cells, given as a condition, tags or MeshTags, like `Problem.control_region`.
        boundary: Boundary facets, given like `Problem.fixed`.
        on: The name of a tuned mass damper (an `Attachment` of the kind "absorber"). The sensor
            then reads its stroke, the velocity of its stroke, or the acceleration of its mass.
        vector: The sensor's row of the output matrix in a `Plant` with n unknowns, shape (n,).
        name: A unique name. The default is "sensor 0", "sensor 1", and so on.
        filter: The sensor's dynamics, given like `Actuator.filter`. The default is 1.
        quantity: "displacement" or "velocity", both relative to the supports; "acceleration",
            which is absolute; or "curvature", which is −ΔX on a region or a footprint of a plate
            or beam. An acceleration needs a strictly proper filter, unless every disturbance and
            actuator that accelerates its place directly has one.
        noise: The amplitude ρ > 0 of the measurement noise, in the unit of y times √s. Its
            intensity is ρ², so readings at intervals of τ have the standard deviation ρ/√τ.
        patch: A `Patch`, or a mapping of its arguments, which adds its mass and stiffness on the
            footprint.
        within: The cells in which `place` may move the point, or the entire footprint. By default
            the sensor is not moved.
        base_share: In a `Plant`, the motion of the sensor's point when the base moves rigidly by
            1: one number, or one for each base excitation. It is 1 for a point that moves with the
            base, and matters only for an acceleration. The default is `vector` times the base's
            `vector`, which is exact for physical unknowns but not for a truncated table of modes,
            or 1 if `vector` is zero. A default that is not about 0 or ±1 gets a warning.

    Note:
        Construction checks nothing. An invalid argument raises an `InputError` when the
        `Problem` or `Plant` is constructed, or at the latest when it is first used.
    """

    on: str | None = None
    quantity: str = "displacement"
    noise: NumberLike
    patch: Patch | Mapping[str, Any] | None = None
    within: RegionLike | None = None
    base_share: ArrayLike | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Goal(DeviceBase):
    """A performance output z = filter(quantity), which the controller is to keep small.

    It is what a `Sensor` without noise would read, but the controller does not see it.
    In a `Problem`, give exactly one of `point`, `region`, `boundary` and `on`. In a `Plant`, give
    `vector`.

    Args:
        point: The coordinates of a point, shape (gdim,).
        size: The side lengths of a footprint, which is an axis-aligned box centred at `point`:
            one number, or one for each axis.
        region: Cells, given as a condition, tags or MeshTags, like `Problem.control_region`.
        boundary: Boundary facets, given like `Problem.fixed`.
        on: The name of a tuned mass damper, with the meaning of `Sensor.on`.
        vector: The goal's row of the output matrix in a `Plant` with n unknowns, shape (n,).
        name: A unique name. The default is "goal 0", "goal 1", and so on.
        filter: A frequency weighting, given like `Actuator.filter`. The default is 1.
        quantity: "displacement", "velocity", "acceleration" or "curvature", as for a `Sensor`.
            A goal's acceleration may also follow an actuator without any filter between them.
        weight: The output weight, ≥ 0. The goal adds ½ weight · z² to the running cost. The
            default is 1, or 0 if there is a `limit`.
        limit: An upper bound on the RMS of z, for `design` and `place`.
        base_share: In a `Plant`, the motion of the goal's point when the base moves rigidly by 1,
            with the meaning and the default of `Sensor.base_share`.

    Note:
        Construction checks nothing. An invalid argument raises an `InputError` when the
        `Problem` or `Plant` is constructed, or at the latest when it is first used.
    """

    on: str | None = None
    quantity: str = "displacement"
    weight: NumberLike | None = None
    limit: NumberLike | None = None
    base_share: ArrayLike | None = None
