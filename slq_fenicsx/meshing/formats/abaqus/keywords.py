"""The syntax of an Abaqus deck: keyword lines with parameters, each followed by data lines."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from slq_fenicsx.meshing.records import MeshFileError

# A deck that includes more files than this is taken to include itself.
_MAX_INCLUDED_FILES = 1000
# The keywords whose parameter INPUT names a file that is read in their place, or as their data.
_KEYWORDS_WITH_INPUT = ("INCLUDE", "NODE", "ELEMENT", "NSET", "ELSET")
_COMMA_OUTSIDE_QUOTES = re.compile(r',(?=(?:[^"]*"[^"]*")*[^"]*$)')


@dataclass
class Keyword:
    """A keyword line such as `*Element, type=S4R`, with the data lines that follow it.

    Attributes:
        name: The keyword, in capitals and without blanks or the star.
        parameters: The parameters' values, by their names in capitals and without blanks. A
            parameter without a value has the empty string.
        data_lines: The data lines, without comments and blank lines.
    """

    name: str
    parameters: dict[str, str]
    data_lines: list[str] = field(default_factory=list)

    def rows(self) -> Iterator[list[str]]:
        """Yield the comma-separated fields of each data line, without trailing empty ones."""
        for line in self.data_lines:
            yield _split_fields(line.rstrip(", \t"))

    def check_parameters(self, *supported: str) -> None:
        """Raise `MeshFileError` if there is a parameter other than these and INPUT."""
        unsupported = self.parameters.keys() - {*supported, "INPUT"}
        if unsupported:
            raise MeshFileError(
                f"the parameter {min(unsupported)} of *{self.name} is not supported"
            )


def read_keywords(path: Path, folder: Path) -> list[Keyword]:
    """Parse a deck into its keywords, expanding included files, which are sought in `folder`."""
    keywords: list[Keyword] = []
    # A stack with the next line on top, so that an included file can be pushed onto it.
    pending_lines = _read_lines(path)[::-1]
    included_count = 0
    while pending_lines:
        line = pending_lines.pop()
        if not line.startswith("*"):
            if keywords:
                keywords[-1].data_lines.append(line)
            continue

        # After a comma, the parameters may continue on the next line.
        while line.endswith(",") and pending_lines and pending_lines[-1][0].isalpha():
            line += pending_lines.pop()
        keyword = _parse_keyword_line(line)
        if keyword.name != "INCLUDE":
            keywords.append(keyword)

        input_name = keyword.parameters.get("INPUT")
        if input_name and keyword.name in _KEYWORDS_WITH_INPUT:
            input_path = folder / input_name.replace("\\", "/")
            included_count += 1
            if not input_path.is_file():
                raise MeshFileError(f"*{keyword.name} needs {input_name}, which is missing")
            if included_count > _MAX_INCLUDED_FILES:
                raise MeshFileError(f"*INCLUDE is circular, through {input_name}")
            pending_lines += reversed(_read_lines(input_path))
    return keywords


def parse_floats(row: list[str], count: int) -> list[float]:
    """Parse the first `count` fields, which may have Fortran's exponent D. Missing ones are 0."""
    values = [float(word.upper().replace("D", "E") or 0) for word in row[:count]]
    return values + [0.0] * (count - len(values))


def _read_lines(path: Path) -> list[str]:
    """Return a file's stripped lines, without comments and blank lines."""
    text = path.read_text(encoding="utf-8-sig", errors="replace")
    lines = (line.strip() for line in text.splitlines())
    return [line for line in lines if line and not line.startswith("**")]


def _split_fields(line: str) -> list[str]:
    fields = _COMMA_OUTSIDE_QUOTES.split(line) if '"' in line else line.split(",")
    return [text.strip() for text in fields]


def _parse_keyword_line(line: str) -> Keyword:
    name, *assignments = _split_fields(line.removeprefix("*"))
    parameters = {}
    for assignment in assignments:
        if assignment:
            key, _, value = assignment.partition("=")
            parameters[_normalise_name(key)] = value.strip().strip('"')
    return Keyword(_normalise_name(name), parameters)


def _normalise_name(text: str) -> str:
    """Remove the blanks and letter case that Abaqus ignores in keywords and parameters."""
    return "".join(text.split()).upper()
