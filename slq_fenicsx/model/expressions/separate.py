"""Separation of variables: write a formula as Σₖ aₖ(t, W) fₖ(x).

The few spatial factors fₖ can then be projected once, instead of the formula at every time step.
"""

from collections import defaultdict
from typing import NamedTuple

from slq_fenicsx.model.expressions.tree import SPATIAL_VARIABLES, Call, Node, Number, variables

_ONE = Number(1.0)
# Expanding a product of sums can give exponentially many terms. The limit is empirical.
_MAX_TERMS = 32


class SeparatedTerm(NamedTuple):
    """One product a(t, W) f(x) of a separated formula."""

    time_factor: Node
    space_factor: Node


def separate(node: Node) -> list[SeparatedTerm] | None:
    """Return terms whose sum is the formula, or None if no short sum is found.

    Only sums, products and quotients are expanded, so sin(x − t) is not separated.
    """
    # The index i of a noise component is a constant, which may stand in either factor.
    names = variables(node) - {"i"}
    if names <= SPATIAL_VARIABLES:
        return [SeparatedTerm(time_factor=_ONE, space_factor=node)]
    if not names & SPATIAL_VARIABLES:
        return [SeparatedTerm(time_factor=node, space_factor=_ONE)]
    if not isinstance(node, Call):
        return None

    operands = []
    for argument in node.arguments:
        terms = separate(argument)
        if terms is None:
            return None
        operands.append(terms)

    match node.function, operands:
        case "sum", _:
            return _collect_sum(operands)
        case "product", _:
            return _expand_product(operands)
        case "negative", [terms_to_negate]:
            return [_negative(term) for term in terms_to_negate]
        case "reciprocal", [[single_term]]:
            return [_reciprocal(single_term)]
    return None


def _negative(term: SeparatedTerm) -> SeparatedTerm:
    return SeparatedTerm(term.time_factor, Call("negative", (term.space_factor,)))


def _reciprocal(term: SeparatedTerm) -> SeparatedTerm:
    return SeparatedTerm(
        time_factor=Call("reciprocal", (term.time_factor,)),
        space_factor=Call("reciprocal", (term.space_factor,)),
    )


def _collect_sum(summands: list[list[SeparatedTerm]]) -> list[SeparatedTerm] | None:
    """Add separated formulas, and merge the terms that have the same time factor."""
    space_factors: dict[Node, list[Node]] = defaultdict(list)
    for summand in summands:
        for term in summand:
            space_factors[term.time_factor].append(term.space_factor)
    if len(space_factors) > _MAX_TERMS:
        return None
    return [
        SeparatedTerm(time_factor, Call("sum", tuple(factors)))
        for time_factor, factors in space_factors.items()
    ]


def _expand_product(factors: list[list[SeparatedTerm]]) -> list[SeparatedTerm] | None:
    """Multiply separated formulas by the distributive law."""
    # A combination takes one term from each factor.
    combinations: list[tuple[SeparatedTerm, ...]] = [()]
    for factor in factors:
        combinations = [(*combination, term) for combination in combinations for term in factor]
        if len(combinations) > _MAX_TERMS:
            return None
    return [
        SeparatedTerm(
            time_factor=_product_node([term.time_factor for term in combination]),
            space_factor=_product_node([term.space_factor for term in combination]),
        )
        for combination in combinations
    ]


def _product_node(factors: list[Node]) -> Node:
    """Build the tree of a product, without its factors of 1."""
    nontrivial = [factor for factor in factors if factor != _ONE]
    if not nontrivial:
        return _ONE
    if len(nontrivial) == 1:
        return nontrivial[0]
    return Call("product", tuple(nontrivial))
