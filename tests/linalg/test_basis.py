"""Orthonormalisation in a mass matrix, and the proper orthogonal decomposition."""

import numpy as np
import pytest

import slq_fenicsx as slq
from slq_fenicsx.linalg.basis import (
    GrowingBlock,
    OrthonormalBasis,
    compress_snapshots,
    orthonormalise,
)
from support import assert_close


def assert_orthonormal(chain, fields):
    assert_close(fields @ chain.M @ fields.T, np.eye(len(fields)), 1e-12)


def cholesky_orthonormalise(chain, fields):
    return np.linalg.solve(np.linalg.cholesky(fields @ chain.M @ fields.T), fields)


@pytest.mark.parallel
@pytest.mark.parametrize("product_is_known", [False, True])
def test_dependent_rows_add_no_fields(chain, product_is_known):
    old = cholesky_orthonormalise(chain, chain.random_fields(3))
    a, b = chain.random_fields(2, seed=2)
    block = np.array([a, b, a - 2 * b, old[0] + a, old[1], 0 * a])
    extension = orthonormalise(
        chain.distribute(chain.M),
        chain.scatter(block),
        chain.scatter(old),
        negligible=1e-10,
        norm_times_fields=chain.scatter(old @ chain.M) if product_is_known else None,
    )
    added = chain.gather(extension.added)
    assert len(added) == 2
    assert_orthonormal(chain, np.vstack([old, added]))
    assert_close(extension.old @ old + extension.new @ added, block, 1e-12)
    assert_close(chain.gather(extension.norm_times_added), added @ chain.M, 1e-12)


@pytest.mark.parallel
def test_a_direction_below_the_resolution_of_a_gram_matrix_is_kept(chain):
    a, b = chain.random_fields(2)
    block = np.array([a, a + 1e-10 * b])
    basis = OrthonormalBasis(chain.distribute(chain.M))
    coordinates = basis.extend(chain.scatter(block), negligible=1e-13)
    fields = chain.gather(basis.fields)
    assert basis.size == 2
    assert_orthonormal(chain, fields)
    assert_close(coordinates @ fields, block, 1e-13)


@pytest.mark.parallel
def test_a_growing_basis_updates_its_gram_matrix(chain):
    basis = OrthonormalBasis(chain.distribute(chain.M))
    stiffness = chain.distribute(chain.K)
    for seed in range(3):
        basis.extend(chain.scatter(chain.random_fields(4, seed)), negligible=1e-10)
        fields = chain.gather(basis.fields)
        assert_close(basis.gram(stiffness), fields @ chain.K @ fields.T, 1e-13)
    assert basis.size == 12
    assert_orthonormal(chain, fields)


@pytest.mark.parallel
def test_compress_finds_the_rank_and_the_singular_values(chain):
    """The 150 snapshots span three blocks, and the last block brings a new direction."""
    mixing = np.random.default_rng(3).standard_normal((150, 5)) * np.geomspace(1, 1e-4, 5)
    mixing[:140, -1] = 0.0
    snapshots = mixing @ chain.random_fields(5) + 1e-12 * chain.random_fields(150, seed=4)
    weights, block = compress_snapshots(chain.distribute(chain.M), chain.scatter(snapshots), 1e-8)
    fields = chain.gather(block)
    assert len(fields) == 5
    assert_orthonormal(chain, fields)
    assert_close(weights @ fields, snapshots, 1e-8)
    singular_values = np.linalg.svd(snapshots @ np.linalg.cholesky(chain.M), compute_uv=False)
    np.testing.assert_allclose(np.linalg.norm(weights, axis=0), singular_values[:5], rtol=1e-6)


def test_fields_that_are_not_finite_are_an_error(chain):
    basis = OrthonormalBasis(chain.distribute(chain.M))
    with pytest.raises(slq.SolverError, match="overflow"):
        basis.extend(np.full((1, chain.space.local_size), np.nan), negligible=1e-10)


def test_a_growing_block_keeps_its_rows_beyond_the_expected_size():
    rows = np.arange(60.0).reshape(20, 3)
    block = GrowingBlock(width=3, expected=4)
    for part in np.split(rows, [3, 3, 4, 13]):
        block.append(part)
    np.testing.assert_array_equal(block.rows, rows)
