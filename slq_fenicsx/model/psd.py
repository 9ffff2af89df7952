"""The tabulated power spectral density (PSD) of a disturbance, and its shaping filter.

An argument `key` is that of the disturbance, such as "disturbances[0]".
"""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from slq_fenicsx.model.psd_files import read_psd_file
from slq_fenicsx.runtime import checks
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError, warn
from slq_fenicsx.runtime.parallel import Comm, call_on_root
from slq_fenicsx.signals.fitting import ACCEPTABLE_ERROR_DB, PsdFit, fit_shaping_filter

# A heuristic: a table with this many rows is a measurement, and not a list of break points.
_MIN_MEASURED_ROWS = 30
# Rounded to two digits or more, neighbouring frequencies differ by at most this fraction.
_MAX_ROUNDING_STEP = 0.1
# Steps between frequencies that differ by less than this fraction count as equal.
_STEP_TOLERANCE = 0.01
# Log-log axes have no 0 Hz. A table that starts there reaches down to this fraction of its next
# frequency, which leaves out about as much of the variance between the two.
_LOWEST_FRACTION_OF_NEXT = 1e-2
# It also reaches down to this fraction of its last frequency, to cover any natural frequency.
_LOWEST_FRACTION_OF_LAST = 1e-5
# So many rows in a decade follow a density that is linear in the frequency to within 0.1 dB.
_ROWS_PER_DECADE = 8
# If the filter's RMS exceeds the table's by this factor, the tails hold most of the variance.
_MAX_RMS_RATIO = math.sqrt(2)


def as_psd_table(key: str, given: Any, column: Any = None) -> Array:
    """Validate a one-sided PSD, given as rows or as the name of a file.

    Args:
        key: The key of the disturbance, for messages.
        given: The disturbance's `spectrum`.
        column: The heading of the densities in the file, or their column's number from 1.

    Returns:
        Rows of a frequency in Hz and a PSD, shape (rows, 2). All entries are positive, and the
        frequencies ascend strictly. Such a table is returned as it is.
    """
    if isinstance(given, str | os.PathLike):
        if column is not None and not isinstance(column, str):
            column = checks.integer(f"{key}.column", column, 1)
        given = read_psd_file(key, Path(given), column)
    elif column is not None:
        raise InputError(f"{key}.column: chooses a column of a file, but the spectrum is no file")

    where = f"{key}.spectrum"
    table = _merge_repeated_frequencies(where, _checked_rows(where, given))
    if len(table) < 2:
        raise InputError(f"{where}: must have two or more different frequencies")
    return _replace_zero_frequency(table) if table[0, 0] == 0 else table


def fit_psd(key: str, given: Any, comm: Comm, column: Any = None) -> PsdFit:
    """Fit a shaping filter to a tabulated PSD, and warn if it does not represent the table.

    Collective: the root rank reads and fits, so that all ranks get the same filter.
    """
    table = call_on_root(comm, lambda: as_psd_table(key, given, column))
    # The fit is cached, so its argument must be hashable.
    fit = call_on_root(comm, lambda: fit_shaping_filter(tuple(map(tuple, table.tolist()))))
    rms = fit.filter.rms()
    comparison = f"its RMS is {rms:.4g} for the table's {fit.table_rms:.4g}"
    if fit.error_db > ACCEPTABLE_ERROR_DB:
        warn(
            f"{key}.spectrum: the fitted filter of order {fit.filter.order} is off by up to "
            f"{fit.error_db:.2g} dB, and {comparison}; smooth the table, or give its sharp peaks "
            "as tones"
        )
    elif rms > _MAX_RMS_RATIO * fit.table_rms:
        warn(
            f"{key}.spectrum: most of the fitted filter's variance lies beyond the table's ends, "
            f"and {comparison}; add rows that say how the density falls, or give a narrow band as "
            "a filter"
        )
    return fit


def _checked_rows(where: str, given: Any) -> Array:
    """Return the rows as an array, if the densities are positive and no frequency descends."""
    try:
        table = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        table = None
    if table is None or table.ndim != 2 or table.shape[1] != 2 or len(table) < 2:
        raise InputError(
            f"{where}: must be two or more rows of a frequency and a density, or a file"
        )

    frequencies, densities = table.T
    is_positive = (frequencies > 0) & (densities > 0)
    is_at_zero = (frequencies == 0) & (densities >= 0)
    is_valid_row = (is_positive | is_at_zero) & np.isfinite(table).all(axis=1)
    if not is_valid_row.all():
        row = is_valid_row.argmin()
        raise InputError(
            f"{where}: row {row + 1} is {table[row].tolist()}, but both must be positive, except "
            "at 0 Hz. Give a one-sided density, not in dB, and leave out rows where it is 0"
        )

    is_descending = np.diff(frequencies) < 0
    if is_descending.any():
        row = is_descending.argmax() + 1
        raise InputError(
            f"{where}: the frequencies must be ascending, but row {row + 1} has "
            f"{frequencies[row]:g} after {frequencies[row - 1]:g}. Sort the rows"
        )
    return table


def _merge_repeated_frequencies(where: str, table: Array) -> Array:
    """Average the densities at each frequency that rounding repeats, and refuse a step.

    Rounding repeats a frequency only where the rows are as close as the last digit allows. Between
    distant rows a repeated frequency is a step, and its mean would tilt the lines on both sides.
    """
    frequencies, starts, counts = np.unique(table[:, 0], return_index=True, return_counts=True)
    densities = table[:, 1]
    if len(frequencies) > 1:
        steps = np.diff(frequencies)
        wider_step = np.maximum(np.append(steps, 0), np.append(0, steps))
        rounding_step = _MAX_ROUNDING_STEP * frequencies
        if len(table) >= _MIN_MEASURED_ROWS:
            # With a fixed number of decimals, the lowest frequencies may have only one digit.
            rounding_step = rounding_step.clip(min=steps.min())
        differs = np.maximum.reduceat(densities, starts) > np.minimum.reduceat(densities, starts)
        is_step = differs & (wider_step > (1 + _STEP_TOLERANCE) * rounding_step)
        if is_step.any():
            index = is_step.argmax()
            raise InputError(
                f"{where}: the frequencies must be ascending, but row {starts[index] + 2} repeats "
                f"{frequencies[index]:g} with another density. Give a step two frequencies a "
                "little apart"
            )
    return np.column_stack([frequencies, np.add.reduceat(densities, starts) / counts])


def _replace_zero_frequency(table: Array) -> Array:
    """Replace a first row at 0 Hz by rows that approach it, linearly in the frequency.

    In a measurement, that row holds the signal's mean or what detrending left of it. There the
    next row's density is continued instead.
    """
    zero_density = table[0, 1]
    next_frequency, next_density = table[1]
    if len(table) >= _MIN_MEASURED_ROWS:
        zero_density = next_density
    lowest = min(_LOWEST_FRACTION_OF_NEXT * next_frequency, _LOWEST_FRACTION_OF_LAST * table[-1, 0])
    count = math.ceil(_ROWS_PER_DECADE * math.log10(next_frequency / lowest))
    if zero_density == next_density:
        count = 1
    frequencies = np.geomspace(lowest, next_frequency, count, endpoint=False)
    densities = np.interp(frequencies, [0, next_frequency], [zero_density, next_density])
    return np.vstack([np.column_stack([frequencies, densities]), table[1:]])
