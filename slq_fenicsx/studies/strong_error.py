"""Strong errors between solutions on the same Brownian paths.

The norms are those of Theorem 5.3 in arXiv:2510.24876.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slq_fenicsx.api.running_moments import RunningMoments
from slq_fenicsx.fem.forms import assemble_matrix, mass_form, stiffness_form
from slq_fenicsx.fem.probes import Probes
from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.linalg.matrix import Matrix, ReplicatedMatrix
from slq_fenicsx.runtime.arrays import Array, safe_divide
from slq_fenicsx.solvers.engine import Engine
from slq_fenicsx.system.paths import Trajectory

#: The names of the three errors, as convergence.json has them.
NORMS = ("control", "displacement_gradient", "velocity")
# Differences are formed for this many steps at a time, so that they stay small beside a path.
_STEPS_PER_BATCH = 64

#: A map from a block of fields on a coarse mesh to the same fields on a finer, nested one.
type Prolongation = Callable[[Array], Array]


class SolvedLevel(NamedTuple):
    """One discretisation in a study: its finite element space, and the engine for its paths."""

    space: FreeSpace
    engine: Engine


@dataclass(frozen=True)
class MonteCarloEstimate:
    """A quantity estimated from sampled paths, with its standard error."""

    value: float
    standard_error: float


def strong_errors(
    levels: Sequence[SolvedLevel],
    reference: SolvedLevel,
    paths: int,
    seed: int,
    monitor: Callable[[int], None],
) -> list[dict[str, MonteCarloEstimate]]:
    """Estimate the root-mean-square error of each level against a reference, by Monte Carlo.

    The error of U is measured in L²(0, T; L²). Those of ∇X and V are measured in L², at the time
    where their mean square is largest. Fields count as constant on each time step.

    Args:
        levels: The solutions to measure. Their steps and meshes must be nested in the reference's.
        reference: The solution that stands in for the exact one.
        paths: The number of Brownian paths, at least 2.
        seed: Seed of the reference's Wiener increments.
        monitor: Called with the number of paths done.

    Returns:
        For each level, an estimate for each name in `NORMS`.
    """
    fine_system = reference.engine.system
    space = reference.space
    control_weight = fine_system.control.effort
    laplacian = assemble_matrix(
        space, stiffness_form(space.function_space, space.function_space, 1.0)
    )
    mass = assemble_matrix(space, mass_form(space.function_space, space.function_space))
    prolongations = [_prolongation(level.space, space) for level in levels]

    def squared_errors(
        path: Trajectory, exact: Trajectory, prolong: Prolongation
    ) -> dict[str, Array]:
        """Return one path's squared errors: a single one for U, and one at each time for X, V."""
        ratio = len(exact.control) // len(path.control)
        control = _squared_differences(path.control, exact.control, ratio, prolong, control_weight)
        gradient = _squared_differences(
            path.displacement, exact.displacement, ratio, prolong, laplacian
        )
        velocity = _squared_differences(path.velocity, exact.velocity, ratio, prolong, mass)
        return {
            "control": fine_system.tau * control.sum(keepdims=True),
            "displacement_gradient": gradient,
            "velocity": velocity,
        }

    moments_by_level = [{name: RunningMoments() for name in NORMS} for _ in levels]
    for index in range(paths):
        increments = fine_system.wiener.draw(seed, [index])[0]
        exact = reference.engine.trajectory(increments)
        for level, prolong, moments in zip(levels, prolongations, moments_by_level, strict=True):
            path = level.engine.trajectory(_coarsen(increments, level.engine.system.steps))
            for name, squares in squared_errors(path, exact, prolong).items():
                moments[name].add(squares[np.newaxis])
        monitor(index + 1)

    return [
        {name: _largest_root_mean_square(moments[name]) for name in NORMS}
        for moments in moments_by_level
    ]


def _coarsen(increments: Array, steps: int) -> Array:
    """Return the increments of the same Brownian path over fewer, longer steps."""
    _, components = increments.shape
    return increments.reshape(steps, -1, components).sum(axis=1)


def _squared_differences(
    coarse: Array, fine: Array, step_ratio: int, prolong: Prolongation, norm: Matrix
) -> Array:
    """Return ‖coarse − fine‖² at each fine step, where `step_ratio` of them make a coarse one."""
    # The controls of actuators are the same few numbers on every mesh, and need no prolongation.
    if not isinstance(norm, ReplicatedMatrix):
        coarse = prolong(coarse)
    squares = []
    for first in range(0, len(fine), _STEPS_PER_BATCH):
        fine_steps = np.arange(first, min(first + _STEPS_PER_BATCH, len(fine)))
        coarse_steps = fine_steps // step_ratio
        squares.append(norm.squared_norms(coarse[coarse_steps] - fine[fine_steps]))
    return np.concatenate(squares).clip(min=0.0)


def _prolongation(coarse: FreeSpace, fine: FreeSpace) -> Prolongation:
    """Return the map that evaluates coarse fields at this rank's free nodes of the fine space."""
    if coarse.mesh is fine.mesh:
        return np.asarray
    # The meshes may be partitioned differently, so every rank evaluates at all nodes.
    nodes_by_rank = fine.comm.allgather(fine.coordinates[fine.free_nodes])
    evaluate_at_nodes = Probes(coarse, np.concatenate(nodes_by_rank))
    first = sum(len(nodes) for nodes in nodes_by_rank[: fine.comm.rank])
    own_nodes = slice(first, first + fine.local_size)
    return lambda block: evaluate_at_nodes(block)[:, own_nodes]


def _largest_root_mean_square(squares: RunningMoments) -> MonteCarloEstimate:
    """Return the square root of the largest mean, with its standard error by the delta method."""
    worst = squares.mean.argmax()
    root = np.sqrt(squares.mean[worst])
    standard_error_of_mean = np.sqrt(squares.variance[worst] / squares.count)
    standard_error = safe_divide(standard_error_of_mean, 2 * root)
    return MonteCarloEstimate(float(root), float(standard_error))
