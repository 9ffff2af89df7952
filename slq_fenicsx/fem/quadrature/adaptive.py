"""Adaptive quadrature of ∫ f φ, which subdivides the panels in which f is not smooth.

Smooth features, and anything in one dimension, soon meet the tolerance of the panels' own error
estimates. Along a jump in two or three dimensions, these estimates are far too pessimistic, since
the errors of the panels cancel. There, the change from one subdivision to the next decides.

Where a formula jumps on a plane across an axis, the panels are first cut along it, which is exact.
All decisions use sums over all ranks, so that the result does not depend on the partition.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import count
from typing import NamedTuple

import numpy as np
from basix.finite_element import FiniteElement

from slq_fenicsx.fem.quadrature.panels import EDGE_DIVISIONS, Panels
from slq_fenicsx.fem.quadrature.rule import PanelIntegrals, PanelRule
from slq_fenicsx.fem.snapshots import Snapshot
from slq_fenicsx.model.fields.base import coordinate_ranges
from slq_fenicsx.runtime.arrays import Array, Indices, Mask
from slq_fenicsx.runtime.parallel import Comm, global_sum, shared_errors

#: The relative error that is accepted when accuracy is expensive. A larger one gets a warning.
ACCEPTABLE_ERROR = 1e-2
# The relative error that is aimed at along jumps in two and three dimensions.
_GOOD_ERROR = 1e-3
# The tolerance of the panels' own estimates, as a fraction of ∫|f|.
_TOLERANCE = 1e-6

# Work is counted in samples. This much takes a few milliseconds, and is always spent if it helps.
_FREE_WORK = 2**15
# All snapshots of a field together may spend this much on getting from acceptable to good.
_SHARED_WORK = 2**23
# One integral gives up after this much, which takes a few seconds.
_MAX_WORK = 2**24
# On a large mesh, it gives up after so many times the work of one pass over all cells.
_MAX_PASSES = 8
# A function without an enclosure is searched for narrow features with at least so many samples.
_MIN_SEARCH_WORK = 2**13
# It gets this many if it has few snapshots, since one search takes only milliseconds.
_MAX_SEARCH_WORK = 2**16
# Between those limits, the snapshots of a field share this many.
_SHARED_SEARCH_WORK = 2**19
# Panels are integrated in batches of so many samples, which stay in the processor's cache.
_BATCH_WORK = 2**16

# No panel is smaller than this fraction of its cell, so that round-off keeps its points apart.
_SMALLEST_PANEL = 2.0**-32
# Heuristic: a feature that all Gauss points of a panel miss fills about this fraction of it.
_UNSEEN_FRACTION = 0.04
# One change can be small by chance, so the one before counts too, over this factor. Empirical.
_EXPECTED_DECAY = 4
# Without an enclosure, a panel is subdivided if it is so many times as large as a rough neighbour.
_MAX_SIZE_RATIO = 3


class CellIntegrals(NamedTuple):
    """The integrals of a function f over some cells, or over parts of them.

    Attributes:
        cells: This rank's cells, in ascending order.
        loads: ∫ f φ in each, shape (cells, basis functions).
        magnitude: ∫|f| over all ranks.
        square: ∫f² over all ranks.
        error: An estimate of the error of the loads, summed over all ranks.
    """

    cells: Indices
    loads: Array
    magnitude: float
    square: float
    error: float

    def at_nodes(self, cell_nodes: Indices, node_count: int) -> Array:
        """Add up the loads at this rank's local nodes, given the nodes of all local cells."""
        load = np.bincount(cell_nodes[self.cells].ravel(), self.loads.ravel(), node_count)
        # Without any cells, `bincount` returns integers.
        return load.astype(np.float64)


def search_work(snapshot_count: int) -> int:
    """Return how many samples at least search each of a field's snapshots for narrow features."""
    return int(np.clip(_SHARED_SEARCH_WORK // snapshot_count, _MIN_SEARCH_WORK, _MAX_SEARCH_WORK))


class AdaptiveQuadrature:
    """Integrates functions against the basis of an element, over some panels on each rank."""

    def __init__(self, comm: Comm, panels: Panels, element: FiniteElement) -> None:
        self._comm = comm
        self._element = element
        self._rule = PanelRule(panels.element.cell_type, element)
        self._cells = np.unique(panels.cells)
        self._child_count = panels.child_count
        self._max_rounds = int(
            -np.log2(_SMALLEST_PANEL) / np.log2(EDGE_DIVISIONS[panels.dimension])
        )
        self._pass_work = comm.allreduce(len(panels)) * self._rule.point_count
        boxes = panels.bounding_boxes
        self._extent = coordinate_ranges(
            np.min(comm.allgather(boxes.low.min(axis=1, initial=np.inf)), axis=0),
            np.max(comm.allgather(boxes.high.max(axis=1, initial=-np.inf)), axis=0),
        )
        #: The given panels in batches, and then their uniform subdivisions as far as needed.
        self._uniform_levels = [list(self._batches(panels, self._rule.point_count))]

    def __call__(self, snapshot: Snapshot, snapshot_count: int = 1) -> CellIntegrals:
        """Integrate one of `snapshot_count` functions that share the work. This is collective."""
        comm = self._comm
        level = 0 if snapshot.has_enclosure else self._search_level(snapshot_count)
        with shared_errors(comm):
            partition = _Partition(self._rule, snapshot, self._cells, self._element.dim)
            partition.add(self._first_panels(snapshot, level))

        totals = partition.totals(comm)
        max_work = max(_MAX_WORK, _MAX_PASSES * self._pass_work)
        work = 0
        changes = [np.inf, np.inf]
        for finished_rounds in count():
            if totals.error <= _TOLERANCE * totals.magnitude:
                error = _TOLERANCE
                break
            error = _relative_error(changes, totals)
            if error <= _GOOD_ERROR and work >= _FREE_WORK:
                break
            if error <= ACCEPTABLE_ERROR and work >= max(_FREE_WORK, _SHARED_WORK / snapshot_count):
                break

            is_marked = partition.mark(comm, _TOLERANCE * totals.magnitude / totals.rough_count)
            marked_count = comm.allreduce(int(np.count_nonzero(is_marked)))
            work += marked_count * self._child_count * self._rule.point_count
            if work > max_work or finished_rounds == self._max_rounds:
                break

            previous_loads = totals.loads
            with shared_errors(comm):
                parents = partition.remove(is_marked)
                batches = self._batches(parents, self._child_count * self._rule.point_count)
                partition.add(batch.subdivided() for batch in batches)
            totals = partition.totals(comm)
            changes.append(comm.allreduce(float(np.abs(totals.loads - previous_loads).sum())))

        # If nothing was found, there is nothing for an error to be relative to.
        total_error = error * totals.magnitude if totals.load_norm else totals.error
        return CellIntegrals(
            self._cells, totals.loads, totals.magnitude, totals.square, total_error
        )

    def _first_panels(self, snapshot: Snapshot, level: int) -> Iterator[Panels]:
        """Yield the batches of a uniform subdivision, cut along the jumps that are known."""
        planes = snapshot.jump_planes(self._extent) if self._pass_work else []
        for batch in self._uniform_level(level):
            pieces = reduce(Panels.split_at, planes, batch)
            if pieces is batch:
                # The batch itself keeps its bounding boxes for the next snapshot.
                yield batch
            else:
                yield from self._batches(pieces, self._rule.point_count)

    def _search_level(self, snapshot_count: int) -> int:
        """Return how often all panels must be subdivided to give `search_work` samples."""
        level = 0
        while 0 < self._pass_work * self._child_count**level < search_work(snapshot_count):
            level += 1
        return level

    def _uniform_level(self, level: int) -> list[Panels]:
        while len(self._uniform_levels) <= level:
            finer = Panels.concatenate(self._uniform_levels[-1]).subdivided()
            self._uniform_levels.append(list(self._batches(finer, self._rule.point_count)))
        return self._uniform_levels[level]

    @staticmethod
    def _batches(panels: Panels, work_per_panel: int) -> Iterator[Panels]:
        """Split panels into batches. Without any panels, there is one empty batch."""
        size = max(_BATCH_WORK // work_per_panel, 1)
        for start in range(0, max(len(panels), 1), size):
            yield panels[start : start + size]


class _Totals(NamedTuple):
    """This rank's loads by cell, and sums over the panels of all ranks."""

    loads: Array
    load_norm: float
    magnitude: float
    square: float
    error: float
    unseen: float
    rough_count: float


def _relative_error(changes: list[float], totals: _Totals) -> float:
    """Estimate the error of the loads from their last changes, and from what may be unseen."""
    if totals.load_norm == 0:
        return np.inf
    change = max(changes[-1], changes[-2] / _EXPECTED_DECAY)
    return max(change / totals.load_norm, _UNSEEN_FRACTION * totals.unseen / totals.magnitude)


class _Partition:
    """The present panels of one adaptive integration on this rank, with their integrals.

    Of a panel that can never be subdivided again, only the contribution to the sums is kept.
    """

    def __init__(
        self, rule: PanelRule, snapshot: Snapshot, cells: Indices, basis_size: int
    ) -> None:
        self._rule = rule
        self._snapshot = snapshot
        self._cells = cells
        self._final_loads = np.zeros((len(cells), basis_size))
        self._final_magnitude = 0.0
        self._final_square = 0.0
        self._panels: list[Panels] = []
        self._integrals: list[PanelIntegrals] = []

    def add(self, batches: Iterator[Panels]) -> None:
        """Integrate over further panels."""
        for panels in batches:
            integrals = self._rule.integrate(self._snapshot, panels)
            if self._snapshot.has_enclosure:
                is_final = integrals.errors == 0
                final = integrals[is_final]
                self._add_by_cell(self._final_loads, panels.cells[is_final], final.loads)
                self._final_magnitude += final.magnitudes.sum()
                self._final_square += final.squares.sum()
                panels = panels[~is_final]
                integrals = integrals[~is_final]
            self._panels.append(panels)
            self._integrals.append(integrals)
        self._panels = [Panels.concatenate(self._panels)]
        self._integrals = [PanelIntegrals.concatenate(self._integrals)]

    def remove(self, is_marked: Mask) -> Panels:
        """Take some panels out, and return them."""
        (panels,) = self._panels
        (integrals,) = self._integrals
        self._panels = [panels[~is_marked]]
        self._integrals = [integrals[~is_marked]]
        return panels[is_marked]

    def totals(self, comm: Comm) -> _Totals:
        """Sum over all panels. This is collective."""
        (panels,) = self._panels
        (integrals,) = self._integrals
        loads = self._final_loads.copy()
        self._add_by_cell(loads, panels.cells, integrals.loads)
        with np.errstate(over="ignore"):
            local_sums = [
                np.abs(loads).sum(),
                self._final_magnitude + integrals.magnitudes.sum(),
                self._final_square + integrals.squares.sum(),
                integrals.errors.sum(),
                integrals.unseen.sum(),
                np.count_nonzero(integrals.errors),
            ]
        return _Totals(loads, *global_sum(comm, np.array(local_sums)).tolist())

    def mark(self, comm: Comm, threshold: float) -> Mask:
        """Choose the panels to subdivide: those whose error exceeds a threshold. Collective."""
        (panels,) = self._panels
        (integrals,) = self._integrals
        is_marked = integrals.errors > threshold
        if self._snapshot.has_enclosure:
            return is_marked
        return is_marked | _is_large_neighbour(comm, panels, is_marked)

    def _add_by_cell(self, cell_loads: Array, cells: Indices, loads: Array) -> None:
        np.add.at(cell_loads, np.searchsorted(self._cells, cells), loads)


def _is_large_neighbour(comm: Comm, panels: Panels, is_marked: Mask) -> Mask:
    """Find the panels next to a much smaller one that is marked on any rank. This is collective.

    A feature that shows in one panel may go on in the next, between that one's samples.
    """
    boxes = panels.bounding_boxes
    centres = (boxes.low + boxes.high).T / 2
    radii = np.linalg.norm(boxes.high - boxes.low, axis=0) / 2
    marked_centres = np.concatenate(comm.allgather(centres[is_marked]))
    marked_radii = np.concatenate(comm.allgather(radii[is_marked]))

    is_neighbour = np.zeros(len(panels), dtype=bool)
    large = np.flatnonzero(
        ~is_marked & (radii > _MAX_SIZE_RATIO * marked_radii.min(initial=np.inf))
    )
    if len(large) == 0:
        return is_neighbour

    from scipy.spatial import KDTree

    reach = 2 * radii[large].max()
    distances, nearest = KDTree(marked_centres).query(centres[large], distance_upper_bound=reach)
    # The index after the last stands for no neighbour within reach.
    nearest_radii = np.append(marked_radii, np.inf)[nearest]
    touches = distances <= radii[large] + 2 * nearest_radii
    is_neighbour[large] = touches & (radii[large] > _MAX_SIZE_RATIO * nearest_radii)
    return is_neighbour
