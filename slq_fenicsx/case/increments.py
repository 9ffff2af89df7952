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

# Not a spreadsheet's #N/A or #DIV/0!, which stand for a number that is missing.
_COMMENT = re.compile(r'[\s"]*#(?!N/A|[A-Z/0]+[!?])')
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
        rows = _without_headings(path, rows, steps, components)
        if len(rows) == steps + 1 and [c for c in rows[0][1] if c] in _numberings(components):
            rows = rows[1:]
        table = _numbers(path, rows)
        if table.shape[1] == components + 1 and [f"{n:g}" for n in table[:, 0]] in _numberings(
            steps
        ):
            table = table[:, 1:]
    return checked_increments(table, steps, components)


def _rows(path: Path, text: str, components: int) -> list[Row]:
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
        raise InputError(f"increments: {path} is not a table: {error}") from None


def _without_headings(path: Path, rows: list[Row], steps: int, components: int) -> list[Row]:
    """A row with some numbers is a title only if the table is long enough without it."""
    for first, (line, cells) in enumerate(rows):
        numbers = sum(as_number(cell) is not None for cell in cells)
        if numbers >= components or (numbers and len(rows) - first <= steps):
            return rows[first:]
        suffixes = [int(found[0]) for cell in cells if (found := re.search(r"\d{1,4}$", cell))]
        ordered = sorted(suffixes)
        if suffixes != ordered and list(map(str, ordered)) in _numberings(components):
            raise InputError(
                f"increments: {path}, line {line}: the headings are not in the order of the noise "
                "components, but columns are taken by position; reorder them"
            )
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

    every = [(line, cell) for line, cells in rows for cell in cells]
    commas, points = ([item for item in every if mark in item[1]] for mark in ",.")
    doubtful = [item for item in commas + points if could_be_thousands(item[1].replace(".", ","))]
    # A mark is doubtful beside the other one, and a comma also if no cell shows what it means.
    if commas and doubtful and (points or doubtful == commas):
        line, cell = doubtful[0]
        raise InputError(
            f"increments: {path}, line {line}: the mark in {plain(cell)!r} could separate "
            "decimals or thousands; use decimal points throughout"
        )
    return table


def _numberings(count: int) -> list[list[str]]:
    """A surplus first row or column that only counts is what data frames write, and is dropped."""
    return [[str(first + k) for k in range(count)] for first in (0, 1) if count > 1]
