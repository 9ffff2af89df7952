"""A way to solve, before it is taken: what it accepts, and what it would cost."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

from slq_fenicsx.linalg.choice import SolverChoice
from slq_fenicsx.solvers.engine import Engine, Law
from slq_fenicsx.solvers.settings import Settings
from slq_fenicsx.system.system import System

#: A rough rate of one core, on the scale of `SolverChoice.solve_seconds`.
SECONDS_PER_FLOP = 5e-11


class ResourceEstimate(NamedTuple):
    #: Bytes on all ranks together, besides those that every method needs.
    memory: float
    #: It serves only to compare routes, and is infinite if the memory budget would end the work.
    seconds: float


class Route(ABC):
    #: The value of `solver.method` that it stands for.
    method: ClassVar[str]
    #: How users hear of it.
    name: ClassVar[str]

    def __init__(self, system: System, settings: Settings, solvers: SolverChoice) -> None:
        self.system = system
        self.settings = settings
        self.solvers = solvers

    @abstractmethod
    def applies(self) -> bool:
        """Whether this is its kind of problem. The plan compares all such routes."""

    def objections(self) -> Iterator[str]:
        """Messages for whatever it cannot do all the same."""
        return iter(())

    @property
    def exact_statistics(self) -> bool:
        """Whether it has any, if it is not told to work path by path."""
        return not self.system.data.noise.random

    @abstractmethod
    def estimate(self) -> ResourceEstimate: ...

    @abstractmethod
    def solve(self) -> Engine: ...


class FeedbackRoute(Route):
    method = "feedback"

    @abstractmethod
    def law(self) -> Law:
        """The optimal control for any state, whichever route found the optimal paths."""


def random_sigma_objections(system: System) -> Iterator[str]:
    if system.multiplicative and system.data.noise.random:
        yield (
            "noise.sigma: a random σ (one that uses W) cannot be combined with noise.gamma ≠ 0. "
            "The optimal control would need conditional expectations of future σ"
        )
