"""Ritz and L² projections of functions on the unknowns, and the choice between them.

The L² projection u of f solves ∫ uφ = ∫ fφ for all basis functions φ, and the Ritz projection
solves ∫ ρc² ∇u·∇φ = ∫ ρc² ∇f·∇φ. A continuous f is replaced by its P3 interpolant in these
integrals, and one with jumps is integrated by quadrature.
"""

from collections.abc import Callable, Iterable
from functools import cached_property, partial

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from slq_fenicsx.fem.forms import mass_form, stiffness_form
from slq_fenicsx.fem.jump_quadrature import JumpQuadrature
from slq_fenicsx.fem.jumps import differs_between_cells, has_jump_under_zoom
from slq_fenicsx.fem.media.bending import BendingMedium
from slq_fenicsx.fem.media.wave import WaveMedium
from slq_fenicsx.fem.operators import Operators
from slq_fenicsx.fem.reference_cell import reference_vertices
from slq_fenicsx.fem.snapshots import Snapshot
from slq_fenicsx.linalg.ksp import LinearSolver
from slq_fenicsx.model.fields.base import NO_WIENER, EvaluationPoints, Field
from slq_fenicsx.model.fields.symbolic import UflField
from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.runtime.errors import InputError, SolverError, warn
from slq_fenicsx.runtime.jit import compile_form
from slq_fenicsx.runtime.parallel import Comm, shared_errors

#: Maps functions of space to the block of their projections. It is collective.
type Projection = Callable[[Iterable[Snapshot]], Array]
#: Maps a function to the right-hand side of its projection, over this rank's cells and local nodes.
type LoadIntegrator = Callable[[Snapshot], Array]


class _InterpolantLoad:
    """Computes a(If, φ) over this rank's cells, for a bilinear form a and the interpolant If.

    The form is assembled once as a rectangular matrix, so each function costs one product.
    """

    def __init__(self, comm: Comm, nodes: EvaluationPoints, form: ufl.Form) -> None:
        self._comm = comm
        self._nodes = nodes
        # PETSc works on this matrix's own arrays, so it must stay alive.
        self._assembled = fem.assemble_matrix(compile_form(form, comm))
        row_starts = self._assembled.indptr.astype(PETSc.IntType)
        columns = self._assembled.indices.astype(PETSc.IntType, copy=False)
        column_map = self._assembled.index_map(1)
        shape = (len(row_starts) - 1, column_map.size_local + column_map.num_ghosts)
        csr = (row_starts, columns, self._assembled.data)
        self._matrix = PETSc.Mat().createAIJWithArrays(shape, csr, comm=MPI.COMM_SELF)
        self._nodal_values, self._load = self._matrix.createVecs()

    def __call__(self, snapshot: Snapshot) -> Array:
        """Return the load at all local nodes, as a view that the next call overwrites."""
        # Further columns belong to the cells of other ranks, and are empty on this one.
        node_count = self._nodes.x.shape[1]
        with shared_errors(self._comm):
            self._nodal_values.array[:node_count] = snapshot(self._nodes)
        self._matrix.mult(self._nodal_values, self._load)
        return np.asarray(self._load.array_r)


class Projector:
    """Chooses a projection for each field, and builds each one when it is first needed.

    Attributes:
        nodes: The local nodes of the P3 space, at which continuous fields are interpolated.
        fixed_vertices: The indices into `nodes` of the vertices with a Dirichlet condition.
        error: The largest relative error of the linear solvers that have been built.
    """

    def __init__(self, operators: Operators, choice: str) -> None:
        """Prepare the P3 space. `choice` is the user's: "auto", "ritz" or "l2"."""
        self._operators = operators
        self._space = operators.space
        self._choice = _applicable_choice(operators, choice)
        self._cubic_space = fem.functionspace(self._space.mesh, ("Lagrange", 3))
        self.nodes = EvaluationPoints.from_space(self._cubic_space)
        self.fixed_vertices = self._find_fixed_vertices()
        self.error = 0.0

    def _find_fixed_vertices(self) -> Indices:
        space = self._space
        # Both spaces number a cell's vertices first, and in the same order.
        vertex_count = len(reference_vertices(space.mesh.basix_cell()))
        vertices = space.cell_nodes[:, :vertex_count]
        not_a_vertex = -1
        cubic_node = np.full(len(space.coordinates), not_a_vertex)
        cubic_node[vertices] = self._cubic_space.dofmap.list[:, :vertex_count]
        fixed = cubic_node[space.fixed]
        return fixed[fixed != not_a_vertex]

    def has_jump(self, field: Field, values: Array, snapshot: Snapshot | None = None) -> bool:
        """Tell whether a field is discontinuous in space. This is collective.

        Args:
            field: The field.
            values: The values of `snapshot` at `nodes`.
            snapshot: A function of space with the field's jumps. By default, the field at time 0.
        """
        comm = self._space.comm
        if field.is_known_continuous:
            return False
        if isinstance(field, UflField):
            # A conditional counts as a jump.
            return field.may_jump_inside_cells or differs_between_cells(
                comm, self._cubic_space, self.nodes, field, values
            )
        if snapshot is None:
            snapshot = partial(field.unchecked_values, time=0.0, wiener=NO_WIENER)
        return has_jump_under_zoom(comm, self.nodes, values, snapshot)

    def for_continuous_field(
        self, key: str, vanishes_on_boundary: Callable[[], bool]
    ) -> Projection:
        """Choose the projection of a continuous field.

        The Ritz projection of a constant is zero, so it suits only fields that satisfy the
        Dirichlet condition. `vanishes_on_boundary` tests that, and is called only if it matters.
        """
        if self._choice == "l2" or not self._space.has_supports:
            return self.l2_by_interpolation
        if vanishes_on_boundary():
            return self._ritz
        if self._choice == "auto":
            return self.l2_by_interpolation
        warn(
            f"{key}: is not zero on the fixed boundary, so its Ritz projection differs from it "
            'everywhere; solver.projection = "auto" avoids that'
        )
        return self._ritz

    def for_discontinuous_field(self, key: str) -> Projection:
        """Return the L² projection by quadrature, with a warning if the user asked for Ritz."""
        if self._choice == "ritz":
            warn(f"{key}: has a jump, and so no Ritz projection; it enters by L² projection")
        return self.l2_by_quadrature

    @cached_property
    def l2_by_interpolation(self) -> Projection:
        """The L² projection of continuous functions, by way of their P3 interpolants."""
        form = mass_form(self._cubic_space, self._space.function_space)
        integrator = _InterpolantLoad(self._space.comm, self.nodes, form)
        return self._projection(integrator, self._operators.l2_mass_solver)

    @cached_property
    def l2_by_quadrature(self) -> Projection:
        """The L² projection of functions that may have jumps."""
        return self._projection(JumpQuadrature(self._space), self._operators.l2_mass_solver)

    @cached_property
    def _ritz(self) -> Projection:
        """The Ritz projection. If K is singular and the choice is "auto", the L² projection."""
        operators = self._operators
        try:
            solver = operators.solvers.stiffness_solver(operators.stiffness)
        except SolverError as error:
            if self._choice == "ritz":
                raise
            fallback = self.l2_by_interpolation
            warn(
                "data enter by L² projection, since the Ritz projection failed, as it does when a "
                f"piece of the mesh is fixed nowhere: {error}"
            )
            return fallback
        assert isinstance(operators.medium, WaveMedium)
        form = stiffness_form(
            self._cubic_space, self._space.function_space, operators.medium.modulus
        )
        return self._projection(_InterpolantLoad(self._space.comm, self.nodes, form), solver)

    def _projection(self, integrator: LoadIntegrator, solver: LinearSolver) -> Projection:
        self.error = max(self.error, solver.error)
        # Referring to `self` in the closure would make a cycle, and keep the P3 space alive.
        space = self._space

        def project(snapshots: Iterable[Snapshot]) -> Array:
            loads = np.array([space.accumulate_load(integrator(each)) for each in snapshots])
            return solver(loads)

        return project


def _applicable_choice(operators: Operators, choice: str) -> str:
    """Replace "auto" by "l2" where K is not the plain wave operator, and refuse "ritz" there."""
    space = operators.space
    if choice == "ritz" and not space.has_supports:
        raise InputError('solver.projection: "ritz" needs a fixed boundary; use "auto" or "l2"')
    needs_l2 = (
        isinstance(operators.medium, BendingMedium)
        or space.constraints is not None
        or operators.attachments.has_springs
    )
    if not needs_l2:
        return choice
    if choice == "ritz":
        raise InputError(
            'solver.projection: data enter a plate or beam by "l2" only, as they do with '
            "springs, or supports between the vertices"
        )
    return "l2"
