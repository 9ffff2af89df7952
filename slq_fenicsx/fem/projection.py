"""Ritz and L² projection of users' fields, by way of their P3 interpolant."""

from collections.abc import Callable, Iterable
from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from slq_fenicsx.arrays import Array
from slq_fenicsx.errors import InputError, SolverError, warn
from slq_fenicsx.fem.forms import mass_form, stiffness_form
from slq_fenicsx.fem.jit import compile_form
from slq_fenicsx.fem.ksp import LinearSolver
from slq_fenicsx.fem.operators import Operators
from slq_fenicsx.fields import Nodes


class Projection:
    """Finds the P1 field p with a(p, v) = a(f, v) for all v, given f at the P3 nodes."""

    def __init__(self, operators: Operators, form: fem.Form, solver: LinearSolver) -> None:
        self._space, self.solver = operators.space, solver
        # Each rank keeps its own cells' part, so that only the small P1 loads are communicated.
        self._part = fem.assemble_matrix(form)
        rows = len(self._part.indptr) - 1
        columns = self._part.index_map(1)
        csr = (
            self._part.indptr.astype(PETSc.IntType),
            self._part.indices.astype(PETSc.IntType, copy=False),
            self._part.data,
        )
        sizes = (rows, columns.size_local + columns.num_ghosts)
        self._matrix = PETSc.Mat().createAIJWithArrays(sizes, csr, comm=MPI.COMM_SELF)
        self._values, self._product = self._matrix.createVecs()
        self._load = la.vector(self._space.index_map)

    def load(self, values: Array) -> Array:
        # Further columns belong to the neighbours' cells, and are empty in this part.
        self._values.array[: len(values)] = values
        self._matrix.mult(self._values, self._product)
        self._load.array[:] = self._product.array_r
        self._load.scatter_reverse(la.InsertMode.add)
        return np.asarray(self._load.array[self._space.free])

    def __call__(self, fields: Iterable[Array]) -> Array:
        return self.solver.solve(np.array([self.load(values) for values in fields]))


class Projector:
    """Chooses a projection for each field, and builds those that are needed."""

    def __init__(self, operators: Operators, rule: str) -> None:
        self._operators, self._rule = operators, rule
        self._space = space = operators.space
        if rule == "ritz" and not space.any_fixed:
            raise InputError('solver.projection: "ritz" needs a fixed boundary; use "auto" or "l2"')
        self._fine = fem.functionspace(space.mesh, ("Lagrange", 3))
        self.nodes = Nodes.of(self._fine)
        # Both spaces number a cell's vertices first, and in the same order.
        vertices = space.functions.dofmap.list
        fine_node = np.zeros(len(space.coordinates), dtype=np.int32)
        fine_node[vertices] = self._fine.dofmap.list[:, : vertices.shape[1]]
        #: Indices into `nodes` of the fixed vertices.
        self.fixed = fine_node[space.fixed]
        #: The largest error of the linear solvers built so far.
        self.error = 0.0

    def choose(self, key: str, vanishes: Callable[[], bool]) -> Projection:
        """The Ritz projection of a constant is zero, so it suits only fields that vanish."""
        if self._rule == "l2" or not self._space.any_fixed:
            return self._l2
        if vanishes():
            return self._ritz
        if self._rule == "auto":
            return self._l2
        warn(
            f"{key}: is not zero on the fixed boundary, so its Ritz projection differs from it "
            'everywhere; solver.projection = "auto" avoids that'
        )
        return self._ritz

    @cached_property
    def _l2(self) -> Projection:
        form = mass_form(self._fine, self._space.functions)
        return self._build(form, self._operators.mass_solver())

    @cached_property
    def _ritz(self) -> Projection:
        try:
            solver = self._operators.stiffness_solver()
        except SolverError as error:
            if self._rule == "ritz":
                raise
            fallback = self._l2
            warn(
                "data enter by L² projection, since the Ritz projection failed, as it does when a "
                f"piece of the mesh is fixed nowhere: {error}"
            )
            return fallback
        form = stiffness_form(self._fine, self._space.functions, self._operators.speed)
        return self._build(form, solver)

    def _build(self, form: object, solver: LinearSolver) -> Projection:
        self.error = max(self.error, solver.error)
        return Projection(self._operators, compile_form(form, self._space.comm), solver)
