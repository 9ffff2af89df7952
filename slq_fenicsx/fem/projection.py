"""Ritz and L² projections of functions on the unknowns, and the choice between them.

The L² projection u of f solves ∫ uφ = ∫ fφ for all basis functions φ, and the Ritz projection
solves ∫ ρc² ∇u·∇φ = ∫ ρc² ∇f·∇φ. The Ritz projection sees only the P3 interpolant of f. So does
the L² projection where that is as good, and otherwise it takes the true integrals.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from enum import Enum, auto
from functools import cached_property, partial
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from slq_fenicsx.fem.aliasing import NEGLIGIBLE_FRACTION, AliasingTest
from slq_fenicsx.fem.data_loads import DataQuadrature, TrueLoad
from slq_fenicsx.fem.forms import mass_form, stiffness_form
from slq_fenicsx.fem.jumps import differs_between_cells, has_jump_under_zoom
from slq_fenicsx.fem.media.bending import BendingMedium
from slq_fenicsx.fem.media.wave import WaveMedium
from slq_fenicsx.fem.operators import Operators
from slq_fenicsx.fem.quadrature.adaptive import ACCEPTABLE_ERROR
from slq_fenicsx.fem.reference_cell import reference_vertices
from slq_fenicsx.fem.snapshots import Snapshot, sum_of_snapshots
from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.linalg.ksp import LinearSolver
from slq_fenicsx.model.fields.base import EvaluationPoints, coordinate_ranges
from slq_fenicsx.model.fields.symbolic import UflField
from slq_fenicsx.runtime.arrays import Array, Indices, Mask
from slq_fenicsx.runtime.errors import InputError, SolverError, warn
from slq_fenicsx.runtime.jit import compile_form
from slq_fenicsx.runtime.parallel import shared_errors

#: Maps snapshots to the block of their projections. It is collective.
type Projection = Callable[[Sequence[Snapshot]], Array]

# A field that each path projects anew shares its budget of work among about so many paths.
_TYPICAL_PATHS = 100


class Scheme(Enum):
    """How a field is projected."""

    #: The Ritz projection of the P3 interpolant.
    RITZ = auto()
    #: The L² projection of the P3 interpolant.
    L2_OF_INTERPOLANT = auto()
    #: The L² projection, of the interpolant only where that is found to be as good.
    L2 = auto()
    #: The L² projection by quadrature alone, since an interpolant would blur the jumps.
    L2_WITH_JUMPS = auto()


class Datum(NamedTuple):
    """The snapshots of one input, which get one scheme.

    Attributes:
        key: The name of the input, for messages.
        snapshots: The functions to project: its shapes, or the field at each time.
        component: The index i if it is a component of σ.
        scales: The largest factor with which each snapshot enters, or one for all.
        nodal: The snapshots' values at the P3 nodes, if they are known already.
        siblings: The number of inputs that share its budget of work, itself included.
    """

    key: str
    snapshots: Sequence[Snapshot]
    component: int | None = None
    scales: Array | float = 1.0
    nodal: Sequence[Array] | None = None
    siblings: int = 1


class _Projections(NamedTuple):
    """The projections of the snapshots of a datum.

    Attributes:
        block: One projection in each row.
        scheme: The cheapest scheme that gives them.
        true_loads: By their row, the snapshots that needed the adaptive quadrature.
        is_unresolved: Whether the Ritz projection was tried, and found to be wrong.
    """

    block: Array
    scheme: Scheme
    true_loads: dict[int, TrueLoad]
    is_unresolved: bool = False


class _InterpolantLoad:
    """Computes a(If, φ) for a bilinear form a and the interpolant If.

    The form is assembled once as a rectangular matrix, so each function costs one product.
    """

    def __init__(self, space: FreeSpace, form: ufl.Form) -> None:
        self._space = space
        # PETSc works on this matrix's own arrays, so it must stay alive.
        self._assembled = fem.assemble_matrix(compile_form(form, space.comm))
        row_starts = self._assembled.indptr.astype(PETSc.IntType)
        columns = self._assembled.indices.astype(PETSc.IntType, copy=False)
        column_map = self._assembled.index_map(1)
        shape = (len(row_starts) - 1, column_map.size_local + column_map.num_ghosts)
        csr = (row_starts, columns, self._assembled.data)
        self._matrix = PETSc.Mat().createAIJWithArrays(shape, csr, comm=MPI.COMM_SELF)
        self._nodal_values, self._load = self._matrix.createVecs()

    def __call__(self, nodal: Array) -> Array:
        """Return the load on the owned unknowns, given f at the local nodes. This is collective."""
        # Further columns belong to the cells of other ranks, and are empty on this one.
        self._nodal_values.array[: len(nodal)] = nodal
        self._matrix.mult(self._nodal_values, self._load)
        return self._space.accumulate_load(np.asarray(self._load.array_r))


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
        self._log = operators.resolution
        node_count = self._cubic_space.dofmap.index_map.size_global
        self._quadrature = DataQuadrature(self._space, self.nodes, node_count)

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

    def has_jump(self, snapshots: Sequence[Snapshot], values: Array | None = None) -> bool:
        """Tell whether any of a field's snapshots is discontinuous. This is collective.

        For a single snapshot, `values` may give its values at `nodes`.
        """
        comm = self._space.comm
        field = snapshots[0].field
        if field.is_known_continuous:
            return False
        function = snapshots[0].unchecked_values
        if values is None:
            with shared_errors(comm):
                values = sum_of_snapshots(snapshots, self.nodes)
            # The search may hit the very point at which a field such as x/|x| is undefined.
            lenient = [replace(snapshot, is_strict=False) for snapshot in snapshots]
            function = partial(sum_of_snapshots, lenient)
        if isinstance(field, UflField):
            # A conditional counts as a jump.
            return field.may_jump_inside_cells or differs_between_cells(
                comm, self._cubic_space, self.nodes, field, values
            )
        return has_jump_under_zoom(comm, self.nodes, values, function)

    def is_constant_by_form(self, snapshot: Snapshot) -> bool:
        """Tell whether a snapshot is given as a constant, or as a Function. This is collective."""
        if not snapshot.field.may_be_finer_than_mesh:
            return True
        if isinstance(snapshot.field, UflField) and snapshot.field.is_cellwise_polynomial:
            return True
        if snapshot.has_enclosure:
            unit_box = coordinate_ranges(np.zeros((3, 1)), np.ones((3, 1)))
            # The use of a coordinate that the mesh lacks has a warning of its own.
            unit_box |= dict.fromkeys("xyz"[self._space.mesh.geometry.dim :], 0.0)
            return np.ndim(snapshot.enclosure(unit_box, max_phase=0.0).low) == 0
        with shared_errors(self._space.comm):
            values = snapshot.field.unchecked_values(
                self.nodes, snapshot.time or 0.0, snapshot.wiener
            )
        return bool(self._space.comm.allreduce(values.size <= 1, MPI.LAND))

    def for_continuous_field(self, key: str, vanishes_on_boundary: Callable[[], bool]) -> Scheme:
        """Choose the scheme to try for a continuous field.

        The Ritz projection of a constant is zero, so it suits only fields that satisfy the
        Dirichlet condition. `vanishes_on_boundary` tests that, and is called only if it matters.
        """
        if self._choice == "l2" or not self._space.has_supports:
            return Scheme.L2
        if not vanishes_on_boundary():
            if self._choice == "auto":
                return Scheme.L2
            self._log.warn_once(
                f"{key}: is not zero on the fixed boundary, so its Ritz projection differs from "
                'it everywhere; solver.projection = "auto" avoids that'
            )
        return Scheme.L2 if self._stiffness_solver is None else Scheme.RITZ

    def for_discontinuous_field(self, key: str) -> Scheme:
        """Return the scheme for a field with a jump, with a warning if the user asked for Ritz."""
        if self._choice == "ritz":
            self._log.warn_once(
                f"{key}: has a jump, and so no Ritz projection; it enters by L² projection"
            )
        return Scheme.L2_WITH_JUMPS

    def project(self, datum: Datum, scheme: Scheme) -> Array:
        """Return the block of a datum's projections, and report its faults. This is collective."""
        projections = self._project(datum, scheme)
        self._report_resolution(datum, projections)
        self._report_accuracy(datum, projections)
        return projections.block

    def projection_from_trials(self, trials: Datum, scheme: Scheme) -> Projection:
        """Fix the scheme of a random field on trial snapshots, and return it as a projection."""
        projections = self._project(trials, scheme)
        self._report_resolution(trials, projections)
        scheme = projections.scheme

        def project(snapshots: Sequence[Snapshot]) -> Array:
            datum = Datum(trials.key, snapshots, siblings=_TYPICAL_PATHS * trials.siblings)
            if scheme is Scheme.RITZ:
                return self._project_by_ritz(datum, is_checked=False).block
            on_path = self._project_in_l2(datum, scheme)
            self._report_accuracy(datum, on_path)
            return on_path.block

        return project

    def _project(self, datum: Datum, scheme: Scheme) -> _Projections:
        if scheme is not Scheme.RITZ:
            return self._project_in_l2(datum, scheme)
        ritz = self._project_by_ritz(datum, is_checked=True)
        if not ritz.is_unresolved or self._choice == "ritz":
            return ritz
        loads = [
            ritz.true_loads[row].vector
            if row in ritz.true_loads
            else self._mass_load(self._nodal_values(datum, row))
            for row in range(len(datum.snapshots))
        ]
        return ritz._replace(block=self._l2_solver(np.array(loads)), scheme=Scheme.L2)

    def _project_in_l2(self, datum: Datum, scheme: Scheme) -> _Projections:
        true_loads = {}
        loads = []
        for row, snapshot in enumerate(datum.snapshots):
            if scheme is Scheme.L2_WITH_JUMPS:
                true_loads[row] = self._quadrature.integrate(snapshot, _snapshot_count(datum))
            else:
                nodal = self._nodal_values(datum, row)
                if scheme is Scheme.L2:
                    true_loads |= self._true_load_if_needed(datum, row, nodal)
            loads.append(true_loads[row].vector if row in true_loads else self._mass_load(nodal))
        cheapest_scheme = scheme if true_loads else Scheme.L2_OF_INTERPOLANT
        return _Projections(self._l2_solver(np.array(loads)), cheapest_scheme, true_loads)

    def _project_by_ritz(self, datum: Datum, is_checked: bool) -> _Projections:
        true_loads: dict[int, TrueLoad] = {}
        loads = []
        for row in range(len(datum.snapshots)):
            nodal = self._nodal_values(datum, row)
            loads.append(self._stiffness_load(nodal))
            if is_checked:
                true_loads |= self._true_load_if_needed(datum, row, nodal)
        assert self._stiffness_solver is not None
        projections = _Projections(self._stiffness_solver(np.array(loads)), Scheme.RITZ, true_loads)
        if not true_loads:
            return projections

        rows = list(true_loads)
        in_l2 = self._l2_solver(np.array([load.vector for load in true_loads.values()]))
        differs = self._is_aliased(projections.block[rows], in_l2)
        is_unresolved = (differs & self._is_significant(datum, projections)[rows]).any()
        return projections._replace(is_unresolved=bool(is_unresolved))

    def _nodal_values(self, datum: Datum, row: int) -> Array:
        if datum.nodal is not None:
            return datum.nodal[row]
        with shared_errors(self._space.comm):
            return datum.snapshots[row](self.nodes)

    def _true_load_if_needed(self, datum: Datum, row: int, nodal: Array) -> dict[int, TrueLoad]:
        """Return a snapshot's true load by its row, or nothing if the interpolant is as good."""
        load = self._quadrature.integrate_if_needed(
            datum.snapshots[row], _snapshot_count(datum), nodal, self._mass_load
        )
        return {} if load is None else {row: load}

    @cached_property
    def _is_aliased(self) -> AliasingTest:
        assert self._stiffness_solver is not None
        return AliasingTest(self._operators, self._stiffness_solver)

    def _magnitudes(self, datum: Datum, projections: _Projections) -> Array:
        """Return about ∫|f| of each snapshot, times its scale."""
        loads = self._operators.l2_mass(projections.block)
        magnitudes = self._space.sum_over_ranks(np.abs(loads).sum(axis=1))
        for row, load in projections.true_loads.items():
            magnitudes[row] = max(magnitudes[row], load.magnitude)
        return datum.scales * magnitudes

    def _is_significant(self, datum: Datum, projections: _Projections) -> Mask:
        """Mark the snapshots that matter, unlike the tail of a pulse that has left the mesh."""
        magnitudes = self._magnitudes(datum, projections)
        return np.asarray(magnitudes > NEGLIGIBLE_FRACTION * magnitudes.max())

    def _report_resolution(self, datum: Datum, projections: _Projections) -> None:
        """Record a datum that is finer than the mesh, and warn if that makes the result wrong."""
        is_finer = projections.is_unresolved
        if projections.true_loads and projections.scheme is not Scheme.RITZ:
            is_significant = self._is_significant(datum, projections)
            loads = projections.true_loads.items()
            is_finer |= any(is_significant[row] and load.is_finer_than_cells for row, load in loads)
        if is_finer:
            self._log.record_finer(datum.key, datum.component)
        if projections.is_unresolved and projections.scheme is Scheme.RITZ:
            self._log.warn_once(
                f"{datum.key}: is finer than the mesh, so its Ritz projection is wrong; with "
                'solver.projection = "auto" it enters by its true integrals'
            )

        has_values = self._space.comm.allreduce(bool(projections.block.any()), MPI.LOR)
        if has_values or any(load.magnitude for load in projections.true_loads.values()):
            return
        if not all(self.is_constant_by_form(snapshot) for snapshot in datum.snapshots):
            self._log.warn_of_zero_samples(datum.key)

    def _report_accuracy(self, datum: Datum, projections: _Projections) -> None:
        """Warn if the quadrature of any snapshot has left an error that matters."""
        if not projections.true_loads:
            return
        errors = np.zeros(len(datum.snapshots))
        for row, load in projections.true_loads.items():
            errors[row] = load.error
        largest = self._magnitudes(datum, projections).max()
        if (datum.scales * errors).max() > ACCEPTABLE_ERROR * largest > 0:
            self._log.warn_of_inaccurate_integrals(datum.key)

    @cached_property
    def _l2_solver(self) -> LinearSolver:
        """The solver of the L² projection, which the paths of a random σ need after the set-up."""
        solver = self._operators.l2_mass_solver
        self.error = max(self.error, solver.error)
        return solver

    def _mass_load(self, nodal: Array) -> Array:
        """Return ∫ If φ. Its matrix is assembled only when this is first called."""
        return self._mass_integrator(nodal)

    @cached_property
    def _mass_integrator(self) -> _InterpolantLoad:
        return _InterpolantLoad(
            self._space, mass_form(self._cubic_space, self._space.function_space)
        )

    @cached_property
    def _stiffness_load(self) -> _InterpolantLoad:
        medium = self._operators.medium
        assert isinstance(medium, WaveMedium)
        form = stiffness_form(self._cubic_space, self._space.function_space, medium.modulus)
        return _InterpolantLoad(self._space, form)

    @cached_property
    def _stiffness_solver(self) -> LinearSolver | None:
        """The solver of the Ritz projection, or None if K is singular and the choice is "auto"."""
        operators = self._operators
        try:
            solver = operators.solvers.stiffness_solver(operators.stiffness)
        except SolverError as error:
            if self._choice == "ritz":
                raise
            warn(
                "data enter by L² projection, since the Ritz projection failed, as it does when a "
                f"piece of the mesh is fixed nowhere: {error}"
            )
            return None
        self.error = max(self.error, solver.error)
        return solver


def _snapshot_count(datum: Datum) -> int:
    """Return the number of snapshots that share one budget of work."""
    return datum.siblings * len(datum.snapshots)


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
