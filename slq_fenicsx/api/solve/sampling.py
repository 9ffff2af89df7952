"""Many paths, a batch at a time, so that their number does not decide the memory."""

from collections.abc import Callable, Iterator
from dataclasses import fields

import numpy as np

from slq_fenicsx.api.records import RunningMoments, Samples, Statistics
from slq_fenicsx.api.solve.instruments import PathRecorder
from slq_fenicsx.runtime.arrays import Array, require_finite
from slq_fenicsx.runtime.parallel import shared_errors
from slq_fenicsx.solvers.engine import QUANTITIES, Engine, View
from slq_fenicsx.solvers.settings import Progress, Settings

_BATCH_PATHS = 500
_BATCH_NUMBERS = 2**22

#: Gives the increments of the paths with these numbers.
type Source = Callable[[range], Array]


def seeded(engine: Engine, seed: int) -> Source:
    return lambda paths: engine.system.wiener.draw(seed, paths)


def given(increments: Array) -> Source:
    return lambda paths: increments[None][paths.start : paths.stop]


def sample_batches(
    engine: Engine, settings: Settings, source: Source, paths: int, instruments: PathRecorder
) -> Iterator[Samples]:
    """Every rank gets every batch."""
    system = engine.system
    comm = settings.comm
    sampler = engine.sampler(instruments.view, paths // comm.size)
    per_path = (system.steps + 1) * (3 * instruments.columns + len(system.gamma) + system.data.rank)

    def sample(batch: range) -> Samples:
        costs, values = sampler(increments := source(batch))
        return instruments.samples(costs, values, increments)

    size = comm.size * max(1, min(_BATCH_PATHS, _BATCH_NUMBERS // per_path))
    size = size if engine.samples_locally else min(size, engine.paths_at_once)
    for first in range(0, paths, size):
        batch = range(first, min(first + size, paths))
        if engine.samples_locally:
            start, stop = (len(batch) * rank // comm.size for rank in (comm.rank, comm.rank + 1))
            with shared_errors(comm):
                mine = sample(batch[start:stop])
            samples = joined(comm.allgather(mine)) if comm.size > 1 else mine
        else:
            samples = sample(batch)
        require_finite(samples.costs)
        settings.report_progress(Progress("paths", batch.stop, paths))
        yield samples


def joined(batches: list[Samples]) -> Samples:
    return Samples(
        *(np.concatenate([getattr(b, f.name) for b in batches]) for f in fields(Samples))
    )


def statistics[T](
    engine: Engine,
    settings: Settings,
    view: View,
    steps: list[int],
    sampled: Callable[[], Iterator[Array]],
    wrap: Callable[[str, Array], T],
) -> Statistics[T]:
    """Exact if the engine can, and else from batches shaped (paths, len(steps), 3, points)."""
    exact = engine.moments(view, set(steps))
    if exact is None:
        running = RunningMoments()
        for batch in sampled():
            running.add(batch)
        mean = running.mean
        variance = running.variance
    else:
        moments = []
        for pair in exact:
            moments.append(pair)
            settings.report_progress(Progress("statistics", len(moments), len(steps)))
        mean, variance = np.array(moments).swapaxes(0, 1)
    entries = {}
    for index, quantity in enumerate(QUANTITIES):
        rows = slice(None, -1 if quantity == "control" else None)
        for kind, values in (("mean", mean[rows, index]), ("std", np.sqrt(variance[rows, index]))):
            entries[f"{quantity}_{kind}"] = wrap(f"{quantity}_{kind}", values)
    return Statistics(exact is not None, steps, **entries)


def kept_steps(steps: int, every: int) -> list[int]:
    """Every so many steps, and the last."""
    return [*range(0, steps, every), steps]
