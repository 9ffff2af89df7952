"""The matrices of a problem."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from slq_fenicsx.fem import coefficients
from slq_fenicsx.fem.attachments import Attachments
from slq_fenicsx.fem.devices import DeviceLoads
from slq_fenicsx.fem.forms import assemble, facet_measure, mass_form
from slq_fenicsx.fem.media.bending import Bending
from slq_fenicsx.fem.media.wave import Wave
from slq_fenicsx.fem.rigid import rigid_motions
from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.fem.ties import Ties
from slq_fenicsx.linalg.choice import SolverChoice
from slq_fenicsx.linalg.kernel import Singular
from slq_fenicsx.linalg.ksp import LinearSolver, PetscOptions
from slq_fenicsx.linalg.sparse import SparseMatrix, prepare_petsc
from slq_fenicsx.model.boundary import Facets
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.model.fields.wrapping import as_field
from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.memory import Elements
from slq_fenicsx.system.body import Body


class Operators:
    """
    Attributes:
        plain_mass: ∫uv, the matrix of the L² norm.
        mass: ∫ρuv, with any attached masses.
        density: ρ, if it is constant and no mass is attached.
    """

    def __init__(self, problem: CheckedProblem, petsc: PetscOptions) -> None:
        mesh = problem.mesh
        degree = problem.medium.degree
        structure = problem.medium.structure
        self.sampler = coefficients.Sampler(mesh, degree)
        self.medium = medium = (Bending if structure else Wave)(problem, self.sampler)
        self._V = V = fem.functionspace(mesh, ("Lagrange", degree))
        (fixed, held) = medium.supports(V)
        posts = problem.supports.posts
        ties = Ties.of(V, fixed, posts) if posts else None
        self.space = space = FreeSpace(V, fixed, ties, len(problem.absorbers))
        prepare_petsc(space.comm)
        elements = Elements(mesh.topology.dim, degree, structure is not None)
        self.solvers = SolverChoice(space, elements, petsc)
        self._problem = problem
        self.loads = DeviceLoads(space, self.sampler, medium, problem.boundary)
        self.attachments = attachments = Attachments(problem, space, self.loads)

        self.plain_mass = assemble(space, mass_form(V, V))
        self.density = float(medium.density) if isinstance(medium.density, fem.Constant) else None
        if self.density is None:
            self.mass = assemble(space, mass_form(V, V, medium.density))
        else:
            self.mass = self.plain_mass.times(self.density)
        if attachments.masses.any():
            self.mass = attachments.with_masses(self.mass)
            self.density = None
        self._rigid = None
        if mesh.topology.dim < mesh.geometry.dim or not problem.boundary.covers(
            problem.supports.fixed
        ):
            guided = problem.boundary.sides_of(problem.supports.guided)
            self._rigid = rigid_motions(space, self.mass, medium.tilts, held, guided, attachments)
        self.stiffness = self._stiffness(medium.stiffness(V))
        friction, drag = self._damping(problem)
        viscosity = problem.medium.viscosity
        self.body = Body(
            self.mass, self.stiffness, friction, viscosity, drag, self.solvers, self._rigid
        )
        if not 0 < self.body.highest_eigenvalue < 1e300:
            raise InputError("mesh: has degenerate cells, or a size or speed beyond floating point")

    @cached_property
    def plain_mass_solver(self) -> LinearSolver:
        """Absorbers have no volume, and get no load. Any entry for them keeps it definite."""
        own = np.full(
            self.space.absorbers, self.plain_mass.typical_entry if self.space.absorbers else 0
        )
        return self.solvers.for_mass(
            self.plain_mass.plus_squares(own, self.space.absorber_fields())
        )

    @cached_property
    def mass_solver(self) -> LinearSolver:
        return self.plain_mass_solver if self.density == 1 else self.solvers.for_mass(self.mass)

    def drop_mass_solvers(self) -> None:
        """Their factors are large, and only the data need them."""
        for name in ("plain_mass_solver", "mass_solver"):
            self.__dict__.pop(name, None)

    def _stiffness(self, form: ufl.Form, shares: Array | float = 1.0) -> SparseMatrix:
        matrix = self.attachments.with_springs(assemble(self.space, form), shares)
        return matrix if self._rigid is None else Singular(matrix, self._rigid)

    def _damping(self, problem: CheckedProblem) -> tuple[float, SparseMatrix | None]:
        """A constant d, and the rest of ∫ ρd u v dx + ∫ ρc u v ds."""
        V = self._V
        friction = 0.0
        forms = []
        damping = self.sampler(problem.medium.damping, coefficients.not_negative)
        if isinstance(damping, fem.Constant):
            friction = float(damping)
        else:
            forms.append(mass_form(V, V, self.medium.density * damping))
        if isinstance(self.medium, Wave) and problem.absorbing_facets is not None:
            forms.append(self.medium.absorption(V, problem.absorbing_facets))
        drag = assemble(self.space, sum(forms)) if forms else None
        own = [
            friction
            if isinstance(damping, fem.Constant)
            else self.loads.mean(device, problem.medium.damping)
            for device in problem.attachments
        ]
        weights, rows = self.attachments.drag(friction, np.array(own), problem.medium.viscosity)
        if weights.any():
            drag = (drag or SparseMatrix.zero(self.space)).plus_squares(weights, rows)
        return friction, drag

    def _shares_in(self, cells: Indices) -> Array:
        """Of each attachment."""
        inside = [(cells, as_field("", 1.0, self.space.mesh))]
        return np.array([self.loads.mean(device, inside) for device in self._problem.attachments])

    def region_mass(self, key: str, cells: Indices, with_density: bool = False) -> SparseMatrix:
        inside = coefficients.indicator(self.space.mesh, cells)
        form = mass_form(self._V, self._V, inside * self.medium.density if with_density else inside)
        mass = self._not_all_fixed(key, assemble(self.space, form))
        return self.attachments.with_masses(mass, self._shares_in(cells)) if with_density else mass

    def region_stiffness(self, cells: Indices) -> SparseMatrix:
        inside = coefficients.indicator(self.space.mesh, cells)
        return self._stiffness(self.medium.strain(self._V, inside), self._shares_in(cells))

    def boundary_mass(self, key: str, facets: Facets) -> SparseMatrix:
        form = mass_form(self._V, self._V, measure=facet_measure(self.space.mesh, facets))
        return self._not_all_fixed(key, assemble(self.space, form))

    def _not_all_fixed(self, key: str, mass: SparseMatrix) -> SparseMatrix:
        if not self.space.comm.allreduce(int(mass.diagonal().any())):
            raise InputError(f"{key}: every vertex of the region is on the fixed boundary")
        return mass
