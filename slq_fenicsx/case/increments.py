"""Tables of increments ΔW: delimited text or .npy."""

import csv
import io
import re
from pathlib import Path

import numpy as np

from slq_fenicsx import limits
from slq_fenicsx.arrays import Array
from slq_fenicsx.case.text import as_number, could_be_thousands, decode, plain, read_bytes
from slq_fenicsx.errors import InputError
from slq_fenicsx.wiener import checked_increments

# A line's number in the file, and its cells.
type Row = tuple[int, list[str]]


def read_increments(path: Path, steps: int, components: int) -> Array:
    content = read_bytes("increments", path, limits.INCREMENTS_FILE_BYTES)
    if content.startswith(b"\x93NUMPY") or path.suffix.lower() == ".npy":
        try:
            table = np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
        except Exception as error:
            raise InputError(
                f"increments: {path} is not a .npy array of numbers: {error}"
            ) from None
    else:
        rows = _rows(path, decode(f"increments: {path}", content), components)
        if len(rows) == steps + 1 and [c for c in rows[0][1] if c] in _numberings(components):
            rows = rows[1:]
        table = _numbers(path, rows)
        if table.shape[1] == components + 1 and [f"{n:g}" for n in table[:, 0]] in _numberings(
            steps
        ):
            table = table[:, 1:]
    return checked_increments(table, steps, components)


def _rows(path: Path, text: str, components: int) -> list[Row]:
    """The rows from the first one of numbers on, without blank rows and comments."""
    lines = [
        (number, line)
        for number, line in enumerate(text.split("\n"), start=1)
        if re.search(r"[^\s,;|\"'\u200b]", line) and not line.lstrip(' \t"').startswith("#")
    ]
    # Titles may hold any punctuation, so the last row with a digit decides.
    sample = next(
        (line for _, line in reversed(lines) if not re.search("[a-cf-zA-CF-Z]", line)), ""
    )
    delimiter = _delimiter(sample, components)
    try:
        rows = [(number, _cells(line, delimiter)) for number, line in lines]
    except csv.Error as error:
        raise InputError(f"increments: {path} is not a table: {error}") from None
    for first, (_, cells) in enumerate(rows):
        numbers = sum(as_number(cell) is not None for cell in cells)
        if 2 * numbers >= sum(map(bool, cells)) and numbers >= min(components, 2):
            return rows[first:]
    if any(as_number(cell) is not None for _, cells in rows for cell in cells):
        return [row for row in rows if any(as_number(cell) is not None for cell in row[1])]
    raise InputError(f"increments: {path} holds no rows of numbers")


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


def _numbers(path: Path, rows: list[Row]) -> Array:
    width = max(len(cells) for _, cells in rows)
    filled = [k for k in range(width) if any(k < len(cells) and cells[k] for _, cells in rows)]
    table = np.empty((len(rows), len(filled)))
    for (line, cells), numbers in zip(rows, table, strict=True):
        for column, k in enumerate(filled):
            cell = cells[k] if k < len(cells) else ""
            if (number := as_number(cell)) is None:
                fault = f"{cell[:40]!r} is not a number" if cell else "a value is missing"
                raise InputError(f"increments: {path}, line {line}, column {k + 1}: {fault}")
            numbers[column] = number

    commas = [(line, cell) for line, cells in rows for cell in cells if "," in cell]
    points = any("." in cell for _, cells in rows for cell in cells)
    if commas and (points or all(could_be_thousands(cell) for _, cell in commas)):
        line, cell = commas[0]
        raise InputError(
            f"increments: {path}, line {line}: the comma in {plain(cell)!r} could mark decimals or "
            "thousands; use decimal points throughout"
        )
    return table


def _numberings(count: int) -> list[list[str]]:
    """A surplus first row or column that only counts is what data frames write, and is dropped."""
    return [[str(first + k) for k in range(count)] for first in (0, 1) if count > 1]
