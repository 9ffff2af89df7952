"""From a case file and its overrides to plain tables."""

import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import tomli_w

from slq_fenicsx.case.text import decode, read_bytes
from slq_fenicsx.runtime import limits
from slq_fenicsx.runtime.errors import Complaints, InputError

type Tables = dict[str, Any]

_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("“”„", '"')
    | dict.fromkeys("‘’", "'")
    | dict.fromkeys("−–", "-")
    | dict.fromkeys("\xa0\u202f\u2009\u3000", " ")
    | dict.fromkeys("\u200b\ufeff")
)
_BARE_VALUE = re.compile(r"""(\s*[\w.\- ]+=)\s*([^\s"'\[{#][^"'#]*?)\s*(#.*)?""")
_MOST_REPAIRS = 200


def read_tables(path: Path, overrides: Iterable[str], complaints: Complaints) -> Tables:
    text = decode(str(path), read_bytes("case", path, limits.CASE_FILE_BYTES))
    tables = _folded(_parse(path, text), complaints)
    for override in overrides:
        with complaints.gather():
            _override(tables, override)
    return tables


def _parse(path: Path, text: str) -> Tables:
    """Where a line is not TOML but has one plain meaning, take that."""
    lines = text.split("\n")
    for _ in range(_MOST_REPAIRS):
        try:
            return tomllib.loads("\n".join([*lines, ""]))
        except RecursionError:
            raise InputError(f"{path}: its lists are nested too deeply") from None
        except ValueError as error:
            cause = str(error)
            where = re.search(r"at line (\d+)", cause)
            if where is None or (index := int(where[1]) - 1) >= len(lines):
                raise InputError(f"{path}: is not valid TOML: {cause}") from None
            if (repaired := _repair(lines[index])) == lines[index]:
                hint = "; write paths with / or in single quotes" if "\\" in repaired else ""
                cause = f"{cause.partition(' (at')[0]} in {repaired.strip()[:60]!r}{hint}"
                raise InputError(f"{path}, line {index + 1}: not valid TOML: {cause}") from None
            lines[index] = repaired
    raise InputError(f"{path}: is not valid TOML: {cause}")


def _repair(line: str) -> str:
    if (typed := line.translate(_TYPOGRAPHY)) != line:
        return typed
    # An unquoted value is a string, as it is after --set. The schema decides what it means.
    if bare := _BARE_VALUE.fullmatch(line):
        return bare[1] + tomli_w.dumps({"v": bare[2]}).partition("=")[2].rstrip()
    return line


def _folded(tables: Tables, complaints: Complaints, prefix: str = "") -> Tables:
    """With the names of tables and keys in lower case. Deeper names are the user's own."""
    folded: Tables = {}
    for given, value in tables.items():
        if (name := given.strip().lower()) in folded:
            complaints.add(f"{prefix}{name}: is given twice, in different letter case")
        nested = isinstance(value, dict) and not prefix
        folded[name] = _folded(value, complaints, f"{name}.") if nested else value
    return folded


def _override(tables: Tables, override: str) -> None:
    key, equals, text = override.partition("=")
    names = [name.strip() for name in key.split(".", 2)]
    if not equals or len(names) < 2 or not all(names):
        raise InputError(f"--set: {override!r} must look like table.key=value")
    names[:2] = [name.lower() for name in names[:2]]
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        value = text.strip()
    table = tables
    for name in names[:-1]:
        if not isinstance(table.get(name), dict):
            table[name] = {}
        table = table[name]
    table[names[-1]] = value
    replaced = {"mesh.file": ("shape", "cells", "size"), "mesh.shape": ("file", "tags")}
    for name in replaced.get(".".join(names), ()):
        table.pop(name, None)
