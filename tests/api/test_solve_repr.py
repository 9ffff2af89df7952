"""The one-line summaries that `repr` gives of a `Solution` and of `Modes`."""

import re

import pytest

import slq_fenicsx as slq
from support import WORLD, small_problem, unit_mesh

ERROR_ESTIMATE = r"error_estimate=\d\.\de[-+]\d+"


def test_a_solution_shows_its_method_size_costs_and_accuracy():
    solution = slq.solve(small_problem())
    assert repr(solution) == (
        "Solution(method='feedback', dofs=16, steps=5, "
        f"expected_cost={solution.expected_cost:.6g}, "
        f"uncontrolled_cost={solution.uncontrolled_cost:.6g}, "
        f"error_estimate={solution.error_estimate:.1e}, converged=True)"
    )


def test_a_solution_leaves_out_costs_that_are_not_known():
    solution = slq.solve(small_problem(sigma="W1*x"))
    assert solution.expected_cost is None
    pattern = rf"Solution\(method='feedback', dofs=16, steps=5, {ERROR_ESTIMATE}, converged=True\)"
    assert re.fullmatch(pattern, repr(solution))


def test_a_solution_shows_that_it_has_not_converged():
    solution = slq.solve(small_problem(), method="gradient", iterations=1)
    assert repr(solution).startswith("Solution(method='gradient', ")
    assert repr(solution).endswith(", converged=False)")


@pytest.mark.parametrize(
    ("count", "frequencies"), [(1, "0.5"), (4, "0.5, 1, 1.5, 2"), (6, "0.5, 1, 1.5, ..., 3")]
)
def test_modes_show_the_lowest_frequencies_and_the_highest(count, frequencies):
    # A string of unit length and speed has the frequencies k/2, and this mesh has six digits.
    string = slq.Problem(unit_mesh(1, 200), degree=3)
    pattern = re.escape(f"Modes(count={count}, frequencies=[{frequencies}] Hz, ") + ERROR_ESTIMATE
    assert re.fullmatch(pattern + r"\)", repr(slq.modes(string, count)))


@pytest.mark.parallel
def test_one_rank_alone_may_ask_for_a_repr():
    problem = small_problem()
    results = [slq.solve(problem), slq.modes(problem, 2)]
    on_root = [repr(result) for result in results] if WORLD.rank == 0 else None
    assert WORLD.bcast(on_root) == [repr(result) for result in results]
