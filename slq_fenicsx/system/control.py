"""How a control u enters: by the load Bu, at the price α uᵀEu."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from slq_fenicsx.linalg.matrix import Matrix
from slq_fenicsx.runtime.arrays import Array, Mask


@dataclass(frozen=True, eq=False)
class Control(ABC):
    #: E. Its space is that of the blocks of controls.
    effort: Matrix

    @abstractmethod
    def load(self, controls: Array) -> Array:
        """Bu"""

    @abstractmethod
    def pull(self, adjoints: Array) -> Array:
        """E⁻¹Bᵀy: the gradient in u, from that in the load."""

    @abstractmethod
    def field(self, controls: Array) -> Array:
        """What users see as the control on the mesh."""


@dataclass(frozen=True, eq=False)
class Distributed(Control):
    """A field on some place, with B = E = the mass matrix of that place."""

    #: The unknowns that carry a control, or None if all do.
    support: Mask | None = None

    def load(self, controls: Array) -> Array:
        return self.effort(controls)

    def pull(self, adjoints: Array) -> Array:
        return adjoints if self.support is None else adjoints * self.support

    def field(self, controls: Array) -> Array:
        return controls
