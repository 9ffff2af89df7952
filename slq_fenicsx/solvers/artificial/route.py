"""The routes of the methods "gradient" and "cg" for additive noise: what they accept and need."""

from collections.abc import Iterator

from slq_fenicsx.solvers.artificial.solver import (
    WORK_BLOCKS,
    ArtificialIterateSolver,
    chunk_bytes,
    field_bytes,
)
from slq_fenicsx.solvers.engine import Engine, PathwiseEngine
from slq_fenicsx.solvers.route import ResourceEstimate, Route

# The constants of the resource estimates are empirical. Times serve only to compare routes.

# Sampling by superposition advances all responses at once, with this many fields for each.
_FIELDS_PER_RESPONSE = 8
# Each rank also holds the responses' Gram matrix and two temporaries, in double precision.
_BYTES_PER_GRAM_ENTRY = 24
# The number of iterations is guessed as this plus the square root of the condition number.
_BASE_ITERATIONS = 10
# The guess is capped, since that of the condition number is crude.
_MAX_GUESSED_ITERATIONS = 500
# Without a control nothing is iterated, but the first and the last gradient are still computed.
_SWEEPS_WITHOUT_CONTROL = 2
# The mean problem and the fixed cost of a sweep count as this many impulse problems.
_OVERHEAD_IN_PROBLEMS = 8
# A time step takes this many times as long as its linear solve.
_STEP_TO_SOLVE_TIME = 1.5


class _ArtificialIterateRoute(Route):
    """The common part of the two methods that optimise the subproblems of Algorithm 5.2."""

    def objections(self) -> Iterator[str]:
        """Refuse sensors, since these methods need the whole state."""
        if self.system.sensors is not None:
            yield f'solver.method: "{self.method}" cannot work from sensors; use "feedback"'

    def estimate(self) -> ResourceEstimate:
        """Estimate the memory and the time of the solve, by a heuristic."""
        return ResourceEstimate(self._estimate_bytes(), self._estimate_seconds())

    def solve(self) -> Engine:
        """Solve for all paths at once if that is cheaper, and otherwise each when it is needed."""
        solver = ArtificialIterateSolver(self.system, self.settings, self.method)
        if self._uses_superposition:
            return solver.solve_unit_impulses()
        return PathwiseEngine(self.system, solver.report, solver.solve_path, self.settings.budget)

    @property
    def _uses_superposition(self) -> bool:
        """Whether to solve the N·m unit impulse problems, instead of N problems for each path.

        They take as long as m paths, and exist only if the impulses are known in advance.
        """
        if self._impulses_depend_on_path:
            return False
        return self.settings.paths is None or self.settings.paths >= self.system.data.noise.count

    @property
    def _impulses_depend_on_path(self) -> bool:
        """Whether a path's impulses are more than multiples of the m known fields σᵢ(tₙ)."""
        return self.system.data.noise.is_random or self.system.q_wiener is not None

    @property
    def _impulse_problem_count(self) -> int:
        """The number of impulse problems: in all with superposition, and otherwise of one path."""
        noise = self.system.data.noise
        if not len(noise.shapes) and not self._impulses_depend_on_path:
            return 0
        if self._uses_superposition:
            return self.system.steps * noise.count
        return self.system.steps

    def _estimate_bytes(self) -> float:
        steps = self.system.steps
        field = field_bytes(self.system)
        problems = self._impulse_problem_count

        mean_problem_bytes = WORK_BLOCKS * steps * field
        memory = self.solvers.factor_bytes + mean_problem_bytes
        if self._uses_superposition:
            response_bytes = _FIELDS_PER_RESPONSE * problems * field
            gram_bytes = _BYTES_PER_GRAM_ENTRY * self.settings.comm.size * problems**2
            memory += response_bytes + gram_bytes
        # An impulse problem lasts for half of the steps on average.
        unchunked_bytes = WORK_BLOCKS * problems * steps / 2 * field
        return memory + min(2 * chunk_bytes(self.settings), unchunked_bytes)

    def _estimate_seconds(self) -> float:
        system = self.system
        final_time = system.steps * system.tau
        state_weight = sum(term.weights.sum() for term in system.terms) - system.beta_velocity
        # Over a time T, a control of unit norm moves a free mass by about T^(3/2), and changes its
        # velocity by T^(1/2).
        curvature = state_weight * final_time**3 + system.beta_velocity * final_time
        condition_number = curvature / system.alpha
        iterations = min(_BASE_ITERATIONS + condition_number**0.5, _MAX_GUESSED_ITERATIONS)
        if not system.control.exists:
            iterations = _SWEEPS_WITHOUT_CONTROL

        problems = self._impulse_problem_count
        if not self._uses_superposition:
            problems *= self.settings.paths or 1
        # Each iteration sweeps forwards and backwards, over half of the steps on average.
        linear_solves = iterations * system.steps * (problems + _OVERHEAD_IN_PROBLEMS)
        return _STEP_TO_SOLVE_TIME * linear_solves * self.solvers.solve_seconds


class GradientDescent(_ArtificialIterateRoute):
    """Gradient descent with the fixed step size 1/κ, which reproduces the paper's iterates."""

    method = "gradient"
    name = "the paper's Algorithm 5.2"

    def applies(self) -> bool:
        """Take additive noise only. Algorithm 5.1, for γ ≠ 0, is a modal route."""
        return not self.system.has_multiplicative_noise


class ConjugateGradients(_ArtificialIterateRoute):
    """Conjugate gradients on the same subproblems, which reach the optimum in far fewer steps."""

    method = "cg"
    name = "conjugate gradients on artificial iterates"

    def applies(self) -> bool:
        """Take every problem, so that `objections` can explain a refusal."""
        return True

    def objections(self) -> Iterator[str]:
        """Refuse sensors and multiplicative noise."""
        yield from super().objections()
        if self.system.has_multiplicative_noise:
            yield (
                'solver.method: "cg" needs additive noise, but noise.gamma ≠ 0; use "feedback", '
                "which gives the exact optimum"
            )
