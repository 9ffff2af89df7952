"""What every method provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, field

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.system.paths import Trajectory, simulate
from slq_fenicsx.system.sensors import OutputFeedback
from slq_fenicsx.system.system import System

#: From increments (paths, N, m) to costs (paths,) and values (paths, N+1, 3, points). Where a
#: `Trajectory` has signals, they follow the points.
type Sampler = Callable[[Array], tuple[Array, Array]]
#: For each step that was asked for: mean and variance, both shaped (3, points).
type Moments = Iterator[tuple[Array, Array]]
#: From a step and a state, as a block of displacement and velocity, to the optimal control.
type Law = Callable[[int, Array], Array]

#: The order along every axis of length 3. At step N there is no control, and it counts as 0.
QUANTITIES = ("displacement", "velocity", "control")
#: The entries of `Statistics`, in the order in which files list them.
STATISTICS = tuple(f"{quantity}_{kind}" for quantity in QUANTITIES for kind in ("mean", "std"))


@dataclass(frozen=True)
class View:
    """Linear maps from blocks of states and of controls to their values at the same points."""

    state: Callable[[Array], Array]
    control: Callable[[Array], Array]

    @property
    def on_mesh(self) -> bool:
        """Whether the points are the unknowns themselves."""
        return self.state is np.asarray

    def __call__(self, X: Array, V: Array, U: Array) -> Array:
        """Shaped (3, rows, points)."""
        return np.array([self.state(X), self.state(V), self.control(U)])

    def along(self, path: Trajectory) -> Array:
        """Shaped (N+1, 3, points)."""
        control = np.pad(path.control, ((0, 1), (0, 0)))
        return self(path.displacement, path.velocity, control).swapaxes(0, 1)


@dataclass
class Report:
    """How a solve went. `Solution` documents the entries."""

    iterations: int = 0
    error: float = 0.0
    expected_cost: float | None = None
    uncontrolled_cost: float | None = None
    full_state_cost: float | None = None
    optimal_cost: float | None = None
    cost_history: list[float] = field(default_factory=list)
    kappa: float | None = None
    modes: int | None = None
    #: The part of the error that rounding in K causes.
    rounding: float = 0.0
    #: Why the method stopped before it had done what was asked, if it did.
    shortfall: str | None = None


class Engine(ABC):
    #: Whether a sampler works without communication, so that ranks can share out the paths.
    samples_locally = True
    #: If not: how many paths it takes at a time.
    paths_at_once = 1
    #: The optimal control for any state, if it has come out of the solve.
    law: Law | None = None
    #: With sensors: the controls in terms of the readings.
    controller: OutputFeedback | None = None

    def __init__(self, system: System, report: Report) -> None:
        self.system = system
        self.report = report

    @abstractmethod
    def trajectory(self, increments: Array) -> Trajectory: ...

    def uncontrolled(self, increments: Array) -> Trajectory:
        return simulate(self.system, None, increments)

    @abstractmethod
    def sampler(self, view: View, paths: int) -> Sampler:
        """For about so many paths on this rank."""

    def moments(self, view: View, steps: Container[int]) -> Moments | None:
        """Exact moments, if the method has them."""
        return None


class PathwiseEngine(Engine):
    """Solves anew for each path, and keeps the first few for those who ask again."""

    samples_locally = False

    def __init__(
        self,
        system: System,
        report: Report,
        solve_path: Callable[[Array], Trajectory],
        budget: float,
    ) -> None:
        super().__init__(system, report)
        self._solve_path = solve_path
        self._kept: dict[bytes, Trajectory] = {}
        path_bytes = 32 * (system.steps + 1) * system.space.size
        self._room = max(1, min(budget / 4, 2**28) // path_bytes)

    def trajectory(self, increments: Array) -> Trajectory:
        key = increments.tobytes()
        trajectory = self._kept.get(key) or self._solve_path(increments)
        if len(self._kept) < self._room:
            self._kept[key] = trajectory
        return trajectory

    def sampler(self, view: View, paths: int) -> Sampler:
        def sample(increments: Array) -> tuple[Array, Array]:
            costs = []
            values = []
            for path in map(self.trajectory, increments):
                costs.append(path.cost(self.system))
                values.append(view.along(path))
            return np.array(costs), np.array(values)

        return sample
