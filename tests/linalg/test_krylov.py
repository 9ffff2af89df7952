"""The block Lanczos process for A = (M + K)⁻¹M, against dense linear algebra."""

import numpy as np
import pytest
from scipy import linalg

from slq_fenicsx.linalg.krylov import KrylovSpace, KrylovStorage
from support import assert_close

pytestmark = pytest.mark.parallel


def grow_space(chain, start, capacity, storage):
    mass = chain.distribute(chain.M)
    solve = chain.dense_solver(chain.M + chain.K)
    space = KrylovSpace(mass, solve, chain.scatter(start), capacity, storage)
    while space.can_grow:
        space.expand()
    return space


def store_all(chain, orthogonal):
    return KrylovStorage(loads=chain.space.zeros(0), columns=None, reorthogonalise=orthogonal)


def dense_operator(chain):
    return np.linalg.solve(chain.M + chain.K, chain.M)


@pytest.mark.parametrize("orthogonal", [True, False])
def test_ritz_pairs_have_the_residuals_that_they_report(chain, orthogonal):
    start = chain.random_fields(3)
    space = grow_space(chain, start, 15, store_all(chain, orthogonal))
    ritz = space.ritz_pairs()
    vectors = ritz.vectors @ chain.gather(space.fields)
    residuals = vectors @ dense_operator(chain).T - ritz.values[:, None] * vectors
    assert space.size == 12
    assert_close(vectors @ chain.M @ vectors.T, np.eye(12), 1e-10)
    assert_close(ritz.start_coordinates @ vectors, start, 1e-11)
    # The next block is orthonormal, so the residuals' Gram matrix is that of their coordinates.
    assert_close(ritz.residuals @ ritz.residuals.T, residuals @ chain.M @ residuals.T, 1e-10)


def test_an_exhausted_space_gives_all_eigenvalues(chain):
    space = grow_space(chain, chain.random_fields(3), 100, store_all(chain, orthogonal=True))
    eigenvalues = linalg.eigvalsh(chain.K, chain.M)
    assert space.size == chain.size
    assert_close(space.ritz_pairs().values, np.sort(1 / (1 + eigenvalues)), 1e-12)


def test_dependent_starting_fields_in_an_invariant_subspace_end_the_process(chain):
    eigenvalues, eigenvectors = linalg.eigh(chain.K, chain.M)
    field = eigenvectors[:, 3] + eigenvectors[:, 20]
    start = np.array([field, -2 * field, 0 * field])
    space = grow_space(chain, start, 100, store_all(chain, orthogonal=True))
    assert space.size == 2
    assert_close(space.ritz_pairs().values, 1 / (1 + eigenvalues[[20, 3]]), 1e-12)


def test_zero_starting_fields_give_an_empty_space(chain):
    space = grow_space(chain, np.zeros((2, chain.size)), 10, store_all(chain, orthogonal=True))
    assert space.size == 0


def test_functions_of_the_operator_stay_accurate_after_orthogonality_is_lost(chain):
    """The space grows beyond the number of unknowns, and only its products with loads are kept."""
    start = chain.random_fields(2)
    loads = chain.random_fields(3, seed=2)
    no_columns = np.zeros(0, dtype=int)
    storage = KrylovStorage(loads=chain.scatter(loads), columns=no_columns, reorthogonalise=False)
    space = grow_space(chain, start, 60, storage)
    ritz = space.ritz_pairs()
    actual = (
        (ritz.start_coordinates * np.cos(20 * ritz.values)) @ ritz.vectors @ space.load_products
    )
    expected = start @ linalg.cosm(20 * dense_operator(chain)).T @ loads.T
    assert space.size > chain.size
    assert_close(actual, expected, 1e-9)
