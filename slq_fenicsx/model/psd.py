"""The tabulated power spectral density (PSD) of a disturbance, and its shaping filter."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from slq_fenicsx.runtime import limits
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError, warn
from slq_fenicsx.runtime.parallel import Comm, call_on_root
from slq_fenicsx.runtime.tables import read_two_columns
from slq_fenicsx.signals.fitting import ACCEPTABLE_ERROR_DB, PsdFit, fit_shaping_filter

_COLUMN_NAMES = ("frequency", "density")
# In a file, a heading that starts with one of these marks the column of frequencies.
_FREQUENCY_HEADINGS = ("freq", "hz")


def as_psd_table(key: str, given: Any) -> Array:
    """Validate a one-sided PSD, given as rows or as the name of a file.

    Returns:
        Rows of a frequency in Hz and a PSD, shape (rows, 2). All entries are positive, and the
        frequencies ascend strictly.
    """
    if isinstance(given, str | os.PathLike):
        given = read_two_columns(
            key, Path(given), limits.SPECTRUM_FILE_BYTES, _COLUMN_NAMES, _FREQUENCY_HEADINGS
        )
    try:
        table = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        table = None
    if table is None or table.ndim != 2 or table.shape[1] != 2 or len(table) < 2:
        raise InputError(f"{key}: must be two or more rows of a frequency and a density, or a file")

    is_valid_row = ((table > 0) & np.isfinite(table)).all(axis=1)
    if not is_valid_row.all():
        row = is_valid_row.argmin()
        raise InputError(
            f"{key}: row {row + 1} is {table[row].tolist()}, but both must be positive. "
            "Leave out the frequency 0, and give densities as they are, not in dB"
        )

    frequencies = table[:, 0]
    is_ascending = np.diff(frequencies) > 0
    if not is_ascending.all():
        row = is_ascending.argmin() + 1
        raise InputError(
            f"{key}: the frequencies must be ascending, but row {row + 1} has "
            f"{frequencies[row]:g} after {frequencies[row - 1]:g}. Sort the rows, and give a "
            "step two frequencies a little apart"
        )
    return table


def fit_psd(key: str, given: Any, comm: Comm) -> PsdFit:
    """Fit a shaping filter to a tabulated PSD, and warn if the fit is poor.

    Collective: the root rank reads and fits, so that all ranks get the same filter.
    """
    table = call_on_root(comm, lambda: as_psd_table(key, given))
    # The fit is cached, so its argument must be hashable.
    fit = call_on_root(comm, lambda: fit_shaping_filter(tuple(map(tuple, table.tolist()))))
    if fit.error_db > ACCEPTABLE_ERROR_DB:
        warn(
            f"{key}: the fitted filter of order {fit.filter.order} is off by up to "
            f"{fit.error_db:.2g} dB, and its RMS is {fit.filter.rms():.4g} for the table's "
            f"{fit.table_rms:.4g}; smooth the table, or give its sharp peaks as tones"
        )
    return fit
