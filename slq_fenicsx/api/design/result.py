"""What `design` returns: a controller with its robustness analysis."""

import math
from functools import cached_property

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from slq_fenicsx.api.reduced_model import STIFFNESS_ROUND_OFF, TOO_MANY_MODES, ModelOnMesh
from slq_fenicsx.controllers.stationary import StationaryController, static_gain
from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import SolverError
from slq_fenicsx.runtime.parallel import Comm
from slq_fenicsx.signals.channels import Channels
from slq_fenicsx.signals.lti import LTISystem
from slq_fenicsx.synthesis.analysis.closed_loop import ClosedLoop
from slq_fenicsx.synthesis.analysis.performance import Performance
from slq_fenicsx.synthesis.analysis.robustness import TOO_MANY_CROSSINGS
from slq_fenicsx.synthesis.analysis.spectra import Spectra, loop_spectra
from slq_fenicsx.synthesis.analysis.spectral_performance import PerformanceCurve
from slq_fenicsx.synthesis.driver import AnalysedController
from slq_fenicsx.synthesis.reduction.hierarchy import ACCURACY, ModelHierarchy
from slq_fenicsx.synthesis.reduction.statespace import StateSpace
from slq_fenicsx.synthesis.specification import Specification

# `cost_by_shift` has enough points for a picture. It reaches twice the uncertainty, within these
# bounds, which keep the picture from being empty and the frequencies positive.
_SHIFT_COUNT = 21
_LEAST_WIDEST_SHIFT = 0.05
_MOST_WIDEST_SHIFT = 0.8
# This fraction of the first natural frequency stands for 0, at which a controller may have a pole.
_STATIC = 1e-9

_LOOP_ROUND_OFF = "the equations of so sharp a loop are lost to round-off"


class Design:
    """A time-invariant controller, with its performance and its robustness.

    Costs are per unit of time in the stationary state, and are infinite for an unstable loop.
    "Nominal" means on the plant as given, and "worst" means the largest with all natural
    frequencies multiplied by any one factor within the uncertainty.

    Attributes:
        controller: The controller that was tuned, or that was given to be evaluated.
        stable: Whether the loop was found stable throughout the uncertainty.
        stability: "stable", "unstable", "marginal" for a pole on the axis, or "unknown".
        cost: The nominal cost.
        uncontrolled_cost: The nominal cost without control.
        optimal_cost: The LQG lower bound: the least nominal cost of any controller with this
            sample time, delay and limits. It is None where it cannot be computed to 0.1%.
        worst_cost: The worst cost.
        peak: The worst peak sensitivity Mₛ = sup ‖(I − KG)⁻¹‖.
        actuator_rms: The nominal RMS of each control, in the actuator's unit.
        goal_rms: The nominal RMS of each goal, or performance output.
        uncontrolled_goal_rms: The nominal RMS of each goal without control.
        clipped_share: For each actuator, the fraction of the samples in which a Gaussian control
            of that RMS exceeds the saturation.
        order: The controller's number of states.
        static_gain: The controller's gain at the frequency 0, shape (actuators, sensors). It is the
            control that a constant offset of one unit in a reading causes, before the structure
            responds. It is infinite for a controller that integrates that reading.
        cost_by_order: The nominal cost of each controller on the way, by its order. Only the last
            of these has been analysed.
        checked_up_to: The frequency in Hz up to which the basis holds the plant's own modes.
        error_estimate: The estimated relative error of the costs.

    Note:
        The methods are collective: under MPI, every rank must make the same calls.
    """

    def __init__(
        self,
        controller: StationaryController,
        analysed: AnalysedController,
        hierarchy: ModelHierarchy,
        specification: Specification,
        comm: Comm,
        space: FreeSpace | None,
    ) -> None:
        analysis = analysed.analysis
        self._analysis = analysis
        self._specification = specification
        self._normalised = analysed.controller
        self._model = hierarchy[analysis.level]
        self._on_mesh = ModelOnMesh(self._model, comm, space)
        self._coarse_plant = hierarchy.pair(analysis.level).coarse
        references = hierarchy.reference_costs()

        self.controller = controller
        self.order = len(controller.A)
        self.static_gain = static_gain(controller)
        self.stability = analysis.stability
        self.stable = analysis.stability == "stable"
        self.peak = analysis.peak
        self.checked_up_to = analysis.checked_omega / (2 * np.pi)
        self.cost = analysis.nominal.cost
        self.worst_cost = analysis.worst.cost
        self.optimal_cost = _plausible_bound(
            references.lower_bound, analysis.nominal, self._model.plant.channels
        )
        self.uncontrolled_cost = references.uncontrolled.cost
        self.actuator_rms: list[float] = analysis.nominal.actuator_rms.tolist()
        self.goal_rms: list[float] = analysis.nominal.goal_rms.tolist()
        self.uncontrolled_goal_rms: list[float] = references.uncontrolled.goal_rms.tolist()
        self.clipped_share = [
            _clipped_fraction(saturation, rms)
            for saturation, rms in zip(controller.saturation, self.actuator_rms, strict=True)
        ]
        lower_orders = self._on_mesh.compute_on_root(
            lambda: {len(lower.A): self._coarse_cost(lower) for lower in analysed.lower_orders}
        )
        self.cost_by_order = {0: self.uncontrolled_cost} | lower_orders | {self.order: self.cost}

        # Among equal errors, the first is named as the cause.
        self._errors_by_cause = {
            TOO_MANY_CROSSINGS: 0.0 if analysis.worst_is_exhaustive else np.inf,
            _LOOP_ROUND_OFF: analysis.round_off,
            STIFFNESS_ROUND_OFF: 2 * self._model.round_off,
            TOO_MANY_MODES: max(references.error, analysis.truncation_error),
        }
        self.error_estimate = max(self._errors_by_cause.values())

    def __repr__(self) -> str:
        convergence = "" if self.converged else ", not converged"
        return (
            f"<Design of order {self.order}: {self.stability}, cost {self.cost:.6g} against "
            f"{self.uncontrolled_cost:.6g} without control, peak {self.peak:.4g}{convergence}>"
        )

    @property
    def converged(self) -> bool:
        """Whether the costs are right to 0.1%."""
        return self.error_estimate <= ACCURACY

    @property
    def shortfall(self) -> str | None:
        """Why the loop is not known to be stable, or its costs to be right. None if they are."""
        if self._analysis.stability_fault or self.converged:
            return self._analysis.stability_fault
        cause = max(self._errors_by_cause, key=self._errors_by_cause.__getitem__)
        return f"the costs may be off by {min(self.error_estimate, 1.0):.1%}: {cause}"

    def spectra(self, probes: ArrayLike = ()) -> Spectra:
        """Compute the nominal power spectral densities, with and without control.

        Args:
            probes: Points at which the displacement's PSD is wanted, shape (probes, gdim).

        Returns:
            The PSDs of the cost, the goals and the probes, and the frequency responses.

        Raises:
            InputError: A probe is outside the mesh, or there are probes but no mesh.
            SolverError: The nominal loop has no stationary state.
        """
        modes_at_probes = self._on_mesh.modes_at(probes)
        self._require_stationary()
        return self._on_mesh.compute_on_root(
            lambda: loop_spectra(self._loop, modes_at_probes, self._analysis.checked_omega)
        )

    def rms(self, controlled: bool = True) -> fem.Function:
        """Compute the nominal root mean square of the displacement.

        Args:
            controlled: Whether the controller acts.

        Returns:
            The RMS at each node. With a sample time, it is that at the sampling instants.

        Raises:
            InputError: The design is for a `Plant`, which has no mesh.
            SolverError: The nominal loop has no stationary state.
        """
        self._on_mesh.require_mesh("rms")
        if controlled:
            self._require_stationary()

        def state_covariance() -> Array:
            loop = self._loop
            if not controlled:
                loop = ClosedLoop(loop.system, LTISystem.static(0 * self._normalised.D))
            assert loop.covariance is not None
            return loop.covariance

        name = "rms" if controlled else "uncontrolled_rms"
        return self._on_mesh.rms_field(name, state_covariance)

    def cost_by_shift(self) -> dict[float, float]:
        """Compute the cost with all natural frequencies multiplied by 1 + shift.

        Returns:
            The cost for each of 21 shifts, which reach twice the uncertainty to either side, but
            at least 5% and at most 80%. It is infinite where the loop is unstable.
        """
        widest = np.clip(
            2 * self._specification.uncertainty, _LEAST_WIDEST_SHIFT, _MOST_WIDEST_SHIFT
        )
        shifts = np.linspace(-widest, widest, _SHIFT_COUNT).round(12).tolist()

        def costs() -> dict[float, float]:
            if np.isinf(self.cost):
                return {shift: self._coarse_cost(self._normalised, 1 + shift) for shift in shifts}
            system = StateSpace(self._coarse_plant, self._specification.timing)
            curve = PerformanceCurve(ClosedLoop(system, self._normalised), goals=())
            return {shift: curve.at(1 + shift).cost for shift in shifts}

        return self._on_mesh.compute_on_root(costs)

    @cached_property
    def _loop(self) -> ClosedLoop:
        system = StateSpace(self._model.plant, self._specification.timing)
        return ClosedLoop(system, self._normalised)

    def _coarse_cost(self, controller: LTISystem, factor: float = 1.0) -> float:
        """A cost on the smaller of the two bases that the analysis compared."""
        system = StateSpace(self._coarse_plant, self._specification.timing, factor)
        loop = ClosedLoop(system, controller)
        # A marginal loop may have a finite covariance, so there the poles must decide.
        if np.isinf(self.cost) and not loop.is_stable:
            return np.inf
        return loop.cost

    def _require_stationary(self) -> None:
        if np.isinf(self.cost):
            raise SolverError(f"there is no steady state: {self.shortfall}")


def offset_gains(design: Design) -> Array:
    """The constant control that a unit offset in each reading causes in the nominal closed loop.

    The shape is (actuators, sensors). It is `static_gain` if the sensors are blind to a static
    deflection, as accelerometers are. Collective.
    """
    plant = design._model.plant

    def gains() -> Array:
        K, _, S, _ = design._loop.frequency_responses(np.array([_STATIC * plant.omegas[0]]))
        return plant.control_scaling @ (S @ K)[0] @ plant.reading_scaling

    return np.abs(design._on_mesh.compute_on_root(gains))


def _plausible_bound(bound: float | None, nominal: Performance, channels: Channels) -> float | None:
    """The lower bound, or None if a controller that meets the limits costs less than it."""
    meets_limits = (nominal.rms <= channels.rms_limits).all()
    if bound is not None and meets_limits and bound > (1 + 2 * ACCURACY) * nominal.cost:
        return None
    return bound


def _clipped_fraction(saturation: float, rms: float) -> float:
    """The probability that a Gaussian control exceeds its saturation."""
    if not rms or np.isinf(saturation):
        return 0.0
    return math.erfc(saturation / rms / math.sqrt(2))
