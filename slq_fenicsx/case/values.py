"""The types of a case file's values. Messages start with a colon; the schema adds the key."""

import re
from collections.abc import Callable, Collection
from typing import Annotated, Any

from pydantic import BeforeValidator

from slq_fenicsx.model.expressions.parse import parse
from slq_fenicsx.model.expressions.tree import evaluate, is_condition
from slq_fenicsx.model.fields.formula import formula_variables
from slq_fenicsx.model.filters import as_filter
from slq_fenicsx.model.regions import is_tag_name
from slq_fenicsx.runtime import checks
from slq_fenicsx.runtime.errors import Complaints, InputError
from slq_fenicsx.runtime.text import UNDECODED, as_number, could_be_thousands, plain

type Reader = Callable[[Any], Any]

_SWITCHES = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(
    ("false", "no", "off", "0"), False
)


def text(value: object) -> str:
    if not isinstance(value, str):
        raise InputError(f": must be text in quotes, not {value!r}")
    if re.search(f"[{UNDECODED}\0\ud800-\udfff]", value):
        raise InputError(": holds a character in an unknown encoding; save the file as UTF-8")
    return value


def number(value: object) -> float:
    """Also from text such as "1e-2", "0,5" or "2*pi"."""
    if isinstance(value, str):
        if could_be_thousands(value):
            raise InputError(f": the comma in {value!r} could mark decimals or thousands")
        literal = as_number(text(value))
        value = float(evaluate(parse("", value, ()), {})) if literal is None else literal
    return checks.number("", value)


def positive(value: object) -> float:
    return checks.positive("", number(value))


def not_negative(value: object) -> float:
    return checks.not_negative("", number(value))


def whole(least: int, most: float = float("inf")) -> Reader:
    def read(value: object) -> int:
        if isinstance(value, str) and value.strip().isdecimal() and len(value) < 100:
            value = int(value)
        return checks.integer("", value if isinstance(value, int) else number(value), least, most)

    return read


def choice(choices: Collection[str]) -> Reader:
    def read(value: object) -> str:
        checks.one_of("", word := plain(text(value)).lower(), choices)
        return word

    return read


def switch(value: object) -> bool:
    if (word := plain(str(value)).lower()) not in _SWITCHES:
        raise InputError(f": must be true or false, not {value!r}")
    return _SWITCHES[word]


def expression(*, timed: bool = False, components: int = 0) -> Reader:
    def read(value: object) -> float | str:
        if not isinstance(value, str) or as_number(value) is not None:
            if not isinstance(value, str | int | float):
                raise InputError(f": must be a number or an expression in quotes, not {value!r}")
            return number(value)
        parse("", text(value), formula_variables(timed=timed, components=components))
        return value

    return read


def one_or_list(read_one: Reader) -> Reader:
    def read(value: object) -> Any:
        if not isinstance(value, list):
            return read_one(value)
        complaints = Complaints()
        items = []
        for index, item in enumerate(value):
            try:
                items.append(read_one(item))
            except InputError as error:
                for line in str(error).splitlines():
                    complaints.add(f"[{index}]{line}")
        complaints.raise_any()
        return items

    return read


def tables(value: object) -> Any:
    """[[name]], which may be repeated. A single [name] means the same as one of those."""
    if isinstance(value, dict):
        return [value] if value else []
    if not isinstance(value, list):
        raise InputError(": must be tables in double brackets, one for each device")
    return value


def name(value: object) -> str:
    return str(value) if type(value) is int else text(value)


def file_names(value: object) -> Any:
    return one_or_list(text)(value if isinstance(value, list) else [value])


def _tag(value: Any) -> str | int:
    return text(value) if isinstance(value, str) else whole(-(2**63))(value)


def region(value: object) -> Any:
    if not isinstance(value, str) or is_tag_name(value):
        return one_or_list(_tag)(value)
    if not is_condition(parse("", text(value), formula_variables())):
        raise InputError(": must be a condition such as x < 0.5, or a list of tags")
    return value


def medium(check: Callable[[str, object], float]) -> Reader:
    """An expression, or a table of them by cell tags."""

    def read(value: object) -> Any:
        if isinstance(value, dict):
            return {text(tag): expression()(field) for tag, field in value.items()}
        field = expression()(value)
        return field if isinstance(field, str) else check("", field)

    return read


def point(value: object) -> Any:
    return one_or_list(number)(value if isinstance(value, list) else [value])


def point_or_tag(value: object) -> Any:
    try:
        return point(value)
    except InputError:
        if isinstance(
            label := value[0] if isinstance(value, list) and len(value) == 1 else value, str
        ):
            return text(label)
        raise


def rational(value: object) -> float | str:
    if not isinstance(value, str) or as_number(value) is not None:
        return number(value)
    as_filter("", text(value))
    return value


def rows_or_file(value: object) -> Any:
    return text(value) if isinstance(value, str) else one_or_list(one_or_list(number))(value)


def lower_keys(value: object) -> Any:
    if not isinstance(value, dict):
        return value
    if len(folded := {key.strip().lower(): item for key, item in value.items()}) < len(value):
        raise InputError(": has a key twice, in different letter case")
    return folded


def points(value: object) -> list[list[float]]:
    if not isinstance(value, list):
        raise InputError(": must be a list of points, such as [[0.5, 0.5]]")
    rows = one_or_list(one_or_list(number))(value)
    return [row if isinstance(row, list) else [row] for row in rows]


Number = Annotated[float, BeforeValidator(number)]
Name = Annotated[str, BeforeValidator(name)]
Positive = Annotated[float, BeforeValidator(positive)]
NotNegative = Annotated[float, BeforeValidator(not_negative)]
Switch = Annotated[bool, BeforeValidator(switch)]
FileName = Annotated[str, BeforeValidator(text)]
SpaceField = Annotated[float | str, BeforeValidator(expression())]
TimeField = Annotated[float | str, BeforeValidator(expression(timed=True))]
Region = Annotated[str | int | list[str | int], BeforeValidator(region)]
