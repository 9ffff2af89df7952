"""Linear solves through PETSc against LAPACK, and the ways in which they fail."""

import numpy as np
import pytest
from petsc4py import PETSc

import slq_fenicsx as slq
from slq_fenicsx.linalg.ksp import (
    DIRECT,
    JACOBI,
    MULTIGRID,
    PETSC_CHOLESKY,
    LinearSolver,
    checked_petsc_options,
)
from slq_fenicsx.linalg.solver_factory import LinearSolverFactory
from slq_fenicsx.runtime.memory import ElementMemoryModel
from support import assert_close


def make_solver(chain, dense, defaults, user_options=None, replicate=False):
    matrix = chain.distribute(dense)
    return LinearSolver("the test matrix", matrix, 1, defaults, user_options or {}, replicate)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("defaults", "replicate"),
    [(DIRECT, False), (DIRECT, True), (PETSC_CHOLESKY, True), (JACOBI, False), (MULTIGRID, False)],
    ids=["distributed", "replicated", "petsc cholesky", "jacobi", "multigrid"],
)
def test_solutions_match_lapack(chain, defaults, replicate):
    """With one load, some ranks of a replicated solver have nothing to solve."""
    dense = chain.M + chain.K
    solver = make_solver(chain, dense, defaults, replicate=replicate)
    assert solver.error < 1e-10
    assert solver.negative_pivots() == 0
    for count in (0, 1, 7):
        loads = chain.random_fields(count)
        solutions = chain.gather(solver(chain.scatter(loads)))
        np.testing.assert_allclose(solutions, np.linalg.solve(dense, loads.T).T, atol=1e-10)


@pytest.mark.parallel
def test_an_absolute_tolerance_is_relative_to_the_size_of_each_load(chain):
    dense = chain.M + chain.K
    solver = make_solver(chain, dense, JACOBI, {"ksp_atol": 1e-10})
    loads = chain.random_fields(3) * np.array([[1e-30], [1e30], [0.0]])
    solutions = chain.gather(solver(chain.scatter(loads)))
    for load, solution in zip(loads, solutions, strict=True):
        assert_close(solution, np.linalg.solve(dense, load), 1e-8)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "error_type", "message"),
    [
        ({"ksp_max_it": 2}, slq.SolverError, "the test matrix failed with DIVERGED_.* after 2"),
        ({"ksp_rtol": 0.5}, slq.SolverError, "the test matrix are wrong by"),
        ({"pc_type": "nonsense"}, slq.InputError, "solver.petsc: PETSc cannot solve.*nonsense"),
    ],
)
def test_a_failed_solve_raises_and_leaves_no_options_behind(chain, options, error_type, message):
    options_before = PETSc.Options().getAll()
    with pytest.raises(error_type, match=message):
        make_solver(chain, chain.M + chain.K, JACOBI, options)
    assert PETSc.Options().getAll() == options_before


@pytest.mark.parallel
def test_a_singular_matrix_is_refused(chain):
    with pytest.raises(slq.SolverError, match="the test matrix"):
        make_solver(chain, chain.K, JACOBI)


@pytest.mark.parallel
def test_an_unused_option_gives_a_warning(chain):
    with pytest.warns(slq.SlqWarning, match="did not use the option no_such_option"):
        make_solver(chain, chain.M, JACOBI, {"no_such_option": 1})


@pytest.mark.parallel
def test_an_indefinite_stiffness_matrix_is_refused_with_its_inertia(chain):
    dense = chain.K - 0.1 * chain.M
    negative_eigenvalues = np.count_nonzero(np.linalg.eigvalsh(dense) < 0)
    choice = LinearSolverFactory(chain.space, ElementMemoryModel(1), {})
    with pytest.raises(slq.SolverError, match=f"has {negative_eigenvalues} negative pivot"):
        choice.static_solver(chain.distribute(dense))


@pytest.mark.parallel
def test_the_solver_for_time_steps_takes_narrow_and_wide_blocks(chain):
    """In 2D, the wide block gets a second factor."""
    dense = chain.M + chain.K
    choice = LinearSolverFactory(chain.space, ElementMemoryModel(2), {})
    solve = choice.time_step_solver(chain.distribute(dense), None)
    for count in (2, 2500, 2):
        loads = chain.random_fields(count)
        solutions = chain.gather(solve(chain.scatter(loads)))
        assert_close(solutions, np.linalg.solve(dense, loads.T).T, 1e-12)
    assert 0 < choice.step_error < 1e-12


def test_options_are_normalised():
    options = {"-KSP_Type": " CG ", "ksp_view": True, "ksp_rtol": 1e-8}
    assert checked_petsc_options(options) == {"ksp_type": "cg", "ksp_view": None, "ksp_rtol": 1e-8}


def test_all_invalid_options_are_reported_together():
    options = {"two words": 1, "ksp_rtol": [1], "pc_type": "python", "ksp_view": "log.txt"}
    with pytest.raises(slq.InputError) as raised:
        checked_petsc_options(options)
    assert len(str(raised.value).splitlines()) == len(options)
