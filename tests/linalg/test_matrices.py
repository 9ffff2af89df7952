"""Sparse and replicated matrices, and null spaces, against dense NumPy."""

import numpy as np
import pytest

from slq_fenicsx.linalg.matrix import Distribution, ReplicatedMatrix
from slq_fenicsx.linalg.null_space import NullSpace, SingularMatrix
from slq_fenicsx.linalg.sparse import SparseMatrix
from support import assert_close


@pytest.mark.parallel
@pytest.mark.parametrize("chain", [2, 40], indirect=True)
@pytest.mark.parametrize("field_count", [0, 3, 20], ids=["empty", "narrow", "wide"])
def test_a_sparse_product(chain, field_count):
    """The corner entries couple distant ranks. With two unknowns, a third rank owns none."""
    dense = chain.K.copy()
    dense[0, -1] += 0.5
    dense[-1, 0] += 0.5
    fields = chain.random_fields(field_count)
    product = chain.distribute(dense)(chain.scatter(fields))
    np.testing.assert_allclose(chain.gather(product), fields @ dense, atol=1e-13)


@pytest.mark.parallel
def test_sums_multiples_and_outer_products(chain):
    rows = np.zeros((2, chain.size))
    rows[0, [0, -1]] = [1.0, -2.0]
    rows[1, 10:30] = 0.1
    weights = np.array([3.0, 0.5])
    matrix = chain.distribute(chain.M).times(2.0).plus(0.3, chain.distribute(chain.K))
    matrix = matrix.plus_outer_products(weights, chain.scatter(rows))
    matrix = matrix.plus(7.0, SparseMatrix.zero(chain.space))
    expected = 2 * chain.M + 0.3 * chain.K + rows.T @ np.diag(weights) @ rows

    assert_close(chain.comm.bcast(matrix.dense()), expected, 1e-15)
    assert_close(chain.comm.bcast(matrix.to_scipy()).toarray(), expected, 1e-15)
    assert_close(matrix.diagonal(), expected.diagonal()[chain.owned], 1e-15)
    assert matrix.largest_diagonal_entry == pytest.approx(expected.diagonal().max())
    fields = chain.random_fields(3)
    block = chain.scatter(fields)
    gram = fields @ expected @ fields.T
    assert_close(matrix.inner(block[:2], block), gram[:2], 1e-14)
    assert_close(matrix.squared_norms(block), gram.diagonal(), 1e-14)


@pytest.mark.parallel
def test_a_submatrix_drops_the_same_rows_and_columns(chain):
    is_kept = np.arange(chain.size) % 7 != 0
    kept_here = np.flatnonzero(is_kept[chain.owned])
    csr = chain.distribute(chain.K).matrix.getValuesCSR()
    submatrix = SparseMatrix.from_csr(Distribution(chain.comm, len(kept_here)), csr, kept_here)
    expected = chain.K[np.ix_(is_kept, is_kept)]
    np.testing.assert_array_equal(chain.comm.bcast(submatrix.dense()), expected)


def test_replicated_matrices_may_be_dense_or_diagonal(chain):
    entries = np.arange(1.0, chain.size + 1)
    fields = chain.random_fields(2)
    diagonal = ReplicatedMatrix(entries)
    total = diagonal.plus(2.0, ReplicatedMatrix(chain.M))
    expected = np.diag(entries) + 2 * chain.M
    assert diagonal.plus(2.0, diagonal).is_diagonal
    assert_close(diagonal.inverse()(fields), fields / entries, 1e-15)
    assert_close(total.inverse()(fields), np.linalg.solve(expected, fields.T).T, 1e-13)

    accumulated = np.zeros_like(expected)
    diagonal.add_to(accumulated, -1.0)
    total.add_to(accumulated, 1.0)
    assert_close(accumulated, 2 * chain.M, 1e-13)


def unit_constant(chain):
    """Return the null vector of K with unit norm in M, as a row."""
    return np.ones((1, chain.size)) / np.sqrt(chain.M.sum())


def null_space_of(chain):
    constant = unit_constant(chain)
    return NullSpace(chain.space, chain.scatter(constant), chain.scatter(constant @ chain.M))


@pytest.mark.parallel
def test_projections_remove_the_null_space_from_fields_and_loads(chain):
    Z = unit_constant(chain).T
    projector = np.eye(chain.size) - Z @ Z.T @ chain.M
    null_space = null_space_of(chain)
    fields = chain.random_fields(3)
    block = chain.scatter(fields)
    assert_close(chain.gather(null_space.remove_from_fields(block)), fields @ projector.T, 1e-14)
    assert_close(chain.gather(null_space.remove_from_loads(block)), fields @ projector, 1e-14)


@pytest.mark.parallel
def test_a_singular_matrix_annihilates_its_null_space_despite_errors_in_its_entries(chain):
    perturbed = chain.distribute(chain.K + 1e-6 * np.eye(chain.size))
    matrix = SingularMatrix(perturbed, null_space_of(chain))
    assert np.abs(chain.gather(matrix(chain.scatter(unit_constant(chain))))).max() < 1e-15
    fields = chain.random_fields(2)
    assert_close(chain.gather(matrix(chain.scatter(fields))), fields @ chain.K, 1e-5)


@pytest.mark.parallel
def test_deflation_corrects_a_solver_that_is_wrong_along_the_null_space(chain):
    """A dashpot at one end couples the null space to the other modes."""
    dense = chain.K + 0.1 * chain.M
    dense[0, 0] += 0.5
    constant = unit_constant(chain)
    exact_solve = chain.dense_solver(dense)

    def wrong_solve(loads):
        return exact_solve(loads) + 5 * chain.scatter(constant)

    solve = null_space_of(chain).deflated_solver(wrong_solve, chain.scatter(constant @ dense))
    loads = chain.random_fields(3)
    expected = np.linalg.solve(dense, loads.T).T
    assert_close(chain.gather(solve(chain.scatter(loads))), expected, 1e-12)
