"""The Kirchhoff plate: ρt Ẍ = −∇·∇·m + ∇·(tension ∇X), m = D ((1 − ν)∇²X + ν ΔX I)."""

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


class Kirchhoff(BendingTheory):
    """The cross-sections of a thin isotropic plate, without shear and rotary inertia."""

    def host_section(self, properties: Properties) -> CrossSection:
        """Return the mass ρt per area, the rigidity D = Et³/(12(1 − ν²)), and νD."""
        thickness = properties("thickness")
        poisson = properties("poisson")
        rigidity = properties("young") * thickness**3 / (12 * (1 - poisson**2))
        return CrossSection(
            mass=properties("density") * thickness,
            rigidity=rigidity,
            poisson_rigidity=poisson * rigidity,
        )

    def thickness(self, properties: Properties) -> Array:
        """Return the plate's thickness t."""
        return properties("thickness")

    def patch_effect(self, properties: Properties, patch: CheckedPatch) -> PatchEffect:
        """Return the effect of a patch, from two kinds of bending that each act like a beam.

        Spherical bending, with equal curvatures, has the rigidity D(1 + ν) and the extensional
        stiffness Et/(1 − ν). Saddle bending, with opposite ones, has D(1 − ν) and Et/(1 + ν). A
        voltage strains the patch equally in both directions, so it drives only the first.
        """
        thickness = properties("thickness")
        poisson = properties("poisson")
        host_uniaxial = properties("young") * thickness
        patch_uniaxial = patch.young * patch.thickness
        spherical_rigidity, moment_per_volt = bonded_patch(
            host_stiffness=host_uniaxial / (1 - poisson),
            patch_stiffness=patch_uniaxial / (1 - patch.poisson),
            host_thickness=thickness,
            patch=patch,
        )
        saddle_rigidity, _ = bonded_patch(
            host_stiffness=host_uniaxial / (1 + poisson),
            patch_stiffness=patch_uniaxial / (1 + patch.poisson),
            host_thickness=thickness,
            patch=patch,
        )
        added = CrossSection(
            mass=np.array(patch.sides * patch.density * patch.thickness),
            rigidity=(spherical_rigidity + saddle_rigidity) / 2,
            poisson_rigidity=(spherical_rigidity - saddle_rigidity) / 2,
        )
        return PatchEffect(added, moment_per_volt)

    def penalty_factor(self, degree: int, cell_name: str) -> float:
        """Return the factor of the interior penalty, for triangles or quadrilaterals."""
        if cell_name == "triangle":
            return degree * (degree - 1) / 2
        return (degree + 1) ** 2 / 2
