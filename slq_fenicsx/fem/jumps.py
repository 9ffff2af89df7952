"""Numerical detection of jumps in a user's field.

A field with a jump has no Ritz projection, and its interpolant is inaccurate. The syntax of a
formula can rule a jump out, but cannot prove one, and a callable has no syntax to inspect.
"""

from collections.abc import Callable

import numpy as np
from dolfinx import fem, la

from slq_fenicsx.fem.reference_cell import polynomial_fit_residual
from slq_fenicsx.model.fields.base import EvaluationPoints
from slq_fenicsx.model.fields.symbolic import UflField
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.parallel import Comm, global_max_abs, shared_errors

#: A function of space, which gives its values at n points, shape (n,).
type SpaceFunction = Callable[[EvaluationPoints], Array]

# Jumps below this fraction of a field's maximum norm are ignored. It lies above the round-off of
# single precision.
_SMALLEST_JUMP = 1e-5

# Two cells agree at a node if they differ by less than this fraction of the maximum norm, which
# allows for round-off in double precision.
_CONTINUITY_TOLERANCE = 1e-10

# The search covers about so many of the least smooth cells. Empirical.
_SUSPECT_CELLS = 64
# Cells that come this close to the last suspect's roughness are searched too, so that round-off
# does not choose among equally rough ones.
_TIE_FACTOR = 0.999
# A cell is smooth if its roughness is below this fraction of the smallest jump. Empirical.
_SMOOTH_FRACTION = 0.01

# A jump is sought in the finite differences of this order, which vanish for quadratics.
_DIFFERENCE_ORDER = 3
# The points on a line. One difference spans 3 of their 12 intervals, so a zoom magnifies by 4.
_POINTS_ON_LINE = 13
# The number of zooms. The last line is 4⁻¹¹ of the first, which is still well above round-off.
_ZOOMS = 12
# A difference that shrinks by this factor in the second half of the zooms is no jump. That of a
# jump varies by a factor of 2 at most, with the jump's position in the stencil.
_DECAY_FACTOR = 5


def differs_between_cells(
    comm: Comm, space: fem.FunctionSpace, nodes: EvaluationPoints, field: UflField, values: Array
) -> bool:
    """Tell whether two cells give different values at a node that they share. This is collective.

    `nodes` are those of the continuous `space`, and `values` holds one cell's value at each.
    """
    owner_values: la.Vector = la.vector(space.dofmap.index_map)
    owner_values.array[:] = values
    owner_values.scatter_forward()
    with shared_errors(comm):
        differences = field.values_by_cell(nodes) - owner_values.array[nodes.cell_point_indices]
    return global_max_abs(comm, differences) > _CONTINUITY_TOLERANCE * global_max_abs(comm, values)


def has_jump_under_zoom(
    comm: Comm, nodes: EvaluationPoints, values: Array, function: SpaceFunction
) -> bool:
    """Search for a jump by zooming in on the least smooth places. This is a collective heuristic.

    On ever shorter lines, the third differences of a continuous function tend to zero, whereas
    those across a jump keep their size.

    Args:
        comm: The communicator of the mesh.
        nodes: The nodes of a space of degree 3 or more, with their numbering in the cells.
        values: The function's values at those nodes.
        function: The function, which is evaluated at further points.
    """
    smallest_jump = _SMALLEST_JUMP * global_max_abs(comm, values)
    starts, ends = _suspect_lines(comm, nodes, values, smallest_jump)
    with shared_errors(comm):
        has_local_jump = _any_line_has_jump(starts, ends, function, smallest_jump)
    return bool(comm.allreduce(int(has_local_jump)))


def _suspect_lines(
    comm: Comm, nodes: EvaluationPoints, values: Array, smallest_jump: float
) -> tuple[Array, Array]:
    """Choose lines in the cells where a quadratic fits the values worst.

    They run from the centroid to each vertex, and to the node with the largest residual.

    Returns:
        The starts and the ends of the lines, each of shape (3, lines).
    """
    assert nodes.cell_point_indices is not None and nodes.reference_points is not None
    fit_residual = polynomial_fit_residual(nodes.reference_points)
    residuals = np.abs(values[nodes.cell_point_indices] @ fit_residual)
    roughness = residuals.max(axis=1)
    # Twice the number leaves room for ties.
    cells = np.argsort(-roughness)[: 2 * _SUSPECT_CELLS]

    # All ranks use one threshold, so that the result does not depend on the partition.
    ranking = np.sort(np.concatenate(comm.allgather(roughness[cells])))
    last_suspect_roughness = ranking[-_SUSPECT_CELLS:][0]
    threshold = max(_TIE_FACTOR * last_suspect_roughness, _SMOOTH_FRACTION * smallest_jump)
    cells = cells[roughness[cells] > threshold]

    is_vertex = np.isin(nodes.reference_points, (0, 1)).all(axis=1)
    vertices = nodes.cell_point_indices[cells][:, is_vertex]
    worst_nodes = nodes.cell_point_indices[cells, residuals[cells].argmax(axis=1)]
    ends = nodes.x[:, np.column_stack([vertices, worst_nodes])]
    centroids = ends[:, :, :-1].mean(axis=2, keepdims=True)
    starts = np.broadcast_to(centroids, ends.shape)
    return starts.reshape(3, -1), ends.reshape(3, -1)


def _any_line_has_jump(
    starts: Array, ends: Array, function: SpaceFunction, smallest_jump: float
) -> bool:
    """Shrink each line repeatedly to its largest difference, and drop it once that has decayed."""
    fractions = np.linspace(0, 1, _POINTS_ON_LINE)
    largest_at_halfway = np.zeros(starts.shape[1])
    for zoom in range(_ZOOMS):
        if starts.size == 0:
            return False
        # In this form the ends are exact, and a jump on a facet shows only there.
        x = starts[:, :, None] * (1 - fractions) + ends[:, :, None] * fractions
        points = x.reshape(3, -1)
        values = function(EvaluationPoints(points)).reshape(-1, _POINTS_ON_LINE)
        with np.errstate(invalid="ignore"):
            differences = np.nan_to_num(np.abs(np.diff(values, _DIFFERENCE_ORDER)), posinf=0.0)

        largest = differences.max(axis=1)
        if zoom == _ZOOMS // 2:
            largest_at_halfway = largest
        persists = (largest > smallest_jump) & (largest > largest_at_halfway / _DECAY_FACTOR)
        lines = np.flatnonzero(persists)

        stencil_starts = differences[lines].argmax(axis=1)
        stencil_ends = stencil_starts + _DIFFERENCE_ORDER
        starts = x[:, lines, stencil_starts]
        ends = x[:, lines, stencil_ends]
        largest_at_halfway = largest_at_halfway[lines]
    return starts.size > 0
