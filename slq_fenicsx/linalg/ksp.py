"""Linear solves on blocks through PETSc's KSP: set up once, and checked every time."""

import itertools
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from slq_fenicsx.linalg.kernel import Kernel
from slq_fenicsx.linalg.replication import Replica
from slq_fenicsx.linalg.sparse import SparseMatrix, as_dense
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import Complaints, InputError, SolverError, warn
from slq_fenicsx.runtime.parallel import Comm, global_peak, shared_errors

type PetscOptions = Mapping[str, str | float | bool | None]

DIRECT: PetscOptions = {"pc_type": "cholesky"}
# Its test for a zero pivot is absolute, and would refuse a mesh in microns.
OWN_CHOLESKY: PetscOptions = {
    **DIRECT,
    "pc_factor_mat_solver_type": "petsc",
    "pc_factor_mat_ordering_type": "nd",
    "pc_factor_zeropivot": 0.0,
}
JACOBI: PetscOptions = {"pc_type": "jacobi"}
MULTIGRID: PetscOptions = {"pc_type": "gamg"}

_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
_USELESS_ERROR = 1e-3
_serial_numbers = itertools.count()


class LinearSolver:
    """Solves with a symmetric positive definite matrix.

    Attributes:
        error: The relative error of a trial solve with a known answer. A KSP that reports
            convergence can still be far off, through a loose tolerance or a singular matrix.
    """

    def __init__(
        self,
        name: str,
        operator: SparseMatrix,
        dimension: int,
        default: PetscOptions,
        chosen: PetscOptions,
        replicate: bool = False,
        kernel: Kernel | None = None,
    ) -> None:
        """Errors along `kernel` do not count, since the caller removes them."""
        self._name = name
        self._space = operator.space
        self._replica = Replica(operator) if replicate else None
        matrix = (self._replica or operator).matrix
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._ksp = PETSc.KSP().create(matrix.getComm())
        self._ksp.setOperators(matrix)
        prefix = f"slq_{next(_serial_numbers)}_"
        self._ksp.setOptionsPrefix(prefix)
        options = _completed({**default, **chosen}, dimension)
        with _in_database(prefix, options):
            with shared_errors(self._space.comm), _readable(name, bool(chosen)):
                self._ksp.setFromOptions()
                self._ksp.setUp()
            self._direct = self._ksp.getType() == PETSc.KSP.Type.PREONLY
            with _readable(name, bool(chosen)):
                self.error = self._trial(operator, kernel)
            for option in chosen:
                if not self._space.comm.allreduce(PETSc.Options().used(prefix + option), MPI.LOR):
                    warn(f"solver.petsc: PETSc did not use the option {option}")
        if not self.error < _USELESS_ERROR:
            raise SolverError(
                f"solves with {name} are wrong by {self.error:.0e}: the matrix is singular, "
                "rounding has spoilt it (use a coarser mesh), or "
                "the options in solver.petsc are too loose (lower ksp_rtol and ksp_atol)"
            )

    def __call__(self, loads: Array) -> Array:
        loads = np.ascontiguousarray(loads)
        solutions = np.empty(loads.shape) if self._direct else np.zeros(loads.shape)
        if not self._direct:
            # KSP.matSolve would report on the last right-hand side only.
            for load, solution in zip(loads, solutions, strict=True):
                self._solve_one(load, solution)
        elif self._replica is None:
            self._solve_block(self._space.comm, loads, solutions)
        else:
            mine = self._replica.gather(loads)
            with shared_errors(self._space.comm):
                self._solve_block(MPI.COMM_SELF, mine, solved := np.empty_like(mine))
            self._replica.scatter(solved, solutions)
        return solutions

    def negative_pivots(self) -> int:
        """Of a Cholesky factor, which PETSc also makes of a matrix that is not definite."""
        preconditioner = self._ksp.getPC()
        if preconditioner.getType() != PETSc.PC.Type.CHOLESKY:
            return 0
        factor = preconditioner.getFactorMatrix()
        is_mumps = preconditioner.getFactorSolverType() == "mumps"
        count = factor.getMumpsInfog(12) if is_mumps else factor.getInertia()[0]
        return int(self._space.comm.allreduce(count, MPI.MAX))

    def _solve_block(self, comm: Comm, loads: Array, solutions: Array) -> None:
        if len(loads):
            layout = comm, self._space.size
            with as_dense(loads, *layout) as right, as_dense(solutions, *layout) as result:
                self._ksp.matSolve(right, result)
            self._check()

    def _solve_one(self, load: Array, solution: Array) -> None:
        sizes = (self._space.local_size, self._space.size)
        comm = self._space.comm
        # At one scale, an absolute tolerance does to every load what it did to the trial.
        scale = global_peak(comm, load) or 1.0
        load = load / scale
        right, result = (PETSc.Vec().createWithArray(a, sizes, comm=comm) for a in (load, solution))
        self._ksp.solve(right, result)
        solution *= scale
        right.destroy()
        result.destroy()
        self._check()

    def _check(self) -> None:
        if (reason := self._ksp.getConvergedReason()) <= 0:
            raise SolverError(
                f"a linear solve with {self._name} failed with {_REASONS.get(reason, reason)} "
                f"after {self._ksp.getIterationNumber()} iterations. In solver.petsc, raise "
                "ksp_max_it or choose another pc_type; without options the solve is direct"
            )

    def _trial(self, operator: SparseMatrix, kernel: Kernel | None) -> float:
        comm = self._space.comm
        answer = np.random.default_rng(comm.rank).random((1, self._space.local_size))
        miss = self(operator(answer)) - answer
        miss = miss if kernel is None else kernel.off_fields(miss)
        return global_peak(comm, np.nan_to_num(miss, nan=np.inf))


def has_mumps() -> bool:
    """Without it, PETSc factorises on one rank only."""
    return bool(PETSc.Sys.hasExternalPackage("mumps"))


def checked_options(options: object) -> PetscOptions:
    """Users' options, less those with which PETSc would run code or write files."""
    if not isinstance(options, Mapping):
        raise InputError("solver.petsc: must be a table of PETSc options")
    complaints = Complaints()
    cleaned: dict[str, str | float | None] = {}
    for given, value in options.items():
        name = str(given).lstrip("-").lower()
        key = f"solver.petsc.{name}"
        if not re.fullmatch(r"[a-z]\w{0,99}", name, re.ASCII):
            complaints.add(f"solver.petsc: {given!r} is not the name of an option")
        elif not isinstance(value, str | int | float | None):
            complaints.add(f"{key}: must be a word, a number or true")
        elif "python" in f"{name} {value}".lower():
            complaints.add(f"{key}: options that load Python code are not accepted")
        elif re.search("view|monitor|converged_r|file|dir$", name) and value not in (
            None,
            True,
            "",
        ):
            complaints.add(f"{key}: may print to the terminal only; set it to true or remove it")
        elif isinstance(value, str):
            cleaned[name] = value.strip().lower() or None
        else:
            # Viewers would take "true" for a file name; every switch takes no value for true.
            cleaned[name] = None if value is True else value
    complaints.raise_any()
    return cleaned


def _completed(options: PetscOptions, dimension: int) -> PetscOptions:
    if options["pc_type"] not in ("cholesky", "lu"):
        return {"ksp_type": "cg", "ksp_rtol": 1e-13, "ksp_atol": 0.0, **options}
    direct: dict[str, str | float] = {"ksp_type": "preonly", "ksp_rtol": 1e-13}
    if has_mumps():
        # Its default takes a block 32 fields at a time, and passes over the factor for each part.
        direct |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_27": 64}
        if dimension < 3:
            # Minimum-fill ordering: found sooner than nested dissection, and solves as fast.
            direct["mat_mumps_icntl_7"] = 2
    return {**direct, **options}


@contextmanager
def _in_database(prefix: str, options: PetscOptions) -> Iterator[None]:
    database = PETSc.Options(prefix)
    try:
        for name, value in options.items():
            database[name] = value
        yield
    finally:
        for name in options:
            del database[name]


@contextmanager
def _readable(name: str, users_options: bool) -> Iterator[None]:
    """Pass on PETSc's own words, without its call stack."""
    try:
        yield
    except PETSc.Error as error:
        lines = [re.sub(r"^\[\d+\] ", "", line) for line in str(error).splitlines()[1:]]
        cause = "; ".join(line for line in lines if "() at " not in line) or str(error)
        kind = InputError if users_options else SolverError
        raise kind(f"solver.petsc: PETSc cannot solve with {name}: {cause}") from None
