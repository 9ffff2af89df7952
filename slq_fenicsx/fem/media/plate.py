"""The Kirchhoff plate: ρt Ẍ = −∇·∇·m + ∇·(tension ∇X), m = D ((1 − ν)∇²X + ν ΔX I)."""

import numpy as np

from slq_fenicsx.fem.media.sections import CrossSection, Reader, Theory, bonded
from slq_fenicsx.model.mounts import Layer
from slq_fenicsx.runtime.arrays import Array


class Kirchhoff(Theory):
    def host(self, read: Reader) -> CrossSection:
        thickness = read("thickness")
        poisson = read("poisson")
        rigidity = read("young") * thickness**3 / (12 * (1 - poisson**2))
        return CrossSection(read("density") * thickness, rigidity, poisson * rigidity)

    def depth(self, read: Reader) -> Array:
        return read("thickness")

    def patch(self, read: Reader, patch: Layer) -> tuple[CrossSection, Array]:
        """A bowl has the rigidity D(1 + ν), and takes the moment. A saddle has D(1 − ν)."""
        thickness = read("thickness")
        poisson = read("poisson")
        host = read("young") * thickness
        own = patch.young * patch.thickness
        (bowl, moment), (saddle, _) = (
            bonded(host / (1 - sign * poisson), own / (1 - sign * patch.poisson), thickness, patch)
            for sign in (1, -1)
        )
        mass = np.array(patch.sides * patch.density * patch.thickness)
        return CrossSection(mass, (bowl + saddle) / 2, (bowl - saddle) / 2), moment

    def penalty_factor(self, degree: int, cell: str) -> float:
        return degree * (degree - 1) / 2 if cell == "triangle" else (degree + 1) ** 2 / 2
