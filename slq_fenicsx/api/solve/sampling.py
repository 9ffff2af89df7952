"""Monte Carlo samples and statistics, in batches whose memory does not grow with the paths."""

from collections.abc import Callable, Iterator
from dataclasses import fields

import numpy as np

from slq_fenicsx.api.records import Moments, Samples, Statistics
from slq_fenicsx.api.running_moments import RunningMoments
from slq_fenicsx.api.solve.recorder import PathRecorder
from slq_fenicsx.runtime.arrays import Array, require_finite
from slq_fenicsx.runtime.parallel import shared_errors
from slq_fenicsx.solvers.engine import QUANTITIES, Engine, OutputMap
from slq_fenicsx.solvers.norms import MOMENTS
from slq_fenicsx.solvers.settings import Progress, Settings

# One rank's part of a batch has at most this many paths, and at most this many numbers. That
# bounds the memory, and keeps progress reports frequent.
_MAX_PATHS_PER_RANK = 500
_MAX_NUMBERS_PER_RANK = 2**22

#: Maps a range of path numbers to an engine's tables of their increments: (paths, N, columns).
type IncrementSource = Callable[[range], Array]


def seeded_increments(engine: Engine, seed: int) -> IncrementSource:
    """Return the source of the random increments of a seed."""
    return lambda paths: engine.increments_of(engine.system.draw(seed, paths))


def prescribed_increments(increments: Array) -> IncrementSource:
    """Return a source whose only path, number 0, has these increments."""
    all_paths = increments[None]
    return lambda paths: all_paths[paths.start : paths.stop]


def sample_batches(
    engine: Engine, settings: Settings, source: IncrementSource, paths: int, recorder: PathRecorder
) -> Iterator[Samples]:
    """Yield the samples of paths 0 … `paths` − 1 in batches. Every rank gets every batch."""
    comm = settings.comm
    sampler = engine.sampler(recorder.output_map, paths // comm.size)

    def sample(batch: range) -> Samples:
        increments = source(batch)
        costs, values = sampler(increments)
        return recorder.samples(costs, values, increments)

    def sample_divided_among_ranks(batch: range) -> Samples:
        start = len(batch) * comm.rank // comm.size
        stop = len(batch) * (comm.rank + 1) // comm.size
        with shared_errors(comm):
            local_samples = sample(batch[start:stop])
        if comm.size == 1:
            return local_samples
        return concatenate_samples(comm.allgather(local_samples))

    batch_size = _batch_size(engine, recorder, comm.size)
    for first in range(0, paths, batch_size):
        batch = range(first, min(first + batch_size, paths))
        samples = sample_divided_among_ranks(batch) if engine.samples_locally else sample(batch)
        require_finite(samples.costs)
        settings.report_progress(Progress("paths", batch.stop, paths))
        yield samples


def _batch_size(engine: Engine, recorder: PathRecorder, ranks: int) -> int:
    """Return the number of paths in a batch, on all ranks together."""
    paths_per_rank = _paths_per_rank(engine, recorded=len(QUANTITIES) * recorder.column_count)
    if engine.samples_locally:
        return ranks * paths_per_rank
    return min(ranks * paths_per_rank, engine.max_paths_per_batch)


def _paths_per_rank(engine: Engine, recorded: int) -> int:
    """Return how many paths one rank can hold, if each records so many numbers in a step."""
    system = engine.system
    # A step also holds the increments and the weights of the data's shapes.
    numbers_per_path = (system.steps + 1) * (recorded + len(system.gamma) + system.data.shape_count)
    return max(1, min(_MAX_PATHS_PER_RANK, _MAX_NUMBERS_PER_RANK // numbers_per_path))


def concatenate_samples(batches: list[Samples]) -> Samples:
    """Join batches of samples along the axis of paths."""
    arrays = {}
    for field in fields(Samples):
        arrays[field.name] = np.concatenate([getattr(batch, field.name) for batch in batches])
    return Samples(**arrays)


def compute_statistics[T](
    engine: Engine,
    settings: Settings,
    *,
    output_map: OutputMap,
    steps: list[int],
    sample_values: Callable[[], Iterator[Array]],
    wrap: Callable[[str, Array], T],
) -> Statistics[T]:
    """Compute means and standard deviations: exactly if the engine can, or else by Monte Carlo.

    Args:
        engine: The solved problem.
        settings: The options, with the callback.
        output_map: The map to the output points.
        steps: The steps to report, which end with N.
        sample_values: Yields Monte Carlo batches of shape (paths, len(steps), 3, points).
        wrap: Maps the name of an entry and its values, of shape (steps, points), to that entry.
    """
    exact_moments = engine.moments(output_map, set(steps))
    if exact_moments is None:
        running = RunningMoments()
        for batch in sample_values():
            running.add(batch)
        mean = running.mean
        variance = running.variance
    else:
        moments = []
        for mean_and_variance in exact_moments:
            moments.append(mean_and_variance)
            settings.report_progress(Progress("statistics", len(moments), len(steps)))
        mean, variance = np.array(moments).swapaxes(0, 1)

    entries = {}
    for index, quantity in enumerate(QUANTITIES):
        # There is no control at step N.
        rows = slice(-1) if quantity == "control" else slice(None)
        mean_name = f"{quantity}_mean"
        std_name = f"{quantity}_std"
        entries[mean_name] = wrap(mean_name, mean[rows, index])
        entries[std_name] = wrap(std_name, np.sqrt(variance[rows, index]))
    return Statistics(exact=exact_moments is not None, steps=steps, **entries)


def compute_moments(
    engine: Engine, settings: Settings, source: IncrementSource, paths: int, times: Array
) -> Moments:
    """Compute the energy and the mean squares: exactly if the engine can, or else from paths."""

    def batches() -> Iterator[Array]:
        batch_size = _paths_per_rank(engine, recorded=0)
        if not engine.samples_locally:
            batch_size = min(batch_size, engine.max_paths_per_batch)
        for first in range(0, paths, batch_size):
            batch = range(first, min(first + batch_size, paths))
            yield source(batch)
            settings.report_progress(Progress("moments", batch.stop, paths))

    # Overflow is reported once, as an error.
    with np.errstate(over="ignore", invalid="ignore"):
        exact_table = engine.mean_squares()
        table = engine.sampled_mean_squares(batches()) if exact_table is None else exact_table
    # Ranks may round differently, and round-off can take a moment near zero below it.
    table = require_finite(settings.comm.bcast(table)).clip(min=0.0)
    columns = dict(zip(MOMENTS, table.T.copy(), strict=True))
    columns["control"] = columns["control"][:-1]
    return Moments(exact=exact_table is not None, times=times, **columns)


def output_steps(steps: int, every: int) -> list[int]:
    """Return the steps 0, `every`, 2·`every`, … below N = `steps`, and then N."""
    return [*range(0, steps, every), steps]
