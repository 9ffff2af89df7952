"""The result of `solve`: costs, paths, statistics and the feedback law, alike for every method."""

from collections.abc import Iterator
from copy import copy
from functools import cached_property

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from slq_fenicsx.api.records import (
    History,
    Moments,
    Path,
    SampledCost,
    Samples,
    Statistics,
    sampled_cost_from_moments,
)
from slq_fenicsx.api.running_moments import RunningMoments
from slq_fenicsx.api.solve.recorder import PathRecorder
from slq_fenicsx.api.solve.sampling import (
    IncrementSource,
    compute_moments,
    compute_statistics,
    concatenate_samples,
    output_steps,
    prescribed_increments,
    sample_batches,
    seeded_increments,
)
from slq_fenicsx.controllers.finite import Controller
from slq_fenicsx.controllers.stationary import StationaryController
from slq_fenicsx.controllers.wiring import device_names
from slq_fenicsx.fem.discretisation import Discretisation
from slq_fenicsx.model.problem import Problem
from slq_fenicsx.runtime import checks, defaults, limits
from slq_fenicsx.runtime.arrays import Array, require_finite
from slq_fenicsx.runtime.errors import InputError, NotConverged, warn
from slq_fenicsx.runtime.machine import limit_blas_to_own_cores
from slq_fenicsx.solvers.engine import Engine, FeedbackLaw, OutputMap
from slq_fenicsx.solvers.plan import Plan
from slq_fenicsx.solvers.settings import Progress
from slq_fenicsx.system.paths import Trajectory
from slq_fenicsx.system.wiener import Realisation, checked_increments

# An optimum that saves no more than this fraction of the uncontrolled cost does nothing.
_NEGLIGIBLE_SAVING = 1e-10
# The sensors are the cause if state feedback would cost less than this fraction of that cost.
_USEFUL_FULL_STATE_COST = 0.999
# Round-off in K is named as the cause once it exceeds the tolerance and this fraction of the error
# estimate, since it then probably inflates the other estimates too.
_MIN_ROUND_OFF_FRACTION = 0.01


class Solution:
    """The optimal control of a problem, or the closed loop of a given controller.

    It is returned by `solve`. In the shapes below, N is the number of time steps, m the number of
    noise components, q the number of sensors, and gdim the geometric dimension of the mesh.

    A method that works path by path solves only when a path is requested. Then `converged`,
    `iterations`, `error_estimate` and `cost_history` describe the paths so far.

    The examples of the methods continue that of `solve`.

    Attributes:
        problem: The problem that was passed to `solve`.

    Note:
        Under MPI, every rank must make the same method calls in the same order. Reading a property
        needs no communication.
    """

    def __init__(
        self,
        problem: Problem,
        discrete: Discretisation,
        plan: Plan,
        engine: Engine,
        stationary_controller: StationaryController | None = None,
    ) -> None:
        self.problem = problem
        self._stationary_controller = stationary_controller
        self._settings = plan.computation.settings
        self._plan = plan
        self._engine = engine
        self._discrete = discrete
        self._system = discrete.system
        self._report = engine.report
        self._has_warned_of_shortfall = False
        self._warn_of_shortfall()
        self._warn_if_control_is_useless()

    def __repr__(self) -> str:
        entries = [f"method={self.method!r}", f"dofs={self.dofs}", f"steps={self._system.steps}"]
        if self.expected_cost is not None:
            entries.append(f"expected_cost={self.expected_cost:.6g}")
        if self.uncontrolled_cost is not None:
            entries.append(f"uncontrolled_cost={self.uncontrolled_cost:.6g}")
        entries.append(f"error_estimate={self.error_estimate:.1e}")
        entries.append(f"converged={self.converged}")
        return f"Solution({', '.join(entries)})"

    @property
    def method(self) -> str:
        """The method that ran: "feedback", "cg" or "gradient", and never "auto"."""
        return self._plan.method

    @property
    def space(self) -> fem.FunctionSpace:
        """The Lagrange finite element space of all fields."""
        return self._discrete.space.function_space

    @property
    def dofs(self) -> int:
        """The number of unknowns on all ranks, without those that a Dirichlet condition fixes."""
        return self._discrete.space.size

    @property
    def times(self) -> Array:
        """The times t₀ … t_N, of shape (N + 1,)."""
        return self._discrete.problem.times

    @property
    def error_estimate(self) -> float:
        """The estimated relative distance from the optimum of the discrete problem.

        It covers the method, the linear solves and round-off, but not the discretisation error,
        nor `expected_cost_error`.
        """
        report = self._report
        errors = (report.error, report.series_error, report.stiffness_round_off)
        return float(max(*errors, self._discrete.linear_solver_error))

    @property
    def converged(self) -> bool:
        """Whether the error estimate is within the tolerance."""
        return self.error_estimate <= self._settings.tolerance

    @property
    def shortfall(self) -> str | None:
        """A message on why the result is less accurate than was asked for, or None."""
        tolerance = self._settings.tolerance
        round_off_threshold = max(tolerance, _MIN_ROUND_OFF_FRACTION * self.error_estimate)
        if self._report.stiffness_round_off > round_off_threshold:
            cause = (
                "the mesh is so fine that rounding in its stiffness matrix perturbs the lowest "
                "modes; use a coarser mesh, or raise the tolerance"
            )
        elif self._discrete.linear_solver_error > tolerance:
            cause = (
                "the linear solves are too inexact; tighten solver.petsc, or raise the tolerance"
            )
        elif self._report.shortfall:
            cause = self._report.shortfall
        elif self._report.series_error > tolerance:
            cause = (
                "the series for noise.covariance ended early; raise solver.tolerance, or set "
                'solver.modes = "dense"'
            )
        else:
            return None
        return (
            f"not converged, with an error estimate of {self.error_estimate:.1e} against the "
            f"tolerance {tolerance:g}: {cause}"
        )

    @property
    def modes(self) -> int | None:
        """The size of the modal basis, or None if the method uses none."""
        return self._report.modes

    @property
    def iterations(self) -> int:
        """The number of iterations of "gradient" or "cg", and 0 for "feedback"."""
        return self._report.iterations

    @property
    def kappa(self) -> float | None:
        """The inverse step size κ that "gradient" used, or None for another method."""
        return self._report.kappa

    @property
    def expected_cost(self) -> float | None:
        """The expected cost of the control, which takes no Monte Carlo paths.

        It is exact, but for Q-Wiener noise on a large mesh: see `expected_cost_error`.

        It is None for a random σ, with saturation, and for a method that works path by path. Use
        `sampled_cost` then.
        """
        return self._report.expected_cost

    @property
    def expected_cost_error(self) -> float | None:
        """The standard error of `expected_cost`: 0 if that is exact, and None if that is None."""
        if self.expected_cost is None:
            return None
        return self._report.expected_cost_error

    @property
    def uncontrolled_cost(self) -> float | None:
        """The expected cost of U = 0.

        It is None for a random σ, and for Q-Wiener noise with a method that works path by path.
        Where `expected_cost` has a standard error, this has one too, of at most 0.5%.
        """
        return self._report.uncontrolled_cost

    @property
    def full_state_cost(self) -> float | None:
        """The optimal expected cost under full-state feedback, for comparison with sensors.

        It is None without sensors, and when a `StationaryController` is evaluated.
        """
        return self._report.full_state_cost

    @property
    def optimal_cost(self) -> float | None:
        """The expected cost of the LQG optimum, when a given `Controller` is evaluated.

        `expected_cost` is then that controller's. In all other cases this is None.
        """
        return self._report.optimal_cost

    @property
    def cost_history(self) -> list[float]:
        """The expected cost of each iterate from U = 0 on. It is empty for "feedback".

        It is exact if `expected_cost` is known, and otherwise estimated from the paths so far. A
        simulation without control has no iterates.
        """
        if not self._system.control.exists:
            return []
        return list(self._report.cost_history)

    def path(
        self,
        seed: int | None = None,
        index: int = 0,
        *,
        increments: ArrayLike | None = None,
        controlled: bool = True,
    ) -> Path:
        """Compute the fields of one path, for random or for given Wiener increments.

        Args:
            seed: The seed of the Wiener increments, by default 0.
            index: The number of the path among those of the seed, as `sample` counts them.
            increments: Increments to use in place of a seed and an index, of shape (N, m + q):
                those of the noise components, and then those of the sensors' noise. Random ones
                have the variance τ. They are refused for a problem with a `covariance`.
            controlled: If false, compute what the same noise does with no control.

        Returns:
            The path, with N + 1 displacements and velocities, N controls, and its cost.

        Raises:
            InputError: An argument is invalid, or increments come with a seed or an index.
            SolverError: The path overflows floating point.

        Note:
            Collective over the mesh's communicator.

        Example:
            >>> path = solution.path(seed=1)
            >>> len(path.displacement), len(path.control)
            (11, 10)
            >>> again = solution.path(increments=path.increments)
            >>> abs(again.cost - path.cost) < 1e-12
            True
        """
        noise = self._path_noise(seed, index, increments)
        path_increments = self._engine.increments_of(noise)
        system = self._system
        space = self._discrete.space
        if controlled:
            trajectory = self._trajectory(path_increments)
        else:
            with limit_blas_to_own_cores(space.comm):
                trajectory = self._engine.uncontrolled_trajectory(path_increments)
            self._warn_of_shortfall()
        running_costs = require_finite(trajectory.running_costs(system))
        adjoint = trajectory.adjoint
        if not system.control.exists:
            adjoint = None
        elif adjoint is None and controlled and system.plant.decouples:
            # The gradient αU − adjoint vanishes at the optimum.
            adjoint = system.alpha * trajectory.control
        readings, goals = self._readings_and_goals(trajectory, noise.increments)
        actuator_count = len(self._discrete.problem.actuators)
        return Path(
            times=self.times,
            increments=noise.increments,
            cost=float(running_costs.sum()),
            displacement=History(space, "displacement", trajectory.displacement),
            velocity=History(space, "velocity", trajectory.velocity),
            control=History(space, "control", system.control.field(trajectory.control)),
            adjoint=None if adjoint is None else History(space, "adjoint", adjoint),
            target=History(space, "target", system.data.target[:]),
            actuators=trajectory.control[:, :actuator_count].copy(),
            readings=readings,
            running_costs=running_costs,
            goals=goals,
        )

    def sample(
        self,
        paths: int | None = None,
        seed: int = 0,
        probes: ArrayLike = (),
        *,
        increments: ArrayLike | None = None,
    ) -> Samples:
        """Draw Monte Carlo paths of the controlled system, and record them at some points.

        Args:
            paths: The number of paths.
            seed: The seed of the Wiener increments.
            probes: The points at which to record the fields, of shape (probes, gdim).
            increments: One path's increments, of shape (N, m + q), in place of `paths`.

        Returns:
            Costs of shape (paths,), displacement and velocity of shape (paths, N + 1, probes), and
            the control of shape (paths, N, probes). The actuators' controls, the readings and the
            goals have shape (paths, N, devices of that kind).

        Raises:
            InputError: An argument is invalid, or both or neither of `paths` and `increments` are
                given.
            SolverError: A cost overflows floating point.

        Note:
            Collective over the mesh's communicator. Every rank gets all paths.

        Example:
            >>> samples = solution.sample(paths=100, probes=[[0.25], [0.5]])
            >>> samples.displacement.shape, samples.control.shape
            ((100, 11, 2), (100, 10, 2))
        """
        batches = self.sample_batches(paths, seed, probes, increments=increments)
        return concatenate_samples(list(batches))

    def sample_batches(
        self,
        paths: int | None = None,
        seed: int = 0,
        probes: ArrayLike = (),
        *,
        increments: ArrayLike | None = None,
    ) -> Iterator[Samples]:
        """Draw Monte Carlo paths in consecutive batches, whose memory does not grow with `paths`.

        Args:
            paths: The number of paths in all batches together.
            seed: The seed of the Wiener increments.
            probes: The points at which to record the fields, of shape (probes, gdim).
            increments: One path's increments, of shape (N, m + q), in place of `paths`.

        Yields:
            `Samples` as `sample` returns them, each for some of the paths.

        Raises:
            InputError: An argument is invalid, or both or neither of `paths` and `increments` are
                given. It is raised when the first batch is requested.
            SolverError: A cost overflows floating point.

        Note:
            Collective over the mesh's communicator. Every rank must take every batch.
        """
        source = self._seeded_source(seed)
        if (paths is None) == (increments is None):
            raise InputError("paths: give either a number of paths or increments")
        if increments is not None:
            paths = 1
            source = prescribed_increments(self._checked_increments(increments))
        paths = checks.integer("sampling.paths", paths, 1, limits.PATHS)
        recorder = PathRecorder(self._discrete, probes)
        with limit_blas_to_own_cores(self._settings.comm):
            yield from sample_batches(self._engine, self._settings, source, paths, recorder)
        self._warn_of_shortfall()

    def sampled_cost(self, paths: int, seed: int = 0) -> SampledCost:
        """Estimate the expected cost by Monte Carlo, in memory that does not grow with `paths`.

        Args:
            paths: The number of paths.
            seed: The seed of the Wiener increments.

        Returns:
            The mean cost of the paths, and its standard error.

        Raises:
            InputError: An argument is invalid.
            SolverError: A cost overflows floating point.

        Note:
            Collective over the mesh's communicator.
        """
        running = RunningMoments()
        for batch in self.sample_batches(paths, seed):
            running.add(batch.costs)
        return sampled_cost_from_moments(running)

    def statistics(
        self, *, every: int = 1, paths: int = defaults.STATISTICS_PATHS, seed: int = 0
    ) -> Statistics[History]:
        """Compute the mean and the standard deviation of displacement, velocity and control.

        They are exact where the method allows, and Monte Carlo estimates otherwise.

        Args:
            every: The stride in time. Steps 0, `every`, 2·`every`, … are reported, and step N.
            paths: The number of paths, if they must be sampled.
            seed: The seed of those paths.

        Returns:
            A `History` of each statistic, with one Function for each reported step. Those of the
            control have none for step N.

        Raises:
            InputError: An argument is invalid, or fewer than 2 paths would be sampled.

        Note:
            Collective over the mesh's communicator.
        """
        space = self._discrete.space
        stride = checks.integer("output.every", every, 1)
        steps = output_steps(self._discrete.problem.steps, stride)
        on_mesh = OutputMap(state=np.asarray, control=self._system.control.field)

        def sample_fields() -> Iterator[Array]:
            count = _checked_statistics_paths(paths)
            for index in range(count):
                trajectory = self._trajectory(self._draw_increments(seed, index))
                self._settings.report_progress(Progress("statistics", index + 1, count))
                yield on_mesh.along_path(trajectory)[None, steps]

        with limit_blas_to_own_cores(space.comm):
            return compute_statistics(
                self._engine,
                self._settings,
                output_map=on_mesh,
                steps=steps,
                sample_values=sample_fields,
                wrap=lambda name, block: History(space, name, block),
            )

    def probe_statistics(
        self, probes: ArrayLike, *, paths: int = defaults.STATISTICS_PATHS, seed: int = 0
    ) -> Statistics[Array]:
        """Compute the means and standard deviations of the fields at some points, at every step.

        They are exact where the method allows, and Monte Carlo estimates otherwise.

        Args:
            probes: The points, of shape (probes, gdim).
            paths: The number of paths, if they must be sampled.
            seed: The seed of those paths.

        Returns:
            Arrays of shape (N + 1, probes) for displacement and velocity, and of shape (N, probes)
            for the control.

        Raises:
            InputError: An argument is invalid, or fewer than 2 paths would be sampled.

        Note:
            Collective over the mesh's communicator.
        """
        at_probes = PathRecorder(self._discrete, probes).probe_output_map

        def sample_probes() -> Iterator[Array]:
            for batch in self.sample_batches(_checked_statistics_paths(paths), seed, probes):
                # A row of zeros stands in for the control at step N, which does not exist.
                control = np.pad(batch.control, ((0, 0), (0, 1), (0, 0)))
                yield np.stack([batch.displacement, batch.velocity, control], axis=2)

        with limit_blas_to_own_cores(self._settings.comm):
            statistics = compute_statistics(
                self._engine,
                self._settings,
                output_map=at_probes,
                steps=output_steps(self._discrete.problem.steps, 1),
                sample_values=sample_probes,
                wrap=lambda name, values: values,
            )
        self._warn_of_shortfall()
        return statistics

    def moments(self, *, paths: int = defaults.STATISTICS_PATHS, seed: int = 0) -> Moments:
        """Compute the expected energy, and the mean squares of X, V and U, at every step.

        They are exact where the method allows, and Monte Carlo estimates otherwise.

        Args:
            paths: The number of paths, if they must be sampled.
            seed: The seed of those paths.

        Returns:
            Arrays of shape (N + 1,) for displacement, velocity and energy, and of shape (N,) for
            the control.

        Raises:
            InputError: An argument is invalid.
            SolverError: A moment overflows floating point.

        Note:
            Collective over the mesh's communicator.
        """
        paths = checks.integer("sampling.paths", paths, 1, limits.PATHS)
        source = self._seeded_source(seed)
        with limit_blas_to_own_cores(self._settings.comm):
            moments = compute_moments(self._engine, self._settings, source, paths, self.times)
        self._warn_of_shortfall()
        return moments

    def feedback(
        self, step: int, displacement: fem.Function, velocity: fem.Function
    ) -> fem.Function:
        """Evaluate the optimal state feedback law for any state, to the tolerance.

        It is the law for the full state, even if the problem has sensors.

        Args:
            step: The step n, from 0 to N − 1.
            displacement: Xₙ, a Function on `space` that is zero on the Dirichlet boundary.
            velocity: Vₙ, a Function on `space` that is zero on the Dirichlet boundary.

        Returns:
            The control Uₙ on `space`. With actuators, it is their force density.

        Raises:
            InputError: An argument is invalid, the method is "gradient", or the problem has
                no control, or has absorbers, filters or goals.
            SolverError: The law cannot be computed to the tolerance.

        Note:
            Collective over the mesh's communicator.

        Example:
            Along an optimal path, the law gives that path's control:

            >>> import numpy as np
            >>> path = solution.path(seed=1)
            >>> control = solution.feedback(3, path.displacement[3], path.velocity[3])
            >>> np.allclose(control.x.array, path.control[3].x.array)
            True
        """
        control = self._optimal_control(step, displacement, velocity)
        return History(self._discrete.space, "control", self._system.control.field(control))[0]

    def actuator_feedback(
        self, step: int, displacement: fem.Function, velocity: fem.Function
    ) -> Array:
        """Evaluate the optimal state feedback law for any state, as one number for each actuator.

        Args:
            step: The step n, from 0 to N − 1.
            displacement: Xₙ, a Function on `space` that is zero on the Dirichlet boundary.
            velocity: Vₙ, a Function on `space` that is zero on the Dirichlet boundary.

        Returns:
            The controls uₙ, of shape (actuators,).

        Raises:
            InputError: An argument is invalid, the method is "gradient", or the problem has no
                actuators, or has absorbers, filters or goals.
            SolverError: The law cannot be computed to the tolerance.

        Note:
            Collective over the mesh's communicator.
        """
        if not self._discrete.problem.actuators:
            raise InputError("actuator_feedback: the problem has no actuators; use feedback")
        return self._optimal_control(step, displacement, velocity)[0]

    def controller(self) -> Controller | StationaryController:
        """Return the controller that maps the sensors' readings to the actuators' controls.

        Returns:
            The LQG controller, or the one that `solve` was given. Each call returns a new object
            in its initial state.

        Raises:
            InputError: The problem has no sensors.
        """
        if self._stationary_controller is not None:
            stationary = copy(self._stationary_controller)
            stationary.reset()
            return stationary
        if self._engine.controller is None:
            raise InputError(
                "controller: needs sensors; without them, feedback takes the whole state"
            )
        problem = self._discrete.problem
        law = self._engine.controller
        actuators, sensors, quantities = device_names(problem.channels)
        return Controller(
            gain=law.gain,
            offset=law.offset,
            tau=problem.tau,
            actuator_names=actuators,
            sensor_names=sensors,
            sensor_quantities=quantities,
            echo=law.past_control_gain,
        )

    def _optimal_control(
        self, step: int, displacement: fem.Function, velocity: fem.Function
    ) -> Array:
        """Check the arguments of the feedback law, and return its control as one row."""
        if self.method == "gradient":
            raise InputError('feedback: there is no feedback law for the iterates of "gradient"')
        problem = self._discrete.problem
        problem.require_control("feedback")
        problem.require_arguments(horizon=True, alpha=True)
        problem.reject_filters_goals_and_base("feedback", "use the controller itself")
        step = checks.integer("step", step, 0, problem.steps - 1)
        space = self._discrete.space
        X = space.extract_unknowns("displacement", displacement)
        V = space.extract_unknowns("velocity", velocity)
        with limit_blas_to_own_cores(space.comm):
            return self._law(step, np.array([X, V]))

    @cached_property
    def _law(self) -> FeedbackLaw:
        return self._engine.law or self._plan.law_route.law()

    def _path_noise(
        self, seed: int | None, index: int, increments: ArrayLike | None
    ) -> Realisation:
        """Return the noise that the arguments of `path` select."""
        if increments is None:
            index = checks.integer("index", index, 0)
            seed = checks.integer("sampling.seed", 0 if seed is None else seed, 0)
            return self._system.draw(seed, [index]).of_path(0)
        if seed is not None or checks.integer("index", index, 0) != 0:
            raise InputError("increments: replace the seed and the index; give one or the other")
        return Realisation(self._checked_increments(increments))

    def _checked_increments(self, increments: ArrayLike) -> Array:
        self._discrete.problem.reject_table_of_increments("increments")
        return checked_increments(increments, self._system.steps, self._system.wiener.columns)

    def _seeded_source(self, seed: int) -> IncrementSource:
        return seeded_increments(self._engine, checks.integer("sampling.seed", seed, 0))

    def _draw_increments(self, seed: int, index: int) -> Array:
        source = self._seeded_source(seed)
        return source(range(index, index + 1))[0]

    def _trajectory(self, increments: Array) -> Trajectory:
        """Compute a controlled path, and warn if solving for it has not met the tolerance."""
        with limit_blas_to_own_cores(self._settings.comm):
            trajectory = self._engine.trajectory(increments)
        self._warn_of_shortfall()
        return trajectory

    def _readings_and_goals(self, trajectory: Trajectory, increments: Array) -> tuple[Array, Array]:
        """Return a path's noisy readings, of shape (N, q), and its goals, of shape (N, goals)."""
        system = self._system
        sensors = system.sensors
        if sensors is None:
            return np.zeros((system.steps, 0)), np.zeros((system.steps, 0))
        signals = trajectory.signals
        if signals is None:
            signals = sensors.noise_free_readings(trajectory.displacement, trajectory.velocity)[:-1]
        sensor_signals, goals = np.hsplit(signals, [len(sensors)])
        return sensor_signals + sensors.measurement_noise(increments, system.tau), goals

    def _warn_if_control_is_useless(self) -> None:
        """Warn if the optimum saves nothing, and say whether actuators or sensors are the cause."""
        if not (self._discrete.problem.actuators and self._plan.finds_optimum and self.converged):
            return
        optimal = self.expected_cost
        uncontrolled = self.uncontrolled_cost
        if not optimal or not uncontrolled:
            return
        if uncontrolled - optimal > _NEGLIGIBLE_SAVING * uncontrolled:
            return
        full_state = self.full_state_cost
        if full_state is not None and full_state < _USEFUL_FULL_STATE_COST * uncontrolled:
            warn("sensors: see nothing that would help; do they sit on a nodal line?")
        else:
            warn(
                "actuators: can do nothing here, so the optimum is to leave them off. They may "
                "sit on a nodal line, act too late for the horizon, or cost too much"
            )

    def _warn_of_shortfall(self) -> None:
        """Warn once if the result is less accurate than was asked for."""
        shortfall = self.shortfall
        if shortfall and not self._has_warned_of_shortfall:
            self._has_warned_of_shortfall = True
            warn(shortfall, NotConverged)


def _checked_statistics_paths(paths: int) -> int:
    """Check a number of paths from which a standard deviation must be estimated."""
    paths = checks.integer("sampling.paths", paths, 1, limits.PATHS)
    if paths < 2:
        raise InputError(
            "sampling.paths: statistics must be sampled here, which needs at least 2 paths"
        )
    return paths
