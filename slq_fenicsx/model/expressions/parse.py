"""From text to a tree. Python's parser reads the syntax; only whitelisted nodes are kept."""

import ast
import math
import re
import unicodedata
import warnings
from collections.abc import Collection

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
from slq_fenicsx.runtime.errors import InputError, suggestion

_CONSTANTS = {"pi": math.pi, "e": math.e}
_TYPOGRAPHY = str.maketrans(
    {"π": " pi ", "÷": "/", "≤": "<=", "≥": ">=", "≠": "!="}
    | dict.fromkeys("−–‐‑", "-")
    | dict.fromkeys("×·⋅∗", "*")
    | dict.fromkeys("\u200b\ufeff", "")
)
_COMPARISONS: dict[type, str] = {
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}
# For each chain of operators: what it is called, and what its second operator does to an operand.
_CHAINS = (("sum", ast.Add, ast.Sub, "negative"), ("product", ast.Mult, ast.Div, "reciprocal"))
_TOO_DEEP = f"it is nested more than {limits.EXPRESSION_DEPTH} deep, or has too many terms"


class _Refusal(Exception):
    pass


def parse(key: str, text: str, names: Collection[str], blocks: Collection[str] = ()) -> Node:
    """Parse the formula given for `key`, which may use the variables in `names`.

    `blocks` are further functions. They get the variables first, and their caller checks the rest.
    """
    if len(text) > limits.EXPRESSION_LENGTH:
        raise InputError(
            f"{key}: the expression has {len(text):,} characters; "
            f"the limit is {limits.EXPRESSION_LENGTH:,}"
        )
    try:
        return _Converter(names, blocks).convert(_syntax(_as_python(text)), depth=0)
    except _Refusal as refusal:
        shown = text if len(text) <= 60 else text[:57] + "..."
        raise InputError(f"{key}: cannot use {shown!r}: {refusal}") from None


def _as_python(text: str) -> str:
    # Superscripts go first: normalisation would turn x² into x2.
    text = re.sub("[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+", r"^(\g<0>)", text)
    text = unicodedata.normalize("NFKC", text)
    # In print, 2πx is a product. After a division sign or a power it has two readings.
    if not re.search(r"(/|\^|\*\*)\s*[-−]?[\w.]*π\w|(/|\^|\*\*)\s*[-−]?[\w.]+π", text):
        text = re.sub(r"π(?=[\w(])", "π*", re.sub(r"(?<=[\d)])π", "*π", text))
    text = " ".join(text.translate(_TYPOGRAPHY).split())
    if stray := re.search(r"[^A-Za-z0-9_ .,+\-*/^%()<>=!&|]", text):
        raise _Refusal(f"the character {stray[0]!r} has no meaning in an expression")
    if re.search(r"\bT\b", text):
        raise _Refusal("T could be the time or the final time; write t, or the number")
    # As words, & and | bind more loosely than comparisons, which is what people mean.
    text = re.sub(r"\|\|?", " or ", re.sub("&&?", " and ", text))
    return text.lower().replace("^", "**").strip()


def _syntax(text: str) -> ast.expr:
    if not text:
        raise _Refusal("it is empty")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(text, mode="eval").body
    except (RecursionError, MemoryError):
        raise _Refusal(_TOO_DEEP) from None
    except SyntaxError as error:
        if "too many nested" in error.msg:
            raise _Refusal(_TOO_DEEP) from None
        if text.count("(") != text.count(")"):
            raise _Refusal("its parentheses do not match") from None
        raise _Refusal("it is not a formula (a product needs *, as in 2*x)") from None


class _Converter:
    def __init__(self, names: Collection[str], blocks: Collection[str]) -> None:
        self._names = {name.lower(): name for name in names}
        self._blocks = blocks

    def convert(self, syntax: ast.expr, depth: int) -> Node:
        if depth > limits.EXPRESSION_DEPTH:
            raise _Refusal(_TOO_DEEP)
        node = self._node(syntax, depth + 1)
        if not variables(node) and not np.isfinite(value := evaluate(node, {})):
            raise _Refusal(f"a number in it {'overflows' if np.isinf(value) else 'is NaN'}")
        return node

    def _node(self, syntax: ast.expr, depth: int) -> Node:
        def call(function: str, *arguments: ast.expr) -> Call:
            return Call(function, tuple(self.convert(argument, depth) for argument in arguments))

        match syntax:
            case ast.Constant(int() | float() as value):
                return Number(float(value) if value < 1e308 else math.inf)
            case ast.Name(name):
                return self._name(name)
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
            case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult() | ast.Div()):
                return self._chain(syntax, depth)
            case ast.BoolOp(operator, operands):
                return call("and" if isinstance(operator, ast.And) else "or", *operands)
            case ast.Compare(first, operators, rest) if set(map(type, operators)) <= {
                *_COMPARISONS
            }:
                return self._comparisons([first, *rest], operators, depth)
            case ast.Call(ast.Name(name), arguments, []) if name in self._blocks:
                return call(name, *map(ast.Name, self._names), *arguments)
            case ast.Call(ast.Name(name), arguments, []):
                self._check_call(name, len(arguments))
                return call(name, *arguments)
            case ast.Tuple():
                raise _Refusal("a comma only separates arguments; write decimals with a point")
        raise _Refusal("only numbers, variables, operators and known functions are allowed")

    def _chain(self, syntax: ast.BinOp, depth: int) -> Node:
        """Flatten a + b - c, so that a long sum does not count as deep nesting."""
        function, plain, inverse, inversion = next(
            chain for chain in _CHAINS if isinstance(syntax.op, chain[1:3])
        )
        operands: list[Node] = []
        rest: ast.expr = syntax
        while isinstance(rest, ast.BinOp) and isinstance(rest.op, plain | inverse):
            operand = self.convert(rest.right, depth)
            operands.append(operand if isinstance(rest.op, plain) else Call(inversion, (operand,)))
            rest = rest.left
        return Call(function, (self.convert(rest, depth), *reversed(operands)))

    def _comparisons(self, sides: list[ast.expr], operators: list[ast.cmpop], depth: int) -> Node:
        nodes = [self.convert(side, depth) for side in sides]
        # A middle side stands in two tests, so nested chains would double the work at each level.
        if any(isinstance(part, ast.Compare) for side in sides[1:-1] for part in ast.walk(side)):
            raise _Refusal("the middle of a chain like a < b < c cannot hold a comparison")
        tests = zip(operators, nodes, nodes[1:], strict=False)
        return Call("and", tuple(Call(_COMPARISONS[type(op)], (a, b)) for op, a, b in tests))

    def _name(self, name: str) -> Node:
        if name in self._names:
            return Variable(self._names[name])
        if name in _CONSTANTS:
            return Number(_CONSTANTS[name])
        if name in FUNCTIONS or name in self._blocks:
            raise _Refusal(f"{name} is a function; write {name}(...)")
        known = list(self._names.values())
        listed = ", ".join(known if len(known) < 10 else [*known[:6], "...", known[-1]])
        shown = name.upper() if re.fullmatch(r"w\d*", name) else name
        raise _Refusal(f"{shown} is not a variable here; there are {listed} and pi")

    def _check_call(self, name: str, count: int) -> None:
        if name in self._names or name in _CONSTANTS:
            raise _Refusal(f"{name} is not a function (a product needs *, as in {name}*(1+x))")
        if name not in FUNCTIONS:
            raise _Refusal(
                f"unknown function {name}{suggestion(name, [*self._blocks, *FUNCTIONS])}"
            )
        wanted = FUNCTIONS[name][1]
        if count != wanted and (wanted is not None or count < 2):
            raise _Refusal(f"{name} takes {wanted or 'two or more'} argument(s), not {count}")
