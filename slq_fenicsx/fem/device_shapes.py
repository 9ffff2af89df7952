"""The true integrals ∫ s φ of devices' shapes, wherever those of a fixed rule will not do."""

import numpy as np

from slq_fenicsx.fem.cells import Cells
from slq_fenicsx.fem.quadrature.adaptive import ACCEPTABLE_ERROR, AdaptiveQuadrature, CellIntegrals
from slq_fenicsx.fem.quadrature.panels import Panels, shifted_facet_vertices
from slq_fenicsx.fem.reference_cell import basis_values
from slq_fenicsx.fem.resolution import FIXED_RULE_TOLERANCE, ResolutionLog
from slq_fenicsx.fem.snapshots import Snapshot
from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.model.boundary import Facets
from slq_fenicsx.model.fields.base import Field
from slq_fenicsx.model.places import Footprint
from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.runtime.parallel import shared_errors

# A shape is reported as finer than the mesh if the fixed rule misses this fraction of its loads.
_FINER_THAN_MESH = 0.1


class ShapeQuadrature:
    """Checks and corrects the loads of devices' shapes. All methods are collective."""

    def __init__(self, space: FreeSpace, log: ResolutionLog) -> None:
        self._space = space
        self._log = log
        self._element = space.function_space.element.basix_element

    def integrate_if_needed(
        self,
        shape: Field,
        place: Indices | Facets | Footprint,
        fixed_rule_load: Array,
    ) -> CellIntegrals | None:
        """Integrate a shape adaptively, and return None if a fixed rule's load is as good.

        Args:
            shape: The function s.
            place: The owned cells, the facets or the footprint on which it acts.
            fixed_rule_load: ∫ s φ over this rank's cells by a fixed rule, at all its local nodes.
        """
        if not shape.may_be_finer_than_mesh:
            return None
        space = self._space
        integrals = self._integrate(Snapshot(shape), place)
        if integrals.error > ACCEPTABLE_ERROR * integrals.magnitude > 0:
            self._log.warn_of_inaccurate_integrals(shape.key)

        load = integrals.at_nodes(space.cell_nodes, len(space.coordinates))
        differences = space.accumulate_load(load - fixed_rule_load)
        local_norms = [np.abs(differences).sum(), np.abs(space.accumulate_load(load)).sum()]
        difference, norm = space.sum_over_ranks(np.array(local_norms))
        if difference <= FIXED_RULE_TOLERANCE * norm:
            return None
        if difference > _FINER_THAN_MESH * norm:
            self._log.record_finer(shape.key)
        return integrals

    def _integrate(self, snapshot: Snapshot, place: Indices | Facets | Footprint) -> CellIntegrals:
        mesh = self._space.mesh
        if isinstance(place, Footprint):
            panels = Panels.from_footprint(Cells.from_mesh(mesh), place)
        elif not isinstance(place, Facets):
            panels = Panels.from_cells(mesh, place)
        elif mesh.topology.dim > 1:
            panels = Panels.from_facets(mesh, place)
        else:
            return self._evaluate_at_ends(snapshot, place)
        return AdaptiveQuadrature(self._space.comm, panels, self._element)(snapshot)

    def _evaluate_at_ends(self, snapshot: Snapshot, facets: Facets) -> CellIntegrals:
        """Return the integrals over facets of a 1D mesh, which are values at points."""
        space = self._space
        cells, row_of_facet = np.unique(facets.cells, return_inverse=True)
        ends = shifted_facet_vertices(space.mesh)[:, 0]
        with shared_errors(space.comm):
            at_both_ends = snapshot(Panels.from_cells(space.mesh, cells).scattered_points(ends))
        values = np.zeros((len(cells), len(ends)))
        listed = (row_of_facet, facets.local_facets)
        values[listed] = at_both_ends.reshape(values.shape)[listed]
        local_sums = np.array([np.abs(values).sum(), np.square(values).sum()])
        magnitude, square = space.sum_over_ranks(local_sums)
        loads = values @ basis_values(self._element, ends)
        return CellIntegrals(cells, loads, magnitude, square, error=0.0)
