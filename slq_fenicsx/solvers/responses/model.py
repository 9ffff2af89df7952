"""The input-output model of a problem, on which controllers are optimised and evaluated."""

from dataclasses import dataclass
from functools import partial

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.engine import Engine, SolveReport
from slq_fenicsx.solvers.responses.engine import ResponseEngine
from slq_fenicsx.solvers.responses.impulses import FreeResponse, ImpulseResponses
from slq_fenicsx.solvers.responses.quadratic import AffineMap, QuadraticCost
from slq_fenicsx.solvers.responses.rounding import round_off_error
from slq_fenicsx.solvers.responses.sensing import MeasurementModel
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.system.sensors import OutputFeedback
from slq_fenicsx.system.system import System


@dataclass(frozen=True)
class ResponseModel:
    """The states, the cost and the readings of a system, as functions of its inputs.

    Attributes:
        responses: The impulse responses.
        free: The motion with no input.
        cost: The factored cost.
        sensing: The model of the readings, or None if there are no sensors.
        error: The estimated relative round-off error of the optimal controls.
        tolerance: The relative error that was asked for.
    """

    responses: ImpulseResponses
    free: FreeResponse
    cost: QuadraticCost
    sensing: MeasurementModel | None
    error: float
    tolerance: float

    @classmethod
    def from_system(cls, system: System, settings: Settings) -> "ResponseModel":
        """Compute the impulse responses, and factor the cost and the readings."""

        def monitor(done: int) -> None:
            settings.report_progress(Progress("impulse responses", done, system.steps))

        responses = ImpulseResponses(system, settings.budget, monitor)
        free = FreeResponse.from_system(system)
        cost = QuadraticCost(system, responses.hessian, free)
        sensing = None
        if system.sensors is not None:
            sensing = MeasurementModel(cost, system.sensors, responses.readings, free)
        error = round_off_error(cost, sensing, responses, free, settings.tolerance)
        # Every rank must take the same decisions from it.
        error = settings.comm.bcast(error)
        return cls(responses, free, cost, sensing, error, settings.tolerance)

    def report_of_optimum(self) -> SolveReport:
        """Return the accuracy and the expected costs of the optimal control."""
        cost = self.cost
        report = SolveReport(error=self.error)
        if self.error > self.tolerance:
            report.shortfall = (
                "rounding errors are too large; raise cost.alpha, or the sensors' noise"
            )
        if not cost.system.data.noise.is_random:
            report.uncontrolled_cost = cost.uncontrolled_cost()
            report.expected_cost = cost.expected_cost(cost.full_state_optimum())
        if self.sensing is not None:
            report.full_state_cost = report.expected_cost
            report.expected_cost = cost.expected_cost(self.sensing.optimum)
        return report

    def engine(
        self, report: SolveReport, controls: AffineMap, controller: OutputFeedback | None = None
    ) -> Engine:
        """Return the engine of some controls, and of the controller that produces them, if any."""
        engine = ResponseEngine(report, self.responses, self.free, self.cost, controls)
        engine.controller = controller
        engine.law = partial(_optimal_state_feedback, self.cost)
        return engine


def _optimal_state_feedback(cost: QuadraticCost, step: int, state: Array) -> Array:
    """Return the first control of the problem that remains at a step, as one row."""
    remaining = cost.system.for_feedback_law().starting_at(step, state)
    gradients = FreeResponse.from_system(remaining).gradients
    return cost.first_control(step, gradients)[None]
