"""From a case file and its overrides to plain tables."""

import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import tomli_w

from slq_fenicsx.runtime import limits
from slq_fenicsx.runtime.errors import Complaints, InputError
from slq_fenicsx.runtime.text import decode, read_bytes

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
_REPEATED = ("actuators", "sensors", "disturbances", "goals", "supports", "attachments")
_PLACES = ("point", "region", "boundary", "facets", "on")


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
        if isinstance(value, dict) and not prefix:
            value = _folded(value, complaints, f"{name}.")
        elif isinstance(value, list) and not prefix:
            value = [
                _folded(entry, complaints, f"{name}[{k}].") if isinstance(entry, dict) else entry
                for k, entry in enumerate(value)
            ]
        folded[name] = value
    return folded


def _override(tables: Tables, override: str) -> None:
    key, equals, text = override.partition("=")
    names = [name.strip() for name in re.sub(r"^(\s*\w+)\[(\d+)\]", r"\1.\2", key).split(".", 2)]
    repeated = names[0].lower() in _REPEATED
    if not equals or (len(names) < 2 and not repeated) or not all(names):
        raise InputError(f"--set: {override!r} must look like table.key=value")
    names[:2] = [name.lower() for name in names[:2]]
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        value = text.strip()
    if repeated:
        _override_repeated(tables, [name.lower() for name in names], value)
        return
    table = tables
    for name in names[:-1]:
        if not isinstance(table.get(name), dict):
            table[name] = {}
        table = table[name]
    table[names[-1]] = value
    replaced = {"mesh.file": ("shape", "cells", "size"), "mesh.shape": ("file", "tags")}
    for name in replaced.get(".".join(names), ()):
        table.pop(name, None)


def _override_repeated(tables: Tables, names: list[str], value: Any) -> None:
    """All of the tables, a key in each of them, or a key in one."""
    kind, *inner = names
    if not inner:
        tables[kind] = value
        return
    # Only a patch has keys of its own.
    *inner, last = ".".join(inner).split(".")
    if inner[-1:] == ["patch"]:
        inner, last, value = inner[:-1], "patch", {last: value}
    inner = [*inner, last]
    entries = tables.get(kind, [])
    entries = [
        e for e in (entries if isinstance(entries, list) else [entries]) if isinstance(e, dict)
    ]
    chosen = [entry for k, entry in enumerate(entries) if inner[:-1] in ([], [str(k)])]
    if not chosen or inner[-1].isdecimal():
        raise InputError(
            f"--set: the case has {len(entries)} {kind}. Write {kind}.KEY for all of them, or "
            f"{kind}[0].KEY for the first"
        )
    for entry in chosen:
        if inner[-1] in _PLACES:
            for place in _PLACES:
                entry.pop(place, None)
            if inner[-1] != "point":
                entry.pop("size", None)
        is_patch = isinstance(value, dict) and isinstance(entry.get(last), dict)
        entry[last] = entry[last] | value if is_patch else value
