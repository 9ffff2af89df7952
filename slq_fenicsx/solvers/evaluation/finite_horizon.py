"""The evaluation of a linear time-varying controller, from the plant's impulse responses.

Closing the loop takes one triangular solve. It gives the controls as an affine function of the
noise, so the expected cost and the statistics are exact.
"""

from collections.abc import Iterator

from slq_fenicsx.linalg.solver_factory import LinearSolverFactory
from slq_fenicsx.solvers.engine import Engine
from slq_fenicsx.solvers.evaluation.baseline import check_against_uncontrolled
from slq_fenicsx.solvers.responses.model import ResponseModel
from slq_fenicsx.solvers.responses.route import ResponseFeedback
from slq_fenicsx.solvers.route import Computation, ResourceEstimate
from slq_fenicsx.solvers.settings import Settings
from slq_fenicsx.system.sensors import OutputFeedback
from slq_fenicsx.system.system import System


class FiniteHorizonEvaluation(Computation):
    """The evaluation of a finite-horizon controller, and its comparison with the LQG optimum.

    It finds that optimum on the way, and so has the limits and the cost of `ResponseFeedback`.
    """

    method = "feedback"
    name = ResponseFeedback.name

    def __init__(
        self,
        system: System,
        settings: Settings,
        solvers: LinearSolverFactory,
        controller: OutputFeedback,
    ) -> None:
        super().__init__(system, settings, solvers)
        self._controller = controller
        self._optimal_route = ResponseFeedback(system, settings, solvers)

    def objections(self) -> Iterator[str]:
        return self._optimal_route.objections()

    def estimate(self) -> ResourceEstimate:
        return self._optimal_route.estimate()

    def solve(self) -> Engine:
        model = ResponseModel.from_system(self.system, self.settings)
        assert model.sensing is not None
        cost = model.cost
        controls = model.sensing.closed_loop(self._controller)
        report = model.report_of_optimum()
        report.optimal_cost = report.expected_cost
        report.expected_cost = cost.expected_cost(cost.to_factored(controls))
        check_against_uncontrolled(report.expected_cost, cost.uncontrolled_cost())
        return model.engine(report, controls, self._controller)
