"""One controller in the loop with one plant: its poles, its exact cost and its sensitivity."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Complex, Indices, Mask
from slq_fenicsx.signals.lti import LTISystem
from slq_fenicsx.synthesis.analysis.performance import Performance
from slq_fenicsx.synthesis.frequency.grids import aliased_poles, graded_points, upper_estimates
from slq_fenicsx.synthesis.frequency.stacks import (
    phase_steps,
    sensitivity_and_determinant,
    spectral_norms,
)
from slq_fenicsx.synthesis.lqg.lyapunov import lyapunov_correction, solve_lyapunov
from slq_fenicsx.synthesis.reduction.statespace import Covariances, StateSpace

# A pole this near the unit circle is on it, for all that round-off can tell.
_ON_UNIT_CIRCLE = 1e-12
# A mode whose loop gain at resonance is less than this leaves no trace in the sensitivity.
_NEGLIGIBLE_LOOP_GAIN = 1e-5
# The highest few local maxima of ‖S‖ get six more points between their neighbours, in each of some
# rounds. Each round makes the spacing 3.5 times finer, and so the error of a maximum 12 times.
_REFINED_MAXIMA = 12
_POINTS_PER_MAXIMUM = 6
_REFINEMENTS = 3
# So does any other that could exceed the highest by this fraction, as tuning levels many of them.
_PEAK_TOLERANCE = 1e-4
# After a larger step of its phase, it is in doubt which way det(I − KG) went round the origin.
_MAX_PHASE_STEP = 2.0
# The grid runs from this factor below the slowest pole to this one above the fastest.
_BELOW_SLOWEST_POLE = 1e3
_ABOVE_FASTEST_POLE = 30
# Its points are 5% apart, which resolves any pole that is not lightly damped.
_POINTS_PER_E_FOLD = 20
# With samples, this many further points for each π of the phase lag that the delay causes.
_POINTS_PER_HALF_TURN = 16
# A user's controller may have poles at zero and on the axis. The grid treats them as if they were
# this far from zero, relative to the first mode, or had this damping ratio.
_SLOWEST_POLE = 1e-12
_LEAST_DAMPING_RATIO = 1e-9


class FrequencyResponses(NamedTuple):
    """The controller K, the plant G, S = (I − KG)⁻¹ and det(I − KG), at some frequencies."""

    K: Complex
    G: Complex
    S: Complex
    determinants: Complex


class SensitivityCurve(NamedTuple):
    """‖S‖, G and det(I − KG) at some angular frequencies."""

    omegas: Array
    norms: Array
    G: Complex
    determinants: Complex

    @property
    def half_turns(self) -> float:
        """The change of arg det(I − KG) in units of π. It jumps as a pole crosses the axis.

        It is NaN if the frequencies are too far apart to tell.
        """
        steps = phase_steps(self.determinants)
        return float(steps.sum() / np.pi) if np.abs(steps).max() < _MAX_PHASE_STEP else np.nan

    def select(self, chosen: Mask | Indices) -> "SensitivityCurve":
        return SensitivityCurve(*(values[chosen] for values in self))

    def merge(self, other: "SensitivityCurve") -> "SensitivityCurve":
        """The points of both curves, in ascending order and without repeats."""
        joined = SensitivityCurve(*map(np.concatenate, zip(self, other, strict=True)))
        _, order = np.unique(joined.omegas, return_index=True)
        return joined.select(order)


class _LoopMatrices(NamedTuple):
    """The closed loop's A, the covariance W of its noise, and the control that acts on the plant.

    That control is `state_to_control` times the loop's state, plus `noise_to_control` times the
    readings' noise.
    """

    A: Array
    W: Array
    state_to_control: Array
    noise_to_control: Array


class ClosedLoop:
    """A plant under u = K y, in normalised units.

    Its state is that of the plant, then that of the controller, then the controls in the delay.
    """

    def __init__(self, system: StateSpace, controller: LTISystem) -> None:
        self.system = system
        self.controller = controller

    def with_factor(self, factor: float) -> "ClosedLoop":
        """The loop on the plant whose natural frequencies are the nominal ones times a factor."""
        if factor == self.system.factor:
            return self
        system = StateSpace(self.system.plant, self.system.timing, factor)
        return ClosedLoop(system, self.controller)

    @cached_property
    def poles(self) -> Complex:
        """The poles in continuous time, with a sample time too."""
        z = self._discrete_poles
        shift = self.system.cayley_shift
        if shift is None:
            return _continuous_poles(z, self.system.timing.sample_time)
        return shift * (z + 1) / np.where(z == 1, _ON_UNIT_CIRCLE, z - 1)

    @property
    def controller_poles(self) -> Complex:
        """The controller's own poles in continuous time."""
        return _continuous_poles(self.controller.poles, self.system.timing.sample_time)

    @property
    def undecaying_poles(self) -> Complex:
        """The poles on the imaginary axis or to its right."""
        return self.poles[np.abs(self._discrete_poles) > 1 - _ON_UNIT_CIRCLE]

    @property
    def is_stable(self) -> bool:
        return not len(self.undecaying_poles)

    @property
    def diverges(self) -> bool:
        """Whether a pole lies to the right of the axis. If one lies on it, the loop is marginal."""
        return bool(np.abs(self._discrete_poles).max() > 1 + _ON_UNIT_CIRCLE)

    @cached_property
    def covariance(self) -> Array | None:
        """The stationary covariance of the state, or None if there is none."""
        return solve_lyapunov(self._matrices.A, self._matrices.W, self.system.cayley_shift)

    @property
    def cost(self) -> float:
        """The cost per unit of time, which is infinite if there is no stationary state."""
        return self.performance(goals=()).cost

    def performance(self, goals: Iterable[int] | None = None) -> Performance:
        """The stationary figures. If `goals` has the numbers of some, the others get the RMS 0."""
        if self.covariance is None:
            return Performance.infinite(self.system.plant)
        return self._performance(self.covariance, goals)

    def refined_performance(self) -> tuple[Performance, float]:
        """The figures after a step of iterative refinement, and their relative change by it."""
        plant = self.system.plant
        first = self.performance()
        if self.covariance is None:
            return first, np.inf
        A = self._matrices.A
        W = self._matrices.W
        correction = lyapunov_correction(A, W, self.system.cayley_shift, self.covariance)
        if correction is None:
            return first, np.inf
        refined = self._performance(self.covariance + correction, goals=None)
        return refined, refined.relative_distance(first, plant)

    def controller_response(self, omegas: Array) -> Complex:
        """K, shaped (frequencies, actuators, sensors)."""
        return self.controller.response(self.system.frequency_points(omegas))

    def frequency_responses(self, omegas: Array) -> FrequencyResponses:
        K = self.controller_response(omegas)
        G = self.system.frequency_response(omegas)
        S, determinants = sensitivity_and_determinant(K, G)
        return FrequencyResponses(K, G, S, determinants)

    def frequency_grid(
        self, with_closed_loop_poles: bool = False, sensor_gains: Array | None = None
    ) -> Array:
        """Angular frequencies that resolve the poles of the plant and of the controller.

        Args:
            with_closed_loop_poles: Whether to resolve the loop's poles too, which is costly.
            sensor_gains: The controller's largest gain from each sensor. If it is given, modes with
                a negligible loop gain are left out.
        """
        h, delay = self.system.timing
        first_mode = self.system.plant.omegas[0]
        groups = [self._relevant_plant_poles(sensor_gains), self.controller_poles]
        if with_closed_loop_poles:
            groups.append(self.poles)
        poles = aliased_poles(np.concatenate(groups), h)
        slowest = np.abs(poles).min(initial=first_mode)
        fastest = np.abs(poles).max(initial=10 * first_mode)
        low = max(slowest / _BELOW_SLOWEST_POLE, _SLOWEST_POLE * first_mode)
        high = np.pi / h if h else _ABOVE_FASTEST_POLE * fastest
        least_widths = _LEAST_DAMPING_RATIO * poles.real + _SLOWEST_POLE * first_mode
        widths = np.maximum(poles.imag, least_widths)
        omegas = [
            np.geomspace(low, high, int(_POINTS_PER_E_FOLD * np.log(high / low)) + 2),
            # Beyond an eighth of a pole's frequency, those points are as close as these.
            graded_points(poles.real, widths, poles.real / 8, relative_spacing=0.5),
        ]
        if h:
            omegas.append(np.linspace(low, high, _POINTS_PER_HALF_TURN * (delay + 1)))
        return np.unique(np.concatenate(omegas).clip(low, high))

    def sensitivity(
        self, with_closed_loop_poles: bool, sensor_gains: Array | None = None
    ) -> SensitivityCurve:
        """‖S‖ on the `frequency_grid` with these arguments, refined towards its highest maxima."""
        curve = self._sensitivity_at(self.frequency_grid(with_closed_loop_poles, sensor_gains))
        for _ in range(_REFINEMENTS):
            norms = curve.norms
            maxima = 1 + np.flatnonzero((norms[1:-1] >= norms[:-2]) & (norms[1:-1] > norms[2:]))
            maxima = maxima[np.argsort(-norms[maxima])]
            may_be_highest = upper_estimates(norms)[maxima] > (1 + _PEAK_TOLERANCE) * norms.max()
            highest = maxima[may_be_highest | (np.arange(len(maxima)) < _REFINED_MAXIMA)]
            if not len(highest):
                break
            before = curve.omegas[highest - 1]
            after = curve.omegas[highest + 1]
            between = np.linspace(before, after, _POINTS_PER_MAXIMUM + 2)[1:-1].ravel()
            curve = curve.merge(self._sensitivity_at(between))
        return curve

    @cached_property
    def _matrices(self) -> _LoopMatrices:
        system = self.system
        A, B, C, D = self.controller
        plant_states, actuators = system.B.shape
        sensors = B.shape[1]
        # Each signal is a matrix that acts on the loop's state, followed by the readings' noise.
        ends = np.cumsum([plant_states, len(A), *[actuators] * system.timing.delay])
        states = ends[-1]
        identity = np.eye(states + sensors)
        plant_state, controller_state, *delayed, reading_noise = np.split(identity, ends)
        readings = system.C @ plant_state + reading_noise
        # The oldest control in the delay line acts, and the others move up by one.
        queue = [*delayed, C @ controller_state + D @ readings]
        acting = queue.pop(0)

        padded_A = np.pad(system.A, ((0, 0), (0, len(identity) - plant_states)))
        rows = [padded_A + system.B @ acting, A @ controller_state + B @ readings, *queue]
        loop_A, noise_input = np.hsplit(np.vstack(rows), [states])
        W = system.reading_noise * noise_input @ noise_input.T
        W[:plant_states, :plant_states] += system.W
        return _LoopMatrices(loop_A, W, *np.hsplit(acting, [states]))

    @cached_property
    def _discrete_poles(self) -> Complex:
        """The poles in z. In continuous time, the Cayley transform keeps the slow ones' digits."""
        A = self._matrices.A
        shift = self.system.cayley_shift
        if shift is not None:
            A = np.eye(len(A)) + 2 * shift * np.linalg.inv(A - shift * np.eye(len(A)))
        return np.linalg.eigvals(A).astype(complex)

    def _performance(self, covariance: Array, goals: Iterable[int] | None) -> Performance:
        system = self.system
        plant = system.plant
        gain = self._matrices.state_to_control
        feedthrough = self._matrices.noise_to_control
        plant_states = slice(len(system.A))
        from_noise = system.reading_noise * feedthrough @ feedthrough.T
        covariances = Covariances(
            state=covariance[plant_states, plant_states],
            cross=covariance[plant_states] @ gain.T,
            control=gain @ covariance @ gain.T + from_noise,
        )
        effort = plant.alpha * np.trace(covariances.control)
        scaling = plant.control_scaling
        control_squares = np.diag(scaling @ covariances.control @ scaling.T)
        goal_squares = np.zeros(len(plant.channels.goals))
        for goal in range(len(goal_squares)) if goals is None else goals:
            goal_squares[goal] = system.quadratic_form(goal).expectation(covariances)
        return Performance(
            cost=float(system.quadratic_form().expectation(covariances) + effort) / 2,
            actuator_rms=np.sqrt(control_squares.clip(min=0.0)),
            goal_rms=np.sqrt(goal_squares.clip(min=0.0)),
        )

    def _relevant_plant_poles(self, sensor_gains: Array | None) -> Complex:
        """The filters' poles, and the modes whose loop gain at resonance may not be negligible."""
        poles = self.system.poles
        if sensor_gains is None:
            return poles
        A, B, C = self.system.decoupled
        decays = 1 - np.abs(A.poles) if self.system.timing.sample_time else -poles.real
        residues = sensor_gains @ np.abs(C) * np.linalg.norm(B, axis=1)
        is_in_block = np.arange(len(poles)) >= len(A.diagonal)
        return poles[is_in_block | (residues > _NEGLIGIBLE_LOOP_GAIN * decays)]

    def _sensitivity_at(self, omegas: Array) -> SensitivityCurve:
        _, G, S, determinants = self.frequency_responses(omegas)
        return SensitivityCurve(omegas, spectral_norms(S), G, determinants)


def _continuous_poles(poles: Complex, sample_time: float) -> Complex:
    """log(z)/h for poles in z, where a pole at 0 gets a large finite decay rate."""
    poles = poles.astype(complex)
    return np.log(poles + 1e-300) / sample_time if sample_time else poles
