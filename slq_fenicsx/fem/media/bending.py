"""Bending of plates and beams on Lagrange elements, by the C⁰ interior penalty method.

The field stays one scalar Function, whose slope may jump across facets. With the bending moment m,
the mean {·} and the jump [·] over a facet, and the penalty η,

    a(u, v) = ∫ m(u):∇²v dx − ∫ ({mₙₙ(u)}[∂ₙv] + {mₙₙ(v)}[∂ₙu]) dS + ∫ η [∂ₙu][∂ₙv] dS

is symmetric and consistent. Each side of a clamped or guided facet has the facet terms too, which
imposes a zero slope by Nitsche's method. Free and simply supported facets need no term.
"""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import compute_incident_entities
from ufl.core.expr import Expr

from slq_fenicsx.fem import coefficients
from slq_fenicsx.fem.cells import Cells
from slq_fenicsx.fem.forms import Weight, facet_measure, interior_facet_measure
from slq_fenicsx.fem.media.beam import EulerBernoulli
from slq_fenicsx.fem.media.dirichlet import DirichletNodes, nodes_on_entities
from slq_fenicsx.fem.media.plate import Kirchhoff
from slq_fenicsx.fem.media.sections import JUMP_RATIO, CrossSections
from slq_fenicsx.fem.media.theory import BendingTheory
from slq_fenicsx.fem.media.thick_patches import MAX_THICKNESS_RATIO
from slq_fenicsx.meshing.chords import without_chord_vertices
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import warn
from slq_fenicsx.runtime.parallel import global_max_abs

_THEORIES: dict[str, BendingTheory] = {"plate": Kirchhoff(), "beam": EulerBernoulli()}


class BendingMedium:
    """The coefficients and forms of a Kirchhoff plate or an Euler-Bernoulli beam.

    Attributes:
        sections: The cross-sections, with the patches.
        density: The mass per area of a plate, or per length of a beam, as a coefficient.
        can_tilt: Whether linear functions are free of strain, which they are without tension.
    """

    def __init__(self, problem: CheckedProblem, sampler: coefficients.FieldSampler) -> None:
        structure = problem.medium.structure
        assert structure is not None
        self._problem = problem
        self._sampler = sampler
        theory = _THEORIES[structure.kind]
        self.sections = CrossSections(theory, problem, sampler)

        section = self.sections.samples
        density = sampler.collapse_if_uniform(section.mass)
        poisson = sampler.collapse_if_uniform(section.poisson_rigidity / section.rigidity)
        rigidity = sampler.collapse_if_uniform(section.rigidity)
        tension = self.sections.sampled_property("tension")
        self.density = sampler.cell_coefficient(density)
        self.can_tilt = global_max_abs(problem.mesh.comm, tension) == 0
        self._rigidity = self._fitted_coefficient(rigidity)
        self._poisson = self._fitted_coefficient(poisson)
        self._tension = self._fitted_coefficient(tension)
        self._penalty = self._penalty_coefficient(theory, rigidity)

        # Left to itself, UFL would take far too many points on quadrilaterals.
        metadata = {"quadrature_degree": 2 * problem.medium.degree}
        self._dx = ufl.dx(problem.mesh, metadata=metadata)
        self._zero_slope_ds, self._interior_dS = self._facet_measures(metadata)

        thickness = theory.thickness(self.sections.sampled_property)
        thickness_ratio = global_max_abs(problem.mesh.comm, thickness) / structure.span
        if thickness_ratio > MAX_THICKNESS_RATIO:
            warn(
                f"{structure.kind}: is thick, at {thickness_ratio:.2g} of its least span. The "
                "theory leaves out shear and rotary inertia, so its frequencies are too high"
            )

    def _fitted_coefficient(self, samples: Array) -> coefficients.Coefficient:
        """Fit a quadratic in each cell, or take the mean where a jump would make it overshoot."""
        use_mean = self.sections.is_cut
        if samples.ndim > 0:
            largest_smooth_range = (1 - 1 / JUMP_RATIO) * np.abs(samples).max(axis=1)
            use_mean = use_mean | (np.ptp(samples, axis=1) > largest_smooth_range)
        return self._sampler.quadratic_coefficient(samples, use_mean)

    def _penalty_coefficient(self, theory: BendingTheory, rigidity: Array) -> fem.Function:
        """Compute η = k · (max D)²/(min D) · perimeter/area in each cell, for the rigidity D."""
        mesh = self._problem.mesh
        cells = Cells.from_mesh(mesh)
        samples = np.broadcast_to(rigidity, (len(cells), len(self._sampler.points)))
        rigidity_bound = samples.max(axis=1) ** 2 / samples.min(axis=1)
        penalty = rigidity_bound * cells.perimeters() / cells.measures()
        penalty *= theory.penalty_factor(self._problem.medium.degree, mesh.topology.cell_name())
        return coefficients.piecewise_constant(mesh, penalty)

    def _facet_measures(self, metadata: dict[str, int]) -> tuple[ufl.Measure | None, ufl.Measure]:
        """Return ds on the facets with zero slope, if any, and dS on the other interior facets."""
        mesh = self._problem.mesh
        boundary = self._problem.boundary
        supports = self._problem.supports
        zero_slope = np.union1d(supports.clamped, supports.guided)

        ds = None
        if boundary.count_facets(zero_slope):
            ds = facet_measure(mesh, boundary.as_cell_facet_pairs(zero_slope))(metadata=metadata)

        interior_zero_slope = zero_slope[~boundary.is_exterior(zero_slope)]
        if boundary.count_facets(interior_zero_slope):
            dS = interior_facet_measure(mesh, excluded=zero_slope)(metadata=metadata)
        else:
            dS = ufl.dS(mesh, metadata=metadata)
        return ds, dS

    def dirichlet_nodes(self, space: fem.FunctionSpace) -> DirichletNodes:
        """Find the nodes with zero displacement.

        A simple support holds only the vertices that lie on it, and none that refinement has put on
        a chord of a curved edge. Held along its sides, a polygon is stiffer than the curve that it
        approximates, however fine it is: the Babuška paradox.
        """
        supports = self._problem.supports
        topology = space.mesh.topology
        facet_dimension = topology.dim - 1
        topology.create_connectivity(facet_dimension, 0)
        topology.create_connectivity(0, topology.dim)

        supported_facets = supports.fixed.astype(np.int32)
        facet_vertices = compute_incident_entities(topology, supported_facets, facet_dimension, 0)
        vertices = np.union1d(without_chord_vertices(space.mesh, facet_vertices), supports.vertices)
        clamped_entities = {facet_dimension: supports.clamped, topology.dim: supports.cells}
        clamped = nodes_on_entities(space, clamped_entities)
        fixed = np.union1d(nodes_on_entities(space, {0: vertices}), clamped)
        # Without tension, the structure can still tilt about a simple support.
        return DirichletNodes(fixed=fixed, anchored=clamped if self.can_tilt else fixed)

    def _moment(self, u: Expr) -> Expr:
        """Return the tensor of bending moments m(u) = D ((1 − ν)∇²u + ν Δu I)."""
        curvature = ufl.grad(ufl.grad(u))
        nu = self._poisson
        identity = ufl.Identity(self._problem.mesh.geometry.dim)
        return self._rigidity * ((1 - nu) * curvature + nu * ufl.tr(curvature) * identity)

    def strain_energy_form(self, space: fem.FunctionSpace, indicator: Weight) -> ufl.Form:
        """Return the form of twice the strain energy in the region with this indicator function."""
        u = ufl.TrialFunction(space)
        v = ufl.TestFunction(space)
        bending = ufl.inner(self._moment(u), ufl.grad(ufl.grad(v)))
        stretching = self._tension * ufl.inner(ufl.grad(u), ufl.grad(v))
        return indicator * (bending + stretching) * self._dx

    def stiffness_form(self, space: fem.FunctionSpace) -> ufl.Form:
        """Return the interior penalty form a(u, v), plus ∫ tension ∇u·∇v dx."""
        u = ufl.TrialFunction(space)
        v = ufl.TestFunction(space)
        n = ufl.FacetNormal(space.mesh)
        normal_moment_u = ufl.dot(n, self._moment(u) * n)
        normal_moment_v = ufl.dot(n, self._moment(v) * n)
        slope_jump_u = ufl.jump(ufl.grad(u), n)
        slope_jump_v = ufl.jump(ufl.grad(v), n)

        form = self.strain_energy_form(space, 1.0)
        between_cells = _facet_integrand(
            moment_u=ufl.avg(normal_moment_u),
            moment_v=ufl.avg(normal_moment_v),
            slope_jump_u=slope_jump_u,
            slope_jump_v=slope_jump_v,
            penalty=ufl.avg(self._penalty),
        )
        form += between_cells * self._interior_dS

        if self._zero_slope_ds is not None:
            # One cell bears the whole moment here, and not half of it, so the penalty doubles.
            at_supports = _facet_integrand(
                moment_u=normal_moment_u,
                moment_v=normal_moment_v,
                slope_jump_u=ufl.dot(ufl.grad(u), n),
                slope_jump_v=ufl.dot(ufl.grad(v), n),
                penalty=2 * self._penalty,
            )
            form += at_supports * self._zero_slope_ds
        return form

    def curvature_form(self, weight: Expr, u: Expr) -> ufl.Form:
        """Return −∫ weight Δu, including the jumps of the slope between cells and at clamps."""
        n = ufl.FacetNormal(self._problem.mesh)
        form = -weight * ufl.div(ufl.grad(u)) * self._dx
        form += ufl.avg(weight) * ufl.jump(ufl.grad(u), n) * self._interior_dS
        if self._zero_slope_ds is not None:
            form += weight * ufl.dot(ufl.grad(u), n) * self._zero_slope_ds
        return form


def _facet_integrand(
    moment_u: Expr, moment_v: Expr, slope_jump_u: Expr, slope_jump_v: Expr, penalty: Expr
) -> Expr:
    """Return the penalty, consistency and symmetry terms of the interior penalty method."""
    return penalty * slope_jump_u * slope_jump_v - moment_u * slope_jump_v - moment_v * slope_jump_u
