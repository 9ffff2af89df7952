"""The method `feedback` for actuators under additive noise."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from slq_fenicsx.runtime import limits
from slq_fenicsx.runtime.arrays import Array, quotient
from slq_fenicsx.runtime.errors import InputError, SolverError, warn
from slq_fenicsx.runtime.memory import machine_memory
from slq_fenicsx.solvers.closed_loop import judge_against_none
from slq_fenicsx.solvers.engine import Engine, Law, Report
from slq_fenicsx.solvers.responses.engine import ResponseEngine
from slq_fenicsx.solvers.responses.impulses import FreeMotion, ImpulseResponses
from slq_fenicsx.solvers.responses.quadratic import Affine, QuadraticCost
from slq_fenicsx.solvers.responses.rounding import response_error
from slq_fenicsx.solvers.responses.sensing import Sensing
from slq_fenicsx.solvers.route import SECONDS_PER_FLOP, FeedbackRoute, ResourceEstimate
from slq_fenicsx.solvers.settings import Progress
from slq_fenicsx.system.control import Actuators
from slq_fenicsx.system.sensors import OutputFeedback
from slq_fenicsx.system.stepped import SteppedController


class ResponseFeedback(FeedbackRoute):
    name = "impulse responses"

    def applies(self) -> bool:
        system = self.system
        wanted = system.sensors is not None or self.settings.modes == "auto"
        wanted &= not isinstance(self.settings.controller, SteppedController)
        return isinstance(system.control, Actuators) and not system.multiplicative and wanted

    def objections(self) -> Iterator[str]:
        if not self.system.data.noise.has_shapes:
            yield (
                'solver.method: with actuators, "feedback" needs a random σ written as a sum of '
                'a(t, W)*f(x); use "cg"'
            )
        if self.settings.modes != "auto":
            yield 'solver.modes: with sensors there is no Riccati recursion; leave it at "auto"'
        (p, r, q) = self._counts
        steps = self.system.steps
        if (size := steps * (p + r)) > limits.RESPONSES:
            yield (
                f"time.steps, actuators, noise.sigma: {steps:,} steps times {p} actuator(s) and "
                f"{r} shape(s) of σ make {size:,} responses, and at most {limits.RESPONSES:,} are "
                f"practical. Use fewer of them{', or a controller from slq design' if q else ''}"
            )

    @property
    def _counts(self) -> tuple[int, int, int]:
        """Actuators, shapes of σ, and sensors."""
        system = self.system
        shapes = len(system.data.noise.shapes)
        return system.control.effort.space.size, shapes, len(system.sensors or ())

    def estimate(self) -> ResourceEstimate:
        system = self.system
        steps = self.system.steps
        (p, r, q) = self._counts
        size = steps * (p + r)
        drivers = steps * max(r, system.wiener.columns)
        dense = 8.0 * (3 * size**2 + 7 * steps * (p + q) * (drivers + steps * p))
        fields = min(2 * 8.0 * size * system.space.size, self.settings.budget)
        memory = self.solvers.factor_bytes + self.settings.comm.size * dense + fields
        flops = size**2 * (len(system.terms) * system.space.size + 2 * size)
        seconds = (size + 2 * steps) * self.solvers.solve_seconds + SECONDS_PER_FLOP * flops
        return ResourceEstimate(
            memory, seconds if memory <= machine_memory(system.space.comm) else np.inf
        )

    def solve(self) -> Engine:
        system = self.system
        settings = self.settings

        def monitor(done: int) -> None:
            settings.report_progress(Progress("impulse responses", done, system.steps))

        responses = ImpulseResponses(system, settings.budget, monitor)
        free = FreeMotion.of(system)
        cost = QuadraticCost(system, responses.hessian, free)
        sensors = system.sensors
        sensing = None if sensors is None else Sensing(cost, sensors, responses.readings, free)
        error = response_error(cost, sensing, responses, free, settings.tolerance)
        Lu = cost.full_state()
        report = Report(error=settings.comm.bcast(error))
        if not system.data.noise.random:
            report.uncontrolled_cost = cost.uncontrolled_cost()
            report.expected_cost = cost.expected_cost(Lu)
        if sensing is None:
            engine = ResponseEngine(report, responses, free, cost, cost.controls_of(Lu))
        else:
            controls, controller = self._with_sensors(cost, sensing, report)
            engine = ResponseEngine(report, responses, free, cost, controls)
            engine.controller = controller
        if report.error > settings.tolerance:
            report.shortfall = (
                "rounding errors are too large; raise cost.alpha, or the sensors' noise"
            )
        engine.law = partial(_control, cost)
        return engine

    def _with_sensors(
        self, cost: QuadraticCost, sensing: Sensing, report: Report
    ) -> tuple[Affine, OutputFeedback]:
        """The controls in terms of the drivers, and in terms of the readings."""
        report.full_state_cost = report.expected_cost
        report.expected_cost = cost.expected_cost(sensing.optimum)
        if not isinstance(controller := self.settings.controller, OutputFeedback):
            controls = cost.controls_of(sensing.optimum)
            return controls, _simplest_controller(sensing, controls, self.settings.tolerance)
        report.optimal_cost = report.expected_cost
        controls = sensing.closed_loop(controller)
        report.expected_cost = cost.expected_cost(Affine(*(cost.L @ part for part in controls)))
        judge_against_none(report.expected_cost, cost.uncontrolled_cost())
        return controls, controller

    def law(self) -> Law:
        silent = replace(self.settings, callback=None, controller=None)
        route = ResponseFeedback(self.system.for_law(), silent, self.solvers)
        if objections := list(route.objections()):
            raise InputError("\n".join(objections))
        engine = route.solve()
        if engine.report.shortfall or engine.law is None:
            raise SolverError(f"there is no accurate feedback law: {engine.report.shortfall}")
        return engine.law


def _control(cost: QuadraticCost, step: int, state: Array) -> Array:
    free = FreeMotion.of(cost.system.for_law().since(step, state))
    return cost.first_control(step, free.gradients)[None]


def _simplest_controller(sensing: Sensing, controls: Affine, tolerance: float) -> OutputFeedback:
    """Without an echo, if it then still makes the optimal controls of random drivers."""
    recursive = sensing.controller()
    plain = recursive.solved()
    drivers = np.random.default_rng(0).standard_normal((controls.gain.shape[1], 1))
    expected = np.column_stack([controls.offset, controls.gain @ drivers])
    miss = np.column_stack(sensing.closed_loop(plain, drivers)) - expected
    error = float(quotient(*(np.array(np.linalg.norm(part)) for part in (miss, expected))))
    if not error <= tolerance:
        warn(
            "the controller is unstable on its own, so rounding spoils its plain gain matrix. "
            "In a closed loop, Controller.step and the stable form in its file remain right. A "
            "larger cost.alpha, or more noise in the sensors, gives a tamer controller"
        )
    return plain if error <= 1e-3 * tolerance else recursive
