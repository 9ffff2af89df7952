"""The methods that work mode by mode: `feedback`, and `gradient` under multiplicative noise."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from slq_fenicsx.runtime import limits
from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.runtime.memory import require_memory
from slq_fenicsx.solvers.artificial.curvature import ReferenceNorm
from slq_fenicsx.solvers.artificial.optimisers import divergence
from slq_fenicsx.solvers.engine import Engine, Law, Report
from slq_fenicsx.solvers.modal import gradient
from slq_fenicsx.solvers.modal.adaptive import ROUNDING, ErrorBudget, Sizing, krylov_modes
from slq_fenicsx.solvers.modal.additive import AdditiveEngine, ShapeGroup
from slq_fenicsx.solvers.modal.full_order import full_order_mean, path_by_path
from slq_fenicsx.solvers.modal.law import ModalLaw
from slq_fenicsx.solvers.modal.oscillators import (
    DecoupledModes,
    PolicyMaker,
    Response,
    path_response,
)
from slq_fenicsx.solvers.modal.riccati import ModalRiccati, lipschitz_constant
from slq_fenicsx.solvers.modes import dense_bytes, dense_modes
from slq_fenicsx.solvers.reduced import Basis, ReducedEngine
from slq_fenicsx.solvers.route import (
    SECONDS_PER_FLOP,
    FeedbackRoute,
    ResourceEstimate,
    Route,
    random_sigma_objections,
)
from slq_fenicsx.system.paths import simulate
from slq_fenicsx.system.system import System

_DENSE_UNKNOWNS = 1200
# A target and a source with more shapes than this would make the basis too wide.
_MODAL_MEAN_SHAPES = 8
# The basis is judged on these fixed paths, so that it does not depend on the user's seed.
_TRIAL_SEED = 20251028
_TRIAL_PATHS = range(2)
_TRIAL_STEPS = 64
_GROUP_SHAPES = 14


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

    @cached_property
    def _groups(self) -> list[tuple[Indices, Sizing]]:
        """The parts of the data that get a Krylov basis each, and which shapes of σ they have.

        The eigenproblem costs the cube of a basis, so under additive noise several small ones are
        faster than a large one. The first has the data of the mean, unless those are too many.
        """
        system = self.system
        noise = self.system.data.noise
        data = system.data.noise_only() if self._wide_mean else system.data
        together: list[tuple[Indices, Sizing]] = [
            (
                np.arange(len(noise.shapes)),
                Sizing(system.with_data(data), self.settings, self._bytes_per_mode),
            )
        ]
        if system.multiplicative or not noise.has_shapes or data.rank <= 1.5 * _GROUP_SHAPES:
            return together
        first_of_component = np.searchsorted(noise.component, noise.component)
        places = data.rank - len(noise.shapes) + first_of_component
        numbers = places * round(data.rank / _GROUP_SHAPES) // data.rank
        groups: list[tuple[Indices, Sizing]] = []
        for number in np.union1d([0], numbers):
            shapes = np.flatnonzero(numbers == number)
            own = replace(data.noise_only() if number else data, noise=noise.only(shapes))
            groups.append((shapes, replace(together[0][1], system=system.with_data(own))))
        return together if any(sizing.may_exhaust for _, sizing in groups) else groups

    @property
    def _dense_bytes(self) -> float:
        unknowns = self.system.space.size
        ranks = self.settings.comm.size
        return dense_bytes(unknowns) + ranks * unknowns * (self._bytes_per_mode + 8 * unknowns)

    @cached_property
    def dense(self) -> bool:
        settings = self.settings
        unknowns = self.system.space.size
        if settings.modes == "dense":
            advice = 'use "krylov" or "auto", or raise solver.memory'
            require_memory(self._dense_bytes, settings.budget, "solver.modes", advice)
        if settings.modes != "auto":
            return settings.modes == "dense"
        expected = sum(sizing.expected for _, sizing in self._groups)
        most = max(_DENSE_UNKNOWNS, min(expected, 2 * _DENSE_UNKNOWNS))
        return unknowns <= most and self._dense_bytes <= settings.budget

    def estimate(self) -> ResourceEstimate:
        if self.dense:
            return ResourceEstimate(self._dense_bytes, 0.0)
        system = self.system
        settings = self.settings
        solve = self.solvers.solve_seconds
        sizings = [sizing for _, sizing in self._groups]
        sizes = np.array([sizing.expected for sizing in sizings], dtype=float)
        seconds = np.sum(
            sizes * solve + SECONDS_PER_FLOP * sizes**2 * (system.space.size + 9 * sizes)
        )
        if not system.data.noise.has_shapes:
            # No basis then, but for each path a series of about 6N terms on N shapes.
            seconds = 3 * 6 * system.steps**2 * (settings.paths or 1) * solve
        elif sum(sizing.bytes(sizing.expected / 3) for sizing in sizings) > settings.budget:
            seconds = float("inf")
        basis = min(sum(sizing.bytes(sizing.expected) for sizing in sizings), settings.budget)
        return ResourceEstimate(self.solvers.factor_bytes + basis, seconds)

    def _find_modes(
        self, maker_for: Callable[[Array], PolicyMaker], report: Report
    ) -> Iterator[tuple[DecoupledModes, Basis, Indices, Array]]:
        """For each group: also its shapes of σ, and its modes' products with all of them."""
        system = self.system
        settings = self.settings
        noise = self.system.data.noise
        if self.dense:
            modes = dense_modes(system.dynamics)
            oscillators = DecoupledModes(
                system, modes.eigenvalues, modes.coordinates(system.data.shapes)
            )
            report.modes = len(modes.basis)
            yield (
                oscillators,
                modes.basis,
                np.arange(len(noise.shapes)),
                oscillators.system.data.noise.shapes.T,
            )
            return
        loads = system.body.mass(noise.shapes if len(self._groups) > 1 else noise.shapes[:0])
        tally = ErrorBudget(len(self._groups))
        for shapes, sizing in self._groups:
            part = sizing.system
            found = krylov_modes(
                sizing,
                settings.budget / len(self._groups),
                partial(_trial_response, part, maker_for),
                loads,
                tally,
            )
            report.modes = (report.modes or 0) + len(found.basis)
            report.error = tally.error
            report.shortfall = None
            if report.error > settings.tolerance:
                report.shortfall = (
                    settings.out_of_memory(report.modes)
                    if report.error > ROUNDING
                    else "raise solver.tolerance above the rounding errors"
                )
            oscillators = DecoupledModes(part, found.eigenvalues, found.coordinates)
            # A group's own shapes are not measured: the basis is not orthogonal enough for that.
            overlaps = found.products if len(loads) else np.empty((len(found.basis), len(shapes)))
            overlaps[:, shapes] = oscillators.system.data.noise.shapes.T
            yield oscillators, found.basis, shapes, overlaps


class ModalFeedback(_ModalRoute, FeedbackRoute):
    name = "Riccati recursion for each mode"

    def applies(self) -> bool:
        return self.system.plant.decouples

    def law(self) -> Law:
        return ModalLaw(self.system, self.settings, self.dense)

    def solve(self) -> Engine:
        system = self.system
        report = Report()
        if not system.data.noise.has_shapes:
            return path_by_path(system, self.settings, self.dense)
        groups = []
        uncontrolled = 0.0
        mean = None
        for oscillators, basis, shapes, overlaps in self._find_modes(
            lambda _: ModalRiccati, report
        ):
            groups.append(ShapeGroup(ModalRiccati(oscillators), basis, shapes, overlaps))
            uncontrolled += ModalRiccati(oscillators, alpha=np.inf).expected_cost()
        expected = sum(group.policy.expected_cost() for group in groups)
        if self._wide_mean and not self.dense:
            mean = full_order_mean(system, self.settings, report)
            expected = expected + mean.cost(system)
            uncontrolled = uncontrolled + simulate(system).cost(system)
        if not system.data.noise.random:
            report.expected_cost = expected
            report.uncontrolled_cost = uncontrolled
        if system.multiplicative:
            return ReducedEngine(system, report, groups[0].policy, groups[0].basis, groups[0].basis)
        return AdditiveEngine(system, report, groups, mean, self.settings.budget)


class ModalDescent(_ModalRoute):
    method = "gradient"
    name = "the paper's Algorithm 5.1"
    exact_statistics = False

    def applies(self) -> bool:
        return self.system.multiplicative

    def objections(self) -> Iterator[str]:
        if not self.system.plant.decouples:
            yield (
                'solver.method: with noise.gamma ≠ 0, "gradient" needs modes that decouple: no '
                'region, actuator, absorbing boundary or varying damping; use "feedback"'
            )
            return
        most = limits.MULTIPLICATIVE_GRADIENT_ITERATIONS
        iterations = self.settings.iterations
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
        system = self.system
        report = Report(iterations=self.settings.iterations or 0)

        def descent(eigenvalues: Array) -> Callable[[DecoupledModes], gradient.ModalGradient]:
            lipschitz = lipschitz_constant(DecoupledModes(system, eigenvalues))
            report.kappa = self.settings.kappa or lipschitz
            if report.kappa < lipschitz / 2:
                raise divergence(report.kappa, lipschitz)
            return partial(gradient.ModalGradient, kappa=report.kappa, iterations=report.iterations)

        ((oscillators, basis, *_),) = self._find_modes(descent, report)
        policy = descent(oscillators.system.body.stiffness.diagonal())(oscillators)
        outcome = policy.outcome()
        report.cost_history = history = outcome.costs.tolist()
        report.uncontrolled_cost = history[0]
        report.expected_cost = history[-1]
        report.error = max(report.error, outcome.error(ReferenceNorm(system)))
        return ReducedEngine(system, report, policy, basis, basis)


def _trial_response(
    system: System, maker_for: Callable[[Array], PolicyMaker], spectrum: Array
) -> Response:
    """The three means, then the three quantities on trial paths, whose noise could hide them."""
    trials = np.pad(system.wiener.draw(_TRIAL_SEED, _TRIAL_PATHS), ((1, 0), (0, 0), (0, 0)))
    along_paths = path_response(
        system, maker_for(spectrum), trials, 1 + 2 * system.steps // _TRIAL_STEPS
    )

    def respond(eigenvalues: Array, coordinates: Array) -> Array:
        paths = along_paths(eigenvalues, coordinates).reshape(3, -1, len(trials), len(eigenvalues))
        # Where the energy is priced, the displacement must be right in its norm too.
        paths[0] *= np.sqrt(DecoupledModes(system, eigenvalues).state_cost(0)[0][0] / system.tau)
        both = np.concatenate(np.broadcast_arrays(paths[:, :, :1], paths[:, :, 1:]))
        return both.reshape(6, -1, len(eigenvalues))

    return respond
