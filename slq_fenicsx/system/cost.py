"""The cost of the state, as a weighted sum of squared norms ‖Y‖² = YᵀQY.

A `Penalty` is one summand in continuous time, a `CostTerm` is that summand on the time grid, and a
`StageCost` is all of them evaluated on some states. Every solver derives what it needs from these.
"""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from slq_fenicsx.linalg.matrix import Matrix
from slq_fenicsx.runtime.arrays import Array, row_dots

# The two state variables, as indices into the pair (X, V).
DISPLACEMENT = 0
VELOCITY = 1


class MassStiffnessCombination(NamedTuple):
    """The coefficients of a matrix Q = mass · M + stiffness · K, which is diagonal in the modes."""

    mass: float = 0.0
    stiffness: float = 0.0


@dataclass(frozen=True, eq=False)
class Penalty:
    """The running cost ½ weight · YᵀQY, per unit of time.

    Attributes:
        matrix: Q.
        weight: The factor in front.
        state_variable: Whether Y is the `DISPLACEMENT` or the `VELOCITY`.
        is_tracking: Whether it is a tracking term: the target is subtracted from Y, and the term
            also counts at the final time, with the weight β. Its Q is also the norm of the
            final velocity, which has the weight β_V.
        combination: Q in terms of M and K, or None if Q couples the modes.
    """

    matrix: Matrix
    weight: float = 1.0
    state_variable: int = DISPLACEMENT
    is_tracking: bool = False
    combination: MassStiffnessCombination | None = None


class CostTerm(NamedTuple):
    """A penalty summed over the time grid: ½ Σₙ weights[n] YₙᵀQYₙ, for n = 0 … N.

    Attributes:
        matrix: Q.
        weights: τ times the penalty's weight for n < N, and then the terminal weight.
        state_variable: Whether Y is the `DISPLACEMENT` or the `VELOCITY`.
        is_tracking: Whether the target is subtracted from Y.
    """

    matrix: Matrix
    weights: Array
    state_variable: int
    is_tracking: bool


class EvaluatedTerm(NamedTuple):
    """A term of the cost, evaluated on a block of states.

    Attributes:
        state_variable: Whether the term depends on the `DISPLACEMENT` or the `VELOCITY`.
        weight: A scalar if all rows are at one time step, or else one weight for each row.
        residual: The block of Y: the state variable, less any target.
        matrix_times_residual: The block of QY.
    """

    state_variable: int
    weight: Array
    residual: Array
    matrix_times_residual: Array


class StageCost(NamedTuple):
    """All terms of the cost on a block of states.

    Nothing here communicates: values and Gram matrices are this rank's parts of sums over ranks.
    """

    terms: list[EvaluatedTerm]

    def values(self) -> Array:
        """Return Σ ½ weight · YᵀQY for each row."""
        costs = (
            term.weight / 2 * row_dots(term.residual, term.matrix_times_residual)
            for term in self.terms
        )
        return reduce(np.add, costs)

    def gram(self) -> Array:
        """Return the Gram matrix G = Σ weight · YᵢᵀQYⱼ of the rows, which must be at one step.

        The linear combination of the residuals with the coefficients c costs ½ cᵀGc.
        """
        grams = [
            term.weight * (term.matrix_times_residual @ term.residual.T) for term in self.terms
        ]
        return np.sum(grams, axis=0)

    def gradients(self) -> dict[int, Array]:
        """Return the gradient Σ weight · QY for each state variable that the cost depends on.

        All rows must be at one step. The keys are `DISPLACEMENT` and `VELOCITY`.
        """
        gradients = {
            term.state_variable: np.empty_like(term.matrix_times_residual) for term in self.terms
        }
        self.write_gradients(gradients)
        return gradients

    def write_gradients(self, blocks: dict[int, Array]) -> None:
        """Write each state variable's gradient into its block, for as many rows as that has."""
        for state_variable, block in blocks.items():
            rows = len(block)
            first, *others = (term for term in self.terms if term.state_variable == state_variable)
            np.multiply(first.weight, first.matrix_times_residual[:rows], out=block)
            for term in others:
                block += term.weight * term.matrix_times_residual[:rows]
