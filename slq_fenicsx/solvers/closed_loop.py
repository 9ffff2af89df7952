"""A stationary controller in the loop, for any horizon.

The loop is linear, and repeats with the sample time. So one kick at each step of a sample, and one
error of each sensor, give the exact expected cost in a time that is linear in the steps.
"""

from collections.abc import Container, Iterator

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import SolverError, warn
from slq_fenicsx.solvers.engine import Engine, Moments, Report, Sampler, View
from slq_fenicsx.solvers.route import Estimate, Route
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.system.stepped import SteppedController
from slq_fenicsx.system.sweeps import Trajectory, uncontrolled_cost
from slq_fenicsx.system.system import Rule, State, System

_NUMBERS_AT_ONCE = 2**21


class ClosedLoop(Route):
    method = "feedback"
    name = "the closed loop"

    def applies(self) -> bool:
        return isinstance(self.settings.controller, SteppedController)

    @property
    def exact_statistics(self) -> bool:
        return _is_steady(self.system)

    def estimate(self) -> Estimate:
        return Estimate(self.solvers.factor_bytes + 80.0 * _NUMBERS_AT_ONCE, 0.0)

    def solve(self) -> Engine:
        engine = _LoopEngine(self.system, self.settings)
        expected, nothing = engine.expected_cost(), uncontrolled_cost(self.system)
        judge_against_none(expected, nothing)
        engine.report.expected_cost, engine.report.uncontrolled_cost = expected, nothing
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


def _is_steady(system: System) -> bool:
    weights = system.data.noise.weights
    return bool((weights == weights[0]).all())


class _LoopEngine(Engine):
    samples_locally = False

    def __init__(self, system: System, settings: Settings) -> None:
        super().__init__(system, Report())
        assert isinstance(settings.controller, SteppedController) and system.sensors is not None
        self._settings, self._law, self._sensors = settings, settings.controller, system.sensors
        self.paths_at_once = max(1, _NUMBERS_AT_ONCE // system.space.size)

    def _rule(self, errors: Array) -> Rule:
        """For one sweep. The sensors' errors are shaped (rows, steps, sensors), or stop early."""
        A, B, C, D, every, delay = self._law
        state = np.zeros((len(errors), len(A)))
        queue = [np.zeros((len(errors), len(C)))] * (delay + 1)

        def rule(step: int, X: Array, V: Array) -> Array:
            nonlocal state, queue
            if step % every == 0:
                readings = self._sensors.signals(X, V) + (
                    errors[:, step] if step < errors.shape[1] else 0
                )
                queue = [*queue[1:], state @ C.T + readings @ D.T]
                state = state @ A.T + readings @ B.T
            return queue[0]

        return rule

    def _march(self, increments: Array) -> Iterator[State]:
        errors = self._sensors.errors(increments, self.system.tau)
        return self.system.march(self._rule(errors), increments)

    def trajectory(self, increments: Array) -> Trajectory:
        X, V, U = map(np.concatenate, zip(*self._march(increments[None]), strict=True))
        return Trajectory(X, V, U[:-1])

    def sampler(self, view: View, paths: int) -> Sampler:
        system = self.system

        def sample(increments: Array) -> tuple[Array, Array]:
            costs, values = np.zeros(len(increments)), []
            for n, (X, V, U) in enumerate(self._march(increments)):
                costs += system.space.sum(system.price(n, X, V).values()) + system.efforts(U)
                values.append(view(X, V, U))
            return costs, np.transpose(values, (2, 0, 1, 3))

        return sample

    def _answers(self, phase: int, kicks: Array) -> Iterator[State]:
        """To kicks at one step of the first sample, and at step 0 to each sensor's error."""
        system, count = self.system.with_data(self.system.data.noise_only()), len(self._sensors)
        errors = self._sensors.errors(np.eye(count), system.tau)[: count if phase == 0 else 0]
        errors, kicks = (
            np.pad(errors, ((len(kicks), 0), (0, 0))),
            np.pad(kicks, ((0, len(errors)), (0, 0))),
        )
        return system.kicked(
            self._rule(errors[:, None]), lambda n, X: kicks * (n == phase), len(kicks)
        )

    def expected_cost(self) -> float:
        system, noise, every = self.system, self.system.data.noise, self._law.every
        correlated, shapes = noise.component[:, None] == noise.component, len(noise.shapes)
        total = self.trajectory(system.wiener.zeros()).cost(system)
        phases = min(every, system.steps)
        efforts = np.append(np.full(system.steps, system.alpha * system.tau), 0.0)
        for phase in range(phases):
            for n, (X, V, U) in enumerate(self._answers(phase, noise.shapes)):
                if n % 64 == 0:
                    done = phase * system.steps + n
                    self._settings.tell(Progress("closed loop", done, phases * system.steps))
                if n < phase + (phase > 0):
                    continue
                # The same answer comes so many steps later from each later sample.
                later = np.arange(0, system.steps + 1 - n, every)
                weights = noise.weights[np.minimum(phase + later, system.steps - 1)]
                terms = [(t.matrix, (X, V)[t.of], t.weights) for t in system.terms]
                for matrix, block, prices in [*terms, (system.control.effort, U, efforts)]:
                    gram = matrix.inner(block, block)
                    squares = np.vecdot(weights @ (correlated * gram[:shapes, :shapes]), weights)
                    total += (
                        system.tau
                        / 2
                        * prices[n + later]
                        @ (squares + np.trace(gram[shapes:, shapes:]))
                    )
        return float(total)

    def moments(self, view: View, steps: Container[int]) -> Moments | None:
        return self._moments(view, steps) if _is_steady(self.system) else None

    def _moments(self, view: View, steps: Container[int]) -> Moments:
        system, every = self.system, self._law.every
        sweeps = [self._answers(phase, system.data.noise.sigma(0)) for phase in range(every)]
        variances: dict[int, Array] = {}
        for n, (mean, *answers) in enumerate(
            zip(self._march(system.wiener.zeros()[None]), *sweeps, strict=True)
        ):
            added = system.tau * sum(np.sum(view(*answer) ** 2, axis=1) for answer in answers)
            variances[n % every] = variances.get(n % every, np.zeros(())) + added
            if n in steps:
                yield view(*mean)[:, 0], variances[n % every] * [[1], [1], [n < system.steps]]
