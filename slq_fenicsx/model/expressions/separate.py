"""Write an expression as Σ a(t) f(x), so that a few shapes are projected instead of every step."""

from collections import defaultdict

from slq_fenicsx.model.expressions.tree import SPACE, Call, Node, Number, variables

_ONE = Number(1.0)
_MOST_TERMS = 32

type Term = tuple[Node, Node]


def separate(node: Node) -> list[Term] | None:
    """Pairs of a factor in t and W with a factor in space, or None if there is no short sum."""
    names = variables(node) - {"i"}
    if names <= SPACE:
        return [(_ONE, node)]
    if not names & SPACE:
        return [(node, _ONE)]
    if not isinstance(node, Call):
        return None
    parts = [part for argument in node.arguments if (part := separate(argument)) is not None]
    if len(parts) < len(node.arguments):
        return None
    match node.function, parts:
        case "sum", _:
            return _sum([term for part in parts for term in part])
        case "product", _:
            return _product(parts)
        case "negative", [terms]:
            return [(in_time, Call("negative", (in_space,))) for in_time, in_space in terms]
        case "reciprocal", [[(in_time, in_space)]]:
            return [(Call("reciprocal", (in_time,)), Call("reciprocal", (in_space,)))]
    return None


def _sum(terms: list[Term]) -> list[Term] | None:
    shapes: dict[Node, list[Node]] = defaultdict(list)
    for in_time, in_space in terms:
        shapes[in_time].append(in_space)
    if len(shapes) > _MOST_TERMS:
        return None
    return [(in_time, Call("sum", tuple(parts))) for in_time, parts in shapes.items()]


def _product(parts: list[list[Term]]) -> list[Term] | None:
    choices: list[tuple[Term, ...]] = [()]
    for part in parts:
        choices = [(*choice, term) for choice in choices for term in part]
        if len(choices) > _MOST_TERMS:
            return None
    return [
        (_multiply([term[0] for term in choice]), _multiply([term[1] for term in choice]))
        for choice in choices
    ]


def _multiply(factors: list[Node]) -> Node:
    needed = [factor for factor in factors if factor != _ONE] or [_ONE]
    return needed[0] if len(needed) == 1 else Call("product", tuple(needed))
