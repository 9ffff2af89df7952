"""Mass, damping and stiffness: a structure without devices, cost or time."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from slq_fenicsx.linalg.choice import SolverChoice
from slq_fenicsx.linalg.matrix import Distribution, Matrix, Solve
from slq_fenicsx.runtime.parallel import global_peak


@dataclass(frozen=True, eq=False)
class Body:
    """MẌ + DẊ + KX, with D = friction M + viscosity K + drag.

    Attributes:
        drag: Whatever damping couples the modes.
        solvers: None for matrices that are small enough to invert.
    """

    mass: Matrix
    stiffness: Matrix
    friction: float = 0.0
    viscosity: float = 0.0
    drag: Matrix | None = None
    solvers: SolverChoice | None = None

    @property
    def space(self) -> Distribution:
        return self.mass.space

    @cached_property
    def highest_eigenvalue(self) -> float:
        """A rough bound on λ in Kφ = λMφ."""
        with np.errstate(all="ignore"):
            ratios = np.nan_to_num(self.stiffness.diagonal() / self.mass.diagonal(), nan=np.inf)
        return 4 * global_peak(self.space.comm, ratios)

    def solver(self, of_mass: float, of_stiffness: float, of_drag: float = 0.0) -> Solve:
        """For a sum of the matrices with these weights."""
        matrix: Any = self.mass.plus(of_stiffness, self.stiffness)
        if of_mass != 1:
            matrix = matrix.plus(of_mass - 1, self.mass)
        if of_drag and self.drag is not None:
            matrix = matrix.plus(of_drag, self.drag)
        return matrix.inverse() if self.solvers is None else self.solvers.for_steps(matrix)
