"""Any linear structure, as matrices that a user has assembled."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from slq_fenicsx.model.devices import Actuator, Disturbance, Goal, Sensor, Stated
from slq_fenicsx.model.matrices import as_rows, as_sparse, as_vector, penalised, positive, symmetric
from slq_fenicsx.model.roles import channel_of, each, within_limits
from slq_fenicsx.runtime import checks
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.checks import NumberLike
from slq_fenicsx.runtime.errors import Complaints, InputError
from slq_fenicsx.runtime.parallel import Comm
from slq_fenicsx.signals.channels import Channel, Channels, default_name

_OF_A_MESH = ("point", "size", "region", "boundary", "on", "patch", "within")
_MATRICES = ("stiffness", "mass", "damping", "displacement_cost", "velocity_cost")


@dataclass(frozen=True, eq=False, kw_only=True)
class Plant:
    """MẌ + DẊ + KX = Bu + FẆ and y = C_X X + C_V Ẋ + ρŻ, for `modes` and `design`, at the cost

        ½ E[XᵀQ_X X + ẊᵀQ_V Ẋ + Σ weight·z² + α uᵀRu] for each unit of time.

    Each may be a NumPy array, a SciPy sparse matrix or a PETSc matrix. Loads and sensors may also
    be lists of PETSc vectors. The work is shared by the ranks of a PETSc stiffness matrix.

    Attributes:
        mass: M, symmetric and positive semidefinite.
        stiffness: K, symmetric, and for `design` positive definite.
        damping: D, symmetric. For `design` it must damp every mode.
        actuators: Each an `Actuator` with a `vector`, or else B, with a column for each.
        noise: Each a `Disturbance` with a `vector`, or else F, with a column for each.
        sensors: Each a `Sensor` with a `vector`, instead of C_X, C_V and ρ.
        goals: Each a `Goal` with a `vector`.
        alpha: α. It is 1 beside `effort`, and needless if every actuator has a limit.
        effort: R, instead of the weights: a positive definite matrix, its diagonal, or one number.
        sensor_noise: ρ, for each sensor or for all.
        displacement_sensors: C_X, with a row for each sensor. One of the two may be left out.
        velocity_sensors: C_V, with the same rows.
        displacement_cost: Q_X, symmetric and positive semidefinite. It may be left out.
        velocity_cost: Q_V, likewise.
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
        CheckedPlant(self)


class CheckedPlant:
    """Every rank holds all of it: matrices for SciPy, and loads and sensors as rows of arrays.

    Attributes:
        kept: Which of the user's unknowns it has. A penalty holds the others.
        owned: Those of its own on which this rank works.
        rows: Of the actuators, the noise, the sensors and the goals, and any `on_velocity`.
        states_quantities: Whether the sensors say what they read.
    """

    def __init__(self, given: Plant) -> None:
        stiffness = as_sparse("stiffness", given.stiffness)
        self._size = size = stiffness.shape[0]
        self.comm: Comm = MPI.COMM_SELF
        ends = 0, size
        if isinstance(given.stiffness, PETSc.Mat):
            self.comm = given.stiffness.getComm().tompi4py()
            ends = given.stiffness.getOwnershipRange()

        complaints = Complaints()
        found = dict[str, list[Channel]]()
        self.matrices: dict[str, Any] = {}
        self.rows: dict[str, Array] = {}
        self._shapes: dict[str, list[float]] = {}
        for name in _MATRICES:
            with complaints.gather():
                if (
                    matrix := stiffness if name == "stiffness" else getattr(given, name)
                ) is not None:
                    self.matrices[name] = symmetric(name, as_sparse(name, matrix), size)
        if given.mass is None or (
            "mass" in self.matrices and not self.matrices["mass"].count_nonzero()
        ):
            complaints.add("mass: is zero everywhere, so nothing can vibrate")
        for name, kind in (
            ("actuators", Actuator),
            ("noise", Disturbance),
            ("sensors", Sensor),
            ("goals", Goal),
        ):
            with complaints.gather():
                found[name], self.rows[name] = self._devices(name, kind, getattr(given, name))
        self.states_quantities = (
            given.displacement_sensors is None and given.velocity_sensors is None
        )
        with complaints.gather():
            if not self.states_quantities:
                found["sensors"] = self._bare_sensors(given)
            elif given.sensor_noise is not None:
                complaints.add("sensor_noise: needs displacement_sensors or velocity_sensors")
        complaints.raise_any()
        self.alpha, self.effort = _prices(given, found["actuators"])
        self.channels = within_limits(
            Channels(**found, base_acceleration=self._move_bases(found["noise"]))
        )

        self.kept = kept = ~penalised(stiffness, self.matrices["mass"])
        self.matrices.setdefault("damping", 0 * stiffness)
        if not kept.all():
            self.matrices = {name: matrix[kept][:, kept] for name, matrix in self.matrices.items()}
            self.rows = {name: rows[:, kept] for name, rows in self.rows.items()}
        self.owned = slice(*(int(kept[:end].sum()) for end in ends))

    def _devices(self, key: str, kind: type, given: Any) -> tuple[list[Channel], Array]:
        given = () if given is None else [given] if isinstance(given, Stated) else given
        is_listed = isinstance(given, list | tuple) and (
            not given or any(isinstance(d, Stated) for d in given)
        )
        if not is_listed and key in ("actuators", "noise"):
            rows = as_rows(key, given, self._size, columns=True)
            word = kind.__name__.lower()
            return [Channel(default_name(word, k)) for k in range(len(rows))], rows
        found = each(kind, given, self._device)
        self._shapes[key] = [shape for *_, shape in found]
        return [one[0] for one in found], np.reshape(
            [one[1] * one[2] for one in found], (-1, self._size)
        )

    def _device(self, key: str, device: Stated, name: str) -> tuple[Channel, Array, float]:
        if stated := [field for field in _OF_A_MESH if getattr(device, field, None) is not None]:
            raise InputError(f"{key}.{stated[0]}: needs a mesh; for a Plant, give a vector")
        if device.vector is None:
            raise InputError(f"{key}.vector: is required for a Plant")
        shape = getattr(device, "shape", None)
        shape = 1.0 if shape is None else checks.number(f"{key}.shape", shape)
        vector = as_vector(f"{key}.vector", device.vector, self._size)
        return channel_of(key, device, name, self.comm), vector, shape

    def _bare_sensors(self, given: Plant) -> list[Channel]:
        if given.sensors:
            raise InputError("sensors: replace displacement_sensors and velocity_sensors")
        names = "displacement_sensors", "velocity_sensors"
        parts = {
            n: as_rows(n, getattr(given, n), self._size, False)
            for n in names
            if getattr(given, n) is not None
        }
        if len({len(rows) for rows in parts.values()}) > 1:
            raise InputError("displacement_sensors, velocity_sensors: must have as many rows")
        if given.sensor_noise is None:
            raise InputError("sensor_noise: is required")
        blind = 0 * next(iter(parts.values()))
        self.rows["sensors"], self.rows["on_velocity"] = (parts.get(name, blind) for name in names)
        noises = positive("sensor_noise", given.sensor_noise, len(blind))
        return [
            Channel(
                default_name("sensor", k),
                quantity="velocity" if row.any() else "displacement",
                noise_density=noise,
            )
            for k, (row, noise) in enumerate(zip(self.rows["on_velocity"], noises, strict=True))
        ]

    def _move_bases(self, noise: list[Channel]) -> Array:
        """Turns their vectors into loads. What reads no unknown at all sits on the supports."""
        watching = np.vstack([self.rows["sensors"], self.rows["goals"]])
        loads = self.rows["noise"]
        base_acceleration = np.zeros((len(watching), len(noise)))
        for k in np.flatnonzero([channel.is_base for channel in noise]):
            base_acceleration[:, k] = np.where(
                watching.any(axis=1), watching @ loads[k], self._shapes["noise"][k]
            )
            loads[k] = -(self.matrices["mass"] @ loads[k])
        return base_acceleration


def _prices(given: Plant, actuators: list[Channel]) -> tuple[float, Array]:
    """α, which is 0 if it is not given, and R."""
    alpha = (
        float(given.effort is not None)
        if given.alpha is None
        else checks.positive("alpha", given.alpha)
    )
    weights = np.array([actuator.weight for actuator in actuators])
    if given.effort is None:
        return alpha, np.diag(weights)
    if (weights != 1).any():
        raise InputError("effort: replaces the actuators' weights; give one or the other")
    matrix = as_sparse("effort", given.effort)
    if min(matrix.shape) <= 1:
        return alpha, np.diag(positive("effort", matrix, len(weights)))
    effort = symmetric("effort", matrix, len(weights)).toarray()
    if np.linalg.eigvalsh(effort)[0] <= 0:
        raise InputError("effort: must be positive definite")
    if np.count_nonzero(effort) > len(effort) and any(np.isfinite(a.limit) for a in actuators):
        raise InputError("effort: must be diagonal if an actuator has a limit")
    return alpha, np.asarray(effort)
