"""The matrices of a problem."""

import ufl
from dolfinx import fem

from slq_fenicsx.fem import coefficients
from slq_fenicsx.fem.forms import facet_measure, mass_form, stiffness_form
from slq_fenicsx.fem.rigid import rigid_motions
from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.linalg.choice import SolverChoice
from slq_fenicsx.linalg.kernel import Singular
from slq_fenicsx.linalg.ksp import PetscOptions
from slq_fenicsx.linalg.sparse import Sparse, prepare_petsc
from slq_fenicsx.model.boundary import Facets
from slq_fenicsx.model.problem import CheckedProblem
from slq_fenicsx.runtime.arrays import Indices
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.jit import compile_form
from slq_fenicsx.system.body import Body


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
        self.speed = coefficients.in_cells(problem.mesh, problem.speed, coefficients.positive)
        p1 = space.functions
        self.mass = assemble(space, mass_form(p1, p1))
        self._rigid, mesh = None, problem.mesh
        if mesh.topology.dim < mesh.geometry.dim or not problem.boundary.covers(
            problem.fixed_facets
        ):
            self._rigid = rigid_motions(space, self.mass, tilts=False)
        self.stiffness = self._stiffness(stiffness_form(p1, p1, self.speed))
        friction, drag = self._damping(problem)
        self.body = Body(
            self.mass, self.stiffness, friction, problem.viscosity, drag, self.solvers, self._rigid
        )
        if not 0 < self.body.highest_eigenvalue < 1e300:
            raise InputError("mesh: has degenerate cells, or a size or speed beyond floating point")

    def _stiffness(self, form: ufl.Form) -> Sparse:
        matrix = assemble(self.space, form)
        return matrix if self._rigid is None else Singular(matrix, self._rigid)

    def _damping(self, problem: CheckedProblem) -> tuple[float, Sparse | None]:
        """A constant d, and the rest of ∫ d u v dx + ∫ c u v ds."""
        mesh, p1, friction, forms = problem.mesh, self.space.functions, 0.0, []
        damping = coefficients.in_cells(mesh, problem.damping, coefficients.not_negative)
        if isinstance(damping, fem.Constant):
            friction = float(damping)
        else:
            forms.append(mass_form(p1, p1, damping))
        if (facets := problem.absorbing_facets) is not None:
            # A jump inside a cell can make its polynomial overshoot.
            speed = ufl.max_value(coefficients.on_facets(mesh, problem.speed, facets), 0.0)
            forms.append(mass_form(p1, p1, speed, facet_measure(mesh, facets)))
        return friction, assemble(self.space, sum(forms)) if forms else None

    def region_mass(self, key: str, cells: Indices | None) -> Sparse:
        if cells is None:
            return self.mass
        p1, inside = self.space.functions, coefficients.indicator(self.space.mesh, cells)
        return self._not_all_fixed(key, assemble(self.space, mass_form(p1, p1, inside)))

    def region_stiffness(self, cells: Indices | None) -> Sparse:
        if cells is None:
            return self.stiffness
        p1, inside = self.space.functions, coefficients.indicator(self.space.mesh, cells)
        return self._stiffness(stiffness_form(p1, p1, inside * self.speed))

    def boundary_mass(self, key: str, facets: Facets) -> Sparse:
        p1, ds = self.space.functions, facet_measure(self.space.mesh, facets)
        return self._not_all_fixed(key, assemble(self.space, mass_form(p1, p1, measure=ds)))

    def _not_all_fixed(self, key: str, mass: Sparse) -> Sparse:
        if not self.space.comm.allreduce(int(mass.diagonal().any())):
            raise InputError(f"{key}: every vertex of the region is on the fixed boundary")
        return mass
