"""Tables of numbers in text, however they were saved."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError, warn
from slq_fenicsx.runtime.text import as_number, could_be_thousands, decode, plain, read_bytes

# Not a spreadsheet's #N/A or #DIV/0!, which stand for a number that is missing.
_COMMENT = re.compile(r'[\s"]*#(?!N/A|[A-Z/0]+[!?])')
# A line's number in the file, and its cells.
type Row = tuple[int, list[str]]


def read_columns(
    key: str, path: Path, limit: int, names: tuple[str, str], first: Sequence[str]
) -> Array:
    """Two columns of any length. A heading that starts with a word of `first` marks the first."""
    where = f"{key}: {path}"
    rows = rows_of(where, decode(where, read_bytes(key, path, limit)), 2)
    counts = [sum(as_number(cell) is not None for cell in cells) for _, cells in rows]
    # A title may hold a number among its words, but a row that starts with one is the table's.
    starts = [
        k for k, (_, cells) in enumerate(rows) if counts[k] > 1 or as_number(cells[0]) is not None
    ]
    if not starts:
        raise InputError(f"{where} holds no rows of numbers")
    # So is one just above that looks like it, but for a spoilt cell.
    start = starts[0]
    start -= bool(start and counts[start - 1] and len(rows[start - 1][1]) == len(rows[start][1]))
    titles = rows[:start]
    rows = rows[start:]
    if [cell for cell in rows[0][1] if cell] == ["0", "1"] and len(rows[0][1]) > 2:
        rows = rows[1:]
    columns = data_columns(where, rows, 2)
    table = numbers(where, rows, columns)
    if len(columns) == 3 and (table[:, 0] - np.arange(len(table)) == (table[0, 0] == 1)).all():
        table = table[:, 1:]
        columns = columns[1:]
    if len(columns) != 2:
        raise InputError(
            f"{where} has {len(columns)} columns, but needs two: {' and '.join(names)}"
        )
    headings = titles[-1][1] if titles and len(titles[-1][1]) > columns[1] else []
    marked = [plain(headings[k]).lower().startswith(tuple(first)) for k in columns if headings]
    return table[:, ::-1] if marked == [False, True] else table


def rows_of(where: str, text: str, components: int) -> list[Row]:
    """Without blank rows and comments."""
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), start=1)
        if re.search(r"[^\s,;|\"'\u200b]", line) and not _COMMENT.match(line)
    ]
    # Titles may hold any punctuation, so the last row with a digit decides.
    sample = next((line for _, line in reversed(lines) if re.search(r"\d", line)), "")
    delimiter = _delimiter(sample, components)
    try:
        return [(number, _cells(line, delimiter)) for number, line in lines]
    except csv.Error as error:
        raise InputError(f"{where} is not a table: {error}") from None


def data_columns(where: str, rows: list[Row], components: int) -> list[int]:
    """Without empty columns, and without surplus ones that hold no number at all."""
    width = max(len(cells) for _, cells in rows)
    columns = [[cells[k] for _, cells in rows if k < len(cells) and cells[k]] for k in range(width)]
    numeric = [k for k, cells in enumerate(columns) if any(as_number(c) is not None for c in cells)]
    filled = [k for k, cells in enumerate(columns) if cells]
    if len(numeric) < components:
        return filled
    if remarks := [str(k + 1) for k in filled if k not in numeric]:
        warn(f"{where}: skipping the remarks in column {', '.join(remarks)}")
    return numeric


def _delimiter(line: str, components: int) -> str | None:
    """None stands for white space."""
    unquoted = re.sub(r'"[^"]*"', "0", line)
    for delimiter in ";\t|":
        if delimiter in (unquoted.strip() if delimiter == "\t" else unquoted):
            return delimiter
    words = line.split()
    decimal_commas = len(words) == components and all(as_number(w) is not None for w in words)
    if decimal_commas and not re.search(r",(\s|$)", line):
        return None
    return "," if "," in unquoted or '"' in line else None


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return line.split()
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip().strip("'") for cell in cells]


def numbers(where: str, rows: list[Row], filled: list[int]) -> Array:
    table = np.empty((len(rows), len(filled)))
    for (line, cells), values in zip(rows, table, strict=True):
        for column, k in enumerate(filled):
            cell = cells[k] if k < len(cells) else ""
            if (number := as_number(cell)) is None:
                fault = f"{cell[:40]!r} is not a number" if cell else "a value is missing"
                raise InputError(f"{where}, line {line}, column {k + 1}: {fault}")
            values[column] = number

    every = [(line, cell) for line, cells in rows for cell in (cells[k] for k in filled)]
    commas, points = ([item for item in every if mark in item[1]] for mark in ",.")
    doubtful = [item for item in commas + points if could_be_thousands(item[1].replace(".", ","))]
    # A mark is doubtful beside the other one, and a comma also if no cell shows what it means.
    if commas and doubtful and (points or doubtful == commas):
        line, cell = doubtful[0]
        raise InputError(
            f"{where}, line {line}: the mark in {plain(cell)!r} could separate "
            "decimals or thousands; use decimal points throughout"
        )
    return table
