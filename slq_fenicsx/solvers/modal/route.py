"""The routes that work mode by mode: "feedback", and "gradient" under multiplicative noise."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime import limits
from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.runtime.memory import require_memory
from slq_fenicsx.solvers.artificial.curvature import ReferenceNorm
from slq_fenicsx.solvers.artificial.optimisers import divergence_error
from slq_fenicsx.solvers.basis import Basis
from slq_fenicsx.solvers.dense_eigensolver import dense_modes, dense_modes_bytes
from slq_fenicsx.solvers.engine import Engine, FeedbackLaw, SolveReport
from slq_fenicsx.solvers.modal import gradient
from slq_fenicsx.solvers.modal.adaptive import grow_krylov_basis
from slq_fenicsx.solvers.modal.additive import AdditiveEngine, GroupOptimum
from slq_fenicsx.solvers.modal.engine import ModalEngine
from slq_fenicsx.solvers.modal.estimator import ROUND_OFF_FLOOR, ErrorAccumulator
from slq_fenicsx.solvers.modal.full_order import full_order_mean, pathwise_engine
from slq_fenicsx.solvers.modal.impulse_responses import FLOPS_PER_MODE_STEP
from slq_fenicsx.solvers.modal.law import ModalLaw
from slq_fenicsx.solvers.modal.oscillators import DecoupledModes, PolicyFactory
from slq_fenicsx.solvers.modal.riccati import ModalRiccati, UncontrolledAdjoint, lipschitz_constant
from slq_fenicsx.solvers.modal.sizing import KrylovSizing
from slq_fenicsx.solvers.reduced import ReducedEngine
from slq_fenicsx.solvers.route import (
    SECONDS_PER_FLOP,
    FeedbackRoute,
    ResourceEstimate,
    Route,
    random_sigma_objections,
)
from slq_fenicsx.system.data import ProblemData
from slq_fenicsx.system.paths import simulate

# All modes are taken up to this many unknowns, and up to twice as many if a Krylov basis would
# be about as large as the whole space (empirical).
_MAX_DENSE_UNKNOWNS = 1200
# A target and a source with more shapes than this would make the Krylov blocks too wide.
_MAX_MEAN_SHAPES = 8
# Data are split into groups of about this many shapes, from one and a half groups on (empirical).
_SHAPES_PER_GROUP = 14
_MIN_SHAPES_TO_SPLIT = 1.5 * _SHAPES_PER_GROUP
# The gains, the data and a few paths take about this many numbers for each mode and step.
_NUMBERS_PER_MODE_AND_STEP = 12
# A symmetric eigendecomposition with eigenvectors takes about this many times n³ flops.
_EIGH_FLOPS = 9
# Smooth data and short steps can end a basis early. So where Krylov bases are compared with all
# modes, at most this many blocks count as certain (a heuristic).
_CERTAIN_BLOCKS = 70
# A basis is diagonalised several times as it grows, and may outgrow its expected size. That takes
# this many times as long as one eigenproblem of that size (empirical).
_GROWTH_OVERHEAD = 2
# A Chebyshev series has about 6N terms, and each takes about as long as three solves (empirical).
_SERIES_TERMS_PER_STEP = 6
_SOLVES_PER_SERIES_TERM = 3
# If not even a third of the expected basis fits into memory, the route counts as infeasible.
_MIN_BASIS_DIVISOR = 3


class _DataGroup(NamedTuple):
    """A part of the data that gets a Krylov basis of its own.

    Attributes:
        sigma_indices: The indices of the shapes of σ that belong to the group.
        sizing: The system with only these data, and the size model of its basis.
    """

    sigma_indices: Indices
    sizing: KrylovSizing


class _GroupModes(NamedTuple):
    """The modes that serve one group of the data.

    Attributes:
        oscillators: The group's problem in modal coordinates.
        basis: The mode shapes.
        sigma_indices: The indices of the shapes of σ that belong to the group.
        sigma_products: The modes' inner products with all shapes of σ, of shape (modes, shapes).
    """

    oscillators: DecoupledModes
    basis: Basis
    sigma_indices: Indices
    sigma_products: Array


class _ModalRoute(Route):
    """The common part of the modal routes: choosing, sizing and computing the modes."""

    def objections(self) -> Iterator[str]:
        return random_sigma_objections(self.system)

    @property
    def _bytes_per_mode(self) -> float:
        return 8.0 * _NUMBERS_PER_MODE_AND_STEP * (self.system.steps + 1)

    @property
    def _superposes(self) -> bool:
        """Whether parts of the data may be solved apart, and added up by an `AdditiveEngine`."""
        return not self.system.has_multiplicative_noise

    @property
    def _mean_has_many_shapes(self) -> bool:
        """Whether the mean is better solved at full order, apart from the Krylov bases."""
        data = self.system.data
        shapes = len(data.target.shapes) + len(data.source.shapes)
        return self._superposes and shapes > _MAX_MEAN_SHAPES

    def _data_group(self, sigma_indices: Indices, data: ProblemData) -> _DataGroup:
        # A mode also holds its products with all shapes of σ, and a sampler has a copy of them.
        bytes_per_mode = self._bytes_per_mode + 2 * 8 * len(self.system.data.noise.shapes)
        sizing = KrylovSizing(self.system.with_data(data), self.settings, bytes_per_mode)
        return _DataGroup(sigma_indices, sizing)

    @cached_property
    def _groups(self) -> list[_DataGroup]:
        """The parts of the data that get a Krylov basis each.

        The eigenproblem costs the cube of a basis, so under additive noise several small bases are
        faster than a large one. The first group has the data of the mean, unless they are many.
        """
        system = self.system
        noise = system.data.noise
        data = system.data.noise_only() if self._mean_has_many_shapes else system.data
        unsplit = [self._data_group(np.arange(len(noise.shapes)), data)]
        if (
            not self._superposes
            or not noise.is_separated
            or data.shape_count <= _MIN_SHAPES_TO_SPLIT
        ):
            return unsplit

        # Divide the list of all shapes evenly. Those of σ come last in it, and the shapes of one
        # noise component stay together, in the group of their first.
        group_count = round(data.shape_count / _SHAPES_PER_GROUP)
        first_shape_of_component = np.searchsorted(noise.component, noise.component)
        positions = data.shape_count - len(noise.shapes) + first_shape_of_component
        group_of_shape = positions * group_count // data.shape_count
        groups = []
        for number in np.union1d([0], group_of_shape):
            sigma_indices = np.flatnonzero(group_of_shape == number)
            other_data = data if number == 0 else data.noise_only()
            group_data = replace(other_data, noise=noise.restricted_to_shapes(sigma_indices))
            groups.append(self._data_group(sigma_indices, group_data))
        if any(group.sizing.may_exhaust_space for group in groups):
            return unsplit
        return groups

    @property
    def _dense_bytes(self) -> float:
        unknowns = self.system.space.size
        ranks = self.settings.comm.size
        replicated_per_mode = self._bytes_per_mode + 8 * unknowns
        return dense_modes_bytes(unknowns) + ranks * unknowns * replicated_per_mode

    @cached_property
    def _uses_all_modes(self) -> bool:
        """Whether the modes come from a dense eigendecomposition, and not from Krylov bases."""
        settings = self.settings
        if settings.modes == "dense":
            advice = 'use "krylov" or "auto", or raise solver.memory'
            require_memory(self._dense_bytes, settings.budget, "solver.modes", advice)
            return True
        if settings.modes == "krylov":
            return False
        krylov_size = sum(group.sizing.expected_size for group in self._groups)
        max_unknowns = max(_MAX_DENSE_UNKNOWNS, min(krylov_size, 2 * _MAX_DENSE_UNKNOWNS))
        is_faster = self.system.space.size <= max_unknowns or self._has_too_many_shapes_for_krylov
        return is_faster and self._dense_bytes <= settings.budget

    @property
    def _dense_seconds(self) -> float:
        return SECONDS_PER_FLOP * _EIGH_FLOPS * float(self.system.space.size) ** 3

    @property
    def _has_too_many_shapes_for_krylov(self) -> bool:
        """Whether the bases would have as many modes as the mesh, and take longer than all modes.

        The time includes that of the paths, which step every mode.
        """
        system = self.system
        unknowns = system.space.size
        sizings = [group.sizing for group in self._groups]
        certain_modes = sum(
            min(sizing.expected_size, _CERTAIN_BLOCKS * sizing.system.data.shape_count)
            for sizing in sizings
        )
        if certain_modes < unknowns or not system.data.noise.is_separated:
            return False
        path_flops_per_mode = system.steps * (FLOPS_PER_MODE_STEP + 2 * system.data.shape_count)
        extra_mode_paths = (certain_modes - unknowns) * (self.settings.paths or 1)
        extra_path_seconds = SECONDS_PER_FLOP * path_flops_per_mode * extra_mode_paths
        krylov_seconds = _GROWTH_OVERHEAD * self._krylov_seconds(sizings) + extra_path_seconds
        return self._dense_seconds < krylov_seconds

    def estimate(self) -> ResourceEstimate:
        if self._uses_all_modes:
            is_small = self.system.space.size <= 2 * _MAX_DENSE_UNKNOWNS
            return ResourceEstimate(self._dense_bytes, 0.0 if is_small else self._dense_seconds)
        sizings = [group.sizing for group in self._groups]
        seconds = self._krylov_seconds(sizings)
        expected_bytes = sum(sizing.bytes(sizing.expected_size) for sizing in sizings)
        memory = self.solvers.factor_bytes + min(expected_bytes, self.settings.budget)
        return ResourceEstimate(memory, seconds)

    def _krylov_seconds(self, sizings: list[KrylovSizing]) -> float:
        """Predict the time that the route takes when it does not use all modes."""
        system = self.system
        solve_seconds = self.solvers.solve_seconds
        if not system.data.noise.is_separated:
            # There is no basis then, but for each path a Chebyshev series on N shapes.
            solves_per_path = _SOLVES_PER_SERIES_TERM * _SERIES_TERMS_PER_STEP * system.steps**2
            return solves_per_path * (self.settings.paths or 1) * solve_seconds
        least_bytes = sum(
            sizing.bytes(sizing.expected_size / _MIN_BASIS_DIVISOR) for sizing in sizings
        )
        if least_bytes > self.settings.budget:
            return float("inf")
        sizes = np.array([sizing.expected_size for sizing in sizings], dtype=float)
        dense_seconds = SECONDS_PER_FLOP * sizes**2 * (system.space.size + _EIGH_FLOPS * sizes)
        return float(np.sum(sizes * solve_seconds + dense_seconds))

    def _find_modes(
        self, policy_factory_for: Callable[[Array], PolicyFactory], report: SolveReport
    ) -> Iterator[_GroupModes]:
        """Yield the modes of each group, and record their number and their error in the report.

        `policy_factory_for` defines the paths that must be accurate; see `grow_krylov_basis`.
        """
        if self._uses_all_modes:
            yield self._all_modes(report)
        else:
            yield from self._krylov_modes(policy_factory_for, report)

    def _all_modes(self, report: SolveReport) -> _GroupModes:
        system = self.system
        modes = dense_modes(system.dynamics)
        coordinates = modes.coordinates(system.data.shapes)
        oscillators = DecoupledModes(system, modes.eigenvalues, coordinates)
        report.modes = len(modes.basis)
        return _GroupModes(
            oscillators=oscillators,
            basis=modes.basis,
            sigma_indices=np.arange(len(system.data.noise.shapes)),
            sigma_products=oscillators.system.data.noise.shapes.T,
        )

    def _krylov_modes(
        self, policy_factory_for: Callable[[Array], PolicyFactory], report: SolveReport
    ) -> Iterator[_GroupModes]:
        groups = self._groups
        sigma_shapes = self.system.data.noise.shapes
        is_split = len(groups) > 1
        # A single group needs no products with the shapes of others.
        loads = self.system.body.mass(sigma_shapes if is_split else sigma_shapes[:0])
        budget = self.settings.budget / len(groups)
        accumulator = ErrorAccumulator(len(groups))
        for sigma_indices, sizing in groups:
            projection = grow_krylov_basis(sizing, budget, policy_factory_for, loads, accumulator)
            modes = projection.modes
            report.modes = (report.modes or 0) + len(modes.basis)
            report.error = accumulator.total_error
            report.shortfall = self._shortfall(report.error, report.modes)

            oscillators = DecoupledModes(
                sizing.system, modes.eigenvalues, projection.data_coordinates
            )
            if is_split:
                sigma_products = projection.load_products
            else:
                sigma_products = np.empty((len(modes.basis), len(sigma_indices)))
            # The group's own shapes take their Lanczos coordinates: the basis is not orthogonal
            # enough for inner products to give those.
            sigma_products[:, sigma_indices] = oscillators.system.data.noise.shapes.T
            yield _GroupModes(oscillators, modes.basis, sigma_indices, sigma_products)

    def _shortfall(self, error: float, modes: int) -> str | None:
        """Return why the Krylov bases have not met the tolerance, or None if they have."""
        if error > max(self.settings.tolerance, ROUND_OFF_FLOOR):
            return self.settings.out_of_memory_message(modes)
        if error > self.settings.tolerance:
            return "raise solver.tolerance above the rounding errors"
        return None


class ModalFeedback(_ModalRoute, FeedbackRoute):
    """The exact optimum of a problem that decouples, by a Riccati recursion for each mode."""

    name = "Riccati recursion for each mode"

    def applies(self) -> bool:
        return self.system.plant.decouples

    def law(self) -> FeedbackLaw:
        return ModalLaw(self.system, self.settings, dense=self._uses_all_modes)

    @property
    def _measured_policy(self) -> PolicyFactory:
        """The policy whose paths a Krylov basis must get right.

        The cross terms between groups in a path's cost need the adjoint state on the mesh. A
        control is a multiple of it, but without one it must be measured in its own right.
        """
        if self.system.control.exists or len(self._groups) == 1:
            return ModalRiccati
        return UncontrolledAdjoint

    def solve(self) -> Engine:
        system = self.system
        if not system.data.noise.is_separated:
            return pathwise_engine(system, self.settings, dense=self._uses_all_modes)

        report = SolveReport()
        optima = []
        uncontrolled_cost = 0.0
        for group in self._find_modes(lambda eigenvalues: self._measured_policy, report):
            policy = ModalRiccati(group.oscillators)
            optima.append(
                GroupOptimum(policy, group.basis, group.sigma_indices, group.sigma_products)
            )
            uncontrolled_cost += ModalRiccati(group.oscillators, alpha=np.inf).expected_cost()
        expected_cost = sum(optimum.policy.expected_cost() for optimum in optima)

        mean = None
        if self._mean_has_many_shapes and not self._uses_all_modes:
            mean = full_order_mean(system, self.settings, report)
            expected_cost += mean.cost(system)
            uncontrolled_cost += simulate(system).cost(system)
        if not system.data.noise.is_random:
            report.expected_cost = expected_cost
            report.uncontrolled_cost = uncontrolled_cost

        if not self._superposes:
            (optimum,) = optima
            return ModalEngine(system, report, optimum.policy, optimum.basis)
        return AdditiveEngine(system, report, optima, mean, self.settings.budget)


class ModalDescent(_ModalRoute):
    """A fixed number of gradient steps under multiplicative noise, for a problem that decouples."""

    method = "gradient"
    name = "the paper's Algorithm 5.1"
    exact_statistics = False

    def applies(self) -> bool:
        return self.system.has_multiplicative_noise

    def objections(self) -> Iterator[str]:
        if not self.system.plant.decouples:
            yield (
                'solver.method: with noise.gamma ≠ 0, "gradient" needs modes that decouple: no '
                'region, actuator, absorbing boundary or varying damping; use "feedback"'
            )
            return
        limit = limits.MULTIPLICATIVE_GRADIENT_ITERATIONS
        iterations = self.settings.iterations
        if iterations is None or iterations > limit:
            yield (
                f'solver.iterations: with noise.gamma ≠ 0, "gradient" needs a count of at most '
                f'{limit}, since its cost grows as the cube; "feedback" gives the optimum itself'
            )
        yield from super().objections()

    @property
    def _iterations(self) -> int:
        return self.settings.iterations or 0

    @property
    def _bytes_per_mode(self) -> float:
        iterate_bytes = gradient.bytes_per_mode(self.system.steps, self._iterations)
        return super()._bytes_per_mode + iterate_bytes

    def _kappa(self, eigenvalues: Array) -> float:
        """Return the inverse step size for these modes, and refuse one that would diverge."""
        lipschitz = lipschitz_constant(DecoupledModes(self.system, eigenvalues))
        kappa = self.settings.kappa or lipschitz
        if kappa < lipschitz / 2:
            raise divergence_error(kappa, lipschitz)
        return kappa

    def _policy_factory(self, eigenvalues: Array) -> PolicyFactory:
        kappa = self._kappa(eigenvalues)
        return partial(gradient.ModalGradient, kappa=kappa, iterations=self._iterations)

    def solve(self) -> Engine:
        system = self.system
        report = SolveReport(iterations=self._iterations)
        # Multiplicative noise never splits the data into groups.
        (group,) = self._find_modes(self._policy_factory, report)
        eigenvalues = group.oscillators.system.body.stiffness.diagonal()
        report.kappa = self._kappa(eigenvalues)
        policy = gradient.ModalGradient(group.oscillators, report.kappa, self._iterations)

        summary = policy.summary()
        report.cost_history = summary.cost_history.tolist()
        report.uncontrolled_cost = report.cost_history[0]
        report.expected_cost = report.cost_history[-1]
        report.error = max(report.error, summary.relative_error_bound(ReferenceNorm(system)))
        return ReducedEngine(system, report, policy, states=group.basis, controls=group.basis)
