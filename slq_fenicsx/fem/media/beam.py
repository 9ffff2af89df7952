"""The Euler-Bernoulli beam: ρA Ẍ = −(EI X″)″ + (tension X′)′."""

import numpy as np

from slq_fenicsx.fem.media.sections import CrossSection, Reader, Theory, bonded
from slq_fenicsx.model.mounts import Layer
from slq_fenicsx.runtime.arrays import Array


class EulerBernoulli(Theory):
    def host(self, read: Reader) -> CrossSection:
        return CrossSection(
            read("density") * read("area"), read("young") * read("inertia"), np.zeros(())
        )

    def depth(self, read: Reader) -> Array:
        """That of a rectangle with this area and inertia."""
        return np.asarray(np.sqrt(12 * read("inertia") / read("area")))

    def patch(self, read: Reader, patch: Layer) -> tuple[CrossSection, Array]:
        area = patch.width * patch.thickness
        host = read("young") * read("area")
        rigidity, moment = bonded(host, patch.young * area, self.depth(read), patch)
        return CrossSection(
            np.array(patch.sides * patch.density * area), rigidity, np.zeros(())
        ), moment

    def penalty_factor(self, degree: int, cell: str) -> float:
        return degree * (degree - 1) / 2
