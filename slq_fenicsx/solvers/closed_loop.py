"""A stationary controller in the loop, for any horizon.

Without saturation the loop is linear, and repeats with the sample time. So one kick at each step of
a sample, and one error of each sensor, give the exact expected cost in a time linear in the steps.
"""

from collections.abc import Callable, Container, Iterator
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import SolverError, warn
from slq_fenicsx.solvers.engine import Engine, Moments, Report, Sampler, View
from slq_fenicsx.solvers.route import ResourceEstimate, Route
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.system.filtering import Filtering
from slq_fenicsx.system.paths import Trajectory
from slq_fenicsx.system.stepped import SteppedController
from slq_fenicsx.system.system import System

_NUMBERS_AT_ONCE = 2**21


class ClosedLoop(Route):
    method = "feedback"
    name = "the closed loop"

    def applies(self) -> bool:
        return isinstance(self.settings.controller, SteppedController)

    @property
    def exact_statistics(self) -> bool:
        return _has_moments(self.system)

    def estimate(self) -> ResourceEstimate:
        return ResourceEstimate(self.solvers.factor_bytes + 80.0 * _NUMBERS_AT_ONCE, 0.0)

    def solve(self) -> Engine:
        engine = _LoopEngine(self.system, self.settings)
        engine.report.uncontrolled_cost = nothing = engine.expected_cost(controlled=False)
        if _is_linear(self.system):
            engine.report.expected_cost = engine.expected_cost(controlled=True)
            judge_against_none(engine.report.expected_cost, nothing)
        return engine


def judge_against_none(expected: float, uncontrolled: float) -> None:
    if not np.isfinite(expected):
        raise SolverError(
            "the controller does worse than none: it makes this plant so unstable that the cost "
            "overflows floating point"
        )
    if expected > (1 + 1e-12) * uncontrolled:
        warn(
            f"the controller does worse than none on this plant: it costs {expected:.6g}, against "
            f"{uncontrolled:.6g}"
        )


def _is_linear(system: System) -> bool:
    return bool(np.isinf(system.plant.channels.saturation).all())


def _has_moments(system: System) -> bool:
    weights = system.data.noise.weights
    return _is_linear(system) and bool((weights == weights[0]).all())


class _Moment(NamedTuple):
    """A `State`, and the signals of the sensors and then of the goals."""

    displacement: Array
    velocity: Array
    control: Array
    signals: Array


class _LoopEngine(Engine):
    samples_locally = False

    def __init__(self, system: System, settings: Settings) -> None:
        super().__init__(system, Report())
        assert isinstance(settings.controller, SteppedController) and system.sensors is not None
        self._settings = settings
        self._law = settings.controller
        self._sensors = system.sensors
        self._channels = system.plant.channels
        self.paths_at_once = max(1, _NUMBERS_AT_ONCE // system.space.size)

    def _rule(self, errors: Array) -> Callable[[int, Array], Array]:
        """For one sweep. The sensors' errors are shaped (rows, steps, sensors), or stop early."""
        (A, B, C, D), every, delay = self._law
        most = self._channels.saturation
        state = np.zeros((len(errors), len(A)))
        queue = [np.zeros((len(errors), len(C)))] * (delay + 1)

        def rule(step: int, signals: Array) -> Array:
            nonlocal state, queue
            if step % every == 0:
                readings = signals + (errors[:, step] if step < errors.shape[1] else 0)
                queue = [*queue[1:], (state @ C.T + readings @ D.T).clip(-most, most)]
                state = state @ A.T + readings @ B.T
            return queue[0]

        return rule

    def _sweep(
        self, system: System, weights: Callable[[int], Array], errors: Array, controlled: bool
    ) -> Iterator[_Moment]:
        """`weights` gives those of σ's shapes in a step's kick, with a row for each path."""
        noise = system.data.noise
        channels = self._channels
        tau = system.tau
        readers = [some for some in (system.sensors, system.plant.goals) if some]
        # A component with a filter, or one that moves the base, has one shape of its own.
        shapes = [k for k, c in enumerate(noise.component) if not channels.noise[c].is_plain]
        columns = len(channels.actuators) + noise.component[shapes]
        p = len(channels.actuators)

        def motion(X: Array, V: Array) -> Array:
            return np.hstack([some.signals(X, V) for some in readers])

        X, V = np.repeat(system.data.initial[:][:, None], len(errors), axis=1)
        rule = self._rule(errors)
        filters = Filtering(channels, tau, motion(X, V))
        nothing = np.zeros((len(X), p))
        for n in range(system.steps):
            signals = filters.signals
            impulses = np.array(weights(n))
            U = rule(n, signals[:, : len(self._sensors)]) if controlled else nothing
            yield _Moment(X, V, U, signals)
            inputs = np.hstack([U, np.zeros((len(U), noise.count))])
            inputs[:, columns] = impulses[:, shapes] / tau
            means = filters.push(inputs)
            impulses[:, shapes] = tau * means[:, columns]
            impulse = impulses @ noise.shapes + tau * system.data.source[n]
            X, V = system.dynamics.step(X, V, impulse, system.control.load(means[:, :p]))
            filters.watch(motion(X, V))
        yield _Moment(X, V, nothing, filters.signals)

    def _march(self, increments: Array, controlled: bool = True) -> Iterator[_Moment]:
        weights = self.system.data.noise.impulse_weights(increments)
        errors = self._sensors.errors(increments, self.system.tau)
        return self._sweep(self.system, lambda n: weights[:, n], errors, controlled)

    def trajectory(self, increments: Array, controlled: bool = True) -> Trajectory:
        moments = self._march(increments[None], controlled)
        X, V, U, signals = map(np.concatenate, zip(*moments, strict=True))
        return Trajectory(X, V, U[:-1], signals=signals[:-1])

    def uncontrolled(self, increments: Array) -> Trajectory:
        return self.trajectory(increments, controlled=False)

    def sampler(self, view: View, paths: int) -> Sampler:
        system = self.system

        def sample(increments: Array) -> tuple[Array, Array]:
            costs = np.zeros(len(increments))
            values = []
            for n, (X, V, U, signals) in enumerate(self._march(increments)):
                costs += system.space.sum(system.stage_cost(n, X, V).values()) + system.efforts(U)
                costs += system.goal_costs(signals) * (n < system.steps)
                values.append(np.concatenate([view(X, V, U), [signals] * 3], axis=2))
            return costs, np.transpose(values, (2, 0, 1, 3))

        return sample

    def _answers(self, phase: int, weights: Array, controlled: bool = True) -> Iterator[_Moment]:
        """To kicks at one step of the first sample, and at step 0 to each sensor's error."""
        system = self.system.with_data(self.system.data.noise_only())
        count = len(self._sensors)
        errors = self._sensors.errors(np.eye(count), system.tau)[
            : count * (phase == 0 and controlled)
        ]
        errors, weights = (
            np.pad(errors, ((len(weights), 0), (0, 0))),
            np.pad(weights, ((0, len(errors)), (0, 0))),
        )
        return self._sweep(system, lambda n: weights * (n == phase), errors[:, None], controlled)

    def expected_cost(self, controlled: bool) -> float:
        system = self.system
        noise = self.system.data.noise
        every = self._law.steps_per_sample if controlled else 1
        correlated = noise.component[:, None] == noise.component
        shapes = len(noise.shapes)
        total = self.trajectory(system.wiener.zeros(), controlled).cost(system)
        phases = min(every, system.steps)
        running = np.append(np.full(system.steps, system.tau), 0.0)
        for phase in range(phases):
            for n, (X, V, U, signals) in enumerate(
                self._answers(phase, np.eye(shapes), controlled)
            ):
                if n % 64 == 0:
                    done = phase * system.steps + n
                    self._settings.report_progress(
                        Progress("closed loop", done, phases * system.steps)
                    )
                if n < phase + (phase > 0):
                    continue
                # The same answer comes so many steps later from each later sample.
                later = np.arange(0, system.steps + 1 - n, every)
                weights = noise.weights[np.minimum(phase + later, system.steps - 1)]
                goals = signals[:, len(self._sensors) :]
                grams = [(t.matrix.inner(*[(X, V)[t.of]] * 2), t.weights) for t in system.terms]
                own = (
                    system.alpha * system.control.effort.inner(U, U)
                    + goals * self._channels.weights @ goals.T
                )
                for gram, prices in [*grams, (own, running)]:
                    squares = np.vecdot(weights @ (correlated * gram[:shapes, :shapes]), weights)
                    squares += np.trace(gram[shapes:, shapes:])
                    total += system.tau / 2 * prices[n + later] @ squares
        return float(total)

    def moments(self, view: View, steps: Container[int]) -> Moments | None:
        return self._moments(view, steps) if _has_moments(self.system) else None

    def _moments(self, view: View, steps: Container[int]) -> Moments:
        system = self.system
        every = self._law.steps_per_sample
        noise = self.system.data.noise
        components = (np.arange(noise.count)[:, None] == noise.component) * noise.weights[0]
        sweeps = [self._answers(phase, components) for phase in range(every)]
        variances: dict[int, Array] = {}
        for n, (mean, *answers) in enumerate(
            zip(self._march(system.wiener.zeros()[None]), *sweeps, strict=True)
        ):
            added = system.tau * sum(np.sum(view(*answer[:3]) ** 2, axis=1) for answer in answers)
            variances[n % every] = variances.get(n % every, np.zeros(())) + added
            if n in steps:
                yield view(*mean[:3])[:, 0], variances[n % every] * [[1], [1], [n < system.steps]]
