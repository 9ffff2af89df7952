"""Supports between the nodes. Each takes one node's value as a sum over its neighbours'."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from slq_fenicsx.fem.cells import tabulate
from slq_fenicsx.fem.points import assign_points
from slq_fenicsx.model.supports import PointSupport
from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.runtime.parallel import Comm, global_sum, on_root

# Of a support's row: so little is left of it only if others hold that point already.
_REDUNDANT = 1e-5
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Ties:
    """X[tied] = weights · X. Every rank holds them all, over the nodes in their global order.

    Attributes:
        owned: This rank's nodes.
        rooted: Local nodes in cells that are held with their slope.
    """

    comm: Comm
    owned: slice
    tied: Indices
    weights: Any
    rooted: Indices

    @classmethod
    def of(cls, space: fem.FunctionSpace, fixed: Indices, posts: list[PointSupport]) -> "Ties":
        from scipy import sparse

        comm = space.mesh.comm
        numbers = space.dofmap.index_map
        rows = []
        rooted = [np.zeros(0, dtype=np.int32)]
        for post in posts:
            _, _, cells, reference = assign_points(space.mesh, [post.point], post.key)
            for nodes in space.dofmap.list[cells]:
                free = ~np.isin(nodes, fixed)
                rooted = [*rooted, nodes[: post.clamped]]
                values = tabulate(space.element.basix_element, reference, int(post.clamped))[:, 0]
                rows += [(numbers.local_to_global(nodes[free]), row[free]) for row in values]
        rows = [row for part in comm.allgather(rows) for row in part]
        nodes = np.unique(np.concatenate([nodes for nodes, _ in rows]))
        tied, dense = on_root(comm, lambda: _eliminated(nodes, rows))
        at = np.nonzero(np.abs(dense) > _ROUNDING)
        weights = sparse.csr_array(
            (dense[at], (at[0], nodes[at[1]])), (len(tied), numbers.size_global)
        )
        return cls(comm, slice(*numbers.local_range), nodes[tied], weights, np.concatenate(rooted))

    @property
    def mine(self) -> tuple[Indices, Indices]:
        """The ties whose nodes this rank owns, and those nodes in its own order."""
        ties = np.flatnonzero((self.tied >= self.owned.start) & (self.tied < self.owned.stop))
        return ties, self.tied[ties] - self.owned.start

    def values(self, fields: Array) -> Array:
        """What the tied nodes must have, for fields at the owned nodes."""
        return global_sum(self.comm, np.ascontiguousarray(fields @ self.weights[:, self.owned].T))

    def at_tied(self, fields: Array) -> Array:
        """What they do have."""
        (ties, nodes) = self.mine
        values = np.zeros((len(fields), len(self.tied)))
        values[:, ties] = fields[:, nodes]
        return global_sum(self.comm, values)

    def passed_on(self, loads: Array) -> Array:
        """Loads at the owned nodes, with those on tied nodes added to their neighbours'."""
        return np.asarray(loads + self.at_tied(loads) @ self.weights[:, self.owned])

    def condensed(self, rows: Any) -> Any:
        """The same on both sides of a symmetric matrix, of which these are the owned rows."""
        from scipy import sparse

        (ties, nodes) = self.mine
        W = self.weights
        order, parts = zip(*self.comm.allgather((ties, rows[nodes])), strict=True)
        R = sparse.vstack(parts, "csr")[np.argsort(np.concatenate(order))]
        ours = W[:, self.owned].T
        return (rows + ours @ (R + R[:, self.tied] @ W) + R[:, self.owned].T @ W).tocsr()


def _eliminated(nodes: Indices, rows: list[tuple[Indices, Array]]) -> tuple[Indices, Array]:
    """Which of the nodes are tied, and their weights on all of them."""
    from scipy.linalg import qr, solve_triangular

    matrix = np.zeros((len(rows), len(nodes)))
    for row, (at, values) in zip(matrix, rows, strict=True):
        row[np.searchsorted(nodes, at)] = values
    upper, order = qr(matrix, mode="r", pivoting=True) if len(nodes) else (matrix, nodes)
    rank = int(np.sum(np.abs(upper.diagonal()) > _REDUNDANT))
    weights = np.zeros((rank, len(nodes)))
    if rank:
        weights[:, order[rank:]] = -solve_triangular(upper[:rank, :rank], upper[:rank, rank:])
    return order[:rank], weights
