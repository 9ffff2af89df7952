"""The routes for a problem with a Q-Wiener process, each built on one for the problem without."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import ClassVar

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.memory import memory_shortage_message
from slq_fenicsx.solvers.artificial.route import ConjugateGradients, GradientDescent
from slq_fenicsx.solvers.artificial.solver import ArtificialIterateSolver
from slq_fenicsx.solvers.coupled.resources import estimate_all_modes
from slq_fenicsx.solvers.coupled.route import CoupledFeedback
from slq_fenicsx.solvers.dense_eigensolver import dense_modes, dense_modes_bytes
from slq_fenicsx.solvers.engine import Engine, FeedbackLaw, SolveReport
from slq_fenicsx.solvers.modal import gradient
from slq_fenicsx.solvers.modal.engine import ModalEngine
from slq_fenicsx.solvers.modal.oscillators import DecoupledModes
from slq_fenicsx.solvers.modal.riccati import ModalRiccati
from slq_fenicsx.solvers.modal.route import ModalDescent, ModalFeedback
from slq_fenicsx.solvers.q_wiener.engines import (
    ExpansionEngine,
    PathwiseQWienerEngine,
    UncoupledEngine,
    uncontrolled_path,
)
from slq_fenicsx.solvers.q_wiener.expansion import expanded_system
from slq_fenicsx.solvers.q_wiener.oscillators import NoiseDrivenModes
from slq_fenicsx.solvers.q_wiener.spectrum import (
    FIELDS_PER_MODE,
    NeedsAllModes,
    Spectrum,
    deflated_mode_count,
    is_valid_across_spectrum,
)
from slq_fenicsx.solvers.q_wiener.statistics import UncoupledStatistics
from slq_fenicsx.solvers.route import SECONDS_PER_FLOP, FeedbackRoute, ResourceEstimate, Route
from slq_fenicsx.solvers.settings import Settings
from slq_fenicsx.solvers.time_stepping import TimeStepping
from slq_fenicsx.system.paths import Trajectory

# The constants of the resource estimates are empirical. Times serve only to compare routes.

# Up to this many unknowns, uncoupled modes are all computed, which makes the cost exact.
_MAX_SMALL_UNKNOWNS = 2400
# Up to this many, the same goes for coupled modes, whose recursion takes much longer.
_MAX_SMALL_COUPLED_UNKNOWNS = 1200
# The dense eigensolver takes as long as this many flops, times unknowns³.
_EIGENSOLVER_FLOPS = 15
# The expansion adds this many square matrices on each rank, to the dense eigensolver's.
_EXPANSION_MATRICES = 8
# The lowest modes and a trace take as long as this many linear solves together.
_SETUP_SOLVES = 8000
# A term of a series takes as long as this many linear solves, for each step's white noise.
_SOLVES_PER_TERM = 2
# The series of the impulses has this many terms.
_IMPULSE_TERMS = 40
# That of a controlled path has so many more for each step.
_PATH_TERMS_PER_STEP = 2
# Each of its terms enters X, V and U at every step, which takes this many flops for each unknown.
_FLOPS_PER_TERM_AND_STEP = 6
# Computing its coefficients takes this many seconds, times steps³.
_COEFFICIENT_SECONDS = 4e-7
# A path, its white noise and the work of its series take this many fields for each step.
_FIELDS_PER_STEP = 20
# The series also hold this many fields, however many steps there are.
_SERIES_FIELDS = 400


class QWienerRoute(Route):
    """The common part of these routes: the route without the process, and the choice of modes.

    Attributes:
        base_class: The route for the same problem without the process.
    """

    base_class: ClassVar[type[Route]]

    @cached_property
    def _base(self) -> Route:
        system = replace(self.system, q_wiener=None)
        return self.base_class(system, self._base_settings, self.solvers)

    @property
    def _base_settings(self) -> Settings:
        return self.settings

    def applies(self) -> bool:
        return self._base.applies()

    def objections(self) -> Iterator[str]:
        yield from self._base.objections()
        if self.settings.modes == "dense":
            advice = 'use "auto", or raise solver.memory'
            yield from self._memory_objection(self._all_modes_bytes, "solver.modes", advice)

    def _memory_objection(self, needed: float, key: str, advice: str) -> Iterator[str]:
        message = memory_shortage_message(needed, self.settings.budget, key, advice)
        if message:
            yield message

    @property
    def _all_modes_bytes(self) -> float:
        unknowns = self.system.space.size
        fields = _EXPANSION_MATRICES * unknowns + _FIELDS_PER_STEP * self.system.steps
        return dense_modes_bytes(unknowns) + 8.0 * self.settings.comm.size * unknowns * fields

    @property
    def _all_modes_seconds(self) -> float:
        return _EIGENSOLVER_FLOPS * SECONDS_PER_FLOP * self.system.space.size**3

    @property
    def _series_seconds(self) -> float:
        """Predict the time for the lowest modes, a trace, and a series for each path."""
        setup_seconds = _SETUP_SOLVES * self.solvers.solve_seconds
        return setup_seconds + self._series_seconds_per_path * (self.settings.paths or 1)

    @property
    def _series_seconds_per_path(self) -> float:
        terms = _IMPULSE_TERMS * self.system.steps
        return _SOLVES_PER_TERM * terms * self.solvers.solve_seconds

    @cached_property
    def _uses_all_modes(self) -> bool:
        """Whether all modes are computed, and not only the lowest."""
        settings = self.settings
        unknowns = self.system.space.size
        if settings.modes == "dense" or unknowns <= 2 * deflated_mode_count(self.system, settings):
            return True
        if not self._may_use_all_modes:
            return False
        return self._is_small or self._all_modes_seconds < self._series_seconds

    @property
    def _may_use_all_modes(self) -> bool:
        return self.settings.modes != "krylov" and self._all_modes_bytes <= self.settings.budget

    @property
    def _is_small(self) -> bool:
        """Whether all modes are worth their time, whatever the number of paths."""
        return False

    def check_covariance(self) -> None:
        """Refuse a covariance that is negative or infinite on the spectrum, without solving."""
        if not is_valid_across_spectrum(self.system):
            # The eigenvalues may yet avoid the invalid values.
            self._spectrum()

    def _spectrum(self) -> Spectrum:
        if not self._uses_all_modes:
            try:
                return Spectrum.deflated(self.system, self.settings)
            except NeedsAllModes:
                if not self._may_use_all_modes:
                    raise
        return Spectrum.complete(self.system, self.settings)

    def estimate(self) -> ResourceEstimate:
        return self._with_spectrum(self._base.estimate())

    def _with_spectrum(self, base: ResourceEstimate) -> ResourceEstimate:
        """Add the modes and the series to the estimate of the remaining work."""
        if self._uses_all_modes:
            memory = self._all_modes_bytes
            seconds = self._all_modes_seconds
        else:
            mode_fields = FIELDS_PER_MODE * deflated_mode_count(self.system, self.settings)
            fields = mode_fields + _FIELDS_PER_STEP * self.system.steps + _SERIES_FIELDS
            # The mass matrix and the eigensolver's matrix have factors of their own.
            memory = 8.0 * self.system.space.size * fields + 2 * self.solvers.factor_bytes
            seconds = self._series_seconds
        return ResourceEstimate(base.memory + memory, base.seconds + seconds)


class QWienerModalFeedback(QWienerRoute, FeedbackRoute):
    """The exact optimum of uncoupled modes, to which the process adds functions of M⁻¹K."""

    name = ModalFeedback.name
    base_class = ModalFeedback

    @property
    def _is_small(self) -> bool:
        return self.system.space.size <= _MAX_SMALL_UNKNOWNS

    @property
    def _series_seconds_per_path(self) -> float:
        system = self.system
        seconds = super()._series_seconds_per_path
        if not system.control.exists:
            return seconds
        flops = _FLOPS_PER_TERM_AND_STEP * system.steps * system.space.size
        term_seconds = _SOLVES_PER_TERM * self.solvers.solve_seconds + SECONDS_PER_FLOP * flops
        terms = _PATH_TERMS_PER_STEP * system.steps**2
        return seconds + terms * term_seconds + _COEFFICIENT_SECONDS * system.steps**3

    @property
    def _base_settings(self) -> Settings:
        modes = "dense" if self._uses_all_modes else self.settings.modes
        # A path's cost needs its fields everywhere, even if only probes are recorded.
        return replace(self.settings, modes=modes, probe_unknowns=None)

    def estimate(self) -> ResourceEstimate:
        estimate = super().estimate()
        if self.system.data.noise.is_random or math.isinf(estimate.seconds):
            return estimate
        # No other route has an expected cost, so time does not decide.
        return estimate._replace(seconds=0.0)

    @property
    def exact_field_statistics(self) -> bool:
        return self.exact_statistics and self._uses_all_modes

    def law(self) -> FeedbackLaw:
        assert isinstance(self._base, FeedbackRoute)
        return self._base.law()

    def solve(self) -> Engine:
        spectrum = self._spectrum()
        base = self._base.solve()
        report = base.report
        if spectrum.remainder is None and self.system.data.noise.is_separated:
            paths = self._engine_on_all_modes(spectrum, report)
        else:
            paths = self._pathwise_engine(spectrum, base)
        report.modes = max(report.modes or 0, len(spectrum.eigenvalues))
        if self.system.data.noise.is_random:
            return paths
        statistics = UncoupledStatistics(base, spectrum)
        statistics.add_costs_to_report()
        return UncoupledEngine(spectrum, paths, statistics)

    def _engine_on_all_modes(self, spectrum: Spectrum, report: SolveReport) -> Engine:
        """Return an engine that advances many paths together, in modal coordinates."""
        expanded = expanded_system(spectrum)
        modes = dense_modes(expanded.dynamics)
        coordinates = spectrum.coordinates(expanded.body.mass(expanded.data.shapes))
        policy = ModalRiccati(DecoupledModes(expanded, modes.eigenvalues, coordinates))
        return ExpansionEngine(spectrum, ModalEngine(expanded, report, policy, modes.basis))

    def _pathwise_engine(self, spectrum: Spectrum, base: Engine) -> Engine:
        """Return an engine that adds the response to its white noise to each path of `base`."""
        report = base.report
        if not self.system.control.exists:
            return _time_stepping_engine(spectrum, report)
        modes = NoiseDrivenModes(self.system)

        def solve_path(increments: Array, white_noise: Array) -> Trajectory:
            response = spectrum.apply(white_noise, modes.path_response(increments), report)
            path = Trajectory.from_stack(response)
            without_process = base.trajectory(increments)
            path.displacement += without_process.displacement
            path.velocity += without_process.velocity
            path.control += without_process.control
            return path

        return PathwiseQWienerEngine(spectrum, report, solve_path)


class _ExpansionRoute(QWienerRoute):
    """A route that needs all modes, and runs its base on the Karhunen-Loève expansion."""

    #: The end of a refusal: what needs all modes, and what else the user could do.
    _needs_all_modes: ClassVar[str]

    @cached_property
    def _uses_all_modes(self) -> bool:
        return True

    @property
    def _base_settings(self) -> Settings:
        # Whether all modes fit into memory is for this route to say.
        return replace(self.settings, modes="auto")

    def objections(self) -> Iterator[str]:
        yield from self._base.objections()
        if self.settings.modes == "krylov":
            cause = self._needs_all_modes
            yield f'solver.modes: cannot be "krylov"; with noise.covariance, {cause}'
        else:
            needed = self.estimate().memory
            yield from self._memory_objection(needed, "noise.covariance", self._needs_all_modes)

    def solve(self) -> Engine:
        spectrum = self._spectrum()
        settings = replace(self.settings, modes="dense")
        inner = self.base_class(expanded_system(spectrum), settings, self.solvers).solve()
        return ExpansionEngine(spectrum, inner)


class QWienerCoupledFeedback(_ExpansionRoute, FeedbackRoute):
    """The exact optimum of coupled modes, by the matrix Riccati recursion on all of them."""

    name = CoupledFeedback.name
    base_class = CoupledFeedback
    _needs_all_modes = (
        '"feedback" needs all modes if they are coupled. Use a mesh on which they fit, or "cg" if '
        "noise.gamma = 0"
    )

    def estimate(self) -> ResourceEstimate:
        recursion = estimate_all_modes(self.system, self.settings)
        unknowns = self.system.space.size
        memory = recursion.memory + self._all_modes_bytes - dense_modes_bytes(unknowns)
        if unknowns <= _MAX_SMALL_COUPLED_UNKNOWNS:
            # No other route has an expected cost, so time does not decide.
            return ResourceEstimate(memory, seconds=0.0)
        return ResourceEstimate(memory, recursion.seconds)

    def law(self) -> FeedbackLaw:
        system = replace(self.system, q_wiener=None)
        return CoupledFeedback(system, self.settings, self.solvers).law()


class QWienerModalDescent(_ExpansionRoute):
    """A fixed number of gradient steps under multiplicative noise, on all modes."""

    method = ModalDescent.method
    name = ModalDescent.name
    exact_statistics = False
    base_class = ModalDescent
    _needs_all_modes = (
        '"gradient" needs all modes if noise.gamma ≠ 0. Use a mesh on which they fit, or "feedback"'
    )

    @property
    def _all_modes_bytes(self) -> float:
        per_mode = gradient.bytes_per_mode(self.system.steps, self.settings.iterations or 0)
        modes_on_all_ranks = self.settings.comm.size * self.system.space.size
        return super()._all_modes_bytes + per_mode * modes_on_all_ranks


class _QWienerArtificialIterates(QWienerRoute):
    """The paper's artificial iterates, path by path, with the process among a path's impulses."""

    exact_statistics = False

    def estimate(self) -> ResourceEstimate:
        # Given the process, the base counts the impulse problems of every path.
        pathwise = self.base_class(self.system, self.settings, self.solvers)
        return self._with_spectrum(pathwise.estimate())

    def solve(self) -> Engine:
        spectrum = self._spectrum()
        solver = ArtificialIterateSolver(self.system, self.settings, self.method)
        report = solver.report
        # That is the cost without the process.
        report.uncontrolled_cost = None

        def solve_path(increments: Array, white_noise: Array) -> Trajectory:
            return solver.solve_path(increments, spectrum.impulses(white_noise, report))

        return PathwiseQWienerEngine(spectrum, report, solve_path)


class QWienerConjugateGradients(_QWienerArtificialIterates):
    """Conjugate gradients on the artificial iterates of each path."""

    method = ConjugateGradients.method
    name = ConjugateGradients.name
    base_class = ConjugateGradients


class QWienerGradientDescent(_QWienerArtificialIterates):
    """The paper's gradient descent on the artificial iterates of each path."""

    method = GradientDescent.method
    name = GradientDescent.name
    base_class = GradientDescent


class QWienerTimeStepping(QWienerRoute):
    """The simulation of each path without control, for any coupling of the modes, σ and γ."""

    method = TimeStepping.method
    name = TimeStepping.name
    exact_statistics = False
    base_class = TimeStepping

    def applies(self) -> bool:
        """Take what `TimeStepping` does, and coupled modes unless all of them are asked for."""
        system = self.system
        may_avoid_all_modes = not system.plant.decouples and self.settings.modes != "dense"
        return super().applies() or (not system.control.exists and may_avoid_all_modes)

    def solve(self) -> Engine:
        return _time_stepping_engine(self._spectrum(), SolveReport())


def _time_stepping_engine(spectrum: Spectrum, report: SolveReport) -> Engine:
    return PathwiseQWienerEngine(spectrum, report, partial(uncontrolled_path, spectrum, report))


#: The routes for a problem with a Q-Wiener process, in the order of preference.
Q_WIENER_ROUTES: tuple[type[Route], ...] = (
    QWienerModalFeedback,
    QWienerCoupledFeedback,
    QWienerTimeStepping,
    QWienerConjugateGradients,
    QWienerGradientDescent,
    QWienerModalDescent,
)
