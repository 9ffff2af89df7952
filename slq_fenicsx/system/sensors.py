"""The measurement equation, and finite-horizon control laws that use only the measurements."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from slq_fenicsx.linalg.matrix import Distribution
from slq_fenicsx.linalg.triangular import solve_lower
from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.signals.channels import Channel
from slq_fenicsx.system.cost import DISPLACEMENT, VELOCITY


@dataclass(frozen=True, eq=False)
class Sensors:
    """The q measurements yₙ,ⱼ = Cⱼ(Xₙ, Vₙ) + ρⱼ ΔZₙ,ⱼ/τ, for n = 0 … N−1.

    The ΔZ are Wiener increments that are independent of the ΔW. The control uₙ may use y₀ … yₙ.

    Attributes:
        rows: The rows of C, as a block.
        state_distribution: The distribution of the structure's unknowns, which are the columns of
            `rows`.
        state_variables: Whether each row reads the `DISPLACEMENT` or the `VELOCITY`, shape (q,).
        noise_densities: The amplitudes ρ of the sensors' white noise, shape (q,).
        velocity_rows: A second block of rows, whose readings of the velocity are added. Only plants
            given by their matrices have it, and those are not simulated in time.
    """

    rows: Array
    state_distribution: Distribution
    state_variables: Indices
    noise_densities: Array
    velocity_rows: Array | None = None

    @classmethod
    def from_channels(
        cls,
        rows: Array,
        state_distribution: Distribution,
        channels: Sequence[Channel],
        velocity_rows: Array | None = None,
    ) -> "Sensors":
        """Build sensors that take their measured quantities and their noise from channels.

        If there are separate rows for the velocity, all of `rows` read the displacement.
        """
        if velocity_rows is None:
            state_variables = [channel.state_variable for channel in channels]
        else:
            state_variables = [DISPLACEMENT for _ in channels]
        return cls(
            rows=rows,
            state_distribution=state_distribution,
            state_variables=np.array(state_variables),
            noise_densities=np.array([channel.noise_density for channel in channels]),
            velocity_rows=velocity_rows,
        )

    def __len__(self) -> int:
        """Return the number of sensors."""
        return len(self.rows)

    def split_rows(self) -> tuple[Array, Array]:
        """Return the blocks C_X and C_V, of q rows each, for which y = C_X X + C_V V."""
        reads_velocity = self.state_variables == VELOCITY
        velocity_rows = self.rows * reads_velocity[:, None]
        displacement_rows = self.rows - velocity_rows
        extra_rows = 0.0 if self.velocity_rows is None else self.velocity_rows
        return displacement_rows, velocity_rows + extra_rows

    def projected(self, project: Callable[[Array], Array]) -> "Sensors":
        """Return the sensors in reduced coordinates, which every rank holds.

        `project` takes a block of rows to those coordinates.
        """
        rows = project(self.rows)
        extra_rows = None if self.velocity_rows is None else project(self.velocity_rows)
        space = Distribution.replicated(rows.shape[1])
        return replace(self, rows=rows, state_distribution=space, velocity_rows=extra_rows)

    def apply_rows(self, block: Array) -> Array:
        """Apply every row of C to every field of a block, giving shape (fields, q). Collective."""
        return self.state_distribution.sum_over_ranks(block @ self.rows.T)

    def select_readings(self, X_readings: Array, V_readings: Array) -> Array:
        """Select each sensor's own reading from those of X and of V, both of shape (..., q)."""
        return np.where(self.state_variables == VELOCITY, V_readings, X_readings)

    def noise_free_readings(self, X: Array, V: Array) -> Array:
        """Return the noise-free readings of a block of states, shape (states, q). Collective."""
        return self.select_readings(self.apply_rows(X), self.apply_rows(V))

    def measurement_noise(self, increments: Array, tau: float) -> Array:
        """Return the measurement noise ρ ΔZ/τ. The ΔZ are the increments' last q columns."""
        sensor_increments = increments[..., -len(self) :]
        return self.noise_densities / tau * sensor_increments


class OutputFeedback(NamedTuple):
    """The causal control law u = offset + gain @ y − past_control_gain @ u.

    The vectors u and y stack the p controls and the q readings of all N steps.

    Attributes:
        offset: The open-loop part, shape (Np,).
        gain: The block lower triangular gain on the readings, shape (Np, Nq).
        past_control_gain: The strictly lower triangular gain on earlier controls, shape (Np, Np),
            or None.
    """

    offset: Array
    gain: Array
    past_control_gain: Array | None = None

    def in_explicit_form(self) -> "OutputFeedback":
        """Return the equivalent law u = offset + gain @ y, which does not use earlier controls.

        If the controller is unstable on its own, that gain grows exponentially with the lag, and
        round-off can make this form useless.
        """
        if self.past_control_gain is None:
            return self
        lower = np.eye(len(self.past_control_gain)) + self.past_control_gain
        return OutputFeedback(solve_lower(lower, self.offset), solve_lower(lower, self.gain))
