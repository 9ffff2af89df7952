"""The Euler-Bernoulli beam: ρA Ẍ = −(EI X″)″ + (tension X′)′."""

import numpy as np

from slq_fenicsx.fem.media.bending import Bending
from slq_fenicsx.runtime.arrays import Array


class EulerBernoulliBeam(Bending):
    def _section(self) -> tuple[Array, Array, Array, Array]:
        area, inertia = self._property("area"), self._property("inertia")
        mass, rigidity = self._property("density") * area, self._property("young") * inertia
        # The thickness is that of a rectangle with this area and inertia.
        return mass, rigidity, np.zeros(()), np.sqrt(12 * inertia / area)

    def _penalty_factor(self) -> float:
        return self._degree * (self._degree - 1) / 2
