"""The route of the method "feedback" for actuators under additive noise."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from slq_fenicsx.runtime import limits
from slq_fenicsx.runtime.errors import InputError, SolverError, warn
from slq_fenicsx.runtime.memory import total_available_memory
from slq_fenicsx.solvers.engine import Engine, FeedbackLaw
from slq_fenicsx.solvers.responses.model import ResponseModel
from slq_fenicsx.solvers.responses.quadratic import AffineMap
from slq_fenicsx.solvers.responses.rounding import relative_distance
from slq_fenicsx.solvers.responses.sensing import MeasurementModel
from slq_fenicsx.solvers.route import SECONDS_PER_FLOP, FeedbackRoute, ResourceEstimate
from slq_fenicsx.system.control import ActuatorControl
from slq_fenicsx.system.sensors import OutputFeedback

# About this many matrices of the Hessian's size exist at once, and this many that map drivers and
# controls to controls and readings.
_HESSIAN_COPIES = 3
_GAIN_MATRICES = 7
# The explicit form of a controller is preferred only if its error is below this fraction of the
# tolerance, since one random path is all that tests it.
_EXPLICIT_FORM_MARGIN = 1e-3


class ResponseFeedback(FeedbackRoute):
    """The exact optimum for actuators, by state feedback or from sensors (LQG)."""

    name = "impulse responses"

    def applies(self) -> bool:
        system = self.system
        if not isinstance(system.control, ActuatorControl) or system.has_multiplicative_noise:
            return False
        # A choice of `solver.modes` asks for the Riccati recursion, which cannot use sensors.
        return self.settings.modes == "auto" or system.sensors is not None

    @property
    def _actuator_count(self) -> int:
        return self.system.control.effort.space.size

    @property
    def _shape_count(self) -> int:
        return len(self.system.data.noise.shapes)

    @property
    def _response_count(self) -> int:
        return self.system.steps * (self._actuator_count + self._shape_count)

    def objections(self) -> Iterator[str]:
        system = self.system
        if not system.data.noise.is_separated:
            yield (
                'solver.method: with actuators, "feedback" needs a random σ written as a sum of '
                'a(t, W)*f(x); use "cg"'
            )
        if self.settings.modes != "auto":
            yield 'solver.modes: with sensors there is no Riccati recursion; leave it at "auto"'
        if self._response_count > limits.IMPULSE_RESPONSES:
            alternative = ", or a controller from slq design" if system.sensors else ""
            yield (
                f"time.steps, actuators, noise.sigma: {system.steps:,} steps times "
                f"{self._actuator_count} actuator(s) and {self._shape_count} shape(s) of σ make "
                f"{self._response_count:,} responses, and at most {limits.IMPULSE_RESPONSES:,} are "
                f"practical. Use fewer of them{alternative}"
            )

    def estimate(self) -> ResourceEstimate:
        system = self.system
        steps = system.steps
        unknowns = system.space.size
        responses = self._response_count
        controls = steps * self._actuator_count
        readings = steps * len(system.sensors or ())
        drivers = steps * max(self._shape_count, system.wiener.columns)

        gain_entries = (controls + readings) * (drivers + controls)
        bytes_per_rank = 8.0 * (_HESSIAN_COPIES * responses**2 + _GAIN_MATRICES * gain_entries)
        # Each response is a displacement and a velocity. What exceeds the budget goes to a file.
        response_bytes = min(2 * 8.0 * responses * unknowns, self.settings.budget)
        ranks = self.settings.comm.size
        memory = self.solvers.factor_bytes + ranks * bytes_per_rank + response_bytes
        if memory > total_available_memory(system.space.comm):
            return ResourceEstimate(memory, np.inf)

        # The flops are those of the Gram matrix and of the factorisations. Besides the responses,
        # the free motion takes a forward and an adjoint sweep.
        flops = responses**2 * (len(system.terms) * unknowns + 2 * responses)
        solves = responses + 2 * steps
        seconds = solves * self.solvers.solve_seconds + SECONDS_PER_FLOP * flops
        return ResourceEstimate(memory, seconds)

    def solve(self) -> Engine:
        model = ResponseModel.from_system(self.system, self.settings)
        report = model.report_of_optimum()
        cost = model.cost
        if model.sensing is None:
            return model.engine(report, cost.from_factored(cost.full_state_optimum()))
        controls = cost.from_factored(model.sensing.optimum)
        controller = _simplest_controller(model.sensing, controls, self.settings.tolerance)
        return model.engine(report, controls, controller)

    def law(self) -> FeedbackLaw:
        silent = replace(self.settings, callback=None)
        route = ResponseFeedback(self.system.for_feedback_law(), silent, self.solvers)
        objections = list(route.objections())
        if objections:
            raise InputError("\n".join(objections))
        engine = route.solve()
        if engine.report.shortfall or engine.law is None:
            raise SolverError(f"there is no accurate feedback law: {engine.report.shortfall}")
        return engine.law


def _simplest_controller(
    sensing: MeasurementModel, optimal_controls: AffineMap, tolerance: float
) -> OutputFeedback:
    """Return the LQG controller in explicit form if that is accurate, or else in recursive form.

    The recursive form also feeds back earlier controls. Eliminating those leaves a plain gain
    matrix, which grows exponentially if the controller is unstable in open loop. So that form is
    tested in the loop, on the mean and on one random path.
    """
    recursive = sensing.optimal_controller()
    explicit = recursive.in_explicit_form()
    drivers = np.random.default_rng(0).standard_normal((optimal_controls.gain.shape[1], 1))
    expected = np.column_stack([optimal_controls.offset, optimal_controls.gain @ drivers])
    actual = np.column_stack(sensing.closed_loop(explicit, drivers))
    error = relative_distance(actual, expected)
    if error > tolerance or np.isnan(error):
        warn(
            "the controller is unstable on its own, so its plain gain matrix is lost to rounding. "
            "In a closed loop, Controller.step and the stable form in its file remain right. A "
            "larger cost.alpha, or more noise in the sensors, gives a less aggressive controller"
        )
    return explicit if error <= _EXPLICIT_FORM_MARGIN * tolerance else recursive
