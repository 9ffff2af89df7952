"""Mass, damping and stiffness: a structure without devices, cost or time."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from slq_fenicsx.linalg.choice import SolverChoice
from slq_fenicsx.linalg.kernel import Kernel
from slq_fenicsx.linalg.matrix import Distribution, Matrix, Solve
from slq_fenicsx.runtime.arrays import EPSILON
from slq_fenicsx.runtime.parallel import global_peak


@dataclass(frozen=True, eq=False)
class Body:
    """MẌ + DẊ + KX, with D = friction M + viscosity K + drag.

    Attributes:
        nonproportional_damping: Whatever damping couples the modes.
        solvers: None for matrices that are small enough to invert.
        rigid: The motions that K is known not to resist.
    """

    mass: Matrix
    stiffness: Matrix
    rayleigh_mass: float = 0.0
    rayleigh_stiffness: float = 0.0
    nonproportional_damping: Matrix | None = None
    solvers: SolverChoice | None = None
    rigid: Kernel | None = None

    @property
    def space(self) -> Distribution:
        return self.mass.space

    @cached_property
    def highest_eigenvalue(self) -> float:
        """A rough bound on λ in Kφ = λMφ."""
        with np.errstate(all="ignore"):
            ratios = np.nan_to_num(self.stiffness.diagonal() / self.mass.diagonal(), nan=np.inf)
        return 4 * global_peak(self.space.comm, ratios)

    @cached_property
    def typical_eigenvalue(self) -> float:
        """ε times this is about what rounding in K adds to the λ of a mode that fills the mesh."""
        traces = self.space.sum(np.array([m.diagonal().sum() for m in (self.stiffness, self.mass)]))
        return float(traces[0] / traces[1])

    def solver(
        self, of_mass: float, of_stiffness: float, of_drag: float = 0.0, for_steps: bool = True
    ) -> Solve:
        """For a sum of the matrices with these weights."""
        rigid = self.rigid
        nonproportional_damping = self.nonproportional_damping if of_drag else None
        # Where rounding would swamp the mass, a little more of it keeps the factor definite.
        least = 16 * EPSILON * self.typical_eigenvalue * of_stiffness if rigid else 0.0
        matrix: Any = self.mass.plus(of_stiffness, self.stiffness)
        if more_mass := max(of_mass, least) - 1:
            matrix = matrix.plus(more_mass, self.mass)
        if nonproportional_damping is not None:
            matrix = matrix.plus(of_drag, nonproportional_damping)
        if self.solvers is None:
            return matrix.inverse()
        solve = (self.solvers.for_steps if for_steps else self.solvers.for_modes)(matrix, rigid)
        if rigid is None:
            return solve
        images = of_mass * rigid.mass_times_fields + (
            0.0
            if nonproportional_damping is None
            else of_drag * nonproportional_damping(rigid.fields)
        )
        return rigid.deflated(solve, images)
