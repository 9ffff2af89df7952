"""Linear solves on blocks through PETSc's KSP, and the options that configure them.

A solver is set up once, tried on a known solution, and checked for convergence in every solve.
"""

import itertools
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from slq_fenicsx.linalg.null_space import NullSpace
from slq_fenicsx.linalg.replication import Replica
from slq_fenicsx.linalg.sparse import SparseMatrix, as_petsc_dense
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError, InputErrorCollector, SolverError, warn
from slq_fenicsx.runtime.parallel import Comm, global_max_abs, shared_errors

#: PETSc's options by name, without the leading dash. None is the value of a bare switch.
type PetscOptions = Mapping[str, str | float | bool | None]

#: A Cholesky factorisation, by MUMPS if PETSc has it.
DIRECT: PetscOptions = {"pc_type": "cholesky"}
#: PETSc's own, sequential Cholesky factorisation, with nested dissection.
PETSC_CHOLESKY: PetscOptions = {
    **DIRECT,
    "pc_factor_mat_solver_type": "petsc",
    "pc_factor_mat_ordering_type": "nd",
    # The test for a zero pivot is absolute, and would refuse a mesh in microns.
    "pc_factor_zeropivot": 0.0,
}
#: Conjugate gradients with a diagonal preconditioner.
JACOBI: PetscOptions = {"pc_type": "jacobi"}
#: Conjugate gradients with algebraic multigrid.
MULTIGRID: PetscOptions = {"pc_type": "gamg"}

# The relative residual of iterative solves. It is tight since errors add up over the time steps.
_RELATIVE_TOLERANCE = 1e-13
# A solver with this error on a known solution is refused. Smaller errors enter the error estimate.
_MAX_TRIAL_ERROR = 1e-3
# ICNTL(27), the loads that MUMPS takes in each pass over the factor. Its default is 32.
_MUMPS_LOADS_PER_PASS = 64
# The value of ICNTL(7) for the approximate minimum fill ordering.
_MUMPS_MINIMUM_FILL = 2
# The entry of INFOG in which MUMPS counts negative pivots.
_MUMPS_NEGATIVE_PIVOTS = 12

_OPTION_NAME = re.compile(r"[a-z]\w{0,99}", re.ASCII)
# Options whose value may name a file or folder for PETSc to write to.
_OUTPUT_OPTION = re.compile("view|monitor|converged_r|file|dir$")
_CONVERGED_REASON_NAMES = {
    code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
}
# Each solver gets its own prefix in PETSc's global database of options.
_solver_numbers = itertools.count()


class LinearSolver:
    """A solver for a symmetric positive definite sparse matrix. Set-up and solves are collective.

    Args:
        name: What messages call the matrix, such as "the mass matrix".
        operator: The matrix.
        dimension: The dimension of the mesh, which decides the ordering for MUMPS.
        default_options: `DIRECT`, `PETSC_CHOLESKY`, `JACOBI` or `MULTIGRID`.
        user_options: The user's options, which override the defaults.
        replicate: Whether every rank factorises the entire matrix, and solves some of the loads.
        null_space: Directions along which errors do not count, since the caller removes them.

    Attributes:
        error: The relative error of a trial solve with a known solution. A KSP that reports
            convergence can still be far off, through a loose tolerance or a singular matrix.

    Raises:
        InputError: If PETSc fails with the user's options.
        SolverError: If it fails without any, or if the trial solve is far off.
    """

    def __init__(
        self,
        name: str,
        operator: SparseMatrix,
        dimension: int,
        default_options: PetscOptions,
        user_options: PetscOptions,
        replicate: bool = False,
        null_space: NullSpace | None = None,
    ) -> None:
        self._name = name
        self._space = operator.space
        self._replica = Replica(operator) if replicate else None
        matrix = operator.matrix if self._replica is None else self._replica.matrix
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._ksp = PETSc.KSP().create(matrix.getComm())
        self._ksp.setOperators(matrix)
        prefix = f"slq_{next(_solver_numbers)}_"
        self._ksp.setOptionsPrefix(prefix)

        options = _complete_options({**default_options, **user_options}, dimension)
        error_type = InputError if user_options else SolverError
        with _temporary_options(prefix, options):
            with shared_errors(self._space.comm), _translate_petsc_errors(name, error_type):
                self._ksp.setFromOptions()
                self._ksp.setUp()
            self._is_direct = self._ksp.getType() == PETSc.KSP.Type.PREONLY
            with _translate_petsc_errors(name, error_type):
                self.error = self._trial_error(operator, null_space)
            _warn_of_unused_options(self._space.comm, prefix, user_options)
        if not self.error < _MAX_TRIAL_ERROR:
            raise SolverError(
                f"solves with {name} are wrong by {self.error:.0e}: the matrix is singular, "
                "it is too ill-conditioned (use a coarser mesh), or "
                "the options in solver.petsc are too loose (lower ksp_rtol and ksp_atol)"
            )

    def __call__(self, loads: Array) -> Array:
        """Return a new block with the solution for each row of `loads`.

        Raises:
            SolverError: If a solve does not converge.
        """
        loads = np.ascontiguousarray(loads)
        if not self._is_direct:
            solutions = np.zeros(loads.shape)
            # KSP.matSolve would report the convergence of the last right-hand side only.
            for load, solution in zip(loads, solutions, strict=True):
                self._solve_iteratively(load, solution)
            return solutions

        solutions = np.empty(loads.shape)
        if self._replica is None:
            self._solve_directly(self._space.comm, loads, solutions)
        else:
            own_loads = self._replica.gather(loads)
            with shared_errors(self._space.comm):
                own_solutions = np.empty_like(own_loads)
                self._solve_directly(MPI.COMM_SELF, own_loads, own_solutions)
            self._replica.scatter(own_solutions, solutions)
        return solutions

    def negative_pivots(self) -> int:
        """Count the negative pivots of a Cholesky solver's factor. Other solvers give 0.

        PETSc's "Cholesky" is an LDLᵀ factorisation, which also succeeds for an indefinite matrix.
        """
        preconditioner = self._ksp.getPC()
        if preconditioner.getType() != PETSc.PC.Type.CHOLESKY:
            return 0
        factor = preconditioner.getFactorMatrix()
        if preconditioner.getFactorSolverType() == "mumps":
            count = factor.getMumpsInfog(_MUMPS_NEGATIVE_PIVOTS)
        else:
            count, _, _ = factor.getInertia()
        return int(self._space.comm.allreduce(count, MPI.MAX))

    def _solve_directly(self, comm: Comm, loads: Array, solutions: Array) -> None:
        """Solve for a block of loads at once, into `solutions`."""
        if not len(loads):
            return
        with (
            as_petsc_dense(loads, comm, self._space.size) as petsc_loads,
            as_petsc_dense(solutions, comm, self._space.size) as petsc_solutions,
        ):
            self._ksp.matSolve(petsc_loads, petsc_solutions)
        self._check_convergence()

    def _solve_iteratively(self, load: Array, solution: Array) -> None:
        """Solve for one load, into `solution`."""
        sizes = (self._space.local_size, self._space.size)
        comm = self._space.comm
        # Every load is scaled to size 1, so that `ksp_atol` means what it meant in the trial solve.
        scale = global_max_abs(comm, load) or 1.0
        scaled_load = load / scale
        petsc_load = PETSc.Vec().createWithArray(scaled_load, sizes, comm=comm)
        petsc_solution = PETSc.Vec().createWithArray(solution, sizes, comm=comm)
        self._ksp.solve(petsc_load, petsc_solution)
        solution *= scale
        petsc_load.destroy()
        petsc_solution.destroy()
        self._check_convergence()

    def _check_convergence(self) -> None:
        reason = self._ksp.getConvergedReason()
        if reason <= 0:
            reason_name = _CONVERGED_REASON_NAMES.get(reason, reason)
            raise SolverError(
                f"a linear solve with {self._name} failed with {reason_name} "
                f"after {self._ksp.getIterationNumber()} iterations. In solver.petsc, raise "
                "ksp_max_it or choose another pc_type; without options the solve is direct"
            )

    def _trial_error(self, operator: SparseMatrix, null_space: NullSpace | None) -> float:
        """Return the largest error in recovering a fixed random vector with entries in [0, 1)."""
        comm = self._space.comm
        exact = np.random.default_rng(comm.rank).random((1, self._space.local_size))
        error = self(operator(exact)) - exact
        if null_space is not None:
            error = null_space.remove_from_fields(error)
        return global_max_abs(comm, np.nan_to_num(error, nan=np.inf))


def has_mumps() -> bool:
    """Return whether PETSc was built with MUMPS, without which it factorises on one rank only."""
    return bool(PETSc.Sys.hasExternalPackage("mumps"))


def checked_petsc_options(options: object) -> PetscOptions:
    """Validate and normalise the user's `solver.petsc` table.

    Raises:
        InputError: For malformed options, and those with which PETSc would run code or write files.
    """
    if not isinstance(options, Mapping):
        raise InputError("solver.petsc: must be a table of PETSc options")
    errors = InputErrorCollector()
    normalised: dict[str, str | float | None] = {}
    for spelling, value in options.items():
        name = str(spelling).lstrip("-").lower()
        key = f"solver.petsc.{name}"
        if not _OPTION_NAME.fullmatch(name):
            errors.add(f"solver.petsc: {spelling!r} is not the name of an option")
        elif not isinstance(value, str | int | float | None):
            errors.add(f"{key}: must be a word, a number or true")
        elif "python" in f"{name} {value}".lower():
            errors.add(f"{key}: options that load Python code are not accepted")
        elif _OUTPUT_OPTION.search(name) and value not in (None, True, ""):
            errors.add(f"{key}: may print to the terminal only; set it to true or remove it")
        elif isinstance(value, str):
            normalised[name] = value.strip().lower() or None
        else:
            # A viewer would take "true" for a file name. Every switch reads no value as true.
            normalised[name] = None if value is True else value
    errors.raise_if_any()
    return normalised


def _complete_options(options: PetscOptions, dimension: int) -> PetscOptions:
    """Add the defaults that suit the chosen preconditioner."""
    if options["pc_type"] not in ("cholesky", "lu"):
        return {"ksp_type": "cg", "ksp_rtol": _RELATIVE_TOLERANCE, "ksp_atol": 0.0, **options}
    defaults: dict[str, str | float] = {"ksp_type": "preonly", "ksp_rtol": _RELATIVE_TOLERANCE}
    if has_mumps():
        defaults["pc_factor_mat_solver_type"] = "mumps"
        defaults["mat_mumps_icntl_27"] = _MUMPS_LOADS_PER_PASS
        if dimension < 3:
            # This ordering is found sooner than nested dissection, and solves as fast.
            defaults["mat_mumps_icntl_7"] = _MUMPS_MINIMUM_FILL
    return {**defaults, **options}


def _warn_of_unused_options(comm: Comm, prefix: str, user_options: PetscOptions) -> None:
    for name in user_options:
        is_used = comm.allreduce(PETSc.Options().used(prefix + name), MPI.LOR)
        if not is_used:
            warn(f"solver.petsc: PETSc did not use the option {name}")


@contextmanager
def _temporary_options(prefix: str, options: PetscOptions) -> Iterator[None]:
    """Put options into PETSc's global database for the duration of the body."""
    database = PETSc.Options(prefix)
    try:
        for name, value in options.items():
            database[name] = value
        yield
    finally:
        for name in options:
            del database[name]


@contextmanager
def _translate_petsc_errors(matrix_name: str, error_type: type[Exception]) -> Iterator[None]:
    """Raise a PETSc error as `error_type`, with PETSc's own words but without its call stack."""
    try:
        yield
    except PETSc.Error as error:
        # The first line holds the error code, and each other one starts with "[rank] ".
        lines = [re.sub(r"^\[\d+\] ", "", line) for line in str(error).splitlines()[1:]]
        cause = "; ".join(line for line in lines if "() at " not in line) or str(error)
        raise error_type(f"solver.petsc: PETSc cannot solve with {matrix_name}: {cause}") from None
