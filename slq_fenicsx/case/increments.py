"""Tables of increments ΔW: delimited text or .npy."""

import csv
import io
import re
import unicodedata
from pathlib import Path

import numpy as np

from slq_fenicsx.runtime import limits
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError, warn
from slq_fenicsx.runtime.text import as_number, could_be_thousands, decode, plain, read_bytes
from slq_fenicsx.system.wiener import checked_increments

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
        table = _text_table(path, decode(f"increments: {path}", content), steps, components)
    return checked_increments(table, steps, components)


def _text_table(path: Path, text: str, steps: int, components: int) -> Array:
    headings, rows = _split_headings(path, _rows(path, text, components), steps, components)
    if len(rows) == steps + 1 and _count_columns(rows[0][1], components):
        headings, rows = rows[0], rows[1:]
    columns = _data_columns(path, rows, components)
    table = _numbers(path, rows, columns)
    if len(columns) == components + 1 and [f"{n:g}" for n in table[:, 0]] in _numberings(steps):
        table, columns = table[:, 1:], columns[1:]
    if headings is None or len(columns) != components:
        return table
    return table[:, _order(path, headings, columns)]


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


def _split_headings(
    path: Path, rows: list[Row], steps: int, components: int
) -> tuple[Row | None, list[Row]]:
    """The line that names the columns, if any, and the rows of numbers."""
    for first, (_, cells) in enumerate(rows):
        numbers = sum(as_number(cell) is not None for cell in cells)
        # A row with some numbers is a title only if the table is long enough without it.
        if numbers >= components or (numbers and len(rows) - first <= steps):
            titles = [row for row in rows[:first] if len(_component_names(row[1])) >= components]
            return (titles[-1] if titles else None), rows[first:]
    raise InputError(f"increments: {path} holds no rows of numbers")


def _count_columns(cells: list[str], components: int) -> bool:
    counted = [cell for cell in cells if cell.isdecimal()]
    return sorted(counted, key=int) in _numberings(components)


def _component_names(cells: list[str]) -> dict[int, tuple[str, int]]:
    """By column, the letters and the number of headings such as dW2 and ΔW_2 (m/s)."""
    names = (unicodedata.normalize("NFKC", cell).lower() for cell in cells)
    found = (re.fullmatch(r"(\D*?)[\W_]*(\d{1,4})\W*(?:[(\[].*)?", name) for name in names)
    return {k: (match[1], int(match[2])) for k, match in enumerate(found) if match}


def _order(path: Path, headings: Row, columns: list[int]) -> list[int]:
    """By the headings where they number the components, and else by position."""
    line, cells = headings
    named, positions = _component_names(cells), list(range(len(columns)))
    # Headings that are split at spaces need not stand above their columns.
    above = [named[k] for k in columns] if named.keys() >= {*columns} else list(named.values())
    if len(above) != len(columns):
        return positions
    families = list(dict.fromkeys(letters for letters, _ in above))
    families.sort(key=lambda letters: "z" in letters)
    order = sorted(positions, key=lambda k: (families.index(above[k][0]), above[k][1]))
    for family in families:
        numbers = sorted(number for letters, number in above if letters == family)
        if order != positions and numbers != list(range(numbers[0] > 0, numbers[-1] + 1)):
            raise InputError(
                f"increments: {path}, line {line}: the headings are out of order, and do not "
                "number the components 1, 2, …; renumber them"
            )
    return order


def _data_columns(path: Path, rows: list[Row], components: int) -> list[int]:
    """Without empty columns, and without surplus ones that hold no number at all."""
    width = max(len(cells) for _, cells in rows)
    columns = [[cells[k] for _, cells in rows if k < len(cells) and cells[k]] for k in range(width)]
    numeric = [k for k, cells in enumerate(columns) if any(as_number(c) is not None for c in cells)]
    filled = [k for k, cells in enumerate(columns) if cells]
    if len(numeric) < components:
        return filled
    if remarks := [str(k + 1) for k in filled if k not in numeric]:
        warn(f"increments: {path.name}: skipping the remarks in column {', '.join(remarks)}")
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


def _numbers(path: Path, rows: list[Row], filled: list[int]) -> Array:
    table = np.empty((len(rows), len(filled)))
    for (line, cells), numbers in zip(rows, table, strict=True):
        for column, k in enumerate(filled):
            cell = cells[k] if k < len(cells) else ""
            if (number := as_number(cell)) is None:
                fault = f"{cell[:40]!r} is not a number" if cell else "a value is missing"
                raise InputError(f"increments: {path}, line {line}, column {k + 1}: {fault}")
            numbers[column] = number

    every = [(line, cell) for line, cells in rows for cell in (cells[k] for k in filled)]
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
