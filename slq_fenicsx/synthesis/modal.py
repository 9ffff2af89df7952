"""A plant in a few modes, with its devices in the units of their prices and of their noise."""

from dataclasses import dataclass

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Mask
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.system.control import Actuators
from slq_fenicsx.system.rig import Rig


@dataclass(frozen=True, eq=False)
class ModalRig:
    """The state is x = (ωq, q̇), whose squared norm is twice the energy:

        q̈ + damping q̇ + ω²q = actuators · u + noise · Ẇ        y = sensors · x + Ż

    It costs ½ (xᵀ cost x + α‖u‖²) for each unit of time.

    Attributes:
        rates: ω, in ascending order.
        damping: A matrix, or its diagonal if that is all.
        sensors: None if the whole state is seen.
        to_controls: Takes u to the user's controls.
        from_readings: Takes the user's readings to y.
    """

    rates: Array
    damping: Array
    actuators: Array
    noise: Array
    sensors: Array | None
    cost: Array
    alpha: float
    to_controls: Array
    from_readings: Array

    @classmethod
    def of(cls, rig: Rig, massless: Mask) -> "ModalRig":
        """From a plant in its modes. Those without mass have been given a tiny one."""
        body, sensors = rig.body, rig.sensors
        assert isinstance(rig.control, Actuators) and rig.noise is not None
        rates, modes = np.sqrt(body.stiffness.diagonal()), body.space.size
        statics = (rig.noise / rates) ** 2
        if (statics[:, massless].sum(axis=1) > 1e-8 * statics.sum(axis=1)).any():
            raise InputError(
                "noise: acts where there is no mass, which white noise would shake infinitely "
                "fast; let it act on unknowns with mass. A part with next to no stiffness can also "
                "make all others seem so; fix or remove it"
            )
        # Critical damping keeps a motion without mass from ringing at its made-up frequency.
        damping = body.friction + body.viscosity * rates**2 + 2.1 * rates * massless
        cost = np.zeros((2 * modes, 2 * modes))
        for penalty in rig.penalties:
            part = slice(penalty.of * modes, (penalty.of + 1) * modes)
            penalty.matrix.add_to(cost[part, part], penalty.weight)
        units = np.append(rates, np.ones(modes))
        weights, axes = np.linalg.eigh(rig.control.effort.dense())
        to_controls = axes / np.sqrt(weights) @ axes.T
        return cls(
            rates,
            damping if body.drag is None else np.diag(damping) + body.drag.dense(),
            rig.control.loads.T @ to_controls,
            rig.noise.T,
            None
            if sensors is None
            else np.hstack(sensors.parted()) / units / sensors.noise[:, None],
            cost / units / units[:, None],
            rig.alpha,
            to_controls,
            np.diag(np.zeros(0) if sensors is None else 1 / sensors.noise),
        )

    def scaled_limits(self, limits: Array) -> Array:
        """For u. Only devices on a mesh have limits, and their effort is diagonal."""
        return limits / np.diag(self.to_controls)
