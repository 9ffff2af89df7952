"""Increments of the Wiener process: drawing them, summing them, and checking a user's own.

One path's increments are a table with a row for each of the N steps. Its columns are the m
increments ΔW of the process noise, and then the q increments ΔZ of any sensors' noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError

# The second entry of the spawn key that sets a path's sensor noise apart from its process noise.
_SENSOR_STREAM = 1
#: The corresponding entry for the white noise from which a Q-Wiener process is made.
WHITE_NOISE_STREAM = 2


class Realisation(NamedTuple):
    """All the noise of one path, or of several along a first axis of both arrays.

    Attributes:
        increments: The table of Wiener increments, shape (N, m + q). Every rank holds it.
        white_noise: For a Q-Wiener process, the white-noise load of each step, which has the
            covariance τM. The shape is (N, this rank's unknowns). Without such a process, None.
    """

    increments: Array
    white_noise: Array | None = None

    def of_path(self, index: int) -> "Realisation":
        """Return one of several paths."""
        white_noise = None if self.white_noise is None else self.white_noise[index]
        return Realisation(self.increments[index], white_noise)


def random_stream(seed: int, spawn_key: tuple[int, ...]) -> np.random.Generator:
    """Return the generator of a seed and a key, which is independent of that of any other key."""
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=spawn_key)))


@dataclass(frozen=True)
class WienerIncrements:
    """A standard Wiener process on a uniform time grid, whose increments have the variance τ.

    Attributes:
        steps: The number N of time steps.
        tau: Their length τ.
        components: The number m of components of the process noise.
        sensors: The number q of sensors, each with a component of its own.
    """

    steps: int
    tau: float
    components: int
    sensors: int = 0

    @property
    def columns(self) -> int:
        """The number m + q of increments in each step."""
        return self.components + self.sensors

    def zeros(self) -> Array:
        """Return the increments of a path without noise, shape (N, m + q)."""
        return np.zeros((self.steps, self.columns))

    def draw(self, seed: int, paths: Sequence[int]) -> Array:
        """Draw the increments of the paths with these numbers, shape (paths, N, m + q).

        Each path has its own random streams. So its ΔW depend only on the seed and its number, and
        not on the other paths, the sensors or the number of ranks.
        """
        process_keys = [(path,) for path in paths]
        increments = self._standard_normal(seed, process_keys, self.components)
        if self.sensors:
            sensor_keys = [(path, _SENSOR_STREAM) for path in paths]
            sensor_increments = self._standard_normal(seed, sensor_keys, self.sensors)
            increments = np.concatenate([increments, sensor_increments], axis=2)
        increments *= np.sqrt(self.tau)
        return increments

    def _standard_normal(
        self, seed: int, spawn_keys: Sequence[tuple[int, ...]], columns: int
    ) -> Array:
        """Draw a table of shape (N, columns) from the stream of each key."""
        tables = np.empty((len(spawn_keys), self.steps, columns))
        for key, table in zip(spawn_keys, tables, strict=True):
            random_stream(seed, key).standard_normal(out=table)
        return tables


def wiener_process(increments: Array) -> Array:
    """Return W(tₙ) = ΔW₀ + … + ΔWₙ₋₁ for n = 0 … N−1, in the increments' shape (..., N, m)."""
    process = np.zeros_like(increments)
    np.cumsum(increments[..., :-1, :], axis=-2, out=process[..., 1:, :])
    return process


def checked_increments(given: ArrayLike, steps: int, components: int) -> Array:
    """Return a user's increments for one path as a float array of shape (steps, components).

    With one component, a vector is accepted too.

    Raises:
        InputError: If they have another shape, or are not finite real numbers.
    """
    try:
        table = np.asarray(given)
    except ValueError:
        raise InputError("increments: the rows differ in length") from None
    if table.dtype.kind not in "iuf":
        raise InputError(f"increments: must be real numbers, not {table.dtype}")
    if table.ndim == 1 and components == 1:
        table = table[:, None]
    if table.shape != (steps, components):
        hint = "; it looks transposed" if table.shape == (components, steps) else ""
        raise InputError(
            f"increments: needs {steps} rows (time.steps) and {components} columns (noise "
            f"components, then any sensors), but has shape {table.shape}{hint}"
        )
    row_is_finite = np.isfinite(table).all(axis=1)
    if not row_is_finite.all():
        first_bad_row = row_is_finite.argmin()
        raise InputError(f"increments: row {first_bad_row + 1} holds NaN or infinity")
    return table.astype(np.float64)
