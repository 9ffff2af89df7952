"""How a control u enters: by the load Bu, at the price α uᵀEu."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from slq_fenicsx.linalg.matrix import Distribution, Matrix
from slq_fenicsx.runtime.arrays import Array, Mask, row_dots


@dataclass(frozen=True, eq=False)
class Control(ABC):
    #: E. Its space is that of the blocks of controls.
    effort: Matrix

    @property
    def active(self) -> Mask:
        """Which columns of a block of controls are unknowns. The others stay zero."""
        return np.ones(self.effort.space.local_size, dtype=bool)

    @property
    def mass_multiple(self) -> float | None:
        """s, if B = E = sM."""
        return None

    @abstractmethod
    def load(self, controls: Array) -> Array:
        """Bu"""

    def squares(self, controls: Array, loads: Array) -> Array:
        """This rank's part of uᵀEu for each row, given Bu."""
        return row_dots(controls, self.effort(controls))

    @abstractmethod
    def load_adjoint(self, adjoints: Array) -> Array:
        """E⁻¹Bᵀy: the gradient in u, from that in the load."""

    @abstractmethod
    def field(self, controls: Array) -> Array:
        """What users see as the control on the mesh."""


@dataclass(frozen=True, eq=False)
class Distributed(Control):
    """A field on some place, with B = E = the mass matrix of that place."""

    #: The unknowns that carry a control, or None if all do.
    support: Mask | None = None
    #: Of M, if the place is everywhere and the density is constant.
    share: float | None = None

    @property
    def mass_multiple(self) -> float | None:
        return self.share

    @property
    def active(self) -> Mask:
        return super().active if self.support is None else self.support

    def load(self, controls: Array) -> Array:
        return self.effort(controls)

    def squares(self, controls: Array, loads: Array) -> Array:
        return row_dots(controls, loads)

    def load_adjoint(self, adjoints: Array) -> Array:
        return adjoints if self.support is None else adjoints * self.support

    def field(self, controls: Array) -> Array:
        return controls


@dataclass(frozen=True, eq=False)
class Actuators(Control):
    """A few numbers, which every rank holds, each with a load of its own. E is diagonal."""

    #: The columns of B, as a block.
    loads: Array
    states: Distribution
    #: Of their forces, as a block, if they are to be shown on a mesh.
    densities: Array | None = None

    def load(self, controls: Array) -> Array:
        return controls @ self.loads

    def load_adjoint(self, adjoints: Array) -> Array:
        return self.states.sum(adjoints @ self.loads.T) / self.effort.diagonal()

    def field(self, controls: Array) -> Array:
        return controls @ (self.loads if self.densities is None else self.densities)
