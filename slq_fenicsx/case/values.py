"""Readers for the values of a case file, and the pydantic types that are made of them.

A reader takes whatever TOML gave, and returns the value in its normal form or raises `InputError`.
It does not know its key, so its message starts with ":" or with a list index such as "[2]:".
`validation.py` puts the key in front.
"""

import re
from collections.abc import Callable, Collection
from typing import Annotated, Any

from pydantic import BeforeValidator

from slq_fenicsx.model.covariance import EIGENVALUE
from slq_fenicsx.model.expressions.parse import parse
from slq_fenicsx.model.expressions.tree import evaluate, is_condition
from slq_fenicsx.model.fields.formula import formula_variables
from slq_fenicsx.model.filters import as_filter
from slq_fenicsx.model.regions import is_tag_name
from slq_fenicsx.runtime import checks
from slq_fenicsx.runtime.errors import InputError, InputErrorCollector
from slq_fenicsx.runtime.text import (
    REPLACEMENT_CHARACTER,
    comma_may_separate_thousands,
    normalise_typography,
    parse_number,
)

type Reader = Callable[[Any], Any]

_NO_KEY = ""
_TRUE_WORDS = ("true", "yes", "on", "1")
_FALSE_WORDS = ("false", "no", "off", "0")
# `int` raises for a very long string of digits, so one of this length is read as a float.
_TOO_MANY_DIGITS = 100
# The smallest integer of TOML, which has 64 bits.
_SMALLEST_TAG = -(2**63)


def read_text(value: object) -> str:
    """Read a string, and refuse characters that could not be decoded."""
    if not isinstance(value, str):
        raise InputError(f": must be text in quotes, not {value!r}")
    if re.search(f"[{REPLACEMENT_CHARACTER}\0\ud800-\udfff]", value):
        raise InputError(": holds a character in an unknown encoding; save the file as UTF-8")
    return value


def read_number(value: object) -> float:
    """Read a finite number, also from text such as "1e-2", "0,5" or "2*pi"."""
    if not isinstance(value, str):
        return checks.number(_NO_KEY, value)
    if comma_may_separate_thousands(value):
        raise InputError(f": the comma in {value!r} could mark decimals or thousands")
    number = parse_number(read_text(value))
    if number is None:
        constant_formula = parse(_NO_KEY, value, ())
        number = float(evaluate(constant_formula, {}))
    return checks.number(_NO_KEY, number)


def read_positive(value: object) -> float:
    """Read a number that is greater than 0."""
    return checks.positive(_NO_KEY, read_number(value))


def read_non_negative(value: object) -> float:
    """Read a number that is 0 or more."""
    return checks.non_negative(_NO_KEY, read_number(value))


def read_boolean(value: object) -> bool:
    """Read true or false, also from words such as "yes" and "off"."""
    word = normalise_typography(str(value)).lower()
    if word in _TRUE_WORDS:
        return True
    if word in _FALSE_WORDS:
        return False
    raise InputError(f": must be true or false, not {value!r}")


def integer_reader(minimum: int, maximum: float = float("inf")) -> Reader:
    """Make a reader of an integer in a closed range. It also takes "60" and 60.0."""

    def read(value: object) -> int:
        # Digits do not go through a float, which would round a large seed.
        if isinstance(value, str) and value.strip().isdecimal() and len(value) < _TOO_MANY_DIGITS:
            value = int(value)
        if not isinstance(value, int):
            value = read_number(value)
        return checks.integer(_NO_KEY, value, minimum, maximum)

    return read


def choice_reader(choices: Collection[str]) -> Reader:
    """Make a reader of one of the given words, in any letter case."""

    def read(value: object) -> str:
        word = normalise_typography(read_text(value)).lower()
        checks.one_of(_NO_KEY, word, choices)
        return word

    return read


def expression_reader(*, timed: bool = False, components: int = 0) -> Reader:
    """Make a reader of a number or a formula in x, y and z. A formula is checked, and kept as text.

    Args:
        timed: Whether the formula may also use the time t.
        components: The number m of noise components, if it may use i and W1 … Wm.
    """

    def read(value: object) -> float | str:
        if _is_formula(value):
            formula = read_text(value)
            parse(_NO_KEY, formula, formula_variables(timed=timed, components=components))
            return formula
        if not isinstance(value, str | int | float):
            raise InputError(f": must be a number or an expression in quotes, not {value!r}")
        return read_number(value)

    return read


def read_covariance(value: object) -> float | str:
    """Read a number, or a formula in lambda. A formula is checked, and kept as text."""
    if _is_formula(value):
        formula = read_text(value)
        parse(_NO_KEY, formula, [EIGENVALUE])
        return formula
    if not isinstance(value, str | int | float):
        raise InputError(f": must be a number or a formula in lambda in quotes, not {value!r}")
    return read_non_negative(value)


def coefficient_reader(check_number: Callable[[str, object], float]) -> Reader:
    """Make a reader of a material coefficient: an expression, or a table of them by cell tag.

    `check_number` is applied to a plain number. Formulas and tables are checked on the mesh.
    """
    read_expression = expression_reader()

    def read(value: object) -> Any:
        if isinstance(value, dict):
            return {read_text(tag): read_expression(piece) for tag, piece in value.items()}
        expression = read_expression(value)
        if isinstance(expression, str):
            return expression
        return check_number(_NO_KEY, expression)

    return read


def one_or_list(read_item: Reader) -> Reader:
    """Make a reader of one item or a list of items, which reports all bad items together."""

    def read(value: object) -> Any:
        if not isinstance(value, list):
            return read_item(value)
        errors = InputErrorCollector()
        items = []
        for index, item in enumerate(value):
            try:
                items.append(read_item(item))
            except InputError as error:
                for line in str(error).splitlines():
                    errors.add(f"[{index}]{line}")
        errors.raise_if_any()
        return items

    return read


def read_repeated_tables(value: object) -> Any:
    """Read an array of tables, written [[name]]. A single [name] counts as an array of one."""
    if isinstance(value, dict):
        return [value] if value else []
    if not isinstance(value, list):
        raise InputError(": must be tables in double brackets, one for each device")
    return value


def read_inline_table(value: object) -> Any:
    """Put the keys of a nested table in lower case. Anything else is left to pydantic."""
    if not isinstance(value, dict):
        return value
    table = {key.strip().lower(): item for key, item in value.items()}
    if len(table) < len(value):
        raise InputError(": has a key twice, in different letter case")
    return table


def read_name(value: object) -> str:
    """Read the name of a device, which may be an integer without quotes."""
    return str(value) if type(value) is int else read_text(value)


def read_file_names(value: object) -> Any:
    """Read one file name or several, as a list."""
    return one_or_list(read_text)(as_list(value))


def read_region(value: object) -> Any:
    """Read a set of cells or facets: a tag, a list of tags, or a condition such as "x < 0.5"."""
    if not isinstance(value, str) or is_tag_name(value):
        return one_or_list(_read_tag)(value)
    formula = parse(_NO_KEY, read_text(value), formula_variables())
    if not is_condition(formula):
        raise InputError(": must be a condition such as x < 0.5, or a list of tags")
    return value


def read_number_list(value: object) -> Any:
    """Read one number or several, such as the coordinates of a point, as a list."""
    return one_or_list(read_number)(as_list(value))


def read_point_or_tag(value: object) -> Any:
    """Read the coordinates of a point, or else the name of a tag of vertices."""
    try:
        return read_number_list(value)
    except InputError:
        match value:
            case str(tag) | [str(tag)]:
                return read_text(tag)
        raise


def read_points(value: object) -> list[list[float]]:
    """Read a list of points. A plain number in it is a point on the x axis."""
    if not isinstance(value, list):
        raise InputError(": must be a list of points, such as [[0.5, 0.5]]")
    return [as_list(point) for point in _read_rows(value)]


def read_transfer_function(value: object) -> float | str:
    """Read a filter: a gain, or a rational formula in s, which is checked and kept as text."""
    if not _is_formula(value):
        return read_number(value)
    formula = read_text(value)
    as_filter(_NO_KEY, formula)
    return formula


def read_rows_or_file_name(value: object) -> Any:
    """Read a table of numbers, or the name of the file that holds it."""
    return read_text(value) if isinstance(value, str) else _read_rows(value)


def read_column(value: object) -> int | str:
    """Read the heading of a column in a file, or its number from 1."""
    return read_text(value) if isinstance(value, str) else int(integer_reader(1)(value))


def as_list(value: Any) -> list[Any]:
    """Return a list as it is, and put anything else into a list of one."""
    return value if isinstance(value, list) else [value]


def _is_formula(value: object) -> bool:
    return isinstance(value, str) and parse_number(value) is None


def _read_tag(value: object) -> str | int:
    if isinstance(value, str):
        return read_text(value)
    return integer_reader(_SMALLEST_TAG)(value)


def _read_rows(value: object) -> Any:
    read_row = one_or_list(read_number)
    return one_or_list(read_row)(value)


Number = Annotated[float, BeforeValidator(read_number)]
Positive = Annotated[float, BeforeValidator(read_positive)]
NonNegative = Annotated[float, BeforeValidator(read_non_negative)]
NumberList = Annotated[list[float], BeforeValidator(read_number_list)]
Boolean = Annotated[bool, BeforeValidator(read_boolean)]
Name = Annotated[str, BeforeValidator(read_name)]
FileName = Annotated[str, BeforeValidator(read_text)]
Region = Annotated[str | int | list[str | int], BeforeValidator(read_region)]

SpaceExpression = Annotated[float | str, BeforeValidator(expression_reader())]
SpaceTimeExpression = Annotated[float | str, BeforeValidator(expression_reader(timed=True))]

_Piecewise = float | str | dict[str, float | str]
Coefficient = Annotated[_Piecewise, BeforeValidator(coefficient_reader(checks.number))]
PositiveCoefficient = Annotated[_Piecewise, BeforeValidator(coefficient_reader(checks.positive))]
NonNegativeCoefficient = Annotated[
    _Piecewise, BeforeValidator(coefficient_reader(checks.non_negative))
]
