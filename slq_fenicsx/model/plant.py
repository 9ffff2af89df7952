"""Any linear structure, as matrices that a user has assembled."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import Complaints, InputError
from slq_fenicsx.runtime.parallel import Comm

# Beside the diagonal entries of its row and column.
_ASYMMETRY = 1e-8


@dataclass(frozen=True, eq=False, kw_only=True)
class Plant:
    """MẌ + DẊ + KX = Bu + FẆ and y = C_X X + C_V Ẋ + ρŻ, for `design`, at the cost

        ½ E[XᵀQ_X X + ẊᵀQ_V Ẋ + uᵀRu] for each unit of time.

    Each may be a NumPy array, a SciPy sparse matrix or a PETSc matrix. Loads and sensors may also
    be lists of PETSc vectors. The work is shared by the ranks of a PETSc stiffness matrix.

    Attributes:
        mass: M, symmetric and positive semidefinite.
        stiffness: K, symmetric and positive definite.
        damping: D, symmetric. It must damp every mode.
        actuators: B, with a column for each.
        noise: F, with a column for each component.
        effort: R: a positive definite matrix, its diagonal, or one number.
        sensor_noise: ρ, for each sensor or for all.
        displacement_sensors: C_X, with a row for each sensor. One of the two may be left out.
        velocity_sensors: C_V, with the same rows.
        displacement_cost: Q_X, symmetric and positive semidefinite. One of the two may be left out.
        velocity_cost: Q_V, likewise.
    """

    mass: Any
    stiffness: Any
    damping: Any
    actuators: Any
    noise: Any
    effort: Any
    sensor_noise: Any
    displacement_sensors: Any = None
    velocity_sensors: Any = None
    displacement_cost: Any = None
    velocity_cost: Any = None

    def __post_init__(self) -> None:
        CheckedPlant(self)


class CheckedPlant:
    """Every rank holds all of it: matrices for SciPy, and loads and sensors as rows of arrays.

    Attributes:
        owned: The unknowns on which this rank works.
    """

    def __init__(self, given: Plant) -> None:
        complaints, stiffness = Complaints(), _as_sparse("stiffness", given.stiffness)
        self._size = size = stiffness.shape[0]
        self.comm: Comm = MPI.COMM_SELF
        self.owned = slice(0, size)
        if isinstance(given.stiffness, PETSc.Mat):
            self.comm = given.stiffness.getComm().tompi4py()
            self.owned = slice(*given.stiffness.getOwnershipRange())

        self.matrices: dict[str, Any] = {}
        for name in ("stiffness", "mass", "damping", "displacement_cost", "velocity_cost"):
            with complaints.gather():
                if (
                    matrix := stiffness if name == "stiffness" else getattr(given, name)
                ) is not None:
                    self.matrices[name] = _symmetric(name, _as_sparse(name, matrix), size)
                elif not name.endswith("cost"):
                    complaints.add(f"{name}: is required")
        self.rows: dict[str, Array] = {}
        for name in ("actuators", "noise", "displacement_sensors", "velocity_sensors"):
            with complaints.gather():
                if (vectors := getattr(given, name)) is not None:
                    self.rows[name] = self._rows(name, vectors, columns="sensors" not in name)
                elif "sensors" not in name:
                    complaints.add(f"{name}: is required")
        if "mass" in self.matrices and not self.matrices["mass"].count_nonzero():
            complaints.add("mass: is zero everywhere, so nothing can vibrate")
        for kind in ("cost", "sensors"):
            if all(getattr(given, f"{of}_{kind}") is None for of in ("displacement", "velocity")):
                complaints.add(f"displacement_{kind}, velocity_{kind}: give at least one of them")
        complaints.raise_any()

        counts = {len(rows) for name, rows in self.rows.items() if "sensors" in name}
        if len(counts) > 1:
            raise InputError("displacement_sensors, velocity_sensors: must have as many rows")
        self.effort = _effort(given.effort, len(self.rows["actuators"]))
        self.sensor_noise = _positive("sensor_noise", given.sensor_noise, counts.pop())

    def _rows(self, key: str, given: Any, columns: bool) -> Array:
        given = [given] if isinstance(given, PETSc.Vec) else given
        if (
            isinstance(given, list | tuple)
            and given
            and all(isinstance(v, PETSc.Vec) for v in given)
        ):
            whole = [np.concatenate(v.getComm().tompi4py().allgather(v.array_r)) for v in given]
            given = np.transpose(whole) if columns else whole
        rows = _as_sparse(key, given).toarray()
        is_vector = not isinstance(given, PETSc.Mat) and np.ndim(given) < 2
        rows = rows.T if columns and not is_vector else rows
        if rows.shape[1] != self._size or not len(rows):
            line, shape = ("column", rows.T.shape) if columns else ("row", rows.shape)
            hint = "; it looks transposed" if len(rows) == self._size else ""
            raise InputError(
                f"{key}: must have a {line} of {self._size} entries for each, but has the shape "
                f"{shape}{hint}"
            )
        return np.asarray(rows)


def _as_sparse(key: str, given: Any) -> Any:
    from scipy import sparse

    if isinstance(given, PETSc.Mat):
        if not given.isAssembled():
            raise InputError(f"{key}: is not assembled; call its assemble() first")
        plain = given.convert("aij", PETSc.Mat())
        starts, columns, values = plain.getValuesCSR()
        plain.destroy()
        mine = sparse.csr_array((values, columns, starts), (len(starts) - 1, given.getSize()[1]))
        given = sparse.vstack(given.getComm().tompi4py().allgather(mine))
    try:
        matrix = sparse.csr_array(given if sparse.issparse(given) else np.atleast_2d(given))
    except (TypeError, ValueError):
        raise InputError(f"{key}: must be a matrix of NumPy, SciPy or PETSc") from None
    if matrix.dtype.kind not in "biuf" or not np.isfinite(matrix.data).all():
        raise InputError(f"{key}: must hold finite real numbers")
    return matrix.astype(np.float64)


def _symmetric(key: str, matrix: Any, size: int) -> Any:
    if matrix.shape != (size, size) or not size:
        raise InputError(
            f"{key}: must be square, of the size {size}, but has the shape {matrix.shape}"
        )
    diagonal, skew = matrix.diagonal(), (matrix - matrix.T).tocoo()
    sizes = np.sqrt(np.abs(diagonal))
    if (wrong := np.abs(skew.data) > _ASYMMETRY * sizes[skew.row] * sizes[skew.col]).any():
        at = int(skew.row[wrong][0]), int(skew.col[wrong][0])
        raise InputError(
            f"{key}: is not symmetric, as at {at}. Remove fixed unknowns by rows and columns "
            "alike; gyroscopic and follower forces are not covered"
        )
    if (diagonal < 0).any():
        raise InputError(f"{key}: has a negative entry on its diagonal, in row {diagonal.argmin()}")
    return ((matrix + matrix.T) / 2).tocsr()


def _positive(key: str, given: Any, count: int) -> Array:
    values = _as_sparse(key, given).toarray().ravel()
    if values.size not in (1, count) or (values <= 0).any():
        raise InputError(f"{key}: must be one positive number, or {count}")
    return np.resize(values, count)


def _effort(given: Any, count: int) -> Array:
    matrix = _as_sparse("effort", given)
    if min(matrix.shape) <= 1:
        return np.diag(_positive("effort", matrix, count))
    effort = _symmetric("effort", matrix, count).toarray()
    if np.linalg.eigvalsh(effort)[0] <= 0:
        raise InputError("effort: must be positive definite")
    return np.asarray(effort)
