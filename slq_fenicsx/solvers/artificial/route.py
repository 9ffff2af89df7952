"""The methods `gradient` and `cg` for additive noise: the paper's algorithm, at full order."""

from collections.abc import Iterator

import numpy as np

from slq_fenicsx.fem.discretisation import Discretisation
from slq_fenicsx.model.problem import CheckedProblem
from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.solvers.artificial.optimisers import (
    Iterate,
    Outcome,
    conjugate_gradients,
    gradient_descent,
    lipschitz_constant,
)
from slq_fenicsx.solvers.artificial.subproblems import Layout, Subproblems, chunk_slices
from slq_fenicsx.solvers.artificial.superposition import Superposition, UnitKicks, driven
from slq_fenicsx.solvers.engine import Engine, PathwiseEngine, Report, Trajectory
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.system.data import Series
from slq_fenicsx.system.sweeps import uncontrolled_mean_cost, uncontrolled_noise_cost

_DEFAULT_CAP = 10_000
# An optimiser holds up to this many blocks with the controls' layout.
WORK_BLOCKS = 6


def superposes(problem: CheckedProblem, paths: int | None) -> bool:
    """The unit kicks take as long as m paths, and exist only if σ is not random."""
    return not problem.random_sigma and (paths is None or paths >= len(problem.gamma))


def chunk_bytes(settings: Settings) -> float:
    """For the work on one chunk, and as much again for results. More would not be faster."""
    return min(settings.budget / 2, 2**30 * settings.comm.size)


def artificial_iterates(discrete: Discretisation, settings: Settings, method: str) -> Engine:
    solver = _Solver(discrete, settings, method)
    if superposes(discrete.problem, settings.paths):
        return solver.superposition()
    return PathwiseEngine(discrete, solver.report, solver.path, settings.budget)


class _Solver:
    def __init__(self, discrete: Discretisation, settings: Settings, method: str) -> None:
        self._discrete, self._settings, self._method = discrete, settings, method
        self._counted = method == "gradient" and settings.iterations is not None
        self._cap = _DEFAULT_CAP if settings.iterations is None else settings.iterations
        self.report = report = Report()
        if method == "gradient":
            report.kappa = settings.kappa or lipschitz_constant(discrete)
        if not discrete.problem.random_sigma:
            mean_cost = uncontrolled_mean_cost(discrete)
            report.uncontrolled_cost = mean_cost + uncontrolled_noise_cost(discrete)

        mean = Subproblems.mean(discrete)
        self._mean_layout, self._mean = mean.layout, self._optimise(mean, "mean")
        self._record(self._mean.outcome)
        self._paths_solved, self._path_sum = 0, Outcome(np.zeros(1), 0.0, 0.0)

    def superposition(self) -> Superposition:
        discrete, kicks = self._discrete, UnitKicks.of(self._discrete.data.noise)
        engine = Superposition(discrete, self.report, kicks, chunk_bytes(self._settings))
        engine.add(self._mean_layout, self._mean)
        total = self._mean.outcome
        for layout, solved in self._solve_kicks(kicks.steps, kicks):
            engine.add(layout, solved)
            # Increments are independent with variance τ, so expectations add up with that weight.
            total = total.plus(solved.outcome, discrete.problem.tau)
        self._record(total)
        self.report.cost_history = total.costs.tolist()
        self.report.expected_cost = self.report.cost_history[-1]
        return engine

    def path(self, increments: Array) -> Trajectory:
        steps, kicks = self._discrete.problem.steps, self._discrete.kicks(increments)
        control, adjoint = self._mean.controls.copy(), self._mean.adjoints.copy()
        total = self._mean.outcome
        for layout, solved in self._solve_kicks(np.arange(steps), kicks):
            total = total.plus(solved.outcome)
            for n in range(layout.first, steps):
                control[n] += solved.controls[layout.rows(n)].sum(axis=0)
                adjoint[n] += solved.adjoints[layout.rows(n)].sum(axis=0)
        self._record(total)
        # Products of different subproblems have mean zero, so this estimates the expected cost.
        self._paths_solved, self._path_sum = self._paths_solved + 1, self._path_sum.plus(total)
        self.report.cost_history = (self._path_sum.costs / self._paths_solved).tolist()
        return driven(self._discrete, control, adjoint, kicks)

    def _solve_kicks(
        self, starts: Indices, kicks: Series | UnitKicks
    ) -> Iterator[tuple[Layout, Iterate]]:
        discrete = self._discrete
        rows = chunk_bytes(self._settings) / (WORK_BLOCKS * 8 * discrete.space.size)
        chunks = list(chunk_slices(starts, discrete.problem.steps, rows))
        for number, chunk in enumerate(chunks, start=1):
            problems = Subproblems(discrete, starts[chunk], kicks[chunk])
            yield problems.layout, self._optimise(problems, f"noise {number}/{len(chunks)}")

    def _optimise(self, problems: Subproblems, stage: str) -> Iterate:
        def monitor(done: int, error: float | None) -> None:
            total = self._cap if self._counted else None
            self._settings.tell(Progress(f"{self._method}, {stage}", done, total, error))

        tolerance = self._settings.tolerance
        if self.report.kappa is None:
            return conjugate_gradients(problems, self._cap, tolerance, monitor)
        aim = None if self._counted else tolerance
        return gradient_descent(problems, self.report.kappa, self._cap, aim, monitor)

    def _record(self, outcome: Outcome) -> None:
        """A report holds the worst of the paths so far, and the mean's figures before the first."""
        report, error = self.report, outcome.error(self._discrete.problem.alpha)
        report.iterations = max(report.iterations, len(outcome.costs) - 1)
        report.error = max(report.error, error) if report.cost_history else error
        report.shortfall = None
        if not self._counted and not report.error <= self._settings.tolerance:
            report.shortfall = (
                f"{self._method} stopped after {report.iterations} iterations; raise "
                "solver.iterations"
                if report.iterations >= self._cap
                else "rounding errors keep the gradient from falling further; raise "
                "solver.tolerance"
            )
