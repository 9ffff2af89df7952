"""A linear second-order plant, given by matrices that the user has assembled."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from slq_fenicsx.model.accelerations import check_accelerations_of_matrices
from slq_fenicsx.model.base_share import base_shares
from slq_fenicsx.model.device_channels import InputOrOutput, as_channel, check_total_filter_order
from slq_fenicsx.model.device_lists import DeviceLabel, check_device_list
from slq_fenicsx.model.devices import Actuator, DeviceBase, Disturbance, Goal, Sensor
from slq_fenicsx.model.matrices import (
    CsrArray,
    as_positive_vector,
    as_rows,
    as_sparse,
    as_symmetric,
    as_vector,
    find_penalty_constraints,
)
from slq_fenicsx.runtime import checks
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.checks import NumberLike
from slq_fenicsx.runtime.errors import InputError, InputErrorCollector
from slq_fenicsx.runtime.parallel import Comm
from slq_fenicsx.signals.channels import Channel, Channels, default_name

# The arguments of a device that have no meaning without a mesh.
_MESH_ARGUMENTS = ("point", "size", "region", "boundary", "on", "patch", "within")


@dataclass(frozen=True, eq=False, kw_only=True)
class Plant:
    """A linear second-order plant of n unknowns, as matrices for `modes`, `response` and `design`.

    The displacement X, the p controls u and the q measurements y obey

        M Ẍ + D Ẋ + K X = B u + F Ẇ,
        y = C_X X + C_V Ẋ + ρ Ż,

    where Ẇ and Ż are independent white noises of unit intensity. With the performance outputs z,
    the steady-state cost per unit of time is

        ½ E[Xᵀ Q_X X + Ẋᵀ Q_V Ẋ + Σ weight · z² + α uᵀ R u].

    Each matrix may be a NumPy array, a SciPy sparse matrix or a PETSc matrix. B, F, C_X and C_V may
    also be lists of PETSc vectors. Unknowns that are constrained by the penalty method, with a
    diagonal stiffness over 10¹⁰ times the others, are eliminated. The plant is immutable, and keeps
    each argument as an attribute.

    Args:
        mass: The mass matrix M, symmetric and positive semidefinite, shape (n, n).
        stiffness: The stiffness matrix K, symmetric, shape (n, n). Except for `modes`, it must be
            positive definite.
        damping: The viscous damping matrix D, symmetric, shape (n, n). It need not be of Rayleigh's
            form. Except for `modes`, it must damp every mode. The default is zero.
        actuators: The control inputs: a list of `Actuator`, each with a `vector`, or the input
            matrix B, shape (n, p).
        noise: The process noise inputs: a list of `Disturbance`, each with a `vector`, or the
            matrix F, shape (n, m).
        sensors: The measured outputs: a list of `Sensor`, each with a `vector`. They replace
            `displacement_sensors`, `velocity_sensors` and `sensor_noise`.
        goals: The performance outputs z: a list of `Goal`, each with a `vector`.
        alpha: The control weight α > 0. The default is 1 if `effort` is given. It is not needed if
            every actuator has a `limit`.
        effort: The control weighting matrix R, instead of the actuators' weights: a positive
            definite matrix of shape (p, p), its diagonal, or one number. It must be diagonal if an
            actuator has a `limit`.
        sensor_noise: The amplitude ρ > 0 of the measurement noise: shape (q,), or one number.
        displacement_sensors: The output matrix C_X, shape (q, n). The default is zero.
        velocity_sensors: The output matrix C_V, shape (q, n). The default is zero.
        displacement_cost: The state weighting matrix Q_X, symmetric and positive semidefinite,
            shape (n, n). The default is zero.
        velocity_cost: The state weighting matrix Q_V, symmetric and positive semidefinite, shape
            (n, n). The default is zero.

    Raises:
        InputError: If arguments are invalid. The message has a line for each.

    Note:
        Construction is collective over the communicator of any PETSc argument, and every rank keeps
        a copy of all matrices. The ranks of a PETSc stiffness matrix divide the sparse work among
        them. With any other stiffness matrix, each rank works alone.

    Example:
        Two unit masses between three unit springs have the angular frequencies 1 and √3:

        >>> import numpy as np
        >>> plant = slq.Plant(mass=np.eye(2), stiffness=[[2, -1], [-1, 2]])
        >>> omega = 2 * np.pi * slq.modes(plant).frequencies
        >>> print(omega.round(3))
        [1.    1.732]
    """

    mass: Any
    stiffness: Any
    damping: Any = None
    actuators: Any = ()
    noise: Any = ()
    sensors: Sequence[Sensor] = ()
    goals: Sequence[Goal] = ()
    alpha: NumberLike | None = None
    effort: Any = None
    sensor_noise: Any = None
    displacement_sensors: Any = None
    velocity_sensors: Any = None
    displacement_cost: Any = None
    velocity_cost: Any = None

    def __post_init__(self) -> None:
        # The result is discarded, since the matrices may change before it is needed.
        CheckedPlant(self)


class _VectorDevice(NamedTuple):
    """A validated device of a `Plant`, whose load or output row is `vector` times `shape`."""

    key: str
    channel: Channel
    vector: Array
    shape: float
    base_share: Any


class CheckedPlant:
    """A validated `Plant`, without its penalty-constrained unknowns, replicated on every rank.

    Attributes:
        comm: The communicator of a PETSc stiffness matrix, and otherwise MPI.COMM_SELF.
        is_kept: A mask of the user's unknowns that remain after the elimination.
        owned: The range of the remaining unknowns on which this rank works.
        matrices: The sparse "stiffness", "mass" and "damping", and the "displacement_cost" and the
            "velocity_cost" if they were given.
        rows: Dense arrays with a row per device: the loads of the "actuators" and of the "noise",
            and the output rows of the "sensors" and of the "goals". If the sensors were given as
            matrices, "sensors" is C_X and "velocity_rows" is C_V.
        sensors_declare_quantities: Whether each sensor declares its quantity, as a `Sensor` does
            and a row of C_X and C_V does not.
        alpha: The control weight α, or 0 if it was not given.
        effort: The control weighting matrix R, shape (p, p).
        channels: The names, filters, weights and limits of all inputs and outputs.
    """

    def __init__(self, plant: Plant) -> None:
        stiffness = as_sparse("stiffness", plant.stiffness)
        self._size = stiffness.shape[0]
        self.comm: Comm = MPI.COMM_SELF
        ownership_range = (0, self._size)
        if isinstance(plant.stiffness, PETSc.Mat):
            self.comm = plant.stiffness.getComm().tompi4py()
            ownership_range = plant.stiffness.getOwnershipRange()
        self.matrices: dict[str, CsrArray] = {}
        self.rows: dict[str, Array] = {}
        # The lists that were given as devices, and not as matrices.
        self._devices: dict[str, list[_VectorDevice]] = {}
        self.sensors_declare_quantities = (
            plant.displacement_sensors is None and plant.velocity_sensors is None
        )

        errors = InputErrorCollector()
        self._read_matrices(plant, stiffness, errors)
        with errors.collect():
            actuators = self._read_devices("actuators", Actuator, plant.actuators)
        with errors.collect():
            noise = self._read_devices("noise", Disturbance, plant.noise)
        with errors.collect():
            sensors = self._read_devices("sensors", Sensor, plant.sensors)
        with errors.collect():
            goals = self._read_devices("goals", Goal, plant.goals)
        with errors.collect():
            if not self.sensors_declare_quantities:
                sensors = self._read_output_matrices(plant)
            elif plant.sensor_noise is not None:
                errors.add("sensor_noise: needs displacement_sensors or velocity_sensors")
        errors.raise_if_any()

        self.alpha = _control_weight(plant)
        self.effort = _control_weighting_matrix(plant, actuators)
        self.channels = Channels(
            actuators=actuators,
            noise=noise,
            sensors=sensors,
            goals=goals,
            base_acceleration=self._apply_base_excitations(),
        )
        check_total_filter_order(self.channels)
        self.matrices.setdefault("damping", 0 * stiffness)
        self._eliminate_penalty_constraints(stiffness, ownership_range)
        check_accelerations_of_matrices(
            self.channels,
            self.matrices["mass"],
            loads=np.vstack([self.rows["actuators"], self.rows["noise"]]),
            output_rows=np.vstack([self.rows["sensors"], self.rows["goals"]]),
        )

    def _read_matrices(
        self, plant: Plant, stiffness: CsrArray, errors: InputErrorCollector
    ) -> None:
        given_matrices = {
            "stiffness": stiffness,
            "mass": plant.mass,
            "damping": plant.damping,
            "displacement_cost": plant.displacement_cost,
            "velocity_cost": plant.velocity_cost,
        }
        for key, given in given_matrices.items():
            if given is not None:
                with errors.collect():
                    self.matrices[key] = as_symmetric(key, as_sparse(key, given), self._size)
        is_mass_zero = "mass" in self.matrices and self.matrices["mass"].count_nonzero() == 0
        if plant.mass is None or is_mass_zero:
            errors.add("mass: is zero everywhere, so nothing can vibrate")

    def _read_devices(self, key: str, device_class: type, given: Any) -> list[Channel]:
        """Store the vectors of one list of devices in `rows`, and return their channels."""
        if given is None:
            given = ()
        elif isinstance(given, DeviceBase):
            given = [given]

        if device_class in (Actuator, Disturbance) and not _is_device_list(given):
            self.rows[key] = as_rows(key, given, self._size, given_as_columns=True)
            noun = device_class.__name__.lower()
            return [Channel(default_name(noun, index)) for index in range(len(self.rows[key]))]

        devices = check_device_list(device_class, given, self._check_device)
        scaled_vectors = [device.vector * device.shape for device in devices]
        self.rows[key] = np.reshape(scaled_vectors, (-1, self._size))
        self._devices[key] = devices
        return [device.channel for device in devices]

    def _check_device(self, label: DeviceLabel, device: InputOrOutput) -> _VectorDevice:
        key = label.key
        for argument in _MESH_ARGUMENTS:
            if getattr(device, argument, None) is not None:
                raise InputError(f"{key}.{argument}: needs a mesh; for a Plant, give a vector")
        if device.vector is None:
            raise InputError(f"{key}.vector: is required for a Plant")
        shape = 1.0
        if isinstance(device, Actuator | Disturbance) and device.shape is not None:
            shape = checks.number(f"{key}.shape", device.shape)
        vector = as_vector(f"{key}.vector", device.vector, self._size)
        channel = as_channel(label, device, self.comm)
        base_share = device.base_share if isinstance(device, Sensor | Goal) else None
        return _VectorDevice(key, channel, vector, shape, base_share)

    def _read_output_matrices(self, plant: Plant) -> list[Channel]:
        """Store C_X and C_V in `rows`, and return a sensor's channel for each of their rows."""
        if plant.sensors:
            raise InputError("sensors: replace displacement_sensors and velocity_sensors")
        given_matrices = {
            "displacement_sensors": plant.displacement_sensors,
            "velocity_sensors": plant.velocity_sensors,
        }
        matrices = {
            key: as_rows(key, given, self._size, given_as_columns=False)
            for key, given in given_matrices.items()
            if given is not None
        }
        if len({len(matrix) for matrix in matrices.values()}) > 1:
            raise InputError("displacement_sensors, velocity_sensors: must have as many rows")
        if plant.sensor_noise is None:
            raise InputError("sensor_noise: is required")

        zero_matrix = 0 * next(iter(matrices.values()))
        self.rows["sensors"] = matrices.get("displacement_sensors", zero_matrix)
        self.rows["velocity_rows"] = matrices.get("velocity_sensors", zero_matrix)
        amplitudes = as_positive_vector("sensor_noise", plant.sensor_noise, len(zero_matrix))
        return [
            Channel(
                default_name("sensor", index),
                quantity="velocity" if velocity_row.any() else "displacement",
                noise_density=amplitudes[index],
            )
            for index, velocity_row in enumerate(self.rows["velocity_rows"])
        ]

    def _apply_base_excitations(self) -> Array:
        """Replace the influence vector r of each base excitation by its inertial load −M r.

        Returns:
            The acceleration of the base that each output has per unit of each noise signal, shape
            (sensors + goals, noise components). Sensors that are given as matrices read no
            acceleration, and have zeros.
        """
        noise = self._devices.get("noise", [])
        bases = [index for index, device in enumerate(noise) if device.channel.is_base_excitation]
        influence_vectors = np.reshape([noise[index].vector for index in bases], (-1, self._size))
        shapes = np.array([noise[index].shape for index in bases])
        loads = self.rows["noise"]
        for index in bases:
            loads[index] = -(self.matrices["mass"] @ loads[index])

        errors = InputErrorCollector()
        blocks = []
        for key in ("sensors", "goals"):
            block = np.zeros((len(self.rows[key]), len(loads)))
            for index, output in enumerate(self._devices[key]):
                with errors.collect():
                    block[index, bases] = shapes * base_shares(
                        output.key,
                        output.base_share,
                        output.vector,
                        influence_vectors,
                        output.channel.is_acceleration,
                    )
            blocks.append(block)
        errors.raise_if_any()
        return np.vstack(blocks)

    def _eliminate_penalty_constraints(
        self, stiffness: CsrArray, ownership_range: tuple[int, int]
    ) -> None:
        """Remove the constrained unknowns, and find this rank's range among those that remain."""
        kept = ~find_penalty_constraints(stiffness, self.matrices["mass"])
        if not kept.all():
            self.matrices = {key: matrix[kept][:, kept] for key, matrix in self.matrices.items()}
            self.rows = {key: rows[:, kept] for key, rows in self.rows.items()}
        start, stop = ownership_range
        self.is_kept = kept
        self.owned = slice(int(kept[:start].sum()), int(kept[:stop].sum()))


def _is_device_list(given: object) -> bool:
    """Tell a list of devices, which may be empty, from a matrix or a list of vectors."""
    if not isinstance(given, list | tuple):
        return False
    return not given or any(isinstance(item, DeviceBase) for item in given)


def _control_weight(plant: Plant) -> float:
    """Return α. Its default is 1 if R is given, and otherwise 0, which stands for "not given"."""
    if plant.alpha is not None:
        return checks.positive("alpha", plant.alpha)
    return 0.0 if plant.effort is None else 1.0


def _control_weighting_matrix(plant: Plant, actuators: list[Channel]) -> Array:
    """Return R, shape (p, p), from the plant's `effort` or else from the actuators' weights."""
    weights = np.array([actuator.weight for actuator in actuators])
    if plant.effort is None:
        return np.diag(weights)
    if (weights != 1).any():
        raise InputError("effort: replaces the actuators' weights; give one or the other")

    given = as_sparse("effort", plant.effort)
    is_number_or_vector = min(given.shape) <= 1
    if is_number_or_vector:
        return np.diag(as_positive_vector("effort", given, len(actuators)))
    matrix = as_symmetric("effort", given, len(actuators)).toarray()
    if np.linalg.eigvalsh(matrix).min() <= 0:
        raise InputError("effort: must be positive definite")
    is_diagonal = np.count_nonzero(matrix) == len(matrix)
    if not is_diagonal and any(np.isfinite(actuator.limit) for actuator in actuators):
        raise InputError("effort: must be diagonal if an actuator has a limit")
    return np.asarray(matrix)
