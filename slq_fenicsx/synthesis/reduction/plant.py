"""A rig in a few modes, with its devices in the units of their prices and of their noise."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from slq_fenicsx.runtime.arrays import Array, Complex, Indices
from slq_fenicsx.signals.channels import Channels
from slq_fenicsx.signals.lti import LTISystem
from slq_fenicsx.synthesis.reduction.modes import Oscillators
from slq_fenicsx.system.control import Actuators
from slq_fenicsx.system.plant import SecondOrderPlant


class Connected(NamedTuple):
    """The modes with the filters. The state is (ωq, q̇), the inputs' filters, and the outputs'.

    Attributes:
        pushing: What the filters' states add to q̈.
        watching: What (ωq, q̇) adds to their rates of change.
        filters: What they themselves add to those.
        B, G: What the controls add to the whole state's, and what the white noise does.
        C, Z: The readings, which have white noise of unit density added, and the goals.
    """

    pushing: Array
    watching: Array
    filters: Array
    B: Array
    G: Array
    C: Array
    Z: Array


@dataclass(frozen=True, eq=False)
class ReducedPlant:
    """It costs ½ (xᵀ cost x + Σ weight·z² + α‖u‖²) for each unit of time, with x = (ωq, q̇).

    Attributes:
        loads: A row over the modes for each actuator, and then for each component of the noise.
        rows: Shaped (sensors and then goals, 2, modes): what each reads of q, and of q̇.
        to_controls: Takes u to the user's controls.
    """

    modes: Oscillators
    loads: Array
    rows: Array
    cost: Array
    alpha: float
    to_controls: Array
    channels: Channels

    @classmethod
    def of(cls, plant: SecondOrderPlant) -> "ReducedPlant":
        """From a rig in its modes."""
        body = plant.body
        assert isinstance(plant.control, Actuators) and plant.noise is not None
        rates = np.sqrt(body.stiffness.diagonal())
        modes = body.space.size
        damping = body.rayleigh_mass + body.rayleigh_stiffness * rates**2
        if body.nonproportional_damping is not None:
            drag = body.nonproportional_damping.dense()
            couples = np.count_nonzero(drag) > np.count_nonzero(drag.diagonal())
            damping = np.diag(damping) + drag if couples else damping + drag.diagonal()
        cost = np.zeros((2 * modes, 2 * modes))
        for penalty in plant.penalties:
            part = slice(penalty.of * modes, (penalty.of + 1) * modes)
            penalty.matrix.add_to(cost[part, part], penalty.weight)
        units = np.append(rates, np.ones(modes))
        if plant.alpha:
            weights, axes = np.linalg.eigh(plant.control.effort.dense())
            to_controls = axes / np.sqrt(weights) @ axes.T
        else:
            # Without a price, only the limits can compare one actuator's unit with another's.
            to_controls = np.diag(plant.channels.limits[: len(plant.control.loads)])
        rows = [
            np.stack(some.split_rows(), axis=1) for some in (plant.sensors, plant.goals) if some
        ]
        return cls(
            Oscillators(rates, damping),
            np.vstack([plant.control.loads, plant.noise]),
            np.concatenate([np.zeros((0, 2, modes)), *rows]),
            cost / units / units[:, None],
            plant.alpha,
            to_controls,
            plant.channels,
        )

    def stiffened(self, stiffness: Array, damping: Array) -> "ReducedPlant":
        """With these matrices added, and again in its modes."""
        old = self.rates
        eigenvalues, shapes = np.linalg.eigh(np.diag(old**2) + stiffness)
        rates = np.sqrt(eigenvalues)
        states = np.block([[old[:, None] * shapes / rates, 0 * shapes], [0 * shapes, shapes]])
        return replace(
            self,
            modes=Oscillators(rates, shapes.T @ (self.modes.damping_matrix + damping) @ shapes),
            loads=self.loads @ shapes,
            rows=self.rows @ shapes,
            cost=states.T @ self.cost @ states,
        )

    @property
    def rates(self) -> Array:
        return self.modes.rates

    @property
    def from_readings(self) -> Array:
        """Takes the user's readings to y."""
        return np.diag([1 / sensor.noise_density for sensor in self.channels.sensors])

    def in_own_units(self, controller: LTISystem) -> LTISystem:
        """From a controller in the user's."""
        return controller.scaled(
            *map(np.linalg.inv, (self.to_controls, self.from_readings))
        ).balanced()

    @cached_property
    def scaled_limits(self) -> Array:
        """For u, and then the goals. Actuators with limits have a diagonal effort."""
        units = np.append(np.diag(self.to_controls), np.ones(len(self.channels.goals)))
        return self.channels.limits / units

    @cached_property
    def connected(self) -> Connected:
        """Each filter's states are scaled to about the size of the modes'."""
        inputs = self.channels.inputs
        outputs = self.channels.outputs
        p = len(self.to_controls)
        modes = len(self.rates)
        rows = np.hstack([self.rows[:, 0] / self.rates, self.rows[:, 1]])
        if not len(inputs.A) + len(outputs.A):
            # A search for places connects thousands of rigs, and most have no filter.
            driven = np.vstack([0 * self.loads.T, self.loads.T @ inputs.D])
            read = outputs.D[:, : len(rows)] @ rows
            return self._scaled(np.zeros((modes, 0)), rows[:0], inputs.A, driven, read)
        of_rows, of_base = np.hsplit(outputs.B, [len(rows)])
        pushing = self.loads.T @ inputs.C
        watching = of_rows @ rows
        base_acceleration = of_base @ inputs.C[p:]

        first, second = self.channels.state_channels
        sizes = _by_owner(first, pushing.T / self.rates)
        reach = np.hstack([watching, base_acceleration / sizes])
        sizes = np.append(sizes, _by_owner(second, outputs.A) / _by_owner(second, reach))
        filters = LTISystem.side_by_side([inputs, outputs]).A
        filters[len(first) :, : len(first)] = base_acceleration

        driven = np.vstack(
            [0 * self.loads.T, self.loads.T @ inputs.D, inputs.B, of_base @ inputs.D[p:]]
        )
        read = np.hstack(
            [outputs.D[:, : len(rows)] @ rows, np.zeros((len(rows), len(first))), outputs.C]
        )
        scales = np.append(np.ones(2 * modes), sizes)
        return self._scaled(
            np.hstack([pushing, np.zeros((modes, len(second)))]) / sizes,
            sizes[:, None] * np.vstack([np.zeros((len(first), 2 * modes)), watching]),
            sizes[:, None] * filters / sizes,
            scales[:, None] * driven,
            read / scales,
        )

    def _scaled(
        self, pushing: Array, watching: Array, filters: Array, driven: Array, read: Array
    ) -> Connected:
        p = len(self.to_controls)
        q = len(self.channels.sensors)
        B = driven[:, :p] @ self.to_controls
        C = self.from_readings.reshape(q, q) @ read[:q]
        return Connected(pushing, watching, filters, B, driven[:, p:], C, read[q:])

    @cached_property
    def triangular_filters(self) -> tuple[Complex, Complex]:
        """R and its inverse, which make `filters` upper triangular, with the outputs' first."""
        channels = self.channels
        filters = self.connected.filters
        owners = np.append(channels.state_channels[0], len(self.loads) + channels.state_channels[1])
        own = [filters[np.ix_(*[owners == k] * 2)] for k in np.unique(owners)]
        _, rights, lefts = zip(*(LTISystem(A, A, A, A).schur for A in own), strict=True)
        order = np.roll(np.arange(len(owners)), -len(channels.state_channels[0]))
        return block_diag(*rights)[:, order], block_diag(*lefts)[order]


def _by_owner(owners: Indices, rows: Array) -> Array:
    """For each row, the norm of all rows that have its owner, or 1 if they are zero."""
    norms = np.sqrt(np.bincount(owners, np.sum(rows**2, axis=1)))[owners]
    return np.where(norms > 0, norms, 1.0)
