"""Bending on Lagrange elements, by the C⁰ interior penalty method.

The field stays one scalar Function. Its slope may jump across facets, and with the moment m

    a(u, v) = ∫ m(u):∇²v dx − ∫ ({mₙₙ(u)}[∂ₙv] + {mₙₙ(v)}[∂ₙu]) dS + ∫ η [∂ₙu][∂ₙv] dS

is symmetric and consistent. Clamped facets count as inner ones, and free ones need nothing.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import compute_incident_entities

from slq_fenicsx.fem import coefficients
from slq_fenicsx.fem.cells import Cells
from slq_fenicsx.fem.forms import Weight, facet_measure
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.runtime.errors import warn
from slq_fenicsx.runtime.parallel import global_peak

# Beyond this ratio within a cell, a quadratic through the rigidity could turn negative.
_ROUGH = 1.5
# Of thickness to span. Beyond it, shear lowers even the first frequency by percents.
_THICK = 0.1


class Bending(ABC):
    density: coefficients.Coefficient

    def __init__(self, problem: CheckedProblem, sampler: coefficients.Sampler) -> None:
        assert problem.medium.structure is not None
        self._problem, self._sampler, self._structure = problem, sampler, problem.medium.structure
        mesh, self._degree = problem.mesh, problem.medium.degree
        density, rigidity, poisson, depth = self._section()
        self.density = sampler.coefficient(sampler.simplified(density))
        tension = self._property("tension", coefficients.not_negative)
        self.tilts = not global_peak(mesh.comm, tension)

        cells = Cells.of(mesh)
        table = np.broadcast_to(rigidity, (len(cells), len(sampler.places)))
        most, least = table.max(axis=1), table.min(axis=1)
        rough = most > _ROUGH * least
        self._rigidity, self._poisson, self._tension = (
            sampler.polynomial(values, rough | _varies_much(values))
            for values in (rigidity, poisson, tension)
        )
        penalty = np.where(rough, most, most**2 / least) * cells.perimeters() / cells.measures()
        self._penalty = coefficients.by_cell(
            fem.functionspace(mesh, ("DG", 0)), self._penalty_factor() * penalty[:, None]
        )

        # Left to itself, UFL would take far too many points on quadrilaterals.
        points = {"quadrature_degree": 2 * self._degree}
        self._dx, self._dS = ufl.dx(mesh, metadata=points), ufl.dS(mesh, metadata=points)
        self._ds = None
        if mesh.comm.allreduce(len(problem.clamped_facets)):
            clamped = problem.boundary.sides_of(problem.clamped_facets)
            self._ds = facet_measure(mesh, clamped)(metadata=points)
        if (ratio := global_peak(mesh.comm, depth) / self._structure.span) > _THICK:
            warn(
                f"{self._structure.kind}: is thick, at {ratio:.2g} of its least span. The theory "
                "leaves out shear and rotary inertia, so its frequencies are too high"
            )

    @abstractmethod
    def _section(self) -> tuple[Array, Array, Array, Array]:
        """The mass for each length or area, the rigidity, Poisson's ratio, and the thickness."""

    @abstractmethod
    def _penalty_factor(self) -> float:
        """The k in η = k · rigidity · perimeter/area that keeps K positive definite."""

    def _property(self, name: str, check: coefficients.Check = coefficients.positive) -> Array:
        values = self._sampler.values(self._structure.properties[name], check)
        return self._sampler.simplified(values)

    def supports(self, space: fem.FunctionSpace) -> tuple[Indices, Indices]:
        """The unknowns that are zero, and those of them that leave their piece no rigid motion.

        A simple support holds vertices only. Held along its sides, a polygon is stiffer than the
        curve that it stands for, however fine it is: the Babuška paradox.
        """
        topology, problem = space.mesh.topology, self._problem
        for pair in ((topology.dim - 1, 0), (0, topology.dim)):
            topology.create_connectivity(*pair)
        vertices = compute_incident_entities(topology, problem.fixed_facets, topology.dim - 1, 0)
        clamped = fem.locate_dofs_topological(space, topology.dim - 1, problem.clamped_facets)
        fixed = np.union1d(fem.locate_dofs_topological(space, 0, vertices), clamped)
        return fixed.astype(np.int32), clamped if self.tilts else fixed

    def _moment(self, u: Any) -> Any:
        curvature, nu = ufl.grad(ufl.grad(u)), self._poisson
        identity = ufl.Identity(self._problem.mesh.geometry.dim)
        return self._rigidity * ((1 - nu) * curvature + nu * ufl.tr(curvature) * identity)

    def strain(self, space: fem.FunctionSpace, inside: Weight) -> ufl.Form:
        """Twice the energy of strain in some cells."""
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        bending = ufl.inner(self._moment(u), ufl.grad(ufl.grad(v)))
        return inside * (bending + self._tension * ufl.inner(ufl.grad(u), ufl.grad(v))) * self._dx

    def stiffness(self, space: fem.FunctionSpace) -> ufl.Form:
        u, v, n = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.FacetNormal(space.mesh)
        m_u, m_v = (ufl.dot(n, self._moment(w) * n) for w in (u, v))

        def on_facets(m_u: Any, m_v: Any, kink_u: Any, kink_v: Any, penalty: Any) -> Any:
            return penalty * kink_u * kink_v - m_u * kink_v - m_v * kink_u

        kinks = ufl.jump(ufl.grad(u), n), ufl.jump(ufl.grad(v), n)
        form = self.strain(space, 1.0)
        form += on_facets(ufl.avg(m_u), ufl.avg(m_v), *kinks, ufl.avg(self._penalty)) * self._dS
        if self._ds is not None:
            slopes = ufl.dot(ufl.grad(u), n), ufl.dot(ufl.grad(v), n)
            form += on_facets(m_u, m_v, *slopes, 2 * self._penalty) * self._ds
        return form

    def curvature(self, weight: Any, u: Any) -> ufl.Form:
        """−∫ weight Δu, in which the kinks between cells and at clamps count too."""
        n = ufl.FacetNormal(self._problem.mesh)
        form = -weight * ufl.div(ufl.grad(u)) * self._dx
        form += ufl.avg(weight) * ufl.jump(ufl.grad(u), n) * self._dS
        return form if self._ds is None else form + weight * ufl.dot(ufl.grad(u), n) * self._ds


def _varies_much(values: Array) -> Any:
    if values.ndim == 0:
        return False
    return np.ptp(values, axis=1) > (1 - 1 / _ROUGH) * np.abs(values).max(axis=1)
