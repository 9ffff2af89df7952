"""The methods that work mode by mode: `feedback`, and `gradient` under multiplicative noise."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np

from slq_fenicsx.runtime import limits
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.memory import require_memory
from slq_fenicsx.solvers.artificial.optimisers import divergence
from slq_fenicsx.solvers.engine import Engine, Law, Report
from slq_fenicsx.solvers.modal import gradient
from slq_fenicsx.solvers.modal.adaptive import basis_bytes, krylov_modes
from slq_fenicsx.solvers.modal.full_order import full_order_mean, path_by_path
from slq_fenicsx.solvers.modal.law import ModalLaw
from slq_fenicsx.solvers.modal.mean import AroundMean
from slq_fenicsx.solvers.modal.oscillators import Oscillators, PolicyMaker, Response, path_response
from slq_fenicsx.solvers.modal.riccati import Riccati, lipschitz_constant
from slq_fenicsx.solvers.modes import Modes, dense_bytes, dense_modes
from slq_fenicsx.solvers.reduced import ReducedEngine
from slq_fenicsx.solvers.route import (
    SECONDS_PER_FLOP,
    Estimate,
    FeedbackRoute,
    Route,
    random_sigma_objections,
)
from slq_fenicsx.system.sweeps import simulate
from slq_fenicsx.system.system import System

_DENSE_UNKNOWNS = 1200
# A target and a source with more shapes than this would make the basis too wide.
_MODAL_MEAN_SHAPES = 8
# The basis is judged on these fixed paths, so that it does not depend on the user's seed.
_TRIAL_SEED, _TRIAL_PATHS = 20251028, range(2)
_TRIAL_STEPS = 64


class _ModalRoute(Route):
    def objections(self) -> Iterator[str]:
        return random_sigma_objections(self.system)

    @property
    def _bytes_per_mode(self) -> float:
        return 8.0 * 12 * (self.system.steps + 1)

    @property
    def _wide_mean(self) -> bool:
        data = self.system.data
        shapes = len(data.target.shapes) + len(data.source.shapes)
        return not self.system.multiplicative and shapes > _MODAL_MEAN_SHAPES

    @property
    def _expected_size(self) -> int:
        """Of a Krylov basis, whose error falls fast after about N blocks."""
        data = self.system.data.noise_only() if self._wide_mean else self.system.data
        return min(self.system.space.size, data.rank * (self.system.steps + 8))

    @property
    def _dense_bytes(self) -> float:
        unknowns, ranks = self.system.space.size, self.settings.comm.size
        return dense_bytes(unknowns) + ranks * unknowns * (self._bytes_per_mode + 8 * unknowns)

    @cached_property
    def dense(self) -> bool:
        settings, unknowns = self.settings, self.system.space.size
        if settings.modes == "dense":
            advice = 'use "krylov" or "auto", or raise solver.memory'
            require_memory(self._dense_bytes, settings.budget, "solver.modes", advice)
        if settings.modes != "auto":
            return settings.modes == "dense"
        most = max(_DENSE_UNKNOWNS, min(self._expected_size, 2 * _DENSE_UNKNOWNS))
        return unknowns <= most and self._dense_bytes <= settings.budget

    def estimate(self) -> Estimate:
        if self.dense:
            return Estimate(self._dense_bytes, 0.0)
        system, settings, solve = self.system, self.settings, self.solvers.solve_seconds
        size, unknowns = self._expected_size, system.space.size
        layout = unknowns, settings.comm.size, self._bytes_per_mode
        seconds = size * solve + SECONDS_PER_FLOP * size**2 * (2 * unknowns + 9 * size)
        if not system.data.noise.has_shapes:
            # No basis then, but for each path a series of about 6N terms on N shapes.
            seconds = 3 * 6 * system.steps**2 * (settings.paths or 1) * solve
        elif basis_bytes(size / 3, *layout) > settings.budget:
            seconds = float("inf")
        basis = min(basis_bytes(size, *layout), settings.budget)
        return Estimate(self.solvers.factor_bytes + basis, seconds)

    def _find_modes(
        self, system: System, maker_for: Callable[[Array], PolicyMaker], report: Report
    ) -> tuple[Modes, Oscillators]:
        if self.dense:
            modes = dense_modes(system.dynamics)
            coordinates = modes.coordinates(system.data.shapes)
        else:
            modes, coordinates, report.error = krylov_modes(
                system,
                self.settings,
                lambda eigenvalues: _trial_response(system, maker_for(eigenvalues)),
                self._bytes_per_mode,
            )
            if report.error > self.settings.tolerance:
                report.shortfall = self.settings.out_of_memory(len(modes.eigenvalues))
        report.modes = len(modes.eigenvalues)
        return modes, Oscillators(system, modes.eigenvalues, coordinates)


class ModalFeedback(_ModalRoute, FeedbackRoute):
    name = "Riccati recursion for each mode"

    def applies(self) -> bool:
        return self.system.decouples

    def law(self) -> Law:
        return ModalLaw(self.system, self.settings, self.dense)

    def solve(self) -> Engine:
        system, report = self.system, Report()
        if not system.data.noise.has_shapes:
            return path_by_path(system, self.settings, self.dense)
        if self.dense or not self._wide_mean:
            return self._in_modes(system, report)
        deviation = self._in_modes(system.with_data(system.data.noise_only()), report)
        mean = full_order_mean(system, self.settings, report)
        if report.expected_cost is not None and report.uncontrolled_cost is not None:
            report.expected_cost += mean.cost(system)
            report.uncontrolled_cost += simulate(system).cost(system)
        return AroundMean(system, mean, deviation)

    def _in_modes(self, system: System, report: Report) -> Engine:
        modes, oscillators = self._find_modes(system, lambda _: Riccati, report)
        policy = Riccati(oscillators)
        if not system.data.noise.random:
            report.expected_cost = policy.expected_cost()
            report.uncontrolled_cost = Riccati(oscillators, alpha=np.inf).expected_cost()
        return ReducedEngine(system, report, policy, modes.basis, modes.basis)


class ModalDescent(_ModalRoute):
    method = "gradient"
    name = "the paper's Algorithm 5.1"
    exact_statistics = False

    def applies(self) -> bool:
        return self.system.multiplicative

    def objections(self) -> Iterator[str]:
        if not self.system.decouples:
            yield (
                'solver.method: with noise.gamma ≠ 0, "gradient" needs modes that decouple: no '
                'region, actuator, absorbing boundary or varying damping; use "feedback"'
            )
            return
        most, iterations = limits.MULTIPLICATIVE_GRADIENT_ITERATIONS, self.settings.iterations
        if iterations is None or iterations > most:
            yield (
                f'solver.iterations: with noise.gamma ≠ 0, "gradient" needs a count of at most '
                f'{most}, since its cost grows as the cube; "feedback" gives the optimum itself'
            )
        yield from super().objections()

    @property
    def _bytes_per_mode(self) -> float:
        iterates = gradient.bytes_per_mode(self.system.steps, self.settings.iterations or 0)
        return super()._bytes_per_mode + iterates

    def solve(self) -> Engine:
        system, report = self.system, Report(iterations=self.settings.iterations or 0)

        def descent(eigenvalues: Array) -> Callable[[Oscillators], gradient.ModalGradient]:
            lipschitz = lipschitz_constant(Oscillators(system, eigenvalues))
            report.kappa = self.settings.kappa or lipschitz
            if report.kappa < lipschitz / 2:
                raise divergence(report.kappa, lipschitz)
            return partial(gradient.ModalGradient, kappa=report.kappa, iterations=report.iterations)

        modes, oscillators = self._find_modes(system, descent, report)
        policy = descent(modes.eigenvalues)(oscillators)
        outcome = policy.outcome()
        report.cost_history = history = outcome.costs.tolist()
        report.uncontrolled_cost, report.expected_cost = history[0], history[-1]
        report.error = max(report.error, outcome.error(system.alpha))
        return ReducedEngine(system, report, policy, modes.basis, modes.basis)


def _trial_response(system: System, make: PolicyMaker) -> Response:
    """The three means, then the three quantities on trial paths, whose noise could hide them."""
    trials = np.pad(system.wiener.draw(_TRIAL_SEED, _TRIAL_PATHS), ((1, 0), (0, 0), (0, 0)))
    along_paths = path_response(system, make, trials, 1 + 2 * system.steps // _TRIAL_STEPS)

    def respond(eigenvalues: Array, coordinates: Array) -> Array:
        paths = along_paths(eigenvalues, coordinates).reshape(3, -1, len(trials), len(eigenvalues))
        # Where the energy is priced, the displacement must be right in its norm too.
        paths[0] *= np.sqrt(Oscillators(system, eigenvalues).state_cost(0)[0][0] / system.tau)
        both = np.concatenate(np.broadcast_arrays(paths[:, :, :1], paths[:, :, 1:]))
        return both.reshape(6, -1, len(eigenvalues))

    return respond
