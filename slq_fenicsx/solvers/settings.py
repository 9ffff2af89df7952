"""The validated options of a solve, and the progress reports to the user's callback."""

from collections.abc import Callable
from dataclasses import dataclass, field

from slq_fenicsx.linalg.ksp import PetscOptions, checked_petsc_options
from slq_fenicsx.runtime import checks, defaults, limits
from slq_fenicsx.runtime.arrays import Indices
from slq_fenicsx.runtime.errors import InputErrorCollector
from slq_fenicsx.runtime.memory import GB, total_available_memory
from slq_fenicsx.runtime.parallel import Comm, persistent_comm, shared_errors

#: The values of `solver.method`.
METHODS = ("auto", "feedback", "cg", "gradient")
#: The values of `solver.projection`.
PROJECTIONS = ("auto", "ritz", "l2")
#: The values of `solver.modes`.
MODE_SOLVERS = ("auto", "dense", "krylov")


@dataclass(frozen=True)
class Progress:
    """A progress report, which is passed to the `callback` on every rank during long work.

    Attributes:
        stage: A short description of the current work, such as "modes" or "paths".
        done: The number of iterations, basis vectors, paths or steps so far in this stage.
        total: The number that this stage will reach, or None if that is not known.
        error: The current estimate of the relative error, or None if there is none.
    """

    stage: str
    done: int
    total: int | None = None
    error: float | None = None


@dataclass
class Settings:
    """The options of `solve`, which documents those not listed here. Creating it is collective.

    Attributes:
        comm: The communicator of the mesh.
        probe_unknowns: If only values at probes will be requested, this rank's unknowns on which
            they depend. A basis then need not be stored at the others.
        budget: The bytes, on all ranks together, that the method may use for its work arrays.

    Raises:
        InputError: An option is invalid. The message lists all that are.
    """

    comm: Comm
    method: str = defaults.AUTOMATIC
    tolerance: float = defaults.TOLERANCE
    iterations: int | None = None
    kappa: float | None = None
    projection: str = defaults.AUTOMATIC
    modes: str = defaults.AUTOMATIC
    memory: float | None = None
    paths: int | None = None
    petsc: PetscOptions = field(default_factory=dict)
    callback: Callable[[Progress], object] | None = None
    probe_unknowns: Indices | None = None

    def __post_init__(self) -> None:
        self.comm = persistent_comm(self.comm)
        self._validate()
        available = total_available_memory(self.comm)
        if self.memory is None:
            self.budget = available / 2
        else:
            self.budget = min(GB * self.memory, available)

    def _validate(self) -> None:
        """Check every option, and convert the numbers to plain floats and integers."""
        errors = InputErrorCollector()
        with errors.collect():
            checks.one_of("solver.method", self.method, METHODS)
        with errors.collect():
            checks.one_of("solver.projection", self.projection, PROJECTIONS)
        with errors.collect():
            checks.one_of("solver.modes", self.modes, MODE_SOLVERS)
        with errors.collect():
            self.tolerance = checks.positive("solver.tolerance", self.tolerance)
            if self.tolerance >= 1:
                errors.add("solver.tolerance: is a relative error, and must be less than 1")
        if self.kappa is not None:
            with errors.collect():
                self.kappa = checks.positive("solver.kappa", self.kappa)
        if self.memory is not None:
            with errors.collect():
                self.memory = checks.positive("solver.memory", self.memory)
        if self.iterations is not None:
            with errors.collect():
                self.iterations = checks.integer(
                    "solver.iterations", self.iterations, 0, limits.ITERATIONS
                )
        if self.paths is not None:
            with errors.collect():
                self.paths = checks.integer("sampling.paths", self.paths, 1, limits.PATHS)
        with errors.collect():
            self.petsc = checked_petsc_options(self.petsc)
        if self.callback is not None and not callable(self.callback):
            errors.add("callback: must be callable")
        errors.raise_if_any()

    def out_of_memory_message(self, modes: int) -> str:
        """Return the message for a basis that the memory budget has stopped at this size."""
        return (
            f"the memory budget of {self.budget / GB:.3g} GB ended the basis at {modes} modes; "
            "raise solver.memory or solver.tolerance"
        )

    def report_progress(self, progress: Progress) -> None:
        """Call the callback. Ranks without one take part too, to learn of the others' errors."""
        with shared_errors(self.comm):
            if self.callback is not None:
                self.callback(progress)
