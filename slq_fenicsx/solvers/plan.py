"""The choice of a route to the optimum, from what each route accepts and predicts that it costs."""

import math
from dataclasses import dataclass

from slq_fenicsx.linalg.solver_factory import LinearSolverFactory
from slq_fenicsx.runtime.errors import InputError, warn
from slq_fenicsx.solvers.artificial.route import ConjugateGradients, GradientDescent
from slq_fenicsx.solvers.coupled.route import CoupledFeedback
from slq_fenicsx.solvers.modal.route import ModalDescent, ModalFeedback
from slq_fenicsx.solvers.q_wiener.routes import Q_WIENER_ROUTES
from slq_fenicsx.solvers.responses.route import ResponseFeedback
from slq_fenicsx.solvers.route import Computation, FeedbackRoute, Route
from slq_fenicsx.solvers.settings import Settings
from slq_fenicsx.solvers.time_stepping import TimeStepping
from slq_fenicsx.system.system import System

#: The routes without a Q-Wiener process, in the order of preference: the exact ones come first.
ROUTES: tuple[type[Route], ...] = (
    TimeStepping,
    ModalFeedback,
    ResponseFeedback,
    CoupledFeedback,
    ConjugateGradients,
    GradientDescent,
    ModalDescent,
)
# Predicted times below this count as equal, so that the order of `ROUTES` decides.
_NEGLIGIBLE_SECONDS = 0.5


@dataclass(frozen=True)
class Plan:
    """What `solve` is going to compute, and why.

    Attributes:
        computation: The route to the optimum, or the evaluation of a given controller.
        reason: Its name and the reason for choosing it, as summary.json reports them.
        law_route: The route that provides the state feedback law, should that be requested.
    """

    computation: Computation
    reason: str
    law_route: FeedbackRoute

    @property
    def method(self) -> str:
        """The value of `solver.method` that runs, which is never "auto"."""
        return self.computation.method

    @property
    def exact_statistics(self) -> bool:
        """Whether means and variances need no sampling."""
        return self.computation.exact_statistics

    @property
    def finds_optimum(self) -> bool:
        """Whether the plan optimises, rather than evaluates a given controller."""
        return isinstance(self.computation, Route)


def plan_optimisation(system: System, settings: Settings, solvers: LinearSolverFactory) -> Plan:
    """Choose the route that `solver.method` allows and that should be the fastest.

    Raises:
        InputError: No such route supports the problem.
    """
    if settings.method == "gradient" and not system.control.exists:
        raise InputError(
            'solver.method: "gradient" has no control to improve, since control.region is "none"; '
            'use "auto"'
        )
    routes = applicable_routes(system, settings, solvers)
    methods = ("feedback", "cg") if settings.method == "auto" else (settings.method,)
    candidates = [route for route in routes if route.method in methods]
    feasible = [route for route in candidates if not any(route.objections())]
    if not feasible:
        raise InputError("\n".join(candidates[0].objections()))
    best, reason = _choose_route(feasible, settings)
    by_preference = [best, *feasible, *routes]
    law_route = next(route for route in by_preference if isinstance(route, FeedbackRoute))
    warn_of_unused_settings(settings, best.method)
    name = best.name if system.control.exists else f"{best.name}, without control"
    return Plan(best, f"{name}; {reason}", law_route)


def applicable_routes(
    system: System, settings: Settings, solvers: LinearSolverFactory
) -> list[Route]:
    """Return the routes that are meant for this class of problem, whatever `solver.method` is."""
    route_classes = ROUTES if system.q_wiener is None else Q_WIENER_ROUTES
    routes = [route_class(system, settings, solvers) for route_class in route_classes]
    return [route for route in routes if route.applies()]


def reason_without_alternative(settings: Settings) -> str:
    """Return the reason for running a computation that has no competitor."""
    return "the only one that can" if settings.method == "auto" else "as asked"


def warn_of_unused_settings(settings: Settings, method: str) -> None:
    """Warn of options that the user has set, but that the chosen method ignores."""
    if settings.kappa is not None and method != "gradient":
        warn(f'solver.kappa: has no effect on "{method}"; it is for solver.method = "gradient"')
    if settings.iterations is not None and method == "feedback":
        warn('solver.iterations: has no effect on "feedback"; it is for "gradient" and "cg"')


def _choose_route(routes: list[Route], settings: Settings) -> tuple[Route, str]:
    """Return the best of the feasible routes, and the reason for the choice."""
    if len(routes) == 1:
        return routes[0], reason_without_alternative(settings)
    seconds = {route: max(route.estimate().seconds, _NEGLIGIBLE_SECONDS) for route in routes}
    fastest = min(routes, key=lambda route: seconds[route])
    feedback_routes = [route for route in routes if route.method == "feedback"]
    fastest_feedback = min(feedback_routes, key=lambda route: seconds[route], default=fastest)
    if feedback_routes and seconds[fastest_feedback] == math.inf:
        return fastest, "feedback would exceed the memory budget"
    if settings.modes != "auto":
        return fastest_feedback, "as solver.modes asks"
    return fastest, "expected to be fastest"
