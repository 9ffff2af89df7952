"""Parsing, evaluation and separation of variables of formulas."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import slq_fenicsx as slq
from slq_fenicsx.model.expressions.parse import parse
from slq_fenicsx.model.expressions.separate import separate
from slq_fenicsx.model.expressions.tree import evaluate

VALUES = {"x": 3.0, "y": 0.5, "t": 2.0, "W1": -1.0}


def value_of(text):
    """Parse a formula and evaluate it at VALUES."""
    return float(evaluate(parse("key", text, VALUES), VALUES))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -9),
        ("2*x^2", 18),
        ("2^x^2", 512),
        ("2**-1", 0.5),
        ("x - y - t", 0.5),
        ("x / y / t", 3),
        ("3/10 == 0.3", 1),
        ("x > 1 & y > 1", 0),
        ("x > 1 | y > 1 and t > 5", 1),
        ("not 0 < y < t < x", 0),
        ("where(x < 0, sqrt(-x), 7)", 7),
        ("x < 0 and log(-x) > 0", 0),
        ("max(x, y, 4) + min(W1, 0) + x % 2", 4),
        ("SIN(PI*Y) + w1 + ln(e)", 1),
        ("−x² × 2 + y⁻¹", -16),
        ("sin(3πy)", -1),
        ("π/2", math.pi / 2),
        ("\n x +\n 1e-2\xa0", 3.01),
        ("+".join(["x"] * 500), 1500),
    ],
)
def test_a_formula_has_its_mathematical_value(text, expected):
    assert value_of(text) == pytest.approx(expected, abs=1e-14)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os')", "has no meaning"),
        ("x.real", "only numbers"),
        ("open(x)", "unknown function"),
        ("x if y else t", "only numbers"),
        ("x # + 1", "has no meaning"),
        ("1j", "only numbers"),
        ("sinn(x)", "did you mean sin"),
        ("2x", "a product needs"),
        ("x(1-x)", "a product needs"),
        ("1/2π", "a product needs"),
        ("0,5*x", "decimals with a point"),
        ("(x", "parentheses"),
        ("sin(x, y)", "takes 1"),
        ("W2", "W2 is not a variable"),
        ("t/T", "final time"),
        ("", "empty"),
        ("9^9^9^9", "overflows"),
        ("x^9^9^9^9", "overflows"),
        ("1e999", "overflows"),
        ("0/0", "NaN"),
        ("(" * 500 + "x" + ")" * 500, "nested"),
        ("-" * 9000 + "x", "nested"),
        ("0<(" * 40 + "x" + ")<1" * 40, "chain"),
        ("x+" * 6000 + "x", "limit"),
    ],
    ids=lambda value: value[:20],
)
def test_an_invalid_formula_is_rejected_with_its_cause(text, cause):
    with pytest.raises(slq.InputError, match=f"^key: .*{cause}"):
        value_of(text)


def test_a_comparison_propagates_nan():
    assert math.isnan(value_of("where(sqrt(-x) > 1, 1, 0)"))


@pytest.mark.slow
@settings(max_examples=500)
@given(st.text("xyt01.e+-*/^()<>=&|, πsin²'[]_W", max_size=15) | st.text(max_size=15))
def test_any_text_is_evaluated_or_rejected(text):
    try:
        assert isinstance(value_of(text), float)
    except slq.InputError as error:
        assert str(error).startswith("key: ")


# Random formulas that are also valid Python, and that cannot divide by zero.
FORMULAS = st.recursive(
    st.sampled_from(["x", "y", "t", "W1", "2.0", "0.25"]),
    lambda inner: (
        st.builds("({}{}{})".format, inner, st.sampled_from("+-*"), inner)
        | st.builds("({}/exp({}/9))".format, inner, st.sampled_from("xt"))
        | st.builds("{}({})".format, st.sampled_from(["sin", "-"]), inner)
    ),
    max_leaves=12,
)


@settings(max_examples=200)
@given(FORMULAS)
def test_formulas_and_their_separation_agree_with_python(text):
    expected = pytest.approx(eval(text, {"sin": np.sin, "exp": np.exp, **VALUES}), abs=1e-9)
    assert value_of(text) == expected
    terms = separate(parse("key", text, VALUES))
    if terms:
        # Each factor gets its own variables only, so a wrong separation raises a KeyError.
        time_values = {"t": VALUES["t"], "W1": VALUES["W1"]}
        space_values = {"x": VALUES["x"], "y": VALUES["y"]}
        total = sum(
            evaluate(term.time_factor, time_values) * evaluate(term.space_factor, space_values)
            for term in terms
        )
        assert total == expected
