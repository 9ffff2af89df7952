"""The Euler-Bernoulli beam: ρA Ẍ = −(EI X″)″ + (tension X′)′."""

import numpy as np

from slq_fenicsx.fem.media.theory import (
    BendingTheory,
    CrossSection,
    PatchEffect,
    Properties,
    bonded_patch,
)
from slq_fenicsx.model.mounts import CheckedPatch
from slq_fenicsx.runtime.arrays import Array


class EulerBernoulli(BendingTheory):
    """The cross-sections of a slender beam, without shear and rotary inertia."""

    def host_section(self, properties: Properties) -> CrossSection:
        """Return the mass ρA per length and the rigidity EI."""
        return CrossSection(
            mass=properties("density") * properties("area"),
            rigidity=properties("young") * properties("inertia"),
            poisson_rigidity=np.zeros(()),
        )

    def thickness(self, properties: Properties) -> Array:
        """Return √(12 I/A), the height of a rectangle with the beam's area and second moment."""
        return np.asarray(np.sqrt(12 * properties("inertia") / properties("area")))

    def patch_effect(self, properties: Properties, patch: CheckedPatch) -> PatchEffect:
        """Return the effect of a patch, from the extensional stiffnesses EA of beam and patch."""
        patch_area = patch.width * patch.thickness
        added_rigidity, moment_per_volt = bonded_patch(
            host_stiffness=properties("young") * properties("area"),
            patch_stiffness=patch.young * patch_area,
            host_thickness=self.thickness(properties),
            patch=patch,
        )
        added = CrossSection(
            mass=np.array(patch.sides * patch.density * patch_area),
            rigidity=added_rigidity,
            poisson_rigidity=np.zeros(()),
        )
        return PatchEffect(added, moment_per_volt)

    def penalty_factor(self, degree: int, cell_name: str) -> float:
        """Return the factor p(p − 1)/2 of the interior penalty, for intervals of degree p."""
        return degree * (degree - 1) / 2
