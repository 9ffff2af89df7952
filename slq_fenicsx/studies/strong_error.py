"""Strong errors between solutions on the same Brownian paths.

The norms are those of Theorem 5.3 in arXiv:2510.24876, and the L² norm of the displacement.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slq_fenicsx.api.running_moments import RunningMoments
from slq_fenicsx.fem.forms import assemble_matrix, mass_form, stiffness_form
from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.linalg.matrix import Matrix, ReplicatedMatrix
from slq_fenicsx.runtime.arrays import Array, safe_divide
from slq_fenicsx.solvers.engine import Engine
from slq_fenicsx.studies.transfer import NestedSpaces
from slq_fenicsx.system.paths import Trajectory
from slq_fenicsx.system.wiener import Realisation

# Differences are formed for this many steps at a time, so that they stay small beside a path.
_STEPS_PER_BATCH = 64


class SolvedLevel(NamedTuple):
    """One discretisation in a study: its finite element space, and the engine for its paths."""

    space: FreeSpace
    engine: Engine

    def trajectory(self, noise: Realisation) -> Trajectory:
        """Compute the path for one realisation of the noise on this discretisation."""
        return self.engine.trajectory(self.engine.increments_of(noise))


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

    The error of U is measured in L²(0, T; L²). Those of X, ∇X and V are measured in L², at the
    time where their mean square is largest. Fields count as constant on each time step.

    Args:
        levels: The solutions to measure. Their steps and meshes must be nested in the reference's.
        reference: The solution that stands in for the exact one.
        paths: The number of Brownian paths, at least 2.
        seed: Seed of the reference's noise, of which each level takes its part.
        monitor: Called with the number of paths done.

    Returns:
        For each level, the estimates for "control" if there is one, "displacement",
        "displacement_gradient" and "velocity".
    """
    fine_system = reference.engine.system
    space = reference.space
    control_weight = fine_system.control.effort
    laplacian = assemble_matrix(
        space, stiffness_form(space.function_space, space.function_space, 1.0)
    )
    mass = assemble_matrix(space, mass_form(space.function_space, space.function_space))
    nestings = [NestedSpaces(level.space, space) for level in levels]

    def squared_errors(
        path: Trajectory, exact: Trajectory, nested: NestedSpaces
    ) -> dict[str, Array]:
        """Return one path's squared errors: a single one for U, and one at each time for X, V."""
        ratio = len(exact.control) // len(path.control)
        squares = {}
        if fine_system.control.exists:
            # The controls of actuators are the same few numbers on every mesh.
            has_actuators = isinstance(control_weight, ReplicatedMatrix)
            U = path.control if has_actuators else nested.prolong(path.control)
            by_step = _squared_differences(U, exact.control, ratio, control_weight)
            squares["control"] = fine_system.tau * by_step.sum(keepdims=True)
        X = nested.prolong(path.displacement)
        V = nested.prolong(path.velocity)
        return squares | {
            "displacement": _squared_differences(X, exact.displacement, ratio, mass),
            "displacement_gradient": _squared_differences(X, exact.displacement, ratio, laplacian),
            "velocity": _squared_differences(V, exact.velocity, ratio, mass),
        }

    moments_by_level: list[dict[str, RunningMoments]] = [
        defaultdict(RunningMoments) for _ in levels
    ]
    for index in range(paths):
        noise = fine_system.draw(seed, [index]).of_path(0)
        exact = reference.trajectory(noise)
        for level, nested, moments in zip(levels, nestings, moments_by_level, strict=True):
            path = level.trajectory(nested.coarsen_noise(noise, level.engine.system.steps))
            for name, squares in squared_errors(path, exact, nested).items():
                moments[name].add(squares[np.newaxis])
        monitor(index + 1)

    return [
        {name: _largest_root_mean_square(squares) for name, squares in moments.items()}
        for moments in moments_by_level
    ]


def _squared_differences(coarse: Array, fine: Array, step_ratio: int, norm: Matrix) -> Array:
    """Return ‖coarse − fine‖² at each fine step, where `step_ratio` of them make a coarse one."""
    squares = []
    for first in range(0, len(fine), _STEPS_PER_BATCH):
        fine_steps = np.arange(first, min(first + _STEPS_PER_BATCH, len(fine)))
        coarse_steps = fine_steps // step_ratio
        squares.append(norm.squared_norms(coarse[coarse_steps] - fine[fine_steps]))
    return np.concatenate(squares).clip(min=0.0)


def _largest_root_mean_square(squares: RunningMoments) -> MonteCarloEstimate:
    """Return the square root of the largest mean, with its standard error by the delta method."""
    worst = squares.mean.argmax()
    root = np.sqrt(squares.mean[worst])
    standard_error_of_mean = np.sqrt(squares.variance[worst] / squares.count)
    standard_error = safe_divide(standard_error_of_mean, 2 * root)
    return MonteCarloEstimate(float(root), float(standard_error))
