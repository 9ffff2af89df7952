"""Parsing of a formula into an expression tree.

The text is normalised to Python's syntax and read by `ast.parse`. Only whitelisted kinds of node
are converted, and nothing is ever compiled or executed.
"""

import ast
import math
import re
import unicodedata
import warnings
from collections.abc import Collection
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from slq_fenicsx.model.expressions.tree import (
    FUNCTIONS,
    Call,
    Node,
    Number,
    Variable,
    evaluate,
    variables,
)
from slq_fenicsx.runtime import limits
from slq_fenicsx.runtime.errors import InputError, spelling_hint

_CONSTANTS = {"pi": math.pi, "e": math.e}
# Symbols that come with formulas pasted from a paper, and their ASCII forms.
_TYPOGRAPHIC_SYMBOLS = str.maketrans(
    {"π": " pi ", "÷": "/", "≤": "<=", "≥": ">=", "≠": "!="}
    | dict.fromkeys("λΛ", " lambda ")
    | dict.fromkeys("−–‐‑", "-")
    | dict.fromkeys("×·⋅∗", "*")
    | dict.fromkeys("\u200b\ufeff", "")
)
# An implicit product with π in a divisor or an exponent: 1/2π could be 1/(2π) or π/2.
_AMBIGUOUS_PRODUCT_WITH_PI = r"(/|\^|\*\*)\s*[-−]?([\w.]*π\w|[\w.]+π)"
_COMPARISONS: dict[type, str] = {
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}
# A literal from here on counts as infinite, since float() raises on an integer beyond its range.
_OVERFLOWING_LITERAL = 1e308
# Messages abbreviate a longer formula, and a longer list of variables, to stay readable.
_MAX_QUOTED_CHARACTERS = 60
_MAX_LISTED_VARIABLES = 9
_TOO_DEEP = f"it is nested more than {limits.EXPRESSION_DEPTH} deep, or has too many terms"


class _OperatorChain(NamedTuple):
    """An associative operator and its inverse, which are flattened into one `Call`.

    Attributes:
        function: The name of that call.
        operator: The class of the operator in Python's syntax tree.
        inverse_operator: The class of its inverse.
        inversion: The function that is applied to the right operand of the inverse.
    """

    function: str
    operator: type[ast.operator]
    inverse_operator: type[ast.operator]
    inversion: str


_SUM = _OperatorChain("sum", ast.Add, ast.Sub, "negative")
_PRODUCT = _OperatorChain("product", ast.Mult, ast.Div, "reciprocal")


class _InvalidFormula(Exception):
    """The reason why a formula is rejected. `parse` adds the key and the formula to it."""


def parse(
    key: str, text: str, names: Collection[str], extra_functions: Collection[str] = ()
) -> Node:
    """Parse a formula into an expression tree.

    Args:
        key: The name of the input, for messages.
        text: The formula.
        names: The variables that it may use.
        extra_functions: Further functions that it may call, such as "lowpass". The variables are
            put before their arguments, so lowpass(100) becomes lowpass(s, 100) and does not look
            constant. The caller must check the other arguments.

    Raises:
        InputError: If the text is not a valid formula.
    """
    if len(text) > limits.EXPRESSION_LENGTH:
        raise InputError(
            f"{key}: the expression has {len(text):,} characters; "
            f"the limit is {limits.EXPRESSION_LENGTH:,}"
        )
    try:
        syntax = _python_syntax_tree(_normalise(text))
        return _SyntaxConverter(names, extra_functions).convert(syntax, depth=0)
    except _InvalidFormula as reason:
        raise InputError(f"{key}: cannot use {_abbreviate(text)!r}: {reason}") from None


def _abbreviate(text: str) -> str:
    if len(text) <= _MAX_QUOTED_CHARACTERS:
        return text
    return text[: _MAX_QUOTED_CHARACTERS - len("...")] + "..."


def _normalise(text: str) -> str:
    """Rewrite mathematical notation as one line of Python, in lower case but for LAMBDA."""
    # Superscripts go first: Unicode normalisation would turn x² into x2.
    text = re.sub("[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+", r"^(\g<0>)", text)
    # It writes ½ with a fraction slash, and the parentheses keep x^½ a square root.
    text = re.sub("[¼-¾⅐-⅞]", r"(\g<0>)", text)
    text = unicodedata.normalize("NFKC", text).replace("\N{FRACTION SLASH}", "/")
    if not re.search(_AMBIGUOUS_PRODUCT_WITH_PI, text):
        # In print, 2πx is a product.
        text = re.sub(r"(?<=[\d)])π", "*π", text)
        text = re.sub(r"π(?=[\w(])", "π*", text)
    text = text.translate(_TYPOGRAPHIC_SYMBOLS)
    text = " ".join(text.split())

    stray = re.search(r"[^A-Za-z0-9_ .,+\-*/^%()<>=!&|]", text)
    if stray:
        raise _InvalidFormula(f"the character {stray.group()!r} has no meaning in an expression")
    if re.search(r"\bT\b", text):
        raise _InvalidFormula("T could be the time or the final time; write t, or the number")

    # As words, & and | bind more loosely than comparisons, which is what people mean.
    text = re.sub("&&?", " and ", text)
    text = re.sub(r"\|\|?", " or ", text)
    # Python reserves the word lambda, but not in upper case, which nothing else is in by now.
    text = re.sub(r"\blambda\b", "LAMBDA", text.lower())
    return text.replace("^", "**").strip()


def _python_syntax_tree(text: str) -> ast.expr:
    if not text:
        raise _InvalidFormula("it is empty")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(text, mode="eval").body
    except (RecursionError, MemoryError):
        raise _InvalidFormula(_TOO_DEEP) from None
    except SyntaxError as error:
        if "too many nested" in error.msg:
            raise _InvalidFormula(_TOO_DEEP) from None
        if text.count("(") != text.count(")"):
            raise _InvalidFormula("its parentheses do not match") from None
        raise _InvalidFormula("it is not a formula (a product needs *, as in 2*x)") from None


def _are_supported_comparisons(operators: list[ast.cmpop]) -> bool:
    return all(type(operator) in _COMPARISONS for operator in operators)


def _contains_comparison(syntax: ast.expr) -> bool:
    return any(isinstance(part, ast.Compare) for part in ast.walk(syntax))


class _SyntaxConverter:
    """Converts Python's syntax tree to an expression tree, and rejects all other syntax."""

    def __init__(self, names: Collection[str], extra_functions: Collection[str]) -> None:
        # The text is in lower case by now, but the tree has the proper spelling, such as W1.
        self._variable_spellings = {name.lower(): name for name in names}
        self._extra_functions = extra_functions

    def convert(self, syntax: ast.expr, depth: int) -> Node:
        """Convert a subtree at the given depth of nesting. Its constant parts must be finite."""
        if depth > limits.EXPRESSION_DEPTH:
            raise _InvalidFormula(_TOO_DEEP)
        node = self._convert_node(syntax, depth + 1)
        if not variables(node):
            value = evaluate(node, {})
            if np.isinf(value):
                raise _InvalidFormula("a number in it overflows")
            if np.isnan(value):
                raise _InvalidFormula("a number in it is NaN")
        return node

    def _convert_node(self, syntax: ast.expr, depth: int) -> Node:
        def call(function: str, *arguments: ast.expr) -> Call:
            return Call(function, tuple(self.convert(argument, depth) for argument in arguments))

        match syntax:
            case ast.Constant(int() | float() as value):
                return Number(float(value) if value < _OVERFLOWING_LITERAL else math.inf)
            case ast.Name(name):
                return self._convert_name(name.lower())
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.convert(operand, depth)
            case ast.UnaryOp(ast.USub(), operand):
                return call("negative", operand)
            case ast.UnaryOp(ast.Not(), operand):
                return call("not", operand)
            case ast.BinOp(left, ast.Pow(), right):
                return call("pow", left, right)
            case ast.BinOp(left, ast.Mod(), right):
                return call("mod", left, right)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self._convert_chain(_SUM, syntax, depth)
            case ast.BinOp(op=ast.Mult() | ast.Div()):
                return self._convert_chain(_PRODUCT, syntax, depth)
            case ast.BoolOp(ast.And(), operands):
                return call("and", *operands)
            case ast.BoolOp(ast.Or(), operands):
                return call("or", *operands)
            case ast.Compare(first, operators, rest) if _are_supported_comparisons(operators):
                return self._convert_comparisons([first, *rest], operators, depth)
            case ast.Call(ast.Name(name), arguments, keywords=[]) if name in self._extra_functions:
                all_variables = [ast.Name(variable) for variable in self._variable_spellings]
                return call(name, *all_variables, *arguments)
            case ast.Call(ast.Name(name), arguments, keywords=[]):
                self._check_call(name.lower(), len(arguments))
                return call(name, *arguments)
            case ast.Tuple():
                raise _InvalidFormula(
                    "a comma only separates arguments; write decimals with a point"
                )
        raise _InvalidFormula("only numbers, variables, operators and known functions are allowed")

    def _convert_chain(self, chain: _OperatorChain, syntax: ast.expr, depth: int) -> Node:
        """Flatten a + b - c or a * b / c, so that a long chain does not count as deep nesting."""
        operators = (chain.operator, chain.inverse_operator)
        # Python nests a chain to the left, so its operands come off from the right.
        operands: list[Node] = []
        while isinstance(syntax, ast.BinOp) and isinstance(syntax.op, operators):
            operand = self.convert(syntax.right, depth)
            if isinstance(syntax.op, chain.inverse_operator):
                operand = Call(chain.inversion, (operand,))
            operands.append(operand)
            syntax = syntax.left
        operands.append(self.convert(syntax, depth))
        return Call(chain.function, tuple(reversed(operands)))

    def _convert_comparisons(
        self, operands: list[ast.expr], operators: list[ast.cmpop], depth: int
    ) -> Node:
        """Convert a < b < c to (a < b) and (b < c)."""
        nodes = [self.convert(operand, depth) for operand in operands]
        # A middle operand occurs twice, so nested chains would double the work at each level.
        if any(_contains_comparison(operand) for operand in operands[1:-1]):
            raise _InvalidFormula("the middle of a chain like a < b < c cannot hold a comparison")
        comparisons = [
            Call(_COMPARISONS[type(operator)], pair)
            for operator, pair in zip(operators, pairwise(nodes), strict=True)
        ]
        return Call("and", tuple(comparisons))

    def _convert_name(self, name: str) -> Node:
        if name in self._variable_spellings:
            return Variable(self._variable_spellings[name])
        if name in _CONSTANTS:
            return Number(_CONSTANTS[name])
        if name in FUNCTIONS or name in self._extra_functions:
            raise _InvalidFormula(f"{name} is a function; write {name}(...)")

        known = list(self._variable_spellings.values())
        if len(known) > _MAX_LISTED_VARIABLES:
            # Only the Wiener processes make it so long: show x, y, z, t, i, W1, ..., Wm.
            known = [*known[:6], "...", known[-1]]
        is_wiener_process = re.fullmatch(r"w\d*", name)
        spelling = name.upper() if is_wiener_process else name
        raise _InvalidFormula(
            f"{spelling} is not a variable here; there are {', '.join(known)} and pi"
        )

    def _check_call(self, name: str, argument_count: int) -> None:
        if name in self._variable_spellings or name in _CONSTANTS:
            raise _InvalidFormula(
                f"{name} is not a function (a product needs *, as in {name}*(1+x))"
            )
        if name not in FUNCTIONS:
            hint = spelling_hint(name, [*self._extra_functions, *FUNCTIONS])
            raise _InvalidFormula(f"unknown function {name}{hint}")
        arity = FUNCTIONS[name].arity
        is_valid = argument_count >= 2 if arity is None else argument_count == arity
        if not is_valid:
            raise _InvalidFormula(
                f"{name} takes {arity or 'two or more'} argument(s), not {argument_count}"
            )
