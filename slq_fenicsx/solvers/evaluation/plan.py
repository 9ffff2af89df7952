"""The plan of a `solve` that is given a controller."""

from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.solvers.plan import (
    Plan,
    applicable_routes,
    reason_without_alternative,
    warn_of_unused_settings,
)
from slq_fenicsx.solvers.responses.route import ResponseFeedback
from slq_fenicsx.solvers.route import Computation


def plan_evaluation(evaluation: Computation) -> Plan:
    """Check that the settings allow an evaluation, and return the plan that runs it.

    Raises:
        InputError: `solver.method` asks for an iterative method, or the evaluation does not
            support the problem.
    """
    system = evaluation.system
    settings = evaluation.settings
    if settings.method not in ("auto", evaluation.method):
        # A controller needs sensors. The iterative routes refuse those, and say so themselves.
        routes = applicable_routes(system, settings, evaluation.solvers)
        requested = next(route for route in routes if route.method == settings.method)
        raise InputError("\n".join(requested.objections()))
    objections = list(evaluation.objections())
    if objections:
        raise InputError("\n".join(objections))
    warn_of_unused_settings(settings, evaluation.method)
    return Plan(
        computation=evaluation,
        reason=f"{evaluation.name}; {reason_without_alternative(settings)}",
        law_route=ResponseFeedback(system, settings, evaluation.solvers),
    )
