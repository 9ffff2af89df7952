"""A growing set of fields that is orthonormal in L²."""

from functools import partial

import numpy as np

from slq_fenicsx.linalg.matrix import Matrix
from slq_fenicsx.runtime.arrays import Array, require_finite
from slq_fenicsx.runtime.errors import SolverError
from slq_fenicsx.runtime.parallel import global_sum, on_root

_GRAM_RESOLUTION = 1e-14
_MOST_PASSES = 12
_SKETCH_ROWS = 4


class OrthonormalBasis:
    """With a `slack`, fields may be that far from orthogonal, which saves most of the work."""

    def __init__(self, mass: Matrix, capacity: int, slack: float = 0.0) -> None:
        self._mass, self._comm, self._slack = mass, mass.space.comm, slack
        # Rows that are never written take no physical memory.
        self._rows = np.empty((capacity, mass.space.local_size))
        self.size = 0
        # Random sums of the fields, whose overlap with a block shows that of all fields cheaply.
        self._sketch, self._random = mass.space.zeros(_SKETCH_ROWS), np.random.default_rng(0)
        self._clean_next = False

    @property
    def fields(self) -> Array:
        return self._rows[: self.size]

    def extend(self, block: Array, negligible: float, recent: int = 0) -> Array:
        """Add what is new in a block, and return its coordinates in the enlarged basis.

        Block Gram-Schmidt, repeated until a pass changes little. Directions that hold less than
        `negligible` of the block, in L², are dropped. The block should be orthogonal to the fields
        before index `recent`; those take part only once rounding has spoilt that.
        """
        # Throughout, the block as given is old @ self.fields + new @ block.
        old, new = np.zeros((len(block), self.size)), np.eye(len(block))
        block, first = np.array(block), recent
        for passes in range(_MOST_PASSES):
            weighed = self._mass(block)
            if passes > 0 and first > 0 and self._needs_all_fields(weighed, again=passes > 1):
                first = 0
            overlap = global_sum(self._comm, weighed @ self.fields[first:].T)
            block -= overlap @ self.fields[first:]
            old[:, first:] += new @ overlap
            lengths, directions = self._principal_axes(block)
            new = new @ directions * lengths
            settled = passes > 0 and lengths.min() > 0.5
            if settled:
                left, weights, right = on_root(self._comm, partial(_thin_svd, new))
                kept = weights > negligible
                new, mixing = (left * weights)[:, kept], right[kept] @ (directions / lengths).T
            else:
                kept = np.linalg.norm(new, axis=0) > negligible
                new, mixing = new[:, kept], (directions[:, kept] / lengths[kept]).T
            block = mixing @ block
            if settled or not kept.any():
                self._append(block)
                return np.hstack([old, new])
        raise SolverError("could not orthogonalise the basis; is the mesh badly distorted?")

    def _needs_all_fields(self, weighed: Array, again: bool) -> bool:
        # Each Lanczos block inherits its error from the two before, so two in a row are cleaned.
        if self._clean_next and not again:
            self._clean_next = False
            return True
        drift = np.abs(global_sum(self._comm, weighed @ self._sketch.T)).max()
        self._clean_next = bool(again or drift >= self._slack)
        return self._clean_next

    def _append(self, block: Array) -> None:
        self._rows[self.size : self.size + len(block)] = block
        self.size += len(block)
        self._sketch += self._random.standard_normal((_SKETCH_ROWS, len(block))) @ block

    def _principal_axes(self, block: Array) -> tuple[Array, Array]:
        gram = require_finite(global_sum(self._comm, self._mass(block) @ block.T))
        squares, directions = on_root(self._comm, lambda: np.linalg.eigh(gram))
        # What a Gram matrix cannot resolve is magnified now, and measured in the next pass.
        return np.sqrt(np.maximum(squares, _GRAM_RESOLUTION * max(squares[-1], 0.0))), directions


def _thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    return np.linalg.svd(matrix, full_matrices=False)


def compress(mass: Matrix, snapshots: Array, tolerance: float) -> tuple[Array, Array]:
    """Weights and few shapes, the most important first, whose product is the snapshots."""
    negligible = tolerance * np.sqrt(mass.squared_norms(snapshots).max())
    basis = OrthonormalBasis(mass, len(snapshots))
    # A block costs the cube of its width.
    parts = [basis.extend(snapshots[k : k + 64], negligible) for k in range(0, len(snapshots), 64)]
    coordinates = np.vstack([np.pad(p, ((0, 0), (0, basis.size - p.shape[1]))) for p in parts])
    left, sizes, right = on_root(mass.space.comm, lambda: _thin_svd(coordinates))
    return left * sizes, right @ basis.fields
