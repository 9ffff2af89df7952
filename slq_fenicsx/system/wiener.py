"""Increments of the Wiener process, shaped (paths, N, m). With q sensors, ΔZ follow ΔW."""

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
    sensors: int = 0

    @property
    def columns(self) -> int:
        return self.components + self.sensors

    def zeros(self) -> Array:
        """The increments of a path without noise."""
        return np.zeros((self.steps, self.columns))

    def draw(self, seed: int, paths: Sequence[int]) -> Array:
        """Path k has streams of its own, so nothing but the seed and k decides its ΔW."""
        increments = self._normal(seed, [(path,) for path in paths], self.components)
        if self.sensors:
            own = self._normal(seed, [(path, 1) for path in paths], self.sensors)
            increments = np.concatenate([increments, own], axis=2)
        increments *= np.sqrt(self.tau)
        return increments

    def _normal(self, seed: int, keys: list[tuple[int, ...]], columns: int) -> Array:
        tables = np.empty((len(keys), self.steps, columns))
        for key, table in zip(keys, tables, strict=True):
            stream = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key))
            np.random.Generator(stream).standard_normal(out=table)
        return tables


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
            f"components, then any sensors), but has shape {table.shape}{hint}"
        )
    if not np.isfinite(table).all():
        row = np.isfinite(table).all(axis=1).argmin()
        raise InputError(f"increments: row {row + 1} holds NaN or infinity")
    return table.astype(np.float64)
