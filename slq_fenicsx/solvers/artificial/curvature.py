"""The Lipschitz constant of the cost's gradient, and the reference norm that depends on it."""

from functools import cached_property

import numpy as np

from slq_fenicsx.runtime.arrays import Array, safe_divide
from slq_fenicsx.solvers.artificial.subproblems import Subproblems
from slq_fenicsx.system.system import System

# Each Lanczos step costs a state sweep and an adjoint sweep, so their number is capped.
_MAX_LANCZOS_STEPS = 30
# In the first steps, a small residual may belong to an eigenvalue other than the largest.
_MIN_LANCZOS_STEPS = 5
# The relative residual at which a Ritz value is accepted. A step size needs only a few digits.
_LANCZOS_TOLERANCE = 1e-4
# A new Lanczos vector this short, relative to the Ritz value, means an invariant subspace.
_LANCZOS_BREAKDOWN = 1e-10
# A control that cannot save this fraction of the cost is too small to measure errors against.
_NEGLIGIBLE_SAVING = 1e-4


class ReferenceNorm:
    """The norm by which the error of a control is divided to make it relative.

    This is the control's own norm ‖U‖, with a floor for controls near zero. The optimal control
    lowers the cost J by at most ½L‖U‖², where L is the Lipschitz constant of the gradient. The
    floor is the norm at which that bound equals `_NEGLIGIBLE_SAVING` times J.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self.alpha = system.alpha

    @cached_property
    def lipschitz(self) -> float:
        """The Lipschitz constant L of the gradient. The first access is collective."""
        return lipschitz_constant(self._system)

    def __call__(self, squared_norms: Array, costs: Array) -> Array:
        """Return the squared reference norms of controls with these squared norms and costs."""
        twice_negligible_saving = 2 * _NEGLIGIBLE_SAVING * costs
        # Since L ≥ α, this shows that the floor is inactive, without the sweeps that find L.
        if (self.alpha * squared_norms >= twice_negligible_saving).all():
            return squared_norms
        return np.maximum(squared_norms, twice_negligible_saving / self.lipschitz)


def lipschitz_constant(system: System) -> float:
    """Estimate the largest eigenvalue of the cost's Hessian by the Lanczos method.

    The Hessian of the mean problem suffices: that of an impulse problem is its restriction to the
    later steps, and so has no larger eigenvalue. A Ritz value lies below the eigenvalue that it
    approaches, so the norm of its residual is added, which errs towards a shorter, safe step.
    """
    if not system.control.exists:
        return system.alpha
    mean_problem = Subproblems.mean_problem(system)

    def inner(left: Array, right: Array) -> float:
        return float(mean_problem.inner(left, right)[0])

    vector = _lanczos_start(system)
    previous_vector = mean_problem.zeros()
    norm = float(np.sqrt(inner(vector, vector)))
    diagonal: list[float] = []
    subdiagonal: list[float] = []
    for step in range(1, _MAX_LANCZOS_STEPS + 1):
        vector /= norm
        hessian_times_vector = mean_problem.hessian(vector)
        diagonal.append(inner(vector, hessian_times_vector))
        # `eigh` reads only the lower triangle of the tridiagonal matrix.
        ritz_values, ritz_vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(subdiagonal, -1))
        largest = ritz_values[-1]

        next_vector = hessian_times_vector - diagonal[-1] * vector - norm * previous_vector
        previous_vector = vector
        vector = next_vector
        norm = float(np.sqrt(inner(vector, vector)))
        subdiagonal.append(norm)

        residual_norm = norm * abs(ritz_vectors[-1, -1])
        breakdown = norm < _LANCZOS_BREAKDOWN * largest
        converged = step >= _MIN_LANCZOS_STEPS and residual_norm < _LANCZOS_TOLERANCE * largest
        if breakdown or converged:
            break
    return float(largest + residual_norm)


def _lanczos_start(system: System) -> Array:
    """Guess the dominant eigenvector: uniform in space, and largest early, when it acts longest."""
    decay_in_time = np.linspace(1.0, 0.1, system.steps)[:, None]
    vector = decay_in_time * system.control.active
    has_actuators = system.control.effort.space is not system.space
    if has_actuators:
        # Equal controls could cancel, as they do for two opposite actuators.
        vector *= np.random.default_rng(0).uniform(0.5, 1.5, vector.shape)
    elif system.beta_velocity:
        # The final velocity weighs all modes about alike, so the dominant one may be orthogonal to
        # a uniform field. The shapes of the data add the modes that they excite, on any partition.
        shapes = system.data.shapes
        mass = system.body.mass
        if system.q_wiener is not None:
            # It excites all modes, as this rough field does.
            (load,) = system.q_wiener.white_noise(0, [0], 1)
            shapes = np.concatenate([shapes, load / mass.diagonal()])
        relative_norms = np.sqrt(mass.squared_norms(shapes) / mass.squared_norms(vector[:1]))
        factors = np.random.default_rng(0).standard_normal((system.steps, len(shapes)))
        vector += (factors @ safe_divide(shapes, relative_norms[:, None])) * system.control.active
    return vector
