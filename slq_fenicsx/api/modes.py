"""The natural modes of a problem, and how its devices and its noise couple to them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from slq_fenicsx.api.context import working_with
from slq_fenicsx.api.records import History
from slq_fenicsx.api.steady import Checked, StationaryPlant
from slq_fenicsx.fem.assembly import Assembly
from slq_fenicsx.linalg.matrix import Distribution
from slq_fenicsx.model.plant import CheckedPlant, Plant
from slq_fenicsx.model.problem import Problem, either_checked
from slq_fenicsx.runtime import checks, defaults, limits
from slq_fenicsx.runtime.arrays import Array, quotient
from slq_fenicsx.runtime.errors import NotConverged, warn
from slq_fenicsx.runtime.parallel import global_peak
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.solvers.spectrum import TOLERANCE, Spectrum, lowest_modes, with_massless_parts
from slq_fenicsx.system.body import Body
from slq_fenicsx.system.control import Actuators

# Of the coupling that a device would have at the mode's antinode.
_WEAK = 0.01
# A mesh parts the frequencies of a repeated mode by about its own error.
_TOGETHER = 1e-3


@dataclass(frozen=True, eq=False)
class Modes:
    """The lowest modes of the undamped structure, in ascending order.

    Attributes:
        frequencies: In cycles per unit of time. Those of rigid motions are exactly 0.
        damping_ratios: φᵀDφ/2ω, and NaN for a rigid motion.
        shapes: A Function for each, with the modal mass 1. For a `Plant`, a row of an array.
        actuators: φᵀB, shaped (modes, actuators).
        sensors: What each reads for a unit of the mode's displacement or velocity.
        noise: φᵀF, for the components of σ at time 0 that are not zero, then the disturbances.
        noise_names: Of those columns.
        remarks: On modes that the noise excites, but that cannot be reached or seen.
        error_estimate: What rounding may have done to a frequency, relative to it.
    """

    frequencies: Array
    damping_ratios: Array
    shapes: Any
    actuators: Array
    sensors: Array
    noise: Array
    noise_names: list[str]
    remarks: list[str]
    error_estimate: float

    @property
    def shortfall(self) -> str | None:
        """Why the frequencies cannot be trusted to four digits, if they cannot."""
        if self.error_estimate <= TOLERANCE:
            return None
        return (
            f"rounding in the stiffness matrix may move a frequency by {self.error_estimate:.0e} "
            "of itself; use a coarser mesh, or support the part that is all but loose"
        )


def modes(
    problem: Problem | Plant,
    count: int = defaults.MODE_COUNT,
    *,
    callback: Callable[[Progress], object] | None = None,
) -> Modes:
    """Find the lowest `count` modes, or all if there are fewer. It needs no times or cost."""
    given = either_checked(problem)
    with working_with(Settings(given.comm, callback=callback)) as settings:
        return find_modes(given, count, settings)[0]


def find_modes(given: Checked, count: int, settings: Settings) -> tuple[Modes, Assembly | None]:
    count = checks.integer("count", count, 1, limits.MODES)
    plant, assembly = StationaryPlant.of(
        given, settings, 8 * count + 60, "count", "ask for fewer modes"
    )
    body = plant.body
    space = plant.body.space
    found = lowest_modes(
        body, count, monitor=lambda k: settings.report_progress(Progress("modes", k))
    )
    if assembly is None:
        found = with_massless_parts(body, found)
    shapes = _signed(found.shapes, space, assembly)
    rates = np.sqrt(found.eigenvalues)

    assert plant.noise is not None
    present = space.sum(np.abs(plant.noise).sum(axis=1)) > 0
    sensors = space.zeros(0) if plant.sensors is None else np.add(*plant.sensors.split_rows())
    actuators = plant.control.loads if isinstance(plant.control, Actuators) else space.zeros(0)
    blocks = actuators, sensors, plant.noise[present]
    couplings = [space.sum(shapes @ block.T) for block in blocks]
    if assembly is None:
        assert isinstance(given, CheckedPlant)
        # Unknowns may have any units, so a coupling is measured against the device's largest.
        shares = [quotient(part, np.abs(part).max(axis=0, initial=0.0)) for part in couplings]
        whole = np.zeros((len(shapes), len(given.kept)))
        whole[:, given.kept] = np.hstack(space.comm.allgather(shapes))
    else:
        shares = _shares(assembly, shapes, couplings, blocks[2])
    result = Modes(
        rates / (2 * np.pi),
        _damping_ratios(body, found),
        whole if assembly is None else History(assembly.space, "shape", shapes),
        couplings[0],
        couplings[1],
        couplings[2],
        [
            noise.name
            for noise, is_present in zip(plant.channels.noise, present, strict=True)
            if is_present
        ],
        list(_remarks(rates, *shares)),
        found.error(body),
    )
    if result.shortfall:
        warn(result.shortfall, NotConverged)
    return result, assembly


def _signed(shapes: Array, space: Distribution, assembly: Assembly | None) -> Array:
    """So that a mode has the same sign on any number of ranks, by a weight with no symmetry."""
    if assembly is None:
        along = (
            np.arange(space.local_size) + (space.comm.exscan(space.local_size) or 0)
        ) / space.size
    else:
        x = assembly.space.restricted(assembly.space.coordinates.T).T
        x = x - space.sum(x.sum(axis=0)) / space.size
        along = x @ [1.0, 0.63, 0.37] / (global_peak(space.comm, x) or 1.0)
    return shapes * np.where(space.sum(shapes @ (1 / (2.2 - along))) < 0, -1.0, 1.0)[:, None]


def _damping_ratios(body: Body, found: Spectrum) -> Array:
    damping = body.rayleigh_mass + body.rayleigh_stiffness * found.eigenvalues
    if body.nonproportional_damping is not None:
        damping += body.nonproportional_damping.squared_norms(found.shapes)
    return damping / np.where(found.eigenvalues > 0, 2 * np.sqrt(found.eigenvalues), np.nan)


def _shares(assembly: Assembly, shapes: Array, couplings: list[Array], noise: Array) -> list[Array]:
    """Each coupling, over what it would be if all of the device sat at the mode's antinode."""
    problem = assembly.problem
    space = assembly.space
    sigma = len(noise) - len(problem.disturbances)
    curved = [
        np.array([False] * before + [device.curved for device in devices], dtype=bool)
        for before, devices in (
            (0, problem.actuators),
            (0, problem.sensors),
            (sigma, problem.disturbances),
        )
    ]
    of_sigma = space.sum(np.abs(noise[:sigma]).sum(axis=1))
    sizes = assembly.actuators.sizes, 1.0, np.append(of_sigma, assembly.disturbances.sizes)

    def peaks(fields: Array) -> Array:
        return np.array([[global_peak(space.comm, field)] for field in fields])

    plain = peaks(shapes)
    bent = peaks(assembly.loads.by_cell(shapes, True)) if any(map(np.any, curved)) else plain
    # A rigid motion has no curvature but rounding.
    bent[: len(assembly.plant.body.rigid or ())] = np.inf
    return [
        quotient(coupling, size * np.where(is_curved, bent, plain))
        for coupling, size, is_curved in zip(couplings, sizes, curved, strict=True)
    ]


def _remarks(rates: Array, actuators: Array, sensors: Array, noise: Array) -> Iterator[str]:
    """Modes of one frequency mix freely, so it is their combinations that count."""
    apart = np.flatnonzero(np.diff(rates) > _TOGETHER * rates[1:]) + 1
    for group in np.split(np.arange(len(rates)), apart):
        faults = []
        for shares, fault in ((actuators, "no actuator reaches"), (sensors, "no sensor sees")):
            if shares.size and noise.size:
                combinations, strengths, _ = np.linalg.svd(shares[group])
                missed = combinations[:, np.sum(strengths > _WEAK) :]
                faults += [fault] if np.linalg.norm(missed.T @ noise[group]) > _WEAK else []
        if faults:
            numbers = ", ".join(map(str, group + 1))
            what = f"mode {numbers}" if len(group) == 1 else f"a mixture of the modes {numbers}"
            frequency = rates[group[0]] / (2 * np.pi)
            yield f"the noise excites {what}, at {frequency:.4g}, which {' and '.join(faults)}"
