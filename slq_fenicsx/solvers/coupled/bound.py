"""Judging a reduced optimum, by running its control on the full system.

The reduced control is optimal, so its own gradient has conditional mean zero. The true gradient is
then E[ε | Fₙ], where ε is what the pathwise gradient gains at full order. The Hessian is at least
α, so by Jensen's inequality ‖U − U*‖ ≤ ‖ε‖/α in mean square, for any γ.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from slq_fenicsx.linalg.matrix import Matrix
from slq_fenicsx.runtime.arrays import Array, Indices, quotient, require_finite, row_dots
from slq_fenicsx.solvers.artificial.curvature import ReferenceNorm
from slq_fenicsx.solvers.coupled.projection import Reduction
from slq_fenicsx.solvers.policy import Feedback
from slq_fenicsx.solvers.reduced import Basis
from slq_fenicsx.system.paths import ForwardBackwardSweep
from slq_fenicsx.system.system import System

#: Of each quantity in one trial, at most so many are compared, and kept to grow from.
MOST_SNAPSHOTS = 1200
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Miss:
    """An error: its relative size, and snapshots of it with squared norms that add up to about 1.

    They serve only to find directions, for which single precision is enough and much faster.
    """

    size: float
    #: Times the root of the norm's typical entry, and the matrix times them, divided by that.
    rows: NDArray[np.float32]
    weighed: NDArray[np.float32]


@dataclass(frozen=True)
class ErrorBound:
    paths: int
    error: float
    states: list[Miss]
    controls: list[Miss]

    @property
    def snapshots(self) -> int:
        return sum(len(miss.rows) for miss in self.controls)

    def plus(self, other: "ErrorBound", most_snapshots: int) -> "ErrorBound":
        paths = self.paths + other.paths
        error = np.sqrt((self.paths * self.error**2 + other.paths * other.error**2) / paths)
        if self.snapshots + other.snapshots > most_snapshots:
            return replace(self, paths=paths, error=float(error))
        return ErrorBound(
            paths, float(error), self.states + other.states, self.controls + other.controls
        )


def judge(
    full: System,
    reduction: Reduction,
    policy: Feedback,
    increments: Array,
    reference_norm: ReferenceNorm,
    first_only: bool,
) -> ErrorBound:
    """`first_only` asks for the error of the first control alone, and not of the states."""
    small = reduction.system
    states = reduction.modes.basis
    controls = reduction.controls
    reduced = ForwardBackwardSweep.of(small, policy.control, increments)
    lifted = controls.lift(reduced.control)
    exact = ForwardBackwardSweep.of(full, lambda n, *_: lifted[n], increments)
    some = _some_rows(full.steps * len(increments))

    pulled = small.control.load_adjoint(_rows(reduced.adjoint))
    control = _miss(
        full.control.effort, full.control.load_adjoint(_rows(exact.adjoint)), controls, pulled, some
    )
    unexplained = max(control.size - _ROUNDING * float(np.linalg.norm(pulled)), 0.0)
    size = reference_norm(*_control_and_cost(small, reduced, 1 if first_only else None))
    bound = float(np.sqrt(quotient(np.array([full.tau * unexplained**2]), size))[0]) / full.alpha

    def miss_of(name: str) -> Miss:
        theirs, ours = (_rows(getattr(s, name)[-full.steps :])[some] for s in (exact, reduced))
        miss = _miss(full.body.mass, theirs, states, ours)
        return replace(miss, size=_ratio(miss.size, ours))

    X = miss_of("displacement")
    V = miss_of("velocity")
    # The adjoint matters only through the control. The displacement lies near the velocities' span.
    misses = [replace(miss_of("adjoint"), size=bound), V, *([X] if X.size > V.size else [])]
    error = bound if first_only else bound + max(X.size, V.size)
    if full.multiplicative and not first_only:
        misses.append(_uncontrolled_miss(full, reduction, increments[:2]))
        error = max(error, misses[-1].size)
    return ErrorBound(len(increments), error, misses, [replace(control, size=bound)])


def _control_and_cost(
    small: System, paths: ForwardBackwardSweep, steps: int | None
) -> tuple[Array, Array]:
    """Summed over the paths: τ Σ ‖uₙ‖² for so many steps, and the cost."""
    states = enumerate(zip(paths.displacement, paths.velocity, strict=True))
    cost = sum(small.stage_cost(n, X, V).values().sum() for n, (X, V) in states)
    cost += small.efforts(_rows(paths.control)).sum()
    return np.array([small.tau * np.sum(paths.control[:steps] ** 2)]), np.array([cost])


def _uncontrolled_miss(full: System, reduction: Reduction, increments: Array) -> Miss:
    """Under multiplicative noise, the uncontrolled cost comes from the basis too."""
    some = _some_rows(full.steps * len(increments))

    def displacements(system: System) -> Array:
        nothing = system.control.effort.space.zeros(len(increments))
        states = [state.displacement for state in system.march(lambda *_: nothing, increments)]
        return np.concatenate(states[1:])[some]

    ours = displacements(reduction.system)
    miss = _miss(full.body.mass, displacements(full), reduction.modes.basis, ours)
    return replace(miss, size=_ratio(miss.size, ours))


def _miss(
    norm: Matrix,
    exact: Array,
    basis: Basis,
    coordinates: Array,
    some: Indices | slice = slice(None),
) -> Miss:
    """With its absolute size."""
    rows = basis.lift(coordinates)
    rows -= exact
    weighed = norm(rows)
    size = float(np.sqrt(max(require_finite(norm.space.sum(row_dots(rows, weighed))).sum(), 0.0)))
    # Whatever the units, both blocks are scaled into the range of single precision.
    root = np.sqrt(norm.typical_entry)
    scaled = (
        single(block[some], factor / (size or 1.0))
        for block, factor in ((rows, root), (weighed, 1 / root))
    )
    return Miss(size, *scaled)


def single(block: Array, factor: float = 1.0) -> NDArray[np.float32]:
    return np.multiply(block, factor, out=np.empty(block.shape, np.float32), casting="same_kind")


def _some_rows(count: int) -> Indices | slice:
    if count <= MOST_SNAPSHOTS:
        return slice(None)
    return np.sort(np.random.default_rng(count).permutation(count)[:MOST_SNAPSHOTS])


def _rows(stack: Array) -> Array:
    return stack.reshape(stack.shape[0] * stack.shape[1], stack.shape[2])


def _ratio(size: float, coordinates: Array) -> float:
    return float(quotient(np.array(size), np.array(np.linalg.norm(coordinates))))
