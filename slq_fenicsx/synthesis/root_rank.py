"""Long dense work on the root rank alone, whose progress all ranks report.

Dense algebra rounds differently from one machine to the next. With one rank doing it, all ranks
take the same decisions.
"""

from collections.abc import Callable, Generator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

from slq_fenicsx.runtime.machine import limit_blas_threads
from slq_fenicsx.runtime.parallel import Comm, call_on_root
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.synthesis.reduction.plant import ReducedPlant

# With fewer modes, the calls of BLAS are so short that its threads mostly wait for each other.
_MIN_THREADED_MODES = 500

#: Work that yields its progress, and returns a T.
type Task[T] = Generator[Progress, None, T]


@dataclass(eq=False)
class RootValue[T]:
    """A value that only the root rank holds, since it is too large to broadcast."""

    comm: Comm
    _value: T | None = None

    @property
    def value(self) -> T:
        """The value itself. Only work that runs on the root rank may ask for it."""
        assert self._value is not None
        return self._value

    def select[Part](self, part_of: Callable[[T], Part]) -> "RootValue[Part]":
        """A part of the value, which also stays on the root rank."""
        return RootValue(self.comm, None if self._value is None else part_of(self._value))

    def broadcast[Part](self, part_of: Callable[[T], Part]) -> Part:
        """Give every rank a part of the value. Collective."""
        return call_on_root(self.comm, lambda: part_of(self.value))


def keep_on_root[T](settings: Settings, start: Callable[[], Task[T]]) -> RootValue[T]:
    """Run a task on the root rank, and leave its result there. Collective."""
    result = RootValue[T](settings.comm)

    def run() -> Task[None]:
        result._value = yield from start()

    steps = run()
    while (progress := call_on_root(settings.comm, lambda: next(steps, None))) is not None:
        settings.report_progress(progress)
    return result


def run_on_root[T](settings: Settings, start: Callable[[], Task[T]]) -> T:
    """Run a task on the root rank, and give every rank its result. Collective."""
    return keep_on_root(settings, start).broadcast(lambda value: value)


def threads_for(plant: ReducedPlant) -> AbstractContextManager[None]:
    """Keep BLAS to one thread during dense work on a small plant."""
    return limit_blas_threads(1) if len(plant.omegas) < _MIN_THREADED_MODES else nullcontext()
