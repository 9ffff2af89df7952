"""An a posteriori error bound for a reduced optimum, from running its control at full order.

Let ε be the pathwise gradient of the full problem minus that of the reduced problem. The reduced
control U is optimal, so its own pathwise gradient has conditional mean zero, and the true gradient
is E[ε | Fₙ]. The Hessian is at least α, so by Jensen's inequality

    ‖U − U*‖ ≤ ‖ε‖/α        in mean square, for any γ.

The mean squares are Monte Carlo estimates from a few trial paths. The errors on those paths are
also kept as snapshots, since they show which directions the bases lack.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from slq_fenicsx.linalg.matrix import Matrix
from slq_fenicsx.runtime.arrays import Array, Indices, require_finite, row_dots, safe_divide
from slq_fenicsx.solvers.artificial.curvature import ReferenceNorm
from slq_fenicsx.solvers.basis import Basis
from slq_fenicsx.solvers.coupled.projection import Reduction
from slq_fenicsx.solvers.policy import AffineFeedback
from slq_fenicsx.system.paths import ForwardBackwardSweep
from slq_fenicsx.system.system import System

#: The most snapshots of one quantity that one trial keeps. Their Gram matrix is dense.
MAX_SNAPSHOTS = 1200
# This fraction of the gradient's adjoint term is put down to round-off, which no basis removes.
_GRADIENT_ROUND_OFF = 1e-13
# The number of trial paths that are also run without control. Empirical.
_UNCONTROLLED_PATHS = 2


@dataclass(frozen=True)
class ErrorSnapshots:
    """The error of one quantity of the reduced model: its size, and snapshots of it.

    The snapshots serve only to find new basis directions, for which single precision is enough
    and much faster. To stay within its range, they are normalised so that their squared norms add
    up to at most 1, and scaled by √s, where s is the largest diagonal entry of the norm's matrix.

    Attributes:
        size: The relative error, which sets the weight of these snapshots among others.
        snapshots: The snapshots times √s, shape (snapshots, unknowns).
        matrix_times_snapshots: The norm's matrix times the unscaled snapshots, divided by √s.
    """

    size: float
    snapshots: NDArray[np.float32]
    matrix_times_snapshots: NDArray[np.float32]


@dataclass(frozen=True)
class ErrorBound:
    """The estimated error of a reduced optimum, with the snapshots to enlarge its bases from.

    Attributes:
        paths: The number of trial paths behind the estimate.
        error: The root-mean-square relative error.
        state_errors: The errors of quantities that the basis of states has to represent.
        control_errors: The errors of the gradient, which the basis of controls has to represent.
    """

    paths: int
    error: float
    state_errors: list[ErrorSnapshots]
    control_errors: list[ErrorSnapshots]

    @property
    def snapshot_count(self) -> int:
        """The number of snapshots that are kept of each quantity."""
        return sum(len(error.snapshots) for error in self.control_errors)

    def merged_with(self, other: "ErrorBound", max_snapshots: int) -> "ErrorBound":
        """Pool two estimates. The other's snapshots are dropped if there would be too many."""
        paths = self.paths + other.paths
        mean_square = (self.paths * self.error**2 + other.paths * other.error**2) / paths
        error = float(np.sqrt(mean_square))
        if self.snapshot_count + other.snapshot_count > max_snapshots:
            return replace(self, paths=paths, error=error)
        return ErrorBound(
            paths=paths,
            error=error,
            state_errors=self.state_errors + other.state_errors,
            control_errors=self.control_errors + other.control_errors,
        )


def estimate_reduction_error(
    full: System,
    reduction: Reduction,
    policy: AffineFeedback,
    increments: Array,
    reference_norm: ReferenceNorm,
    first_control_only: bool,
) -> ErrorBound:
    """Estimate the error of a reduced optimum on some trial paths.

    The estimate is the relative bound on the control's error, plus the larger of the relative
    errors of displacement and velocity.

    Args:
        full: The full-order system.
        reduction: The reduced system and its bases.
        policy: The optimal feedback of the reduced system.
        increments: The Wiener increments of the trial paths, shape (paths, N, m).
        reference_norm: The norm that the control's error is relative to.
        first_control_only: Whether only the control of step 0 is wanted, as by a feedback law.
            The bound is then relative to that control, and the states' errors do not count.
    """
    reduced_paths = ForwardBackwardSweep.run(reduction.system, policy.control, increments)
    lifted_controls = reduction.controls.lift(reduced_paths.control)
    full_paths = ForwardBackwardSweep.run(full, lambda n, *_: lifted_controls[n], increments)
    kept_rows = _choose_snapshots(full.steps * len(increments))

    # Both gradients have the same term αU, so ε is the difference of their adjoint terms.
    reduced_adjoint_term = reduction.system.control.load_adjoint(_as_rows(reduced_paths.adjoint))
    gradient_error = _absolute_error(
        norm=full.control.effort,
        exact=full.control.load_adjoint(_as_rows(full_paths.adjoint)),
        basis=reduction.controls,
        coordinates=reduced_adjoint_term,
        kept_rows=kept_rows,
    )
    round_off = _GRADIENT_ROUND_OFF * float(np.linalg.norm(reduced_adjoint_term))
    squared_epsilon = full.tau * max(gradient_error.size - round_off, 0.0) ** 2
    squared_reference = _squared_reference_norm(
        reduction.system, reduced_paths, reference_norm, first_control_only
    )
    relative_epsilon = np.sqrt(safe_divide(np.array([squared_epsilon]), squared_reference))
    control_bound = float(relative_epsilon[0]) / full.alpha

    def state_error(exact: Array, reduced: Array) -> ErrorSnapshots:
        # The initial state, where a quantity has one, lies in the basis and is left out.
        exact = _as_rows(exact[-full.steps :])
        reduced = _as_rows(reduced[-full.steps :])
        return _relative_state_error(full, reduction, exact[kept_rows], reduced[kept_rows])

    displacement_error = state_error(full_paths.displacement, reduced_paths.displacement)
    velocity_error = state_error(full_paths.velocity, reduced_paths.velocity)
    adjoint_error = state_error(full_paths.adjoint, reduced_paths.adjoint)

    # The adjoint matters only through the control, so its snapshots get the weight of that bound.
    state_errors = [replace(adjoint_error, size=control_bound), velocity_error]
    # The displacement lies near the span of the velocities, so it is needed only if it is worse.
    if displacement_error.size > velocity_error.size:
        state_errors.append(displacement_error)

    error = control_bound
    if not first_control_only:
        error += max(displacement_error.size, velocity_error.size)
        # With multiplicative noise, the uncontrolled cost is computed in the basis too.
        if full.has_multiplicative_noise:
            uncontrolled = _uncontrolled_error(full, reduction, increments[:_UNCONTROLLED_PATHS])
            state_errors.append(uncontrolled)
            error = max(error, uncontrolled.size)
    return ErrorBound(
        paths=len(increments),
        error=error,
        state_errors=state_errors,
        control_errors=[replace(gradient_error, size=control_bound)],
    )


def _squared_reference_norm(
    reduced: System,
    paths: ForwardBackwardSweep,
    reference_norm: ReferenceNorm,
    first_control_only: bool,
) -> Array:
    """Return the squared reference norm of the reduced control, summed over paths, shape (1,)."""
    states = enumerate(zip(paths.displacement, paths.velocity, strict=True))
    cost = sum(reduced.stage_cost(n, X, V).values().sum() for n, (X, V) in states)
    cost += reduced.control_costs(_as_rows(paths.control)).sum()
    controls = paths.control[:1] if first_control_only else paths.control
    # The basis of controls is orthonormal, so the norm is that of the coordinates.
    squared_norm = reduced.tau * np.sum(controls**2)
    return reference_norm(np.array([squared_norm]), np.array([cost]))


def _uncontrolled_error(full: System, reduction: Reduction, increments: Array) -> ErrorSnapshots:
    """Return the relative error of the reduced displacement on paths without control."""
    kept_rows = _choose_snapshots(full.steps * len(increments))

    def displacements(system: System) -> Array:
        no_control = system.control.effort.space.zeros(len(increments))
        states = system.march(lambda *_: no_control, increments)
        at_each_step = [state.displacement for state in states]
        return np.concatenate(at_each_step[1:])[kept_rows]

    coordinates = displacements(reduction.system)
    return _relative_state_error(full, reduction, displacements(full), coordinates)


def _relative_state_error(
    full: System, reduction: Reduction, exact: Array, coordinates: Array
) -> ErrorSnapshots:
    """Compare full-order states with reduced ones in the M-norm, relative to the reduced ones."""
    error = _absolute_error(full.body.mass, exact, reduction.modes.basis, coordinates)
    # The basis of states is orthonormal, so the norm is that of the coordinates.
    reduced_norm = np.linalg.norm(coordinates)
    relative_size = safe_divide(np.array(error.size), np.array(reduced_norm))
    return replace(error, size=float(relative_size))


def _absolute_error(
    norm: Matrix,
    exact: Array,
    basis: Basis,
    coordinates: Array,
    kept_rows: Indices | slice = slice(None),
) -> ErrorSnapshots:
    """Compare full-order fields with reduced ones, row by row.

    The size of the result is absolute and covers all rows. Only `kept_rows` become snapshots.
    """
    errors = basis.lift(coordinates)
    errors -= exact
    matrix_times_errors = norm(errors)
    squared_norms = require_finite(norm.space.sum_over_ranks(row_dots(errors, matrix_times_errors)))
    size = float(np.sqrt(max(squared_norms.sum(), 0.0)))

    scale = np.sqrt(norm.largest_diagonal_entry)
    divisor = size or 1.0
    return ErrorSnapshots(
        size=size,
        snapshots=to_single_precision(errors[kept_rows], scale / divisor),
        matrix_times_snapshots=to_single_precision(
            matrix_times_errors[kept_rows], 1 / scale / divisor
        ),
    )


def to_single_precision(block: Array, factor: float = 1.0) -> NDArray[np.float32]:
    """Return factor · block in single precision, without a temporary in double precision."""
    return np.multiply(block, factor, out=np.empty(block.shape, np.float32), casting="same_kind")


def _choose_snapshots(count: int) -> Indices | slice:
    """Choose at most `MAX_SNAPSHOTS` of `count` rows, at random but alike on every rank."""
    if count <= MAX_SNAPSHOTS:
        return slice(None)
    shuffled = np.random.default_rng(count).permutation(count)
    return np.sort(shuffled[:MAX_SNAPSHOTS])


def _as_rows(stack: Array) -> Array:
    """Reshape (steps, paths, unknowns) into a block with a row for each step of each path."""
    steps, paths, unknowns = stack.shape
    return stack.reshape(steps * paths, unknowns)
