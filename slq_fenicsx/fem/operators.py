"""The matrices of a problem, and the choice of solver for each."""

from functools import cached_property

import numpy as np

from slq_fenicsx.arrays import Indices, Mask
from slq_fenicsx.errors import InputError
from slq_fenicsx.fem.forms import indicator, mass_form, speed_coefficient, stiffness_form
from slq_fenicsx.fem.ksp import DIRECT, JACOBI, MULTIGRID, LinearSolver, PetscOptions
from slq_fenicsx.fem.matrix import Operator, prepare_petsc
from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.memory import factor_bytes, machine_memory
from slq_fenicsx.problem import CheckedProblem

# In 3D, beyond these sizes, an iteration is done before a factorisation: docs/performance.md.
_DIRECT_MASS_UNKNOWNS = 5_000
_DIRECT_STIFFNESS_UNKNOWNS = 50_000
_FACTOR_SHARE_OF_MEMORY = 0.25


class Operators:
    """
    Attributes:
        mass: M.
        stiffness: K, weighted by the squared speed.
        tracking: The mass matrix of the tracked region.
        effort: The mass matrix of the controlled region.
        controlled: Which unknowns carry a control, or None if all do.
    """

    def __init__(self, problem: CheckedProblem, petsc: PetscOptions) -> None:
        self._tau, self._petsc = problem.tau, petsc
        self._dimension = problem.mesh.topology.dim
        self.space = space = FreeSpace(problem.mesh, problem.fixed_facets)
        prepare_petsc(space.comm)
        self.speed = speed_coefficient(problem.mesh, problem.speed)
        p1 = space.functions
        self.mass = Operator.assemble(space, mass_form(p1, p1))
        self.stiffness = Operator.assemble(space, stiffness_form(p1, p1, self.speed))
        if space.comm.allreduce(not np.isfinite(self.stiffness.diagonal()).all()):
            raise InputError("mesh: has degenerate cells, or a size or speed beyond floating point")
        self.tracking = self._region_mass("cost.region", problem.cost_cells)
        self.effort = self._region_mass("control.region", problem.control_cells)
        self.controlled: Mask | None = None
        if problem.control_cells is not None:
            self.controlled = self.effort.diagonal() > 0
        self.factor_bytes = factor_bytes(space.size, self._dimension)
        self._direct = self.factor_bytes < _FACTOR_SHARE_OF_MEMORY * machine_memory(space.comm)

    def _region_mass(self, key: str, cells: Indices | None) -> Operator:
        if cells is None:
            return self.mass
        p1 = self.space.functions
        mass = Operator.assemble(self.space, mass_form(p1, p1, indicator(self.space.mesh, cells)))
        if not self.space.comm.allreduce(int(mass.diagonal().any())):
            raise InputError(f"{key}: every vertex of the region is on the fixed boundary")
        return mass

    @cached_property
    def step_solver(self) -> LinearSolver:
        """For M + τ²K/4, the one matrix of every state and adjoint step."""
        matrix = self.mass.plus(self._tau**2 / 4, self.stiffness)
        default = DIRECT if self._direct else JACOBI
        return LinearSolver("the time-step matrix", matrix, default, self._petsc)

    @property
    def step_error(self) -> float:
        """The relative error of one step's solve, or 0 if none was needed."""
        return self.step_solver.error if "step_solver" in vars(self) else 0.0

    def mass_solver(self) -> LinearSolver:
        default = self._projection_options(_DIRECT_MASS_UNKNOWNS, JACOBI)
        return LinearSolver("the mass matrix", self.mass, default, self._petsc)

    def stiffness_solver(self) -> LinearSolver:
        default = self._projection_options(_DIRECT_STIFFNESS_UNKNOWNS, MULTIGRID)
        return LinearSolver("the stiffness matrix", self.stiffness, default, self._petsc)

    def _projection_options(self, direct_up_to: int, iterative: PetscOptions) -> PetscOptions:
        small = self._dimension < 3 or self.space.size <= direct_up_to
        return DIRECT if self._direct and small else iterative
