"""Reading tables of numbers from text, as spreadsheets, pandas or an editor save them.

The delimiter, the decimal mark and columns of remarks are all recognised by heuristics. What
remains ambiguous is refused. An argument `where` is the start of any message: the key and the file.
"""

import csv
import re
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError, warn
from slq_fenicsx.runtime.text import (
    comma_may_separate_thousands,
    normalise_typography,
    parse_number,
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
