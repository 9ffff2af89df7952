"""The Karhunen-Loève expansion of a Q-Wiener process, which needs all modes."""

from dataclasses import replace

import numpy as np

from slq_fenicsx.solvers.q_wiener.spectrum import Spectrum
from slq_fenicsx.system.system import System


def expanded_system(spectrum: Spectrum) -> System:
    """Return the system in which the process is one more component of σ for each mode.

    That of mode k is √Q(λₖ) φₖ, with γ = 0. Its increments are the modal coordinates of the white
    noise, which `Spectrum.coordinates` gives.
    """
    assert spectrum.remainder is None
    system = spectrum.system
    shapes = spectrum.process.amplitudes(spectrum.eigenvalues)[:, None] * spectrum.shapes
    return replace(
        system,
        data=replace(system.data, noise=system.data.noise.with_added_components(shapes)),
        gamma=np.pad(system.gamma, (0, len(shapes))),
        q_wiener=None,
    )
