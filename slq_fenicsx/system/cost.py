"""The cost of the state, as a sum of squares. Every solver derives what it needs from these."""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from slq_fenicsx.linalg.matrix import Matrix
from slq_fenicsx.runtime.arrays import Array, row_dots

DISPLACEMENT = 0
VELOCITY = 1


class Combination(NamedTuple):
    """A matrix as a sum of M and K with these weights."""

    mass: float = 0.0
    stiffness: float = 0.0


@dataclass(frozen=True, eq=False)
class Penalty:
    """½ weight ‖Y‖² for each unit of time, in the norm of a matrix.

    Attributes:
        of: Whether Y is the displacement or the velocity.
        tracks: Whether the target is taken away from it, and it counts at the final time too.
        combination: What the matrix is, if it does not couple the modes.
    """

    matrix: Matrix
    weight: float = 1.0
    of: int = DISPLACEMENT
    tracks: bool = False
    combination: Combination | None = None


class Term(NamedTuple):
    """A penalty over the steps: ½ Σₙ weights[n] ‖Yₙ‖² for n = 0 … N."""

    matrix: Matrix
    weights: Array
    of: int
    tracks: bool


class Square(NamedTuple):
    """A term on some states: its weight, Y, and the matrix times Y."""

    of: int
    weight: Array
    residual: Array
    matrix_times_residual: Array


class StageCost(NamedTuple):
    """All terms on the rows of a block. Values are this rank's parts of them."""

    squares: list[Square]

    def values(self) -> Array:
        return reduce(
            np.add,
            (s.weight / 2 * row_dots(s.residual, s.matrix_times_residual) for s in self.squares),
        )

    def gram(self) -> Array:
        """At one step: the quadratic form that prices any combination of the rows, twice over."""
        return np.sum(
            [s.weight * (s.matrix_times_residual @ s.residual.T) for s in self.squares], axis=0
        )

    def gradients(self) -> dict[int, Array]:
        """At one step: the derivatives in those of X and V that the cost depends on."""
        gradients = {
            square.of: np.empty_like(square.matrix_times_residual) for square in self.squares
        }
        self.write_gradients(gradients)
        return gradients

    def write_gradients(self, blocks: dict[int, Array]) -> None:
        """The same into given blocks, for as many of the rows as they have."""
        for of, block in blocks.items():
            first, *others = (square for square in self.squares if square.of == of)
            np.multiply(first.weight, first.matrix_times_residual[: len(block)], out=block)
            for square in others:
                block += square.weight * square.matrix_times_residual[: len(block)]
