"""What `design` and `place` need of a problem, whose noise goes on unchanged for ever."""

from dataclasses import replace

import numpy as np

from slq_fenicsx.fem.assembly import Assembly
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.model.fields.formula import is_zero
from slq_fenicsx.runtime import checks, limits
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import Complaints, InputError, warn
from slq_fenicsx.runtime.memory import machine_memory, require_memory
from slq_fenicsx.solvers.settings import Settings
from slq_fenicsx.system.rig import Rig

# A basis of this many fields is enough for most plants, and is copied once as it grows.
_USUAL_FIELDS = 500


def require_steady(problem: CheckedProblem, needs_sensors: bool) -> None:
    complaints = Complaints()
    if not problem.actuators:
        complaints.add("actuators: there are none; add an [[actuators]] table")
    if needs_sensors and not problem.sensors:
        complaints.add(
            "sensors: there are none, so a controller has nothing to go by; add a [[sensors]] "
            "table, or use slq solve, whose control may see the whole state"
        )
    if not problem.alpha and not problem.all_limited:
        complaints.add("cost.alpha: is required, unless every actuator has a limit")
    if problem.gamma.any():
        complaints.add("noise.gamma: must be 0 here; slq solve takes multiplicative noise")
    for key in dict.fromkeys(field.key for field in problem.sigma if not field.steady):
        complaints.add(
            f"{key}: varies in time or is random, but must be steady here; give its root mean "
            "square, or use slq solve"
        )
    if all(map(is_zero, problem.sigma)) and not problem.disturbances:
        complaints.add("noise: there is none; give noise.sigma or a [[disturbances]] table")
    complaints.raise_any()
    data = problem.target, problem.source, problem.displacement, problem.velocity
    if ignored := [field.key for field in data if not is_zero(field)]:
        warn(f"{', '.join(ignored)}: is ignored, since only the steady answer to noise counts here")


def steady_rig(problem: CheckedProblem, settings: Settings) -> tuple[Assembly, Rig]:
    assembly = Assembly(problem, settings.petsc)
    space = assembly.space
    needed = assembly.memory + assembly.solvers.factor_bytes + 8.0 * space.size * _USUAL_FIELDS
    require_memory(needed, machine_memory(space.comm), "mesh", "use a coarser one, or more nodes")
    return assembly, within_limits(assembly.with_steady_noise(settings.projection))


def within_limits(rig: Rig) -> Rig:
    """Without components of the noise that are zero."""
    assert rig.noise is not None
    noise = rig.noise[rig.body.space.sum(np.abs(rig.noise).sum(axis=1)) > 0]
    if not len(noise):
        raise InputError("noise: is zero everywhere, so there is nothing to control")
    checks.whole("actuators (length)", rig.control.effort.space.size, 1, limits.DESIGN_DEVICES)
    checks.whole("sensors (length)", len(rig.sensors or ()), 0, limits.DESIGN_DEVICES)
    checks.whole("noise (components)", len(noise), 1, limits.DESIGN_NOISES)
    return replace(rig, noise=noise)


def limits_of(problem: CheckedProblem) -> Array:
    return np.array([device.limit for device in problem.actuators])
