"""Which route solves a problem. The routes speak for themselves; this only compares them."""

from dataclasses import dataclass, replace

from slq_fenicsx.linalg.choice import SolverChoice
from slq_fenicsx.runtime.errors import InputError, warn
from slq_fenicsx.solvers.artificial.route import ConjugateGradients, GradientDescent
from slq_fenicsx.solvers.closed_loop import ClosedLoop
from slq_fenicsx.solvers.coupled.route import CoupledFeedback
from slq_fenicsx.solvers.modal.route import ModalDescent, ModalFeedback
from slq_fenicsx.solvers.responses.route import ResponseFeedback
from slq_fenicsx.solvers.route import FeedbackRoute, Route
from slq_fenicsx.solvers.settings import Settings
from slq_fenicsx.system.system import System

ROUTES: tuple[type[Route], ...] = (
    ClosedLoop,
    ModalFeedback,
    ResponseFeedback,
    CoupledFeedback,
    ConjugateGradients,
    GradientDescent,
    ModalDescent,
)
_QUICK_SECONDS = 0.5


@dataclass(frozen=True)
class Plan:
    route: Route
    reason: str
    #: The one to ask for the feedback law.
    feedback: FeedbackRoute

    @property
    def method(self) -> str:
        return self.route.method

    @property
    def exact_statistics(self) -> bool:
        return self.route.exact_statistics


def make_plan(system: System, settings: Settings, solvers: SolverChoice) -> Plan:
    routes = _applying(system, settings, solvers)
    methods = ("feedback", "cg") if settings.method == "auto" else (settings.method,)
    candidates = [route for route in routes if route.method in methods]
    willing = [route for route in candidates if not any(route.objections())]
    if not willing:
        raise InputError("\n".join(candidates[0].objections()))
    best, reason = _best(willing, settings)
    feedback = next(
        route for route in [best, *willing, *_for_optimum(best)] if isinstance(route, FeedbackRoute)
    )
    plan = Plan(best, f"{best.name}; {reason}", feedback)
    if settings.kappa is not None and plan.method != "gradient":
        warn(
            f'solver.kappa: has no effect on "{plan.method}"; it is for solver.method = "gradient"'
        )
    if settings.iterations is not None and plan.method == "feedback":
        warn('solver.iterations: has no effect on "feedback"; it is for "gradient" and "cg"')
    return plan


def _applying(system: System, settings: Settings, solvers: SolverChoice) -> list[Route]:
    return [route for kind in ROUTES if (route := kind(system, settings, solvers)).applies()]


def _for_optimum(route: Route) -> list[Route]:
    return _applying(route.system, replace(route.settings, controller=None), route.solvers)


def _best(routes: list[Route], settings: Settings) -> tuple[Route, str]:
    if len(routes) == 1:
        return routes[0], "the only one that can" if settings.method == "auto" else "as asked"
    # Among routes that are all quick, the order of the list decides: exact ones come first.
    seconds = {route: max(route.estimate().seconds, _QUICK_SECONDS) for route in routes}
    feedback = min(routes, key=lambda route: (route.method != "feedback", seconds[route]))
    if feedback.method == "feedback" and seconds[feedback] == float("inf"):
        return min(routes, key=seconds.__getitem__), "feedback would exceed the memory budget"
    if settings.modes != "auto":
        return feedback, "as solver.modes asks"
    return min(routes, key=seconds.__getitem__), "expected to be fastest"
