"""What the controller may see."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from slq_fenicsx.linalg.matrix import Distribution
from slq_fenicsx.linalg.triangular import solve_lower
from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.signals.channels import Channel
from slq_fenicsx.system.cost import VELOCITY


@dataclass(frozen=True, eq=False)
class Sensors:
    """yₙ,ⱼ = Cⱼ(Xₙ, Vₙ) + ρⱼ ΔZₙ,ⱼ/τ for n = 0 … N−1. uₙ may use y₀ … yₙ.

    Attributes:
        rows: Those of C, as a block.
        of: Whether each reads the displacement or the velocity.
        noise: ρ.
        on_velocity: Further rows, whose readings of the velocity are added. Only matrices that
            users bring have them, and those are not run in time.
    """

    rows: Array
    states: Distribution
    of: Indices
    noise: Array
    on_velocity: Array | None = None

    @classmethod
    def reading(
        cls,
        rows: Array,
        states: Distribution,
        channels: Sequence[Channel],
        on_velocity: Array | None = None,
    ) -> "Sensors":
        of = np.array([channel.state_variable * (on_velocity is None) for channel in channels])
        return cls(rows, states, of, np.array([c.noise_density for c in channels]), on_velocity)

    def __len__(self) -> int:
        return len(self.rows)

    def split_rows(self) -> tuple[Array, Array]:
        """The rows that act on the displacement, and those on the velocity."""
        on_velocity = self.rows * (self.of == VELOCITY)[:, None]
        further = 0.0 if self.on_velocity is None else self.on_velocity
        return self.rows - on_velocity, on_velocity + further

    def mapped(self, change: Callable[[Array], Array]) -> "Sensors":
        """In coordinates that every rank holds."""
        rows = change(self.rows)
        further = None if self.on_velocity is None else change(self.on_velocity)
        return replace(
            self, rows=rows, states=Distribution.replicated(rows.shape[1]), on_velocity=further
        )

    def on(self, block: Array) -> Array:
        """Every row of C on every field."""
        return self.states.sum(block @ self.rows.T)

    def choose(self, on_X: Array, on_V: Array) -> Array:
        return np.where(self.of == VELOCITY, on_V, on_X)

    def signals(self, X: Array, V: Array) -> Array:
        """The readings without their noise."""
        return self.choose(self.on(X), self.on(V))

    def errors(self, increments: Array, tau: float) -> Array:
        """ΔZ are the last columns of the increments."""
        return self.noise / tau * increments[..., -len(self) :]


class OutputFeedback(NamedTuple):
    """u = offset + gain · y − echo · u, where u and y hold one step's values after the other.

    The echo acts on earlier controls only. Solving for u removes it, but if the controller is
    unstable on its own, the gain then grows exponentially and rounding spoils it.
    """

    offset: Array
    gain: Array
    echo: Array | None = None

    def solved(self) -> "OutputFeedback":
        if self.echo is None:
            return self
        loop = np.eye(len(self.echo)) + self.echo
        return OutputFeedback(solve_lower(loop, self.offset), solve_lower(loop, self.gain))
