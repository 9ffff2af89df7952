"""What the theories of beams and plates have in common: cross-sections and bonded patches."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from slq_fenicsx.model.mounts import CheckedPatch
from slq_fenicsx.runtime.arrays import Array

#: Maps the name of a property of `Beam` or `Plate`, such as "young", to its values at some points.
type Properties = Callable[[str], Array]


class CrossSection(NamedTuple):
    """The properties of a cross-section at some points. Each of them adds up over layers.

    Attributes:
        mass: The mass per length of a beam, or per area of a plate.
        rigidity: The flexural rigidity, EI of a beam or D of a plate.
        poisson_rigidity: νD with Poisson's ratio ν, which couples a plate's two curvatures. It is
            zero for a beam.
    """

    mass: Array
    rigidity: Array
    poisson_rigidity: Array


class PatchEffect(NamedTuple):
    """What a piezo patch adds to the cross-section, and the bending moment that one volt causes."""

    added: CrossSection
    moment_per_volt: Array


class BendingTheory(ABC):
    """The formulas that turn the material and geometry of a beam or plate into cross-sections."""

    @abstractmethod
    def host_section(self, properties: Properties) -> CrossSection:
        """Return the cross-section of the structure without any patch."""

    @abstractmethod
    def thickness(self, properties: Properties) -> Array:
        """Return the thickness of the structure without any patch."""

    @abstractmethod
    def patch_effect(self, properties: Properties, patch: CheckedPatch) -> PatchEffect:
        """Return the effect of a patch that is bonded to the surface."""

    @abstractmethod
    def penalty_factor(self, degree: int, cell_name: str) -> float:
        """Return the k for which η = k · rigidity · perimeter/area keeps K positive definite."""


def bonded_patch(
    host_stiffness: Array, patch_stiffness: float, host_thickness: Array, patch: CheckedPatch
) -> tuple[Array, Array]:
    """Compute the rigidity that a perfectly bonded patch adds, and its bending moment per volt.

    The formulas are those of docs/method.md, under "What is mounted".

    Args:
        host_stiffness: The extensional stiffness of the structure, such as EA.
        patch_stiffness: The extensional stiffness of one patch.
        host_thickness: The thickness of the structure.
        patch: The patch, on one face or on both.
    """
    if patch.sides == 2:
        # Two patches in opposition leave the host's mid-plane unstretched.
        effective_stiffness: Array | float = 2 * patch_stiffness
    else:
        # One patch stretches in series with its host.
        effective_stiffness = 1 / (1 / host_stiffness + 1 / patch_stiffness)
    lever_arm = (host_thickness + patch.thickness) / 2
    own_rigidity = patch.sides * patch_stiffness * patch.thickness**2 / 12
    added_rigidity = own_rigidity + effective_stiffness * lever_arm**2
    moment_per_volt = effective_stiffness * lever_arm * patch.d31 / patch.thickness
    return added_rigidity, moment_per_volt
