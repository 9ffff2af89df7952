"""Which route solves a problem. The routes speak for themselves; this only compares them."""

from dataclasses import dataclass

from slq_fenicsx.linalg.choice import SolverChoice
from slq_fenicsx.runtime.errors import InputError, warn
from slq_fenicsx.solvers.artificial.route import ConjugateGradients, GradientDescent
from slq_fenicsx.solvers.engine import Law
from slq_fenicsx.solvers.modal.law import ModalLaw
from slq_fenicsx.solvers.modal.route import ModalDescent, ModalFeedback
from slq_fenicsx.solvers.route import Route
from slq_fenicsx.solvers.settings import Settings
from slq_fenicsx.system.system import System

ROUTES: tuple[type[Route], ...] = (ModalFeedback, ConjugateGradients, GradientDescent, ModalDescent)


@dataclass(frozen=True)
class Plan:
    route: Route
    reason: str

    @property
    def method(self) -> str:
        return self.route.method

    def law(self) -> Law:
        """The optimal control for any state, whichever route found the optimal paths."""
        route = self.route
        return ModalLaw(
            route.system, route.settings, isinstance(route, ModalFeedback) and route.dense
        )


def make_plan(system: System, settings: Settings, solvers: SolverChoice) -> Plan:
    routes = [kind(system, settings, solvers) for kind in ROUTES]
    candidates = [
        next(route for route in routes if route.method == method and route.applies())
        for method in (("feedback", "cg") if settings.method == "auto" else (settings.method,))
    ]
    willing = [route for route in candidates if not any(route.objections())]
    if not willing:
        raise InputError("\n".join(candidates[0].objections()))
    plan = _best(willing, settings)
    if settings.kappa is not None and plan.method != "gradient":
        warn(
            f'solver.kappa: has no effect on "{plan.method}"; it is for solver.method = "gradient"'
        )
    if settings.iterations is not None and plan.method == "feedback":
        warn('solver.iterations: has no effect on "feedback"; it is for "gradient" and "cg"')
    return plan


def _best(routes: list[Route], settings: Settings) -> Plan:
    if len(routes) == 1:
        return Plan(routes[0], "the only one that can" if settings.method == "auto" else "as asked")
    feedback, cg = routes
    if (seconds := feedback.estimate().seconds) == float("inf"):
        return Plan(cg, "a basis of modes would exceed the memory budget")
    return Plan(feedback if seconds <= cg.estimate().seconds else cg, "expected to be fastest")
