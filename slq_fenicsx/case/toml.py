"""A forgiving TOML reader, which turns a case file into plain dictionaries."""

import re
import tomllib
from pathlib import Path
from typing import Any

import tomli_w

from slq_fenicsx.runtime import limits
from slq_fenicsx.runtime.errors import InputError, InputErrorCollector
from slq_fenicsx.runtime.text import decode_text, read_limited_bytes

#: Parsed TOML that has not been validated.
type Tables = dict[str, Any]

# Characters that word processors and PDF files put in place of ASCII.
_TYPOGRAPHY_TO_ASCII = str.maketrans(
    dict.fromkeys("“”„", '"')
    | dict.fromkeys("‘’", "'")
    | dict.fromkeys("−–", "-")
    | dict.fromkeys("\xa0\u202f\u2009\u3000", " ")
    | dict.fromkeys("\u200b\ufeff", None)
)
# A line `key = value  # comment`, whose value is no quoted string, list or inline table.
_UNQUOTED_ASSIGNMENT = re.compile(
    r"""(?P<key_and_equals>\s*[\w.\- ]+=)\s*(?P<value>[^\s"'\[{#][^"'#]*?)\s*(#.*)?"""
)
# The file is parsed again after each repair, so this bounds the time that a bad file can take.
_MAX_REPAIRS = 200
# An error quotes this much of the bad line, to keep the message short.
_QUOTED_CHARACTERS = 60


def read_tables(path: Path, errors: InputErrorCollector) -> Tables:
    """Parse a case file, and put the names of its tables and keys in lower case."""
    content = read_limited_bytes("case", path, limits.CASE_FILE_BYTES)
    tables = _parse_with_repairs(path, decode_text(str(path), content))
    return _lower_case_names(tables, errors)


def _parse_with_repairs(path: Path, text: str) -> Tables:
    """Parse TOML, and repair each invalid line that has only one plausible meaning."""
    lines = text.split("\n")
    for _ in range(_MAX_REPAIRS):
        try:
            return tomllib.loads("\n".join(lines) + "\n")
        except RecursionError:
            raise InputError(f"{path}: its lists are nested too deeply") from None
        except ValueError as error:
            cause = str(error)

        location = re.search(r"at line (\d+)", cause)
        if location is None or int(location[1]) > len(lines):
            break
        line_number = int(location[1])
        line = lines[line_number - 1]
        repaired = _repair_line(line)
        if repaired == line:
            raise _syntax_error(path, line_number, line, cause)
        lines[line_number - 1] = repaired
    raise InputError(f"{path}: is not valid TOML: {cause}")


def _syntax_error(path: Path, line_number: int, line: str, cause: str) -> InputError:
    cause_without_location, _, _ = cause.partition(" (at")
    excerpt = line.strip()[:_QUOTED_CHARACTERS]
    hint = "; write paths with / or in single quotes" if "\\" in line else ""
    return InputError(
        f"{path}, line {line_number}: not valid TOML: {cause_without_location} in {excerpt!r}{hint}"
    )


def _repair_line(line: str) -> str:
    """Replace typographic characters, or else quote a bare value, or else change nothing."""
    retyped = line.translate(_TYPOGRAPHY_TO_ASCII)
    if retyped != line:
        return retyped
    assignment = _UNQUOTED_ASSIGNMENT.fullmatch(line)
    if assignment is None:
        return line
    # An unquoted value is a string, as it is after --set. The schema decides what it means.
    _, _, quoted_value = tomli_w.dumps({"key": assignment["value"]}).partition("=")
    return assignment["key_and_equals"] + quoted_value.rstrip()


def _lower_case_names(tables: Tables, errors: InputErrorCollector, prefix: str = "") -> Tables:
    """Put the names of tables and of their keys in lower case.

    Deeper names, such as mesh tags, are the user's own and keep their case. `prefix` is empty at
    the top level, and such as "time." or "sensors[0]." inside a table.
    """
    is_top_level = not prefix
    lowered: Tables = {}
    for original_name, value in tables.items():
        name = original_name.strip().lower()
        if name in lowered:
            errors.add(f"{prefix}{name}: is given twice, in different letter case")
        lowered[name] = _lower_case_keys(name, value, errors) if is_top_level else value
    return lowered


def _lower_case_keys(name: str, value: Any, errors: InputErrorCollector) -> Any:
    """Put the keys of a top-level table, or of each of an array of tables, in lower case."""
    if isinstance(value, dict):
        return _lower_case_names(value, errors, f"{name}.")
    if not isinstance(value, list):
        return value
    entries = []
    for index, entry in enumerate(value):
        if isinstance(entry, dict):
            entry = _lower_case_names(entry, errors, f"{name}[{index}].")
        entries.append(entry)
    return entries
