"""The option `--set table.key=value`, which changes a case before it is validated."""

import re
import tomllib
from typing import Any

from slq_fenicsx.case.toml import Tables
from slq_fenicsx.case.values import as_list
from slq_fenicsx.runtime.errors import InputError

_REPEATED_TABLES = ("actuators", "sensors", "disturbances", "goals", "supports", "attachments")
# The ways to say where a device is. They exclude each other, so setting one removes the rest.
_LOCATION_KEYS = ("point", "region", "boundary", "facets", "on")
# A mesh is a shape or a file, so setting one removes the keys of the other.
_EXCLUDED_KEYS = {
    "mesh.file": ("shape", "cells", "size"),
    "mesh.shape": ("file", "tags"),
}


def apply_override(tables: Tables, override: str) -> None:
    """Apply one assignment, such as "time.steps=40" or "sensors[0].noise=0.1", in place."""
    dotted_key, equals, text = override.partition("=")
    # sensors[0].noise means sensors.0.noise.
    dotted_key = re.sub(r"^(\s*\w+)\[(\d+)\]", r"\1.\2", dotted_key)
    # A third name may have dots of its own, as the name of a mesh tag can.
    table_name, *keys = (name.strip() for name in dotted_key.split(".", maxsplit=2))
    table_name = table_name.lower()

    is_repeated = table_name in _REPEATED_TABLES
    lacks_key = not keys and not is_repeated
    if not equals or lacks_key or "" in (table_name, *keys):
        raise InputError(f"--set: {override!r} must look like table.key=value")

    value = _parse_value(text)
    if not is_repeated:
        _set_in_table(tables, table_name, keys, value)
    elif keys:
        _set_in_repeated_tables(tables, table_name, ".".join(keys).lower(), value)
    else:
        tables[table_name] = value


def _parse_value(text: str) -> Any:
    """Read the right-hand side as TOML, or else as a string."""
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        return text.strip()
    return value


def _set_in_table(tables: Tables, table_name: str, keys: list[str], value: Any) -> None:
    """Set table.key or table.key.name, and create the tables on the way that are missing."""
    key, *user_names = keys
    # A name below the key, such as a mesh tag, is the user's own and keeps its letter case.
    path = [table_name, key.lower(), *user_names]
    *parents, last = path
    table = tables
    for name in parents:
        if not isinstance(table.get(name), dict):
            table[name] = {}
        table = table[name]
    table[last] = value
    for excluded in _EXCLUDED_KEYS.get(".".join(path), ()):
        table.pop(excluded, None)


def _set_in_repeated_tables(tables: Tables, table_name: str, dotted_key: str, value: Any) -> None:
    """Set a key in every entry, as "noise" does, or in a single one, as "0.noise" does."""
    *selector, key = dotted_key.split(".")
    # Only a patch has keys of its own: patch.young=1 means patch={young=1}, which is merged below.
    if selector and selector[-1] == "patch":
        value = {key: value}
        key = selector.pop()

    entries = [entry for entry in as_list(tables.get(table_name, [])) if isinstance(entry, dict)]
    if selector:
        selected = [entry for index, entry in enumerate(entries) if selector == [str(index)]]
    else:
        selected = entries
    if not selected or key.isdecimal():
        raise InputError(
            f"--set: the case has {len(entries)} {table_name}. Write {table_name}.KEY for all of "
            f"them, or {table_name}[0].KEY for the first"
        )
    for entry in selected:
        _set_in_entry(entry, key, value)


def _set_in_entry(entry: Tables, key: str, value: Any) -> None:
    """Set a key of one device. A location replaces the old one, and a table is merged."""
    if key in _LOCATION_KEYS:
        for location_key in _LOCATION_KEYS:
            entry.pop(location_key, None)
        if key != "point":
            # Only a point has a footprint.
            entry.pop("size", None)
    if isinstance(value, dict) and isinstance(entry.get(key), dict):
        entry[key] = entry[key] | value
    else:
        entry[key] = value
