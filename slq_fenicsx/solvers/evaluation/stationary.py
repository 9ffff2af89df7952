"""The evaluation of a time-invariant controller by simulating the closed loop, for any horizon.

Without saturation the loop is linear, and periodic in the sample time. So the responses to a noise
impulse at each step of one sample, and to one measurement error of each sensor, give the exact
expected cost in a time that is linear in the number of steps.
"""

from collections.abc import Callable, Container, Iterator
from typing import NamedTuple

import numpy as np

from slq_fenicsx.linalg.solver_factory import LinearSolverFactory
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.engine import (
    QUANTITIES,
    Engine,
    OutputMap,
    PointMoments,
    Sampler,
    SolveReport,
)
from slq_fenicsx.solvers.evaluation.baseline import check_against_uncontrolled
from slq_fenicsx.solvers.norms import MOMENTS, MomentNorms
from slq_fenicsx.solvers.route import Computation, ResourceEstimate
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.system.cost import DISPLACEMENT
from slq_fenicsx.system.filtering import FilterStepper
from slq_fenicsx.system.paths import Trajectory
from slq_fenicsx.system.stepped import SteppedController
from slq_fenicsx.system.system import System

# Paths are simulated together in blocks of at most this many numbers, which bounds the memory.
_NUMBERS_PER_BLOCK = 2**21
# A time step holds about this many such blocks at once.
_WORK_BLOCKS = 10
# A progress report is collective, and so too slow for every step.
_STEPS_PER_REPORT = 64


class StationaryEvaluation(Computation):
    """The evaluation of a time-invariant controller, with the devices' filters and saturation."""

    method = "feedback"
    name = "the closed loop"

    def __init__(
        self,
        system: System,
        settings: Settings,
        solvers: LinearSolverFactory,
        controller: SteppedController,
    ) -> None:
        super().__init__(system, settings, solvers)
        self._controller = controller

    @property
    def exact_statistics(self) -> bool:
        return _has_exact_moments(self.system)

    def estimate(self) -> ResourceEstimate:
        work_bytes = 8.0 * _WORK_BLOCKS * _NUMBERS_PER_BLOCK
        return ResourceEstimate(memory=self.solvers.factor_bytes + work_bytes, seconds=0.0)

    def solve(self) -> Engine:
        engine = _ClosedLoopEngine(self.system, self.settings, self._controller)
        report = engine.report
        report.uncontrolled_cost = engine.expected_cost(controlled=False)
        if _is_linear(self.system):
            report.expected_cost = engine.expected_cost(controlled=True)
            check_against_uncontrolled(report.expected_cost, report.uncontrolled_cost)
        return engine


def _is_linear(system: System) -> bool:
    """Return whether no actuator saturates."""
    return bool(np.isinf(system.plant.channels.saturation).all())


def _has_exact_moments(system: System) -> bool:
    """Return whether the loop is linear and σ is constant in time."""
    weights = system.data.noise.weights
    return _is_linear(system) and bool((weights == weights[0]).all())


class _LoopState(NamedTuple):
    """The closed loop at one step, with a row for each path.

    `signals` holds the filtered outputs of the sensors, without noise, and then of the goals.
    """

    displacement: Array
    velocity: Array
    control: Array
    signals: Array

    def at_points(self, output_map: OutputMap) -> Array:
        """Evaluate the three quantities, with shape (3, paths, points)."""
        return output_map(self.displacement, self.velocity, self.control)


class _RunningController:
    """A sampled controller during one simulation, with its delay, saturation and zero-order hold.

    Args:
        measurement_errors: The sensors' noise, of shape (paths, steps, sensors). It may have
            fewer steps than the simulation, and is zero after them.
    """

    def __init__(
        self, controller: SteppedController, saturation: Array, measurement_errors: Array
    ) -> None:
        self._controller = controller
        self._saturation = saturation
        self._errors = measurement_errors
        paths = len(measurement_errors)
        self._state = np.zeros((paths, len(controller.lti.A)))
        # The controls that wait for the delay to pass, the one in force first.
        self._queue = [np.zeros((paths, len(controller.lti.C)))] * (controller.delay + 1)

    def control(self, step: int, sensor_signals: Array) -> Array:
        """Return the control that is held during a step. Update the state if a sample is due."""
        if step % self._controller.steps_per_sample == 0:
            A, B, C, D = self._controller.lti
            errors = self._errors[:, step] if step < self._errors.shape[1] else 0
            readings = sensor_signals + errors
            command = self._state @ C.T + readings @ D.T
            self._queue = [*self._queue[1:], command.clip(-self._saturation, self._saturation)]
            self._state = self._state @ A.T + readings @ B.T
        return self._queue[0]


class _ClosedLoopEngine(Engine):
    """An engine that simulates the full-order plant together with a time-invariant controller."""

    samples_locally = False

    def __init__(self, system: System, settings: Settings, controller: SteppedController) -> None:
        super().__init__(system, SolveReport())
        assert system.sensors is not None
        self._settings = settings
        self._controller = controller
        self._sensors = system.sensors
        self._channels = system.plant.channels
        self.max_paths_per_batch = max(1, _NUMBERS_PER_BLOCK // system.space.size)

    def _simulate(
        self,
        system: System,
        impulse_weights: Callable[[int], Array],
        measurement_errors: Array,
        controlled: bool,
    ) -> Iterator[_LoopState]:
        """Yield the loop's state at steps 0 … N.

        Args:
            system: The system, or a variant of it with other data.
            impulse_weights: Maps a step to the weights of σ's shapes in its noise increment, with
                a row for each path.
            measurement_errors: The sensors' noise, as `_RunningController` takes it.
            controlled: Whether the loop is closed. If not, the control is zero.
        """
        noise = system.data.noise
        channels = self._channels
        tau = system.tau
        actuators = len(channels.actuators)
        paths = len(measurement_errors)
        outputs = [devices for devices in (system.sensors, system.plant.goals) if devices]
        # A noise component with a filter, or one that moves the base, has one shape of its own.
        filtered_shapes = [
            shape
            for shape, component in enumerate(noise.component)
            if not channels.noise[component].is_direct
        ]
        # The input filters take the controls first, and then the noise components.
        filtered_inputs = actuators + noise.component[filtered_shapes]

        def unfiltered_outputs(X: Array, V: Array) -> Array:
            return np.hstack([devices.noise_free_readings(X, V) for devices in outputs])

        def free_motion() -> Array:
            return unfiltered_outputs(*system.dynamics.step(X, V, tau * system.data.source[0]))

        initial_state = system.data.initial[:]
        X, V = np.repeat(initial_state[:, None], paths, axis=1)
        controller = _RunningController(self._controller, channels.saturation, measurement_errors)
        filters = FilterStepper(channels, tau, unfiltered_outputs(X, V), free_motion)
        no_control = np.zeros((paths, actuators))
        for n in range(system.steps):
            weights = np.array(impulse_weights(n))
            sensor_signals = filters.signals[:, : len(self._sensors)]
            U = controller.control(n, sensor_signals) if controlled else no_control

            inputs = np.hstack([U, np.zeros((paths, noise.count))])
            inputs[:, filtered_inputs] = weights[:, filtered_shapes] / tau
            mean_forces = filters.step_input_filters(inputs)
            weights[:, filtered_shapes] = tau * mean_forces[:, filtered_inputs]
            impulse = weights @ noise.shapes + tau * system.data.source[n]
            load = system.control.load(mean_forces[:, :actuators])
            next_X, next_V = system.dynamics.step(X, V, impulse, load)
            signals = filters.step_output_filters(unfiltered_outputs(next_X, next_V))
            yield _LoopState(X, V, U, signals)
            X = next_X
            V = next_V
        yield _LoopState(X, V, no_control, filters.signals)

    def _march(self, increments: Array, controlled: bool = True) -> Iterator[_LoopState]:
        """Simulate the paths with increments of shape (paths, N, m + sensors)."""
        weights = self.system.data.noise.impulse_weights(increments)
        errors = self._sensors.measurement_noise(increments, self.system.tau)
        return self._simulate(self.system, lambda n: weights[:, n], errors, controlled)

    def trajectory(self, increments: Array, controlled: bool = True) -> Trajectory:
        states = self._march(increments[None], controlled)
        X, V, U, signals = map(np.concatenate, zip(*states, strict=True))
        return Trajectory(X, V, U[:-1], signals=signals[:-1])

    def uncontrolled_trajectory(self, increments: Array) -> Trajectory:
        return self.trajectory(increments, controlled=False)

    def sampler(self, output_map: OutputMap, paths: int) -> Sampler:
        system = self.system

        def sample(increments: Array) -> tuple[Array, Array]:
            costs = np.zeros(len(increments))
            values = []
            for n, (X, V, U, signals) in enumerate(self._march(increments)):
                state_costs = system.space.sum_over_ranks(system.stage_cost(n, X, V).values())
                costs += state_costs + system.control_costs(U)
                if n < system.steps:
                    costs += system.goal_costs(signals)
                signals_by_quantity = [signals] * len(QUANTITIES)
                values.append(np.concatenate([output_map(X, V, U), signals_by_quantity], axis=2))
            return costs, np.transpose(values, (2, 0, 1, 3))

        return sample

    def _impulse_responses(
        self, phase: int, weights: Array, controlled: bool = True
    ) -> Iterator[_LoopState]:
        """Simulate the responses from rest to noise impulses at step `phase` of the first sample.

        There is one row for each row of `weights`, which combines σ's shapes. At phase 0, where
        the controller reads its sensors, the response to each sensor's error follows those.
        """
        system = self.system.with_data(self.system.data.noise_only())
        errors = self._sensors.measurement_noise(np.eye(len(self._sensors)), system.tau)
        if phase > 0 or not controlled:
            errors = errors[:0]
        padded_errors = np.pad(errors, ((len(weights), 0), (0, 0)))
        padded_weights = np.pad(weights, ((0, len(errors)), (0, 0)))

        def impulse_weights(step: int) -> Array:
            amplitude = 1.0 if step == phase else 0.0
            return amplitude * padded_weights

        return self._simulate(system, impulse_weights, padded_errors[:, None], controlled)

    def expected_cost(self, controlled: bool) -> float:
        """Return the cost of the mean path plus what each independent noise input adds to it."""
        system = self.system
        period = self._controller.steps_per_sample if controlled else 1
        phases = min(period, system.steps)
        unit_impulses = np.eye(len(system.data.noise.shapes))
        total = self.trajectory(system.wiener.zeros(), controlled).cost(system)
        for phase in range(phases):
            for n, response in enumerate(self._impulse_responses(phase, unit_impulses, controlled)):
                if n % _STEPS_PER_REPORT == 0:
                    done = phase * system.steps + n
                    progress = Progress("closed loop", done, phases * system.steps)
                    self._settings.report_progress(progress)
                if n >= phase:
                    for cost in self._noise_costs(response, n, phase, period):
                        total += cost
        return total

    def _noise_costs(
        self, response: _LoopState, step: int, phase: int, period: int
    ) -> Iterator[float]:
        """Yield what the impulse responses at one step add to each term of the expected cost.

        The loop is periodic, so the noise of every later sample causes the same response, delayed
        by a multiple of the period. Each term sums over those delays.
        """
        system = self.system
        noise = system.data.noise
        shapes = len(noise.shapes)
        delays = np.arange(0, system.steps + 1 - step, period)
        impulse_steps = np.minimum(phase + delays, system.steps - 1)
        sigma_weights = noise.weights[impulse_steps]
        same_component = noise.component[:, None] == noise.component
        for gram, step_weights in self._cost_gram_matrices(response):
            shape_gram = same_component * gram[:shapes, :shapes]
            mean_squares = np.vecdot(sigma_weights @ shape_gram, sigma_weights)
            # The remaining rows are the responses to the sensors' independent errors.
            mean_squares += np.trace(gram[shapes:, shapes:])
            yield float(system.tau / 2 * step_weights[step + delays] @ mean_squares)

    def _cost_gram_matrices(self, response: _LoopState) -> Iterator[tuple[Array, Array]]:
        """Yield each cost term's Gram matrix of the rows, and its weights at steps 0 … N."""
        system = self.system
        for term in system.terms:
            is_displacement = term.state_variable == DISPLACEMENT
            block = response.displacement if is_displacement else response.velocity
            yield term.matrix.inner(block, block), term.weights
        U = response.control
        goals = response.signals[:, len(self._sensors) :]
        control_gram = system.alpha * system.control.effort.inner(U, U)
        goal_gram = goals * self._channels.goal_weights @ goals.T
        running_weights = np.append(np.full(system.steps, system.tau), 0.0)
        yield control_gram + goal_gram, running_weights

    def moments(self, output_map: OutputMap, steps: Container[int]) -> PointMoments | None:
        if not _has_exact_moments(self.system):
            return None
        return self._exact_moments(output_map, steps)

    def _exact_moments(self, output_map: OutputMap, steps: Container[int]) -> PointMoments:
        """Yield means and variances at the requested steps."""

        def summed_squares(responses: _LoopState) -> Array:
            return np.sum(responses.at_points(output_map) ** 2, axis=1)

        for n, (mean, variance) in enumerate(self._means_and_variances(summed_squares)):
            if n in steps:
                # There is no control at step N.
                control_factor = 1.0 if n < self.system.steps else 0.0
                yield mean.at_points(output_map)[:, 0], variance * [[1.0], [1.0], [control_factor]]

    def mean_squares(self) -> Array | None:
        if not _has_exact_moments(self.system):
            return None
        by_step = self._means_and_variances(self._summed_forms)
        return np.array([self._summed_forms(mean) + variance for mean, variance in by_step])

    def summed_squares(self, increments: Array) -> Array:
        total = np.zeros((self.system.steps + 1, len(MOMENTS)))
        for first in range(0, len(increments), self.max_paths_per_batch):
            states = self._march(increments[first : first + self.max_paths_per_batch])
            total += [self._summed_forms(state) for state in states]
        return total

    def _summed_forms(self, state: _LoopState) -> Array:
        """Return the forms of `MOMENTS`, summed over the rows of a state."""
        norms = MomentNorms.on_mesh(self.system)
        return norms.of_rows(state.displacement, state.velocity, state.control).sum(axis=0)

    def _means_and_variances(
        self, summed_squares: Callable[[_LoopState], Array]
    ) -> Iterator[tuple[_LoopState, Array]]:
        """Yield the mean state at each step, and the variances of some of its linear functions.

        The loop is periodic. So the variance at step n is that at step n − period, plus τ times the
        squared responses at step n to the noise of the first sample.

        Args:
            summed_squares: Squares those functions, and sums them over the rows of a state.
        """
        system = self.system
        period = self._controller.steps_per_sample
        noise = system.data.noise
        shape_in_component = np.arange(noise.count)[:, None] == noise.component
        component_weights = shape_in_component * noise.weights[0]
        sweeps = [self._impulse_responses(phase, component_weights) for phase in range(period)]
        mean_path = self._march(system.wiener.zeros()[None])
        variance_by_phase: dict[int, Array] = {}
        for n, (mean, *responses) in enumerate(zip(mean_path, *sweeps, strict=True)):
            squares = sum(summed_squares(response) for response in responses)
            phase = n % period
            variance = variance_by_phase.get(phase, np.zeros(())) + system.tau * squares
            variance_by_phase[phase] = variance
            yield mean, variance
