"""The matrices of a problem."""

import ufl
from dolfinx import fem

from slq_fenicsx.fem.forms import indicator, mass_form, speed_coefficient, stiffness_form
from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.linalg.choice import SolverChoice
from slq_fenicsx.linalg.ksp import PetscOptions
from slq_fenicsx.linalg.sparse import Sparse, prepare_petsc
from slq_fenicsx.model.problem import CheckedProblem
from slq_fenicsx.runtime.arrays import Indices
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.jit import compile_form
from slq_fenicsx.system.dynamics import Dynamics


def assemble(space: FreeSpace, form: ufl.Form) -> Sparse:
    """The matrix of a form, on the free unknowns."""
    assembled = fem.assemble_matrix(compile_form(form, space.comm))
    assembled.scatter_reverse()
    starts = assembled.indptr[: space.index_map.size_local + 1]
    columns = assembled.index_map(1).local_to_global(assembled.indices[: starts[-1]])
    return Sparse.of_rows(space, (starts, columns, assembled.data[: starts[-1]]), space.free)


class Operators:
    def __init__(self, problem: CheckedProblem, petsc: PetscOptions) -> None:
        self.space = space = FreeSpace(problem.mesh, problem.fixed_facets)
        prepare_petsc(space.comm)
        self.solvers = SolverChoice(space, problem.mesh.topology.dim, petsc)
        self.speed = speed_coefficient(problem.mesh, problem.speed)
        p1 = space.functions
        self.mass = assemble(space, mass_form(p1, p1))
        self.stiffness = assemble(space, stiffness_form(p1, p1, self.speed))
        self.dynamics = Dynamics(problem.tau, self.mass, self.stiffness, self.solvers.for_steps)
        if not 0 < self.dynamics.highest_eigenvalue < 1e300:
            raise InputError("mesh: has degenerate cells, or a size or speed beyond floating point")

    def region_mass(self, key: str, cells: Indices | None) -> Sparse:
        if cells is None:
            return self.mass
        p1 = self.space.functions
        mass = assemble(self.space, mass_form(p1, p1, indicator(self.space.mesh, cells)))
        if not self.space.comm.allreduce(int(mass.diagonal().any())):
            raise InputError(f"{key}: every vertex of the region is on the fixed boundary")
        return mass
