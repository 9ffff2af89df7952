"""The methods `gradient` and `cg` for additive noise: the paper's algorithm, at full order."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.solvers.artificial.curvature import ReferenceNorm
from slq_fenicsx.solvers.artificial.optimisers import (
    Iterate,
    Outcome,
    conjugate_gradients,
    gradient_descent,
)
from slq_fenicsx.solvers.artificial.subproblems import SubproblemLayout, Subproblems, chunk_slices
from slq_fenicsx.solvers.artificial.superposition import Superposition, UnitImpulses
from slq_fenicsx.solvers.engine import Engine, PathwiseEngine, Report
from slq_fenicsx.solvers.route import ResourceEstimate, Route
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.system.data import Series
from slq_fenicsx.system.paths import Trajectory, simulate, uncontrolled_cost
from slq_fenicsx.system.system import System

_DEFAULT_CAP = 10_000
# An optimiser holds up to this many blocks with the controls' layout.
_WORK_BLOCKS = 6


class _ArtificialIterates(Route):
    def objections(self) -> Iterator[str]:
        if self.system.sensors is not None:
            yield f'solver.method: "{self.method}" cannot work from sensors; use "feedback"'

    @property
    def _superposes(self) -> bool:
        """The unit kicks take as long as m paths, and exist only if σ is not random."""
        noise = self.system.data.noise
        paths = self.settings.paths
        return not noise.random and (paths is None or paths >= noise.count)

    def estimate(self) -> ResourceEstimate:
        system = self.system
        settings = self.settings
        noise = self.system.data.noise
        steps = system.steps
        field = 8 * system.space.size
        impulses = steps if len(noise.shapes) or noise.random else 0
        paths = settings.paths or 1
        memory = self.solvers.factor_bytes + _WORK_BLOCKS * steps * field
        if self._superposes:
            impulses = impulses * noise.count
            paths = 1
            memory += 8 * impulses * field + 24 * settings.comm.size * impulses**2
        memory += min(2 * _chunk_bytes(settings), _WORK_BLOCKS * impulses * steps / 2 * field)

        weight = sum(term.weights.sum() for term in system.terms)
        condition = weight * (steps * system.tau) ** 3 / system.alpha
        solves = min(10 + condition**0.5, 500) * steps * (impulses * paths + 8)
        return ResourceEstimate(memory, 1.5 * solves * self.solvers.solve_seconds)

    def solve(self) -> Engine:
        solver = _Solver(self.system, self.settings, self.method)
        if self._superposes:
            return solver.superposition()
        return PathwiseEngine(self.system, solver.report, solver.path, self.settings.budget)


class GradientDescent(_ArtificialIterates):
    method = "gradient"
    name = "the paper's Algorithm 5.2"

    def applies(self) -> bool:
        return not self.system.multiplicative


class ConjugateGradients(_ArtificialIterates):
    method = "cg"
    name = "conjugate gradients on artificial iterates"

    def applies(self) -> bool:
        return True

    def objections(self) -> Iterator[str]:
        yield from super().objections()
        if self.system.multiplicative:
            yield (
                'solver.method: "cg" needs additive noise, but noise.gamma ≠ 0; use "feedback", '
                "which gives the exact optimum"
            )


def _chunk_bytes(settings: Settings) -> float:
    """For the work on one chunk, and as much again for results. More would not be faster."""
    return min(settings.budget / 2, 2**30 * settings.comm.size)


class _Solver:
    def __init__(self, system: System, settings: Settings, method: str) -> None:
        self._system = system
        self._settings = settings
        self._method = method
        self._counted = method == "gradient" and settings.iterations is not None
        self._cap = _DEFAULT_CAP if settings.iterations is None else settings.iterations
        self.report = report = Report()
        self._yardstick = ReferenceNorm(system)
        if method == "gradient":
            report.kappa = settings.kappa or self._yardstick.lipschitz
        if not system.data.noise.random:
            report.uncontrolled_cost = uncontrolled_cost(system)

        mean = Subproblems.mean(system)
        self._mean_layout, self._mean = mean.layout, self._optimise(mean, "mean")
        self._record(self._mean.outcome)
        self._paths_solved = 0
        self._path_sum = Outcome(np.zeros(1), 0.0, 0.0)

    def superposition(self) -> Superposition:
        system = self._system
        impulses = UnitImpulses.of(self._system.data.noise)
        engine = Superposition(system, self.report, impulses, _chunk_bytes(self._settings))
        engine.add(self._mean_layout, self._mean)
        total = self._mean.outcome
        for layout, solved in self._solve_kicks(impulses.steps, impulses):
            engine.add(layout, solved)
            # Increments are independent with variance τ, so expectations add up with that weight.
            total = total.plus(solved.outcome, system.tau)
        self._record(total)
        self.report.cost_history = total.costs.tolist()
        self.report.expected_cost = self.report.cost_history[-1]
        return engine

    def path(self, increments: Array) -> Trajectory:
        steps = self._system.steps
        impulses = self._system.data.noise.impulses(increments)
        control = self._mean.controls.copy()
        adjoint = self._mean.adjoints.copy()
        total = self._mean.outcome
        for layout, solved in self._solve_kicks(np.arange(steps), impulses):
            total = total.plus(solved.outcome)
            for n in range(layout.first, steps):
                control[n] += solved.controls[layout.rows(n)].sum(axis=0)
                adjoint[n] += solved.adjoints[layout.rows(n)].sum(axis=0)
        self._record(total)
        # Products of different subproblems have mean zero, so this estimates the expected cost.
        self._paths_solved = self._paths_solved + 1
        self._path_sum = self._path_sum.plus(total)
        self.report.cost_history = (self._path_sum.costs / self._paths_solved).tolist()
        return replace(simulate(self._system, control, increments), adjoint=adjoint)

    def _solve_kicks(
        self, starts: Indices, impulses: Series | UnitImpulses
    ) -> Iterator[tuple[SubproblemLayout, Iterate]]:
        system = self._system
        rows = _chunk_bytes(self._settings) / (_WORK_BLOCKS * 8 * system.space.size)
        chunks = list(chunk_slices(starts, system.steps, rows))
        for number, chunk in enumerate(chunks, start=1):
            problems = Subproblems(system, starts[chunk], impulses[chunk])
            yield problems.layout, self._optimise(problems, f"noise {number}/{len(chunks)}")

    def _optimise(self, problems: Subproblems, stage: str) -> Iterate:
        def monitor(done: int, error: float | None) -> None:
            total = self._cap if self._counted else None
            self._settings.report_progress(Progress(f"{self._method}, {stage}", done, total, error))

        tolerance = self._settings.tolerance
        if self.report.kappa is None:
            return conjugate_gradients(problems, self._cap, tolerance, monitor, self._yardstick)
        aim = None if self._counted else tolerance
        return gradient_descent(
            problems, self.report.kappa, self._cap, aim, monitor, self._yardstick
        )

    def _record(self, outcome: Outcome) -> None:
        """A report holds the worst of the paths so far, and the mean's figures before the first."""
        report = self.report
        error = outcome.error(self._yardstick)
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
