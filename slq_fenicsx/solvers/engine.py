"""What every method provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, field

import numpy as np

from slq_fenicsx.fem.discretisation import Discretisation
from slq_fenicsx.runtime.arrays import Array

#: A linear map from a block to values: at probes, or the block itself.
type View = Callable[[Array], Array]
#: From increments (paths, N, m) to costs (paths,) and values (paths, N+1, 3, points).
type Sampler = Callable[[Array], tuple[Array, Array]]
#: For each step that was asked for: mean and variance, both shaped (3, points).
type Moments = Iterator[tuple[Array, Array]]

#: The order along every axis of length 3. At step N there is no control, and it counts as 0.
QUANTITIES = ("displacement", "velocity", "control")
#: The entries of `Statistics`, in the order in which files list them.
STATISTICS = tuple(f"{quantity}_{kind}" for quantity in QUANTITIES for kind in ("mean", "std"))


@dataclass
class Report:
    """How a solve went. `Solution` documents the entries."""

    iterations: int = 0
    error: float = 0.0
    expected_cost: float | None = None
    uncontrolled_cost: float | None = None
    cost_history: list[float] = field(default_factory=list)
    kappa: float | None = None
    modes: int | None = None
    #: Why the method stopped before it had done what was asked, if it did.
    shortfall: str | None = None


@dataclass
class Trajectory:
    """One path, as blocks with a row for each step."""

    displacement: Array
    velocity: Array
    control: Array
    #: E[Y2ₙ₊₁ | Fₙ]. None says that it is αUₙ, as at an optimum without regions.
    adjoint: Array | None = None

    @classmethod
    def of_stack(cls, stack: Array) -> "Trajectory":
        """From the three quantities at steps 0 … N."""
        return cls(stack[0], stack[1], stack[2, :-1])

    def viewed(self, view: View) -> Array:
        """Shaped (N+1, 3, points)."""
        control = np.pad(view(self.control), ((0, 1), (0, 0)))
        return np.stack([view(self.displacement), view(self.velocity), control], axis=1)


class Engine(ABC):
    #: Whether a sampler works without communication, so that ranks can share out the paths.
    samples_locally = True

    def __init__(self, discrete: Discretisation, report: Report) -> None:
        self.discrete, self.report = discrete, report

    @abstractmethod
    def trajectory(self, increments: Array) -> Trajectory: ...

    @abstractmethod
    def sampler(self, probes: View) -> Sampler: ...

    def moments(self, view: View, steps: Container[int]) -> Moments | None:
        """Exact moments, if the method has them."""
        return None


class PathwiseEngine(Engine):
    """Solves anew for each path, and keeps the first few for those who ask again."""

    samples_locally = False

    def __init__(
        self,
        discrete: Discretisation,
        report: Report,
        solve_path: Callable[[Array], Trajectory],
        budget: float,
    ) -> None:
        super().__init__(discrete, report)
        self._solve_path = solve_path
        self._kept: dict[bytes, Trajectory] = {}
        path_bytes = 32 * (discrete.problem.steps + 1) * discrete.space.size
        self._room = max(1, min(budget / 4, 2**28) // path_bytes)

    def trajectory(self, increments: Array) -> Trajectory:
        key = increments.tobytes()
        trajectory = self._kept.get(key) or self._solve_path(increments)
        if len(self._kept) < self._room:
            self._kept[key] = trajectory
        return trajectory

    def sampler(self, probes: View) -> Sampler:
        def sample(increments: Array) -> tuple[Array, Array]:
            costs, values = [], []
            for path in map(self.trajectory, increments):
                costs.append(self.discrete.cost(path.displacement, path.control))
                values.append(path.viewed(probes))
            return np.array(costs), np.array(values)

        return sample
