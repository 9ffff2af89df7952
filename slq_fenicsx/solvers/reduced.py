"""Paths in the coordinates of a basis, lifted to the mesh only where fields are asked for."""

from collections.abc import Callable, Container
from dataclasses import dataclass

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.solvers.engine import Engine, Moments, Report, Sampler, View
from slq_fenicsx.solvers.policy import Feedback, Policy
from slq_fenicsx.system.paths import Deferred, Trajectory
from slq_fenicsx.system.system import System

_ROWS_AT_ONCE = 16
_COLUMNS_AT_ONCE = 2**14


@dataclass(frozen=True)
class Basis:
    """Its members are the rows of `rotation @ fields`, a product that is never formed.

    Attributes:
        columns: If only some columns of the fields are kept: which, and of how many.
    """

    fields: Array
    rotation: Array
    columns: tuple[Indices, int] | None = None

    def __len__(self) -> int:
        return len(self.rotation)

    def coordinates(self, weighed: Array) -> Array:
        """This rank's part of a block's coordinates, given the norm's matrix times the block."""
        return weighed @ self.fields.T @ self.rotation.T

    def lift(self, coordinates: Array) -> Array:
        """From coordinates along the last axis to fields."""
        assert self.columns is None, "the fields were not kept"
        *leading, _ = coordinates.shape
        rows = coordinates.reshape(np.prod(leading, dtype=int), len(self))
        return (rows @ self.rotation @ self.fields).reshape(*leading, self.fields.shape[1])

    def viewed(self, view: Callable[[Array], Array]) -> "Basis":
        if self.columns is None:
            return Basis(view(self.fields), self.rotation)
        kept, width = self.columns
        # The other columns are never written, and so take no physical memory.
        whole = np.zeros((_ROWS_AT_ONCE, width))
        values = []
        for rows in np.split(self.fields, range(_ROWS_AT_ONCE, len(self.fields), _ROWS_AT_ONCE)):
            whole[: len(rows), kept] = rows
            values.append(view(whole[: len(rows)]))
        return Basis(np.concatenate(values), self.rotation)

    def members(self) -> Array:
        return self.rotation @ self.fields

    def variance(self, covariance: Array) -> Array:
        """Of each column. The coordinates' covariance has low rank, so it is factored first."""
        from scipy.linalg.lapack import dpstrf

        variance = np.zeros(self.fields.shape[1])
        if covariance.any():
            upper, pivots, rank, _ = dpstrf(covariance)
            factor = np.triu(upper[:rank])[:, np.argsort(pivots)]
            few = len(variance) < rank
            mixing, fields = (
                (factor, self.members()) if few else (factor @ self.rotation, self.fields)
            )
            for first in range(0, len(variance), _COLUMNS_AT_ONCE):
                columns = slice(first, first + _COLUMNS_AT_ONCE)
                deviations = mixing @ fields[:, columns]
                variance[columns] = np.einsum("rp,rp->p", deviations, deviations)
        return variance


class ReducedEngine(Engine):
    """A policy for the system's projection on a basis of states and one of controls."""

    def __init__(
        self, system: System, report: Report, policy: Policy, states: Basis, controls: Basis
    ) -> None:
        super().__init__(system, report)
        self._policy = policy
        self._states = states
        self._controls = controls

    def trajectory(self, increments: Array) -> Trajectory:
        path = self._policy.trajectory(increments)
        lift = self._states.lift
        control = self._controls.lift(path.control)
        return Trajectory(
            lift(path.displacement), lift(path.velocity), control, self._adjoint(path)
        )

    def _adjoint(self, path: Trajectory) -> Array | Deferred | None:
        return self._states.lift(path.adjoint) if isinstance(path.adjoint, np.ndarray) else None

    def _viewed(self, view: View) -> tuple[Basis, Basis, Basis]:
        states = self._states.viewed(view.state)
        return states, states, self._controls.viewed(view.control)

    def sampler(self, view: View, paths: int) -> Sampler:
        at_points = [basis.members() for basis in self._viewed(view)]
        group = self._policy.group

        def sample(increments: Array) -> tuple[Array, Array]:
            costs = np.empty(len(increments))
            values = np.empty((len(increments), self.system.steps + 1, 3, at_points[0].shape[1]))
            for first in range(0, len(increments), group):
                some = slice(first, first + group)
                costs[some] = self._sample_group(increments[some], at_points, values[some])
            return costs, values

        return sample

    def _sample_group(self, increments: Array, at_points: list[Array], values: Array) -> Array:
        reduced = self._policy.system
        costs = np.zeros(len(increments))
        for n, state in enumerate(self._policy.march(increments)):
            for quantity, coordinates in enumerate(state):
                values[:, n, quantity] = coordinates @ at_points[quantity]
            costs += reduced.stage_cost(n, *state[:2]).values() + reduced.efforts(state.control)
        return costs

    def moments(self, view: View, steps: Container[int]) -> Moments | None:
        if not isinstance(self._policy, Feedback) or self.system.data.noise.random:
            return None
        bases = self._viewed(view)
        return (
            (
                np.concatenate([b.lift(mean) for b, mean in zip(bases, means, strict=True)]),
                np.array([b.variance(c) for b, c in zip(bases, covariances, strict=True)]),
            )
            for n, (means, covariances) in enumerate(self._policy.moments())
            if n in steps
        )
