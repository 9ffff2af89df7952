"""The paper's example, against costs from an independent dense Riccati and gradient recursion."""

import pytest

import slq_fenicsx as slq
from support import paper_problem


@pytest.mark.slow
@pytest.mark.parametrize(
    ("beta", "uncontrolled", "first", "tenth", "optimal"),
    [
        (9.0, 5.633597649, 5.428104060, 4.003365874, 1.126050195),
        (0.0, 0.206252994, 0.206131044, 0.205083640, 0.192153389),
    ],
)
def test_costs_of_gradient_iterates_and_of_the_optimum(beta, uncontrolled, first, tenth, optimal):
    problem = paper_problem(beta=beta)
    descent = slq.solve(problem, method="gradient", iterations=10, kappa=2.8)
    optimum = slq.solve(problem)
    history = descent.cost_history
    assert history[0] == pytest.approx(uncontrolled, abs=1e-9)
    assert history[1] == pytest.approx(first, abs=1e-9)
    assert history[10] == pytest.approx(tenth, abs=1e-9)
    assert optimum.uncontrolled_cost == pytest.approx(uncontrolled, abs=1e-9)
    assert optimum.expected_cost == pytest.approx(optimal, abs=1e-9)
    for solution in (descent, optimum):
        sampled = solution.sampled_cost(1000)
        assert abs(sampled.mean - solution.expected_cost) < 3 * sampled.standard_error


@pytest.mark.slow
def test_cg_reaches_the_optimum():
    solution = slq.solve(paper_problem(), method="cg")
    assert solution.expected_cost == pytest.approx(1.126050195, abs=1e-9)
    assert solution.cost_history == sorted(solution.cost_history, reverse=True)


def test_lipschitz_constant():
    solution = slq.solve(paper_problem(), method="gradient", iterations=0, paths=1)
    assert solution.kappa == pytest.approx(0.480, abs=1e-3)


def test_multiplicative_noise():
    solution = slq.solve(paper_problem(gamma=1.5))
    assert solution.expected_cost == pytest.approx(1.1596255928767767, rel=1e-11)
    assert solution.uncontrolled_cost == pytest.approx(5.685048455808184, rel=1e-11)
