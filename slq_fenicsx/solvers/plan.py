"""Which method solves a problem, in which variant, and in how much memory."""

from dataclasses import dataclass, replace

from slq_fenicsx.fem.discretisation import Discretisation
from slq_fenicsx.model.problem import CheckedProblem
from slq_fenicsx.runtime import limits
from slq_fenicsx.runtime.errors import Complaints, warn
from slq_fenicsx.runtime.memory import factor_bytes, machine_memory, require_memory
from slq_fenicsx.solvers.artificial.route import WORK_BLOCKS, chunk_bytes, superposes
from slq_fenicsx.solvers.modal import gradient as modal_gradient
from slq_fenicsx.solvers.modal.adaptive import basis_bytes
from slq_fenicsx.solvers.modes import dense_bytes
from slq_fenicsx.solvers.settings import Settings

_DENSE_UNKNOWNS = 1200
# A target with more shapes than this would make the basis too wide.
_MODAL_TARGET_SHAPES = 8
# Rough rates of one core. Only their ratio matters.
_SECONDS_PER_FACTOR_BYTE, _SECONDS_PER_FLOP = 7e-11, 5e-11


@dataclass(frozen=True)
class Plan:
    method: str
    reason: str
    #: Estimated bytes on all ranks together.
    memory: float
    #: An estimate that serves only to compare methods.
    seconds: float
    dense: bool = False
    full_order_mean: bool = False
    bytes_per_mode: float = 0.0


def check_method(problem: CheckedProblem, settings: Settings) -> None:
    """Refuse what no method, or not the chosen one, can do."""
    complaints, method = Complaints(), settings.method
    most = limits.MULTIPLICATIVE_GRADIENT_ITERATIONS
    regions = {"control.region": problem.control_cells, "cost.region": problem.cost_cells}
    keys = ", ".join(key for key, cells in regions.items() if cells is not None)
    if problem.multiplicative and problem.has_regions:
        complaints.add(
            f"{keys}: a region cannot be combined with noise.gamma ≠ 0. Multiplicative noise is "
            "solved mode by mode, and a region couples the modes"
        )
    elif problem.has_regions and method == "feedback":
        complaints.add(
            f'solver.method: "feedback" works mode by mode, and {keys} couples the modes; use "cg"'
        )
    elif problem.multiplicative and method == "cg":
        complaints.add(
            'solver.method: "cg" needs additive noise, but noise.gamma ≠ 0; use "feedback", which '
            "gives the exact optimum"
        )
    elif (
        problem.multiplicative
        and method == "gradient"
        and (settings.iterations is None or settings.iterations > most)
    ):
        complaints.add(
            f'solver.iterations: with noise.gamma ≠ 0, "gradient" needs a count of at most {most}, '
            'since its cost grows as the cube; "feedback" gives the optimum itself'
        )
    if problem.multiplicative and problem.random_sigma:
        complaints.add(
            "noise.sigma: a random σ (one that uses W) cannot be combined with noise.gamma ≠ 0. "
            "The optimal control would need conditional expectations of future σ"
        )
    complaints.raise_any()


def make_plan(discrete: Discretisation, settings: Settings) -> Plan:
    plan = _choose(discrete, settings)
    advice = "use a coarser mesh, fewer steps or noise components, or more nodes"
    require_memory(plan.memory, machine_memory(discrete.comm), "solver.method", advice)
    if settings.kappa is not None and plan.method != "gradient":
        warn(
            f'solver.kappa: has no effect on "{plan.method}"; it is for solver.method = "gradient"'
        )
    if settings.iterations is not None and plan.method == "feedback":
        warn('solver.iterations: has no effect on "feedback"; it is for "gradient" and "cg"')
    return plan


def _choose(discrete: Discretisation, settings: Settings) -> Plan:
    problem, method = discrete.problem, settings.method
    if method == "feedback" or (method == "gradient" and problem.multiplicative):
        return _modal(discrete, settings, method)
    if method != "auto":
        return _full_order(discrete, settings, method)
    cg = _full_order(discrete, settings, "cg")
    if problem.has_regions:
        return replace(cg, reason="a region couples the modes")
    feedback = _modal(discrete, settings, "feedback")
    if problem.multiplicative:
        return replace(feedback, reason="the noise is multiplicative")
    if feedback.seconds == float("inf"):
        return replace(cg, reason="a basis of modes would exceed the memory budget")
    return replace(
        min(feedback, cg, key=lambda plan: plan.seconds), reason="expected to be fastest"
    )


def _solve_seconds(discrete: Discretisation) -> float:
    factor = factor_bytes(discrete.space.size, discrete.space.mesh.topology.dim)
    return _SECONDS_PER_FACTOR_BYTE * factor + 3e-6


def _full_order(discrete: Discretisation, settings: Settings, method: str) -> Plan:
    problem, field = discrete.problem, 8 * discrete.space.size
    steps, noisy = problem.steps, len(discrete.data.noise.shapes) or problem.random_sigma
    kicks = steps if noisy else 0
    memory = discrete.memory + discrete.operators.factor_bytes + WORK_BLOCKS * steps * field
    if superposes(problem, settings.paths):
        kicks *= len(problem.gamma)
        memory += 8 * kicks * field + 24 * discrete.comm.size * kicks**2
    memory += min(2 * chunk_bytes(settings), WORK_BLOCKS * kicks * steps / 2 * field)

    solves = steps * (
        kicks * (1 if superposes(problem, settings.paths) else settings.paths or 1) + 8
    )
    condition = (problem.final_time + problem.beta) * problem.final_time**3 / problem.alpha
    iterations = min(10 + condition**0.5, 500)
    return Plan(method, "as asked", memory, 1.5 * iterations * solves * _solve_seconds(discrete))


def _modal(discrete: Discretisation, settings: Settings, method: str) -> Plan:
    problem, data, unknowns = discrete.problem, discrete.data, discrete.space.size
    ranks, steps = discrete.comm.size, problem.steps
    per_mode = 8.0 * 12 * (steps + 1)
    if method == "gradient":
        per_mode += modal_gradient.bytes_per_mode(steps, settings.iterations or 0)
    apart = not problem.multiplicative and len(data.target.shapes) > _MODAL_TARGET_SHAPES
    # The error falls fast after about N blocks.
    size = min(unknowns, (data.noise_only() if apart else data).rank * (steps + 8))

    all_modes = dense_bytes(unknowns) + ranks * unknowns * (per_mode + 8 * unknowns)
    if settings.modes == "dense":
        advice = 'use "krylov" or "auto", or raise solver.memory'
        require_memory(all_modes, settings.budget, "solver.modes", advice)
    worth_it = unknowns <= _DENSE_UNKNOWNS or unknowns <= min(size, 2 * _DENSE_UNKNOWNS)
    if settings.modes == "dense" or (
        settings.modes == "auto" and worth_it and all_modes <= settings.budget
    ):
        memory = discrete.memory + all_modes
        return Plan(method, "as asked", memory, 0.0, dense=True, bytes_per_mode=per_mode)

    basis = basis_bytes(size, unknowns, ranks, per_mode)
    memory = discrete.memory + discrete.operators.factor_bytes + min(basis, settings.budget)
    seconds = size * _solve_seconds(discrete) + _SECONDS_PER_FLOP * size**2 * (
        2 * unknowns + 9 * size
    )
    if not discrete.noise_has_shapes:
        # No basis then, but for each path a series of about 6N terms on N shapes.
        seconds = 3 * 6 * steps**2 * (settings.paths or 1) * _solve_seconds(discrete)
    elif basis_bytes(size / 3, unknowns, ranks, per_mode) > settings.budget:
        seconds = float("inf")
    return Plan(method, "as asked", memory, seconds, full_order_mean=apart, bytes_per_mode=per_mode)
