"""The mass, stiffness and damping matrices of a problem, and their parts on regions."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from slq_fenicsx.fem import coefficients
from slq_fenicsx.fem.attachments import Attachments
from slq_fenicsx.fem.coefficient_resolution import warn_of_unresolved_coefficients
from slq_fenicsx.fem.constraints import PointConstraints
from slq_fenicsx.fem.devices import DeviceLoads
from slq_fenicsx.fem.forms import Weight, assemble_matrix, facet_measure, mass_form
from slq_fenicsx.fem.media.bending import BendingMedium
from slq_fenicsx.fem.media.wave import WaveMedium
from slq_fenicsx.fem.resolution import ResolutionLog
from slq_fenicsx.fem.rigid import rigid_body_modes
from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.linalg.ksp import LinearSolver, PetscOptions
from slq_fenicsx.linalg.null_space import NullSpace, SingularMatrix
from slq_fenicsx.linalg.solver_factory import LinearSolverFactory
from slq_fenicsx.linalg.sparse import SparseMatrix, prepare_petsc
from slq_fenicsx.model.boundary import Facets
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.model.fields.wrapping import as_field
from slq_fenicsx.model.regions import PiecewiseField
from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.memory import ElementMemoryModel
from slq_fenicsx.system.body import Body

# An eigenvalue of Kφ = λMφ above this is about to overflow double precision.
_MAX_EIGENVALUE = 1e300


class Operators:
    """Assembles the matrices of MẌ + DẊ + KX on the unknowns. All methods are collective.

    Attributes:
        medium: The equation, which gives the forms.
        resolution: The record of the inputs that are finer than the mesh.
        space: The unknowns.
        solvers: The factory of linear solvers for matrices on that space.
        device_loads: The assembler of the devices' loads.
        attachments: The lumped masses, springs, dampers and absorbers.
        l2_mass: ∫uv, the Gram matrix of the L² inner product.
        mass: M, which is ∫ρuv plus the attached masses.
        uniform_density: The number ρ if M = ρ · `l2_mass`, and otherwise None.
        stiffness: K, with the attached springs.
        body: M, K and D together, with the rigid-body modes.
    """

    def __init__(self, problem: CheckedProblem, petsc: PetscOptions) -> None:
        self._problem = problem
        mesh = problem.mesh
        degree = problem.medium.degree
        has_bending = problem.medium.structure is not None
        self._sampler = coefficients.FieldSampler(mesh, degree)
        medium_type = BendingMedium if has_bending else WaveMedium
        self.medium: BendingMedium | WaveMedium = medium_type(problem, self._sampler)
        self.resolution = ResolutionLog()

        lagrange = fem.functionspace(mesh, ("Lagrange", degree))
        dirichlet = self.medium.dirichlet_nodes(lagrange)
        point_supports = problem.supports.point_supports
        constraints = None
        if point_supports:
            constraints = PointConstraints.from_supports(lagrange, dirichlet.fixed, point_supports)
        absorber_count = len(problem.absorber_indices)
        self.space = FreeSpace(lagrange, dirichlet.fixed, constraints, absorber_count)

        prepare_petsc(self.space.comm)
        memory_model = ElementMemoryModel(mesh.topology.dim, degree, has_bending)
        self.solvers = LinearSolverFactory(self.space, memory_model, petsc)
        self.device_loads = DeviceLoads(
            self.space, self._sampler, self.medium, problem.boundary, self.resolution
        )
        self.attachments = Attachments(problem, self.space, self.device_loads)

        self.l2_mass = self._weighted_mass(1.0)
        self.mass, self.uniform_density = self._mass_and_uniform_density()
        self._rigid_modes = self._find_rigid_modes(dirichlet.anchored)
        self.stiffness = self._stiffness_with_springs(self.medium.stiffness_form(lagrange))
        rayleigh_mass, nonproportional_damping = self._damping()
        self.body = Body(
            mass=self.mass,
            stiffness=self.stiffness,
            rayleigh_mass=rayleigh_mass,
            rayleigh_stiffness=problem.medium.viscosity,
            nonproportional_damping=nonproportional_damping,
            solvers=self.solvers,
            rigid_motions=self._rigid_modes,
        )
        if not 0 < self.body.highest_eigenvalue < _MAX_EIGENVALUE:
            raise InputError("mesh: has degenerate cells, or a size or speed beyond floating point")

        cut_cells: Indices = np.zeros(0, dtype=int)
        if isinstance(self.medium, BendingMedium):
            cut_cells = np.flatnonzero(self.medium.sections.is_cut)
        warn_of_unresolved_coefficients(problem.medium, self._sampler, cut_cells, self.resolution)

    @cached_property
    def l2_mass_solver(self) -> LinearSolver:
        """The solver for `l2_mass`, which gives L² projections."""
        matrix = self.l2_mass
        if self.space.absorber_count:
            # Absorbers have empty rows and get no load. Any diagonal entry makes it definite.
            diagonal = np.full(self.space.absorber_count, matrix.largest_diagonal_entry)
            matrix = matrix.plus_outer_products(diagonal, self.space.absorber_fields())
        return self.solvers.mass_solver(matrix)

    @cached_property
    def mass_solver(self) -> LinearSolver:
        """The solver for M, which turns forces into accelerations."""
        if self.uniform_density == 1:
            return self.l2_mass_solver
        return self.solvers.mass_solver(self.mass)

    def release_mass_solvers(self) -> None:
        """Forget both mass solvers. Their factors are large, and only the data need them."""
        for name in ("l2_mass_solver", "mass_solver"):
            self.__dict__.pop(name, None)

    def region_l2_mass(self, key: str, cells: Indices) -> SparseMatrix:
        """Assemble ∫uv over some owned cells. `key` names the region in messages."""
        matrix = self._weighted_mass(coefficients.indicator(self.space.mesh, cells))
        self._require_free_node(key, matrix)
        return matrix

    def region_mass(self, key: str, cells: Indices) -> SparseMatrix:
        """Assemble the matrix of twice the kinetic energy in some owned cells, with attachments."""
        in_region = coefficients.indicator(self.space.mesh, cells)
        matrix = self._weighted_mass(in_region * self.medium.density)
        self._require_free_node(key, matrix)
        return self.attachments.add_masses(matrix, self._attachment_fractions(cells))

    def region_stiffness(self, cells: Indices) -> SparseMatrix:
        """Assemble the matrix of twice the strain energy in some owned cells, with attachments."""
        in_region = coefficients.indicator(self.space.mesh, cells)
        form = self.medium.strain_energy_form(self.space.function_space, in_region)
        return self._stiffness_with_springs(form, self._attachment_fractions(cells))

    def boundary_l2_mass(self, key: str, facets: Facets) -> SparseMatrix:
        """Assemble ∫uv ds over some facets. `key` names them in messages."""
        matrix = self._weighted_mass(1.0, facet_measure(self.space.mesh, facets))
        self._require_free_node(key, matrix)
        return matrix

    def _weighted_mass(self, weight: Weight, measure: ufl.Measure = ufl.dx) -> SparseMatrix:
        lagrange = self.space.function_space
        return assemble_matrix(self.space, mass_form(lagrange, lagrange, weight, measure))

    def _mass_and_uniform_density(self) -> tuple[SparseMatrix, float | None]:
        density = self.medium.density
        if isinstance(density, fem.Constant):
            uniform_density = float(density)
            mass = self.l2_mass.times(uniform_density)
        else:
            uniform_density = None
            mass = self._weighted_mass(density)
        if self.attachments.masses.any():
            return self.attachments.add_masses(mass), None
        return mass, uniform_density

    def _find_rigid_modes(self, anchored: Indices) -> NullSpace | None:
        problem = self._problem
        # A curve or surface in space may be closed, so a fixed boundary need not restrain it.
        is_manifold = problem.mesh.topology.dim < problem.mesh.geometry.dim
        if not is_manifold and problem.boundary.is_covered_by(problem.supports.fixed):
            return None
        return rigid_body_modes(
            self.space,
            self.mass,
            self.attachments,
            can_tilt=self.medium.can_tilt,
            anchored=anchored,
            guided=problem.boundary.as_cell_facet_pairs(problem.supports.guided),
        )

    def _stiffness_with_springs(
        self, form: ufl.Form, spring_fractions: Array | float = 1.0
    ) -> SparseMatrix:
        """Assemble a stiffness form with the springs, exactly zero on the rigid-body modes."""
        matrix = self.attachments.add_springs(assemble_matrix(self.space, form), spring_fractions)
        if self._rigid_modes is None:
            return matrix
        return SingularMatrix(matrix, self._rigid_modes)

    def _damping(self) -> tuple[float, SparseMatrix | None]:
        """Split the damping matrix into Rayleigh damping and a non-proportional remainder.

        D = ∫ ρd u v dx + ∫ ρc u v ds + νK + dampers, where d is the medium's damping, ν its
        viscosity, and ds covers the absorbing boundary.

        Returns:
            The coefficient of M, which is d if that is constant and else 0, and the remainder
            of D without νK, or None if nothing remains.
        """
        problem = self._problem
        lagrange = self.space.function_space
        damping = self._sampler.cell_coefficient(
            self._sampler.sample(problem.medium.damping, coefficients.require_nonnegative)
        )

        forms = []
        if isinstance(damping, fem.Constant):
            rayleigh_mass = float(damping)
        else:
            rayleigh_mass = 0.0
            forms.append(mass_form(lagrange, lagrange, self.medium.density * damping))
        if isinstance(self.medium, WaveMedium) and problem.absorbing_facets is not None:
            forms.append(self.medium.absorbing_boundary_form(lagrange, problem.absorbing_facets))
        remainder = assemble_matrix(self.space, sum(forms)) if forms else None

        if isinstance(damping, fem.Constant):
            at_attachments = np.full(len(problem.attachments), rayleigh_mass)
        else:
            at_attachments = self._means_at_attachments(problem.medium.damping)
        weights, rows = self.attachments.nonproportional_damping(
            rayleigh_mass, problem.medium.viscosity, at_attachments
        )
        if weights.any():
            if remainder is None:
                remainder = SparseMatrix.zero(self.space)
            remainder = remainder.plus_outer_products(weights, rows)
        return rayleigh_mass, remainder

    def _means_at_attachments(self, pieces: PiecewiseField) -> Array:
        attachments = self._problem.attachments
        return np.array([self.device_loads.mean_under(device, pieces) for device in attachments])

    def _attachment_fractions(self, cells: Indices) -> Array:
        """Return the fraction of each attachment's footprint, or point, that lies in some cells."""
        one = as_field("", 1.0, self.space.mesh)
        return self._means_at_attachments([(cells, one)])

    def _require_free_node(self, key: str, region_matrix: SparseMatrix) -> None:
        if not self.space.comm.allreduce(int(region_matrix.diagonal().any())):
            raise InputError(f"{key}: every vertex of the region is on the fixed boundary")
