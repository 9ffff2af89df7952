"""The true loads ∫ f φ of data, wherever those of their P3 interpolants will not do."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from slq_fenicsx.fem.quadrature.adaptive import AdaptiveQuadrature, CellIntegrals, search_work
from slq_fenicsx.fem.quadrature.screening import SmoothnessScreen
from slq_fenicsx.fem.reference_cell import basis_values, reference_quadrature
from slq_fenicsx.fem.resolution import FIXED_RULE_TOLERANCE
from slq_fenicsx.fem.snapshots import Snapshot
from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.model.fields.base import EvaluationPoints
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.parallel import global_max_abs

# A function is finer than the cells if their polynomials miss this fraction of its L² norm. With
# linear elements, a sine then has under 1.6 cells for each wavelength.
_MISSED_FRACTION = 0.5


class TrueLoad(NamedTuple):
    """The integrals of a function f by adaptive quadrature.

    Attributes:
        vector: ∫ f φ for the owned unknowns.
        magnitude: ∫|f|.
        error: An estimate of the summed error of the loads.
        is_finer_than_cells: Whether the polynomials of the cells miss much of f.
    """

    vector: Array
    magnitude: float
    error: float
    is_finer_than_cells: bool


class DataQuadrature:
    """Integrates data against the basis of the unknowns. All methods are collective.

    A `snapshot_count` is the number of snapshots of one input, which share a budget of work.
    """

    def __init__(self, space: FreeSpace, nodes: EvaluationPoints, node_count: int) -> None:
        """Prepare for functions that are interpolated at `nodes`, `node_count` on all ranks."""
        self._space = space
        self._nodes = nodes
        self._node_count = node_count
        self._element = space.function_space.element.basix_element
        self._screen = SmoothnessScreen(space.mesh)

    def integrate(self, snapshot: Snapshot, snapshot_count: int) -> TrueLoad:
        """Return the true load of a function."""
        space = self._space
        integrals = self._quadrature(snapshot, snapshot_count)
        vector = space.accumulate_load(integrals.at_nodes(space.cell_nodes, len(space.coordinates)))
        missed_square = integrals.square - self._square_of_cellwise_projection(integrals)
        is_finer = missed_square > _MISSED_FRACTION**2 * integrals.square
        return TrueLoad(vector, integrals.magnitude, integrals.error, is_finer)

    def integrate_if_needed(
        self,
        snapshot: Snapshot,
        snapshot_count: int,
        nodal: Array,
        interpolant_load: Callable[[Array], Array],
    ) -> TrueLoad | None:
        """Return the true load of a function, or None if its interpolant's is as good.

        Args:
            snapshot: The function.
            snapshot_count: The number of snapshots of its input.
            nodal: Its values at the nodes of the interpolant.
            interpolant_load: The map from such values to the load of the interpolant.
        """
        if self._is_smooth(snapshot, snapshot_count, nodal):
            return None
        load = self.integrate(snapshot, snapshot_count)
        local_difference = np.abs(load.vector - interpolant_load(nodal)).sum()
        difference = self._space.comm.allreduce(float(local_difference))
        agrees = difference + load.error <= FIXED_RULE_TOLERANCE * load.magnitude
        return None if agrees and not load.is_finer_than_cells else load

    def _is_smooth(self, snapshot: Snapshot, snapshot_count: int, nodal: Array) -> bool:
        if snapshot.has_enclosure:
            maximum = global_max_abs(self._space.comm, nodal)
            return self._screen.passes_by_enclosure(snapshot, maximum)
        # On a coarse mesh, the quadrature searches many more points than there are nodes.
        if self._node_count < search_work(snapshot_count):
            return False
        return self._screen.passes_by_samples(snapshot, self._nodes, nodal)

    @cached_property
    def _quadrature(self) -> AdaptiveQuadrature:
        return AdaptiveQuadrature(self._space.comm, self._screen.cells, self._element)

    def _square_of_cellwise_projection(self, integrals: CellIntegrals) -> float:
        """Return ∫(Πf)², where Π projects on each cell's polynomials. Cells count as affine."""
        squares = np.vecdot(integrals.loads @ self._inverse_reference_mass, integrals.loads)
        return float(self._space.comm.allreduce(float(squares @ self._inverse_determinants)))

    @cached_property
    def _inverse_reference_mass(self) -> Array:
        rule = reference_quadrature(self._element.cell_type, 2 * self._element.degree)
        basis = basis_values(self._element, rule.points)
        return np.linalg.inv(basis.T @ (rule.weights[:, None] * basis))

    @cached_property
    def _inverse_determinants(self) -> Array:
        centroid = reference_quadrature(self._element.cell_type, 1).points
        return 1 / self._screen.cells.jacobian_determinants(centroid)[:, 0]
