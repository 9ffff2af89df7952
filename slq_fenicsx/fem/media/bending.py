"""Bending on Lagrange elements, by the C⁰ interior penalty method.

The field stays one scalar Function. Its slope may jump across facets, and with the moment m

    a(u, v) = ∫ m(u):∇²v dx − ∫ ({mₙₙ(u)}[∂ₙv] + {mₙₙ(v)}[∂ₙu]) dS + ∫ η [∂ₙu][∂ₙv] dS

is symmetric and consistent. Each side of a clamped or guided facet has these terms too, and free
facets need nothing.
"""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import compute_incident_entities

from slq_fenicsx.fem import coefficients
from slq_fenicsx.fem.cells import Cells
from slq_fenicsx.fem.forms import Weight, facet_measure, inner_measure, nodes_on
from slq_fenicsx.fem.media.beam import EulerBernoulli
from slq_fenicsx.fem.media.plate import Kirchhoff
from slq_fenicsx.fem.media.sections import ROUGH, CrossSections, Theory
from slq_fenicsx.meshing.chords import off_chords
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.runtime.errors import warn
from slq_fenicsx.runtime.parallel import global_peak

# Of thickness to span. Beyond it, shear lowers even the first frequency by percents.
_THICK = 0.1


_THEORIES: dict[str, Theory] = {"plate": Kirchhoff(), "beam": EulerBernoulli()}


class Bending:
    def __init__(self, problem: CheckedProblem, sampler: coefficients.Sampler) -> None:
        structure = problem.medium.structure
        assert structure is not None
        mesh = problem.mesh
        degree = problem.medium.degree
        theory = _THEORIES[structure.kind]
        self._problem = problem
        self.sections = CrossSections(theory, problem, sampler)
        (mass, rigidity, crosswise) = self.sections.table
        read = self.sections.sampled.__getitem__
        density, poisson, rigidity = map(sampler.simplified, (mass, crosswise / rigidity, rigidity))
        self.density = sampler.coefficient(density)
        self.tilts = not global_peak(mesh.comm, read("tension"))
        self._rigidity, self._poisson, self._tension = (
            sampler.polynomial(values, self.sections.cut | _varies_much(values))
            for values in (rigidity, poisson, read("tension"))
        )

        cells = Cells.of(mesh)
        table = np.broadcast_to(rigidity, (len(cells), len(sampler.places)))
        penalty = table.max(axis=1) ** 2 / table.min(axis=1) * cells.perimeters() / cells.measures()
        penalty *= theory.penalty_factor(degree, mesh.topology.cell_name())
        self._penalty = coefficients.by_cell(fem.functionspace(mesh, ("DG", 0)), penalty[:, None])

        # Left to itself, UFL would take far too many points on quadrilaterals.
        points = {"quadrature_degree": 2 * degree}
        self._dx = ufl.dx(mesh, metadata=points)
        self._dS = ufl.dS(mesh, metadata=points)
        boundary = problem.boundary
        self._ds = None
        if boundary.count(level := np.union1d(problem.supports.clamped, problem.supports.guided)):
            self._ds = facet_measure(mesh, boundary.sides_of(level))(metadata=points)
        if boundary.count(level[~boundary.is_outer(level)]):
            self._dS = inner_measure(mesh, without=level)(metadata=points)
        if (ratio := global_peak(mesh.comm, theory.depth(read)) / structure.span) > _THICK:
            warn(
                f"{structure.kind}: is thick, at {ratio:.2g} of its least span. The theory "
                "leaves out shear and rotary inertia, so its frequencies are too high"
            )

    def supports(self, space: fem.FunctionSpace) -> tuple[Indices, Indices]:
        """The unknowns that are zero, and those of them that leave their piece no rigid motion.

        A simple support holds only the vertices that lie on it. Held along its sides, a polygon is
        stiffer than the curve that it stands for, however fine it is: the Babuška paradox.
        """
        topology = space.mesh.topology
        held = self._problem.supports
        for pair in ((topology.dim - 1, 0), (0, topology.dim)):
            topology.create_connectivity(*pair)
        vertices = compute_incident_entities(topology, held.fixed, topology.dim - 1, 0)
        vertices = np.union1d(off_chords(space.mesh, vertices), held.vertices)
        clamped = nodes_on(space, {topology.dim - 1: held.clamped, topology.dim: held.cells})
        fixed = np.union1d(nodes_on(space, {0: vertices}), clamped)
        return fixed, clamped if self.tilts else fixed

    def _moment(self, u: Any) -> Any:
        curvature = ufl.grad(ufl.grad(u))
        nu = self._poisson
        identity = ufl.Identity(self._problem.mesh.geometry.dim)
        return self._rigidity * ((1 - nu) * curvature + nu * ufl.tr(curvature) * identity)

    def strain(self, space: fem.FunctionSpace, inside: Weight) -> ufl.Form:
        """Twice the energy of strain in some cells."""
        u = ufl.TrialFunction(space)
        v = ufl.TestFunction(space)
        bending = ufl.inner(self._moment(u), ufl.grad(ufl.grad(v)))
        return inside * (bending + self._tension * ufl.inner(ufl.grad(u), ufl.grad(v))) * self._dx

    def stiffness(self, space: fem.FunctionSpace) -> ufl.Form:
        u = ufl.TrialFunction(space)
        v = ufl.TestFunction(space)
        n = ufl.FacetNormal(space.mesh)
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
    return np.ptp(values, axis=1) > (1 - 1 / ROUGH) * np.abs(values).max(axis=1)
