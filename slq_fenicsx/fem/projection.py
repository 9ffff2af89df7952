"""Ritz and L² projection of users' fields. Continuous ones go by way of their P3 interpolant."""

from collections.abc import Callable, Iterable
from functools import cached_property, partial

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from slq_fenicsx.fem.forms import mass_form, stiffness_form
from slq_fenicsx.fem.jumps import differs_between_cells, survives_zooming
from slq_fenicsx.fem.media.bending import Bending
from slq_fenicsx.fem.media.wave import Wave
from slq_fenicsx.fem.operators import Operators
from slq_fenicsx.fem.quadrature import InteriorRule, Snapshot
from slq_fenicsx.linalg.ksp import LinearSolver
from slq_fenicsx.model.fields.base import NO_WIENER, Field, Nodes
from slq_fenicsx.model.fields.symbolic import UflField
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError, SolverError, warn
from slq_fenicsx.runtime.jit import compile_form
from slq_fenicsx.runtime.parallel import shared_errors

#: From fields to the block of their projections.
type Projection = Callable[[Iterable[Snapshot]], Array]
type Integrator = Callable[[Snapshot], Array]


class _Interpolant:
    """a(f, φ) over this rank's cells, with f replaced by its values at the P3 nodes."""

    def __init__(self, operators: Operators, nodes: Nodes, form: ufl.Form) -> None:
        self._comm = operators.space.comm
        self._nodes = nodes
        self._part = part = fem.assemble_matrix(compile_form(form, self._comm))
        columns = part.index_map(1)
        indices = part.indices.astype(PETSc.IntType, copy=False)
        csr = (part.indptr.astype(PETSc.IntType), indices, part.data)
        sizes = (len(part.indptr) - 1, columns.size_local + columns.num_ghosts)
        self._matrix = PETSc.Mat().createAIJWithArrays(sizes, csr, comm=MPI.COMM_SELF)
        self._values, self._product = self._matrix.createVecs()

    def __call__(self, snapshot: Snapshot) -> Array:
        with shared_errors(self._comm):
            # Further columns belong to the neighbours' cells, and are empty in this part.
            self._values.array[: self._nodes.x.shape[1]] = snapshot(self._nodes)
        self._matrix.mult(self._values, self._product)
        return np.asarray(self._product.array_r)


class Projector:
    """Chooses a projection for each field, and builds those that are needed."""

    def __init__(self, operators: Operators, rule: str) -> None:
        self._operators = operators
        self._rule = rule
        self._space = space = operators.space
        if rule == "ritz" and not space.any_fixed:
            raise InputError('solver.projection: "ritz" needs a fixed boundary; use "auto" or "l2"')
        if (
            isinstance(operators.medium, Bending)
            or space.ties
            or operators.attachments.springs.any()
        ):
            if rule == "ritz":
                raise InputError(
                    'solver.projection: data enter a plate or beam by "l2" only, as they do with '
                    "springs, or supports between the vertices"
                )
            self._rule = "l2"
        self._fine = fem.functionspace(space.mesh, ("Lagrange", 3))
        self.nodes = Nodes.of(self._fine)
        # Both spaces number a cell's vertices first, and in the same order.
        fine_node = np.full(len(space.coordinates), -1)
        corners = len(basix.geometry(space.mesh.basix_cell()))
        fine_node[space.cell_unknowns[:, :corners]] = self._fine.dofmap.list[:, :corners]
        #: Indices into `nodes` of the fixed vertices.
        self.fixed = fine_node[space.fixed][fine_node[space.fixed] >= 0]
        #: The largest error of the linear solvers built so far.
        self.error = 0.0

    def has_jump(self, field: Field, values: Array, evaluate: Snapshot | None = None) -> bool:
        """`values` are at `nodes`: those of a static field, or those that `evaluate` gives."""
        comm = self._space.comm
        if field.surely_continuous:
            return False
        if isinstance(field, UflField):
            return field.branches or differs_between_cells(
                comm, self._fine, self.nodes, field, values
            )
        static = partial(field.unchecked, time=0.0, wiener=NO_WIENER)
        return survives_zooming(comm, self.nodes, values, evaluate or static)

    def for_continuous(self, key: str, vanishes: Callable[[], bool]) -> Projection:
        """The Ritz projection of a constant is zero, so it suits only fields that vanish."""
        if self._rule == "l2" or not self._space.any_fixed:
            return self.l2
        if vanishes():
            return self._ritz
        if self._rule == "auto":
            return self.l2
        warn(
            f"{key}: is not zero on the fixed boundary, so its Ritz projection differs from it "
            'everywhere; solver.projection = "auto" avoids that'
        )
        return self._ritz

    def for_jumps(self, key: str) -> Projection:
        if self._rule == "ritz":
            warn(f"{key}: has a jump, and so no Ritz projection; it enters by L² projection")
        return self.interior

    @cached_property
    def l2(self) -> Projection:
        form = mass_form(self._fine, self._space.functions)
        return self._build(_Interpolant(self._operators, self.nodes, form), self._mass_solver)

    @cached_property
    def interior(self) -> Projection:
        return self._build(InteriorRule(self._space), self._mass_solver)

    @property
    def _mass_solver(self) -> LinearSolver:
        return self._operators.plain_mass_solver

    @cached_property
    def _ritz(self) -> Projection:
        try:
            solver = self._operators.solvers.for_stiffness(self._operators.stiffness)
        except SolverError as error:
            if self._rule == "ritz":
                raise
            fallback = self.l2
            warn(
                "data enter by L² projection, since the Ritz projection failed, as it does when a "
                f"piece of the mesh is fixed nowhere: {error}"
            )
            return fallback
        medium = self._operators.medium
        assert isinstance(medium, Wave)
        form = stiffness_form(self._fine, self._space.functions, medium.modulus)
        return self._build(_Interpolant(self._operators, self.nodes, form), solver)

    def _build(self, integrate: Integrator, solver: LinearSolver) -> Projection:
        self.error = max(self.error, solver.error)
        summed = self._space.summed
        return lambda fields: solver(np.array([summed(integrate(f)) for f in fields]))
