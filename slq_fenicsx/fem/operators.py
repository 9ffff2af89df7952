"""The matrices of a problem, and the choice of solver for each."""

from functools import cached_property

import numpy as np

from slq_fenicsx.fem.forms import indicator, mass_form, speed_coefficient, stiffness_form
from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.linalg.ksp import DIRECT, JACOBI, MULTIGRID, LinearSolver, PetscOptions, has_mumps
from slq_fenicsx.linalg.sparse import Operator, prepare_petsc
from slq_fenicsx.model.problem import CheckedProblem
from slq_fenicsx.runtime.arrays import Indices, Mask
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.memory import factor_bytes, machine_memory
from slq_fenicsx.runtime.parallel import global_peak

# In 3D, beyond these sizes, an iteration is done before a factorisation: docs/performance.md.
_DIRECT_MASS_UNKNOWNS = 5_000
_DIRECT_STIFFNESS_UNKNOWNS = 50_000
_FACTOR_SHARE_OF_MEMORY = 0.25
_REPLICATED_BYTES = 1e9


class Operators:
    """
    Attributes:
        mass: M.
        stiffness: K, weighted by the squared speed.
        tracking: The mass matrix of the tracked region.
        effort: The mass matrix of the controlled region.
        controlled: Which unknowns carry a control, or None if all do.
        step_shift: 4/τ².
        step_error: The largest relative error of the solvers for M + K/shift so far.
    """

    def __init__(self, problem: CheckedProblem, petsc: PetscOptions) -> None:
        self.step_shift, self.step_error, self._petsc = 4 / problem.tau**2, 0.0, petsc
        self._dimension = problem.mesh.topology.dim
        self.space = space = FreeSpace(problem.mesh, problem.fixed_facets)
        prepare_petsc(space.comm)
        self.speed = speed_coefficient(problem.mesh, problem.speed)
        p1 = space.functions
        self.mass = Operator.assemble(space, mass_form(p1, p1))
        self.stiffness = Operator.assemble(space, stiffness_form(p1, p1, self.speed))
        with np.errstate(all="ignore"):
            ratios = np.nan_to_num(self.stiffness.diagonal() / self.mass.diagonal(), nan=np.inf)
        #: A rough bound on λ in Kφ = λMφ.
        self.highest_eigenvalue = 4 * global_peak(space.comm, ratios)
        if not 0 < self.highest_eigenvalue < 1e300:
            raise InputError("mesh: has degenerate cells, or a size or speed beyond floating point")
        self.tracking = self._region_mass("cost.region", problem.cost_cells)
        self.effort = self._region_mass("control.region", problem.control_cells)
        self.controlled: Mask | None = None
        if problem.control_cells is not None:
            self.controlled = self.effort.diagonal() > 0

        factor, ranks = factor_bytes(space.size, self._dimension), space.comm.size
        room = _FACTOR_SHARE_OF_MEMORY * machine_memory(space.comm)
        self._replicate = ranks > 1 and not petsc and factor < min(_REPLICATED_BYTES, room / ranks)
        self._direct = factor < room and (ranks == 1 or self._replicate or has_mumps())
        #: On all ranks together.
        self.factor_bytes = self._direct * factor * (ranks if self._replicate else 1)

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
        return self._new_shifted_solver(self.step_shift)

    def shifted_solver(self, shift: float) -> LinearSolver:
        """For M + K/shift."""
        return self.step_solver if shift == self.step_shift else self._new_shifted_solver(shift)

    def _new_shifted_solver(self, shift: float) -> LinearSolver:
        matrix = self.mass.plus(1 / shift, self.stiffness)
        solver = self._solver("the time-step matrix", matrix, JACOBI)
        self.step_error = max(self.step_error, solver.error)
        return solver

    def mass_solver(self) -> LinearSolver:
        return self._solver("the mass matrix", self.mass, JACOBI, _DIRECT_MASS_UNKNOWNS)

    def stiffness_solver(self) -> LinearSolver:
        name = "the stiffness matrix"
        return self._solver(name, self.stiffness, MULTIGRID, _DIRECT_STIFFNESS_UNKNOWNS)

    def _solver(
        self, name: str, matrix: Operator, iterative: PetscOptions, direct_in_3d: float = np.inf
    ) -> LinearSolver:
        direct = self._direct and (self._dimension < 3 or self.space.size <= direct_in_3d)
        default = DIRECT if direct else iterative
        return LinearSolver(name, matrix, default, self._petsc, direct and self._replicate)
