"""Increments of the Wiener process, shaped (paths, N, m)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError


@dataclass(frozen=True)
class Wiener:
    steps: int
    tau: float
    components: int

    def zeros(self) -> Array:
        """The increments of a path without noise."""
        return np.zeros((self.steps, self.components))

    def draw(self, seed: int, paths: Sequence[int]) -> Array:
        """Path k has a stream of its own, so nothing but the seed and k decides it."""
        increments = np.empty((len(paths), self.steps, self.components))
        for path, table in zip(paths, increments, strict=True):
            stream = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(path,)))
            np.random.Generator(stream).standard_normal(out=table)
        increments *= np.sqrt(self.tau)
        return increments


def wiener_process(increments: Array) -> Array:
    """W(tₙ) for n = 0 … N−1, which holds nothing of ΔWₙ."""
    wiener = np.zeros_like(increments)
    np.cumsum(increments[..., :-1, :], axis=-2, out=wiener[..., 1:, :])
    return wiener


def checked_increments(given: ArrayLike, steps: int, components: int) -> Array:
    """One path's table, shaped (N, m)."""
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
            f"components), but has shape {table.shape}{hint}"
        )
    if not np.isfinite(table).all():
        row = np.isfinite(table).all(axis=1).argmin()
        raise InputError(f"increments: row {row + 1} holds NaN or infinity")
    return table.astype(np.float64)
