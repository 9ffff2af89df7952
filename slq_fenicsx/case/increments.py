"""Tables of increments ΔW: delimited text or .npy."""

import io
import re
import unicodedata
from pathlib import Path

import numpy as np

from slq_fenicsx.runtime import limits
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.tables import Row, data_columns, numbers, rows_of
from slq_fenicsx.runtime.text import as_number, decode, read_bytes
from slq_fenicsx.system.wiener import checked_increments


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
    headings, rows = _split_headings(
        path, rows_of(f"increments: {path}", text, components), steps, components
    )
    if len(rows) == steps + 1 and _count_columns(rows[0][1], components):
        headings = rows[0]
        rows = rows[1:]
    columns = data_columns(f"increments: {path}", rows, components)
    table = numbers(f"increments: {path}", rows, columns)
    if len(columns) == components + 1 and [f"{n:g}" for n in table[:, 0]] in _numberings(steps):
        table = table[:, 1:]
        columns = columns[1:]
    if headings is None or len(columns) != components:
        return table
    return table[:, _order(path, headings, columns)]


def _split_headings(
    path: Path, rows: list[Row], steps: int, components: int
) -> tuple[Row | None, list[Row]]:
    """The line that names the columns, if any, and the rows of numbers."""
    for first, (_, cells) in enumerate(rows):
        count = sum(as_number(cell) is not None for cell in cells)
        # A row with some numbers is a title only if the table is long enough without it.
        if count >= components or (count and len(rows) - first <= steps):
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
    named = _component_names(cells)
    positions = list(range(len(columns)))
    # Headings that are split at spaces need not stand above their columns.
    above = [named[k] for k in columns] if named.keys() >= {*columns} else list(named.values())
    if len(above) != len(columns):
        return positions
    families = list(dict.fromkeys(letters for letters, _ in above))
    families.sort(key=lambda letters: "z" in letters)
    order = sorted(positions, key=lambda k: (families.index(above[k][0]), above[k][1]))
    for family in families:
        own = sorted(number for letters, number in above if letters == family)
        if order != positions and own != list(range(own[0] > 0, own[-1] + 1)):
            raise InputError(
                f"increments: {path}, line {line}: the headings are out of order, and do not "
                "number the components 1, 2, …; renumber them"
            )
    return order


def _numberings(count: int) -> list[list[str]]:
    """A surplus first row or column that only counts is what data frames write, and is dropped."""
    return [[str(first + k) for k in range(count)] for first in (0, 1) if count > 1]
