"""The interface of a solver before it runs: what it accepts, and what it would cost."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

from slq_fenicsx.linalg.solver_factory import LinearSolverFactory
from slq_fenicsx.solvers.engine import Engine, FeedbackLaw
from slq_fenicsx.solvers.settings import Settings
from slq_fenicsx.system.system import System

#: The rough speed of one core in dense linear algebra, to compare with `solve_seconds`.
SECONDS_PER_FLOP = 5e-11


class ResourceEstimate(NamedTuple):
    """The predicted memory and time of a computation.

    Attributes:
        memory: Bytes on all ranks together, besides those that every method needs.
        seconds: A rough time, which serves only to compare routes. It is infinite if the memory
            budget would stop the computation.
    """

    memory: float
    seconds: float


class Computation(ABC):
    """Work that results in an `Engine`: a route to the optimum, or the evaluation of a controller.

    Attributes:
        method: The value of `solver.method` under which it runs.
        name: Its name in messages and in summary.json.
    """

    method: ClassVar[str]
    name: ClassVar[str]

    def __init__(self, system: System, settings: Settings, solvers: LinearSolverFactory) -> None:
        self.system = system
        self.settings = settings
        self.solvers = solvers

    def objections(self) -> Iterator[str]:
        """Yield an error message for each feature or setting that is not supported."""
        return iter(())

    @property
    def exact_statistics(self) -> bool:
        """Whether means and variances need no sampling.

        "gradient" and "cg" sample them nevertheless if `settings.paths` is less than the number of
        noise components, since they then solve path by path.
        """
        return not self.system.data.noise.is_random

    @property
    def exact_field_statistics(self) -> bool:
        """Whether that holds at every node of the mesh, and not only at probes."""
        return self.exact_statistics

    @abstractmethod
    def estimate(self) -> ResourceEstimate:
        """Predict the memory and the time of `solve`."""

    @abstractmethod
    def solve(self) -> Engine:
        """Do the work, and return the engine that provides the paths."""


class Route(Computation):
    """An algorithm that finds the optimal control for one class of problems."""

    @abstractmethod
    def applies(self) -> bool:
        """Return whether the problem is in that class. The plan compares all routes that apply."""


class FeedbackRoute(Route):
    """A route that can also give the optimum as a state feedback law."""

    method = "feedback"

    @abstractmethod
    def law(self) -> FeedbackLaw:
        """Compute the optimal control as a function of step and state, independently of `solve`."""


def random_sigma_objections(system: System) -> Iterator[str]:
    """Yield the refusal of a random σ together with multiplicative noise, if that is the case."""
    if system.has_multiplicative_noise and system.data.noise.is_random:
        yield (
            "noise.sigma: a random σ (one that uses W) cannot be combined with noise.gamma ≠ 0. "
            "The optimal control would need conditional expectations of future σ"
        )
