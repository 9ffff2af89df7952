"""How to solve: the arguments of `solve`, checked."""

from collections.abc import Callable
from dataclasses import dataclass, field

from slq_fenicsx.linalg.ksp import PetscOptions, checked_options
from slq_fenicsx.runtime import checks, defaults, limits
from slq_fenicsx.runtime.arrays import Indices
from slq_fenicsx.runtime.errors import Complaints
from slq_fenicsx.runtime.memory import GB, machine_memory
from slq_fenicsx.runtime.parallel import Comm, lasting_comm, shared_errors
from slq_fenicsx.system.sensors import OutputFeedback
from slq_fenicsx.system.stepped import SteppedController

METHODS = ("auto", "feedback", "cg", "gradient")
PROJECTIONS = ("auto", "ritz", "l2")
MODES = ("auto", "dense", "krylov")


@dataclass(frozen=True)
class Progress:
    """What a callback is told, on every rank.

    Attributes:
        stage: A few words for the work in hand.
        done: Iterations, basis fields, paths or steps so far in this stage.
        total: How many there will be, if that is known.
        error: The present estimate of the relative error, if there is one.
    """

    stage: str
    done: int
    total: int | None = None
    error: float | None = None


@dataclass
class Settings:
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
    #: If no fields will be wanted: this rank's unknowns on which the probes' values depend.
    watched: Indices | None = None
    #: One to judge, in place of the optimum.
    controller: OutputFeedback | SteppedController | None = None

    def __post_init__(self) -> None:
        self.comm = lasting_comm(self.comm)
        complaints = Complaints()
        for name, choices in (("method", METHODS), ("projection", PROJECTIONS), ("modes", MODES)):
            with complaints.gather():
                checks.one_of(f"solver.{name}", getattr(self, name), choices)
        with complaints.gather():
            self.tolerance = checks.positive("solver.tolerance", self.tolerance)
            if self.tolerance >= 1:
                complaints.add("solver.tolerance: is a relative error, and must be less than 1")
        for name in ("kappa", "memory"):
            with complaints.gather():
                if getattr(self, name) is not None:
                    setattr(self, name, checks.positive(f"solver.{name}", getattr(self, name)))
        with complaints.gather():
            if self.iterations is not None:
                self.iterations = checks.integer(
                    "solver.iterations", self.iterations, 0, limits.ITERATIONS
                )
        with complaints.gather():
            if self.paths is not None:
                self.paths = checks.integer("sampling.paths", self.paths, 1, limits.PATHS)
        with complaints.gather():
            self.petsc = checked_options(self.petsc)
        if self.callback is not None and not callable(self.callback):
            complaints.add("callback: must be callable")
        complaints.raise_any()
        available = machine_memory(self.comm)
        #: Bytes, on all ranks together, for the work arrays of the method.
        self.budget = available / 2 if self.memory is None else min(GB * self.memory, available)

    def out_of_memory(self, modes: int) -> str:
        return (
            f"the memory budget of {self.budget / GB:.3g} GB ended the basis at {modes} modes; "
            "raise solver.memory or solver.tolerance"
        )

    def report_progress(self, progress: Progress) -> None:
        """Call back. Ranks without a callback take part too, to learn of the others' errors."""
        with shared_errors(self.comm):
            if self.callback is not None:
                self.callback(progress)
