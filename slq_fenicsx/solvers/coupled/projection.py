"""A system in a basis of states and a basis of controls."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from slq_fenicsx.linalg.matrix import Matrix, ReplicatedMatrix
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.parallel import on_root
from slq_fenicsx.solvers.modes import Modes, dense_modes
from slq_fenicsx.solvers.reduced import Basis
from slq_fenicsx.system.control import Actuators, Control
from slq_fenicsx.system.system import System


@dataclass(frozen=True)
class Reduction:
    """The states are orthonormal in M and make K diagonal. The controls are orthonormal in E."""

    system: System
    modes: Modes
    controls: Basis

    @classmethod
    def of(
        cls, full: System, modes: Modes, controls: Basis, gram: Callable[[Matrix], Array]
    ) -> "Reduction":
        """`gram` gives a matrix's products between the fields of the modes' basis."""
        rotation = modes.basis.rotation
        identity = ReplicatedMatrix.identity(len(modes.basis))

        loads = full.space.sum(modes.basis.coordinates(full.control.load(controls.fields)))
        control = Actuators(
            ReplicatedMatrix.identity(len(controls)), controls.rotation @ loads, identity.space
        )
        data = full.data.with_shapes(modes.coordinates(full.data.shapes))
        plant = full.plant.in_modes(
            modes.eigenvalues, control, lambda matrix: rotation @ gram(matrix) @ rotation.T
        )
        return cls(full.on(plant, data), modes, controls)

    @classmethod
    def whole(cls, full: System) -> "Reduction":
        modes = dense_modes(full.dynamics)
        fields = modes.basis.fields
        return cls.of(full, modes, all_controls(full.control), lambda m: m.inner(fields, fields))


def control_count(control: Control) -> int:
    return int(control.effort.space.comm.allreduce(int(control.active.sum())))


def all_controls(control: Control) -> Basis:
    space = control.effort.space
    columns = np.flatnonzero(control.active)
    counts = space.comm.allgather(len(columns))
    units = space.zeros(sum(counts))
    units[sum(counts[: space.comm.rank]) + np.arange(len(columns)), columns] = 1
    gram = control.effort.inner(units, units)
    return Basis(units, on_root(space.comm, lambda: np.linalg.inv(np.linalg.cholesky(gram))))
