"""Streaming estimates of a mean and a variance, for Monte Carlo sampling."""

import numpy as np

from slq_fenicsx.runtime.arrays import Array


class RunningMoments:
    """The sample mean and variance of data that arrive in batches, in constant memory.

    Each batch is centred on its own mean before it is merged, which avoids the cancellation in
    E[x²] − E[x]².

    Attributes:
        count: The number of samples so far.
        mean: Their mean, in the shape of one sample.
    """

    def __init__(self) -> None:
        self.count = 0
        self.mean: Array = np.zeros(())
        self._squared_deviations: Array = np.zeros(())

    def add(self, batch: Array) -> None:
        """Take in further samples, which lie along the first axis."""
        batch_mean = batch.mean(axis=0)
        new_count = self.count + len(batch)
        mean_difference = batch_mean - self.mean
        between_batches = mean_difference**2 * (self.count * len(batch) / new_count)
        self._squared_deviations = (
            self._squared_deviations + np.sum((batch - batch_mean) ** 2, axis=0) + between_batches
        )
        self.mean = self.mean + mean_difference * (len(batch) / new_count)
        self.count = new_count

    @property
    def variance(self) -> Array:
        """The unbiased sample variance, which needs at least two samples."""
        return self._squared_deviations / (self.count - 1)
