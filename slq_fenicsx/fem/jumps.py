"""Finding out whether a field has a jump. A formula's syntax can only rule one out."""

from collections.abc import Callable
from itertools import product

import numpy as np
from dolfinx import fem, la

from slq_fenicsx.model.fields.base import Nodes
from slq_fenicsx.model.fields.symbolic import UflField
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.parallel import Comm, global_peak, shared_errors

# Beside the size of the field. This lies above the rounding of single precision.
_SMALLEST_JUMP = 1e-5
_SUSPECT_CELLS = 64
_ZOOMS = 12
_SAMPLES = 13


def beyond_quadratic(reference: Array) -> Array:
    """The matrix that takes values at these places to what a quadratic fit leaves of them."""
    powers = [p for p in product(range(3), repeat=reference.shape[1]) if sum(p) < 3]
    monomials = np.prod(reference[:, None] ** np.array(powers), axis=2)
    return np.eye(len(reference)) - monomials @ np.linalg.pinv(monomials)


def differs_between_cells(
    comm: Comm, space: fem.FunctionSpace, nodes: Nodes, field: UflField, values: Array
) -> bool:
    """Whether two cells see different values at a node of the space."""
    agreed = la.vector(space.dofmap.index_map)
    agreed.array[:] = values
    agreed.scatter_forward()
    with shared_errors(comm):
        differences = field.in_cells(nodes) - agreed.array[nodes.numbers]
    return global_peak(comm, differences) > 1e-10 * global_peak(comm, values)


def survives_zooming(
    comm: Comm, nodes: Nodes, values: Array, evaluate: Callable[[Nodes], Array]
) -> bool:
    """Whether a third difference keeps its size on ever shorter lines, as only a jump's does."""
    least = _SMALLEST_JUMP * global_peak(comm, values)
    starts, ends = _suspect_lines(comm, nodes, values, least)
    with shared_errors(comm):
        found = _zoom(starts, ends, evaluate, least)
    return bool(comm.allreduce(int(found)))


def _suspect_lines(comm: Comm, nodes: Nodes, values: Array, least: float) -> tuple[Array, Array]:
    """In the cells that look least smooth: from the centre to the corners and the oddest node."""
    assert nodes.numbers is not None and nodes.reference is not None
    oddness = np.abs(values[nodes.numbers] @ beyond_quadratic(nodes.reference))
    worst = oddness.max(axis=1)
    cells = np.argsort(-worst)[: 2 * _SUSPECT_CELLS]
    # One bar for all ranks, so that the partition does not decide.
    bar = np.sort(np.concatenate(comm.allgather(worst[cells])))[-_SUSPECT_CELLS:][0]
    cells = cells[worst[cells] > max(0.999 * bar, 0.01 * least)]
    corners = nodes.numbers[cells][:, np.isin(nodes.reference, (0, 1)).all(axis=1)]
    oddest = nodes.numbers[cells, oddness[cells].argmax(axis=1)]
    ends = nodes.x[:, np.column_stack([corners, oddest])]
    starts = np.broadcast_to(ends[:, :, :-1].mean(axis=2, keepdims=True), ends.shape)
    return starts.reshape(3, -1), ends.reshape(3, -1)


def _zoom(starts: Array, ends: Array, evaluate: Callable[[Nodes], Array], least: float) -> bool:
    along = np.linspace(0, 1, _SAMPLES)
    halfway = np.zeros(starts.shape[1])
    for zoom in range(_ZOOMS):
        if starts.size == 0:
            return False
        # In this form the ends are exact, and a jump on a facet shows only there.
        x = starts[:, :, None] * (1 - along) + ends[:, :, None] * along
        values = np.broadcast_to(evaluate(Nodes(x.reshape(3, -1))), x[0].size).reshape(x[0].shape)
        with np.errstate(invalid="ignore"):
            differences = np.nan_to_num(np.abs(np.diff(values, 3)), posinf=0.0)
        sizes = differences.max(axis=1)
        if zoom == _ZOOMS // 2:
            halfway = sizes
        lines = np.flatnonzero((sizes > least) & (sizes > halfway / 5))
        first = differences[lines].argmax(axis=1)
        starts = x[:, lines, first]
        ends = x[:, lines, first + 3]
        halfway = halfway[lines]
    return starts.size > 0
