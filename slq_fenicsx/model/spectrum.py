"""A disturbance's table of spectral density."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from slq_fenicsx.runtime import limits
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError, warn
from slq_fenicsx.runtime.parallel import Comm, on_root
from slq_fenicsx.runtime.tables import read_columns
from slq_fenicsx.signals.fitting import CLOSE_ENOUGH, Fit, fitted


def spectrum_table(key: str, given: Any) -> Array:
    """From rows, or from their file."""
    if isinstance(given, str | os.PathLike):
        names = "frequency", "density"
        given = read_columns(key, Path(given), limits.SPECTRUM_FILE_BYTES, names, ("freq", "hz"))
    try:
        table = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        table = np.zeros(0)
    if table.ndim != 2 or table.shape[1] != 2 or len(table) < 2:
        raise InputError(f"{key}: must be two or more rows of a frequency and a density, or a file")
    if len(wrong := np.flatnonzero(~((table > 0) & np.isfinite(table)).all(axis=1))):
        raise InputError(
            f"{key}: row {wrong[0] + 1} is {table[wrong[0]].tolist()}, but both must be positive. "
            "Leave out the frequency 0, and give densities as they are, not in dB"
        )
    if len(wrong := np.flatnonzero(np.diff(table[:, 0]) <= 0)):
        raise InputError(
            f"{key}: the frequencies must be ascending, but row {wrong[0] + 2} has "
            f"{table[wrong[0] + 1, 0]:g} after {table[wrong[0], 0]:g}. Sort the rows, and give a "
            "step two frequencies a little apart"
        )
    return table


def fit_spectrum(key: str, given: Any, comm: Comm) -> Fit:
    table = on_root(comm, lambda: spectrum_table(key, given))
    fit = on_root(comm, lambda: fitted(tuple(map(tuple, table.tolist()))))
    if fit.error > CLOSE_ENOUGH:
        warn(
            f"{key}: the filter of order {fit.filter.order} that stands for it is off by up to "
            f"{fit.error:.2g} dB, and its RMS is {fit.filter.rms():.4g} for the table's "
            f"{fit.table_rms:.4g}; smooth the table, or give its sharp peaks as tones"
        )
    return fit
