"""The one way from a `Problem` or a `Plant` to the `SecondOrderPlant` of `modes`, `design` and `place`."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from slq_fenicsx.fem.assembly import Assembly
from slq_fenicsx.fem.given import plant_of
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.model.fields.formula import is_zero
from slq_fenicsx.model.plant import CheckedPlant
from slq_fenicsx.runtime import checks, limits
from slq_fenicsx.runtime.errors import Complaints, InputError, warn
from slq_fenicsx.runtime.memory import machine_memory, require_memory
from slq_fenicsx.solvers.settings import Settings
from slq_fenicsx.system.plant import SecondOrderPlant

type Checked = CheckedProblem | CheckedPlant

# A basis of this many fields is enough for most plants, and is copied once as it grows.
_USUAL_FIELDS = 500


class StationaryPlant(NamedTuple):
    """A rig whose noise goes on unchanged for ever, and the mesh behind it, if there is one."""

    plant: SecondOrderPlant
    assembly: Assembly | None

    @classmethod
    def of(
        cls, given: Checked, settings: Settings, fields: int, key: str, advice: str
    ) -> "StationaryPlant":
        """With room for so many fields, or else that advice."""
        if isinstance(given, CheckedPlant):
            return cls(plant_of(given), None)
        assembly = Assembly(given, settings.petsc)
        needed = (
            assembly.memory + assembly.solvers.factor_bytes + 8.0 * assembly.space.size * fields
        )
        require_memory(needed, machine_memory(settings.comm), key, advice)
        return cls(assembly.with_steady_noise(settings.projection), assembly)

    @classmethod
    def for_control(cls, given: Checked, settings: Settings) -> "StationaryPlant":
        """Without components of the noise that are zero."""
        plant, assembly = cls.of(
            given, settings, _USUAL_FIELDS, "mesh", "use a coarser one, or more nodes"
        )
        assert plant.noise is not None
        channels = plant.channels
        if not len(kept := np.flatnonzero(plant.body.space.sum(np.abs(plant.noise).sum(axis=1)))):
            raise InputError("noise: is zero everywhere, so there is nothing to control")
        checks.integer("actuators (length)", len(channels.actuators), 1, limits.DESIGN_DEVICES)
        checks.integer("sensors (length)", len(channels.sensors), 0, limits.DESIGN_DEVICES)
        checks.integer("noise (components)", len(kept), 1, limits.DESIGN_NOISES)
        channels = replace(
            channels,
            noise=[channels.noise[k] for k in kept.tolist()],
            base_acceleration=channels.base_acceleration[:, kept],
        )
        return cls(replace(plant, noise=plant.noise[kept], channels=channels), assembly)


def require_controllable(given: Checked, needs_sensors: bool) -> None:
    complaints = Complaints()
    channels = given.channels
    if not channels.actuators:
        complaints.add("actuators: there are none; add an [[actuators]] table")
    if needs_sensors and not channels.sensors:
        complaints.add(
            "sensors: there are none, so a controller has nothing to go by; add a [[sensors]] "
            "table, or use slq solve, whose control may see the whole state"
        )
    key = "cost.alpha" if isinstance(given, CheckedProblem) else "alpha, effort"
    if not given.alpha and not channels.all_limited:
        complaints.add(f"{key}: is required, unless every actuator has a limit")
    if isinstance(given, CheckedProblem):
        _require_steady(given, complaints)
    elif not (channels.goals or given.matrices.keys() & {"displacement_cost", "velocity_cost"}):
        complaints.add("goals, displacement_cost, velocity_cost: give at least one of them")
    complaints.raise_any()


def _require_steady(problem: CheckedProblem, complaints: Complaints) -> None:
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
