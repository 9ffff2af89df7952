"""What a `Solution` hands out: paths, samples and statistics."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import overload

import numpy as np
from dolfinx import fem

from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.system.paths import Deferred


class History(Sequence[fem.Function]):
    """One dolfinx Function for each time step. Indexing makes a new one, without communication.

    Attributes:
        space: The Lagrange space of the Functions.
        values: The nodal values, shaped (steps, this rank's nodes with ghosts).
    """

    def __init__(self, space: FreeSpace, name: str, block: Array | Deferred) -> None:
        self._free_space = space
        self._name = name
        self.space: fem.FunctionSpace = space.functions
        self._values: Array | Callable[[], Array] = (
            space.deferred_values(*block)
            if isinstance(block, Deferred)
            else space.nodal_values(block)
        )

    @property
    def values(self) -> Array:
        if callable(self._values):
            self._values = self._values()
        return self._values

    @values.setter
    def values(self, values: Array) -> None:
        self._values = values

    def __len__(self) -> int:
        return len(self.values)

    @overload
    def __getitem__(self, step: int) -> fem.Function: ...
    @overload
    def __getitem__(self, step: slice) -> list[fem.Function]: ...
    def __getitem__(self, step: int | slice) -> fem.Function | list[fem.Function]:
        if isinstance(step, slice):
            return [self[n] for n in range(len(self))[step]]
        return self._free_space.function(self.values[step], self._name)


def _nothing() -> Array:
    return np.zeros(0)


@dataclass(frozen=True, eq=False)
class Path:
    """The controlled system under one realisation of the noise.

    Attributes:
        times: t₀ … t_N.
        increments: ΔW and then the sensors' ΔZ, shaped (N, m + q).
        cost: The cost on this path.
        displacement: X₀ … X_N.
        velocity: V₀ … V_N.
        control: U₀ … U_{N−1}.
        adjoint: E[Y2ₙ₊₁ | Fₙ] for n = 0 … N−1. At the optimum it is αUₙ where the control acts.
            The impulse responses do not give it, and then it is None, as it is without control.
        target: The projected target R₀ … R_N.
        actuators: The actuators' controls, shaped (N, p). `control` is their force density.
        readings: The sensors' readings, shaped (N, q).
        running_costs: What each of the steps 0 … N adds to the cost.
        goals: Their values, shaped (N, goals).
    """

    times: Array
    increments: Array
    cost: float
    displacement: History
    velocity: History
    control: History
    adjoint: History | None
    target: History
    actuators: Array = field(default_factory=_nothing)
    readings: Array = field(default_factory=_nothing)
    running_costs: Array = field(default_factory=_nothing)
    goals: Array = field(default_factory=_nothing)


@dataclass(frozen=True)
class SampledCost:
    """The mean cost of some paths. One path has no standard error."""

    paths: int
    mean: float
    standard_error: float | None


@dataclass(frozen=True, eq=False)
class Samples:
    """The costs of some paths, and their values at probes, shaped (paths, steps, probes).

    `actuators`, `readings` and `goals` are shaped (paths, N, devices of that kind).
    """

    costs: Array
    displacement: Array
    velocity: Array
    control: Array
    actuators: Array = field(default_factory=_nothing)
    readings: Array = field(default_factory=_nothing)
    goals: Array = field(default_factory=_nothing)


@dataclass(frozen=True, eq=False)
class Statistics[T]:
    """Means and standard deviations: Histories for fields, and arrays (steps, probes) at probes.

    Attributes:
        exact: Whether they are free of sampling error.
        steps: The steps that they are for. The control has none at step N.
    """

    exact: bool
    steps: list[int]
    displacement_mean: T
    displacement_std: T
    velocity_mean: T
    velocity_std: T
    control_mean: T
    control_std: T


class RunningMoments:
    """Mean and variance over batches, in constant memory and without cancellation."""

    def __init__(self) -> None:
        self.count = 0
        self.mean: Array = np.zeros(())
        self._squares: Array = np.zeros(())

    def add(self, batch: Array) -> None:
        mean = batch.mean(axis=0)
        total = self.count + len(batch)
        shift = mean - self.mean
        between = shift**2 * (self.count * len(batch) / total)
        self._squares = self._squares + np.sum((batch - mean) ** 2, axis=0) + between
        self.mean = self.mean + shift * (len(batch) / total)
        self.count = total

    @property
    def variance(self) -> Array:
        return self._squares / (self.count - 1)

    def as_cost(self) -> SampledCost:
        error = float(np.sqrt(self.variance / self.count)) if self.count > 1 else None
        return SampledCost(self.count, float(self.mean), error)
