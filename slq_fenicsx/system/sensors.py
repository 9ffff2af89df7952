"""What the controller may see."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slq_fenicsx.linalg.matrix import Distribution
from slq_fenicsx.linalg.triangular import solve_lower
from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.system.cost import VELOCITY


@dataclass(frozen=True, eq=False)
class Sensors:
    """yₙ,ⱼ = Cⱼ(Xₙ, Vₙ) + ρⱼ ΔZₙ,ⱼ/τ for n = 0 … N−1. uₙ may use y₀ … yₙ.

    Attributes:
        rows: Those of C, as a block.
        of: Whether each reads the displacement or the velocity.
        noise: ρ.
    """

    rows: Array
    states: Distribution
    of: Indices
    noise: Array

    def __len__(self) -> int:
        return len(self.rows)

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
