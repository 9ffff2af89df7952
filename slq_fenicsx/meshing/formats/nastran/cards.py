"""The syntax of Nastran bulk data: cards in small-field, large-field or free-field format.

A fixed-format line has 80 columns: 8 for the card's name or a continuation mark, 64 for data, and 8
for the mark of the line that continues it. The data are eight small fields, or four large ones if
the line's first field holds a star. A free-field line separates the same fields by commas.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from slq_fenicsx.meshing.records import MeshFileError

_DATA_START_COLUMN = 8
_DATA_END_COLUMN = 72
_LINE_END_COLUMN = 80
_TAB_WIDTH = 8
_SMALL_FIELDS_PER_LINE = 8
_LARGE_FIELDS_PER_LINE = 4
# A line is in free-field format if it has a comma within this many columns.
_FREE_FIELD_COLUMNS = 10
# Blank fields appended to each card, so that any field can be read. CHEXA, the longest, has 22.
_BLANK_FIELD_COUNT = 24
# Includes that are nested more deeply than this are taken to be circular.
_MAX_INCLUDE_DEPTH = 10

_INCLUDE = re.compile(r"""(?im)^[ \t]*INCLUDE\b[ \t]*(?:'([^']*)'|"([^"]*)"|(\S+)).*$""")
_ENDDATA = re.compile(r"(?m)^[ \t]*ENDDATA")
_BEGIN = re.compile(r"(?m)^[ \t]*BEGIN\b([^$\n]*).*$")
_CEND = re.compile(r"(?m)^[ \t]*CEND")
# What follows BEGIN for the main bulk data, which is superelement 0.
_MAIN_BULK_TITLE = re.compile(r"BULK(\s+SUPER\s*=?\s*0+)?|SUPER\s*=?\s*0+")
_NUMBER = re.compile(r"\d+|[+-]?(\d+\.\d*|\.\d+)([ED]?[+-]?\d+)?|[+-]?\d+[ED][+-]?\d+|-\d+")


class NastranCard(NamedTuple):
    """A bulk data entry: its name, and the data fields of all its lines, followed by blank ones."""

    name: str
    fields: list[str]


def read_bulk_data(path: Path, folder: Path) -> tuple[str, bool]:
    """Return a deck's bulk data in capitals, and whether ENDDATA closes it.

    Included files are sought in `folder`, and then beside the file that includes them.
    """
    text = _expand_includes(path, folder, ancestors=()).upper()
    deck, *after_enddata = _ENDDATA.split(text)
    has_enddata = bool(after_enddata)
    preamble, *titles_and_bodies = _BEGIN.split(deck)
    titles = [title.strip() for title in titles_and_bodies[::2]]
    bodies = titles_and_bodies[1::2]
    for title in titles:
        if not _MAIN_BULK_TITLE.fullmatch(title):
            raise MeshFileError(
                f"BEGIN {title} starts a superelement or another model, which is not "
                "supported; export the whole structure as one"
            )
    if not has_enddata and not text.endswith("\n"):
        raise MeshFileError("it is truncated, or not Nastran bulk data: there is no ENDDATA")
    if bodies:
        return "\n".join(bodies), has_enddata
    # Without BEGIN BULK, all that follows the executive control section is bulk data.
    return _CEND.split(preamble)[-1], has_enddata


def _expand_includes(path: Path, folder: Path, ancestors: tuple[Path, ...]) -> str:
    """Return a file's text, with each INCLUDE replaced by the text of the file that it names."""

    def included_text(statement: re.Match[str]) -> str:
        # The name may be quoted in either way or not at all, and may run over several lines.
        name = "".join(statement.groups(default=""))
        name = re.sub(r"\s*\n\s*", "", name).replace("\\", "/")
        candidates = (folder / name, path.parent / name)
        included = next((candidate for candidate in candidates if candidate.is_file()), None)
        if included is None:
            raise MeshFileError(f"INCLUDE needs {name}, which is missing")
        if included in ancestors or len(ancestors) > _MAX_INCLUDE_DEPTH:
            raise MeshFileError(f"INCLUDE is circular, through {name}")
        return _expand_includes(included, folder, (*ancestors, included))

    return _INCLUDE.sub(included_text, path.read_text(encoding="utf-8-sig", errors="replace"))


def parse_cards(bulk_data: str) -> Iterator[NastranCard]:
    """Yield the cards of bulk data. Continuation lines must directly follow their card."""
    lines = []
    for line in bulk_data.splitlines():
        data, _, _comment = line.partition("$")
        if data.strip():
            lines.append(data.expandtabs(_TAB_WIDTH))

    card = None
    expected_mark = ""
    for line, next_line in zip(lines, [*lines[1:], ""], strict=False):
        first_field = _first_field(line)
        starts_card = first_field != "" and not first_field.startswith(("+", "*"))
        if starts_card:
            if card is not None:
                yield _with_blank_fields(card)
            card = NastranCard(first_field.strip(" *"), fields=[])
        else:
            _check_continuation_mark(first_field, expected_mark)

        field_count = _LARGE_FIELDS_PER_LINE if "*" in first_field else _SMALL_FIELDS_PER_LINE
        if _is_free_field(line):
            fields, expected_mark = _split_free_fields(line, field_count, _first_field(next_line))
        else:
            fields, expected_mark = _split_fixed_fields(line, field_count)
        if card is not None:
            card.fields.extend(fields)
    if card is not None:
        yield _with_blank_fields(card)


def parse_real(field: str) -> float:
    """Parse a real field, in which 1.5-3 and 1.5D-3 stand for 1.5E-3. A blank one is 0."""
    with_exponent_letter = re.sub(r"(?<=[\d.])([+-])", r"E\1", field.replace("D", "E"))
    return float(with_exponent_letter or 0)


def _with_blank_fields(card: NastranCard) -> NastranCard:
    return NastranCard(card.name, card.fields + [""] * _BLANK_FIELD_COUNT)


def _check_continuation_mark(mark: str, expected_mark: str) -> None:
    """Refuse a line whose mark is not the announced one. The leading + or * does not count."""
    identifier = mark[1:]
    expected_identifier = expected_mark[1:]
    if identifier and expected_identifier and identifier != expected_identifier:
        raise MeshFileError(f"its line {mark} does not follow the card that it continues; sort it")


def _is_free_field(line: str) -> bool:
    return "," in line[:_FREE_FIELD_COLUMNS]


def _first_field(line: str) -> str:
    """Return the card name or the continuation mark with which a line starts."""
    if _is_free_field(line):
        first_field, _, _ = line.partition(",")
        return first_field.strip()
    return line[:_DATA_START_COLUMN].strip()


def _split_fixed_fields(line: str, field_count: int) -> tuple[list[str], str]:
    """Return a fixed-format line's data fields, and the mark that announces its continuation."""
    width = (_DATA_END_COLUMN - _DATA_START_COLUMN) // field_count
    starts = range(_DATA_START_COLUMN, _DATA_END_COLUMN, width)
    fields = [line[start : start + width].strip() for start in starts]
    return fields, line[_DATA_END_COLUMN:_LINE_END_COLUMN].strip()


def _split_free_fields(line: str, field_count: int, next_mark: str) -> tuple[list[str], str]:
    """Return a free-field line's data fields, and the mark that announces its continuation.

    The fields are padded to a multiple of `field_count`. A surplus last field is a mark if it is
    not a number, or if the next line starts with it, as with "+1". Otherwise it is data.
    """
    _, *fields = (field.strip() for field in line.split(","))
    mark = ""
    if len(fields) > field_count and (fields[-1] == next_mark or not _NUMBER.fullmatch(fields[-1])):
        mark = fields.pop()
    if not mark.startswith(("+", "*")):
        mark = ""
    padding = -len(fields) % field_count
    return fields + [""] * padding, mark
