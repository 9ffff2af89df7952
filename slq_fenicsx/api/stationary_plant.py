"""The time-invariant plant of `modes`, `response`, `design` and `place`, and its checks."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from slq_fenicsx.fem.assembly import Assembly
from slq_fenicsx.fem.from_matrices import plant_from_matrices
from slq_fenicsx.linalg.matrix import ReplicatedMatrix
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.model.fields.formula import is_zero
from slq_fenicsx.model.plant import CheckedPlant
from slq_fenicsx.runtime import checks, limits
from slq_fenicsx.runtime.errors import InputError, InputErrorCollector, warn
from slq_fenicsx.runtime.memory import require_memory, total_available_memory
from slq_fenicsx.solvers.settings import Settings
from slq_fenicsx.system.control import ActuatorControl
from slq_fenicsx.system.plant import SecondOrderPlant

#: A validated model: a `Problem` on a mesh, or a `Plant` of matrices.
type CheckedModel = CheckedProblem | CheckedPlant

_BYTES_PER_FLOAT = 8.0
# Vectors for which a design must have memory. The value is empirical: it covers the reduced basis
# of most plants, which is copied once as it grows.
_TYPICAL_BASIS_VECTORS = 500
# The subject of the refusal of a Q-Wiener process.
_STATIONARY_COMMANDS = "an infinite horizon, as in design, place and response,"


class StationaryPlant(NamedTuple):
    """A second-order plant that is driven by stationary noise over an infinite horizon.

    Attributes:
        plant: The matrices, the devices and the load vectors of the noise.
        assembly: The finite element model behind the plant, or None for a `Plant` of matrices.
    """

    plant: SecondOrderPlant
    assembly: Assembly | None

    @classmethod
    def from_model(
        cls, model: CheckedModel, settings: Settings, fields: int, key: str, advice: str
    ) -> "StationaryPlant":
        """Assemble the plant of a validated model, and check that the work on it fits in memory.

        Args:
            model: The problem or plant.
            settings: The solver's options.
            fields: The number of full-size vectors that the caller will store.
            key: The input that the error names if there is too little memory.
            advice: The remedy that this error suggests.
        """
        if isinstance(model, CheckedPlant):
            return cls(plant_from_matrices(model), None)
        model.reject_covariance(_STATIONARY_COMMANDS)
        assembly = Assembly(model, settings.petsc)
        vector_bytes = _BYTES_PER_FLOAT * assembly.space.size * fields
        needed_bytes = assembly.setup_bytes + assembly.solvers.factor_bytes + vector_bytes
        require_memory(needed_bytes, total_available_memory(settings.comm), key, advice)
        return cls(assembly.plant_with_steady_noise(settings.projection), assembly)

    @classmethod
    def for_synthesis(cls, model: CheckedModel, settings: Settings) -> "StationaryPlant":
        """Assemble the plant for controller synthesis, without noise components that are zero."""
        channels = model.channels
        checks.integer("actuators (length)", len(channels.actuators), 1, limits.DESIGN_DEVICES)
        checks.integer("sensors (length)", len(channels.sensors), 0, limits.DESIGN_DEVICES)
        return cls._for_reduction(model, settings, purpose="to control")

    @classmethod
    def for_response(cls, model: CheckedModel, settings: Settings) -> "StationaryPlant":
        """Assemble the plant with only its noise and goals. Patches stay a part of its body."""
        plant, assembly = cls._for_reduction(model, settings, purpose="to respond to")
        space = plant.body.space
        no_actuators = ActuatorControl(ReplicatedMatrix(np.zeros(0)), space.zeros(0), space)
        channels = replace(
            plant.channels,
            actuators=(),
            sensors=(),
            base_acceleration=plant.channels.base_acceleration[len(plant.channels.sensors) :],
        )
        plant = replace(plant, control=no_actuators, alpha=0.0, sensors=None, channels=channels)
        return cls(plant, assembly)

    @classmethod
    def _for_reduction(
        cls, model: CheckedModel, settings: Settings, purpose: str
    ) -> "StationaryPlant":
        """Assemble the plant without noise components that are zero, and with room for a basis."""
        plant, assembly = cls.from_model(
            model,
            settings,
            fields=_TYPICAL_BASIS_VECTORS,
            key="mesh",
            advice="use a coarser one, or more nodes",
        )
        assert plant.noise is not None
        noise_norms = plant.body.space.sum_over_ranks(np.abs(plant.noise).sum(axis=1))
        nonzero = np.flatnonzero(noise_norms)
        if len(nonzero) == 0:
            raise InputError(f"noise: is zero everywhere, so there is nothing {purpose}")

        channels = plant.channels
        checks.integer("noise (components)", len(nonzero), 1, limits.DESIGN_NOISE_COMPONENTS)

        channels = replace(
            channels,
            noise=[channels.noise[component] for component in nonzero.tolist()],
            base_acceleration=channels.base_acceleration[:, nonzero],
        )
        return cls(replace(plant, noise=plant.noise[nonzero], channels=channels), assembly)


def require_stationary_control_problem(model: CheckedModel, needs_sensors: bool) -> None:
    """Raise `InputError` unless the model poses an infinite-horizon control problem.

    That needs actuators, a cost, stationary additive noise and, for output feedback, sensors.
    Only the input is checked: this is no test of controllability in Kalman's sense.
    """
    errors = InputErrorCollector()
    channels = model.channels
    if not channels.actuators:
        errors.add("actuators: there are none; add an [[actuators]] table")
    if needs_sensors and not channels.sensors:
        errors.add(
            "sensors: there are none, so a controller has no measurements; add a [[sensors]] "
            "table, or use slq solve, whose control may see the whole state"
        )
    if not model.alpha and not channels.all_actuators_limited:
        key = "cost.alpha" if isinstance(model, CheckedProblem) else "alpha, effort"
        errors.add(f"{key}: is required, unless every actuator has a limit")
    _require_stationary_noise_and_cost(model, errors)


def require_stationary_response_problem(model: CheckedModel) -> None:
    """Raise `InputError` unless the model has stationary additive noise, and a cost or a goal."""
    _require_stationary_noise_and_cost(model, InputErrorCollector())


def _require_stationary_noise_and_cost(model: CheckedModel, errors: InputErrorCollector) -> None:
    """Add the faults of the noise and of the state's cost to the errors so far, and raise all."""
    if isinstance(model, CheckedProblem):
        _check_noise_is_stationary(model, errors)
    else:
        _check_state_has_cost(model, errors)
    errors.raise_if_any()

    if isinstance(model, CheckedProblem):
        _warn_of_deterministic_data(model)


def _check_noise_is_stationary(problem: CheckedProblem, errors: InputErrorCollector) -> None:
    """Add an error unless there is noise, and it is additive with a constant, deterministic σ."""
    if problem.gamma.any():
        errors.add("noise.gamma: must be 0 here; slq solve takes multiplicative noise")
    # Components that come from one formula have the same key, which is reported once.
    unsteady_keys = dict.fromkeys(
        field.key for field in problem.sigma if not field.is_time_independent
    )
    for key in unsteady_keys:
        errors.add(
            f"{key}: varies in time or is random, but must be steady here; give its root mean "
            "square, or use slq solve"
        )
    with errors.collect():
        problem.reject_covariance(_STATIONARY_COMMANDS)
    has_other_noise = problem.disturbances or problem.covariance is not None
    if all(map(is_zero, problem.sigma)) and not has_other_noise:
        errors.add("noise: there is none; give noise.sigma or a [[disturbances]] table")


def _check_state_has_cost(plant: CheckedPlant, errors: InputErrorCollector) -> None:
    """Add an error if the cost of a plant of matrices has no term in its state."""
    has_state_weight = "displacement_cost" in plant.matrices or "velocity_cost" in plant.matrices
    if not plant.channels.goals and not has_state_weight:
        errors.add("goals, displacement_cost, velocity_cost: give at least one of them")


def _warn_of_deterministic_data(problem: CheckedProblem) -> None:
    """Warn that a target, a source and an initial state do not enter the stationary cost."""
    fields = (problem.target, problem.source, problem.displacement, problem.velocity)
    ignored_keys = [field.key for field in fields if not is_zero(field)]
    if ignored_keys:
        warn(
            f"{', '.join(ignored_keys)}: is ignored, since only the stationary response to noise "
            "counts here"
        )
