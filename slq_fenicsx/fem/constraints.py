"""Multi-point constraints, which impose supports at points that need not be nodes.

A support at p demands Σⱼ φⱼ(p) Xⱼ = 0, and a clamp also Σⱼ φⱼ′(p) Xⱼ = 0. Each such equation is
solved for one node, the *dependent* node, which is then no longer an unknown.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from dolfinx import fem

from slq_fenicsx.fem.points import locate_points
from slq_fenicsx.fem.reference_cell import tabulate
from slq_fenicsx.model.supports import PointSupport
from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.runtime.parallel import Comm, call_on_root, global_sum

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The equations have coefficients of order 1. One whose pivot is below this follows from the others,
# or from the Dirichlet conditions, and is dropped.
_REDUNDANT_PIVOT = 1e-5
# Weights below this are round-off. Dropping them keeps the matrices sparse.
_NEGLIGIBLE_WEIGHT = 1e-12


class _Equation(NamedTuple):
    """The constraint Σ coefficients · X[nodes] = 0, with the nodes in the global numbering."""

    nodes: Indices
    coefficients: Array


@dataclass(frozen=True, eq=False)
class PointConstraints:
    """The constraints X[dependent] = W X. Every rank holds all of them.

    The methods are collective. Their arrays have a field in each row and an owned node in each
    column.

    Attributes:
        comm: The communicator of the mesh.
        owned_range: This rank's nodes in the global numbering.
        dependent: The global number of each constraint's dependent node.
        weights: W, shape (constraints, global nodes). It is zero on the dependent nodes.
        clamped_nodes: One local node of each cell in which a support also holds the slope.
    """

    comm: Comm
    owned_range: slice
    dependent: Indices
    weights: "csr_array"
    clamped_nodes: Indices

    @classmethod
    def from_supports(
        cls, space: fem.FunctionSpace, fixed: Indices, supports: list[PointSupport]
    ) -> "PointConstraints":
        """Build the constraints of point supports, given the local Dirichlet nodes `fixed`."""
        from scipy import sparse

        comm = space.mesh.comm
        index_map = space.dofmap.index_map
        local_equations, clamped_nodes = _support_equations(space, fixed, supports)
        equations = [equation for part in comm.allgather(local_equations) for equation in part]
        involved = np.unique(np.concatenate([equation.nodes for equation in equations]))
        dependent, dense_weights = call_on_root(comm, lambda: _eliminate(involved, equations))

        rows, columns = np.nonzero(np.abs(dense_weights) > _NEGLIGIBLE_WEIGHT)
        weights = sparse.csr_array(
            (dense_weights[rows, columns], (rows, involved[columns])),
            shape=(len(dependent), index_map.size_global),
        )
        return cls(
            comm=comm,
            owned_range=slice(*index_map.local_range),
            dependent=involved[dependent],
            weights=weights,
            clamped_nodes=clamped_nodes,
        )

    @property
    def owned_constraints(self) -> Indices:
        """The indices of the constraints whose dependent node this rank owns."""
        owned = self.owned_range
        return np.flatnonzero((self.dependent >= owned.start) & (self.dependent < owned.stop))

    @property
    def owned_dependent_nodes(self) -> Indices:
        """The local number of the dependent node of each of the `owned_constraints`."""
        return self.dependent[self.owned_constraints] - self.owned_range.start

    def required_values(self, fields: Array) -> Array:
        """Return W X, the values that the dependent nodes must have, (fields, constraints)."""
        local_part = fields @ self.weights[:, self.owned_range].T
        return global_sum(self.comm, np.ascontiguousarray(local_part))

    def dependent_values(self, fields: Array) -> Array:
        """Return X[dependent], the values that the dependent nodes have, (fields, constraints)."""
        values = np.zeros((len(fields), len(self.dependent)))
        values[:, self.owned_constraints] = fields[:, self.owned_dependent_nodes]
        return global_sum(self.comm, values)

    def residuals(self, fields: Array) -> Array:
        """Return X[dependent] − W X, which is zero for fields that satisfy the constraints."""
        return self.dependent_values(fields) - self.required_values(fields)

    def condense_loads(self, loads: Array) -> Array:
        """Return f + Wᵀ f[dependent], which moves the load of each dependent node to the others."""
        return np.asarray(loads + self.dependent_values(loads) @ self.weights[:, self.owned_range])

    def condense_matrix(self, owned_rows: "csr_array") -> "csr_array":
        """Eliminate the dependent nodes from a symmetric matrix A, given by its owned rows.

        With R = A[dependent], the result is this rank's rows of
        A + Wᵀ (R + R[:, dependent] W) + Rᵀ W. The caller must drop the rows and columns of the
        dependent nodes.
        """
        from scipy import sparse

        local_part = (self.owned_constraints, owned_rows[self.owned_dependent_nodes])
        constraints_by_rank, rows_by_rank = zip(*self.comm.allgather(local_part), strict=True)
        in_constraint_order = np.argsort(np.concatenate(constraints_by_rank))
        R = sparse.vstack(rows_by_rank, "csr")[in_constraint_order]
        W = self.weights
        owned = self.owned_range
        return (
            owned_rows + W[:, owned].T @ (R + R[:, self.dependent] @ W) + R[:, owned].T @ W
        ).tocsr()


def _support_equations(
    space: fem.FunctionSpace, fixed: Indices, supports: list[PointSupport]
) -> tuple[list[_Equation], Indices]:
    """Return the equations of the supports in owned cells, and a node of each clamped cell."""
    element = space.element.basix_element
    equations = []
    clamped_nodes = []
    for support in supports:
        located = locate_points(space.mesh, [support.point], support.key)
        if len(located.cells) == 0:
            continue
        nodes = space.dofmap.list[located.cells[0]]
        if support.clamped:
            clamped_nodes.append(nodes[0])

        is_free = ~np.isin(nodes, fixed)
        free_nodes = space.dofmap.index_map.local_to_global(nodes[is_free])
        derivatives = 1 if support.clamped else 0
        for coefficients in tabulate(element, located.reference, derivatives)[:, 0]:
            equations.append(_Equation(free_nodes, coefficients[is_free]))
    return equations, np.array(clamped_nodes, dtype=np.int32)


def _eliminate(nodes: Indices, equations: list[_Equation]) -> tuple[Indices, Array]:
    """Solve the equations for some of the sorted `nodes`, chosen by QR with column pivoting.

    Returns:
        The positions in `nodes` of the dependent ones, and their weights on all of `nodes`.
    """
    from scipy.linalg import qr, solve_triangular

    if len(nodes) == 0:
        return nodes, np.zeros((0, 0))

    matrix = np.zeros((len(equations), len(nodes)))
    for row, equation in zip(matrix, equations, strict=True):
        row[np.searchsorted(nodes, equation.nodes)] = equation.coefficients
    upper, pivots = qr(matrix, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(upper.diagonal()) > _REDUNDANT_PIVOT)
    dependent = pivots[:rank]
    independent = pivots[rank:]

    weights = np.zeros((rank, len(nodes)))
    if rank:
        weights[:, independent] = -solve_triangular(upper[:rank, :rank], upper[:rank, rank:])
    return dependent, weights
