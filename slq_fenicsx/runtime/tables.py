"""Reading tables of numbers from text, as spreadsheets, pandas or an editor save them.

The delimiter, the decimal mark, title rows and index columns are all recognised by heuristics. What
remains ambiguous is refused. An argument `where` is the start of any message: the key and the file.
"""

import csv
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError, warn
from slq_fenicsx.runtime.text import (
    comma_may_separate_thousands,
    decode_text,
    normalise_typography,
    parse_number,
    read_limited_bytes,
)

# A comment starts with #. A spreadsheet's #N/A or #DIV/0! is none: it stands for a missing number.
_COMMENT = re.compile(r'[\s"]*#(?!N/A|[A-Z/0]+[!?])')
# Any character but white space, delimiters and quotes.
_CONTENT = re.compile(r"[^\s,;|\"'\u200b]")
# A message quotes at most this many characters of a cell.
_QUOTED_LENGTH = 40


class TableRow(NamedTuple):
    """A row of a table: the number of its line in the file, from 1, and the text of its cells."""

    line: int
    cells: list[str]


def read_two_columns(
    key: str, path: Path, max_bytes: int, names: tuple[str, str], first_headings: Sequence[str]
) -> Array:
    """Read a file with two columns of numbers, below any titles and beside any index column.

    Args:
        key: The name by which the user knows the file, for messages.
        path: The file.
        max_bytes: The largest size of the file in bytes.
        names: What the two columns hold, for messages.
        first_headings: Lower-case words with which the first column's heading may start. If only
            the heading of the file's second column does, the columns are swapped.

    Returns:
        The numbers, of shape (rows, 2).
    """
    where = f"{key}: {path}"
    text = decode_text(where, read_limited_bytes(key, path, max_bytes))
    all_rows = split_into_rows(where, text, 2)
    start = _first_data_row(where, all_rows)
    titles = all_rows[:start]
    rows = all_rows[start:]
    if _is_pandas_header(rows[0]):
        rows = rows[1:]

    columns = data_columns(where, rows, 2)
    table = parse_columns(where, rows, columns)
    if len(columns) == 3 and _counts_rows(table[:, 0]):
        table = table[:, 1:]
        columns = columns[1:]
    if len(columns) != 2:
        raise InputError(
            f"{where} has {len(columns)} columns, but needs two: {' and '.join(names)}"
        )
    if titles and _columns_are_swapped(titles[-1].cells, columns, tuple(first_headings)):
        return table[:, ::-1]
    return table


def _first_data_row(where: str, rows: list[TableRow]) -> int:
    """Return the index of the first row that is not a title."""
    for index, row in enumerate(rows):
        # A title may hold one number among its words, but does not start with it.
        if _count_numbers(row) > 1 or parse_number(row.cells[0]) is not None:
            if index > 0 and _is_damaged_data_row(rows[index - 1], len(row.cells)):
                # It is kept, so that its bad cell is reported and the row not silently dropped.
                return index - 1
            return index
    raise InputError(f"{where} holds no rows of numbers")


def _count_numbers(row: TableRow) -> int:
    return sum(1 for cell in row.cells if parse_number(cell) is not None)


def _is_damaged_data_row(row: TableRow, table_width: int) -> bool:
    return _count_numbers(row) > 0 and len(row.cells) == table_width


def _is_pandas_header(row: TableRow) -> bool:
    """Return whether this is ",0,1", which pandas writes above an index and two unnamed columns."""
    filled_cells = [cell for cell in row.cells if cell]
    return filled_cells == ["0", "1"] and len(row.cells) > 2


def _counts_rows(column: Array) -> bool:
    """Return whether a column is 0, 1, 2, … or 1, 2, 3, …"""
    first_index = 1 if column[0] == 1 else 0
    return bool((column - np.arange(len(column)) == first_index).all())


def _columns_are_swapped(headings: list[str], columns: list[int], words: tuple[str, ...]) -> bool:
    """Return whether only the right column's heading starts with one of the words."""
    left, right = columns
    if right >= len(headings):
        return False

    def matches(column: int) -> bool:
        return normalise_typography(headings[column]).lower().startswith(words)

    return matches(right) and not matches(left)


def split_into_rows(where: str, text: str, expected_columns: int) -> list[TableRow]:
    """Split a text into rows of cells, leaving out blank rows and comments.

    The expected number of columns helps to recognise decimal commas.
    """
    lines = {
        number: line
        for number, line in enumerate(text.split("\n"), start=1)
        if _CONTENT.search(line) and not _COMMENT.match(line)
    }
    # Titles may hold any punctuation, so the last row with a digit decides.
    sample = next((line for line in reversed(lines.values()) if re.search(r"\d", line)), "")
    delimiter = _guess_delimiter(sample, expected_columns)
    try:
        return [TableRow(number, _split_cells(line, delimiter)) for number, line in lines.items()]
    except csv.Error as error:
        raise InputError(f"{where} is not a table: {error}") from None


def _guess_delimiter(line: str, expected_columns: int) -> str | None:
    """Return the character that separates the cells of a line, or None for white space."""
    unquoted = re.sub(r'"[^"]*"', "0", line)
    if ";" in unquoted:
        return ";"
    if "\t" in unquoted.strip():
        return "\t"
    if "|" in unquoted:
        return "|"
    # In "0,5 1,5" the commas are decimal marks, but in "0, 5" one is a delimiter.
    words = line.split()
    words_are_the_numbers = len(words) == expected_columns and all(
        parse_number(word) is not None for word in words
    )
    a_word_ends_in_a_comma = re.search(r",(\s|$)", line)
    if words_are_the_numbers and not a_word_ends_in_a_comma:
        return None
    if "," in unquoted or '"' in line:
        return ","
    return None


def _split_cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return line.split()
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip().strip("'") for cell in cells]


def data_columns(where: str, rows: list[TableRow], expected_columns: int) -> list[int]:
    """Return the indices of the columns that hold data.

    Empty columns are left out. Columns without any number are left out with a warning, provided
    that at least `expected_columns` others remain.
    """
    filled = []
    numeric = []
    for column in range(max(len(cells) for _, cells in rows)):
        texts = [cells[column] for _, cells in rows if column < len(cells)]
        if any(texts):
            filled.append(column)
        if any(parse_number(text) is not None for text in texts):
            numeric.append(column)
    if len(numeric) < expected_columns:
        return filled
    skipped = [str(column + 1) for column in filled if column not in numeric]
    if skipped:
        warn(f"{where}: skipping the remarks in column {', '.join(skipped)}")
    return numeric


def parse_columns(where: str, rows: list[TableRow], columns: list[int]) -> Array:
    """Parse the columns with the given indices into an array of shape (rows, columns).

    Raises:
        InputError: If a cell is empty, is no number, or has an ambiguous decimal mark.
    """
    table = np.empty((len(rows), len(columns)))
    for (line, cells), values in zip(rows, table, strict=True):
        for position, column in enumerate(columns):
            cell = cells[column] if column < len(cells) else ""
            number = parse_number(cell)
            if number is None:
                cause = (
                    f"{cell[:_QUOTED_LENGTH]!r} is not a number" if cell else "a value is missing"
                )
                raise InputError(f"{where}, line {line}, column {column + 1}: {cause}")
            values[position] = number
    _refuse_ambiguous_marks(where, rows, columns)
    return table


def _refuse_ambiguous_marks(where: str, rows: list[TableRow], columns: list[int]) -> None:
    """Raise if the mark in a cell such as 1,234 or 1.234 might separate thousands.

    That is so if the table uses both marks, or if it uses commas and no cell shows their meaning.
    """
    located_cells = [(line, cells[column]) for line, cells in rows for column in columns]
    with_comma = [(line, cell) for line, cell in located_cells if "," in cell]
    if not with_comma:
        return
    with_point = [(line, cell) for line, cell in located_cells if "." in cell]
    ambiguous = [
        (line, cell)
        for line, cell in with_comma + with_point
        if comma_may_separate_thousands(cell.replace(".", ","))
    ]
    if ambiguous and (with_point or ambiguous == with_comma):
        line, cell = ambiguous[0]
        raise InputError(
            f"{where}, line {line}: the mark in {normalise_typography(cell)!r} could separate "
            "decimals or thousands; use decimal points throughout"
        )
