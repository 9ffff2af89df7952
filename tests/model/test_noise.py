"""The index of the noise components, and formulas that seem to hold the state."""

import numpy as np
import pytest

import slq_fenicsx as slq
from support import small_problem, unit_mesh


def line_problem(**data):
    return small_problem(unit_mesh(1, 6), steps=2, **data)


@pytest.mark.parametrize(
    ("function", "formula"),
    [
        (lambda i, x: np.sin(i * np.pi * x[0]), "sin(i*pi*x)"),
        (lambda x, k: x[0] ** k, "x^i"),
        (lambda i, t, x: i + t * x[0], "i + t*x"),
        (lambda i, t, x, W: i * x[0] + W[0], "i*x + W1"),
    ],
)
def test_a_callable_of_the_index_is_the_formula_in_i(function, formula):
    from_function = slq.solve(line_problem(sigma=function, noise_count=3)).path().cost
    from_formula = slq.solve(line_problem(sigma=formula, noise_count=3)).path().cost
    assert from_function == pytest.approx(from_formula, rel=1e-11)


def test_an_argument_that_could_be_the_time_or_the_index_gets_a_warning():
    with pytest.warns(slq.SlqWarning, match="the argument a gets the time"):
        line_problem(sigma=lambda a, x: a * x[0], noise_count=3)
    line_problem(sigma=lambda t, x: t * x[0], noise_count=3)


def test_an_index_with_a_default_gets_a_warning_unless_each_component_has_its_own():
    with pytest.warns(slq.SlqWarning, match="the argument i keeps its default"):
        line_problem(sigma=lambda x, i=1: i * x[0], noise_count=3)
    line_problem(sigma=[lambda x, i=i: i * x[0] for i in (1, 2, 3)])


@pytest.mark.parametrize("sigma", ["sin(i*pi*x)", lambda i, x: i * x[0]])
def test_an_index_without_a_count_gets_a_warning(sigma):
    with pytest.warns(slq.SlqWarning, match="noise.sigma: .* one component"):
        line_problem(sigma=sigma)
    line_problem(sigma=sigma, noise_count=1)
    line_problem(sigma=sigma, gamma=[0.1, 0.2])


@pytest.mark.parametrize(
    "data",
    [{"sigma": "5*X"}, {"sigma": ["1", "X*W1"]}, {"source": "-1E1*X"}, {"source": "sin(pi*X)"}],
)
def test_a_capital_x_is_the_coordinate_but_gets_a_warning(data):
    with pytest.warns(slq.SlqWarning, match="X is read as the coordinate.*noise.gamma"):
        line_problem(**data)


def test_a_formula_in_capitals_gets_no_warning():
    in_capitals = line_problem(sigma="SIN(PI*X)", source="1e-3*EXP(X)", target="X")
    in_lower_case = line_problem(sigma="sin(pi*x)", source="1e-3*exp(x)", target="x")
    assert slq.solve(in_capitals).expected_cost == slq.solve(in_lower_case).expected_cost
