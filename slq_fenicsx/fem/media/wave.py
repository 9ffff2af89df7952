"""The wave equation: ρẌ = ∇·(ρc²∇X)."""

import ufl
from dolfinx import fem

from slq_fenicsx.fem import coefficients
from slq_fenicsx.fem.forms import Weight, facet_measure, mass_form, nodes_on, stiffness_form
from slq_fenicsx.model.boundary import Facets
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.runtime.arrays import Indices


class Wave:
    #: Whether a tilt strains nothing.
    tilts = False

    def __init__(self, problem: CheckedProblem, sampler: coefficients.Sampler) -> None:
        self._problem = problem
        medium = problem.medium
        density = sampler.values(medium.density, coefficients.positive)
        self.density = sampler.coefficient(sampler.simplified(density))
        #: ρc²
        self.modulus = self.density * sampler(medium.speed, coefficients.positive) ** 2

    def supports(self, space: fem.FunctionSpace) -> tuple[Indices, Indices]:
        """The unknowns that are zero, and those of them that leave their piece no rigid motion."""
        held = self._problem.supports
        dimension = space.mesh.topology.dim
        fixed = nodes_on(
            space, {0: held.vertices} | {dimension - 1: held.fixed, dimension: held.cells}
        )
        return fixed, fixed

    def stiffness(self, space: fem.FunctionSpace) -> ufl.Form:
        return stiffness_form(space, space, self.modulus)

    def strain(self, space: fem.FunctionSpace, inside: Weight) -> ufl.Form:
        """Twice the energy of strain in some cells."""
        return stiffness_form(space, space, inside * self.modulus)

    def absorption(self, space: fem.FunctionSpace, facets: Facets) -> ufl.Form:
        """∫ ρc u v ds"""
        mesh = space.mesh
        medium = self._problem.medium
        # A jump inside a cell can make its polynomial overshoot.
        density, speed = (
            ufl.max_value(coefficients.on_facets(mesh, pieces, facets), 0.0)
            for pieces in (medium.density, medium.speed)
        )
        return mass_form(space, space, density * speed, facet_measure(mesh, facets))
