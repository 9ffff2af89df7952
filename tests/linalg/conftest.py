"""Fixtures that divide small dense matrices and blocks among the ranks."""

import numpy as np
import pytest
from scipy import sparse

from slq_fenicsx.linalg.matrix import Distribution
from slq_fenicsx.linalg.sparse import SparseMatrix, prepare_petsc
from slq_fenicsx.runtime.parallel import persistent_comm
from support import WORLD


class Chain:
    """P1 finite elements of unequal lengths on an interval with free ends.

    Every rank knows the dense matrices, and owns a contiguous range of the unknowns.

    Attributes:
        M: The mass matrix.
        K: The stiffness matrix, whose null space is the constants.
    """

    def __init__(self, size):
        self.size = size
        self.comm = persistent_comm(WORLD)
        prepare_petsc(self.comm)
        self.owned = np.array_split(np.arange(size), self.comm.size)[self.comm.rank]
        self.space = Distribution(self.comm, len(self.owned))
        self.M = np.zeros((size, size))
        self.K = np.zeros((size, size))
        lengths = np.random.default_rng(0).uniform(0.5, 1.5, size - 1)
        for cell, length in enumerate(lengths):
            nodes = slice(cell, cell + 2)
            self.M[nodes, nodes] += length / 6 * np.array([[2, 1], [1, 2]])
            self.K[nodes, nodes] += np.array([[1, -1], [-1, 1]]) / length

    def random_fields(self, count, seed=1):
        """Return entire fields, which are the same on every rank."""
        return np.random.default_rng(seed).standard_normal((count, self.size))

    def scatter(self, fields):
        """Return this rank's columns of entire fields, as a new block."""
        return np.ascontiguousarray(fields[:, self.owned])

    def gather(self, block):
        """Return the entire fields of a block, on every rank."""
        return np.hstack(self.comm.allgather(block))

    def distribute(self, dense):
        """Return a dense matrix as a distributed sparse one."""
        rows = sparse.csr_array(dense[self.owned])
        csr = (rows.indptr, rows.indices, rows.data)
        return SparseMatrix.from_csr(self.space, csr, np.arange(len(self.owned)))

    def dense_solver(self, dense):
        """Return a solver on blocks that uses LAPACK, and none of the package's solvers."""
        return lambda loads: self.scatter(np.linalg.solve(dense, self.gather(loads).T).T)


@pytest.fixture
def chain(request):
    """A chain of 40 unknowns, or of as many as an indirect parameter says."""
    return Chain(getattr(request, "param", 40))
