"""The scalar wave equation ρẌ = ∇·(ρc²∇X), with the density ρ and the wave speed c."""

import ufl
from dolfinx import fem

from slq_fenicsx.fem import coefficients, forms
from slq_fenicsx.fem.media.dirichlet import DirichletNodes, nodes_on_entities
from slq_fenicsx.model.boundary import Facets
from slq_fenicsx.model.checking import CheckedProblem


class WaveMedium:
    """The coefficients and forms of the wave equation.

    Attributes:
        density: The coefficient ρ.
        modulus: The coefficient ρc².
        can_tilt: Whether linear functions are free of strain. Here only constants are.
    """

    can_tilt = False

    def __init__(self, problem: CheckedProblem, sampler: coefficients.FieldSampler) -> None:
        self._problem = problem
        medium = problem.medium
        density_samples = sampler.sample(medium.density, coefficients.require_positive)
        self.density = sampler.cell_coefficient(sampler.collapse_if_uniform(density_samples))
        speed_samples = sampler.sample(medium.speed, coefficients.require_positive)
        self.modulus = self.density * sampler.cell_coefficient(speed_samples) ** 2

    def dirichlet_nodes(self, space: fem.FunctionSpace) -> DirichletNodes:
        """Find the nodes on the supported vertices, facets and cells."""
        supports = self._problem.supports
        dimension = space.mesh.topology.dim
        # In 1D the facets take the entry of dimension 0, and they include all supported vertices.
        entities = {0: supports.vertices, dimension - 1: supports.fixed, dimension: supports.cells}
        fixed = nodes_on_entities(space, entities)
        return DirichletNodes(fixed=fixed, anchored=fixed)

    def stiffness_form(self, space: fem.FunctionSpace) -> ufl.Form:
        """Return ∫ ρc² ∇u·∇v dx."""
        return forms.stiffness_form(space, space, self.modulus)

    def strain_energy_form(self, space: fem.FunctionSpace, indicator: forms.Weight) -> ufl.Form:
        """Return the form of twice the strain energy in the region with this indicator function."""
        return forms.stiffness_form(space, space, indicator * self.modulus)

    def absorbing_boundary_form(self, space: fem.FunctionSpace, facets: Facets) -> ufl.Form:
        """Return ∫ ρc u v ds, the damping of the first-order absorbing condition c ∂ₙX = −Ẋ."""
        mesh = space.mesh
        medium = self._problem.medium
        density = coefficients.facet_coefficient(mesh, medium.density, facets)
        speed = coefficients.facet_coefficient(mesh, medium.speed, facets)
        # The polynomial of a coefficient that jumps inside a cell can undershoot zero.
        impedance = ufl.max_value(density, 0.0) * ufl.max_value(speed, 0.0)
        return forms.mass_form(space, space, impedance, forms.facet_measure(mesh, facets))
