"""Lumped masses, springs, dampers and absorbers (tuned mass dampers) on the structure.

If the row vector a gives a displacement from the unknowns, a mass m with that displacement adds the
rank-one term m aᵀa to M. Springs and dampers add such terms to K and D.
"""

import numpy as np

from slq_fenicsx.fem.devices import DeviceLoads, Load
from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.linalg.sparse import SparseMatrix
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.model.mounts import LumpedParameters
from slq_fenicsx.model.places import LocatedDevice
from slq_fenicsx.runtime import limits
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError, InputErrorCollector


class Attachments:
    """The attachments of a problem, with one entry or one row of a block for each.

    A direct attachment moves with the structure, and its spring and damper go to the ground. The
    mass of an absorber has an unknown of its own, and its spring and damper go to the structure.

    Attributes:
        masses: The masses.
        structure_rows: The rows that give the structure's displacement at the point of attachment,
            or its mean over the footprint.
        mass_rows: The rows that give the displacement of each mass.
        extension_rows: The rows that give the extension of each spring and damper.
    """

    def __init__(self, problem: CheckedProblem, space: FreeSpace, loads: DeviceLoads) -> None:
        self._space = space
        self._absorbers = problem.absorber_indices

        errors = InputErrorCollector()
        self.structure_rows = space.zeros(len(problem.attachments))
        for row, device in zip(self.structure_rows, problem.attachments, strict=True):
            with errors.collect():
                row[:] = self._mean_displacement_row(device, loads)
        errors.raise_if_any()

        parameters = [device.lumped_parameters for device in problem.attachments]
        names = LumpedParameters._fields
        table = np.reshape(parameters, (-1, len(names)))
        columns = dict(zip(names, table.T, strict=True))
        self.masses = columns["mass"]
        self._stiffnesses = columns["stiffness"]
        self._dampings = columns["damping"]
        self._is_absorber = columns["is_absorber"].astype(bool)

        absorber_rows = space.absorber_fields()
        self.mass_rows = self.structure_rows.copy()
        self.mass_rows[self._absorbers] = absorber_rows
        self.extension_rows = self.structure_rows.copy()
        self.extension_rows[self._absorbers] = absorber_rows - self.structure_rows[self._absorbers]

    def _mean_displacement_row(self, device: LocatedDevice, loads: DeviceLoads) -> Array:
        load = loads.assemble(device, allow_on_support=True)
        row = load.vector / load.shape_integral
        # The rank-one term is dense on the unknowns that the row involves.
        coupled_count = self._space.comm.allreduce(np.count_nonzero(row))
        if coupled_count > limits.ATTACHED_UNKNOWNS:
            raise InputError(
                f"{device.key}: its footprint joins {coupled_count:,} unknowns, and the limit is "
                f"{limits.ATTACHED_UNKNOWNS:,}; put so wide a mass into the density instead"
            )
        return row

    @property
    def has_springs(self) -> bool:
        """Whether any attachment adds to the stiffness matrix."""
        return bool(self._stiffnesses.any())

    @property
    def ground_spring_rows(self) -> Array:
        """The rows that give the extension of the springs to the ground."""
        return self.structure_rows[(self._stiffnesses > 0) & ~self._is_absorber]

    def add_masses(self, mass: SparseMatrix, fractions: Array | float = 1.0) -> SparseMatrix:
        """Return a mass matrix plus the attached masses, or a fraction of each."""
        return mass.plus_outer_products(fractions * self.masses, self.mass_rows)

    def add_springs(self, stiffness: SparseMatrix, fractions: Array | float = 1.0) -> SparseMatrix:
        """Return a stiffness matrix plus the attached springs, or a fraction of each."""
        return stiffness.plus_outer_products(fractions * self._stiffnesses, self.extension_rows)

    def nonproportional_damping(
        self, rayleigh_mass: float, rayleigh_stiffness: float, medium_damping: Array
    ) -> tuple[Array, Array]:
        """Return the attachments' part of D − rayleigh_mass · M − rayleigh_stiffness · K.

        The medium's damping acts on direct masses and springs, but not on absorbers. So the
        Rayleigh terms of the absorbers, which M and K bring in, are subtracted again.

        Args:
            rayleigh_mass: The constant coefficient of M in D.
            rayleigh_stiffness: The coefficient of K in D.
            medium_damping: The medium's mass-proportional damping at each attachment.

        Returns:
            Weights w and a block of rows a, which stand for the matrix Σ w aᵀa.
        """
        damping_of_masses = np.where(self._is_absorber, 0.0, medium_damping)
        mass_weights = self.masses * (damping_of_masses - rayleigh_mass)
        excess_of_springs = np.where(self._is_absorber, rayleigh_stiffness * self._stiffnesses, 0.0)
        extension_weights = self._dampings - excess_of_springs
        weights = np.append(mass_weights, extension_weights)
        rows = np.vstack([self.mass_rows, self.extension_rows])
        return weights, rows

    def with_relaxed_absorbers(self, fields: Array) -> Array:
        """Move the absorbers' masses in each field so that their springs have no extension."""
        if not self._absorbers:
            return fields
        extensions = self._space.sum_over_ranks(fields @ self.extension_rows[self._absorbers].T)
        return fields - extensions @ self.mass_rows[self._absorbers]

    def add_inertial_load(self, medium_load: Load) -> Load:
        """Add the attached masses to ∫ρφ, the medium's load under a unit acceleration."""
        total_mass = medium_load.shape_integral + float(self.masses.sum())
        vector = medium_load.vector + self.masses @ self.mass_rows
        return Load(vector, shape_integral=total_mass, shape_l1_norm=total_mass)
