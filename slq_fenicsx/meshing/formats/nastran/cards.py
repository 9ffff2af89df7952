"""The syntax: the bulk data as cards, from small, large or free fields."""

import re
from collections.abc import Iterator
from pathlib import Path

from slq_fenicsx.meshing.elements import MeshFileError

#: The name, then the fields. Those beyond the end are blank.
type Card = list[str]

_INCLUDE = re.compile(r"""(?im)^[ \t]*INCLUDE\b[ \t]*(?:'([^']*)'|"([^"]*)"|(\S+)).*$""")
_MAIN_BULK = re.compile(r"BULK(\s+SUPER\s*=?\s*0+)?|SUPER\s*=?\s*0+")
_NUMBER = re.compile(r"\d+|[+-]?(\d+\.\d*|\.\d+)([ED]?[+-]?\d+)?|[+-]?\d+[ED][+-]?\d+|-\d+")
_MOST_NESTING = 10
_PADDING = 24


def read_bulk(path: Path, folder: Path) -> tuple[str, bool]:
    """The bulk data in capitals, and whether ENDDATA closes it. Included files lie in `folder`."""
    text = _with_includes(path, folder, ()).upper()
    deck, *closed = re.split(r"(?m)^[ \t]*ENDDATA", text)
    _, *sections = pieces = re.split(r"(?m)^[ \t]*BEGIN\b([^$\n]*).*$", deck)
    for title in sections[::2]:
        if not _MAIN_BULK.fullmatch(title.strip()):
            raise MeshFileError(
                f"BEGIN {title.strip()} starts a superelement or another model, which is not "
                "supported; export the whole structure as one"
            )
    if not closed and not text.endswith("\n"):
        raise MeshFileError("it is truncated, or not Nastran bulk data: there is no ENDDATA")
    bulk = "\n".join(sections[1::2]) if sections else re.split(r"(?m)^[ \t]*CEND", pieces[0])[-1]
    return bulk, bool(closed)


def _with_includes(path: Path, folder: Path, within: tuple[Path, ...]) -> str:
    def included(statement: re.Match[str]) -> str:
        name = re.sub(r"\s*\n\s*", "", "".join(statement.groups(""))).replace("\\", "/")
        file = next((f for f in (folder / name, path.parent / name) if f.is_file()), None)
        if file is None:
            raise MeshFileError(f"INCLUDE needs {name}, which is missing")
        if file in within or len(within) > _MOST_NESTING:
            raise MeshFileError(f"INCLUDE goes round in a circle through {name}")
        return _with_includes(file, folder, (*within, file))

    return _INCLUDE.sub(included, path.read_text(encoding="utf-8-sig", errors="replace"))


def cards(bulk: str) -> Iterator[Card]:
    lines = [line.partition("$")[0].expandtabs(8) for line in bulk.splitlines()]
    lines = [line for line in lines if line.strip()]
    card: Card = []
    announced = ""
    for line, following in zip(lines, [*lines[1:], ""], strict=False):
        head = _head(line)
        if head and head[0] not in "+*":
            yield from [card + [""] * _PADDING] if card else []
            card = [head.strip(" *")]
        elif announced[1:] and head[1:] and announced[1:] != head[1:]:
            raise MeshFileError(
                f"its line {head} does not follow the card that it continues; sort it"
            )
        fields, announced = _fields(line, 4 if "*" in head else 8, _head(following))
        card += fields if card else []
    yield from [card + [""] * _PADDING] if card else []


def _head(line: str) -> str:
    return (line.partition(",")[0] if "," in line[:10] else line[:8]).strip()


def _fields(line: str, count: int, next_head: str) -> tuple[list[str], str]:
    """A line's data, and the mark with which it announces its continuation."""
    if "," not in line[:10]:
        width = 64 // count
        return [line[k : k + width].strip() for k in range(8, 72, width)], line[72:80].strip()
    fields = [field.strip() for field in line.split(",")[1:]]
    mark = ""
    if len(fields) > count and (fields[-1] == next_head or not _NUMBER.fullmatch(fields[-1])):
        mark = fields.pop()
    return fields + [""] * (-len(fields) % count), mark if mark[:1] in ("+", "*") else ""


def real(field: str) -> float:
    """1.5-3 stands for 1.5E-3."""
    return float(re.sub(r"(?<=[\d.])([+-])", r"E\1", field.replace("D", "E")) or 0)
