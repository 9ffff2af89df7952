"""Gradient descent and conjugate gradients on subproblems.

Each subproblem stops by its own error. So none depends on another, and a control never depends on
later noise, not even within the tolerance.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from slq_fenicsx.runtime.arrays import Array, quotient
from slq_fenicsx.runtime.errors import SolverError
from slq_fenicsx.solvers.artificial.subproblems import Subproblems
from slq_fenicsx.system.system import System

type Monitor = Callable[[int, float | None], None]

# The bound is on the control; this margin lets the state meet the tolerance too.
_MARGIN = 0.5
_LANCZOS_STEPS = 30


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

    def error(self, alpha: float) -> float:
        return float(error_bound(np.array(self.gradient), np.array(self.control), alpha))


@dataclass(frozen=True)
class Iterate:
    controls: Array
    adjoints: Array
    outcome: Outcome


def error_bound(gradient: Array, control: Array, alpha: float) -> Array:
    """‖U − U*‖ / ‖U‖ ≤ ‖gradient‖ / α‖U‖, since the Hessian is at least α. Takes squared norms."""
    return np.sqrt(quotient(gradient, control)) / alpha


def gradient_descent(
    problems: Subproblems, kappa: float, iterations: int, tolerance: float | None, monitor: Monitor
) -> Iterate:
    """U ← U − gradient/κ from U = 0. Without a tolerance it makes exactly `iterations` steps."""
    alpha = problems.system.alpha
    controls = problems.zeros()
    history: list[Array] = []
    while True:
        costs, adjoints = problems.evaluate(controls)
        if history and not (costs <= history[-1] + 1e-9 * history[0]).all():
            raise divergence(kappa, lipschitz_constant(problems.system))
        history.append(costs)
        gradient = problems.gradient(controls, adjoints)
        step, error = np.full(len(costs), 1 / kappa), None
        if tolerance is not None:
            norms = problems.inner(gradient, gradient), problems.inner(controls, controls)
            errors = error_bound(*norms, alpha)
            step[errors <= _MARGIN * tolerance] = 0
            error = float(errors.max())
        monitor(len(history) - 1, error)
        if len(history) > iterations or not step.any():
            return _result(problems, controls, adjoints, history)
        gradient *= problems.for_rows(step)
        controls -= gradient


def conjugate_gradients(
    problems: Subproblems, iterations: int, tolerance: float, monitor: Monitor
) -> Iterate:
    alpha = problems.system.alpha
    controls = problems.zeros()
    costs, adjoints = problems.evaluate(controls)
    residual = -problems.gradient(controls, adjoints)
    del adjoints
    direction, squares = residual.copy(), problems.inner(residual, residual)
    history = [costs]
    while len(history) <= iterations:
        errors = error_bound(squares, problems.inner(controls, controls), alpha)
        monitor(len(history) - 1, float(errors.max()))
        if not (active := errors > _MARGIN * tolerance).any():
            break
        curved = problems.hessian(direction)
        step = quotient(active * squares, problems.inner(direction, curved))
        history.append(history[-1] - step * squares / 2)
        curved *= problems.for_rows(step)
        residual -= curved
        controls += np.multiply(direction, problems.for_rows(step), out=curved)
        previous, squares = squares, problems.inner(residual, residual)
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


def lipschitz_constant(system: System) -> float:
    """The Hessian's largest eigenvalue, by Lanczos steps. No kick problem has a larger one."""
    mean = Subproblems.mean(system)
    fading = np.linspace(1.0, 0.1, system.steps)[:, None]
    vector = fading * system.control.active
    if system.control.effort.space is not system.space:
        # Equal controls could cancel, as they do for two opposite actuators.
        vector *= np.random.default_rng(0).uniform(0.5, 1.5, vector.shape)
    previous = mean.zeros()
    diagonal: list[float] = []
    couplings: list[float] = []
    length = float(np.sqrt(mean.inner(vector, vector)[0]))
    for _ in range(_LANCZOS_STEPS):
        vector /= length
        image = mean.hessian(vector)
        diagonal.append(float(mean.inner(vector, image)[0]))
        values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(couplings, -1))
        previous, vector = vector, image - diagonal[-1] * vector - length * previous
        length = float(np.sqrt(mean.inner(vector, vector)[0]))
        couplings.append(length)
        uncertainty = length * abs(vectors[-1, -1])
        if length < 1e-10 * values[-1] or (len(values) > 4 and uncertainty < 1e-4 * values[-1]):
            break
    return float(values[-1] + uncertainty)


def divergence(kappa: float, lipschitz: float) -> SolverError:
    return SolverError(
        f"solver.kappa: gradient descent diverges with κ = {kappa:.4g}. It needs more than half "
        f"the Lipschitz constant {lipschitz:.4g}; raise solver.kappa, or leave it out"
    )
