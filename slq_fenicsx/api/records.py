"""The records that a `Solution` returns: fields over time, paths, samples and statistics."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import overload

import numpy as np
from dolfinx import fem

from slq_fenicsx.api.running_moments import RunningMoments
from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.system.paths import DeferredBlock


class History(Sequence[fem.Function]):
    """A field over time: a sequence with one DOLFINx Function for each time step.

    `history[n]` builds a new Function, and a slice gives a list of them. `Modes` uses the same
    class, with a mode shape in place of each step. A History comes from the library, and is not
    meant to be constructed by users.

    Attributes:
        space: The Lagrange space of the Functions.

    Note:
        Nothing here communicates, so one MPI rank may use a History without the others.
    """

    def __init__(self, space: FreeSpace, name: str, block: Array | DeferredBlock) -> None:
        self._free_space = space
        self._name = name
        self.space: fem.FunctionSpace = space.function_space
        #: The nodal values, or a function that computes them when they are first read.
        self._values: Array | Callable[[], Array]
        if isinstance(block, DeferredBlock):
            self._values = space.deferred_nodal_values(block.coordinates, block.fields)
        else:
            self._values = space.nodal_values(block)

    @property
    def values(self) -> Array:
        """The nodal values, shape (steps, this rank's nodes including ghosts).

        A field that is costly and seldom wanted, such as an adjoint, is computed on first use.
        """
        if callable(self._values):
            self._values = self._values()
        return self._values

    @values.setter
    def values(self, values: Array) -> None:
        self._values = values

    def __len__(self) -> int:
        """Return the number of time steps that the history holds."""
        return len(self.values)

    @overload
    def __getitem__(self, step: int) -> fem.Function: ...
    @overload
    def __getitem__(self, step: slice) -> list[fem.Function]: ...
    def __getitem__(self, step: int | slice) -> fem.Function | list[fem.Function]:
        """Return a new Function with the field at one step, or a list of them for a slice.

        Raises:
            IndexError: If the step is out of range.
        """
        if isinstance(step, slice):
            all_steps = range(len(self))
            return [self[n] for n in all_steps[step]]
        return self._free_space.create_function(self.values[step], self._name)

    def __repr__(self) -> str:
        # Reading `values` or the length would start a deferred computation.
        if callable(self._values):
            return f"<History of {self._name}: not yet computed>"
        return f"<History of {self._name}: values of shape {np.shape(self._values)}>"


def _empty_array() -> Array:
    return np.zeros(0)


def _device_counts(actuators: Array, readings: Array, goals: Array) -> list[str]:
    """Return "sensors=2" and the like for the kinds of device that there are, for a repr."""
    signals = {"actuators": actuators, "sensors": readings, "goals": goals}
    return [f"{kind}={values.shape[-1]}" for kind, values in signals.items() if values.shape[-1]]


@dataclass(frozen=True, eq=False)
class Path:
    """The system under one realisation of the noise, as `Solution.path` returns it.

    N is the number of time steps, m that of the noise components, p that of the actuators and q
    that of the sensors. Fields are distributed like the mesh. Every MPI rank holds the other
    attributes in full.

    Attributes:
        times: The times t₀ … t_N, shape (N + 1,).
        increments: The Wiener increments ΔW of the process noise, and then ΔZ of the sensor
            noise, shape (N, m + q). Those of a Q-Wiener process are not among them.
        cost: The cost of this path.
        displacement: The N + 1 fields X₀ … X_N.
        velocity: The N + 1 fields V₀ … V_N.
        control: The N fields U₀ … U_{N−1}. With actuators, this is their force density.
        adjoint: The N fields E[Y2ₙ₊₁ | Fₙ]: the adjoint state Y2 of the velocity's equation, given
            the noise up to step n. At the optimum they equal αUₙ where the control acts. It is
            None without control, and for the method of impulse responses.
        target: The N + 1 fields R₀ … R_N of the projected target.
        actuators: The controls of the actuators, shape (N, p).
        readings: The readings of the sensors, including their noise, shape (N, q).
        running_costs: What each of the steps 0 … N adds to the cost, shape (N + 1,).
        goals: The values of the goals (performance outputs), shape (N, goals).
    """

    times: Array
    increments: Array
    cost: float
    displacement: History
    velocity: History
    control: History
    adjoint: History | None
    target: History
    actuators: Array = field(default_factory=_empty_array)
    readings: Array = field(default_factory=_empty_array)
    running_costs: Array = field(default_factory=_empty_array)
    goals: Array = field(default_factory=_empty_array)

    def __repr__(self) -> str:
        entries = [
            f"steps={len(self.times) - 1}",
            f"final_time={self.times[-1]:.6g}",
            f"cost={self.cost:.6g}",
            *_device_counts(self.actuators, self.readings, self.goals),
        ]
        return f"<Path: {', '.join(entries)}>"


@dataclass(frozen=True)
class SampledCost:
    """A Monte Carlo estimate of the expected cost, as `Solution.sampled_cost` returns it.

    Attributes:
        paths: The number of sampled paths.
        mean: The mean of their costs.
        standard_error: The standard error of that mean, or None for a single path.
    """

    paths: int
    mean: float
    standard_error: float | None


def sampled_cost_from_moments(costs: RunningMoments) -> SampledCost:
    """Return the mean cost and its standard error, from the moments of the paths' costs."""
    standard_error = None
    if costs.count > 1:
        standard_error = float(np.sqrt(costs.variance / costs.count))
    return SampledCost(costs.count, float(costs.mean), standard_error)


@dataclass(frozen=True, eq=False)
class Samples:
    """The costs and point values of Monte Carlo paths, as `Solution.sample` returns them.

    N is the number of time steps. Every MPI rank holds all the paths.

    Attributes:
        costs: The cost of each path, shape (paths,).
        displacement: X₀ … X_N at the probes, shape (paths, N + 1, probes).
        velocity: V₀ … V_N at the probes, shape (paths, N + 1, probes).
        control: U₀ … U_{N−1} at the probes, shape (paths, N, probes).
        actuators: The controls of the actuators, shape (paths, N, actuators).
        readings: The readings of the sensors, including their noise, shape (paths, N, sensors).
        goals: The values of the goals (performance outputs), shape (paths, N, goals).
    """

    costs: Array
    displacement: Array
    velocity: Array
    control: Array
    actuators: Array = field(default_factory=_empty_array)
    readings: Array = field(default_factory=_empty_array)
    goals: Array = field(default_factory=_empty_array)

    def __repr__(self) -> str:
        paths, steps, probes = self.control.shape
        entries = [
            f"paths={paths}",
            f"steps={steps}",
            f"probes={probes}",
            *_device_counts(self.actuators, self.readings, self.goals),
        ]
        if paths:
            entries.append(f"mean_cost={self.costs.mean():.6g}")
        return f"<Samples: {', '.join(entries)}>"


@dataclass(frozen=True, eq=False)
class Statistics[T]:
    """Pointwise means and standard deviations of the controlled system.

    From `Solution.statistics`, each of the six is a `History`. From `Solution.probe_statistics`,
    each is an array with a column for each probe. Those of the displacement and the velocity have
    an entry for each of `steps`. Those of the control have one fewer, as there is none at step N.

    Attributes:
        exact: Whether the values are free of Monte Carlo error.
        steps: The time steps that the entries belong to, from 0 up to N.
        displacement_mean: The mean of the displacement X.
        displacement_std: The standard deviation of the displacement X.
        velocity_mean: The mean of the velocity V.
        velocity_std: The standard deviation of the velocity V.
        control_mean: The mean of the control U.
        control_std: The standard deviation of the control U.
    """

    exact: bool
    steps: list[int]
    displacement_mean: T
    displacement_std: T
    velocity_mean: T
    velocity_std: T
    control_mean: T
    control_std: T

    def __repr__(self) -> str:
        kind = "exact" if self.exact else "sampled"
        if isinstance(self.displacement_mean, np.ndarray):
            where = f"probes={self.displacement_mean.shape[-1]}"
        else:
            where = "fields"
        when = f"at {len(self.steps)} of the steps 0 to {self.steps[-1]}"
        return f"<Statistics: {kind}, {where}, {when}>"


@dataclass(frozen=True, eq=False)
class Moments:
    """The expected energy and the mean squares of the controlled system, over time.

    The norms are those of L² over the whole mesh, whatever the region of the cost is.

    Attributes:
        exact: Whether the values are free of Monte Carlo error.
        times: The times t₀ … t_N, of shape (N + 1,).
        displacement: E‖Xₙ‖², of shape (N + 1,).
        velocity: E‖Vₙ‖², of shape (N + 1,).
        energy: The expectation of ½ (VₙᵀMVₙ + XₙᵀKXₙ), of shape (N + 1,). It includes attached
            masses, springs and absorbers.
        control: The expectation of uₙᵀEuₙ, the squared norm that α weighs in the cost. It has the
            shape (N,), as there is no control at step N.
    """

    exact: bool
    times: Array
    displacement: Array
    velocity: Array
    energy: Array
    control: Array

    def __repr__(self) -> str:
        kind = "exact" if self.exact else "sampled"
        return f"<Moments: {kind}, at the steps 0 to {len(self.control)}>"
