"""How actuators, sensors and noise couple to the modes, and which modes no device reaches."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from slq_fenicsx.fem.assembly import Assembly
from slq_fenicsx.runtime.arrays import Array, Mask, safe_divide
from slq_fenicsx.runtime.parallel import global_max_abs
from slq_fenicsx.solvers.eigenpairs import rigid_mode_count
from slq_fenicsx.system.control import ActuatorControl
from slq_fenicsx.system.plant import SecondOrderPlant

# A coupling below this fraction of what the device would have at the antinode counts as none.
_WEAK_COUPLING = 0.01
# Frequencies within this relative distance count as one, since a mesh splits a repeated frequency
# by about its own discretisation error.
_CLUSTER_TOLERANCE = 1e-3


class ModalCouplings(NamedTuple):
    """The products of the mode shapes with the devices, each of shape (modes, devices).

    Attributes:
        actuators: The modal force of a unit of each control.
        sensors: Each sensor's reading of a unit modal displacement or velocity.
        noise: The modal force of each noise component.
    """

    actuators: Array
    sensors: Array
    noise: Array


def modal_couplings(plant: SecondOrderPlant, shapes: Array, noise_loads: Array) -> ModalCouplings:
    """Project the loads of the actuators and of the noise, and the sensors' rows, on the modes."""
    space = plant.body.space
    actuator_loads = space.zeros(0)
    if isinstance(plant.control, ActuatorControl):
        actuator_loads = plant.control.loads
    sensor_rows = space.zeros(0)
    if plant.sensors is not None:
        displacement_rows, velocity_rows = plant.sensors.split_rows()
        sensor_rows = displacement_rows + velocity_rows
    return ModalCouplings(
        actuators=space.sum_over_ranks(shapes @ actuator_loads.T),
        sensors=space.sum_over_ranks(shapes @ sensor_rows.T),
        noise=space.sum_over_ranks(shapes @ noise_loads.T),
    )


def relative_to_largest(couplings: ModalCouplings) -> ModalCouplings:
    """Divide each coupling by the device's largest, for unknowns that may have any units."""

    def normalise(coupling: Array) -> Array:
        return safe_divide(coupling, np.abs(coupling).max(axis=0, initial=0.0))

    return ModalCouplings(*map(normalise, couplings))


def relative_to_antinode(
    couplings: ModalCouplings, assembly: Assembly, shapes: Array, noise_loads: Array
) -> ModalCouplings:
    """Divide each coupling by what it would be if the whole device sat at the mode's antinode.

    For a device that acts on or reads the curvature, the antinode is that of the curvature.
    """
    problem = assembly.problem
    space = assembly.space
    # The noise consists of the components of σ, and then the disturbances.
    sigma_count = len(noise_loads) - len(problem.disturbances)
    sigma_sizes = space.sum_over_ranks(np.abs(noise_loads[:sigma_count]).sum(axis=1))
    noise_sizes = np.append(sigma_sizes, assembly.disturbance_loads.shape_l1_norms)
    curved_actuators = _uses_curvature(problem.actuators)
    curved_sensors = _uses_curvature(problem.sensors)
    curved_noise = np.pad(_uses_curvature(problem.disturbances), (sigma_count, 0))

    def peaks(fields: Array) -> Array:
        """Return the largest magnitude of each field, as a column of shape (modes, 1)."""
        return np.array([[global_max_abs(space.comm, field)] for field in fields])

    displacement_peaks = peaks(shapes)
    curvature_peaks = np.full_like(displacement_peaks, np.inf)
    if curved_actuators.any() or curved_sensors.any() or curved_noise.any():
        as_curvatures = True
        curvature_peaks = peaks(assembly.device_loads.cellwise_polynomials(shapes, as_curvatures))
    # A rigid-body mode has no curvature but round-off.
    curvature_peaks[: rigid_mode_count(assembly.plant.body)] = np.inf

    def normalise(coupling: Array, sizes: Array | float, is_curved: Mask) -> Array:
        return safe_divide(
            coupling, sizes * np.where(is_curved, curvature_peaks, displacement_peaks)
        )

    return ModalCouplings(
        actuators=normalise(
            couplings.actuators, assembly.actuator_loads.shape_l1_norms, curved_actuators
        ),
        sensors=normalise(couplings.sensors, 1.0, curved_sensors),
        noise=normalise(couplings.noise, noise_sizes, curved_noise),
    )


def _uses_curvature(devices: Sequence[Any]) -> Mask:
    return np.array([device.uses_curvature for device in devices], dtype=bool)


def coupling_remarks(omegas: Array, relative: ModalCouplings) -> Iterator[str]:
    """Yield a remark on each mode that the noise excites, but is uncontrollable or unobservable.

    Modes of one frequency mix freely, so each such cluster is examined as a whole.
    """
    cluster_starts = np.flatnonzero(np.diff(omegas) > _CLUSTER_TOLERANCE * omegas[1:]) + 1
    for cluster in np.split(np.arange(len(omegas)), cluster_starts):
        faults = []
        if _excites_uncoupled_mode(relative.noise[cluster], relative.actuators[cluster]):
            faults.append("no actuator reaches")
        if _excites_uncoupled_mode(relative.noise[cluster], relative.sensors[cluster]):
            faults.append("no sensor sees")
        if faults:
            numbers = ", ".join(map(str, cluster + 1))
            name = f"mode {numbers}" if len(cluster) == 1 else f"a mixture of the modes {numbers}"
            frequency = omegas[cluster[0]] / (2 * np.pi)
            yield f"the noise excites {name}, at {frequency:.4g}, which {' and '.join(faults)}"


def _excites_uncoupled_mode(noise: Array, devices: Array) -> bool:
    """Return whether the noise excites a combination of the modes to which no device couples.

    Both arguments are relative couplings with a row for each mode. The combinations in question
    span the numerical left null space of `devices`.
    """
    if devices.size == 0 or noise.size == 0:
        return False
    combinations, singular_values, _ = np.linalg.svd(devices)
    rank = np.count_nonzero(singular_values > _WEAK_COUPLING)
    uncoupled = combinations[:, rank:]
    return bool(np.linalg.norm(uncoupled.T @ noise) > _WEAK_COUPLING)
