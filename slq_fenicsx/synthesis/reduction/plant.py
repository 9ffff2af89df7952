"""A plant in a few modes, with its devices in normalised units.

The controls u are scaled so that their cost is α‖u‖², and the readings y so that their white noise
has unit density. Tuning and analysis work in these units, whatever the user's are.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Mask
from slq_fenicsx.signals.channels import Channels
from slq_fenicsx.signals.lti import LTISystem
from slq_fenicsx.synthesis.reduction.interconnection import Interconnection, interconnect
from slq_fenicsx.synthesis.reduction.modes import ModalDynamics
from slq_fenicsx.system.body import Body
from slq_fenicsx.system.control import ActuatorControl
from slq_fenicsx.system.plant import SecondOrderPlant


@dataclass(frozen=True, eq=False)
class ReducedPlant:
    """A modal model that costs ½ (xᵀ state_cost x + Σ weight·z² + α‖u‖²) per unit of time.

    Its state is x = (ωq, q̇), and z are its goals, or performance outputs.

    Attributes:
        modes: The natural frequencies and the damping.
        loads: A row over the modes for each actuator, and then for each component of the noise.
        output_rows: What each sensor, and then each goal, reads of q and of q̇. The shape is
            (outputs, 2, modes).
        state_cost: The weight of x in the cost.
        alpha: The weight α of the control effort.
        control_scaling: The matrix that takes u to the user's controls.
        channels: The devices' names, filters, weights and limits.
    """

    modes: ModalDynamics
    loads: Array
    output_rows: Array
    state_cost: Array
    alpha: float
    control_scaling: Array
    channels: Channels

    @classmethod
    def from_modal_plant(cls, plant: SecondOrderPlant) -> Self:
        """Normalise a plant whose M is the identity, and whose K is diagonal."""
        assert isinstance(plant.control, ActuatorControl) and plant.noise is not None
        omegas = np.sqrt(plant.body.stiffness.diagonal())
        output_rows = [np.zeros((0, 2, len(omegas)))]
        for outputs in (plant.sensors, plant.goals):
            if outputs:
                output_rows.append(np.stack(outputs.split_rows(), axis=1))
        return cls(
            modes=ModalDynamics(omegas, _modal_damping(plant.body, omegas)),
            loads=np.vstack([plant.control.loads, plant.noise]),
            output_rows=np.concatenate(output_rows),
            state_cost=_state_cost(plant, omegas),
            alpha=plant.alpha,
            control_scaling=_control_scaling(plant),
            channels=plant.channels,
        )

    def with_added_matrices(self, stiffness: Array, damping: Array) -> Self:
        """Add to the modal stiffness and damping matrices, and change to the new modes."""
        eigenvalues, shapes = np.linalg.eigh(np.diag(self.omegas**2) + stiffness)
        omegas = np.sqrt(eigenvalues)
        zeros = 0 * shapes
        to_old_state = np.block([[self.omegas[:, None] * shapes / omegas, zeros], [zeros, shapes]])
        return replace(
            self,
            modes=ModalDynamics(omegas, shapes.T @ (self.modes.damping_matrix + damping) @ shapes),
            loads=self.loads @ shapes,
            output_rows=self.output_rows @ shapes,
            state_cost=to_old_state.T @ self.state_cost @ to_old_state,
        )

    @property
    def omegas(self) -> Array:
        return self.modes.omegas

    @property
    def actuator_count(self) -> int:
        return len(self.control_scaling)

    @property
    def reading_scaling(self) -> Array:
        """The matrix that takes the user's readings to y."""
        return np.diag([1 / sensor.noise_density for sensor in self.channels.sensors])

    def to_normalised_units(self, controller: LTISystem) -> LTISystem:
        """Convert a controller from the user's units to y and u."""
        from_controls = np.linalg.inv(self.control_scaling)
        to_readings = np.linalg.inv(self.reading_scaling)
        return controller.scaled(from_controls, to_readings).balanced()

    def to_user_units(self, controller: LTISystem) -> LTISystem:
        """Convert a controller from y and u to the user's units."""
        return controller.scaled(self.control_scaling, self.reading_scaling).balanced()

    @cached_property
    def normalised_limits(self) -> Array:
        """The limits on the RMS of u, and then of the goals. They are infinite where there is none.

        Actuators with limits have a diagonal effort matrix, so each is scaled on its own.
        """
        units = np.append(np.diag(self.control_scaling), np.ones(len(self.channels.goals)))
        return self.channels.rms_limits / units

    @property
    def is_limited(self) -> Mask:
        """Whether each actuator, and then each goal, has a limit on its RMS."""
        return np.isfinite(self.normalised_limits)

    @property
    def limited_goals(self) -> list[int]:
        """The numbers of the goals that have a limit."""
        return np.flatnonzero(self.is_limited[self.actuator_count :]).tolist()

    @cached_property
    def interconnection(self) -> Interconnection:
        """The modes in series with the devices' filters."""
        return interconnect(self)


def _modal_damping(body: Body, omegas: Array) -> Array:
    """The damping matrix, or only its diagonal if that is all."""
    rayleigh = body.rayleigh_mass + body.rayleigh_stiffness * omegas**2
    if body.nonproportional_damping is None:
        return rayleigh
    rest = body.nonproportional_damping.dense()
    if np.count_nonzero(rest) > np.count_nonzero(rest.diagonal()):
        return np.diag(rayleigh) + rest
    return rayleigh + rest.diagonal()


def _state_cost(plant: SecondOrderPlant, omegas: Array) -> Array:
    """The sum of the plant's penalties, as a quadratic form in (ωq, q̇)."""
    count = len(omegas)
    cost = np.zeros((2 * count, 2 * count))
    for penalty in plant.penalties:
        half = slice(penalty.state_variable * count, (penalty.state_variable + 1) * count)
        penalty.matrix.add_to(cost[half, half], penalty.weight)
    units = np.append(omegas, np.ones(count))
    return cost / units / units[:, None]


def _control_scaling(plant: SecondOrderPlant) -> Array:
    """E^(−½) for the effort matrix E, or without α the actuators' limits."""
    if not plant.alpha:
        # Only the limits can then compare one actuator's unit with another's.
        return np.diag(plant.channels.rms_limits[: len(plant.channels.actuators)])
    weights, axes = np.linalg.eigh(plant.control.effort.dense())
    return np.asarray(axes / np.sqrt(weights) @ axes.T)
