"""Gradient descent and conjugate gradients on subproblems.

Each subproblem stops by its own error. So none depends on another, and a control never depends on
later noise, not even within the tolerance.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from slq_fenicsx.runtime.arrays import Array, quotient
from slq_fenicsx.runtime.errors import SolverError
from slq_fenicsx.solvers.artificial.curvature import ReferenceNorm
from slq_fenicsx.solvers.artificial.subproblems import Subproblems

type Monitor = Callable[[int, float | None], None]

# The bound is on the control; this margin lets the state meet the tolerance too.
_MARGIN = 0.5


@dataclass(frozen=True)
class Outcome:
    """Sums over subproblems: the cost of each iterate, and squared norms at the last."""

    costs: Array
    gradient: float
    control: float

    def plus(self, other: "Outcome", weight: float = 1.0) -> "Outcome":
        length = max(len(self.costs), len(other.costs))
        ours, theirs = (np.pad(o.costs, (0, length - len(o.costs)), "edge") for o in (self, other))
        return Outcome(
            ours + weight * theirs,
            self.gradient + weight * other.gradient,
            self.control + weight * other.control,
        )

    def error(self, reference_norm: ReferenceNorm) -> float:
        norms = np.array([self.gradient]), np.array([self.control])
        return float(error_bound(*norms, self.costs[-1:], reference_norm)[0])


@dataclass(frozen=True)
class Iterate:
    controls: Array
    adjoints: Array
    outcome: Outcome


def error_bound(
    gradient: Array, control: Array, costs: Array, reference_norm: ReferenceNorm
) -> Array:
    """‖U − U*‖ ≤ ‖gradient‖/α, since the Hessian is at least α. Takes squared norms."""
    # Before the first step, nothing shows whether the control will be slight.
    sizes = reference_norm(control, costs * (control > 0))
    return np.sqrt(quotient(gradient, sizes)) / reference_norm.alpha


def gradient_descent(
    problems: Subproblems,
    kappa: float,
    iterations: int,
    tolerance: float | None,
    monitor: Monitor,
    reference_norm: ReferenceNorm,
) -> Iterate:
    """U ← U − gradient/κ from U = 0. Without a tolerance it makes exactly `iterations` steps."""
    controls = problems.zeros()
    history: list[Array] = []
    adjoints = None
    while True:
        costs, adjoints = problems.evaluate(controls, adjoints)
        if history and not (costs <= history[-1] + 1e-9 * history[0]).all():
            raise divergence(kappa, reference_norm.lipschitz)
        history.append(costs)
        step = np.full(len(costs), 1 / kappa)
        error = None
        if tolerance is not None:
            gradient = problems.gradient(controls, adjoints)
            norms = problems.inner(gradient, gradient), problems.inner(controls, controls)
            errors = error_bound(*norms, costs, reference_norm)
            step[errors <= _MARGIN * tolerance] = 0
            error = float(errors.max())
        monitor(len(history) - 1, error)
        if len(history) > iterations or not step.any():
            return _result(problems, controls, adjoints, history)
        problems.descend(controls, adjoints, step)


def conjugate_gradients(
    problems: Subproblems,
    iterations: int,
    tolerance: float,
    monitor: Monitor,
    reference_norm: ReferenceNorm,
) -> Iterate:
    controls = problems.zeros()
    costs, adjoints = problems.evaluate(controls)
    residual = -problems.gradient(controls, adjoints)
    del adjoints
    direction = residual.copy()
    squares = problems.inner(residual, residual)
    history = [costs]
    while len(history) <= iterations:
        errors = error_bound(
            squares, problems.inner(controls, controls), history[-1], reference_norm
        )
        monitor(len(history) - 1, float(errors.max()))
        if not (active := errors > _MARGIN * tolerance).any():
            break
        curved = problems.hessian(direction)
        step = quotient(active * squares, problems.inner(direction, curved))
        history.append(history[-1] - step * squares / 2)
        curved *= problems.for_rows(step)
        residual -= curved
        controls += np.multiply(direction, problems.for_rows(step), out=curved)
        previous = squares
        squares = problems.inner(residual, residual)
        direction *= problems.for_rows(quotient(active * squares, previous))
        direction += residual
    del direction, residual
    # The recurrences drift, so cost and error are measured afresh.
    history[-1], adjoints = problems.evaluate(controls)
    return _result(problems, controls, adjoints, history)


def _result(problems: Subproblems, controls: Array, adjoints: Array, costs: list[Array]) -> Iterate:
    gradient = problems.gradient(controls, adjoints)
    norms = (float(problems.inner(block, block).sum()) for block in (gradient, controls))
    return Iterate(controls, adjoints, Outcome(np.sum(costs, axis=1), *norms))


def divergence(kappa: float, lipschitz: float) -> SolverError:
    return SolverError(
        f"solver.kappa: gradient descent diverges with κ = {kappa:.4g}. It needs more than half "
        f"the Lipschitz constant {lipschitz:.4g}; raise solver.kappa, or leave it out"
    )
