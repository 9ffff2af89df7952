"""Paths in modal coordinates, lifted to the mesh only where fields are asked for."""

from collections.abc import Container

import numpy as np

from slq_fenicsx.fem.discretisation import Discretisation
from slq_fenicsx.runtime.arrays import Array, row_dots
from slq_fenicsx.runtime.parallel import shared_errors
from slq_fenicsx.solvers.engine import Engine, Moments, Report, Sampler, Trajectory, View
from slq_fenicsx.solvers.modal.oscillators import Policy
from slq_fenicsx.solvers.modal.riccati import Riccati
from slq_fenicsx.solvers.modes import Modes

# Paths advance in groups of about this many numbers, which stay in the processor's cache.
_GROUP_NUMBERS = 2**15
_COLUMNS_AT_ONCE = 2**14


class ModalEngine(Engine):
    """With `mean`, which holds the three quantities at full order, the modes carry only the
    deviation from it.
    """

    def __init__(
        self,
        discrete: Discretisation,
        report: Report,
        modes: Modes,
        policy: Policy,
        mean: Array | None = None,
    ) -> None:
        super().__init__(discrete, report)
        self._modes, self._policy, self._mean = modes, policy, mean
        # What the cost measures X and U against, and the part of it outside the modes' span.
        self._target, self._resting_control, self._outside = policy.system.target, None, 0.0
        if mean is not None:
            problem = discrete.problem
            self._target = modes.coordinates(discrete.data.target[:] - mean[0])
            self._resting_control = -modes.coordinates(mean[2])
            inside = problem.tracking_weights @ row_dots(self._target, self._target)
            inside += problem.alpha * problem.tau * np.sum(self._resting_control**2)
            self._outside = discrete.cost(mean[0], mean[2, :-1]) - float(inside) / 2

    def trajectory(self, increments: Array) -> Trajectory:
        with shared_errors(self.discrete.comm):
            steps = list(self._policy.march(increments[None]))
        stack = self._modes.lift(np.concatenate([step[:3] for step in steps], axis=1))
        if self._mean is not None:
            stack += self._mean
        trajectory = Trajectory.of_stack(stack)
        if adjoints := [step.adjoint for step in steps[:-1] if step.adjoint is not None]:
            trajectory.adjoint = self._modes.lift(np.concatenate(adjoints))
        return trajectory

    def _viewed_mean(self, view: View) -> Array:
        """Shaped (N+1, 3, points), or broadcasting to that."""
        if self._mean is None:
            return np.zeros((self.discrete.problem.steps + 1, 1, 1))
        return np.stack([view(block) for block in self._mean], axis=1)

    def sampler(self, probes: View) -> Sampler:
        at_probes, mean = (
            self._modes.rotation @ probes(self._modes.fields),
            self._viewed_mean(probes),
        )
        group = max(8, _GROUP_NUMBERS // (self._policy.width * max(len(at_probes), 1)))

        def sample(increments: Array) -> tuple[Array, Array]:
            costs = np.empty(len(increments))
            values = np.empty((len(increments), len(mean), 3, at_probes.shape[1]))
            for first in range(0, len(increments), group):
                paths = slice(first, first + group)
                costs[paths] = self._sample_group(increments[paths], at_probes, values[paths])
            return costs, values + mean

        return sample

    def _sample_group(self, increments: Array, at_probes: Array, values: Array) -> Array:
        problem = self.discrete.problem
        tracking, effort = np.zeros((2, len(increments)))
        weights = problem.tracking_weights
        for n, (x, v, u, _) in enumerate(self._policy.march(increments)):
            for quantity, coordinates in enumerate((x, v, u)):
                values[:, n, quantity] = coordinates @ at_probes
            miss = x - self._target[n]
            spent = u if self._resting_control is None else u - self._resting_control[n]
            tracking += weights[n] * np.vecdot(miss, miss)
            effort += np.vecdot(spent, spent)
        return (tracking + problem.alpha * problem.tau * effort) / 2 + self._outside

    def moments(self, view: View, steps: Container[int]) -> Moments | None:
        if not isinstance(self._policy, Riccati) or self.discrete.problem.random_sigma:
            return None
        return self._moments(self._policy, view, steps)

    def _moments(self, policy: Riccati, view: View, steps: Container[int]) -> Moments:
        fields, rotation = view(self._modes.fields), self._modes.rotation
        full_order = self._viewed_mean(view)
        for n, (mean, covariances) in enumerate(policy.moments()):
            if n in steps:
                variances = [_variance(covariance, rotation, fields) for covariance in covariances]
                yield mean @ rotation @ fields + full_order[n], np.array(variances)


def _variance(covariance: Array, rotation: Array, fields: Array) -> Array:
    """The diagonal of ΦᵀCΦ for Φ = rotation @ fields. C has low rank, so it is factored first."""
    from scipy.linalg.lapack import dpstrf

    variance = np.zeros(fields.shape[1])
    if covariance.any():
        upper, pivots, rank, _ = dpstrf(covariance)
        factor = np.triu(upper[:rank])[:, np.argsort(pivots)]
        few_points = fields.shape[1] < rank
        mixing, fields = (factor, rotation @ fields) if few_points else (factor @ rotation, fields)
        for first in range(0, len(variance), _COLUMNS_AT_ONCE):
            columns = slice(first, first + _COLUMNS_AT_ONCE)
            deviations = mixing @ fields[:, columns]
            variance[columns] = np.einsum("rp,rp->p", deviations, deviations)
    return variance
