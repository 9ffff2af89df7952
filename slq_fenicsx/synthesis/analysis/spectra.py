"""Power spectral densities and frequency responses of a stable loop, or without control."""

from dataclasses import dataclass, field

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Complex
from slq_fenicsx.signals.lti import LTISystem
from slq_fenicsx.synthesis.analysis.closed_loop import ClosedLoop
from slq_fenicsx.synthesis.frequency.grids import aliased_poles, refine_near_poles
from slq_fenicsx.synthesis.frequency.stacks import adjoint, diagonals, spectral_norms
from slq_fenicsx.synthesis.frequency.table import FrequencyTable, Integrand, tabulate
from slq_fenicsx.synthesis.reduction.statespace import StateSpace

# Points are this fraction of their distance to a pole apart, for smooth curves and good integrals.
_RELATIVE_SPACING = 0.25
# The curves start this factor below the first mode and all corners of filters, and in continuous
# time end at least this factor above those corners.
_BELOW_LOWEST = 30
_ABOVE_FILTERS = 5
# They also reach a little beyond the checked modes, and at least a decade above the first.
_BEYOND_CHECKED = 1.5
_BEYOND_FIRST_MODE = 10


@dataclass(frozen=True, eq=False)
class Spectra:
    """One-sided power spectral densities (PSD) per Hz, and frequency responses.

    Hz stands for cycles per unit of the problem's time. With a sample time, the densities are those
    of the samples, into which higher modes are aliased.

    Attributes:
        frequencies: Ascending, in Hz, shape (n,). They include each resonance.
        cost: The PSD of the cost, whose integral is the cost per unit of time, shape (n,).
        uncontrolled_cost: The PSD of the cost without control.
        probes: The PSD of the displacement at each probe, shape (n, probes).
        uncontrolled_probes: The PSD at the probes without control.
        sensitivity: The largest singular value of S = (I − KG)⁻¹, shape (n,).
        plant: G, from the controls to the readings with the delay, shape (n, sensors, actuators).
        controller: K, from the readings to the controls, shape (n, actuators, sensors).
        goals: The PSD of each goal, whose integral is its mean square, shape (n, goals).
        uncontrolled_goals: The PSD of the goals without control.
    """

    frequencies: Array
    cost: Array
    uncontrolled_cost: Array
    probes: Array
    uncontrolled_probes: Array
    sensitivity: Array
    plant: Complex
    controller: Complex
    goals: Array = field(default_factory=lambda: np.zeros((0, 0)))
    uncontrolled_goals: Array = field(default_factory=lambda: np.zeros((0, 0)))

    def __repr__(self) -> str:
        return (
            f"<Spectra at {len(self.frequencies)} frequencies from {self.frequencies[0]:.4g} to "
            f"{self.frequencies[-1]:.4g} Hz: {self.probes.shape[1]} probe(s), "
            f"{self.goals.shape[1]} goal(s)>"
        )


def loop_spectra(loop: ClosedLoop, probes: Array, checked_omega: float) -> Spectra:
    """Compute the spectra of a stable loop.

    Args:
        loop: The loop.
        probes: The value of each mode at each probe, shape (probes, modes).
        checked_omega: The angular frequency up to which the basis holds the plant's own modes.
    """
    system = loop.system
    plant = system.plant
    omegas = _frequencies(loop, checked_omega, is_closed=True)
    table = _tabulate_outputs(system, omegas, probes)
    sensors = slice(len(plant.channels.sensors))
    probed = slice(sensors.stop, None)

    K, G, S, _ = loop.frequency_responses(omegas)
    U = S @ K
    control_spectrum = U @ table.Sigma[:, sensors, sensors] @ adjoint(U)

    def with_control(integrand: Integrand) -> Array:
        of_sensors = integrand._replace(N=integrand.N[:, sensors])
        return of_sensors.density(U, control_spectrum).clip(min=0.0)

    # A probe reads its uncontrolled motion plus G u.
    G_probes = table.G[:, probed]
    uncontrolled_probes = diagonals(table.Sigma[:, probed, probed]).real
    with_probes = 2 * U @ table.Sigma[:, sensors, probed] + control_spectrum @ adjoint(G_probes)
    added_by_control = np.einsum("wab,wba->wa", G_probes, with_probes).real

    # A one-sided density is twice the two-sided one. In the cost, that cancels its factor ½.
    effort = plant.alpha * np.einsum("waa->w", control_spectrum).real
    return Spectra(
        frequencies=omegas / (2 * np.pi),
        cost=with_control(table.cost) + effort,
        uncontrolled_cost=table.cost.uncontrolled.clip(min=0.0),
        probes=2 * (uncontrolled_probes + added_by_control).clip(min=0.0),
        uncontrolled_probes=2 * uncontrolled_probes,
        sensitivity=spectral_norms(S),
        plant=np.linalg.inv(plant.reading_scaling) @ G @ np.linalg.inv(plant.control_scaling),
        controller=plant.control_scaling @ K @ plant.reading_scaling,
        goals=2 * _as_columns([with_control(goal) for goal in table.goals], omegas),
        uncontrolled_goals=_uncontrolled_goals(table, omegas),
    )


def open_loop_spectra(system: StateSpace, probes: Array, checked_omega: float) -> Spectra:
    """Compute the spectra of a plant that has no actuators and no sensors.

    Args:
        system: The plant.
        probes: The value of each mode at each probe, shape (probes, modes).
        checked_omega: The angular frequency up to which the basis holds the plant's own modes.
    """
    no_controller = LTISystem.static(np.zeros((0, 0)))
    omegas = _frequencies(ClosedLoop(system, no_controller), checked_omega, is_closed=False)
    table = _tabulate_outputs(system, omegas, probes)
    cost = table.cost.uncontrolled.clip(min=0.0)
    at_probes = 2 * diagonals(table.Sigma).real.clip(min=0.0)
    goals = _uncontrolled_goals(table, omegas)
    no_response = np.zeros((len(omegas), 0, 0), dtype=complex)
    return Spectra(
        frequencies=omegas / (2 * np.pi),
        cost=cost,
        uncontrolled_cost=cost.copy(),
        probes=at_probes,
        uncontrolled_probes=at_probes.copy(),
        sensitivity=np.ones(len(omegas)),
        plant=no_response,
        controller=no_response,
        goals=goals,
        uncontrolled_goals=goals.copy(),
    )


def _tabulate_outputs(system: StateSpace, omegas: Array, probes: Array) -> FrequencyTable:
    """The table of all goals, in which the probes follow the sensors."""
    plant = system.plant
    other_states = len(system.poles) - len(plant.omegas)
    probe_rows = np.pad(probes / plant.omegas, ((0, 0), (0, other_states)))
    return tabulate(system, omegas, range(len(plant.channels.goals)), probe_rows)


def _uncontrolled_goals(table: FrequencyTable, omegas: Array) -> Array:
    """The one-sided PSD of each goal without control, shape (frequencies, goals)."""
    return 2 * _as_columns([goal.uncontrolled for goal in table.goals], omegas).clip(min=0)


def _as_columns(densities: list[Array], omegas: Array) -> Array:
    return np.reshape(densities, (len(densities), len(omegas))).T


def _frequencies(loop: ClosedLoop, checked_omega: float, is_closed: bool) -> Array:
    """Angular frequencies that include and resolve the resonances of the plant.

    With `is_closed`, they also resolve those of the loop.
    """
    system = loop.system
    h = system.timing.sample_time
    poles = aliased_poles(np.append(system.poles, loop.poles if is_closed else []), h)
    resonances = poles.real[poles.real > poles.imag]
    omegas = np.union1d(loop.frequency_grid(with_closed_loop_poles=is_closed), resonances)
    omegas = refine_near_poles(omegas, poles, _RELATIVE_SPACING)
    corners = np.abs(system.poles[~system.decoupling.is_structural])
    low = corners.min(initial=system.plant.omegas[0]) / _BELOW_LOWEST
    highest_omega = max(
        _BEYOND_CHECKED * checked_omega, _BEYOND_FIRST_MODE * system.plant.omegas[0]
    )
    high = np.inf if h else max(highest_omega, _ABOVE_FILTERS * corners.max(initial=0.0))
    return omegas[(omegas >= low) & (omegas <= high)]
