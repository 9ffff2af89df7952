"""A test that the time steps resolve the source, which is read only in the middle of each."""

import numpy as np

from slq_fenicsx.model.fields.base import TimeFactor
from slq_fenicsx.runtime.arrays import Array

# The whole horizon gets about so many samples, which take a millisecond or two.
_TOTAL_SAMPLES = 2**16
# Each step gets at least so many.
_MIN_SAMPLES_IN_STEP = 8
# The impulses of the steps may be off by this fraction of ∫|a| in all. A sine then has about 2.7
# steps in each period. Heuristic.
_TOLERANCE = 0.25


def is_finer_than_steps(factor: TimeFactor, midpoints: Array, tau: float) -> bool:
    """Tell whether a factor a(t) at the middles of steps of length τ is far from its means.

    A single step resolves nothing in any case, and is not tested.
    """
    if len(midpoints) == 1:
        return False
    count = max(_TOTAL_SAMPLES // len(midpoints), _MIN_SAMPLES_IN_STEP)
    offsets = tau * ((np.arange(count) + 0.5) / count - 0.5)
    samples = _finite_values(factor, midpoints[:, None] + offsets)
    error = np.abs(_finite_values(factor, midpoints) - samples.mean(axis=1)).sum()
    return bool(error > _TOLERANCE * np.abs(samples).mean(axis=1).sum())


def _finite_values(factor: TimeFactor, times: Array) -> Array:
    """Evaluate a deterministic factor at times of any shape, with 0 where it is not finite."""
    no_wiener = np.zeros((times.size, 0))
    values = np.broadcast_to(factor(times.ravel(), no_wiener), times.size)
    return np.where(np.isfinite(values), values, 0.0).reshape(times.shape)
