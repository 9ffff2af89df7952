"""The driver that optimises the mean problem and then the impulse problems, chunk by chunk."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.solvers.artificial.curvature import ReferenceNorm
from slq_fenicsx.solvers.artificial.layout import SubproblemLayout, chunk_slices
from slq_fenicsx.solvers.artificial.optimisers import (
    DescentIterate,
    OptimisationSummary,
    conjugate_gradients,
    gradient_descent,
)
from slq_fenicsx.solvers.artificial.subproblems import Subproblems
from slq_fenicsx.solvers.artificial.superposition import Superposition, UnitImpulses
from slq_fenicsx.solvers.engine import SolveReport
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.system.data import FieldSeries
from slq_fenicsx.system.paths import Trajectory, simulate, uncontrolled_cost
from slq_fenicsx.system.system import System

#: An optimiser holds up to this many blocks of the size of the controls at once.
WORK_BLOCKS = 6
# Larger chunks would not be faster.
_MAX_CHUNK_BYTES_PER_RANK = 2**30
# Without `solver.iterations`, this ends an optimisation that does not reach the tolerance.
_DEFAULT_MAX_ITERATIONS = 10_000


def chunk_bytes(settings: Settings) -> float:
    """Return the memory for optimising one chunk. As much again is left for stored results."""
    return min(settings.budget / 2, _MAX_CHUNK_BYTES_PER_RANK * settings.comm.size)


def field_bytes(system: System) -> int:
    """Return the memory of one field in double precision, on all ranks together."""
    return 8 * system.space.size


class ArtificialIterateSolver:
    """A solver for the subproblems of one system, by the method "gradient" or "cg".

    Constructing it solves the mean problem. Then either `solve_unit_impulses` prepares for all
    paths at once, or `solve_path` is called for each path.

    Attributes:
        report: The costs, iteration count and error, which each further solve updates.
    """

    def __init__(self, system: System, settings: Settings, method: str) -> None:
        self._system = system
        self._settings = settings
        self._method = method
        self._reference_norm = ReferenceNorm(system)
        #: Whether a particular iterate is wanted, as in the paper, instead of the optimum.
        self._fixed_iterations = method == "gradient" and settings.iterations is not None
        self._max_iterations = (
            _DEFAULT_MAX_ITERATIONS if settings.iterations is None else settings.iterations
        )

        self.report = SolveReport()
        if method == "gradient":
            self.report.kappa = settings.kappa or self._reference_norm.lipschitz
        if not system.data.noise.is_random:
            self.report.uncontrolled_cost = uncontrolled_cost(system)

        mean_problem = Subproblems.mean_problem(system)
        self._mean_layout = mean_problem.layout
        self._mean = self._optimise(mean_problem, stage="mean")
        self._update_report(self._mean.summary)

        self._paths_solved = 0
        self._sum_over_paths = OptimisationSummary(
            cost_history=np.zeros(1), squared_gradient_norm=0.0, squared_control_norm=0.0
        )

    def solve_unit_impulses(self) -> Superposition:
        """Solve the impulse problem of every unit increment, and return an engine for all paths."""
        system = self._system
        impulses = UnitImpulses.from_noise(system.data.noise)
        engine = Superposition(system, self.report, impulses, chunk_bytes(self._settings))
        engine.add(self._mean_layout, self._mean)
        expectation = self._mean.summary
        for layout, solved in self._solve_in_chunks(impulses.steps, impulses):
            engine.add(layout, solved)
            # The increments are independent with variance τ, so squares add up with that weight.
            expectation = expectation.plus(solved.summary, weight=system.tau)

        self._update_report(expectation)
        self.report.cost_history = expectation.cost_history.tolist()
        self.report.expected_cost = self.report.cost_history[-1]
        return engine

    def solve_path(self, increments: Array, added_impulses: Array | None = None) -> Trajectory:
        """Solve the N impulse problems of one path.

        Args:
            increments: The path's Wiener increments, shape (N, m).
            added_impulses: The block of the N impulses of any further noise with mean zero.
        """
        system = self._system
        if added_impulses is not None:
            system = system.with_data(system.data.with_added_impulses(added_impulses))
        steps = system.steps
        impulses = system.data.noise.impulses(increments)
        control = self._mean.controls.copy()
        adjoint = self._mean.adjoints.copy()
        total = self._mean.summary
        for layout, solved in self._solve_in_chunks(np.arange(steps), impulses):
            total = total.plus(solved.summary)
            for n in range(layout.first_step, steps):
                rows = layout.rows(n)
                control[n] += solved.controls[rows].sum(axis=0)
                adjoint[n] += solved.adjoints[rows].sum(axis=0)

        self._update_report(total)
        # The cross terms between subproblems have mean zero. So the sum of their costs is not the
        # cost of this path, but its average over paths is an unbiased estimate of the expected one.
        self._paths_solved += 1
        self._sum_over_paths = self._sum_over_paths.plus(total)
        self.report.cost_history = (self._sum_over_paths.cost_history / self._paths_solved).tolist()
        return replace(simulate(system, control, increments), adjoint=adjoint)

    def _solve_in_chunks(
        self, starts: Indices, impulses: FieldSeries | UnitImpulses
    ) -> Iterator[tuple[SubproblemLayout, DescentIterate]]:
        """Optimise impulse problems in chunks that fit in memory, and yield each chunk's result."""
        system = self._system
        max_rows = chunk_bytes(self._settings) / (WORK_BLOCKS * field_bytes(system))
        chunks = list(chunk_slices(starts, system.steps, max_rows))
        for number, chunk in enumerate(chunks, start=1):
            problems = Subproblems(system, starts[chunk], impulses[chunk])
            yield problems.layout, self._optimise(problems, stage=f"noise {number}/{len(chunks)}")

    def _optimise(self, problems: Subproblems, stage: str) -> DescentIterate:
        """Run the chosen optimiser, and report its progress under the name `stage`."""
        settings = self._settings
        total_iterations = self._max_iterations if self._fixed_iterations else None

        def monitor(done: int, error: float | None) -> None:
            progress = Progress(f"{self._method}, {stage}", done, total_iterations, error)
            settings.report_progress(progress)

        if self._method == "cg":
            return conjugate_gradients(
                problems,
                iterations=self._max_iterations,
                tolerance=settings.tolerance,
                monitor=monitor,
                reference_norm=self._reference_norm,
            )
        assert self.report.kappa is not None
        return gradient_descent(
            problems,
            kappa=self.report.kappa,
            iterations=self._max_iterations,
            tolerance=None if self._fixed_iterations else settings.tolerance,
            monitor=monitor,
            reference_norm=self._reference_norm,
        )

    def _update_report(self, summary: OptimisationSummary) -> None:
        """Keep the largest iteration count and error of the paths so far.

        Until the first path is solved, the report holds the error of the mean problem alone.
        """
        report = self.report
        report.iterations = max(report.iterations, len(summary.cost_history) - 1)
        error = summary.relative_error_bound(self._reference_norm)
        has_earlier_paths = bool(report.cost_history)
        report.error = max(report.error, error) if has_earlier_paths else error
        report.shortfall = self._reason_not_converged()

    def _reason_not_converged(self) -> str | None:
        """Say why the error exceeds the tolerance, or return None if nothing is amiss."""
        report = self.report
        if self._fixed_iterations or report.error <= self._settings.tolerance:
            return None
        if report.iterations >= self._max_iterations:
            return (
                f"{self._method} stopped after {report.iterations} iterations; "
                "raise solver.iterations"
            )
        return "rounding errors keep the gradient from falling further; raise solver.tolerance"
