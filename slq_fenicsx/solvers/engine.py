"""The interface through which every solver provides paths, samples and statistics."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Iterable, Iterator
from dataclasses import dataclass, field
from hashlib import sha256

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.norms import MOMENTS, MomentNorms
from slq_fenicsx.system.paths import Trajectory, simulate
from slq_fenicsx.system.sensors import OutputFeedback
from slq_fenicsx.system.system import System
from slq_fenicsx.system.wiener import Realisation

#: Maps Wiener increments (paths, N, m) to costs (paths,) and values (paths, N + 1, 3, points).
#: If the paths carry filtered signals of sensors and goals, those follow the points.
type Sampler = Callable[[Array], tuple[Array, Array]]
#: Yields the mean and the variance, both of shape (3, points), at each requested step.
type PointMoments = Iterator[tuple[Array, Array]]
#: Maps a step and a state (a block of two rows, X and V) to the optimal control (one row).
type FeedbackLaw = Callable[[int, Array], Array]

#: The order along every axis of length 3. At step N there is no control, and it counts as 0.
QUANTITIES = ("displacement", "velocity", "control")
#: The position of the control in `QUANTITIES`, after `DISPLACEMENT` and `VELOCITY`.
CONTROL = QUANTITIES.index("control")
#: The entries of `Statistics`, in the order in which files list them.
STATISTICS = tuple(f"{quantity}_{kind}" for quantity in QUANTITIES for kind in ("mean", "std"))

# The cache of solved paths takes at most this fraction of the memory budget, and this many bytes.
_PATH_CACHE_FRACTION = 0.25
_PATH_CACHE_BYTES = 2**28
# Displacement, velocity, control and adjoint, in double precision.
_PATH_BYTES_PER_UNKNOWN_AND_STEP = 32
# The squared norms of sampled paths are kept for the moments, up to this many numbers.
_MAX_CACHED_SQUARES = 2**23


@dataclass(frozen=True)
class OutputMap:
    """Linear maps that evaluate states and controls at one set of output points.

    Attributes:
        state: Maps a block of displacements or velocities to values of shape (rows, points).
        control: Maps a block of controls to values of shape (rows, points).
        point_loads: For probes, gives the rows of the matrix of `state` for a range of the points,
            as a block. Each is also the load of a unit force at its point.
    """

    state: Callable[[Array], Array]
    control: Callable[[Array], Array]
    point_loads: Callable[[slice], Array] | None = None

    @property
    def is_on_mesh(self) -> bool:
        """Whether the output points are the unknowns themselves."""
        return self.state is np.asarray

    def __call__(self, X: Array, V: Array, U: Array) -> Array:
        """Evaluate displacements, velocities and controls, with shape (3, rows, points)."""
        return np.array([self.state(X), self.state(V), self.control(U)])

    def along_path(self, path: Trajectory) -> Array:
        """Evaluate a path at every step, with shape (N + 1, 3, points)."""
        control = np.pad(path.control, ((0, 1), (0, 0)))
        return self(path.displacement, path.velocity, control).swapaxes(0, 1)


@dataclass
class SolveReport:
    """The diagnostics and the exact costs of a solve. A value that is not known is None.

    Attributes:
        iterations: The number of iterations of "gradient" or "cg".
        error: The method's estimate of its relative error.
        expected_cost: The expected cost of the control that was found or evaluated.
        uncontrolled_cost: The expected cost of U = 0.
        full_state_cost: With sensors, the optimal expected cost under full-state feedback.
        optimal_cost: With a given controller, the expected cost of the LQG optimum.
        cost_history: The expected cost of each iterate.
        kappa: The inverse step size of "gradient".
        modes: The size of the modal basis.
        stiffness_round_off: The relative error that round-off in the stiffness matrix causes.
        shortfall: Why the method stopped before it met the tolerance, if it did.
        expected_cost_error: The standard error of `expected_cost`, if a trace in it is estimated.
        series_error: The largest relative error so far of a series for a Q-Wiener process.
    """

    iterations: int = 0
    error: float = 0.0
    expected_cost: float | None = None
    uncontrolled_cost: float | None = None
    full_state_cost: float | None = None
    optimal_cost: float | None = None
    cost_history: list[float] = field(default_factory=list)
    kappa: float | None = None
    modes: int | None = None
    stiffness_round_off: float = 0.0
    shortfall: str | None = None
    expected_cost_error: float = 0.0
    series_error: float = 0.0

    def add_series_error(self, error: float) -> None:
        """Include the error of one more series."""
        self.series_error = max(self.series_error, error)


class Engine(ABC):
    """A solved problem, which turns Wiener increments into controlled paths.

    Its methods take the table of increments that `increments_of` makes of a path's noise.

    Attributes:
        samples_locally: Whether a sampler needs no communication, so that the ranks can divide
            the paths among themselves.
        max_paths_per_batch: The largest batch of paths for a sampler that does communicate.
        law: The optimal state feedback, if the solve has produced it.
        controller: With sensors, the controls as a function of the readings.
    """

    samples_locally = True
    max_paths_per_batch = 1
    law: FeedbackLaw | None = None
    controller: OutputFeedback | None = None

    def __init__(self, system: System, report: SolveReport) -> None:
        self.system = system
        self.report = report

    def increments_of(self, noise: Realisation) -> Array:
        """Return the table of increments for the noise of one path, or the tables of several.

        The engine of a Q-Wiener process adds columns for the white noise. That is collective, and
        the table then holds for this engine and this rank only.
        """
        assert noise.white_noise is None
        return noise.increments

    @abstractmethod
    def trajectory(self, increments: Array) -> Trajectory:
        """Compute the controlled path for increments of shape (N, m)."""

    def uncontrolled_trajectory(self, increments: Array) -> Trajectory:
        """Compute the path with U = 0 for increments of shape (N, m)."""
        return simulate(self.system, None, increments)

    @abstractmethod
    def sampler(self, output_map: OutputMap, paths: int) -> Sampler:
        """Build a Monte Carlo sampler that is efficient for about `paths` paths on this rank."""

    def moments(self, output_map: OutputMap, steps: Container[int]) -> PointMoments | None:
        """Return the exact means and variances at some steps, or None if they must be sampled."""
        return None

    def mean_squares(self) -> Array | None:
        """Return the exact table of `MOMENTS`, or None if it must be sampled. Collective."""
        return None

    def sampled_mean_squares(self, batches: Iterable[Array]) -> Array:
        """Estimate the table of `MOMENTS` without bias. Collective.

        Each batch holds the increments of some paths, and is the same on every rank.
        """
        total = np.zeros((self.system.steps + 1, len(MOMENTS)))
        paths = 0
        for increments in batches:
            total += self.summed_squares(increments)
            paths += len(increments)
        return total / paths

    def summed_squares(self, increments: Array) -> Array:
        """Return the forms of `MOMENTS` at each step, summed over a batch of paths. Collective."""
        norms = MomentNorms.on_mesh(self.system)
        return np.asarray(sum(norms.along_path(self.trajectory(path)) for path in increments))


class PathwiseEngine(Engine):
    """An engine that solves anew for each path, and caches the first few paths.

    Args:
        solve_path: Maps one path's increments to its optimal trajectory.
        budget: The memory budget in bytes, of which the cache takes a part.
    """

    samples_locally = False

    def __init__(
        self,
        system: System,
        report: SolveReport,
        solve_path: Callable[[Array], Trajectory],
        budget: float,
    ) -> None:
        super().__init__(system, report)
        self._solve_path = solve_path
        self._cache: dict[bytes, Trajectory] = {}
        self._squares: dict[bytes, Array] = {}
        path_bytes = _PATH_BYTES_PER_UNKNOWN_AND_STEP * (system.steps + 1) * system.space.size
        cache_bytes = min(_PATH_CACHE_FRACTION * budget, _PATH_CACHE_BYTES)
        self._max_cached_paths = max(1, cache_bytes // path_bytes)

    def trajectory(self, increments: Array) -> Trajectory:
        key = self._fingerprint(increments)
        if key in self._cache:
            return self._cache[key]
        trajectory = self._solve_path(increments)
        if len(self._cache) < self._max_cached_paths:
            self._cache[key] = trajectory
        return trajectory

    def sampler(self, output_map: OutputMap, paths: int) -> Sampler:
        def sample(increments: Array) -> tuple[Array, Array]:
            costs = []
            values = []
            for path_increments in increments:
                path = self.trajectory(path_increments)
                self._squares_along(path_increments, path)
                costs.append(path.cost(self.system))
                values.append(output_map.along_path(path))
            return np.array(costs), np.array(values)

        return sample

    def summed_squares(self, increments: Array) -> Array:
        return np.asarray(sum(self._squares_along(path) for path in increments))

    def _fingerprint(self, increments: Array) -> bytes:
        """Return a key to a path that all ranks agree on, even if their tables differ."""
        digests = self.system.space.comm.allgather(sha256(increments.tobytes()).digest())
        return sha256(b"".join(digests)).digest()

    def _squares_along(self, increments: Array, path: Trajectory | None = None) -> Array:
        """Return the forms of `MOMENTS` on one path, and keep them, so as not to solve it again."""
        key = self._fingerprint(increments)
        if key in self._squares:
            return self._squares[key]
        squares = MomentNorms.on_mesh(self.system).along_path(path or self.trajectory(increments))
        if len(self._squares) * squares.size < _MAX_CACHED_SQUARES:
            self._squares[key] = squares
        return squares
