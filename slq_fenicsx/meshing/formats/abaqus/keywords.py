"""The syntax: keyword lines with parameters, each followed by data lines."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from slq_fenicsx.meshing.elements import MeshFileError

_MOST_INCLUDES = 1000


@dataclass
class Keyword:
    #: In capitals and without blanks, as are the names of the parameters.
    name: str
    parameters: dict[str, str]
    lines: list[str] = field(default_factory=list)

    def rows(self) -> Iterator[list[str]]:
        return (_fields(line.rstrip(", \t")) for line in self.lines)

    def allow(self, *known: str) -> None:
        if unknown := self.parameters.keys() - {*known, "INPUT"}:
            raise MeshFileError(f"the parameter {min(unknown)} of *{self.name} is not supported")


def read_keywords(path: Path, folder: Path) -> list[Keyword]:
    """With the files that are included, which lie in `folder`."""
    keywords: list[Keyword] = []
    pending = _lines(path)[::-1]
    included = 0
    while pending:
        line = pending.pop()
        if not line.startswith("*"):
            if keywords:
                keywords[-1].lines.append(line)
            continue
        while line.endswith(",") and pending and pending[-1][0].isalpha():
            line += pending.pop()
        keyword = _keyword(line)
        if keyword.name != "INCLUDE":
            keywords.append(keyword)
        if keyword.name in ("INCLUDE", "NODE", "ELEMENT", "NSET", "ELSET") and (
            name := keyword.parameters.get("INPUT")
        ):
            file = folder / name.replace("\\", "/")
            included = included + 1
            if not file.is_file():
                raise MeshFileError(f"*{keyword.name} needs {name}, which is missing")
            if included > _MOST_INCLUDES:
                raise MeshFileError(f"*INCLUDE goes round in a circle through {name}")
            pending += _lines(file)[::-1]
    return keywords


def _lines(path: Path) -> list[str]:
    lines = map(str.strip, path.read_text(encoding="utf-8-sig", errors="replace").splitlines())
    return [line for line in lines if line and not line.startswith("**")]


def _fields(line: str) -> list[str]:
    parts = re.split(r',(?=(?:[^"]*"[^"]*")*[^"]*$)', line) if '"' in line else line.split(",")
    return [part.strip() for part in parts]


def _keyword(line: str) -> Keyword:
    name, *rest = _fields(line[1:])
    pairs = [part.partition("=") for part in rest if part]
    return Keyword(_word(name), {_word(key): value.strip().strip('"') for key, _, value in pairs})


def _word(text: str) -> str:
    return "".join(text.split()).upper()
