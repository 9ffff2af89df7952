"""A Q-Wiener process: additive noise in every mode, which is independent of W.

With Kφₖ = λₖMφₖ and φₖᵀMφₖ = 1, step n adds to the velocity the impulse

    ηₙ = Σₖ √Q(λₖ) φₖ Δβₙ,ₖ = Q(M⁻¹K)^½ M⁻¹bₙ,        Δβₙ,ₖ = φₖᵀbₙ.

The *white-noise load* bₙ is the increment of space-time white noise, tested with the finite element
basis. Its covariance is τM, so the Δβₙ,ₖ are independent with the variance τ. A path is defined by
its loads, and so depends neither on the signs of the eigenvectors nor on whether they are computed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from slq_fenicsx.runtime.arrays import Array

#: Maps a seed, the numbers of some paths and a count to independent Gaussian loads with the
#: covariance M, of shape (paths, count, this rank's unknowns). It is collective.
type WhiteNoiseSource = Callable[[int, Sequence[int], int], Array]


@dataclass(frozen=True)
class QWienerProcess:
    """The covariance of a Q-Wiener process, and the white noise from which it is made.

    Attributes:
        covariance: Maps a vector of eigenvalues to Q(λ). It is collective, and raises an
            `InputError` if a value is negative or not finite.
        white_noise: The source of the loads.
    """

    covariance: Callable[[Array], Array]
    white_noise: WhiteNoiseSource

    def amplitudes(self, eigenvalues: Array) -> Array:
        """Return √Q(λ) for a vector of eigenvalues. This is collective."""
        return np.sqrt(self.covariance(eigenvalues))
