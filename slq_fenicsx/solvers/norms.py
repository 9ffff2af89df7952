"""The quadratic forms of state and control whose expectations are the moments of a solution."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from slq_fenicsx.linalg.matrix import Matrix, ReplicatedMatrix
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.basis import Basis
from slq_fenicsx.system.paths import Trajectory
from slq_fenicsx.system.system import State, System

#: The columns of a table of moments, which has a row for each of the steps 0 … N. They are ‖X‖²
#: and ‖V‖² in L², the energy ½ (VᵀMV + XᵀKX), and uᵀEu. At step N there is no control.
MOMENTS = ("displacement", "velocity", "energy", "control")
#: The position of the energy in `MOMENTS`.
ENERGY = MOMENTS.index("energy")


@dataclass(frozen=True)
class MomentNorms:
    """The matrices of the quadratic forms in `MOMENTS`. Methods are collective over their space.

    Attributes:
        l2_mass: The Gram matrix of the L² inner product over the whole mesh.
        mass: M.
        stiffness: K.
        effort: E.
    """

    l2_mass: Matrix
    mass: Matrix
    stiffness: Matrix
    effort: Matrix

    @classmethod
    def on_mesh(cls, system: System) -> "MomentNorms":
        """Take the matrices of a full-order system."""
        assert system.plant.l2_norm is not None
        body = system.body
        return cls(system.plant.l2_norm.matrix, body.mass, body.stiffness, system.control.effort)

    @classmethod
    def on_basis(cls, full: System, reduced: System, basis: Basis) -> "MomentNorms":
        """Take the matrices of a system's projection on a basis that is orthonormal in M."""
        l2_norm = full.plant.l2_norm
        assert l2_norm is not None
        if l2_norm.combination is None:
            gram = l2_norm.matrix.inner(basis.fields, basis.fields)
            l2_mass = ReplicatedMatrix(basis.rotation @ gram @ basis.rotation.T)
        else:
            l2_mass = ReplicatedMatrix(np.full(len(basis), l2_norm.combination.mass))
        return cls(l2_mass, reduced.body.mass, reduced.body.stiffness, reduced.control.effort)

    def of_rows(self, X: Array, V: Array, U: Array) -> Array:
        """Evaluate the forms on each row of a block of states, with shape (rows, 4)."""
        twice_energy = self.mass.squared_norms(V) + self.stiffness.squared_norms(X)
        columns = [
            self.l2_mass.squared_norms(X),
            self.l2_mass.squared_norms(V),
            twice_energy / 2,
            self.effort.squared_norms(U),
        ]
        return np.transpose(columns)

    def along_path(self, path: Trajectory) -> Array:
        """Evaluate the forms at each step of one path, with shape (N + 1, 4)."""
        control = np.pad(path.control, ((0, 1), (0, 0)))
        return self.of_rows(path.displacement, path.velocity, control)

    def summed_over_paths(self, states: Iterable[State]) -> Array:
        """Sum the forms over the rows of each step's block of states, with shape (N + 1, 4)."""
        return np.array([self.of_rows(*state).sum(axis=0) for state in states])
