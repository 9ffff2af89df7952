"""The Galerkin projection of a system on a basis of states and a basis of controls."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from slq_fenicsx.linalg.matrix import Matrix, ReplicatedMatrix
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.parallel import call_on_root
from slq_fenicsx.solvers.basis import Basis
from slq_fenicsx.solvers.dense_eigensolver import dense_modes
from slq_fenicsx.solvers.eigenpairs import Eigenpairs
from slq_fenicsx.system.control import ActuatorControl, Control
from slq_fenicsx.system.system import System


@dataclass(frozen=True)
class Reduction:
    """A reduced system, together with the bases that relate it to the mesh.

    Attributes:
        system: The reduced system. Its M and E are identities, and its K is diagonal.
        modes: The basis of states, with its Ritz values.
        controls: The basis of controls, which is orthonormal in the control weight E.
    """

    system: System
    modes: Eigenpairs
    controls: Basis

    @classmethod
    def from_bases(
        cls, full: System, modes: Eigenpairs, controls: Basis, gram: Callable[[Matrix], Array]
    ) -> "Reduction":
        """Project a system. `gram` maps a matrix to its Gram matrix of `modes.basis.fields`."""
        rotation = modes.basis.rotation

        def project(matrix: Matrix) -> Array:
            return rotation @ gram(matrix) @ rotation.T

        reduced_space = ReplicatedMatrix.identity(len(modes.basis)).space
        modal_loads = full.space.sum_over_ranks(
            modes.basis.local_coordinates(full.control.load(controls.fields))
        )
        control = ActuatorControl(
            effort=ReplicatedMatrix.identity(len(controls)),
            loads=controls.rotation @ modal_loads,
            state_distribution=reduced_space,
        )
        data = full.data.with_shapes(modes.coordinates(full.data.shapes))
        plant = full.plant.projected_on_modes(modes.eigenvalues, control, project)
        return cls(full.with_plant(plant, data), modes, controls)

    @classmethod
    def on_all_modes(cls, full: System) -> "Reduction":
        """Project a system on all its modes and all its controls, which is exact."""
        modes = dense_modes(full.dynamics)
        fields = modes.basis.fields
        controls = complete_control_basis(full.control)
        return cls.from_bases(full, modes, controls, lambda matrix: matrix.inner(fields, fields))


def control_count(control: Control) -> int:
    """Return the number of control unknowns on all ranks together."""
    return int(control.effort.space.comm.allreduce(int(control.active.sum())))


def complete_control_basis(control: Control) -> Basis:
    """Return a basis of all controls: the unit vectors, orthonormalised in the weight E."""
    space = control.effort.space
    comm = space.comm
    local_columns = np.flatnonzero(control.active)
    counts = comm.allgather(len(local_columns))
    local_rows = sum(counts[: comm.rank]) + np.arange(len(local_columns))
    unit_vectors = space.zeros(sum(counts))
    unit_vectors[local_rows, local_columns] = 1
    gram = control.effort.inner(unit_vectors, unit_vectors)
    inverse_factor = call_on_root(comm, lambda: np.linalg.inv(np.linalg.cholesky(gram)))
    return Basis(unit_vectors, inverse_factor)
