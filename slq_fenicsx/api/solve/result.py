"""Paths, samples, statistics and the feedback law: the same interface for every method."""

from collections.abc import Iterator
from copy import copy
from functools import cached_property

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from slq_fenicsx.api.records import (
    History,
    Path,
    RunningMoments,
    SampledCost,
    Samples,
    Statistics,
)
from slq_fenicsx.api.solve.instruments import PathRecorder
from slq_fenicsx.api.solve.sampling import (
    Source,
    given,
    joined,
    kept_steps,
    sample_batches,
    seeded,
    statistics,
)
from slq_fenicsx.controllers.finite import Controller
from slq_fenicsx.controllers.stationary import StationaryController
from slq_fenicsx.controllers.wiring import names_of
from slq_fenicsx.fem.discretisation import Discretisation
from slq_fenicsx.model.problem import Problem
from slq_fenicsx.runtime import checks, defaults, limits
from slq_fenicsx.runtime.arrays import Array, require_finite
from slq_fenicsx.runtime.errors import InputError, NotConverged, warn
from slq_fenicsx.runtime.machine import fair_threads
from slq_fenicsx.solvers.engine import Engine, Law, View
from slq_fenicsx.solvers.plan import Plan
from slq_fenicsx.solvers.settings import Progress
from slq_fenicsx.system.paths import Trajectory
from slq_fenicsx.system.wiener import checked_increments

# Of the uncontrolled cost.
_NO_SAVING = 1e-10


class Solution:
    """What `solve` returns. Under MPI, every rank must make the same method calls.

    A method that works path by path solves when a path is asked for. Then `converged`,
    `iterations`, `error_estimate` and `cost_history` speak of the paths so far.
    """

    def __init__(
        self,
        problem: Problem,
        discrete: Discretisation,
        plan: Plan,
        engine: Engine,
        stationary: StationaryController | None = None,
    ) -> None:
        self.problem = problem
        self._stationary = stationary
        self._settings = plan.route.settings
        self._plan = plan
        self._engine = engine
        self._discrete = discrete
        self._system = discrete.system
        self._report = engine.report
        self._warned = False
        self._warn_of_shortfall()
        self._warn_if_powerless()

    @property
    def method(self) -> str:
        """The method that ran: never "auto"."""
        return self._plan.method

    @property
    def space(self) -> fem.FunctionSpace:
        """The Lagrange space of all fields."""
        return self._discrete.space.functions

    @property
    def dofs(self) -> int:
        """The number of free unknowns."""
        return self._discrete.space.size

    @property
    def times(self) -> Array:
        return self._discrete.problem.times

    @property
    def error_estimate(self) -> float:
        """The relative distance from the optimum of the discrete problem."""
        return max(self._report.error, self._report.rounding, self._discrete.linear_solver_error)

    @property
    def converged(self) -> bool:
        """Whether the error estimate is within the tolerance."""
        return self.error_estimate <= self._settings.tolerance

    @property
    def shortfall(self) -> str | None:
        """Why the result is less accurate than was asked for, if it is."""
        cause = self._report.shortfall
        if self._discrete.linear_solver_error > self._settings.tolerance:
            cause = (
                "the linear solves are too inexact; tighten solver.petsc, or raise the tolerance"
            )
        if self._report.rounding > max(self._settings.tolerance, 0.01 * self.error_estimate):
            cause = (
                "the mesh is so fine that rounding in its stiffness matrix spoils the lowest "
                "modes; use a coarser mesh, or raise the tolerance"
            )
        return cause and (
            f"not converged, with an error estimate of {self.error_estimate:.1e} against the "
            f"tolerance {self._settings.tolerance:g}: {cause}"
        )

    @property
    def modes(self) -> int | None:
        """The number of modes, if the method uses any."""
        return self._report.modes

    @property
    def iterations(self) -> int:
        return self._report.iterations

    @property
    def kappa(self) -> float | None:
        """The κ that "gradient" used."""
        return self._report.kappa

    @property
    def expected_cost(self) -> float | None:
        """Exact. None for a random σ, with saturation, and for a method that works path by path."""
        return self._report.expected_cost

    @property
    def uncontrolled_cost(self) -> float | None:
        """The exact expected cost of U = 0. None for a random σ."""
        return self._report.uncontrolled_cost

    @property
    def full_state_cost(self) -> float | None:
        """With sensors: the optimal expected cost if the whole state were seen."""
        return self._report.full_state_cost

    @property
    def optimal_cost(self) -> float | None:
        """With a given controller, whose cost `expected_cost` then is: that of the best one."""
        return self._report.optimal_cost

    @property
    def cost_history(self) -> list[float]:
        """The expected cost of each iterate from U = 0 on, and empty for "feedback".

        It is exact if `expected_cost` is known, and else estimated from the paths so far.
        """
        return list(self._report.cost_history)

    def path(
        self,
        seed: int | None = None,
        index: int = 0,
        *,
        increments: ArrayLike | None = None,
        controlled: bool = True,
    ) -> Path:
        """Sampled path number `index` of a seed (by default 0), or the path of given increments.

        With `controlled=False`, it is what the same noise does when there is no control.
        """
        if increments is None:
            index = checks.integer("index", index, 0)
            table = self._source(0 if seed is None else seed)(range(index, index + 1))[0]
        elif seed is not None or checks.integer("index", index, 0):
            raise InputError("increments: replace the seed and the index; give one or the other")
        else:
            table = self._checked(increments)
        system = self._system
        space = self._discrete.space
        path = self._trajectory(table) if controlled else self._engine.uncontrolled(table)
        costs = require_finite(path.running_costs(system))
        adjoint = path.adjoint
        if adjoint is None and controlled and system.plant.decouples:
            adjoint = system.alpha * path.control
        readings = goals = np.zeros((system.steps, 0))
        if (sensors := system.sensors) is not None:
            signals = path.signals
            if signals is None:
                signals = sensors.signals(path.displacement, path.velocity)[:-1]
            readings, goals = np.hsplit(signals, [len(sensors)])
            readings = readings + sensors.errors(table, system.tau)
        return Path(
            self.times,
            table,
            float(costs.sum()),
            History(space, "displacement", path.displacement),
            History(space, "velocity", path.velocity),
            History(space, "control", system.control.field(path.control)),
            None if adjoint is None else History(space, "adjoint", adjoint),
            History(space, "target", system.data.target[:]),
            path.control[:, : len(self._discrete.problem.actuators)].copy(),
            readings,
            costs,
            goals,
        )

    def sample(
        self,
        paths: int | None = None,
        seed: int = 0,
        probes: ArrayLike = (),
        *,
        increments: ArrayLike | None = None,
    ) -> Samples:
        """Costs and values at points, for `paths` sampled paths or for one of given increments."""
        return joined(list(self.sample_batches(paths, seed, probes, increments=increments)))

    def sample_batches(
        self,
        paths: int | None = None,
        seed: int = 0,
        probes: ArrayLike = (),
        *,
        increments: ArrayLike | None = None,
    ) -> Iterator[Samples]:
        """The same as `sample`, in consecutive batches of bounded size."""
        source = self._source(seed)
        if (paths is None) == (increments is None):
            raise InputError("paths: give either a number of paths or increments")
        if increments is not None:
            paths = 1
            source = given(self._checked(increments))
        paths = checks.integer("sampling.paths", paths, 1, limits.PATHS)
        instruments = PathRecorder(self._discrete, probes)
        with fair_threads(self._settings.comm):
            yield from sample_batches(self._engine, self._settings, source, paths, instruments)
        self._warn_of_shortfall()

    def sampled_cost(self, paths: int, seed: int = 0) -> SampledCost:
        """The mean cost and its standard error, in memory that does not grow with `paths`."""
        running = RunningMoments()
        for batch in self.sample_batches(paths, seed):
            running.add(batch.costs)
        return running.as_cost()

    def statistics(
        self, *, every: int = 1, paths: int = defaults.STATISTICS_PATHS, seed: int = 0
    ) -> Statistics[History]:
        """Mean and standard deviation fields at every so many steps and the last.

        They are exact where the method allows. Only otherwise are `paths` paths sampled.
        """
        space = self._discrete.space
        steps = kept_steps(self._discrete.problem.steps, checks.integer("output.every", every, 1))

        view = View(np.asarray, self._system.control.field)

        def sampled() -> Iterator[Array]:
            for k in range(count := _enough_for_statistics(paths)):
                path = self._trajectory(self._source(seed)(range(k, k + 1))[0])
                self._settings.report_progress(Progress("statistics", k + 1, count))
                yield view.along(path)[None, steps]

        def as_history(name: str, block: Array) -> History:
            return History(space, name, block)

        with fair_threads(space.comm):
            return statistics(self._engine, self._settings, view, steps, sampled, as_history)

    def probe_statistics(
        self, probes: ArrayLike, *, paths: int = defaults.STATISTICS_PATHS, seed: int = 0
    ) -> Statistics[Array]:
        """The same as `statistics`, at points and at every step."""
        points = PathRecorder(self._discrete, probes).at_probes
        steps = kept_steps(self._discrete.problem.steps, 1)

        def sampled() -> Iterator[Array]:
            for batch in self.sample_batches(_enough_for_statistics(paths), seed, probes):
                control = np.pad(batch.control, ((0, 0), (0, 1), (0, 0)))
                yield np.stack([batch.displacement, batch.velocity, control], axis=2)

        with fair_threads(self._settings.comm):
            return statistics(self._engine, self._settings, points, steps, sampled, lambda _, a: a)

    def feedback(
        self, step: int, displacement: fem.Function, velocity: fem.Function
    ) -> fem.Function:
        """The optimal control at a step, for any state in `space`, to the tolerance.

        With actuators this is their force density. With sensors it is that of the full state.
        """
        field = self._system.control.field(self._control(step, displacement, velocity))
        return History(self._discrete.space, "control", field)[0]

    def actuator_feedback(
        self, step: int, displacement: fem.Function, velocity: fem.Function
    ) -> Array:
        """The same as `feedback`, as one number for each actuator."""
        if not self._discrete.problem.actuators:
            raise InputError("actuator_feedback: the problem has no actuators; use feedback")
        return self._control(step, displacement, velocity)[0]

    def controller(self) -> Controller | StationaryController:
        """From the sensors' readings to the actuators' controls. Each call gives a new one."""
        problem = self._discrete.problem
        if self._stationary is not None:
            (fresh := copy(self._stationary)).reset()
            return fresh
        if self._engine.controller is None:
            raise InputError(
                "controller: needs sensors; without them, feedback takes the whole state"
            )
        offset, gain, echo = self._engine.controller
        actuators, sensors, quantities = names_of(problem.channels)
        return Controller(gain, offset, problem.tau, actuators, sensors, quantities, echo)

    def _control(self, step: int, displacement: fem.Function, velocity: fem.Function) -> Array:
        if self.method == "gradient":
            raise InputError('feedback: there is no feedback law for the iterates of "gradient"')
        self._discrete.problem.require(horizon=True, alpha=True)
        self._discrete.problem.require_plain_devices("feedback", "use the controller itself")
        step = checks.integer("step", step, 0, self._discrete.problem.steps - 1)
        space = self._discrete.space
        state = [space.unknowns("displacement", displacement), space.unknowns("velocity", velocity)]
        with fair_threads(space.comm):
            return self._law(step, np.array(state))

    @cached_property
    def _law(self) -> Law:
        return self._engine.law or self._plan.feedback.law()

    def _checked(self, increments: ArrayLike) -> Array:
        return checked_increments(increments, self._system.steps, self._system.wiener.columns)

    def _source(self, seed: int) -> Source:
        return seeded(self._engine, checks.integer("sampling.seed", seed, 0))

    def _trajectory(self, increments: Array) -> Trajectory:
        with fair_threads(self._settings.comm):
            trajectory = self._engine.trajectory(increments)
        self._warn_of_shortfall()
        return trajectory

    def _warn_if_powerless(self) -> None:
        best = self.expected_cost
        nothing = self.uncontrolled_cost
        is_optimum = self.converged and self._settings.controller is None
        if not self._discrete.problem.actuators:
            return
        if is_optimum and best and nothing and nothing - best <= _NO_SAVING * nothing:
            blind = self.full_state_cost is not None and self.full_state_cost < 0.999 * nothing
            warn(
                "sensors: see nothing that would help; do they sit on a nodal line?"
                if blind
                else "actuators: can do nothing here, so the optimum is to leave them off. They "
                "may sit on a nodal line, act too late for the horizon, or cost too much"
            )

    def _warn_of_shortfall(self) -> None:
        if not self._warned and (shortfall := self.shortfall):
            self._warned = True
            warn(shortfall, NotConverged)


def _enough_for_statistics(paths: int) -> int:
    if (paths := checks.integer("sampling.paths", paths, 1, limits.PATHS)) < 2:
        raise InputError(
            "sampling.paths: statistics must be sampled here, which needs at least 2 paths"
        )
    return paths
