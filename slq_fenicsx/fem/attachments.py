"""Masses, springs, dampers and absorbers, each of which adds a square to a matrix."""

import numpy as np

from slq_fenicsx.fem.devices import DeviceLoads, Load
from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.linalg.sparse import SparseMatrix
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.runtime import limits
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import Complaints, InputError


class Attachments:
    """
    Attributes:
        seats: For each, the row that reads the structure under it.
        bodies: The row that reads where its mass is.
        strokes: The row that reads how far its spring and its damper are stretched.
    """

    def __init__(self, problem: CheckedProblem, space: FreeSpace, loads: DeviceLoads) -> None:
        self._space = space
        self._absorbers = problem.absorbers
        complaints = Complaints()
        self.seats = space.zeros(len(problem.attachments))
        for seat, device in zip(self.seats, problem.attachments, strict=True):
            with complaints.gather():
                load = loads(device, may_be_still=True)
                seat[:] = load.vector / load.total
                if (
                    count := space.comm.allreduce(np.count_nonzero(seat))
                ) > limits.ATTACHED_UNKNOWNS:
                    raise InputError(
                        f"{device.key}: its footprint joins {count:,} unknowns, and the limit is "
                        f"{limits.ATTACHED_UNKNOWNS:,}; put so wide a mass into the density instead"
                    )
        complaints.raise_any()
        numbers = np.reshape([device.lumps for device in problem.attachments], (-1, 4)).T
        self.masses, self.springs, self.dampers, self._hang = numbers
        self.bodies = self.seats.copy()
        self.strokes = self.seats.copy()
        self.bodies[self._absorbers] = space.absorber_fields()
        self.strokes[self._absorbers] = space.absorber_fields() - self.seats[self._absorbers]

    def with_masses(self, mass: SparseMatrix, shares: Array | float = 1.0) -> SparseMatrix:
        return mass.plus_squares(shares * self.masses, self.bodies)

    def with_springs(self, stiffness: SparseMatrix, shares: Array | float = 1.0) -> SparseMatrix:
        return stiffness.plus_squares(shares * self.springs, self.strokes)

    def drag(self, friction: float, own_friction: Array, viscosity: float) -> tuple[Array, Array]:
        """The weights and rows of what D holds besides friction · M + viscosity · K.

        The medium's damping acts on masses and springs, by its friction there, but on no absorber.
        """
        on_masses = self.masses * (own_friction * (1 - self._hang) - friction)
        on_strokes = self.dampers - viscosity * self.springs * self._hang
        return np.append(on_masses, on_strokes), np.vstack([self.bodies, self.strokes])

    @property
    def grounded(self) -> Array:
        """The rows of the springs to the ground."""
        return self.seats[(self.springs > 0) & (self._hang == 0)]

    def riding(self, fields: Array) -> Array:
        """With each absorber where its spring is slack."""
        if not self._absorbers:
            return fields
        strokes = self._space.sum(fields @ self.strokes[self._absorbers].T)
        return fields - strokes @ self.bodies[self._absorbers]

    def weight(self, of_medium: Load) -> Load:
        """That of the medium, with all masses."""
        total = of_medium.total + float(self.masses.sum())
        return Load(of_medium.vector + self.masses @ self.bodies, total, total)
