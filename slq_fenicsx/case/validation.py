"""Validation of a case against its schema, with pydantic's errors reworded as "key: cause"."""

import re
from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from slq_fenicsx.case.schema import TABLE_MODELS, Case, PatchTable
from slq_fenicsx.case.toml import Tables
from slq_fenicsx.model.regions import is_keyword
from slq_fenicsx.runtime.errors import InputErrorCollector, spelling_hint


def validate_case(tables: Tables, errors: InputErrorCollector, timed: bool) -> Case:
    """Turn the plain tables of a case file into a `Case`.

    Args:
        tables: The parsed TOML, with its keys in lower case.
        errors: The errors that were found while it was read.
        timed: Whether the case will be solved over a finite horizon, and so needs [time].

    Raises:
        InputError: With a line for every error, those in `errors` among them.
    """
    # A missing table is validated as an empty one, which gives its defaults or names its keys.
    empty_tables: Tables = {
        name: {} for name, field in Case.model_fields.items() if field.is_required()
    }
    if timed:
        empty_tables["time"] = {}
        _check_control_weight(tables, errors)
    if "plate" in tables and "beam" in tables:
        errors.add("plate, beam: give one or the other")
    try:
        case = Case.model_validate(empty_tables | tables)
    except ValidationError as error:
        for detail in error.errors():
            for line in _error_lines(detail):
                errors.add(line)
    errors.raise_if_any()
    return case


def _check_control_weight(tables: Tables, errors: InputErrorCollector) -> None:
    """Add an error for a missing cost.alpha, unless the case might do without it."""
    control = tables.get("control", {})
    may_lack_control = isinstance(control, dict) and is_keyword(control.get("region"), "none")
    if tables.get("actuators") or may_lack_control:
        # The checked problem decides: limits may replace α, and "none" may be the name of a tag.
        return
    cost = tables.get("cost", {})
    if isinstance(cost, dict) and "alpha" not in cost:
        errors.add("cost.alpha: is required")


def _error_lines(detail: Mapping[str, Any]) -> list[str]:
    """Reword one of pydantic's errors, whose location is such as ("sensors", 0, "noise")."""
    table, *inner_keys = detail["loc"]
    is_repeated = bool(inner_keys) and isinstance(inner_keys[0], int)
    entry = table
    if is_repeated:
        index, *inner_keys = inner_keys
        entry = f"{table}[{index}]"
    # Only a patch has keys of its own. Anything deeper names a member of a union of types.
    depth = 2 if inner_keys[:1] == ["patch"] else 1
    key = ".".join([entry, *map(str, inner_keys[:depth])])

    match detail["type"]:
        case "missing":
            return [f"{key}: is required"]
        case "extra_forbidden":
            kind = "key" if "." in key else "table"
            return [f"{key}: is not a known {kind}{_hint_for_unknown_key(key)}"]
        case "model_type" if inner_keys:
            return [f"{key}: must be a table, as in patch = {{ thickness = 2e-4, ... }}"]
        case "model_type":
            header = f"[[{table}]]" if is_repeated else f"[{table}]"
            return [f"{key}: must be a table, written {header}"]
        case "value_error":
            lines = str(detail["ctx"]["error"]).splitlines()
            return [_with_key(key, line) for line in lines]
    return [f"{key}: {detail['msg']}"]


def _with_key(key: str, line: str) -> str:
    """Put the key in front of a validator's message, unless that already names one."""
    lacks_key = line.startswith((":", ".", "["))
    return key + line if lacks_key else line


def _hint_for_unknown_key(key: str) -> str:
    """Return the end of the message: what may have been meant, or else what is allowed there."""
    key_without_index = re.sub(r"\[\d+\]", "", key)
    table, _, name = key_without_index.rpartition(".")
    if table.endswith(".patch"):
        patch_keys = PatchTable.model_fields
        return spelling_hint(name, patch_keys) or f"; it has {', '.join(patch_keys)}"
    if not table and f"{name}s" in TABLE_MODELS:
        return f"; did you mean [[{name}s]]?"

    keys_elsewhere = [
        f"{other_table}.{name}"
        for other_table, model in TABLE_MODELS.items()
        if name in model.model_fields
    ]
    if keys_elsewhere:
        return f"; did you mean {' or '.join(keys_elsewhere)}?"
    if not table:
        return spelling_hint(name, TABLE_MODELS) or f"; there are {', '.join(TABLE_MODELS)}"
    # A quoted key with a dot in it makes `table` a name that the schema does not have.
    table_keys = list(TABLE_MODELS[table].model_fields) if table in TABLE_MODELS else []
    return spelling_hint(name, table_keys) or f"; [{table}] has {', '.join(table_keys)}"
