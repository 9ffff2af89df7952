"""Reading the Wiener increments ΔW of one path, from delimited text or a .npy file."""

import io
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime import limits
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.tables import TableRow, data_columns, parse_columns, split_into_rows
from slq_fenicsx.runtime.text import decode_text, parse_number, read_limited_bytes
from slq_fenicsx.system.wiener import checked_increments

_NPY_SIGNATURE = b"\x93NUMPY"
# Letters, a number, and perhaps a unit in brackets: "dw2" or "δw_2 (m/s)".
_NUMBERED_HEADING = re.compile(r"(?P<letters>\D*?)[\W_]*(?P<number>\d{1,4})\W*(?:[(\[].*)?")


class _ComponentHeading(NamedTuple):
    """A column heading that numbers a noise component: "dW2" has the letters "dw" and number 2."""

    letters: str
    number: int


def read_increments(path: Path, steps: int, components: int) -> Array:
    """Read a table of increments with shape (steps, components).

    `components` counts the increments ΔW of the process noise and ΔZ of the sensors together.
    """
    where = f"increments: {path}"
    content = read_limited_bytes("increments", path, limits.INCREMENTS_FILE_BYTES)
    if content.startswith(_NPY_SIGNATURE) or path.suffix.lower() == ".npy":
        table = _parse_npy(where, content)
    else:
        table = _parse_text(where, decode_text(where, content), steps, components)
    return checked_increments(table, steps, components)


def _parse_npy(where: str, content: bytes) -> Array:
    try:
        return np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
    except Exception as error:
        raise InputError(f"{where} is not a .npy array of numbers: {error}") from None


def _parse_text(where: str, text: str, steps: int, components: int) -> Array:
    """Parse delimited text, and sort its columns by their headings. `where` starts each message.

    Data frames write a first row and a first column that only count. Either one is dropped if the
    table would be too large with it.
    """
    rows = split_into_rows(where, text, components)
    headings, rows = _split_headings(where, rows, steps, components)
    if len(rows) == steps + 1 and _row_counts_columns(rows[0], components):
        headings = rows[0]
        rows = rows[1:]

    columns = data_columns(where, rows, components)
    table = parse_columns(where, rows, columns)
    if len(columns) == components + 1:
        first_column = [f"{value:g}" for value in table[:, 0]]
        if _is_counting(first_column, steps):
            table = table[:, 1:]
            columns = columns[1:]

    if headings is None or len(columns) != components:
        return table
    return table[:, _column_order(where, headings, columns)]


def _split_headings(
    where: str, rows: list[TableRow], steps: int, components: int
) -> tuple[TableRow | None, list[TableRow]]:
    """Return the last title row that numbers all components, if any, and the rows of numbers."""
    first_data_row = _find_first_data_row(where, rows, steps, components)
    headings = None
    for title in rows[:first_data_row]:
        if len(_component_headings(title.cells)) >= components:
            headings = title
    return headings, rows[first_data_row:]


def _find_first_data_row(where: str, rows: list[TableRow], steps: int, components: int) -> int:
    for index, row in enumerate(rows):
        numeric_cells = [cell for cell in row.cells if parse_number(cell) is not None]
        if len(numeric_cells) >= components:
            return index
        # A row with too few numbers is a title only if the table is long enough without it.
        if numeric_cells and len(rows) - index <= steps:
            return index
    raise InputError(f"{where} holds no rows of numbers")


def _row_counts_columns(row: TableRow, components: int) -> bool:
    """Tell whether the integers in a row number the components, in any order."""
    integers = [cell for cell in row.cells if cell.isdecimal()]
    return _is_counting(sorted(integers, key=int), components)


def _is_counting(cells: list[str], count: int) -> bool:
    """Tell whether the cells read 0 … count − 1 or 1 … count. A single cell proves nothing."""
    if count <= 1:
        return False
    from_zero = [str(number) for number in range(count)]
    from_one = [str(number) for number in range(1, count + 1)]
    return cells in (from_zero, from_one)


def _component_headings(cells: list[str]) -> dict[int, _ComponentHeading]:
    """Return the cells that number a component, by their column."""
    headings = {}
    for column, cell in enumerate(cells):
        # NFKC turns subscripts into plain digits.
        match = _NUMBERED_HEADING.fullmatch(unicodedata.normalize("NFKC", cell).lower())
        if match:
            headings[column] = _ComponentHeading(match["letters"], int(match["number"]))
    return headings


def _column_order(where: str, heading_row: TableRow, columns: list[int]) -> list[int]:
    """Return the permutation that sorts the data columns into W1, W2, …, Z1, Z2, ….

    It is the identity unless every column has a numbered heading.
    """
    heading_by_column = _component_headings(heading_row.cells)
    identity = list(range(len(columns)))
    if all(column in heading_by_column for column in columns):
        headings = [heading_by_column[column] for column in columns]
    else:
        # Headings that were split at spaces need not stand above their columns.
        headings = list(heading_by_column.values())
    if len(headings) != len(columns):
        return identity

    # Headings with the same letters form a family. That of the sensors' noise Z comes last.
    families = list(dict.fromkeys(heading.letters for heading in headings))
    families.sort(key=lambda letters: "z" in letters)
    sort_keys = [(families.index(heading.letters), heading.number) for heading in headings]
    order = sorted(identity, key=lambda position: sort_keys[position])

    if order != identity and not all(_is_consecutive(family, headings) for family in families):
        raise InputError(
            f"{where}, line {heading_row.line}: the headings are out of order, and do not "
            "number the components 1, 2, …; renumber them"
        )
    return order


def _is_consecutive(family: str, headings: list[_ComponentHeading]) -> bool:
    """Tell whether the headings with these letters count from 0 or 1, without gap or repeat."""
    family_numbers = sorted(heading.number for heading in headings if heading.letters == family)
    start = 0 if family_numbers[0] == 0 else 1
    return family_numbers == list(range(start, start + len(family_numbers)))
