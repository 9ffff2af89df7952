"""The engines of a problem with a Q-Wiener process.

`Engine.increments_of` turns a path's white-noise loads into further columns of its table of
increments. On all modes, those are the loads' modal coordinates. Path by path, they are the loads.
"""

from collections.abc import Callable, Container, Iterable

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.engine import (
    Engine,
    OutputMap,
    PathwiseEngine,
    PointMoments,
    Sampler,
    SolveReport,
)
from slq_fenicsx.solvers.q_wiener.spectrum import Spectrum
from slq_fenicsx.solvers.q_wiener.statistics import UncoupledStatistics
from slq_fenicsx.system.paths import Trajectory, simulate
from slq_fenicsx.system.wiener import Realisation

#: Maps one path's Wiener increments (N, m) and its white-noise loads (N, unknowns) to the path.
type PathSolver = Callable[[Array, Array], Trajectory]

# The white noise of a batch of paths holds about this many numbers, which bounds its memory.
_NUMBERS_PER_BATCH = 2**21


class PathwiseQWienerEngine(PathwiseEngine):
    """An engine that solves anew for each path's increments and white noise."""

    def __init__(self, spectrum: Spectrum, report: SolveReport, solve_path: PathSolver) -> None:
        super().__init__(
            spectrum.system,
            report,
            lambda table: solve_path(*self._split(table)),
            spectrum.settings.budget,
        )
        self._spectrum = spectrum

    def increments_of(self, noise: Realisation) -> Array:
        assert noise.white_noise is not None
        return np.concatenate([noise.increments, noise.white_noise], axis=-1)

    def uncontrolled_trajectory(self, increments: Array) -> Trajectory:
        return uncontrolled_path(self._spectrum, self.report, *self._split(increments))

    def _split(self, table: Array) -> list[Array]:
        """Return the Wiener increments and the white-noise loads in one path's table."""
        return [part.copy() for part in np.hsplit(table, [self.system.wiener.columns])]


def uncontrolled_path(
    spectrum: Spectrum, report: SolveReport, increments: Array, white_noise: Array
) -> Trajectory:
    """Step a system through time with U = 0, and add the error of its impulses to a report."""
    system = spectrum.system
    data = system.data.with_added_impulses(spectrum.impulses(white_noise, report))
    return simulate(system.with_data(data), None, increments)


class _ForwardingEngine(Engine):
    """An engine that leaves to another one whatever a subclass does not do itself."""

    # Drawing white noise may communicate.
    samples_locally = False

    def __init__(self, spectrum: Spectrum, inner: Engine) -> None:
        super().__init__(spectrum.system, inner.report)
        self._inner = inner
        self.law = inner.law
        self.max_paths_per_batch = inner.max_paths_per_batch

    def increments_of(self, noise: Realisation) -> Array:
        return self._inner.increments_of(noise)

    def trajectory(self, increments: Array) -> Trajectory:
        return self._inner.trajectory(increments)

    def uncontrolled_trajectory(self, increments: Array) -> Trajectory:
        return self._inner.uncontrolled_trajectory(increments)

    def sampler(self, output_map: OutputMap, paths: int) -> Sampler:
        return self._inner.sampler(output_map, paths)

    def moments(self, output_map: OutputMap, steps: Container[int]) -> PointMoments | None:
        return self._inner.moments(output_map, steps)

    def mean_squares(self) -> Array | None:
        return self._inner.mean_squares()

    def summed_squares(self, increments: Array) -> Array:
        return self._inner.summed_squares(increments)


class ExpansionEngine(_ForwardingEngine):
    """An engine on all modes, whose inner one has solved the `expanded_system`."""

    def __init__(self, spectrum: Spectrum, inner: Engine) -> None:
        super().__init__(spectrum, inner)
        self._spectrum = spectrum
        numbers_per_path = self.system.steps * self.system.space.size
        self.max_paths_per_batch = max(1, _NUMBERS_PER_BATCH // numbers_per_path)

    def increments_of(self, noise: Realisation) -> Array:
        assert noise.white_noise is not None
        modal_increments = self._spectrum.coordinates(noise.white_noise)
        return np.concatenate([noise.increments, modal_increments], axis=-1)


class UncoupledEngine(_ForwardingEngine):
    """An engine whose paths are an inner one's, and whose statistics are sums over the modes."""

    def __init__(self, spectrum: Spectrum, inner: Engine, statistics: UncoupledStatistics) -> None:
        super().__init__(spectrum, inner)
        self._statistics = statistics

    def moments(self, output_map: OutputMap, steps: Container[int]) -> PointMoments | None:
        return self._statistics.at_points(output_map, steps)

    def mean_squares(self) -> Array | None:
        return self._statistics.exact_mean_squares()

    def sampled_mean_squares(self, batches: Iterable[Array]) -> Array:
        """Estimate the table of `MOMENTS` by traces if it can, which beats hundreds of paths."""
        table = self._statistics.estimated_mean_squares()
        return super().sampled_mean_squares(batches) if table is None else table
