"""The norms of Theorem 5.3, between solutions on the same Brownian paths."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from slq_fenicsx.api.records import RunningMoments
from slq_fenicsx.fem.forms import assemble, mass_form, stiffness_form
from slq_fenicsx.fem.probes import Probes
from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.linalg.matrix import Matrix, ReplicatedMatrix
from slq_fenicsx.runtime.arrays import Array, quotient
from slq_fenicsx.solvers.engine import Engine
from slq_fenicsx.system.paths import Trajectory

NORMS = ("control", "displacement_gradient", "velocity")
_STEPS_AT_ONCE = 64


@dataclass(frozen=True)
class MonteCarloEstimate:
    value: float
    standard_error: float


def strong_errors(
    levels: Sequence[tuple[FreeSpace, Engine]],
    reference: tuple[FreeSpace, Engine],
    paths: int,
    seed: int,
    monitor: Callable[[int], None],
) -> list[dict[str, MonteCarloEstimate]]:
    """Root-mean-square errors: of U in L²(0, T; L²), and of ∇X and V in L² at their worst time.

    Fields are constant on each time step. Each level's steps and mesh must be nested in those of
    the reference.
    """
    (space, finest) = reference
    fine = reference[1].system
    gradient = assemble(space, stiffness_form(space.functions, space.functions, 1.0))
    norms = (
        fine.control.effort,
        gradient,
        assemble(space, mass_form(space.functions, space.functions)),
    )
    prolongations = [_prolongation(coarse, space) for coarse, _ in levels]
    squares = [[RunningMoments() for _ in NORMS] for _ in levels]
    for path in range(paths):
        increments = fine.wiener.draw(seed, [path])[0]
        exact = finest.trajectory(increments)
        for (_, level), prolong, moments in zip(levels, prolongations, squares, strict=True):
            steps = level.system.steps
            summed = increments.reshape(steps, -1, increments.shape[1]).sum(axis=1)
            control, *states = _squared_errors(level.trajectory(summed), exact, prolong, norms)
            in_time = fine.tau * control.sum(keepdims=True)
            for running, values in zip(moments, [in_time, *states], strict=True):
                running.add(values[None])
        monitor(path + 1)
    return [dict(zip(NORMS, map(_worst_root, moments), strict=True)) for moments in squares]


def _squared_errors(
    coarse: Trajectory,
    fine: Trajectory,
    prolong: Callable[[Array], Array],
    norms: Sequence[Matrix],
) -> list[Array]:
    """At each of the fine steps."""
    ratio = len(fine.control) // len(coarse.control)
    errors = []
    for name, norm in zip(("control", "displacement", "velocity"), norms, strict=True):
        ours = getattr(coarse, name)
        theirs = getattr(fine, name)
        # Actuators' controls are the same few numbers on every mesh.
        ours = ours if isinstance(norm, ReplicatedMatrix) else prolong(ours)
        pieces = np.split(
            np.arange(len(theirs)), range(_STEPS_AT_ONCE, len(theirs), _STEPS_AT_ONCE)
        )
        squares = [norm.squared_norms(ours[steps // ratio] - theirs[steps]) for steps in pieces]
        errors.append(np.concatenate(squares).clip(min=0.0))
    return errors


def _prolongation(coarse: FreeSpace, fine: FreeSpace) -> Callable[[Array], Array]:
    if coarse.mesh is fine.mesh:
        return np.asarray
    parts = fine.comm.allgather(fine.coordinates[fine.free])
    first = sum(map(len, parts[: fine.comm.rank]))
    vertices = Probes(coarse, np.concatenate(parts))
    return lambda block: vertices(block)[:, first : first + fine.local_size]


def _worst_root(squares: RunningMoments) -> MonteCarloEstimate:
    worst = squares.mean.argmax()
    root = np.sqrt(squares.mean[worst])
    spread = np.sqrt(squares.variance[worst] / squares.count)
    return MonteCarloEstimate(float(root), float(quotient(spread, 2 * root)))
