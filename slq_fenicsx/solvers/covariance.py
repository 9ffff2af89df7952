"""The covariance of a reduced system's coordinates under an affine feedback, step by step."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from slq_fenicsx.linalg.matrix import Matrix
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.basis import Basis
from slq_fenicsx.solvers.norms import MomentNorms
from slq_fenicsx.solvers.policy import AffineFeedback
from slq_fenicsx.system.system import System

# A step of the Lyapunov recursion takes as long as stepping this many states for each coordinate
# (empirical).
_LYAPUNOV_ROWS_PER_COORDINATE = 8
# A factor with up to this many rows for each coordinate takes no more memory than that recursion.
_MAX_FACTOR_ROWS_PER_COORDINATE = 3


class Covariance(ABC):
    """The covariance C of the coordinates of one random field."""

    @abstractmethod
    def pointwise_variance(self, basis: Basis) -> Array:
        """Return the variance of the field at each of the points at which the basis is given."""

    @abstractmethod
    def trace(self, matrix: Matrix) -> float:
        """Return tr(AC), which is the variance of the field in the norm of the matrix A."""


@dataclass(frozen=True)
class _FullCovariance(Covariance):
    """A covariance that is held as a matrix."""

    entries: Array

    def pointwise_variance(self, basis: Basis) -> Array:
        return basis.variance(self.entries)

    def trace(self, matrix: Matrix) -> float:
        return float(np.vdot(matrix.dense(), self.entries))


@dataclass(frozen=True)
class _FactoredCovariance(Covariance):
    """The covariance RᵀR of a sum of the rows of R with independent standard normal weights."""

    rows: Array

    def pointwise_variance(self, basis: Basis) -> Array:
        points = basis.fields.shape[1]
        if points > len(basis):
            # For so many points it pays to find a factor with fewer rows.
            return basis.variance(self.rows.T @ self.rows)
        return np.sum((self.rows @ basis.vectors()) ** 2, axis=0)

    def trace(self, matrix: Matrix) -> float:
        return float(matrix.squared_norms(self.rows).sum())


class StepCovariances(NamedTuple):
    """The covariances of X, V and U at one step. At step N, that of the control is zero."""

    displacement: Covariance
    velocity: Covariance
    control: Covariance

    def traces(self, norms: MomentNorms) -> Array:
        """Return what the deviations from the mean add to each of `MOMENTS`."""
        X, V, U = self
        energy = (V.trace(norms.mass) + X.trace(norms.stiffness)) / 2
        l2_mass = norms.l2_mass
        return np.array([X.trace(l2_mass), V.trace(l2_mass), energy, U.trace(norms.effort)])


class _StateCovariance(NamedTuple):
    """The blocks Cov(X, X), Cov(X, V) and Cov(V, V) of the covariance between coordinates."""

    xx: Array
    xv: Array
    vv: Array


def closed_loop_covariances(policy: AffineFeedback) -> Iterator[StepCovariances]:
    """Yield the covariances at steps 0 … N, for a σ that is not random."""
    if _has_small_factor(policy.system):
        return _by_impulse_responses(policy)
    return _by_lyapunov_recursion(policy)


def covariance_rows(system: System) -> float:
    """Predict the work of `closed_loop_covariances`, as the states that an average step moves."""
    if _has_small_factor(system):
        return _impulse_count(system) / 2
    return _LYAPUNOV_ROWS_PER_COORDINATE * system.space.size


def _impulse_count(system: System) -> int:
    return system.steps * len(np.unique(system.data.noise.component))


def _has_small_factor(system: System) -> bool:
    """Whether the state is affine in the increments, and those are few beside its coordinates."""
    max_rows = _MAX_FACTOR_ROWS_PER_COORDINATE * system.space.size
    return not system.has_multiplicative_noise and _impulse_count(system) <= max_rows


def _by_impulse_responses(policy: AffineFeedback) -> Iterator[StepCovariances]:
    """Yield factors whose rows are the responses to one standard deviation of each increment."""
    system = policy.system
    noise = system.data.noise
    active_components = np.unique(noise.component)
    X = system.space.zeros(0)
    V = system.space.zeros(0)
    at_rest = system.space.zeros(len(active_components))
    for n in range(system.steps):
        U = policy.gain(n, X, V)
        yield StepCovariances(*map(_FactoredCovariance, (X, V, U)))
        X, V = system.dynamics.step(X, V, load=system.control.load(U))
        impulses = np.sqrt(system.tau) * noise.sigma(n)[active_components]
        new_X, new_V = system.dynamics.step(at_rest, at_rest, impulses)
        X = np.concatenate([X, new_X])
        V = np.concatenate([V, new_V])
    no_control = system.control.effort.space.zeros(0)
    yield StepCovariances(*map(_FactoredCovariance, (X, V, no_control)))


def _by_lyapunov_recursion(policy: AffineFeedback) -> Iterator[StepCovariances]:
    """Yield the covariance matrices, which follow C ← FCFᵀ + GSGᵀ.

    F is the closed-loop step, G the response to an impulse, and S the covariance of the noise
    increment. No matrix F is formed: the step is applied to the rows of C, and then to the rows of
    the transposed result.
    """
    system = policy.system
    step = system.dynamics.step
    load = system.control.load
    zero = system.space.zeros(system.space.size)
    C = _StateCovariance(zero, zero, zero)
    mean_path = policy.march(system.wiener.zeros()[None])
    for n, mean in zip(range(system.steps), mean_path, strict=False):
        xu = policy.gain(n, C.xx, C.xv)
        vu = policy.gain(n, C.xv.T, C.vv)
        uu = policy.gain(n, xu.T, vu.T)
        yield StepCovariances(*map(_FullCovariance, (C.xx, C.vv, uu)))

        impulses = system.data.noise.sigma(n) + system.gamma[:, None] * mean.displacement
        S = system.tau * (impulses.T @ impulses + system.gamma @ system.gamma * C.xx)
        # The covariances of X, V and the noise increment with the next X and the next V.
        x_with_next = step(C.xx, C.xv, load=load(xu))
        v_with_next = step(C.xv.T, C.vv, load=load(vu))
        noise_with_next = step(zero, zero, S)
        # Regroup and transpose them: those of the next X with the three, then of the next V.
        next_x_with, next_v_with = np.ascontiguousarray(
            np.transpose([x_with_next, v_with_next, noise_with_next], (1, 0, 3, 2))
        )
        xx, xv = _step_deviations(policy, n, *next_x_with)
        _, vv = _step_deviations(policy, n, *next_v_with)
        C = _StateCovariance(xx, xv, vv)
    no_control = _FactoredCovariance(system.control.effort.space.zeros(0))
    yield StepCovariances(_FullCovariance(C.xx), _FullCovariance(C.vv), no_control)


def _step_deviations(
    policy: AffineFeedback, step: int, X: Array, V: Array, impulse: Array
) -> tuple[Array, Array]:
    """Advance deviations from the mean by one closed-loop step, to which no offset applies."""
    system = policy.system
    load = system.control.load(policy.gain(step, X, V))
    return system.dynamics.step(X, V, impulse, load)
