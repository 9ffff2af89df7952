"""Gradient descent and conjugate gradients on a group of subproblems.

The subproblems share their sweeps, but each has its own step sizes and stops by its own error.
So none depends on another, and a control never depends on later noise, not even within the
tolerance.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from slq_fenicsx.runtime.arrays import Array, safe_divide
from slq_fenicsx.runtime.errors import SolverError
from slq_fenicsx.solvers.artificial.curvature import ReferenceNorm
from slq_fenicsx.solvers.artificial.subproblems import Subproblems

#: A callback that takes the number of iterations done and the largest error bound, if known.
type Monitor = Callable[[int, float | None], None]

# The error bound is for the control. Aiming this much lower lets the state meet the tolerance too.
_SAFETY_FACTOR = 0.5
# A cost may rise by this fraction of its first value, as round-off, without counting as divergence.
_COST_ROUND_OFF = 1e-9


@dataclass(frozen=True)
class OptimisationSummary:
    """The cost history and the final norms of an optimisation, summed over its subproblems.

    Attributes:
        cost_history: The cost of each iterate from U = 0 on, shape (iterations + 1,).
        squared_gradient_norm: The squared norm of the gradient at the last iterate.
        squared_control_norm: The squared norm of the control at the last iterate.
    """

    cost_history: Array
    squared_gradient_norm: float
    squared_control_norm: float

    def plus(self, other: "OptimisationSummary", weight: float = 1.0) -> "OptimisationSummary":
        """Return self + weight · other. A history that ends earlier keeps its last cost."""
        length = max(len(self.cost_history), len(other.cost_history))
        own_costs = _extend_history(self.cost_history, length)
        other_costs = _extend_history(other.cost_history, length)
        return OptimisationSummary(
            cost_history=own_costs + weight * other_costs,
            squared_gradient_norm=self.squared_gradient_norm + weight * other.squared_gradient_norm,
            squared_control_norm=self.squared_control_norm + weight * other.squared_control_norm,
        )

    def relative_error_bound(self, reference_norm: ReferenceNorm) -> float:
        """Return a bound on the relative error of the last iterate's control."""
        bounds = relative_error_bounds(
            squared_gradients=np.array([self.squared_gradient_norm]),
            squared_controls=np.array([self.squared_control_norm]),
            costs=self.cost_history[-1:],
            reference_norm=reference_norm,
        )
        return float(bounds[0])


def _extend_history(costs: Array, length: int) -> Array:
    return np.pad(costs, (0, length - len(costs)), mode="edge")


@dataclass(frozen=True)
class DescentIterate:
    """The last iterate of an optimisation.

    Attributes:
        controls: The block of controls Uₙ, in the layout of the subproblems.
        adjoints: The block of their adjoints Y2ₙ₊₁, in the same layout.
        summary: The cost history and the final norms.
    """

    controls: Array
    adjoints: Array
    summary: OptimisationSummary


def relative_error_bounds(
    squared_gradients: Array, squared_controls: Array, costs: Array, reference_norm: ReferenceNorm
) -> Array:
    """Bound the distance of each control U from its optimum U*, relative to the reference norm.

    The Hessian is at least α, so ‖U − U*‖ ≤ ‖gradient‖/α.
    """
    # U = 0 says nothing yet about the size of the optimum, so its reference norm gets no floor.
    floor_factors = np.where(squared_controls > 0, 1.0, 0.0)
    squared_references = reference_norm(squared_controls, costs * floor_factors)
    return np.sqrt(safe_divide(squared_gradients, squared_references)) / reference_norm.alpha


def gradient_descent(
    problems: Subproblems,
    kappa: float,
    iterations: int,
    tolerance: float | None,
    monitor: Monitor,
    reference_norm: ReferenceNorm,
) -> DescentIterate:
    """Iterate U ← U − gradient/κ from U = 0, which gives the iterates of Algorithm 5.2.

    Args:
        problems: The subproblems to optimise.
        kappa: The reciprocal κ of the step size.
        iterations: The largest number of iterations.
        tolerance: The relative error at which to stop, or None to make all the iterations.
        monitor: Called once for each iterate.
        reference_norm: The norm that errors are relative to.

    Raises:
        SolverError: If a cost rises, which shows that κ is too small.
    """
    controls = problems.zeros()
    adjoints = None
    cost_history: list[Array] = []
    while True:
        costs, adjoints = problems.evaluate(controls, workspace=adjoints)
        if cost_history:
            highest_allowed = cost_history[-1] + _COST_ROUND_OFF * cost_history[0]
            # Written so that NaN counts as divergence too.
            if not (costs <= highest_allowed).all():
                raise divergence_error(kappa, reference_norm.lipschitz)
        cost_history.append(costs)
        iterations_done = len(cost_history) - 1

        step_sizes = np.full(len(costs), 1 / kappa)
        largest_error = None
        if tolerance is not None:
            squared_gradients, squared_controls = _squared_norms(problems, controls, adjoints)
            errors = relative_error_bounds(
                squared_gradients, squared_controls, costs, reference_norm
            )
            converged = errors <= _SAFETY_FACTOR * tolerance
            step_sizes[converged] = 0
            largest_error = float(errors.max())
        monitor(iterations_done, largest_error)

        if iterations_done >= iterations or not step_sizes.any():
            return _final_iterate(problems, controls, adjoints, cost_history)
        problems.descend(controls, adjoints, step_sizes)


def conjugate_gradients(
    problems: Subproblems,
    iterations: int,
    tolerance: float,
    monitor: Monitor,
    reference_norm: ReferenceNorm,
) -> DescentIterate:
    """Minimise each subproblem's cost by the conjugate gradient method, from U = 0.

    Args:
        problems: The subproblems to optimise.
        iterations: The largest number of iterations.
        tolerance: The relative error at which to stop.
        monitor: Called before each iteration.
        reference_norm: The norm that errors are relative to.
    """
    controls = problems.zeros()
    costs, adjoints = problems.evaluate(controls)
    residual = -problems.gradient(controls, adjoints)
    # Blocks can be large, so each is freed early and updated in place.
    del adjoints
    direction = residual.copy()
    squared_residuals = problems.inner(residual, residual)
    cost_history = [costs]

    for iterations_done in range(iterations):
        squared_controls = problems.inner(controls, controls)
        errors = relative_error_bounds(
            squared_residuals, squared_controls, cost_history[-1], reference_norm
        )
        monitor(iterations_done, float(errors.max()))
        unconverged = errors > _SAFETY_FACTOR * tolerance
        if not unconverged.any():
            break

        # An exact line search. A subproblem that has converged takes a step of zero.
        work = problems.hessian(direction)
        curvatures = problems.inner(direction, work)
        step_sizes = safe_divide(np.where(unconverged, squared_residuals, 0.0), curvatures)
        cost_history.append(cost_history[-1] - step_sizes * squared_residuals / 2)

        # residual −= step size · Hessian · direction, and controls += step size · direction.
        work *= problems.expand_to_rows(step_sizes)
        residual -= work
        np.multiply(direction, problems.expand_to_rows(step_sizes), out=work)
        controls += work

        # The next conjugate direction is the residual plus a multiple of the last one.
        previous_squares = squared_residuals
        squared_residuals = problems.inner(residual, residual)
        multiples = safe_divide(np.where(unconverged, squared_residuals, 0.0), previous_squares)
        direction *= problems.expand_to_rows(multiples)
        direction += residual

    del direction, residual
    # The recurrences drift by round-off, so the final cost and gradient are computed afresh.
    costs, adjoints = problems.evaluate(controls)
    cost_history[-1] = costs
    return _final_iterate(problems, controls, adjoints, cost_history)


def _squared_norms(problems: Subproblems, controls: Array, adjoints: Array) -> tuple[Array, Array]:
    """Return ‖gradient‖² and ‖U‖² of each subproblem."""
    gradient = problems.gradient(controls, adjoints)
    return problems.inner(gradient, gradient), problems.inner(controls, controls)


def _final_iterate(
    problems: Subproblems, controls: Array, adjoints: Array, cost_history: list[Array]
) -> DescentIterate:
    """Collect the result of an optimiser, with costs and norms summed over the subproblems."""
    squared_gradients, squared_controls = _squared_norms(problems, controls, adjoints)
    summary = OptimisationSummary(
        cost_history=np.sum(cost_history, axis=1),
        squared_gradient_norm=float(squared_gradients.sum()),
        squared_control_norm=float(squared_controls.sum()),
    )
    return DescentIterate(controls, adjoints, summary)


def divergence_error(kappa: float, lipschitz: float) -> SolverError:
    """Return the error to raise when κ is too small for gradient descent to converge."""
    return SolverError(
        f"solver.kappa: gradient descent diverges with κ = {kappa:.4g}. It needs more than half "
        f"the Lipschitz constant {lipschitz:.4g}; raise solver.kappa, or leave it out"
    )
