"""Causality masks, triangular solves and the Cholesky factor of a Hessian."""

import numpy as np
import pytest
from scipy import linalg

import slq_fenicsx as slq
from slq_fenicsx.linalg.triangular import causal_mask, hessian_cholesky, solve_lower
from support import assert_close


@pytest.mark.parametrize("delay", [0, 1, 2])
def test_the_causal_mask_is_block_lower_triangular(delay):
    expected = np.kron(np.tri(4, k=-delay), np.ones((2, 3))).astype(bool)
    np.testing.assert_array_equal(causal_mask(4, expected.shape, delay), expected)


@pytest.mark.parametrize("transposed", [False, True])
def test_a_triangular_solve_matches_a_general_one(transposed):
    generator = np.random.default_rng(0)
    lower = np.tril(generator.standard_normal((5, 5))) + 4 * np.eye(5)
    right = generator.standard_normal((5, 2))
    expected = np.linalg.solve(lower.T if transposed else lower, right)
    assert_close(solve_lower(lower, right, transposed), expected, 1e-14)
    assert solve_lower(lower, right[:, :0], transposed).shape == (5, 0)


def test_the_cholesky_factor_matches_scipys():
    factor = np.random.default_rng(1).standard_normal((4, 6))
    hessian = factor @ factor.T
    assert_close(hessian_cholesky(hessian), linalg.cholesky(hessian, lower=True), 1e-14)


@pytest.mark.parametrize(("entry", "message"), [(-1.0, "cost.alpha"), (np.inf, "overflow")])
def test_an_unusable_hessian_is_an_error_that_names_the_cause(entry, message):
    with pytest.raises(slq.SolverError, match=message):
        hessian_cholesky(np.diag([1.0, entry]))
