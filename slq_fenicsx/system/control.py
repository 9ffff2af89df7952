"""How a control u enters the problem: as the load Bu, with the running cost ½ α uᵀEu."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from slq_fenicsx.linalg.matrix import Distribution, Matrix
from slq_fenicsx.runtime.arrays import Array, Mask, row_dots


@dataclass(frozen=True, eq=False)
class Control(ABC):
    """The input matrix B and the control weight E. Methods take blocks, with one u in each row.

    Attributes:
        effort: E, the inner product of controls. Its space is that of the blocks of controls.
        exists: Whether there is anything to control with. Only `NoControl` has nothing.
    """

    effort: Matrix
    exists: ClassVar[bool] = True

    @property
    def active(self) -> Mask:
        """Which columns of a block of controls are unknowns. The others stay zero."""
        return np.ones(self.effort.space.local_size, dtype=bool)

    @property
    def mass_multiple(self) -> float | None:
        """The number s if B = E = sM, so that the control does not couple the modes, or None."""
        return None

    @abstractmethod
    def load(self, controls: Array) -> Array:
        """Return the load Bu of each control."""

    def local_squared_norms(self, controls: Array, loads: Array) -> Array:
        """Return this rank's part of uᵀEu for each control. Its load Bu may save a product."""
        return row_dots(controls, self.effort(controls))

    @abstractmethod
    def load_adjoint(self, adjoints: Array) -> Array:
        """Return E⁻¹Bᵀy for each row y.

        If y is a gradient with respect to the load, this is the gradient with respect to u in the
        inner product of E.
        """

    @abstractmethod
    def field(self, controls: Array) -> Array:
        """Return each control as a field on the mesh, as it is shown to users."""


@dataclass(frozen=True, eq=False)
class DistributedControl(Control):
    """A control that is a field on a region or a boundary, whose mass matrix is both B and E.

    Attributes:
        support: The unknowns that carry a control, or None if all do.
        mass_factor: The number s if B = E = sM, as for control everywhere and a constant density.
    """

    support: Mask | None = None
    mass_factor: float | None = None

    @property
    def mass_multiple(self) -> float | None:
        return self.mass_factor

    @property
    def active(self) -> Mask:
        return super().active if self.support is None else self.support

    def load(self, controls: Array) -> Array:
        return self.effort(controls)

    def local_squared_norms(self, controls: Array, loads: Array) -> Array:
        return row_dots(controls, loads)

    def load_adjoint(self, adjoints: Array) -> Array:
        # E⁻¹Bᵀ is the identity on the support.
        return adjoints if self.support is None else adjoints * self.support

    def field(self, controls: Array) -> Array:
        return controls


@dataclass(frozen=True, eq=False)
class NoControl(Control):
    """A distributed control on the empty region, whose only value is the field U = 0.

    It has no unknowns, so a solver's optimum is the uncontrolled motion, whatever α and E are.
    """

    exists = False

    @property
    def active(self) -> Mask:
        return np.zeros(self.effort.space.local_size, dtype=bool)

    def load(self, controls: Array) -> Array:
        return np.zeros_like(controls)

    def local_squared_norms(self, controls: Array, loads: Array) -> Array:
        return np.zeros(len(controls))

    def load_adjoint(self, adjoints: Array) -> Array:
        return np.zeros_like(adjoints)

    def field(self, controls: Array) -> Array:
        return controls


@dataclass(frozen=True, eq=False)
class ActuatorControl(Control):
    """A control of a few amplitudes, each with a fixed load. Every rank holds them.

    `load_adjoint` assumes that E is diagonal. Only a plant that is given by its matrices can have
    another E, and such a plant is not simulated in time.

    Attributes:
        loads: The columns of B, as a block with a row for each actuator.
        state_distribution: The distribution of the structure's unknowns, which are the columns of
            `loads`.
        densities: The force density of each actuator as a block, if it is to be shown on a mesh.
    """

    loads: Array
    state_distribution: Distribution
    densities: Array | None = None

    def load(self, controls: Array) -> Array:
        return controls @ self.loads

    def load_adjoint(self, adjoints: Array) -> Array:
        gradients = self.state_distribution.sum_over_ranks(adjoints @ self.loads.T)
        return gradients / self.effort.diagonal()

    def field(self, controls: Array) -> Array:
        shapes = self.loads if self.densities is None else self.densities
        return controls @ shapes
