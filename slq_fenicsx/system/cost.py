"""The cost of the state, as a sum of squares. Every solver derives what it needs from these."""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from slq_fenicsx.linalg.matrix import Matrix
from slq_fenicsx.runtime.arrays import Array, row_dots

DISPLACEMENT, VELOCITY = 0, 1


@dataclass(frozen=True, eq=False)
class Term:
    """½ Σₙ weights[n] ‖Yₙ‖² in the norm of a matrix, for n = 0 … N.

    Attributes:
        weights: The same at every step but the last.
        of: Whether Y is the displacement or the velocity.
        tracks: Whether the target is taken away from it.
    """

    matrix: Matrix
    weights: Array
    of: int = DISPLACEMENT
    tracks: bool = False


class Square(NamedTuple):
    """A term on some states: its weight, Y, and the matrix times Y."""

    of: int
    weight: Array
    miss: Array
    weighed: Array


class Price(NamedTuple):
    """All terms on the rows of a block. Values are this rank's parts of them."""

    squares: list[Square]

    def values(self) -> Array:
        return reduce(np.add, (s.weight / 2 * row_dots(s.miss, s.weighed) for s in self.squares))

    def gram(self) -> Array:
        """At one step: the quadratic form that prices any combination of the rows, twice over."""
        return np.sum([s.weight * (s.weighed @ s.miss.T) for s in self.squares], axis=0)

    def slopes(self) -> dict[int, Array]:
        """At one step: the derivatives in those of X and V that the cost depends on."""
        slopes: dict[int, Array] = {}
        for of, weight, _, weighed in self.squares:
            slopes[of] = slopes[of] + weight * weighed if of in slopes else weight * weighed
        return slopes
