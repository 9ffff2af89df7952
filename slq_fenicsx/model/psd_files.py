"""Reading a power spectral density (PSD) from a text file, as analysers and spreadsheets save it.

Headings, the column of frequencies and a column that counts the rows are recognised by heuristics.
What remains ambiguous is refused. An argument `where` is the start of any message: key and file.
"""

import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from slq_fenicsx.model import psd_units
from slq_fenicsx.runtime import limits
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError, warn
from slq_fenicsx.runtime.tables import TableRow, data_columns, parse_columns, split_into_rows
from slq_fenicsx.runtime.text import (
    decode_text,
    normalise_typography,
    parse_number,
    read_limited_bytes,
)

_NUMBER_AND_REST = re.compile(r"([+-]?[\d.,]+(?:[eEdD][+-]?\d+)?) *(.*)")
# A word with any units in brackets that follow it: "PSD (g²/Hz)".
_WORD_WITH_BRACKETS = re.compile(r'"[^"]*"|\S+(?: +(?:\(.*?\)(?!\S)|\[.*?\](?!\S)))*')
_COUNTER_HEADING = re.compile(r"|#|i|n|n[or]\.?|id|idx|index|row|line|point|bin|unnamed: 0")
# Up to this many rows, 1, 2, 3, … beside an ascending column is taken to number break points.
_MAX_NUMBERED_BREAK_POINTS = 12


class _Table(NamedTuple):
    """The text of a PSD file, taken apart. Columns count from 0.

    Attributes:
        titles: The titles and comments that are no headings, by the number of their line.
        headings: The heading of each column that has one, followed by any unit below it.
        rows: The rows of numbers, without their units.
        units: For each row, the unit of each cell that has one.
        columns: The columns that hold numbers.
    """

    titles: dict[int, str]
    headings: dict[int, str]
    rows: list[TableRow]
    units: list[dict[int, str]]
    columns: list[int]

    def labels(self, column: int) -> list[str]:
        """Return the column's heading with the cell's own unit, for each row."""
        heading = self.headings.get(column, "")
        return [f"{heading} {units.get(column, '')}".strip() for units in self.units]

    def describe(self, columns: list[int]) -> str:
        """List columns for a message, by their numbers from 1 and their headings."""
        return ", ".join(
            f"{column + 1} ({self.headings[column]!r})"
            if self.headings.get(column)
            else str(column + 1)
            for column in columns
        )


def read_psd_file(key: str, path: Path, column: int | str | None) -> Array:
    """Read the frequencies and one column of densities, and convert their units.

    Args:
        key: The key of the disturbance, for messages.
        path: The file.
        column: The heading of the densities, or their column's number from 1. It may be None if
            the file has only one such column.

    Returns:
        Rows of a frequency in Hz and a one-sided PSD per Hz, shape (rows, 2).
    """
    where = f"{key}.spectrum: {path}"
    content = read_limited_bytes(f"{key}.spectrum", path, limits.SPECTRUM_FILE_BYTES)
    table = _take_apart(where, decode_text(where, content))
    if len(table.columns) < 2:
        raise InputError(f"{where} has 1 column, but needs two: frequency and density")

    frequency_columns, density_columns = _classify_columns(where, table, column is not None)
    if column is not None:
        density = _find_column(f"{key}.column: {path}", table, density_columns, column)
    elif len(density_columns) == 1:
        density = density_columns[0]
    else:
        raise InputError(
            f"{where} has {len(table.columns)} columns; choose the density with {key}.column, "
            f"by its number or heading: {table.describe(density_columns)}"
        )
    # Some analysers give each channel its own frequencies, to its left.
    to_the_left = [index for index in frequency_columns if index < density]
    frequency = max(to_the_left, default=frequency_columns[0])
    return _convert_units(where, table, frequency, density)


def _take_apart(where: str, text: str) -> _Table:
    all_rows = split_into_rows(where, text, 2)
    data_rows = all_rows[_first_data_row(where, all_rows) :]
    rows, units = zip(*map(_separate_units, data_rows), strict=True)
    columns = data_columns(where, list(rows), 2)

    lines = text.split("\n")
    titles = {
        number: line
        for number, line in enumerate(lines[: rows[0].line - 1], start=1)
        if re.search(r"\w", line)
    }
    headings = _pop_headings(titles, data_rows[0], columns)
    return _Table(titles, headings, list(rows), list(units), columns)


def _separate_units(row: TableRow) -> tuple[TableRow, dict[int, str]]:
    """Take the units out of a row. Each follows its number, in the same cell or in the next."""
    cells = list(row.cells)
    units = {}
    for column, cell in enumerate(row.cells):
        if not cell or parse_number(cell) is not None:
            continue
        text = normalise_typography(cell)
        match = _NUMBER_AND_REST.fullmatch(text)
        follows_number = column > 0 and parse_number(row.cells[column - 1]) is not None
        if follows_number and not match and psd_units.is_unit(text):
            cells[column] = ""
            units[column - 1] = text
        elif match and psd_units.is_unit(match[2]):
            cells[column] = match[1]
            units[column] = match[2]
    return TableRow(row.line, cells), units


def _first_data_row(where: str, rows: list[TableRow]) -> int:
    """Return the index of the first row that is neither a title nor a row of headings."""
    for index, row in enumerate(rows):
        if not _is_data_row(row):
            continue
        if index > 0 and _is_damaged_data_row(rows[index - 1], row):
            # It is kept, so that its bad cell is reported and the row not silently dropped.
            return index - 1
        return index
    raise InputError(f"{where} holds no rows of numbers")


def _is_data_row(row: TableRow) -> bool:
    if _is_numbered_heading_row(row):
        return False
    # A title may hold one number among its words, but does not start with it.
    if _count_numbers(row) > 1 or parse_number(row.cells[0]) is not None:
        return True
    bare_row, units = _separate_units(row)
    return 0 in units and _count_numbers(bare_row) > 1


def _is_numbered_heading_row(row: TableRow) -> bool:
    """Return whether the headings are numbers, as in "Hz,1,2" and in pandas' ",0,1"."""
    first, *others = row.cells
    if psd_units.names_frequency(first):
        return True
    return not first and len(others) > 1 and others == [str(n) for n in range(len(others))]


def _is_damaged_data_row(row: TableRow, next_row: TableRow) -> bool:
    if len(row.cells) != len(next_row.cells) or _is_numbered_heading_row(row):
        return False
    if _separate_units(next_row)[1]:
        row = _separate_units(row)[0]
    return _count_numbers(row) > 0


def _count_numbers(row: TableRow) -> int:
    return sum(1 for cell in row.cells if parse_number(cell) is not None)


def _pop_headings(titles: dict[int, str], row: TableRow, columns: list[int]) -> dict[int, str]:
    """Remove the headings from the titles: the last line that fits, or two if it holds units."""
    headings: dict[int, str] = {}
    for number in sorted(titles, reverse=True):
        cells = _split_headings(titles[number], row, columns)
        is_comment = titles[number].lstrip(' "').startswith("#")
        names_frequency = any(map(psd_units.names_frequency, cells.values()))
        # Prose may happen to split into as many parts as there are columns.
        if not cells or ((is_comment or headings) and not names_frequency):
            continue
        # Two lines of units are settings, such as "X unit, kHz" and "Y unit, g²/Hz".
        holds_units = any(psd_units.is_unit(cell.strip("()[]")) for cell in cells.values())
        if headings and holds_units:
            break
        del titles[number]
        headings = {
            column: f"{cell} {headings.get(column, '')}".strip() for column, cell in cells.items()
        }
        if not holds_units:
            break
    return headings


def _split_headings(line: str, row: TableRow, columns: list[int]) -> dict[int, str]:
    """Return a heading for each column, or none if the line does not split into that many."""
    uncommented = re.sub(r"^\s*[#%]+ *(?![,;\t|])", "", line)
    splits = [
        next(csv.reader([uncommented], delimiter=delimiter, skipinitialspace=True))
        for delimiter in ";\t|,"
        if delimiter in uncommented
    ]
    if not splits:
        splits = [re.split(r" {2,}", uncommented.strip()), _WORD_WITH_BRACKETS.findall(uncommented)]
    for split in splits:
        cells = [cell.strip().strip("\"'") for cell in split]
        filled = [cell for cell in cells if cell]
        if len(cells) == len(row.cells):
            return {column: cells[column] for column in columns}
        if len(filled) == len(columns):
            return dict(zip(columns, filled, strict=True))
    return {}


def _classify_columns(where: str, table: _Table, is_chosen: bool) -> tuple[list[int], list[int]]:
    """Return the columns of frequencies, and those of densities. A row counter is in neither.

    `is_chosen` tells whether the user has named the column of densities.
    """
    columns = table.columns
    frequency_columns = [
        column
        for column in columns
        if psd_units.names_frequency(table.headings.get(column, ""))
        or psd_units.is_frequency_unit(table.units[0].get(column, ""))
    ]
    if len(frequency_columns) == len(columns):
        frequency_columns = columns[:1]

    has_counter = len(columns) > 2 and _counts_rows(parse_columns(where, table.rows, columns[:1]))
    if has_counter and not frequency_columns:
        has_counter = _is_counter_and_not_hertz(where, table, is_chosen)
    if has_counter:
        columns = columns[1:]
    frequency_columns = frequency_columns or columns[:1]
    return frequency_columns, [column for column in columns if column not in frequency_columns]


def _counts_rows(values: Array) -> bool:
    """Return whether the values are 0, 1, 2, … or 1, 2, 3, …"""
    first = 1 if values.flat[0] == 1 else 0
    return np.array_equal(values.ravel(), first + np.arange(values.size))


def _is_counter_and_not_hertz(where: str, table: _Table, is_chosen: bool) -> bool:
    """Decide on a first column 1, 2, 3, … where no heading names the frequencies."""
    first, second = table.columns[:2]
    if table.headings and _COUNTER_HEADING.fullmatch(table.headings[first].lower()):
        return True
    values = parse_columns(where, table.rows, [second]).ravel()
    could_be_frequencies = (np.diff(values) >= 0).all() and values[-1] > values[0]
    if not could_be_frequencies:
        return False

    doubt = f"{where}: column {first + 1} could count the rows or hold whole hertz"
    remedy = "write 'Hz' above the frequencies"
    if is_chosen:
        warn(f"{doubt}, and is read as hertz; {remedy}")
        return False
    if len(values) > _MAX_NUMBERED_BREAK_POINTS:
        raise InputError(f"{doubt}; {remedy}, and choose among several densities with `column`")
    warn(f"{doubt}, and is skipped; {remedy}")
    return True


def _find_column(where: str, table: _Table, candidates: list[int], wanted: int | str) -> int:
    """Return the candidate that has this heading, with or without its unit, or this number."""
    matches = []
    if isinstance(wanted, str):
        name = _comparable(wanted)
        headings = {column: _comparable(table.headings.get(column, "")) for column in candidates}
        matches = [column for column in candidates if headings[column] == name] or [
            column for column in candidates if _is_name_with_unit(headings[column], name)
        ]
    if not matches:
        matches = [column for column in candidates if str(column + 1) == str(wanted).strip()]
    if len(matches) != 1:
        amount = "several columns" if matches else "no column"
        raise InputError(
            f"{where} has {amount} {wanted!r} of densities; choose by number or heading from "
            f"{table.describe(candidates)}"
        )
    return matches[0]


def _comparable(heading: str) -> str:
    return " ".join(normalise_typography(heading).casefold().split())


def _is_name_with_unit(heading: str, name: str) -> bool:
    rest = heading.removeprefix(name)
    is_bracketed = rest.lstrip().startswith(("(", "["))
    is_bare_unit = rest.startswith(" ") and psd_units.is_unit(rest.strip())
    return rest != heading and (is_bracketed or is_bare_unit)


def _convert_units(where: str, table: _Table, frequency: int, density: int) -> Array:
    """Parse two columns, and convert them to Hz and a one-sided PSD per Hz."""
    frequencies, densities = parse_columns(where, table.rows, [frequency, density]).T
    frequency_labels = np.array(table.labels(frequency))
    density_labels = np.array(table.labels(density))

    sizes = []
    for label in dict.fromkeys(frequency_labels.tolist()):
        size = psd_units.frequency_unit(f"{where}, column {frequency + 1}", label) or 1.0
        frequencies[frequency_labels == label] *= size
        sizes.append(size)
    # Beside "20 Hz", "2 kHz" is only a shorter way to write a frequency in Hz.
    is_in_hertz = 1.0 in sizes
    for label in dict.fromkeys(density_labels.tolist()):
        rows = density_labels == label
        densities[rows] = psd_units.density_per_hertz(
            f"{where}, column {density + 1}", label, densities[rows], is_in_hertz
        )
    for number, title in table.titles.items():
        psd_units.refuse_units_in_title(
            f"{where}, line {number}", title, str(frequency_labels[0]), str(density_labels[0])
        )
    return np.column_stack([frequencies, densities])
