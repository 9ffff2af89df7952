"""The mass, damping and stiffness matrices of a structure, without devices, cost or time steps."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from slq_fenicsx.linalg.matrix import Distribution, Matrix, Solve
from slq_fenicsx.linalg.null_space import NullSpace
from slq_fenicsx.linalg.solver_factory import LinearSolverFactory
from slq_fenicsx.runtime.arrays import EPSILON
from slq_fenicsx.runtime.parallel import global_max_abs

# The largest eigenvalue is taken as this multiple of max Kᵢᵢ/Mᵢᵢ, which is itself a lower bound.
# For P1 elements on a uniform 1D mesh, the two are 12/h² and 3/h².
_HIGHEST_EIGENVALUE_FACTOR = 4
# Beside K, the weight of M is kept at least this many times above round-off. It is empirical.
_MASS_SAFETY_FACTOR = 16


@dataclass(frozen=True, eq=False)
class Body:
    """The operator MẌ + DẊ + KX, with the damping D = aM + bK + D₀.

    Attributes:
        mass: M.
        stiffness: K.
        rayleigh_mass: The Rayleigh coefficient a.
        rayleigh_stiffness: The Rayleigh coefficient b.
        nonproportional_damping: D₀, which couples the modes, or None.
        solvers: The factory of sparse solvers, or None for matrices small enough to invert.
        rigid_motions: The rigid-body motions, which are the known null space of K, or None.
    """

    mass: Matrix
    stiffness: Matrix
    rayleigh_mass: float = 0.0
    rayleigh_stiffness: float = 0.0
    nonproportional_damping: Matrix | None = None
    solvers: LinearSolverFactory | None = None
    rigid_motions: NullSpace | None = None

    @property
    def space(self) -> Distribution:
        """The distribution of the unknowns over the ranks."""
        return self.mass.space

    @cached_property
    def highest_eigenvalue(self) -> float:
        """A heuristic bound on λ in Kφ = λMφ. Massless unknowns make it huge."""
        with np.errstate(all="ignore"):
            ratios = np.nan_to_num(self.stiffness.diagonal() / self.mass.diagonal(), nan=np.inf)
        return _HIGHEST_EIGENVALUE_FACTOR * global_max_abs(self.space.comm, ratios)

    @cached_property
    def typical_eigenvalue(self) -> float:
        """trace K / trace M.

        Round-off in K moves the eigenvalue of a mode that fills the mesh by about ε times this.
        """
        local_traces = np.array([self.stiffness.diagonal().sum(), self.mass.diagonal().sum()])
        stiffness_trace, mass_trace = self.space.sum_over_ranks(local_traces)
        return float(stiffness_trace / mass_trace)

    def solver(
        self,
        mass_weight: float,
        stiffness_weight: float,
        damping_weight: float = 0.0,
        for_steps: bool = True,
    ) -> Solve:
        """Return a solver for mass_weight · M + stiffness_weight · K + damping_weight · D₀.

        Rigid-body motions are solved for exactly, by deflation.

        Args:
            mass_weight: The weight of M.
            stiffness_weight: The weight of K.
            damping_weight: The weight of the non-proportional damping alone.
            for_steps: Whether the matrix is that of a time step, in which M dominates. Otherwise K
                does, as in an eigensolver. This decides the kind of sparse solver.
        """
        damping = self.nonproportional_damping if damping_weight else None
        matrix: Any = self.mass.plus(stiffness_weight, self.stiffness)
        # The sum already holds M once, so only the rest of its weight is added.
        extra_mass = max(mass_weight, self._least_mass_weight(stiffness_weight)) - 1
        if extra_mass:
            matrix = matrix.plus(extra_mass, self.mass)
        if damping is not None:
            matrix = matrix.plus(damping_weight, damping)

        if self.solvers is None:
            return matrix.inverse()
        if for_steps:
            solve = self.solvers.time_step_solver(matrix, self.rigid_motions)
        else:
            solve = self.solvers.shifted_stiffness_solver(matrix, self.rigid_motions)
        if self.rigid_motions is None:
            return solve

        # K adds nothing to the product of the matrix with the rigid-body motions.
        rigid = self.rigid_motions
        damping_forces = 0.0 if damping is None else damping_weight * damping(rigid.fields)
        matrix_times_rigid = mass_weight * rigid.mass_times_fields + damping_forces
        return rigid.deflated_solver(solve, matrix_times_rigid)

    def _least_mass_weight(self, stiffness_weight: float) -> float:
        """Return the weight of M that keeps the sum definite despite round-off in a singular K."""
        if not self.rigid_motions:
            return 0.0
        return _MASS_SAFETY_FACTOR * EPSILON * self.typical_eigenvalue * stiffness_weight
