"""The out-of-core store for blocks."""

import errno
import tempfile

import numpy as np
import pytest

import slq_fenicsx as slq
from slq_fenicsx.linalg.store import BlockOnDisk, OutOfCoreStore
from support import WORLD

pytestmark = pytest.mark.parallel


def test_blocks_beyond_the_budget_go_to_disk_and_come_back_exactly():
    blocks = np.random.default_rng(WORLD.rank).standard_normal((4, 5, 3))
    store = OutOfCoreStore(WORLD, 2 * WORLD.size * blocks[0].nbytes)
    stored = []
    for block in blocks:
        stored.append(store.keep(block))
        # Reading moves the position in the file, which must not disturb the next write.
        np.testing.assert_array_equal(stored[-1][0:1], block[0:1])
    assert [isinstance(block, BlockOnDisk) for block in stored] == [False, False, True, True]

    # The blocks outlive their store.
    del store
    for original, block in zip(blocks, stored, strict=True):
        np.testing.assert_array_equal(block[0:5], original)
        np.testing.assert_array_equal(block[2:4], original[2:4])


def test_a_full_disk_on_one_rank_is_an_error_on_all(monkeypatch):
    def full_disk():
        raise OSError(errno.ENOSPC, "No space left on device")

    if WORLD.rank == WORLD.size - 1:
        monkeypatch.setattr(tempfile, "TemporaryFile", full_disk)
    with pytest.raises(slq.SolverError, match=r"No space left on device.*TMPDIR"):
        OutOfCoreStore(WORLD, 0).keep(np.ones((2, 2)))
