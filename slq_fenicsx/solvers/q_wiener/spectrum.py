"""Functions of the operator M⁻¹K, applied to white noise, which has every mode in it.

The lowest modes are computed and treated exactly. On the *remainder*, which is all other modes, a
function is a Chebyshev series in the resolvent. Removing the lowest modes (deflation) keeps the
series away from λ = 0, where a covariance such as 1/λ is singular, and from the jump of a
covariance that is truncated. It also removes most of the variance of a stochastic trace estimate.
On a small mesh all modes are computed, and there is no remainder.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from slq_fenicsx.linalg.krylov import KrylovSpace, KrylovStorage
from slq_fenicsx.linalg.matrix import Solve
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.solvers.dense_eigensolver import dense_modes
from slq_fenicsx.solvers.eigenpairs import rigid_mode_count
from slq_fenicsx.solvers.engine import SolveReport
from slq_fenicsx.solvers.lanczos_eigensolver import first_elastic_mode, lowest_modes
from slq_fenicsx.solvers.modal.chebyshev import ChebyshevSeries
from slq_fenicsx.solvers.modal.oscillators import Response
from slq_fenicsx.solvers.modal.resolvent import Resolvent, chebyshev_coefficients, tail_sums
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.system.q_wiener import QWienerProcess
from slq_fenicsx.system.system import System

#: The seed of all white noise that a solver draws for itself. It is fixed, so that no result
#: depends on the user's seed, and is far from the small numbers that users choose.
SOLVER_SEED = 20251028
#: While the lowest modes are computed, each takes the memory of about this many fields.
FIELDS_PER_MODE = 8

# So many modes are deflated. In 2D that leaves a standard error of 0.5% in the trace for white
# noise after some 30 random vectors (empirical).
_DEFLATED_MODES = 100
# If memory is short they are fewer, but at least this many.
_MIN_DEFLATED_MODES = 16
# They are doubled until they include any jump of the covariance, but not beyond this number, where
# the eigensolver would take longer than all else.
_MAX_DEFLATED_MODES = 800
# So many more are computed, and the spectrum is cut at the widest gap among those.
_EXTRA_MODES = 8
# An error in a mode is amplified by the phase that the mode turns through. So the eigensolver's
# residual is this fraction of the tolerance, within the following range.
_RESIDUAL_FRACTION = 1e-3
_RESIDUAL_RANGE = (1e-13, 1e-7)
# The remainder's interval starts this fraction below its lowest eigenvalue, for round-off.
_LOWER_MARGIN = 1e-6
# It ends at this multiple of the highest Ritz value after so many Lanczos steps from a random
# start. By Kuczyński and Woźniakowski's bound, that fails with a probability below 10⁻¹¹ √unknowns.
_UPPER_MARGIN = 1.05
_LANCZOS_STEPS = 60
# The covariance is inspected at this many points of the interval.
_INSPECTED_POINTS = 2**16
# It counts as smooth if a series of at most this degree follows it to this fraction of the
# tolerance, or to the round-off of that test.
_MAX_COVARIANCE_DEGREE = 4096
_COVARIANCE_TOLERANCE_FRACTION = 0.1
_COVARIANCE_ROUND_OFF = 1e-12
# An eigenvalue that is extrapolated by Weyl's law may be too low by up to this factor (empirical).
_WEYL_MARGIN = 1.5


class NeedsAllModes(InputError):
    """A covariance may be valid at every eigenvalue, but no series can follow it between them."""


@dataclass(frozen=True)
class Remainder:
    """The modes above those that were computed.

    Attributes:
        resolvent: The resolvent on these modes.
        mass_solve: The solver for M.
        covariance_degree: The degree of the series that follows √Q on them.
    """

    resolvent: Resolvent
    mass_solve: Solve
    covariance_degree: int

    def fields(self, loads: Array) -> Array:
        """Return the part of M⁻¹b in these modes, for each load b."""
        return self.resolvent.project(self.mass_solve(loads))


@dataclass(frozen=True)
class Spectrum:
    """The modes of a system with a Q-Wiener process: those that are known, and the remainder.

    Attributes:
        system: The system.
        settings: The options of the solve.
        eigenvalues: λ of the known modes.
        shapes: Those modes, as a block.
        remainder: The other modes, or None if there are none.
    """

    system: System
    settings: Settings
    eigenvalues: Array
    shapes: Array
    remainder: Remainder | None = None

    @classmethod
    def complete(cls, system: System, settings: Settings) -> "Spectrum":
        """Compute all modes, and check the covariance at their eigenvalues. Collective."""
        modes = dense_modes(system.dynamics)
        q_wiener_of(system).covariance(modes.eigenvalues)
        # The dense eigensolver does not rotate its basis.
        return cls(system, settings, modes.eigenvalues, modes.basis.fields)

    @classmethod
    def deflated(cls, system: System, settings: Settings) -> "Spectrum":
        """Compute the lowest modes, up to where the covariance is smooth. Collective.

        Raises:
            InputError: If the covariance is invalid on the spectrum.
            NeedsAllModes: If it is not smooth above the modes that can be computed, or is invalid
                just above the spectrum.
        """
        count = deflated_mode_count(system, settings)
        max_count = _affordable_modes(system, settings, _MAX_DEFLATED_MODES)
        if 2 * count >= system.space.size:
            return cls.complete(system, settings)
        mass_solve = system.body.solver(1.0, 0.0)
        highest_ritz_value = _highest_ritz_value(system, mass_solve)
        highest = _UPPER_MARGIN * highest_ritz_value
        _check_margin(q_wiener_of(system), highest_ritz_value, highest)
        on_all_modes = Resolvent.of_time_step(system.dynamics)

        def resolvent_above(lowest: float) -> Resolvent:
            lower = on_all_modes.value_at(highest)
            return replace(on_all_modes, lower=lower, upper=on_all_modes.value_at(lowest))

        while 2 * count < system.space.size:
            eigenvalues, shapes, next_eigenvalue = _modes_below_gap(system, settings, count)
            known = cls(system, settings, eigenvalues, shapes)
            resolvent = resolvent_above((1 - _LOWER_MARGIN) * next_eigenvalue)
            degree = known._covariance_degree(resolvent)
            if degree <= _MAX_COVARIANCE_DEGREE:
                resolvent = replace(resolvent, project=known._projection_on_remainder())
                return replace(known, remainder=Remainder(resolvent, mass_solve, degree))

            reach = _WEYL_MARGIN * _extrapolated_eigenvalue(system, eigenvalues, max_count)
            is_out_of_reach = (
                reach < highest
                and known._covariance_degree(resolvent_above(reach)) > _MAX_COVARIANCE_DEGREE
            )
            if count >= max_count or is_out_of_reach:
                raise NeedsAllModes(
                    f"noise.covariance: has a jump, a kink or a sharp peak above the lowest "
                    f"{max_count} modes, which cannot be followed without computing all modes; "
                    'make it smooth there, or set solver.modes = "dense"'
                )
            count = min(2 * count, max_count)
        return cls.complete(system, settings)

    @property
    def process(self) -> QWienerProcess:
        """The Q-Wiener process."""
        return q_wiener_of(self.system)

    def coordinates(self, loads: Array) -> Array:
        """Return φᵀb for each load b along the last axis and each known mode φ. Collective."""
        return self.system.space.sum_over_ranks(loads @ self.shapes.T)

    def apply(self, loads: Array, response: Response, report: SolveReport) -> Array:
        """Apply a response to the fields M⁻¹b of some loads, and report its error. Collective.

        The result has the shape (quantities, rows, unknowns).
        """
        result = response(self.eigenvalues, self.coordinates(loads)) @ self.shapes
        remainder = self.remainder
        if remainder is None:
            return result
        series = ChebyshevSeries(
            self.system,
            self.settings,
            self.settings.tolerance,
            remainder.resolvent,
            min_nodes=2 * remainder.covariance_degree,
        )
        report.add_series_error(series.add_to(result, remainder.fields(loads), response))
        return result

    def impulses(self, loads: Array, report: SolveReport) -> Array:
        """Return the impulses Q^½ M⁻¹b of white-noise loads, and report their error. Collective.

        A time step passes an impulse through the resolvent A, which damps the highest modes. So
        the series is that of AQ^½, whose error is the one that matters, and A is then undone.
        """
        amplitudes = self.process.amplitudes
        result = (amplitudes(self.eigenvalues) * self.coordinates(loads)) @ self.shapes
        remainder = self.remainder
        if remainder is None:
            return result
        body = self.system.body
        resolvent = remainder.resolvent
        fields = remainder.fields(loads)
        coefficients = _damped_amplitude_series(self.process, resolvent)
        damped_known = resolvent.solve(body.mass(result))
        tails = np.sqrt(body.mass.squared_norms(fields).sum()) * tail_sums(coefficients)
        tolerance = _COVARIANCE_TOLERANCE_FRACTION * self.settings.tolerance

        damped = np.zeros_like(fields)
        error = 0.0
        terms = zip(coefficients[:-1], tails[1:], resolvent.polynomials_times(fields), strict=False)
        for degree, (coefficient, tail, polynomial) in enumerate(terms):
            damped += coefficient * polynomial
            if degree < remainder.covariance_degree:
                continue
            norm = np.sqrt(body.mass.squared_norms(damped_known + damped).sum())
            error = tail / norm if tail else 0.0
            if error <= max(tolerance, _COVARIANCE_ROUND_OFF) or degree >= _MAX_COVARIANCE_DEGREE:
                break
        result += damped + remainder.mass_solve(body.stiffness(damped)) / resolvent.shift
        report.add_series_error(float(error))
        return result

    def _projection_on_remainder(self) -> Callable[[Array], Array]:
        """Return the function that removes the known modes from a block, in place."""
        space = self.system.space
        shapes = self.shapes
        mass_times_shapes = self.system.body.mass(shapes)

        def project(block: Array) -> Array:
            block -= space.sum_over_ranks(block @ mass_times_shapes.T) @ shapes
            return block

        return project

    def _covariance_degree(self, resolvent: Resolvent) -> int:
        """Return the degree that the series of AQ^½ needs on the interval of a resolvent."""
        coefficients = _damped_amplitude_series(self.process, resolvent)
        values = 1 / (1 + self.eigenvalues / resolvent.shift)
        in_known_modes = np.linalg.norm(values * self.process.amplitudes(self.eigenvalues))
        # An error counts for nothing if it is small beside the series or beside the known modes.
        tails = tail_sums(coefficients)
        scale = max(tails[0], in_known_modes / np.sqrt(self.system.space.size))
        tolerance = _COVARIANCE_TOLERANCE_FRACTION * self.settings.tolerance
        degree = np.count_nonzero(tails[1:] > max(tolerance, _COVARIANCE_ROUND_OFF) * scale)
        # Ranks may round differently, but must all decide alike.
        return int(self.settings.comm.bcast(degree))


def q_wiener_of(system: System) -> QWienerProcess:
    """Return the Q-Wiener process of a system that has one."""
    assert system.q_wiener is not None
    return system.q_wiener


def deflated_mode_count(system: System, settings: Settings) -> int:
    """Return the number of modes that are deflated if the covariance is smooth."""
    return _affordable_modes(system, settings, _DEFLATED_MODES)


def is_valid_across_spectrum(system: System) -> bool:
    """Tell whether the covariance is valid between the ends of the spectrum, which is quick.

    Raises:
        InputError: If it is not valid at 0, and the body has rigid-body modes.
    """
    body = system.body
    covariance = q_wiener_of(system).covariance
    lowest = first_elastic_mode(body).eigenvalues
    if lowest[0] == 0:
        covariance(lowest[:1])
    if lowest[-1] == 0:
        return True
    highest = _UPPER_MARGIN * _highest_ritz_value(system, body.solver(1.0, 0.0))
    try:
        covariance(np.geomspace(lowest[-1], highest, _INSPECTED_POINTS))
    except InputError:
        return False
    return True


def _check_margin(process: QWienerProcess, highest_ritz_value: float, upper_bound: float) -> None:
    """Refuse a covariance that is invalid in the interval that holds the highest eigenvalue."""
    process.covariance(np.array([highest_ritz_value]))
    try:
        process.covariance(np.linspace(highest_ritz_value, upper_bound, _INSPECTED_POINTS))
    except InputError:
        raise NeedsAllModes(
            f"noise.covariance: is negative or not finite below lambda = {upper_bound:.6g}, which "
            f"bounds the highest eigenvalue, of about {highest_ritz_value:.6g}; make it valid up "
            'to that bound, or set solver.modes = "dense"'
        ) from None


def _affordable_modes(system: System, settings: Settings, wanted: int) -> int:
    """Return how many of the wanted modes fit into half of the memory budget, with rigid ones."""
    fitting = int(settings.budget / 2 / (8 * FIELDS_PER_MODE * system.space.size))
    return rigid_mode_count(system.body) + max(_MIN_DEFLATED_MODES, min(wanted, fitting))


def _modes_below_gap(system: System, settings: Settings, count: int) -> tuple[Array, Array, float]:
    """Return the eigenvalues and shapes of at least `count` modes, and the next eigenvalue.

    The modes end at a gap, so that they span the same space however they were computed.
    """
    modes = lowest_modes(
        system.body,
        count + _EXTRA_MODES,
        residual=float(np.clip(_RESIDUAL_FRACTION * settings.tolerance, *_RESIDUAL_RANGE)),
        monitor=lambda size: settings.report_progress(Progress("lowest modes", size)),
    )
    eigenvalues = modes.eigenvalues
    kept = count + int(np.diff(eigenvalues[count - 1 :]).argmax())
    return eigenvalues[:kept], modes.shapes[:kept], float(eigenvalues[kept])


def _extrapolated_eigenvalue(system: System, eigenvalues: Array, count: int) -> float:
    """Predict eigenvalue number `count` from lower ones, as a power of its number (Weyl's law)."""
    elastic = eigenvalues[rigid_mode_count(system.body) :]
    exponent = np.log2(elastic[-1] / elastic[len(elastic) // 2 - 1])
    return float(elastic[-1] * (count / len(elastic)) ** exponent)


def _highest_ritz_value(system: System, mass_solve: Solve) -> float:
    """Approximate the highest eigenvalue from below, by the Lanczos process for M⁻¹K."""
    body = system.body
    (load,) = q_wiener_of(system).white_noise(SOLVER_SEED, [0], 1)
    storage = KrylovStorage(body.space.zeros(0), np.zeros(0, dtype=int), reorthogonalise=False)

    def operator_times_inverse_mass(loads: Array) -> Array:
        # The scale keeps squares within floating point.
        return mass_solve(body.stiffness(mass_solve(loads))) / body.typical_eigenvalue

    krylov = KrylovSpace(
        body.mass, operator_times_inverse_mass, mass_solve(load), _LANCZOS_STEPS + 1, storage
    )
    while krylov.can_grow:
        krylov.expand()
    return float(body.typical_eigenvalue * krylov.ritz_pairs().values[-1])


def _damped_amplitude_series(process: QWienerProcess, resolvent: Resolvent) -> Array:
    """Return the Chebyshev coefficients of s√Q on the interval of a resolvent. Collective."""
    eigenvalues = resolvent.eigenvalues_at_nodes(_INSPECTED_POINTS)
    samples = process.amplitudes(eigenvalues) / (1 + eigenvalues / resolvent.shift)
    return chebyshev_coefficients(samples, axis=0)
